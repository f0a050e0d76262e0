"""Input as people hold it gives the result of clean floats, or a message that names the cause."""

import datetime
import decimal
import warnings
import zoneinfo

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_close, wave

import jaxsplines as js

DAY = datetime.timedelta(days=1)
QUERIES = np.linspace(0, 24, 13)
HOURS = np.arange(0, 120, 3.0) + np.arange(40) // 8
COUNTS = np.round(50 + 20 * wave(HOURS / 24) + np.random.default_rng(0).normal(0, 3, 40))
IS_GAP = np.isin(np.arange(40), [0, 7, 39])
MIDNIGHT = datetime.datetime(2024, 3, 29)
DATES = np.datetime64(MIDNIGHT) + HOURS.astype("m8[h]")


def assert_same_fit(fit, expected, queries=QUERIES, tolerance=1e-7):
    assert_close(fit(queries), expected(QUERIES), tolerance)
    assert_close(fit.std(queries), expected.std(QUERIES), 100 * tolerance)


def with_gaps(values, marker):
    return [marker if is_gap else value for value, is_gap in zip(values, IS_GAP, strict=True)]


CONTAINERS = {
    "list": lambda x: x.tolist(),
    "tuple of ints": lambda x: tuple(map(int, x)),
    "decimals": lambda x: list(map(decimal.Decimal, x)),
    "jax": jax.device_put,
    "series": lambda x: pd.Series(x, index=np.arange(len(x))[::-1]),
    "nullable": lambda x: pd.array(x, "Int16"),
    "categorical": lambda x: pd.Series(x, dtype="category"),
    **{
        kind: lambda x, kind=kind: x.astype(kind)
        for kind in ("i1", "u1", ">i2", "u4", "i8", "u8", "f2", "f4", "longdouble", "object")
    },
}


@pytest.mark.quick
@pytest.mark.parametrize("convert", CONTAINERS.values(), ids=CONTAINERS)
def test_numbers_of_any_type(convert):
    fit = js.smooth(convert(HOURS), convert(COUNTS), np.uint8(24))
    assert_same_fit(fit, js.smooth(HOURS, COUNTS, 24.0), convert(QUERIES))


GAPS = {
    "nan": lambda x: np.where(IS_GAP, np.nan, x),
    "none": lambda x: with_gaps(x, None),
    "masked": lambda x: np.ma.array(np.where(IS_GAP, -99, x).astype(int), mask=IS_GAP),
    "list of masked": lambda x: list(np.ma.array(x, mask=IS_GAP)),
    "masked text": lambda x: np.ma.array(with_gaps(x, "n/a"), object, mask=IS_GAP),
    "nullable": lambda x: pd.Series(with_gaps(x, pd.NA), dtype="Int64"),
    "objects": lambda x: pd.Series(with_gaps(x, pd.NA), dtype=object),
}


@pytest.mark.quick
@pytest.mark.parametrize("convert", GAPS.values(), ids=GAPS)
def test_missing_values_are_left_out(convert):
    expected = js.smooth(HOURS[~IS_GAP], COUNTS[~IS_GAP], 24)
    assert_same_fit(js.smooth(HOURS, convert(COUNTS), 24), expected)
    assert_same_fit(js.smooth(convert(HOURS), convert(COUNTS), 24), expected)
    assert_same_fit(js.smooth(convert(HOURS), COUNTS, 24), expected)
    with pytest.raises(ValueError, match=r"t\[0\] is nan"):
        js.representer(js.D, convert(HOURS), COUNTS, lam=1.0)


@pytest.mark.quick
def test_channels_in_a_frame_or_in_masked_rows():
    y = np.stack([COUNTS, COUNTS[::-1] / 2], axis=1)
    expected = js.smooth(HOURS[~IS_GAP], y[~IS_GAP], 24)
    frame = pd.DataFrame({"a": GAPS["nullable"](y[:, 0]), "b": GAPS["nan"](y[:, 1])})
    assert_same_fit(js.smooth(HOURS, frame, 24), expected)
    rows = list(np.ma.array(y, mask=np.stack([IS_GAP, IS_GAP], axis=1)))
    assert_same_fit(js.smooth(HOURS, rows, 24), expected)
    with pytest.raises(ValueError, match=r"y\[0, 0\] is nan"):
        js.smooth(HOURS, frame.assign(b=y[:, 1]), 24)


def in_paris(dates):
    """The same instants in a time zone whose summer time starts among them."""
    return pd.DatetimeIndex(dates).tz_localize("UTC").tz_convert(zoneinfo.ZoneInfo("Europe/Paris"))


CALENDARS = {
    "hours": (lambda d: d.astype("M8[h]"), np.timedelta64(24, "h")),
    "nanoseconds": (lambda d: d.astype("M8[ns]"), np.timedelta64(1, "D")),
    "datetimes": (lambda d: d.tolist(), DAY),
    "index": (pd.DatetimeIndex, pd.Timedelta("1D")),
    "series": (pd.Series, DAY),
    "zoned index": (in_paris, DAY),
    "zoned series": (lambda d: pd.Series(in_paris(d)), DAY),
    "zoned timestamps": (lambda d: list(in_paris(d)), DAY),
    "zoned datetimes": (lambda d: in_paris(d).to_pydatetime().tolist(), DAY),
    "durations": (lambda d: d - d[0], DAY),
}


@pytest.mark.quick
@pytest.mark.parametrize(("convert", "period"), CALENDARS.values(), ids=CALENDARS)
def test_dates_count_from_midnight_utc(convert, period):
    fit, queries = js.smooth(convert(DATES), COUNTS, period), DATES[0] + QUERIES.astype("m8[h]")
    assert_same_fit(fit, js.smooth(HOURS, COUNTS, 24), convert(queries))
    with warnings.catch_warnings(action="ignore", category=js.DataWarning):
        assert_close(fit(convert(queries)), fit(queries))


@pytest.mark.quick
@pytest.mark.parametrize("marker", [None, pd.NaT, np.nan, np.datetime64("NaT", "s"), np.ma.masked])
def test_missing_dates(marker):
    fit = js.smooth(with_gaps(DATES.tolist(), marker), GAPS["nan"](COUNTS), DAY)
    assert_same_fit(fit, js.smooth(HOURS[~IS_GAP], COUNTS[~IS_GAP], 24), QUERIES / 24)


@pytest.mark.quick
def test_dated_fits_count_days_from_1970():
    fit = js.smooth(DATES, COUNTS, 3 * DAY)
    plain = js.smooth((MIDNIGHT - datetime.datetime(1970, 1, 1)).days + HOURS / 24, COUNTS, 3)
    assert fit.period == 3
    assert_close(fit(datetime.date(1970, 1, 2)), plain(1.0), 1e-7)
    assert "3 days" in repr(fit)


class WithUnit(np.ndarray):
    def to_value(self, unit): ...


@pytest.mark.quick
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": DATES}, "period must be a timedelta"),
        ({"period": DAY}, "t must hold dates"),
        ({"t": DATES, "period": MIDNIGHT}, "period is a date"),
        ({"t": DATES, "period": np.timedelta64(1, "Y")}, "period has a unit of no fixed length"),
        ({"t": DATES, "period": -DAY}, "period is -1"),
        ({"t": DATES.astype(str), "period": DAY}, "t holds text"),
        ({"t": [MIDNIGHT, 3.0]}, "t mixes dates with 3.0"),
        ({"t": [MIDNIGHT, DAY]}, "t mixes dates and durations"),
        ({"t": [MIDNIGHT, MIDNIGHT.replace(tzinfo=datetime.UTC)]}, "t mixes .* time zone"),
        ({"t": HOURS.view(WithUnit)}, "t carries a unit"),
        ({"t": [[1, 2], 3]}, "t is ragged"),
        ({"t": HOURS + 0j}, "t must be real"),
        ({"t": [], "y": []}, "y is empty"),
        ({"y": [[1, 2], [3]]}, "y is ragged"),
        ({"y": pd.Series(COUNTS).astype(str)}, "y holds text"),
        ({"y": DATES}, "y must hold numbers"),
        ({"y": np.zeros(40, "f8,f8")}, "y must hold numbers"),
        ({"y": COUNTS[1:]}, "y has length 39"),
        ({"y": np.where(HOURS == 6, np.inf, COUNTS)}, r"y\[2\] is inf"),
        ({"y": COUNTS * np.nan}, "y is all NaN"),
        ({"yerr": COUNTS + np.inf}, "no row has .* a finite yerr"),
        ({"yerr": GAPS["nullable"](COUNTS)}, r"yerr\[0\] is nan"),
        ({"weights": -COUNTS}, r"weights\[0\]"),
        ({"period": None}, "period is nan"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        js.smooth(**{"t": HOURS, "y": COUNTS, "period": 24} | change)


@pytest.mark.quick
def test_a_fit_does_not_follow_later_changes_to_its_input():
    t, y, weights = HOURS / 128, COUNTS.copy(), np.ones(40)
    fit = js.smooth(t, y, 1.0, weights=weights)
    t[:], y[:], weights[:] = 0, 0, 7
    expected = js.smooth(HOURS / 128, COUNTS, 1.0)
    assert_close(fit(QUERIES / 24), expected(QUERIES / 24))
    assert_close(fit.weights, expected.weights)


def test_traced_julian_dates_in_float32_are_refused(float32):
    t = 2.46e6 + HOURS
    f = jax.jit(lambda t: js.representer(js.D, t, COUNTS, lam=1.0, period=0.37))(t)
    assert f.status.name == "coarse_positions"


@pytest.mark.quick
@pytest.mark.parametrize("shape", [(), (0,), (3, 0), (2, 1, 3)])
def test_queries_of_any_shape(shape):
    fit, t = js.smooth(HOURS, COUNTS, 24), np.full(shape, 5.0)
    for quantity in (fit, fit.std, fit.variance, fit.mean.derivative()):
        np.testing.assert_allclose(quantity(t), np.full(shape, quantity([5.0])[0]), strict=True)
    if not t.size:
        assert fit.covariance(t).shape == 2 * shape
        assert fit.sample(jax.random.key(0), t, 4).shape == (4, *shape)


@pytest.mark.quick
def test_empty_and_missing_queries_of_a_dated_fit():
    fit = js.smooth(DATES, COUNTS, DAY)
    assert fit([]).shape == fit(DATES[:0]).shape == (0,)
    assert np.isnan(fit([MIDNIGHT, None])).tolist() == [False, True]
