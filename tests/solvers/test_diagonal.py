"""The diagonal solver against the dense one, on everything that a posterior offers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, quick, wave

import jaxsplines as js
from jaxsplines import D, I
from jaxsplines.solvers import Dense, Diagonal

QUERIES = np.array([0.0, 0.1234, 0.1235, 0.5, 0.97])


def answers(prior, measurements, y, noise_variance, solver):
    """One program, because compiling costs more than running."""

    @jax.jit
    def ask(y):
        post = js.mmse(prior, measurements, y, noise_variance=noise_variance, solver=solver)
        return {
            "values": post(QUERIES),
            "fitted": post.mean.fitted,
            "coefficients": post.mean.coefficients,
            "fourier": post.mean.fourier(np.array([0, 1, -3, 150, 152, 700, -2000])),
            "roughness": post.mean.roughness,
            "variance": post.variance(QUERIES),
            "covariance": post.covariance(QUERIES),
            "log_likelihood": post.log_likelihood,
            "dof": post.dof,
            "loo": post.loo_residuals,
        }

    return ask(y)


def assert_matches_dense(*problem, tolerance=1e-8):
    actual, expected = (answers(*problem, solver) for solver in (Diagonal(), Dense()))
    for name in expected:
        assert_close(actual[name], expected[name], tolerance)


@pytest.mark.parametrize(
    ("prior", "grid", "noise_variance"),
    [
        quick(
            js.GaussianBridge(D**0.8, 3.0),
            js.Filtered(js.Grid(300, 0.371), js.Matern(0.1, 50.0)),
            1e-4,
        ),
        (js.GaussianBridge(D**2 + 39.4784 * I), js.Grid(7, -0.2), 0.0),
    ],
    ids=["fractional, filtered, even", "nearly resonant, odd, no noise"],
)
def test_grid_matches_dense(prior, grid, noise_variance, rng):
    y = wave(np.arange(len(grid)) / len(grid)) + 0.1 * rng.normal(size=len(grid))
    assert_matches_dense(prior, grid, y, noise_variance)


def test_fourier_samples_match_dense(rng):
    # A mirrored pair, a repeat, a lone negative, one past the band, one left out; and the null
    # frequency 2 is not measured.
    k = np.array([3, -3, 0, 1, 1, -5, 150, 4])
    y, noise = rng.normal(size=8) + 1j * rng.normal(size=8) * (k != 0), rng.uniform(1, 2, 8) * 1e-5
    noise[-2:] = 1e-13, np.inf
    prior = js.GaussianBridge(js.Harmonic([0, 2]), 30.0, scale=1e3)
    assert_matches_dense(prior, js.Filtered(js.FourierSamples(k), js.Matern(0.5, 9.0)), y, noise)


def test_fourier_samples_without_noise_are_kept():
    k, y = np.array([0, 2, -7, 2]), np.array([1.0, 1j, 2 - 1j, 3j])
    f = js.representer(D**1.5, js.FourierSamples(k), y, lam=0.0)
    expected = js.FourierSeries([1, 0, 2j, 0, 0, 0, 0, 2 + 1j])
    assert isinstance(f.solver, Diagonal)
    assert_close(f.grid(5), expected.grid(5))


def test_long_grid_is_evaluated_like_a_spline_from_the_state_space(rng):
    n = 20_000
    y, t = rng.normal(size=n), np.append(rng.random(9000), 0.0)
    actual, expected = (
        js.representer(D**2, js.Grid(n, 0.3), y, lam=1e-14, solver=solver)
        for solver in (Diagonal(), js.solvers.StateSpace())
    )
    assert_close(actual.derivative()(t), expected.derivative()(t), 1e-9)
    assert_close(actual.grid(3 * n // 2), expected.grid(3 * n // 2), 1e-9)


def test_unequal_weights_are_flagged_and_equal_ones_have_their_own_gradients(rng):
    y = rng.normal(size=8)

    @jax.jit(static_argnums=1)
    def solve(weights, solver):
        def loss(weights):
            f = js.representer(D**2, js.Grid(8), y, lam=1e-3, weights=weights, solver=solver)
            return jnp.sum(f.fitted**3), f.status

        return jax.grad(loss, has_aux=True)(weights)

    assert_close(solve(np.full(8, 2.0), Diagonal())[0], solve(np.full(8, 2.0), Dense())[0])
    assert solve(np.arange(1.0, 9), Diagonal())[1].name == "unsuited_solver"


@pytest.mark.quick
def test_problems_that_are_not_diagonal_are_refused():
    with pytest.raises(ValueError, match="one Grid or one set of FourierSamples"):
        js.representer(D**2, [0.1, 0.2], [1, 2], lam=1.0, solver=Diagonal())
    with pytest.raises(ValueError, match="more than 6 points"):
        js.representer(js.Harmonic([3]), js.Grid(6), np.ones(6), lam=1.0, solver=Diagonal())


def test_a_blur_that_leaves_only_rounding_cannot_be_undone(rng):
    blurred = js.Filtered(js.Grid(64), lambda k: jnp.exp(-(k**2) / 16))
    y = blurred(js.FourierSeries([1.0, 0.5, 0.2j]))
    with pytest.raises(ValueError, match="singular"):
        js.representer(D**2, blurred, y, lam=0.0)


def test_float32_on_a_long_grid(rng):
    n = 2**16
    y, t = wave(np.arange(n) / n) + 0.1 * rng.normal(size=n), rng.random(64)
    # With no noise at high frequencies to fit, the aliases are negligible.
    k = np.arange(n // 2 + 1)
    expected = js.FourierSeries(np.fft.rfft(y) / (n + 0.01 * (2 * np.pi * k) ** 3))(t)
    with jax.enable_x64(False):
        actual = js.representer(D**1.5, js.Grid(n), y, lam=0.01, solver=Diagonal())(t)
    assert actual.dtype == np.float32
    assert_close(actual, expected, 1e-5)
