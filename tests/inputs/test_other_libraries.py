"""Masks, units, dates and shapes as other libraries hold them."""

import datetime

import astropy.units as u
import cftime
import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr
from astropy.table import Column, MaskedColumn
from astropy.utils.masked import Masked
from helpers import assert_close, noisy_wave, wave

import jaxsplines as js

Q = np.arange(40) / 40
DAY = datetime.timedelta(days=1)
PINT = pint.UnitRegistry()


@pytest.mark.quick
@pytest.mark.parametrize(
    "masked",
    [
        lambda x, mask: Masked(x, mask=mask),
        lambda x, mask: list(Masked(x, mask=mask)),
        lambda x, mask: MaskedColumn(x, mask=mask),
        lambda x, mask: pd.Series(x, dtype="Float64").mask(mask),
    ],
)
def test_a_masked_value_or_position_removes_its_point(rng, masked):
    (t, y), mask = noisy_wave(rng, 50), np.arange(50) % 10 == 0
    expected = js.smooth(t[~mask], y[~mask], 1.0)(Q)
    for data in [
        (t, masked(np.where(mask, 99, y), mask)),
        (masked(t, mask), np.where(mask, 99, y)),
    ]:
        fit = js.smooth(*data, 1.0)
        assert_close(fit(Q), expected, 1e-6)
        assert "from 45 " in repr(fit)


@pytest.mark.quick
@pytest.mark.parametrize(
    "with_units",
    [
        lambda y, yerr: (y * u.km, 1000 * yerr * u.m),
        lambda y, yerr: (Masked(y * u.km), Masked(1000 * yerr * u.m)),
        lambda y, yerr: (Column(y, unit="km"), MaskedColumn(1000 * yerr, unit="m")),
        lambda y, yerr: (y * PINT.km, 1000 * yerr * PINT.m),
        lambda y, yerr: (PINT.Quantity(y, "degC"), 1000 * yerr * PINT.mK),
    ],
)
def test_error_bars_are_converted_to_the_unit_of_y(rng, with_units):
    (t, y), yerr = noisy_wave(rng, 50), rng.uniform(0.1, 0.2, 50)
    data, errors = with_units(y, yerr)
    assert_close(
        js.smooth(t, data, 1.0, yerr=errors).std(Q), js.smooth(t, y, 1.0, yerr=yerr).std(Q), 1e-6
    )


@pytest.mark.quick
def test_units_that_cannot_be_honoured_are_refused(rng):
    t, y = noisy_wave(rng, 50)
    with pytest.raises(ValueError, match="yerr is in s"):
        js.smooth(t, y * u.km, 1.0, yerr=0.1 * u.s)
    with pytest.raises(ValueError, match="yerr carries a unit"):
        js.smooth(t, y, 1.0, yerr=0.1 * u.m)
    with pytest.raises(ValueError, match="t carries a unit"):
        js.smooth(t * PINT.hour, y, 1.0)
    with pytest.raises(ValueError, match="delta carries a unit"):
        js.costs.Huber(1 * u.m)


@pytest.mark.quick
def test_periods_of_pandas_and_times_of_day(rng):
    hours = pd.period_range("2024-01-01", periods=48, freq="h")
    y = wave(np.arange(48) / 24) + 0.1 * rng.normal(size=48)
    expected = js.smooth(np.arange(48) / 24, y, 1.0)(0.25)
    for t in (hours, pd.Series(hours), list(hours), hours.to_timestamp().time):
        assert_close(js.smooth(t, y, DAY)(datetime.time(6)), expected, 1e-6)


@pytest.mark.quick
def test_a_query_without_the_zone_of_the_data_warns(rng):
    t = pd.date_range("2024-01-01", periods=48, freq="h", tz="Asia/Tokyo")
    fit = js.smooth(t, wave(np.arange(48) / 24) + 0.1 * rng.normal(size=48), DAY)
    with pytest.warns(js.DataWarning, match="no time zone"):
        assert_close(fit(t[9].tz_localize(None) - pd.Timedelta(hours=9)), fit(t[9]))


@pytest.mark.quick
def test_a_date_of_a_model_calendar_says_how_to_convert():
    t = [cftime.DatetimeNoLeap(2000, month, 1) for month in range(1, 13)]
    with pytest.raises(ValueError, match=r"cftime\.date2num"):
        js.smooth(t, np.arange(12.0), 365)


@pytest.mark.quick
def test_axes_of_length_one_are_dropped(rng):
    t, y = noisy_wave(rng, 50)
    assert_close(js.smooth(t[:, None], y, 1.0)(Q), js.smooth(t, y, 1.0)(Q))
    points = np.c_[y, np.cos(2 * np.pi * t) + 0.1 * rng.normal(size=50)]
    assert_close(js.chord_length(points[:, None]), js.chord_length(points))
    assert_close(js.smooth(t, points[:, None], 1.0)(Q), js.smooth(t, points, 1.0)(Q))


def test_an_error_in_celsius_is_a_difference(rng):
    t, y = noisy_wave(rng, 60)
    fit = js.smooth(t, y * PINT.K, 1.0, yerr=PINT.Quantity(0.2, "degC"))
    assert_close(fit(Q), js.smooth(t, y, 1.0, yerr=0.2)(Q), 1e-6)


@pytest.mark.parametrize("wrap", [np.ma.array, pd.Series])
def test_units_inside_other_containers_are_converted(rng, wrap):
    t, y = noisy_wave(rng, 60)
    fit = js.smooth(t, wrap(y * u.km), 1.0, yerr=wrap(np.full(60, 200) * u.m))
    assert_close(fit(Q), js.smooth(t, y, 1.0, yerr=np.full(60, 0.2))(Q), 1e-6)


@pytest.mark.quick
def test_xarray_keeps_masks_and_zones(rng):
    t, y = noisy_wave(rng, 60)
    dates = pd.to_datetime(t, unit="D", utc=True).tz_convert("America/New_York")
    is_bad = np.arange(60) < 5
    data = xr.DataArray(Masked(np.where(is_bad, 99, y), mask=is_bad), {"time": dates}, "time")
    fit = js.smooth(data.time, data, DAY)
    assert_close(fit(Q), js.smooth(t, np.where(is_bad, np.nan, y), 1.0)(Q), 1e-6)
    assert np.isnan(js.map_batches(lambda x: x, data)).sum() == 5
    with pytest.warns(js.DataWarning, match="no time zone"):
        fit(datetime.time(12))


@pytest.mark.quick
def test_times_labelled_with_different_units_are_not_mixed(rng):
    t, y = noisy_wave(rng, 60)
    fit = js.smooth(Column(t, unit="d"), y, 1.0)
    assert_close(fit(Column(Q, unit="d")), fit(Q))
    with pytest.warns(js.DataWarning, match="labelled h"):
        fit(Column(Q, unit="h"))
    with pytest.raises(ValueError, match="period carries a unit"):
        js.smooth(t, y, xr.DataArray(24.0, attrs={"units": "hours"}))


@pytest.mark.quick
def test_masked_integers_are_not_rounded_in_batches(float32):
    with pytest.raises(ValueError, match="cannot hold"):
        js.map_batches(lambda x: x % 60, np.ma.array([[1717243201, 1]], mask=False))


def test_counts_in_a_column_with_a_missing_row(rng):
    t = rng.random(60)
    y, cost = rng.poisson(np.exp(wave(t))).astype(float), js.costs.Poisson()
    y[0] = np.nan
    fit = js.smooth(t, y[:, None], 1.0, weights=1 + 0 * y, cost=cost)
    assert_close(fit(Q), js.smooth(t, y, 1.0, cost=cost)(Q), 1e-6)
