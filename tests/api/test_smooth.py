"""`smooth` against searches and formulas written with dense NumPy."""

import jax
import numpy as np
import pytest
from helpers import assert_close, noisy_wave, wave
from reference_solvers.bernoulli import cubic_kernel
from scipy.optimize import minimize, minimize_scalar

import jaxsplines as js


def projector(covariance):
    """The map y -> a with a flat prior on the mean, and the restricted log-determinant."""
    inverse = np.linalg.inv(covariance)
    total = inverse.sum(axis=0)
    log_det = np.linalg.slogdet(covariance)[1] + np.log(total.sum())
    return inverse - np.outer(total, total) / total.sum(), log_det


def score(criterion, log_lam, t, y, w):
    lam = np.exp(log_lam)
    to_a, log_det = projector(cubic_kernel(t, t) + np.diag(lam / w))
    residuals, one_minus_leverage = lam * (to_a @ y) / w, lam * np.diag(to_a) / w
    return {
        "reml": log_det + (len(y) - 1) * np.log(y @ to_a @ y),
        "gcv": np.sum(w * residuals**2) / one_minus_leverage.sum() ** 2,
        "loo": np.sum(w * (residuals / one_minus_leverage) ** 2),
    }[criterion]


def best_log_lam(criterion, *data):
    grid = np.linspace(-20, 3, 231)
    best = grid[np.argmin([score(criterion, x, *data) for x in grid])]
    options = {"bounds": (best - 0.1, best + 0.1), "options": {"xatol": 1e-8}}
    return minimize_scalar(lambda x: score(criterion, x, *data), **options).x


@pytest.mark.quick
@pytest.mark.parametrize("criterion", ["reml", "gcv", "loo"])
def test_finds_the_optimum_of_each_criterion(criterion, rng):
    for _ in range(5):
        t, y = noisy_wave(rng, 50)
        w = rng.uniform(0.5, 2, 50)
        fit = js.smooth(t, y, 1, weights=w, criterion=criterion)
        assert np.log(fit.lam) == pytest.approx(best_log_lam(criterion, t, y, w), abs=1e-4)
        same = js.representer(js.D**2, t, y, lam=fit.lam, weights=fit.weights)
        assert_close(fit(t), same(t))


@pytest.mark.quick
def test_finds_the_best_of_several_local_optima(rng):
    """A slow wave with a fast ripple can be read as either signal or noise."""
    t, several = np.arange(64) / 64, 0
    for ripple in np.linspace(0.1, 0.6, 11):
        y = np.sin(2 * np.pi * t) + ripple * np.sin(24 * np.pi * t) + 0.1 * rng.normal(size=64)
        data = t, y, np.ones(64)
        curve = np.array([score("reml", x, *data) for x in np.linspace(-20, 3, 116)])
        several += np.sum((curve[1:-1] < curve[:-2]) & (curve[1:-1] < curve[2:])) > 1
        assert score("reml", np.log(js.smooth(t, y, 1).lam), *data) <= curve.min() + 1e-3
    assert several >= 2


def deviance_with_scatter(t, y, yerr, log_scale, scatter):
    to_a, log_det = projector(
        np.exp(log_scale) * cubic_kernel(t, t) + np.diag(yerr**2 + scatter**2)
    )
    return log_det + y @ to_a @ y


def best_with_scatter(t, y, yerr):
    """The log of the scale and the scatter, from several starts."""
    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-8, "fatol": 1e-12}}
    tries = [
        minimize(lambda x: deviance_with_scatter(t, y, yerr, *x), [7, scatter], **options)
        for scatter in (1e-3, 0.03, 1)
    ]
    return min(tries, key=lambda result: result.fun)


@pytest.mark.quick
@pytest.mark.parametrize("scatter", [0.0, 0.3])
def test_adds_scatter_to_yerr_in_quadrature(scatter, rng):
    t, yerr = rng.random(60), rng.uniform(0.02, 0.3, 60)
    y = wave(t) + np.hypot(0.7 * yerr, scatter) * rng.normal(size=60)

    best = best_with_scatter(t, y, yerr)
    fit = js.smooth(t, y, 1, yerr=yerr)
    assert_close(fit.noise_variance, yerr**2 + best.x[1] ** 2, 1e-4)
    assert_close(fit.prior.scale, np.exp(best.x[0]), 1e-4)
    assert_close(-2 * fit.log_likelihood, best.fun + 59 * np.log(2 * np.pi), 1e-8)
    assert_close(fit(t), js.representer(js.D**2, t, y, lam=fit.lam, weights=fit.weights)(t))


@pytest.mark.parametrize("scatter", [0.0, 0.01, 0.3])
def test_finds_the_scatter_beside_error_bars_of_many_sizes(scatter, rng):
    for _ in range(3):
        t, yerr = rng.random(60), 10 ** rng.uniform(-3, 0, 60)
        y = wave(t) + np.hypot(yerr, scatter) * rng.normal(size=60)
        actual = -2 * js.smooth(t, y, 1, yerr=yerr).log_likelihood - 59 * np.log(2 * np.pi)
        assert actual == pytest.approx(best_with_scatter(t, y, yerr).fun, abs=0.01)


def test_derivative_in_yerr_includes_the_change_of_the_scatter(rng):
    t, sizes = rng.random(24), rng.uniform(0.05, 0.15, 24)
    y = wave(t) + 1.5 * sizes * rng.normal(size=24)

    def exact(factor):
        return (factor * sizes[0]) ** 2 + best_with_scatter(t, y, factor * sizes).x[1] ** 2

    def noise(factor):
        return js.smooth(t, y, 1, yerr=factor * sizes).noise_variance[0]

    slope = jax.jit(lambda factor: jax.jvp(noise, (factor,), (1.0,))[1])
    for factor in (0.03, 0.5):
        expected = (exact(1.05 * factor) - exact(0.95 * factor)) / (0.1 * factor)
        assert slope(factor) == pytest.approx(expected, rel=0.02)


@pytest.mark.quick
def test_keeps_a_given_lam_and_still_finds_the_noise(rng):
    t, y = noisy_wave(rng, 60)
    free = js.smooth(t, y, 1)
    fixed = js.smooth(t, y, 1, lam=free.lam)
    assert fixed.lam == free.lam
    assert_close(fixed.noise_variance, free.noise_variance)
    assert js.smooth(t, y, 1, lam=0.25, yerr=0.1).lam == 0.25


def test_works_under_vmap_and_flags_a_bad_member(rng):
    t, y = (np.stack(x) for x in zip(*(noisy_wave(rng, 24) for _ in range(3)), strict=True))
    y[1, 1:] = np.nan
    fits = jax.jit(jax.vmap(lambda t, y: js.smooth(t, y, 1.0)))(t, y)
    assert fits.status.name == ["ok", "too_few", "ok"]
    assert np.isnan(fits.mean.fitted[1]).all()
    assert_close(fits.mean.fitted[2], js.smooth(t[2], y[2], 1).mean.fitted, 1e-7)


@pytest.mark.quick
def test_derivative_in_y_includes_the_change_of_lam(rng):
    t, y = noisy_wave(rng, 24)
    direction = rng.normal(size=24)

    def summary(y):
        fit = js.smooth(t, y, 1.0)
        return (
            fit(0.3)
            + jax.numpy.log(fit.lam)
            + jax.numpy.log(fit.noise_variance).sum() / fit.noise_variance.size
        )

    expected = (summary(y + 1e-4 * direction) - summary(y - 1e-4 * direction)) / 2e-4
    assert_close(jax.jit(jax.grad(summary))(y) @ direction, expected, 1e-4)


def test_smooths_a_long_signal(rng):
    t, y = noisy_wave(rng, 3000)
    fit = js.smooth(t, y, 1)
    assert fit.noise_variance == pytest.approx(0.01, rel=0.1)
    assert np.all(np.abs(fit(t) - wave(t)) < 4 * fit.std(t))
    assert fit.std(t).max() < 0.02
