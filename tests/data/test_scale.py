"""Data, error bars and weights of any size that the precision holds."""

import jax
import numpy as np
import pytest
from helpers import assert_close, noisy_wave, wave
from reference_solvers.bernoulli import cubic_kernel
from scipy.optimize import minimize_scalar

import jaxsplines as js

Q = np.arange(40) / 40


def dense(t, y, noise, lam):
    """The mean and the variance at Q, and -2 log p(y), for a scale of 1 and a flat mean."""
    ones = np.ones(len(t))
    system = np.block([[cubic_kernel(t, t) + np.diag(lam * noise), ones[:, None]], [ones, 0]])
    cross = np.c_[cubic_kernel(Q, t), np.ones(len(Q))]
    solved, a = np.linalg.solve(system, cross.T).T, np.linalg.solve(system, np.r_[y, 0])[:-1]
    variance = 1 / 720 - (solved * cross).sum(axis=1)
    return solved[:, :-1] @ y, variance, np.linalg.slogdet(system)[1], y @ a


def by_reml(t, y, noise):
    """The mean and the standard deviation, for noise variances known up to a factor."""

    def deviance(x):
        log_det, misfit = dense(t, y, noise, np.exp(x))[2:]
        return log_det + (len(t) - 1) * np.log(misfit)

    best = minimize_scalar(deviance, bounds=(-16, -4)).x
    mean, variance, _, misfit = dense(t, y, noise, np.exp(best))
    return mean, np.sqrt(variance * misfit / (len(t) - 1))


def in_units_of(unit, values):
    return np.asarray(values, float) / unit


@pytest.mark.quick
@pytest.mark.parametrize("unit", [1e-30, 1e-18, 1e19, 1e30])
def test_smooth_in_float32(rng, float32, unit):
    t, y = noisy_wave(rng, 60)
    mean, std = by_reml(t, y, np.ones(60))
    fit, plain = js.smooth(t, unit * y, 1.0), js.smooth(t, y, 1.0)
    assert_close(in_units_of(unit, fit(Q)), mean, 2e-3)
    assert_close(in_units_of(unit, fit.std(Q)), std, 2e-2)
    assert_close(in_units_of(unit**2, fit.variance(Q)), std**2, 4e-2)
    assert_close(in_units_of(unit**2, fit.noise_variance), plain.noise_variance, 1e-2)
    assert_close(in_units_of(unit, fit.loo_residuals), plain.loo_residuals, 1e-2)
    assert_close(fit.log_likelihood, plain.log_likelihood - 59 * np.log(unit), 1e-4)


@pytest.mark.parametrize("unit", [1e-25, 1e25])
def test_error_bars_and_weights_in_float32(rng, float32, unit):
    t, y = noisy_wave(rng, 60)
    sizes = rng.uniform(0.05, 0.15, 60)
    fit, plain = js.smooth(t, unit * y, 1.0, yerr=unit * sizes), js.smooth(t, y, 1.0, yerr=sizes)
    assert_close(in_units_of(unit, fit(Q)), plain(Q), 2e-3)
    assert_close(in_units_of(unit, fit.std(Q)), plain.std(Q), 2e-2)
    fit = js.smooth(t, y, 1.0, weights=unit / sizes**2)
    assert_close(fit(Q), by_reml(t, y, sizes**2)[0], 2e-3)
    again = js.representer(js.D**2, t, y, lam=fit.lam, weights=fit.weights)
    assert_close(again(Q), fit(Q), 1e-4)


def test_mmse_in_float32(rng, float32):
    (t, y), unit = noisy_wave(rng, 60), 1e-22
    mean, variance, *_ = dense(t, y, np.ones(60), 1e-5)
    prior = js.GaussianBridge(js.D**2, 0.0, scale=unit**2)
    post = js.mmse(prior, t, unit * y, noise_variance=1e-5 * unit**2)
    assert_close(in_units_of(unit, post(Q)), mean, 1e-4)
    assert_close(in_units_of(unit, post.std(Q)), np.sqrt(variance), 1e-3)


def test_traced_members_of_very_different_sizes(rng, float32):
    t, y = noisy_wave(rng, 20)
    units, (mean, std) = np.array([[1e-25], [1], [1e25]]), by_reml(t, y, np.ones(20))
    fits = jax.jit(jax.vmap(lambda y: js.smooth(t, y, 1.0)))(units * y)
    assert_close(in_units_of(units, fits(Q)), np.tile(mean, (3, 1)), 3e-3)
    assert_close(in_units_of(units, fits.std(Q)), np.tile(std, (3, 1)), 3e-2)


@pytest.mark.parametrize("is_float64", [False, True])
@pytest.mark.parametrize("tiny", [1e-6, 1e-9, 1e-12, 1e-15])
def test_one_point_is_far_more_precise_than_the_rest(rng, is_float64, tiny):
    t, y = noisy_wave(rng, 60)
    errors = np.where(np.arange(60) == 7, tiny, 0.1)
    with jax.enable_x64(is_float64):
        fit = js.smooth(t, y, 1.0, weights=errors**-2)
        assert_close(fit(Q), by_reml(t, y, (errors / 0.1) ** 2)[0], 5e-3)
        assert_close(js.smooth(t, y, 1.0, yerr=errors)(Q), wave(Q), 0.08)


@pytest.mark.parametrize(
    ("size", "options"),
    [
        (20_000, {}),
        (60, {"cost": js.costs.Huber()}),
        (60, {"criterion": "loo"}),
        (60, {"criterion": "gcv"}),
    ],
    ids=["in chunks", "Huber", "loo", "gcv"],
)
def test_a_precise_point_does_not_decide_how_much_to_smooth(rng, float32, size, options):
    for _ in range(5):
        t, y = noisy_wave(rng, size)
        errors = np.where(np.arange(size) == 7, 1e-7, 0.1)
        y[7] = wave(t[7])
        plain, fit = (js.smooth(t, y, 1.0, weights=w, **options) for w in (None, errors**-2))
        assert float(fit.dof) == pytest.approx(float(plain.dof), rel=0.5)
        assert_close(fit(Q), plain(Q), 0.05)


@pytest.mark.quick
@pytest.mark.parametrize("y", [1e39, 1e-39])
def test_data_that_float32_cannot_hold_are_refused(float32, y):
    with pytest.raises(ValueError, match="enable float64"):
        js.smooth([0.1, 0.4, 0.5, 0.9], y * np.array([1, 2, 4, 3]), 1.0)


@pytest.mark.quick
def test_large_offsets_in_float32(rng, float32):
    phase, y = noisy_wave(rng, 60)
    plain = js.smooth(phase, y, 1.0)
    period, first = 0.37, 6_640_000
    fit = js.smooth(period * (first + phase + rng.integers(0, 999, 60)), 1e5 + y, period)
    actual = np.asarray(fit(period * (first + np.linspace(0, 1, 13))), np.float64)
    assert np.abs(actual - 1e5 - np.asarray(plain(np.linspace(0, 1, 13)))).max() <= np.spacing(
        np.float32(1e5)
    )
    assert_close(fit.lam, plain.lam, 1e-2)
    assert_close(fit.std(period * first), plain.std(0.0), 1e-2)
