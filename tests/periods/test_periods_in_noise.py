"""`find_period` beside a trend, red noise and outliers, and its standard error."""

import warnings

import numpy as np
import pytest
from helpers import wave
from scipy.optimize import minimize_scalar

import jaxsplines as js
from jaxsplines._periods.cleaning import has_many_repeats, visit_means
from jaxsplines._periods.evidence import WhiteEvidence
from jaxsplines._periods.red_noise import NoiseFit, RedNoiseModel
from jaxsplines._periods.scan import FrequencyGrid
from jaxsplines._periods.series import read_rows

SIZE, PERIOD = 120, 2.37
RANGE = {"min_period": 1.0, "max_period": 150.0}


def red_noise_model(t, y):
    return RedNoiseModel(WhiteEvidence(js.D**2, read_rows(js.Samples(t), y, None), False))


def times(rng):
    return np.sort(rng.uniform(0, 200, SIZE))


def red(rng, t, timescale=15):
    covariance = np.exp(-np.abs(t[:, None] - t[None]) / timescale)
    return np.linalg.cholesky(covariance) @ rng.normal(size=len(t))


@pytest.mark.parametrize("kind", ["trend", "red noise"])
def test_a_weak_cycle_is_found_under_a_slow_change(rng, kind):
    t = times(rng)
    slow = (t / 100) ** 2 if kind == "trend" else red(rng, t)
    y = slow + 0.4 * np.sin(2 * np.pi * t / PERIOD) + 0.1 * rng.normal(size=SIZE)
    with pytest.warns(js.DataWarning, match="decompose"):
        found = js.find_period(t, y, **RANGE)
    assert found.is_significant and abs(found.period - PERIOD) < 3 * found.period_std < 0.01


def test_fewer_points_than_modes_give_no_false_peak(rng):
    t = np.sort(rng.uniform(0, 200, 60))
    y = red(rng, t) / 2 + t / 100 + wave(t / 8.4) + 0.2 * rng.normal(size=len(t))
    model = red_noise_model(t, y)
    frequencies = np.append(1 / 8.4, np.linspace(1 / 8, 1 / 7, 100))
    noise = model.fit(1 / 8.4)
    gains = model.evidence(frequencies, noise) - model.log_evidence(None, noise.parameters)
    assert gains[1:].max() < gains[0] / 4


def test_the_evidence_in_red_noise_is_that_of_a_dense_covariance(rng):
    t = rng.uniform(0, 200, 100)
    y = red(rng, t)[:, None] + wave(t / PERIOD)[:, None] + 0.2 * rng.normal(size=(100, 2))
    white, trend, variance, timescale = 0.02, 3.0, 0.1, 0.05
    u, k = (t - t.min()) / np.ptp(t), np.arange(1, 31)[:, None, None]
    least, lag = np.minimum.outer(u, u), np.abs(np.subtract.outer(u, u))
    noise = white * np.eye(100) + variance * np.exp(-lag / timescale)
    noise += trend * (least**3 / 3 + lag * least**2 / 2)
    cycle = np.sum(np.cos(2 * np.pi * k * np.subtract.outer(t, t) / PERIOD) / k**4, axis=0)
    line, unit = np.column_stack([np.ones(100), u]), np.abs(y - y.mean(axis=0)).max()

    def deviance(log_scale):
        """Of one channel, by REML. The slope's flat prior has a density of 1 / unit."""
        covariance = noise + np.exp(log_scale) * cycle
        inverse = np.linalg.inv(covariance)
        information = line.T @ inverse @ line
        residuals = y - line @ np.linalg.solve(information, line.T @ inverse @ y)
        size = np.trace(residuals.T @ inverse @ residuals) / (2 * 98)
        log_det = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
        return log_det + 98 * np.log(2 * np.pi * np.e * size) + 2 * np.log(unit)

    fit = NoiseFit(0.0, np.log([white, trend, variance, timescale]))
    value = red_noise_model(t, y).evidence(np.array([1 / PERIOD]), fit)[0]
    assert value == pytest.approx(-minimize_scalar(deviance, bounds=(-10, 10)).fun, abs=0.01)


def test_repeats_that_share_their_noise_do_not_hide_the_period():
    t = np.repeat(np.arange(40.0), 3)
    with pytest.warns(js.DataWarning, match="share their noise"):
        for rng in map(np.random.default_rng, range(8)):
            y = np.sin(2 * np.pi * t / 7) + np.repeat(0.3 * rng.normal(size=40), 3)
            y += 0.02 * rng.normal(size=SIZE)
            found = js.find_period(t, y, min_period=2, max_period=20)
            assert abs(found.period - 7) < 3 * found.period_std < 0.2


def test_dense_sampling_is_not_taken_for_repeats():
    t, grid = np.arange(3000.0), FrequencyGrid.covering(300, 1000, 3000)
    dense, sparse = (read_rows(js.Samples(x), np.sin(x), None) for x in (t, t[t % 100 < 3]))
    assert not has_many_repeats(dense, visit_means(dense, grid), grid)
    assert has_many_repeats(sparse, visit_means(sparse, grid), grid)


def test_a_slow_change_alone_has_no_period(rng):
    for count in range(2):
        t = times(rng)
        y = (t / 100 if count % 2 else red(rng, t)) + 0.2 * rng.normal(size=SIZE)
        with warnings.catch_warnings(action="ignore", category=js.DataWarning):
            assert not js.find_period(t, y, **RANGE).is_significant


@pytest.mark.parametrize("power", [1, 2])
def test_the_rounding_of_an_exact_line_or_parabola_is_no_period(power):
    t = np.arange(float(SIZE))
    with warnings.catch_warnings(action="ignore", category=js.DataWarning):
        found = js.find_period(t, 3 + 0.1 * t**power, min_period=2, max_period=50)
    assert not found.is_significant


def test_the_standard_error_of_a_sinusoid_is_the_cramer_rao_bound(rng):
    t = times(rng)
    y = np.sin(2 * np.pi * t / PERIOD) + 0.3 * rng.normal(size=SIZE)
    bound = 0.3 * np.sqrt(2 / SIZE) / (2 * np.pi * t.std()) * PERIOD**2
    assert js.find_period(t, y, **RANGE).period_std == pytest.approx(bound, rel=0.25)


def test_a_robust_cost_sees_past_outliers(rng):
    t = times(rng)
    y = wave(t / PERIOD) + 0.1 * rng.normal(size=SIZE)
    y[::10] = 50 * rng.normal(size=SIZE // 10)
    with pytest.warns(js.DataWarning, match="no period"):
        js.find_period(t, y, **RANGE)
    found = js.find_period(t, y, cost=js.costs.Huber(), **RANGE)
    assert found.is_significant and abs(found.period - PERIOD) < 3 * found.period_std < 0.01


def test_a_likelihood_is_refused(rng):
    with pytest.raises(ValueError, match="only a cost for outliers"):
        js.find_period(times(rng), np.ones(SIZE), cost=js.costs.Poisson(), **RANGE)


def test_fewer_than_two_cycles_warn(rng):
    t = times(rng)
    with pytest.warns(js.DataWarning, match="less than two cycles"):
        js.find_period(t, wave(t / 130) + 0.1 * rng.normal(size=SIZE), **RANGE)


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_short_period_does_not_imitate_a_trend_in_even_data(rng, noise):
    t = np.arange(60.0)  # In white noise, 6.98 fits both the trend and the cycle.
    y = t / 50 + np.sin(2 * np.pi * t / 7.3) + noise * rng.normal(size=len(t))
    with pytest.warns(js.DataWarning, match="decompose"):
        found = js.find_period(t, y, min_period=2, max_period=50)
    assert found.is_significant and found.period == pytest.approx(7.3, rel=1e-3)
