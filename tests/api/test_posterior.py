"""Draws, bands and intervals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, noisy_wave, quick

import jaxsplines as js
from jaxsplines import D, I

QUERIES = np.array([0.0, 0.1, 0.1, 0.35, 0.8])


def assert_has_covariance(draws, expected):
    """Within four standard errors of a Gaussian sample covariance."""
    variances = np.diag(expected)
    error = np.sqrt((np.outer(variances, variances) + np.square(expected)) / len(draws))
    assert np.all(np.abs(np.cov(draws.T) - expected) < 4 * error)


@pytest.mark.parametrize("operator", [quick(D + I), D**2 + 4 * np.pi**2 * I], ids=str)
def test_bridges_have_the_covariance_of_proposition_6(operator):
    prior = js.GaussianBridge(operator, 50.0, scale=3.0, period=2.0)
    keys = jax.random.split(jax.random.key(0), 8000)
    draws = jax.jit(jax.vmap(lambda key: prior.sample(key, 100)(QUERIES)))(keys)
    assert_has_covariance(draws, prior.covariance(QUERIES[:, None] - QUERIES[None]))


@pytest.mark.parametrize(
    ("size", "solver"),
    [(6, js.solvers.StateSpace()), (520, js.solvers.StateSpace()), (6, js.solvers.Dense())],
    ids=str,
)
def test_posterior_draws_have_its_mean_and_covariance(size, solver, rng):
    t, y = noisy_wave(rng, size)
    prior = js.GaussianBridge(D**2, 2000.0, scale=200.0)
    post = js.mmse(prior, t, y, noise_variance=0.05 * size, solver=solver)
    draws = np.asarray(post.sample(jax.random.key(1), QUERIES, (3000,)))
    assert_has_covariance(draws, post.covariance(QUERIES))
    assert np.all(np.abs(draws.mean(axis=0) - post(QUERIES)) < 4 * post.std(QUERIES) / 3000**0.5)
    assert_close(draws[:, 1], draws[:, 2], 1e-6)
    assert_close(post.sample(jax.random.key(1), QUERIES, np.int64(3000)), draws, 1e-12)


def test_bands_cover_simulated_bridges():
    prior = js.GaussianBridge(D**2, 100.0)

    def covered(key):
        signal_key, t_key, noise_key = jax.random.split(key, 3)
        signal, t = prior.sample(signal_key, 64), jax.random.uniform(t_key, (12,))
        y = signal(t) + 0.01 * jax.random.normal(noise_key, (12,))
        post = js.mmse(prior, t, y, noise_variance=1e-4)
        return jnp.abs(signal(QUERIES) - post(QUERIES)) < 1.96 * post.std(QUERIES)

    coverage = jax.jit(jax.vmap(covered))(jax.random.split(jax.random.key(2), 5000)).mean(axis=0)
    assert np.all(np.abs(coverage - 0.95) < 0.012)


def test_variance_of_a_derivative_is_the_covariance_differenced(rng):
    t, y = noisy_wave(rng, 12)
    post, h = js.mmse(js.GaussianBridge(D**2, period=5), 5 * t, y, noise_variance=1e-4), 1e-4
    difference = np.array([-1, 1, 0, 0, 0]) / (2 * h)
    expected = difference @ post.covariance(np.array([2 - h, 2 + h, 0, 0, 0])) @ difference
    assert_close(post.variance(2.0, derivative=1), expected, 1e-3)
    with pytest.raises(ValueError, match=r"order above 2\.5"):
        post.std(2.0, derivative=2)


@pytest.mark.quick
def test_the_interval_adds_the_noise_of_a_typical_row(rng):
    t, y = noisy_wave(rng, 31)
    noise, q = rng.uniform(0.01, 0.04, 31), np.linspace(0, 1, 7)
    post = js.mmse(js.GaussianBridge(js.D**2, 0.0, scale=1e3), t, y, noise_variance=noise)
    half_width = 1.2815515655 * np.sqrt(post.variance(q) + np.median(noise))
    assert_close(post.interval(q, 0.8), [post(q) - half_width, post(q) + half_width])
