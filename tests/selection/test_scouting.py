"""A search that starts from condensed data ends at the optimum of the whole."""

import jax
import numpy as np
import pytest
from helpers import assert_close, noisy_wave

import jaxsplines as js
from jaxsplines import D

SIZE = 70_000
GRID = np.arange(SIZE) / SIZE


def deviance_on_grid(y, log_lam):
    """REML for D², in the Fourier basis, where it is diagonal."""
    k = np.arange(1, SIZE)
    strengths = SIZE * sum((2 * np.pi * (k + shift * SIZE)) ** -4.0 for shift in range(-3, 3))
    variances = 1 + strengths / np.exp(log_lam)
    powers = np.abs(np.fft.fft(y)[1:]) ** 2
    return np.sum(np.log(variances)) + len(k) * np.log(np.sum(powers / variances))


@pytest.mark.parametrize(("frequency", "size"), [(3, 0.1), (300, 0.2), (1094, 1), (4000, 2)])
def test_bins_hide_no_signal(frequency, size, rng):
    y = np.sin(2 * np.pi * GRID) + size * np.sin(2 * np.pi * frequency * GRID)
    y += 0.3 * rng.normal(size=SIZE)
    found = np.log(float(js.smooth(GRID, y, 1.0).lam))
    others = [*np.arange(-45.0, 5), found - 0.01, found + 0.01]
    assert deviance_on_grid(y, found) < min(deviance_on_grid(y, x) for x in others)


def test_bins_hide_no_signal_beside_a_resonance(rng):
    t = np.sort(rng.random(SIZE))
    wave = 0.3 * np.sin(2 * np.pi * 5040 * t)
    fit = js.smooth(t, wave + rng.normal(size=SIZE), 1.0, operator=js.Harmonic([0, 5000]))
    assert np.std(fit.mean.fitted - wave) < 0.6 * np.std(wave)


def test_a_diagonalised_search_ends_at_the_highest_likelihood(rng):
    t, y = noisy_wave(rng, 520)
    y, weights = y + 0.1 * np.sin(80 * np.pi * t), rng.integers(3, size=520)
    fit = js.smooth(t, y, 1.0, operator=D**1.5, weights=weights)

    def likelihood(lam):
        return js.smooth(t, y, 1.0, operator=D**1.5, weights=weights, lam=lam).log_likelihood

    lams = float(fit.lam) * np.exp([-0.01, 0.01, *np.arange(-10.5, 15)])
    assert max(map(likelihood, lams)) < fit.log_likelihood


def test_a_dense_search_in_float32_passes_over_trials_that_rounding_spoils(rng):
    for _ in range(6):
        t, y = noisy_wave(rng, 500)
        wanted = js.smooth(t, y, 1.0).lam
        with jax.enable_x64(False):
            found = js.smooth(t, y, 1.0, solver=js.solvers.Dense()).lam
        assert float(found) == pytest.approx(float(wanted), rel=0.1)


def test_a_batch_in_groups_of_lanes_is_its_members(rng):
    t, y = (x.reshape(131, 20) for x in noisy_wave(rng, 131 * 20))
    lams = jax.jit(jax.vmap(lambda t, y: js.smooth(t, y, 1.0).lam))(t, y)
    for i in (0, 65, 66, 130):
        assert_close(lams[i], js.smooth(t[i], y[i], 1.0).lam, 1e-5)


def test_a_batch_of_symbolic_size_is_exported(rng):
    t, y = (x.reshape(3, 20) for x in noisy_wave(rng, 60))
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("count, 20"), y.dtype)
    lams = jax.jit(jax.vmap(lambda t, y: js.smooth(t, y, 1.0).lam))
    exported = jax.export.export(lams)(shape, shape)
    assert_close(exported.call(t, y)[2], js.smooth(t[2], y[2], 1.0).lam, 1e-5)
