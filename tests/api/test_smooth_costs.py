"""`smooth` with a cost: the Laplace approximation, and robust fits."""

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from helpers import assert_close, noisy_wave, wave

import jaxsplines as js
from jaxsplines.costs import Huber, Logistic, Poisson

SIZE = 120


def laplace(t, y, exposure, lam):
    """log p(y), the mode and its variances, by dense algebra on the values at t, for L = D."""
    lag = (t[:, None] - t[None]) % 1
    covariance = (lag**2 - lag + 1 / 6) / (2 * lam)
    inverse = np.linalg.inv(covariance + 1)
    level = inverse.sum()
    precision = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / level  # A flat mean.
    z = np.log((y + 0.5) / exposure)
    for _ in range(30):
        hessian = np.diag(exposure * np.exp(z)) + precision
        z -= np.linalg.solve(hessian, exposure * np.exp(z) - y + precision @ z)
    log_det = np.linalg.slogdet(hessian)[1] + np.linalg.slogdet(covariance + 1)[1] + np.log(level)
    at_mode = scipy.stats.poisson.logpmf(y, exposure * np.exp(z)).sum() - z @ precision @ z / 2
    return at_mode + (np.log(2 * np.pi) - log_det) / 2, z, np.diag(np.linalg.inv(hessian))


@pytest.mark.parametrize("size", [1.0, 300.0])
def test_counts_get_the_laplace_approximation(rng, size):
    t, exposure = rng.random(30), size * rng.uniform(0.5, 2, 30)
    y = rng.poisson(exposure * np.exp(wave(t)))
    missing = np.append(t, 0.5), np.append(y, np.nan)
    fit = js.smooth(*missing, 1.0, operator=js.D, cost=Poisson(np.append(exposure, 1)))
    best = scipy.optimize.minimize_scalar(
        lambda x: -laplace(t, y, exposure, np.exp(x))[0], bounds=(-6, 3)
    )
    assert fit.lam == pytest.approx(np.exp(best.x), rel=2e-3)
    log_likelihood, mode, variance = laplace(t, y, exposure, float(fit.lam))
    assert_close(fit(t), mode, 1e-7)
    assert_close(fit.variance(t), variance, 1e-6)
    assert_close(fit.log_likelihood, log_likelihood, 1e-7)
    assert_close(fit.noise_variance[:-1], np.exp(-mode) / exposure, 1e-7)
    assert fit.noise_variance[-1] == np.inf


def test_counts_that_are_all_zero_raise(rng):
    y = np.append(np.zeros(30), np.nan)
    with pytest.raises(ValueError, match="no minimiser"):
        js.smooth(rng.random(31), y, 1.0, operator=js.D, cost=Poisson(np.ones(31)))


def robust(t, y):
    return js.smooth(t, y, 1.0, cost=Huber())


def test_huber_finds_its_scale_and_loses_little_on_clean_data(rng):
    deltas, noises = np.transpose(
        [
            (fit.cost.delta, fit.noise_variance)
            for fit in (robust(*noisy_wave(rng, SIZE)) for _ in range(30))
        ]
    )
    assert deltas.mean() == pytest.approx(1.345 * 0.1, rel=0.06)
    assert noises.mean() == pytest.approx(0.01 / 0.95, rel=0.1)


def test_huber_resists_outliers_with_honest_bands(rng):
    grid, errors, spreads = np.linspace(0, 1, 50), [], []
    for _ in range(30):
        t, y = noisy_wave(rng, SIZE)
        y += 10 * rng.standard_cauchy(SIZE) * (rng.random(SIZE) < 0.1)
        fit = robust(t, y)
        errors.append(fit(grid) - wave(grid))
        spreads.append(fit.std(grid))
    assert np.sqrt(np.mean(np.square(errors))) < 0.05
    assert 0.92 < np.mean(np.abs(errors) < 1.96 * np.array(spreads)) < 0.99


def test_a_robust_fit_is_the_representer_in_any_unit_and_shows_its_outliers(rng):
    t, y = noisy_wave(rng, SIZE)
    y[5] += 1e4
    fit = robust(t, y)
    same = js.representer(js.D**2, t, y, lam=fit.lam, weights=fit.weights, cost=fit.cost)
    assert_close(fit.mean.fitted, same.fitted)
    assert fit.loo_residuals[5] == pytest.approx(1e4, abs=0.5)
    other = robust(t, 1e-6 * y + 1e-3)
    assert_close(other.lam, fit.lam, 1e-4)
    assert_close(1e6 * other.cost.delta, fit.cost.delta, 1e-4)
    assert_close(robust(t, 0 * y + 2).mean.fitted, 0 * y + 2)


def test_a_batch_of_robust_fits_with_a_given_lam(rng):
    t, y = noisy_wave(rng, 40)
    y[5] += 100
    batch = np.stack([y, 10 * y, np.where(np.arange(40) == 0, y, np.nan)])
    fits = jax.jit(jax.vmap(lambda y: js.smooth(t, y, 1.0, operator=js.D, lam=0.02, cost=Huber())))
    found = fits(batch)
    assert found.status.name == ["ok", "ok", "too_few"]
    assert np.all(found.lam[:2] == 0.02)
    assert_close(found.mean.fitted[1], 10 * found.mean.fitted[0], 1e-6)
    assert np.abs(found.mean.fitted[0] - wave(t)).max() < 0.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cost": lambda y, z: ((y - z) ** 2).sum()}, "plain function"),
        ({"yerr": 0.1}, "yerr cannot"),
        ({"criterion": "gcv"}, 'only "reml"'),
        ({"y": np.ones((3, 2))}, "channels"),
        ({"y": [0, 1, 2]}, r"y\[2\]"),
        ({"lam": 0.0}, "lam is 0"),
    ],
)
def test_bad_input_is_explained(options, message):
    defaults = {"t": [0.1, 0.4, 0.8], "y": [0, 1, 1], "period": 1.0, "cost": Logistic()}
    with pytest.raises(ValueError, match=message):
        js.smooth(**defaults | options)
