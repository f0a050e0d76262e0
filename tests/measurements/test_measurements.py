"""Stacks, filters, windows and Fourier samples. `solvers/` crosses each kind with the solvers."""

import jax
import numpy as np
import pytest
from helpers import assert_close, noisy_wave

import jaxsplines as js
from jaxsplines import D, I


@pytest.mark.quick
def test_measurements_of_a_spline_are_its_fitted_values(rng):
    t = rng.random(4)
    nu = js.Stacked(js.Filtered(t, js.D), js.Averages(t, t + 0.3), js.FourierSamples([2, 100]))
    y = np.append(rng.normal(size=8), [0.1 + 0.2j, 1e-3j])
    f = js.representer(js.D**2.2, nu, y, lam=1e-12)
    assert_close(nu(f), f.fitted, 1e-8)


@pytest.mark.quick
def test_mirrored_fourier_samples_are_one_measurement(rng):
    prior, y = js.GaussianBridge(D + I), np.array([0.5, 1 - 2j, 0.3j])
    half = js.mmse(prior, js.FourierSamples([0, 1, -2]), y, noise_variance=0.01)
    both = js.mmse(
        prior, js.FourierSamples([0, 1, -2, -1, 2]), np.append(y, y[1:].conj()), noise_variance=0.01
    )
    prior_variance = 1 / (1 + (2 * np.pi * np.arange(3)) ** 2)
    total, power = prior_variance + 0.01, np.array([0.5, 1, 1])
    expected = -np.sum(power * (np.abs(y) ** 2 / total + np.log(np.pi * total / power)))
    for post in (half, both):
        assert_close(post.mean.fitted[:3], y * prior_variance / total)
        assert_close(post.log_likelihood, expected)


@pytest.mark.parametrize(
    "measure",
    [js.Samples, lambda t: js.Averages(t, t + 0.01), lambda t: js.Functionals(t.reshape(-1, 1))],
)
def test_measurements_copy_the_callers_array(rng, measure):
    t, y = noisy_wave(rng, 6)
    measurements, expected = measure(t), measure(t.copy())
    t[:] = 0.5
    actual, expected = (
        js.representer(js.D + js.I, m, y, lam=0.1) for m in (measurements, expected)
    )
    assert_close(actual.fitted, expected.fitted)


def test_traced_windows_that_overlap_are_flagged():
    def fit(stop):
        return js.representer(
            D, js.Averages([0, 0.4], stop), [1, 2], lam=0.1, solver=js.solvers.StateSpace()
        )

    assert jax.jit(jax.vmap(fit))(np.array([[0.4, 1.0], [0.5, 0.9]])).status.name == [
        "ok",
        "unsuited_solver",
    ]


def log_likelihood(operator, measurements, y):
    return js.mmse(js.GaussianBridge(operator), measurements, y, noise_variance=0.01).log_likelihood


@jax.jit
@jax.grad
def slope_in_the_exponent(s, y):
    filtered = js.Filtered(js.Grid(16), lambda k: (1 + (2 * np.pi * k) ** 2) ** (-s / 2))
    return log_likelihood(js.D + js.I, filtered, y)


@pytest.mark.parametrize("exponent", [-0.4, 1 / 3])
def test_the_exponent_of_a_filter_has_the_derivative_of_an_order(rng, exponent):
    y = rng.normal(size=16)
    ahead, behind = (
        log_likelihood(js.Matern(1 + exponent + h, 1.0), js.Grid(16), y) for h in (1e-5, -1e-5)
    )
    assert_close(slope_in_the_exponent(exponent, y), (ahead - behind) / 2e-5, 1e-5)
