"""`smooth` with a likelihood as its cost, against a dense Laplace approximation."""

import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from helpers import assert_close, wave
from reference_solvers.bernoulli import linear_kernel

import jaxsplines as js
from jaxsplines.costs import Logistic, Poisson

pytestmark = pytest.mark.quick


def laplace(t, y, exposure, lam):
    """log p(y), the mode and its variances, by dense algebra on the values at t, for L = D."""
    covariance = linear_kernel(t, t) / lam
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


class LopsidedLogCosh(js.costs.LogCosh):
    def rho(self, r):
        return super().rho(r) + 1.6 * self.scale * r


@pytest.mark.parametrize("cost", [js.costs.Quantile(0.9, 0.1), LopsidedLogCosh(1.0)], ids=str)
def test_a_fit_with_an_asymmetric_cost_has_no_interval(cost, rng):
    t = rng.random(100)
    fit = js.smooth(t, rng.normal(size=100), 1.0, cost=cost)
    with pytest.raises(ValueError, match="not symmetric"):
        fit.interval(t)
