"""`decompose` with outliers, counts and outcomes."""

import functools
import warnings

import jax
import numpy as np
import pytest
from helpers import assert_close, quick
from reference_solvers.dense_series import SINGLE, Dense, simulated
from scipy import stats
from scipy.special import expit

import jaxsplines as js

MODEL = Dense((6.7,), (300.0,), 5e-4, 0.1, 1.5, 0.04)
T, Y, X = simulated(1, MODEL)
SIGNAL = (Y - Y.mean()) / 2
Q = np.linspace(-3, 43, 24)


def poisson(rng):
    exposure = rng.uniform(2, 20, len(T))
    y = rng.poisson(exposure * np.exp(SIGNAL)).astype(float)

    def rate(z):
        return exposure * np.exp(z)

    log_pmf = lambda z: stats.poisson.logpmf(y, rate(z))  # noqa: E731
    return js.costs.Poisson(exposure), y, lambda z: rate(z) - y, rate, log_pmf


def logistic(rng):
    y = 1.0 * (rng.random(len(T)) < expit(2 * SIGNAL))
    log_pmf = lambda z: stats.bernoulli.logpmf(y, expit(z))  # noqa: E731
    return js.costs.Logistic(), y, lambda z: expit(z) - y, lambda z: expit(z) * expit(-z), log_pmf


def laplace(model, slope, curvature, log_pmf):
    z, pseudo_data, noise = model.posterior_mode(T, X, slope, curvature, np.zeros(len(T)))
    rest = log_pmf(z) - stats.norm.logpdf(pseudo_data, z, noise**0.5)
    return model.log_likelihood(T, pseudo_data, X, noise) + rest.sum(), pseudo_data, noise


@pytest.mark.parametrize("family", [quick(poisson), logistic])
def test_a_likelihood_matches_a_dense_laplace_approximation_at_its_optimum(family, rng):
    cost, y, *functions = family(rng)
    fit = js.decompose(T, y, 6.7, covariates=X, cost=cost)
    red = fit.red_noise
    x = np.array([fit.cycles[0].scale, fit.trend.scale, red.variance, red.timescale, 0])
    best, pseudo_data, noise = laplace(MODEL.from_vector(x), *functions)
    mean, std = MODEL.from_vector(x).posterior(T, pseudo_data, X, Q, Xq=X[:24], noise=noise)
    assert_close(fit(Q, X[:24]), mean, 1e-3)
    assert_close(fit.std(Q, X[:24]), std, 1e-3)
    np.testing.assert_allclose(fit.log_likelihood, best, atol=0.02)
    for step in np.eye(5)[:3]:
        for factor in (0.8, 1.25):
            assert laplace(MODEL.from_vector(x * factor**step), *functions)[0] < best + 1e-3


def test_the_interval_of_a_count_has_the_quantiles_of_draws(rng):
    cost, y, *_ = poisson(rng)
    fit = js.decompose(T, y, 6.7, covariates=X, cost=cost)
    log_rates = rng.normal(fit(Q, X[:24]), fit.std(Q, X[:24]), (100_000, len(Q)))
    draws = rng.poisson(np.median(cost.exposure) * np.exp(log_rates))
    expected = np.quantile(draws, [0.05, 0.95], axis=0)
    np.testing.assert_allclose(fit.interval(Q, 0.9, X[:24]), expected, rtol=0.03, atol=1)


def test_overdispersed_counts_need_the_red_noise(rng):
    t = np.arange(200.0)
    y = rng.poisson(rng.gamma(4, 10, len(t)))
    with pytest.warns(js.DataWarning, match="red_noise=True"):
        js.decompose(t, y, 7, trend=False, red_noise=False, cost=js.costs.Poisson())


def test_huber_ignores_outliers(rng):
    is_outlier = rng.random(len(T)) < 0.06
    with_outliers = Y + 300 * is_outlier
    clean = js.decompose(T, Y, 6.7, covariates=X)
    fit = js.decompose(T, with_outliers, 6.7, covariates=X, cost=js.costs.Huber())
    assert np.all(np.abs(fit.cycles[0](Q) - clean.cycles[0](Q)) < 2 * clean.cycles[0].std(Q))
    worse = js.decompose(T, Y + 1e8 * is_outlier, 6.7, covariates=X, cost=js.costs.Huber())
    assert_close(worse.fitted, fit.fitted, 1e-3)
    assert np.all(np.abs(fit.effects - np.array([0.5, -1])) < 3 * fit.effects_std)
    assert np.all(fit.effects_std < 1.5 * clean.effects_std)
    assert 0.15 < fit.cost.delta < 0.5


def test_huber_converges_on_spikes_that_last_for_days():
    for seed in range(4):
        rng, days = np.random.default_rng(seed), np.arange(500.0)
        week = np.array([0.1, 0.15, 0.1, 0.1, 0, -0.3, -0.15])
        y = days / 1500 + week[np.arange(500) % 7] + 0.08 * rng.normal(size=500)
        for start in rng.choice(490, 6):
            y[start : start + 4] += rng.uniform(1, 3) * np.array([1, 0.5, 0.2, 0.1])
        with warnings.catch_warnings(action="ignore", category=js.DataWarning):
            fit = js.decompose(days, np.exp(y), 7, cost=js.costs.Huber())
        assert_close(fit.cycles[0](days[:7]), 1.19 * (np.exp(week) - np.exp(week).mean()), 0.15)


def test_huber_finds_the_same_noise_on_any_slope(rng):
    day = np.arange(730.0)
    y = (day % 7 > 4) + 0.3 * rng.normal(size=730) + 30 * (rng.random(730) < 0.03)
    for slope in (0, 0.01, 1):
        fit = js.decompose(day, y + slope * day, 7, cost=js.costs.Huber())
        assert fit.noise_variance**0.5 == pytest.approx(0.3, rel=0.15)


def test_huber_keeps_a_peak_that_three_years_show(rng):
    month = np.arange(36)
    for _ in range(3):
        y = 5 * month + 900 * (month % 12 == 11) + 600 * (month == 5) + 30 * rng.normal(size=36)
        fit = js.decompose(month, y, 12, cost=js.costs.Huber())
        np.testing.assert_allclose(fit([41, 47]), [5 * 41, 5 * 47 + 900], atol=100)


@pytest.mark.quick
def test_a_given_robust_model_has_the_dense_minimiser(rng):
    with_outliers, white = Y + 9 * (rng.random(len(T)) < 0.06), SINGLE.white
    fit = js.decompose(
        T, with_outliers, covariates=X, cost=js.costs.Huber(0.3), **SINGLE.arguments()
    )

    def slope(z):
        return np.clip(z - with_outliers, -0.3, 0.3) / white

    # Iteratively reweighted least squares, which leaves the minimiser where it is.
    z = np.asarray(fit.fitted)
    expected = SINGLE.posterior_mode(T, X, slope, lambda z: slope(z) / (z - with_outliers), z)[0]
    assert_close(z, expected, 1e-6)


def test_the_likelihood_of_large_counts_keeps_its_digits_in_float32(rng):
    counts = rng.poisson(1e6 * np.exp(np.sin(2 * np.pi * T / 6.7)))
    fit = functools.partial(js.decompose, T, counts, 6.7, cost=js.costs.Poisson())
    with warnings.catch_warnings(action="ignore", category=js.DataWarning):
        wanted = float(fit().log_likelihood)
        with jax.enable_x64(False):
            assert float(fit().log_likelihood) == pytest.approx(wanted, abs=0.1)
