"""`find_period` beside a trend, red noise and outliers, and its standard error."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import wave
from threadpoolctl import ThreadpoolController

import jaxsplines as js
from jaxsplines._periods import blas
from jaxsplines._periods.red_noise import RedJudge, RedModel
from jaxsplines._periods.rows import as_rows
from jaxsplines._periods.series import as_series
from jaxsplines._periods.shortlist import FrequencyGrid
from jaxsplines._periods.visits import has_many_repeats

SIZE, PERIOD = 120, 2.37
RANGE = {"min_period": 1.0, "max_period": 150.0}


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
    model = RedModel(js.D**2, as_series(as_rows(js.Samples(t), y, None)))
    frequencies = np.append(1 / 8.4, np.linspace(1 / 8, 1 / 7, 100))
    gains = RedJudge(model, model.fit(1 / 8.4)).rate(frequencies).log_evidence
    assert gains[1:].max() < gains[0] / 4


def test_blas_gets_its_threads_back_after_searches_that_overlap(monkeypatch):
    libraries = ThreadpoolController().select(user_api="blas")
    if not len(libraries):
        pytest.skip("this BLAS has no threads to set")
    monkeypatch.setattr(blas, "_controller", lambda: libraries)
    with libraries.limit(limits=2):
        before, second = libraries.info(), blas.one_blas_thread()
        with ThreadPoolExecutor(1) as other_thread:
            with pytest.raises(KeyboardInterrupt), blas.one_blas_thread():
                other_thread.submit(second.__enter__).result()
                assert {library["num_threads"] for library in libraries.info()} == {1}
                raise KeyboardInterrupt
            other_thread.submit(second.__exit__, None, None, None).result()
            assert libraries.info() == before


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
    assert not has_many_repeats(t, grid) and has_many_repeats(t[t % 100 < 3], grid)


def test_a_slow_change_alone_has_no_period(rng):
    for count in range(2):
        t = times(rng)
        y = (t / 100 if count % 2 else red(rng, t)) + 0.2 * rng.normal(size=SIZE)
        with warnings.catch_warnings(action="ignore", category=js.DataWarning):
            assert not js.find_period(t, y, **RANGE).is_significant


def test_the_rounding_of_an_exact_line_is_no_period():
    t = np.arange(float(SIZE))
    with warnings.catch_warnings(action="ignore", category=js.DataWarning):
        assert not js.find_period(t, 3 + 0.1 * t, min_period=2, max_period=50).is_significant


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
