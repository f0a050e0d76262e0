"""Modes past the band that a solver keeps: each result includes them, or is refused."""

import jax
import numpy as np
import pytest
from helpers import assert_close

import jaxsplines as js
from jaxsplines import D, I
from jaxsplines.solvers import Diagonal, Spectral

RATE = 2 * np.pi * 100
RESONANT = D**2 + 5 * D + RATE**2 * I


def resonant_spectrum(k):
    return 1 / ((RATE**2 - (2 * np.pi * k) ** 2) ** 2 + (10 * np.pi * k) ** 2)


@pytest.mark.quick
def test_a_variance_includes_a_resonance_that_no_fourier_sample_sees():
    variances = resonant_spectrum(np.arange(100_000.0))
    variances[:3] = 1 / (1 / variances[:3] + 1e12)
    prior, samples = js.GaussianBridge(RESONANT), js.FourierSamples([0, 1, 2])
    post = js.mmse(prior, samples, 1e-6 * np.array([1, 1j, 2]), noise_variance=1e-12)
    assert_close(post.variance(0.3), 2 * variances.sum() - variances[0])


def test_a_variance_on_a_grid_is_nan_if_its_band_stops_short_of_a_resonance():
    @jax.jit
    def variance(y):
        prior = js.GaussianBridge(RESONANT @ js.Matern(0.5, 1.0))
        post = js.mmse(prior, js.Grid(128), y, noise_variance=1e-10, solver=Diagonal(64))
        return post.ok, post.variance(0.0)

    is_ok, actual = variance(np.zeros(128))
    assert is_ok
    assert np.isnan(actual)


def test_the_integral_of_a_resonant_derivative_is_a_difference(rng):
    t = rng.random(30)
    f = js.representer(RESONANT, t, np.sin(RATE * t), lam=1e-10)
    assert_close(f.derivative().integral(0.1, 0.3025), f(0.3025) - f(0.1), 1e-7)


@pytest.mark.parametrize(("tone", "status"), [(0.0, "ok"), (0.2, "truncated")])
def test_a_search_does_not_take_signal_past_the_band_for_noise(tone, status, rng):
    t = rng.random(2000)
    y = np.sin(2 * np.pi * t) + tone * np.cos(2 * np.pi * 90 * t) + 0.1 * rng.normal(size=2000)
    assert smooth_in_a_short_band(t, y).name == status


@jax.jit
def smooth_in_a_short_band(t, y):
    return js.smooth(t, y, 1.0, solver=Spectral(32, tolerance=0.1)).status


def test_a_variance_whose_tail_holds_a_resonance_is_summed_further_or_is_nan():
    w, k = 2 * np.pi * 100, np.arange(100_000.0)
    prior = js.GaussianBridge(js.D**2 + 5 * js.D + w**2 * js.I)
    post = js.mmse(prior, js.FourierSamples([0, 1]), [0.0, 1e-6], noise_variance=1e-12)
    variances = 1 / ((w**2 - (2 * np.pi * k) ** 2) ** 2 + (10 * np.pi * k) ** 2 + 1e12 * (k < 2))
    np.testing.assert_allclose(post.variance(0.3), 2 * variances.sum() - variances[0], rtol=1e-8)
    assert np.isnan(jax.jit(lambda post: post.variance(0.3))(post))
