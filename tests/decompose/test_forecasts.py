"""Series as people hold them, in float32: a forecast is right, or a warning names the remedy."""

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsplines as js

pytestmark = pytest.mark.usefixtures("float32")

DAY = np.arange(392.0)
WEEKDAY = np.arange(392) % 7
WEEKLY = np.array([1, 2, 2.5, 2, 4, -5, -6.5])[WEEKDAY]
RATES = np.array([20, 22, 25, 24, 35, 40, 10.0])[WEEKDAY]
STARTS, ENDS = (pd.date_range("2012-01-01", periods=108, freq=stamp) for stamp in ("MS", "ME"))
MONTHLY = 100 + np.array([-3, -4, 0, 1, 2, 3, 5, 4, 0, -1, -2, 9.0])[np.arange(108) % 12]
YEAR = pd.DateOffset(years=1)
PAST, FUTURE = slice(364), slice(364, None)


def steady(rng):
    return 20 + 0.02 * DAY + WEEKLY + 0.5 * rng.normal(size=392)


def coverage(fit, y, **options):
    low, high = fit.interval(DAY[FUTURE], **options)
    return np.mean((low <= y[FUTURE]) & (y[FUTURE] <= high))


def test_a_season_that_grows_with_the_level_calls_for_the_logarithm(rng):
    y = 10 * np.exp(DAY / 150) * (1 + WEEKLY / 10) * np.exp(0.03 * rng.normal(size=392))
    with pytest.warns(js.DataWarning, match="logarithm"):
        js.decompose(DAY[PAST], y[PAST], 7)
    with pytest.warns(js.DataWarning, match="logarithm"):
        js.decompose(DAY[PAST], (y * (DAY != 3))[PAST], 7)
    assert coverage(js.decompose(DAY[PAST], np.log(y[PAST]), 7), np.log(y)) > 0.8


def test_a_recent_step_calls_for_a_covariate(rng):
    step = DAY >= 359
    y = steady(rng) + 10 * step
    with pytest.warns(js.DataWarning, match=r"y\[4\], near the end"):
        js.decompose(DAY[PAST][::-1], y[PAST][::-1], 7)
    with pytest.warns(js.DataWarning, match=r"y\[359\].*from there on$"):
        js.decompose(DAY[PAST], y[PAST], 7, cost=js.costs.Huber())
    js.decompose(DAY[PAST], (steady(rng) + 10 * (DAY == 359))[PAST], 7, cost=js.costs.Huber())
    fit = js.decompose(DAY[PAST], y[PAST], 7, covariates=step[PAST])
    assert coverage(fit, y, covariates=True) > 0.8


def test_a_last_outlier_draws_a_warning_and_steady_series_none(rng):
    with pytest.warns(js.DataWarning, match=r"y\[363\].*Huber"):
        js.decompose(DAY[PAST], (steady(rng) + 100 * (DAY == 363))[PAST], 7)
    for y in (steady(rng) for _ in range(20)):
        assert coverage(js.decompose(DAY[PAST], y[PAST], 7), y) > 0.7


def test_a_flag_for_closed_days_gets_half_a_count(rng):
    closed = (rng.random(392) < 0.04) | (DAY == 366)
    y = rng.poisson(RATES * ~closed)
    fit = js.decompose(DAY[PAST], y[PAST], 7, covariates=closed[PAST], cost=js.costs.Poisson())
    rates = np.exp(fit(DAY, closed))
    assert rates[PAST][closed[PAST]].sum() == pytest.approx(0.5, rel=0.01)
    assert np.allclose(rates[~closed], RATES[~closed], rtol=0.15)
    assert fit.interval(366.0, covariates=True)[1] <= 2


def test_runs_of_zeros(rng):
    never = js.decompose(DAY[PAST], np.zeros(364), 7, cost=js.costs.Poisson())
    assert never.interval(DAY[FUTURE])[1].max() <= 2
    with pytest.warns(js.DataWarning, match="200 consecutive rows, from index 0"):
        js.decompose(DAY[PAST], rng.poisson(RATES * (DAY >= 200))[PAST], 7, cost=js.costs.Poisson())
    js.decompose(
        DAY[PAST], rng.poisson(np.exp(2 * rng.normal(size=364))), 7, cost=js.costs.Poisson()
    )


def test_exact_monthly_repeats_are_forecast_on_their_own_day():
    fit = js.decompose(STARTS[:96], MONTHLY[:96], YEAR)
    assert np.abs(fit(STARTS[96:]) - MONTHLY[96:]).max() < 0.05
    with pytest.warns(js.DataWarning, match="last day of each month"):
        fit(ENDS[96:])


def test_a_monthly_cycle_in_monthly_data_draws_a_warning(rng):
    with pytest.warns(js.DataWarning, match="same phase"):
        js.decompose(STARTS, MONTHLY + rng.normal(size=108), pd.Timedelta(days=365.2425 / 12))


def test_whole_periods_share_their_programs(rng, caplog):
    js.decompose(DAY, np.sin(2 * np.pi * DAY / 20) + rng.normal(size=392), 20)
    with jax.log_compiles():
        for period in (22, 24, 27):
            js.decompose(DAY, np.sin(2 * np.pi * DAY / period) + rng.normal(size=392), period)
    assert "Compiling" not in caplog.text


@pytest.mark.quick
@pytest.mark.parametrize(
    ("offset", "days"),
    [
        (YEAR, 365.2425),
        (pd.offsets.YearEnd(2), 730.485),
        (pd.DateOffset(months=12), 365.2425),
        (pd.offsets.QuarterBegin(4), 365.2425),
        (pd.DateOffset(weeks=1, hours=12), 7.5),
        (2 * pd.DateOffset(days=7), 14),
        (pd.offsets.Week(), 7),
        (pd.offsets.Day(7), 7),
        (pd.offsets.Hour(6), 0.25),
        (pd.offsets.Milli(864), 1e-5),
    ],
    ids=str,
)
def test_an_offset_of_fixed_length_is_a_period(offset, days):
    assert js.Cycle(offset).period == pytest.approx(days, rel=1e-12)


@pytest.mark.quick
def test_errors_name_their_cause_before_any_work(monkeypatch):
    for offset in (pd.DateOffset(months=1), pd.offsets.BDay(5), pd.DateOffset(day=1)):
        with pytest.raises(ValueError, match="no fixed length"):
            js.Cycle(offset)
    with pytest.raises(ValueError, match=r"365\.2425"):
        js.decompose(STARTS, MONTHLY, 12)
    with pytest.raises(ValueError, match="price"):
        js.decompose(DAY, WEEKLY, 7, covariates={"sale": DAY % 11, "price": DAY * np.nan})
    monkeypatch.delattr(np.linalg, "qr")
    with pytest.raises(ValueError, match="2048"):
        js.decompose(np.arange(2100.0), np.arange(2100.0), 7, covariates=np.eye(2100, 2050))


def test_very_precise_data_have_a_likelihood(rng):
    t = np.sort(rng.uniform(0, 60, 364))
    y = np.exp(np.sin(2 * np.pi * t / 6.7)) + 2e-3 * rng.normal(size=364)
    of_noise_alone = -364 * (np.log(2e-3) + np.log(2 * np.pi * np.e) / 2)
    assert 0.85 < js.decompose(t, y, 6.7).log_likelihood / of_noise_alone < 1
