"""Sparse fits against the conditions for a minimiser, with atoms from independent formulas."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, quick, some_quick
from reference_solvers.total_variation import (
    assert_optimal,
    by_series,
    green_of_decay,
    green_of_power,
    null_functions,
)

import jaxsplines as js

M = 30
PLACES = (np.arange(1500) + 0.37) / 1500


def noisy_steps(rng, t):
    return 1.0 * (t % 1 > 0.2) - 2.0 * (t % 1 > 0.65) + 0.2 * rng.normal(size=len(t))


def of_power(n, t):
    return lambda knots: green_of_power(n, t[:, None] - knots)


def beside(t):
    return np.concatenate([PLACES, t - 1e-11, t + 1e-11])


@pytest.mark.parametrize("order", [quick(1), quick(2)])
def test_knots_at_samples(order, rng):
    for trial in range(40):
        t = rng.integers(0, 20, M) / 20 if trial % 2 else rng.random(M)
        y = np.round(noisy_steps(rng, t), 1 if trial % 3 else 9)
        weights = rng.exponential(size=M) * (rng.random(M) > 0.2)
        lam = 10 ** rng.uniform(-3, 1.5) / 20 ** (order - 1)
        cycles = rng.integers(-50, 50, M)
        f = js.sparse.representer(js.D**order, t + cycles, y, lam=lam, weights=weights)
        fitted = assert_optimal(f, y, weights, of_power(order, t), np.ones((M, 1)), [0], beside(t))
        assert_close(f.fitted[weights > 0], fitted[weights > 0])
        assert_close(f(t)[weights > 0], fitted[weights > 0])
        knots, jumps = (np.asarray(x)[: int(f.n_knots)] for x in (f.knots, f.jumps))
        assert np.abs(f.certificate(PLACES)).max() <= 1 + 1e-12
        np.testing.assert_allclose(f.certificate(knots), np.sign(jumps), atol=1e-8)


def test_steps_lie_midway_and_wrap():
    f = js.sparse.representer(js.D, [1, 3, 12, 20], [0, 0, 1, 1], lam=0.2, period=24)
    assert_close(f.knots, [7.5, 22.5, 0, 0])
    assert_close(f.jumps, [0.8, -0.8, 0, 0])  # Each level moves by 2 λ / (2 · 2 samples).


@pytest.mark.parametrize("order", [1, 2])
def test_a_long_signal(order, rng):
    """Its λ give few knots and many, which take the short and the long system for D²."""
    t = rng.random(1500)
    y = noisy_steps(rng, t)
    for lam in np.array([3.0, 1e-3]) / 100 ** (order - 1):
        f = js.sparse.representer(js.D**order, t, y, lam=lam)
        null = np.ones((len(t), 1))
        assert_optimal(f, y, 1.0, of_power(order, t), null, [0], t + 1e-13, 1e-5)


def gaussian(k, xp=jnp):
    return xp.exp(-2 * (np.pi * 0.02 * k) ** 2)


def inverse(response):
    return np.where(response == 0, 0, 1 / np.where(response == 0, 1, response))


def harmonic(t):
    def atoms(knots):
        """By partial fractions, and Σ k sin kθ / (k² - 1) over k ≥ 2, which has a closed form."""
        angle = 2 * np.pi * ((t[:, None] - knots) % 1)
        return ((np.pi - angle) * (1 - np.cos(angle)) / 2 - 0.75 * np.sin(angle)) / (4 * np.pi**3)

    return js.Harmonic([0, 1]), t, atoms, null_functions([0, 1], t), [0, 1], 1e-3


def cubic(t):
    return -2.0 * js.D**3, t, lambda x: -of_power(3, t)(x) / 2, np.ones((M, 1)), [0], 1e-3


def decay(t):
    return js.Matern(1, 3.0), t, lambda x: green_of_decay(3, t[:, None] - x), np.ones((M, 0)), [], 1


def averages(t):
    widths = np.geomspace(0.01, 1.3, M)

    def atoms(knots):
        return (of_power(2, t + widths)(knots) - of_power(2, t)(knots)) / widths[:, None]

    return js.D, js.Averages(t, t + widths), atoms, np.ones((M, 1)), [0], 0.3


def blur(t):
    atoms = by_series(lambda k: gaussian(k, np) * inverse(2j * np.pi * k), t, 100)
    return js.D, js.Filtered(t, gaussian), atoms, np.ones((M, 1)), [0], 0.5


def spikes(t):
    atoms = by_series(lambda k: gaussian(k, np), t, 100)
    return js.I, js.Filtered(t, gaussian), atoms, np.ones((M, 0)), [], 30


def delayed_decay(t):
    def response(k):
        s = 2j * np.pi * k.astype(complex)
        return jnp.exp(-0.1 * s) / (1 + s / 20)

    def atoms(knots):
        lag = t[:, None] - 0.1 - knots
        return green_of_power(1, lag) - green_of_decay(20, lag) + 1 / 20

    return js.D, js.Filtered(t, response), atoms, np.ones((M, 1)), [0], 0.3


def values_and_slopes(t):
    def atoms(knots):
        return np.vstack([of_power(3, t[:20])(knots), of_power(2, t[20:])(knots)])

    nu = js.Stacked(t[:20], js.Samples(t[20:], derivative=1))
    return js.D**3, nu, atoms, 1.0 * (np.arange(M) < 20)[:, None], [0], 1e-2


CASES = {
    case.__name__: case
    for case in (cubic, harmonic, decay, averages, blur, spikes, delayed_decay, values_and_slopes)
}


@pytest.mark.parametrize("name", some_quick(CASES, ["blur"]))
def test_knots_anywhere(name, rng):
    for factor in (1e4, 1, 0.3, 0.1, 0.03):
        t = rng.random(M)
        L, nu, atoms, null_basis, harmonics, lam = CASES[name](t)
        y, weights = noisy_steps(rng, t), rng.exponential(size=M)
        f = js.sparse.representer(L, nu, y, lam=factor * lam, weights=weights)
        assert (f.n_knots == 0) == (factor > 1)
        places = beside(np.append(t, t - 0.1))
        fitted = assert_optimal(f, y, weights, atoms, null_basis, harmonics, places)
        assert_close(f.fitted, fitted)
        assert np.abs(f.certificate(PLACES)).max() <= 1 + 1e-9
        knots, jumps = (np.asarray(x)[: int(f.n_knots)] for x in (f.knots, f.jumps))
        np.testing.assert_allclose(f.certificate(knots), np.sign(jumps), atol=1e-7)


def test_fourier_samples_count_twice_and_resolve_steps(rng):
    k, steps = np.arange(9), js.l_spline(js.D, [0.2, 0.31, 0.7], [1.0, 1.5, -2.5])
    y = np.asarray(steps.fourier(k)) + 1e-3 * (
        rng.normal(size=9) + 1j * rng.normal(size=9) * (k > 0)
    )
    f = js.sparse.representer(js.D, js.FourierSamples(k), y, lam=1e-2)

    def atoms(knots):
        rows = inverse(2j * np.pi * k)[:, None] * np.exp(-2j * np.pi * np.outer(k, knots))
        return np.vstack([rows.real, rows.imag])

    weights, null_basis = np.tile(1 + (k > 0), 2), np.eye(18, 1)
    fitted = assert_optimal(f, np.append(y.real, y.imag), weights, atoms, null_basis, [0], PLACES)
    assert_close(f.fitted, fitted[:9] + 1j * fitted[9:])
    assert_close(f.fourier(k), f.fitted)
    assert_close(f.knots[: f.n_knots], [0.2, 0.31, 0.7], 1e-2)


@pytest.mark.parametrize("L", [js.D**2, js.Harmonic([0, 1])], ids=str)
def test_the_result_is_a_function(L, rng):
    t = rng.random(M)
    f = js.sparse.representer(L, 24 * t, 5 + noisy_steps(rng, t), lam=1e-3, period=24)
    fine = (np.arange(20_000) + 0.5) / 20_000
    values = np.asarray(f(24 * fine))
    assert_close(f(24 * t), f.fitted)
    assert_close(f.integral(0, 12), 12 * values[:10_000].mean(), 1e-7)
    assert_close(js.Averages([0.0], [12.0])(f), [values[:10_000].mean()], 1e-7)
    assert_close(f.fourier(1), np.mean(values * np.exp(-2j * np.pi * fine)), 1e-6)
    assert_close(
        f.derivative()(24 * PLACES[:5]),
        (f(24 * PLACES[:5] + 1e-6) - f(24 * PLACES[:5])) / 1e-6,
        1e-4,
    )
    assert_close(f.grid(4), f(6.0 * np.arange(4)))


def test_spikes_have_coefficients_and_no_values(rng):
    t = rng.random(M)
    nu = js.Filtered(t, gaussian)
    f = js.sparse.representer(js.I, nu, noisy_steps(rng, t), lam=10.0, weights=np.ones(M))
    knots, jumps = np.asarray(f.knots), np.asarray(f.jumps)
    assert_close(f.fourier(2), jumps @ np.exp(-4j * np.pi * knots))
    assert_close(f.integral(0.1, 0.6), jumps @ ((knots > 0.1) & (knots < 0.6)))
    assert_close(nu(f), f.fitted, 1e-7)
    with pytest.raises(ValueError, match="set of spikes"):
        f(0.5)


def test_a_step_between_adjacent_floats(float32):
    f = js.sparse.representer(js.D, [0.1, 0.7, 0.7 + 6e-8, 0.9], [0, 1, 0, 1], lam=0.01)
    assert_close(f.certificate(f.knots), np.sign(f.jumps), 1e-4)


def test_float32_is_certified_or_refused(float32, rng):
    t = rng.random(M)
    y = 1e6 + noisy_steps(rng, t)
    f = js.sparse.representer(js.D**3, t, y, lam=1e-3)
    knots, jumps = (np.asarray(x, float)[: int(f.n_knots)] for x in (f.knots, f.jumps))
    residuals = y - of_power(3, t)(knots) @ jumps
    eta = 2e3 * (residuals - residuals.mean()) @ of_power(3, t)(PLACES)
    assert abs(np.ptp(eta) - 2) < 0.02
    with pytest.raises(ValueError, match=r"cannot certify.*enable float64"):
        js.sparse.representer(js.D**3, t, y, lam=1e-12)


def test_ties_do_not_stop_float32(float32, rng):
    counts = rng.poisson(np.where(np.arange(1000) < 300, 0, 500))
    f = js.sparse.representer(js.D, js.Grid(1000), counts, lam=0.01)
    assert np.abs(np.asarray(f.fitted) - counts).max() < 0.0101


def test_units_change_nothing(rng):
    t = rng.random(M)
    y = noisy_steps(rng, t)
    plain = js.sparse.representer(js.D, t, y, lam=0.5)
    scaled = js.sparse.representer(js.D, t, 1e100 * y, lam=0.5e-20, weights=np.full(M, 1e-120))
    assert_close(scaled.jumps, 1e100 * plain.jumps)
    assert_close(scaled(PLACES), 1e100 * plain(PLACES))
