"""The spectral solver: what it computes, and that its error estimate holds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, noisy_wave, quick, wave

import jaxsplines as js
from jaxsplines import D
from jaxsplines.solvers import Dense, Spectral, StateSpace

SIZE = 5000
QUERIES = np.linspace(0, 1, 2000, endpoint=False)


@jax.jit(static_argnames="solver")
def fit(operator, t, y, lam, solver):
    f = js.representer(operator, t, y, lam=lam, solver=solver)
    return f(jnp.concatenate([QUERIES, t[:500]])), f.error_estimate, f.status


def hard_data(name, rng, size):
    t, y = noisy_wave(rng, size)
    if name == "gap":
        t = 0.6 * t
    if name == "repeats":
        t = np.round(40 * t) / 40.5
    if name == "step":
        y = 1.0 * (t < 0.4)
    if name == "fast tone":
        y = wave(t) + 5 * np.cos(2 * np.pi * 301 * t)
    return t, y


@pytest.mark.parametrize("name", ["noise", "gap", "repeats", "step", "fast tone"])
@pytest.mark.parametrize(
    ("operator", "exact", "size", "lam"),
    [quick(D**2, StateSpace(), SIZE, 1e-3), (D**0.75, Dense(), 400, 1.0)],
    ids=["D2", "D0.75"],
)
def test_the_error_estimate_bounds_the_error_closely(name, operator, exact, size, lam, rng):
    t, y = hard_data(name, rng, size)
    actual, estimate, _ = fit(operator, t, y, lam, Spectral(64, tolerance=10.0))
    error = np.abs(actual - fit(operator, t, y, lam, exact)[0]).max()
    assert error < estimate < 50 * error


@pytest.mark.quick
def test_too_few_modes_are_reported_under_jit_and_raised_outside(rng):
    t, y = noisy_wave(rng, 64)
    values, _, status = fit(D**2, t, y, 1e-7, Spectral(16))
    assert status.name == "truncated"
    assert np.isnan(values).all()
    f = js.representer(D**2, t, y, lam=1e-4, solver=Spectral(16, tolerance=2e-4))
    assert f.solver.n_modes > 16


def test_posterior_matches_the_state_space(rng):
    t = np.sort(rng.random(SIZE))
    measurements = js.Stacked(js.Averages(t[:-1], t[1:]), js.Samples(t[::2], derivative=1))
    y = measurements(js.FourierSeries([1, 0.5j, 0.2])) + 0.1 * rng.normal(size=len(measurements))
    noise = np.where(np.arange(len(y)) % 7 == 0, np.inf, rng.uniform(1, 2, len(y)))

    @jax.jit(static_argnums=1)
    def ask(y, solver):
        prior = js.GaussianBridge(D**3, 2.0, scale=1e4)
        post = js.mmse(prior, measurements, y, noise_variance=noise, solver=solver)
        spread = post.variance(QUERIES), post.covariance(QUERIES[::500]), post.dof
        return post(QUERIES), post.mean.roughness, post.log_likelihood, post.loo_residuals, *spread

    for actual, expected in zip(ask(y, Spectral(128)), ask(y, StateSpace()), strict=True):
        assert_close(actual, expected, 1e-5)


def test_windows_of_very_different_widths(rng):
    start, width = rng.random(1100), 1.5 * rng.random(1100) ** 3
    windows, y = js.Averages(start, start + width + 1e-4), rng.normal(size=1100)
    f = js.representer(D**3, windows, y, lam=1e-6, solver=Spectral(256))
    # The normal equations, from the windows' own responses.
    k = np.arange(-256, 257)
    response = np.asarray(windows.response(k))
    normal = response.conj().T @ response + np.diag(1e-6 * (2 * np.pi * k) ** 6)
    assert_close(f.fourier(k), np.linalg.solve(normal, response.conj().T @ y), 1e-8)


def test_the_gradient_of_a_batch_of_many_windows(rng):
    start, (y, direction) = rng.random((2, SIZE)), rng.normal(size=(2, 2, SIZE))
    # Alone, the first member would be interpolated in the width, and the second would not.
    width = np.stack([np.full(SIZE, 0.02), rng.uniform(0.01, 0.2, SIZE)])

    def value(start, width, y):
        windows = js.Averages(start, start + width)
        return js.representer(D**3, windows, y, lam=1e-5, solver=Spectral(64))(0.3)

    @jax.jit
    @jax.value_and_grad
    def loss(step):
        return jax.vmap(value)(start, width * (1 + step * direction), y + step * direction).sum()

    (behind, _), (_, slope), (ahead, _) = map(loss, (-1e-5, 0.0, 1e-5))
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-5, rtol=1e-5)


def test_second_derivatives_in_the_positions(rng):
    t, y = noisy_wave(rng, SIZE)
    t[:2] = 0.0, 0.5  # On the transform's own grid, where its kernel has no derivative.
    direction = rng.normal(size=SIZE)

    @jax.jit
    def loss(x):
        moved = t + 1e-2 * x[0] * direction
        f = js.representer(D**3, moved, y, lam=1e-6 * jnp.exp(x[1]), solver=Spectral(64))
        return jnp.mean(f.fitted**3)

    slope, curvature = jax.jit(jax.grad(loss)), jax.jit(jax.hessian(loss))(np.zeros(2))
    differences = [(slope(step) - slope(-step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    assert_close(curvature, np.array(differences), 1e-5)


def test_float32_across_a_gap(rng):
    t, y = hard_data("gap", rng, SIZE)
    expected = fit(D**2, t, y, 1e-3, StateSpace())[0]
    with jax.enable_x64(False):
        actual, estimate, status = fit(D**2, t, y, 1e-3, Spectral(128))
    assert status.name == "ok"
    assert np.abs(np.asarray(actual) - np.asarray(expected)).max() < float(estimate)
