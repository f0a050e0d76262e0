"""A period of evenly spaced data that is only one of several peaks in a longer cycle."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxsplines as js
from jaxsplines._diagnostics import periods
from jaxsplines._periods.peaks import Sampling
from jaxsplines._periods.scan import FrequencyGrid
from jaxsplines._periods.series import read_rows

STEPS = np.arange(60.0)


def longer_period(t, y, period, max_period=200, yerr=None):
    grid = FrequencyGrid.covering(2, max_period, np.ptp(t))
    found = Sampling(read_rows(js.Samples(t), y, yerr), grid).longer_cycle(
        1 / period, 0.01 / np.ptp(t)
    )
    return found and 1 / found


def test_a_week_with_two_busy_days_is_named(rng):
    y = np.resize([0, 1, 0, 0, 1, 0, 0], 60) + 0.25 * rng.normal(size=60)
    with pytest.warns(js.DataWarning, match=r"period 3\.[45].* unequal peaks in a cycle of 7,"):
        js.find_period(STEPS, y, min_period=2, max_period=20)


def test_a_trend_does_not_hide_the_week_behind_its_two_busy_days():
    days = np.arange(120.0)
    for seed in range(3):
        noise = 0.2 * np.random.default_rng(seed).normal(size=120)
        with pytest.warns(js.DataWarning) as warned:
            found = js.find_period(
                days, np.isin(days % 7, [1, 4]) + days / 20 + noise, min_period=2, max_period=40
            )
        is_named = any("in a cycle of 7," in str(warning.message) for warning in warned)
        assert is_named or found.period == pytest.approx(7, abs=0.05)


def test_a_day_with_quieter_weekends_is_a_week(rng):
    hours = np.arange(0, 24 * 28, 3.0)
    day = np.exp(-(((hours % 24 - 9) / 2.5) ** 2)) + np.exp(-(((hours % 24 - 18) / 3) ** 2))
    y = day * (1 - 0.6 * (hours // 24 % 7 > 4)) + 0.05 * rng.normal(size=len(hours))
    with warnings.catch_warnings(action="ignore", category=js.DataWarning):
        found = js.find_period(hours, y, min_period=6, max_period=300)
    assert found.period == pytest.approx(168, rel=0.01)


def test_a_higher_december_makes_a_year_of_the_quarters(rng):
    months = pd.date_range("2019", periods=60, freq="MS")
    days = np.asarray((months - months[0]).days, float)
    y = (months.month % 3 == 0) + 0.6 * (months.month == 12) + 0.1 * rng.normal(size=(2, 60))
    kept = rng.permutation(60)[:55]
    assert longer_period(days[kept], y.T[kept], 365.25 / 4, 600) == pytest.approx(365.25, abs=0.2)
    assert longer_period(days, y[0], 365.25 / 4, max_period=300) is None
    assert longer_period(days + rng.uniform(0, 25, 60), y[0], 365.25 / 4, 600) is None


@pytest.mark.parametrize(("period", "least_size", "most"), [(3.5, 1, 0), (6, 1, 0), (8, 0.2, 5)])
def test_a_plain_cycle_seldom_has_a_longer_one(rng, period, least_size, most):
    t, count = np.arange(240.0), 0
    for _ in range(50):
        size = rng.uniform(least_size, 1, 240)[(t // period).astype(int)]
        y = size * np.exp(np.sin(2 * np.pi * (t / period + rng.random())))
        count += longer_period(t, y + 0.05 * rng.normal(size=240), period) is not None
    assert count <= most


def test_vague_rows_and_repeats_make_no_longer_cycle(rng):
    t, is_off = np.arange(120.0), np.arange(120) % 7 == 6
    y = 5 + np.sin(np.pi * t / 2 + 1) + 0.1 * rng.normal(size=120)
    assert longer_period(t, y * ~is_off, 4) == pytest.approx(28)
    assert longer_period(t, y * ~is_off, 4, yerr=np.where(is_off, 1e3, 0.1)) is None
    assert longer_period(np.repeat(t, 5), np.repeat(y, 5) + 0.01 * rng.normal(size=600), 4) is None


def test_the_excess_in_white_noise_is_that_of_the_f_test(rng, monkeypatch):
    monkeypatch.setattr(periods, "_dof_of_one_cycle", lambda *_: np.inf)
    y = np.resize([0, 0, 1, 0, 0, 1.5], 60) + 0.3 * rng.normal(size=60)
    short, long = (10 * n * y.reshape(-1, 6 // n).var(axis=0).sum() for n in (2, 1))
    wanted = stats.norm.isf(stats.f.sf((short - long) / 3 / (long / 54), 3, 54))
    found = periods._f_test(np.arange(60), y[:, None], 6, 2)
    assert found == pytest.approx(wanted, rel=0.03)
