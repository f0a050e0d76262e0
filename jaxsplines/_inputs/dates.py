"""Dates and durations of NumPy, pandas and the standard library, as float64 days."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from .._jax.arrays import Leaf
from .known import is_known
from .numbers import as_array, as_numbers, is_missing, is_plain
from .units import require_no_unit

# The four kinds of time, as messages name them.
NUMBERS, DURATIONS, DATES, ZONED = "numbers", "durations", "dates", "dates with a time zone"
_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01")
# NumPy overflows when it expresses a day in these units.
_BELOW_NANOSECONDS = ("ps", "fs", "as")
# The mean year of the Gregorian calendar, in days.
YEAR = 365.2425
_MONTHS_IN = {"years": 12, "quarters": 3, "months": 1}
_DAYS_IN = {
    "weeks": 7,
    "days": 1,
    "hours": 1 / 24,
    "minutes": 1 / 1440,
    "seconds": 1 / 86400,
    "milliseconds": 1 / 86400e3,
    "microseconds": 1 / 86400e6,
    "nanoseconds": 1 / 86400e9,
}
# The unit of each class of pandas's offsets.
_UNITS_OF_OFFSETS = {
    "YearBegin": "years",
    "YearEnd": "years",
    "QuarterBegin": "quarters",
    "QuarterEnd": "quarters",
    "MonthBegin": "months",
    "MonthEnd": "months",
    "Week": "weeks",
    "Day": "days",
    "Hour": "hours",
    "Minute": "minutes",
    "Second": "seconds",
    "Milli": "milliseconds",
    "Micro": "microseconds",
    "Nano": "nanoseconds",
}
# More dates than this are not monthly, and are not examined.
_MAX_MONTHS = 2**14
_UNIT_REMEDY = "give plain numbers in one unit, as from .to_value('day'), .m_as('day') or .mjd"


class Positions(NamedTuple):
    """Times as numbers, and the kind that they were: `NUMBERS`, `DURATIONS`, `DATES` or `ZONED`."""

    values: Leaf
    kind: str


def in_days(value: Any, name: str) -> Positions:
    """Reads times: numbers stay as they are, durations become days, and dates days since 1970 UTC.

    A time of day is a duration since midnight, and a pandas Period is its first instant.
    """
    if isinstance(value, Positions):
        return value
    if is_plain(value):
        return Positions(np.asarray(value, np.float64), NUMBERS)
    if not is_known(value):
        require_no_unit(value, name, _UNIT_REMEDY)
        return Positions(as_numbers(value, name), NUMBERS)
    first = value[0] if isinstance(value, list | tuple) and value else value
    if hasattr(first, "to_value"):  # An Astropy Quantity or Time.
        raise ValueError(f"{name} carries a unit, which would be ignored; {_UNIT_REMEDY}")
    dtype = getattr(value, "dtype", None)
    # A unit that only labels a column is ignored. A quantity, such as Pint's, is refused, since its
    # user would expect it to be converted.
    if hasattr(value, "magnitude") or hasattr(dtype, "units") or isinstance(value, list | tuple):
        require_no_unit(value, name, _UNIT_REMEDY)
    array, mask = as_array(_pandas_to_datetime64(value, dtype), name)
    if array.dtype.kind in "mM":
        days, kind = _numpy_in_days(array, name), DURATIONS
        if array.dtype.kind == "M":
            kind = ZONED if _is_zoned(value) else DATES
    elif array.dtype == object and any(map(_is_time, array.flat)):
        days, kind = _entries_in_days(array, name)
    else:
        numbers = as_numbers(array if mask is None else np.ma.array(array, mask=mask), name)
        return Positions(numbers, NUMBERS)
    return Positions(np.asarray(days if mask is None else np.where(mask, np.nan, days)), kind)


def offset_in_days(offset: Any, name: str) -> float:
    """The length of one of pandas's offsets, if that is fixed. A year is the calendar's mean."""
    kind = type(offset).__name__
    parts = dict(offset.kwds) if kind == "DateOffset" else {_UNITS_OF_OFFSETS.get(kind, kind): 1}
    parts = parts or {"days": 1}
    months = offset.n * sum(n * parts.pop(unit, 0) for unit, n in _MONTHS_IN.items())
    if months % 12 or not parts.keys() <= _DAYS_IN.keys():
        raise ValueError(
            f"{name} is {offset!r}, which has no fixed length; give a timedelta, such as "
            f"datetime.timedelta(days={YEAR} / 12) for a mean month"
        )
    return months / 12 * YEAR + offset.n * sum(_DAYS_IN[unit] * n for unit, n in parts.items())


def day_of_month(days: Leaf, kind: str | None, fewest_months: int = 1) -> str | None:
    """Returns "first" or "last" if all dates lie on that day, in at least so many months."""
    if kind not in (DATES, ZONED) or not is_known(days) or np.size(days) > _MAX_MONTHS:
        return None
    # A midnight in another time zone is up to half a day from one in UTC.
    whole = np.floor(days[np.isfinite(days)] + (kind == ZONED) / 2).astype("m8[D]")
    for day, dates in (("first", _EPOCH + whole), ("last", _EPOCH + whole + _DAY)):
        if np.all(dates == dates.astype("M8[M]")) and len(np.unique(dates)) >= fewest_months:
            return day
    return None


def _is_zoned(value: Any) -> bool:
    """Whether dates have a time zone. pandas and polars keep it in `dtype`, Arrow in `type`."""
    types = [getattr(value, name, None) for name in ("dtype", "type")]
    types += list(value.dtypes) if hasattr(value, "columns") and hasattr(value, "dtypes") else []
    return any(getattr(kind, zone, None) for kind in types for zone in ("tz", "time_zone"))


def _pandas_to_datetime64(value: Any, dtype: Any) -> Any:
    """Converts pandas' zoned dates and Periods, which NumPy would read slowly, as objects."""
    if hasattr(value, "dims") and not hasattr(value, "iloc"):  # xarray.
        return value
    if getattr(dtype, "tz", None) is not None:
        return value.to_numpy(dtype=f"datetime64[{dtype.unit}]")
    if type(dtype).__name__ == "PeriodDtype":
        return getattr(value, "array", value).to_timestamp()
    return value


def _is_time(entry: object) -> bool:
    """Whether it is a date, a time of day, a duration or a pandas Period."""
    return isinstance(entry, _TIME_TYPES) or hasattr(entry, "start_time")


def _numpy_in_days(array: Leaf, name: str) -> Leaf:
    """A `datetime64` array as days since the epoch, or a `timedelta64` array as days."""
    unit = np.datetime_data(array.dtype)[0]
    if array.dtype.kind == "M":
        return ((array.astype("M8[ns]") if unit in _BELOW_NANOSECONDS else array) - _EPOCH) / _DAY
    if unit in ("Y", "M", "generic"):
        raise ValueError(
            f"{name} has a unit of no fixed length; give days, such as timedelta(days={YEAR})"
        )
    return array / np.timedelta64(1, "ns") / 86400e9 if unit in _BELOW_NANOSECONDS else array / _DAY


def _entries_in_days(array: np.ndarray, name: str) -> tuple[np.ndarray, str]:
    """An array of Python objects in days, and the kind of time that they all must be."""
    entries = [_entry_in_days(entry, name) for entry in array.flat]
    kinds = sorted({kind for days, kind in entries if not np.isnan(days)}) or [DATES]
    if len(kinds) > 1:
        raise ValueError(f"{name} mixes {kinds[0]} and {kinds[1]}; convert them to one kind")
    return np.array([days for days, _ in entries]).reshape(array.shape), kinds[0]


def _entry_in_days(entry: Any, name: str) -> tuple[float, str]:
    if is_missing(entry):
        return np.nan, DATES
    if not _is_time(entry):
        raise ValueError(f"{name} mixes dates with {entry!r}; convert them to one kind")
    entry = getattr(entry, "start_time", entry)
    if isinstance(entry, datetime.time):
        if entry.tzinfo is not None and entry.utcoffset() is None:
            raise ValueError(f"{name} holds a time of day whose zone needs a date; give datetimes")
        entry = datetime.datetime.combine(_EPOCH.item(), entry)
        if entry.tzinfo is None:
            entry = np.datetime64(entry) - _EPOCH
    if isinstance(entry, datetime.timedelta | np.timedelta64):
        kind = DURATIONS
    else:
        kind = DATES if getattr(entry, "tzinfo", None) is None else ZONED
    return float(_numpy_in_days(_as_numpy(entry), name)), kind


def _as_numpy(entry: Any) -> Any:
    """One date or duration as a `datetime64` in UTC, or a `timedelta64`."""
    if hasattr(entry, "to_numpy"):  # pandas keeps nanoseconds, and gives UTC.
        return entry.to_numpy()
    if isinstance(entry, datetime.datetime) and entry.tzinfo is not None:
        return np.datetime64(entry.replace(tzinfo=None)) - np.timedelta64(entry.utcoffset())
    if isinstance(entry, datetime.timedelta):
        return np.timedelta64(entry)
    return np.datetime64(entry) if isinstance(entry, datetime.date) else entry
