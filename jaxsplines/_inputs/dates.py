"""Dates and durations of NumPy, pandas and the standard library, as float64 days."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from .._jax.arrays import Leaf
from .known import is_known
from .numbers import as_array, as_numbers, is_missing
from .units import require_no_unit

NUMBERS, DURATIONS, DATES, ZONED = "numbers", "durations", "dates", "dates with a time zone"
_TEMPORAL = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01")
_ONE_UNIT = "give plain numbers in one unit, as from .to_value('day'), .m_as('day') or .mjd"


class Positions(NamedTuple):
    """Times as numbers, and which of the four kinds they were given as."""

    values: Leaf
    kind: str


def in_days(value: Any, name: str) -> Positions:
    """Numbers as they are, and other times as days since 1970-01-01 UTC.

    A time of day is a duration since midnight, and a period of pandas is its first instant.
    """
    if isinstance(value, Positions):
        return value
    if not is_known(value):
        require_no_unit(value, name, _ONE_UNIT)
        return Positions(as_numbers(value, name), NUMBERS)
    first = value[0] if isinstance(value, list | tuple) and value else value
    if hasattr(first, "to_value"):
        raise ValueError(f"{name} carries a unit, which would be ignored; {_ONE_UNIT}")
    dtype = getattr(value, "dtype", None)
    # A column's label is harmless, but a quantity suggests that units are converted.
    if hasattr(value, "magnitude") or hasattr(dtype, "units") or isinstance(value, list | tuple):
        require_no_unit(value, name, _ONE_UNIT)
    array, mask = as_array(_as_instants(value, dtype), name)
    if array.dtype.kind in "mM":
        days, kind = _days(array, name), DURATIONS
        if array.dtype.kind == "M":
            kind = ZONED if _is_zoned(value) else DATES
    elif array.dtype == object and any(map(_is_temporal, array.flat)):
        days, kind = _entries_in_days(array, name)
    else:
        numbers = as_numbers(array if mask is None else np.ma.array(array, mask=mask), name)
        return Positions(numbers, NUMBERS)
    return Positions(np.asarray(days if mask is None else np.where(mask, np.nan, days)), kind)


def _is_zoned(value: Any) -> bool:
    """pandas and polars keep a zone in a column's dtype, and Arrow in its type."""
    types = [getattr(value, name, None) for name in ("dtype", "type")]
    types += list(value.dtypes) if hasattr(value, "columns") and hasattr(value, "dtypes") else []
    return any(getattr(kind, zone, None) for kind in types for zone in ("tz", "time_zone"))


def _as_instants(value: Any, dtype: Any) -> Any:
    """NumPy would read the zoned dates and the periods of pandas one by one, as objects."""
    if hasattr(value, "dims") and not hasattr(value, "iloc"):
        return value
    if getattr(dtype, "tz", None) is not None:
        return value.to_numpy(dtype=f"datetime64[{dtype.unit}]")
    if type(dtype).__name__ == "PeriodDtype":
        return getattr(value, "array", value).to_timestamp()
    return value


def _is_temporal(entry: object) -> bool:
    return isinstance(entry, _TEMPORAL) or hasattr(entry, "start_time")


def _days(array: Leaf, name: str) -> Leaf:
    unit = np.datetime_data(array.dtype)[0]
    if array.dtype.kind == "M":
        # NumPy cannot express a day in its finest units.
        return ((array.astype("M8[ns]") if unit in ("ps", "fs", "as") else array) - _EPOCH) / _DAY
    if unit in ("Y", "M", "generic"):
        raise ValueError(
            f"{name} has a unit of no fixed length; give days, such as timedelta(days=365.2425)"
        )
    return array / np.timedelta64(1, "ns") / 86400e9 if unit in ("ps", "fs", "as") else array / _DAY


def _entries_in_days(array: np.ndarray, name: str) -> tuple[np.ndarray, str]:
    entries = [_entry_in_days(entry, name) for entry in array.flat]
    kinds = sorted({kind for days, kind in entries if not np.isnan(days)}) or [DATES]
    if len(kinds) > 1:
        raise ValueError(f"{name} mixes {kinds[0]} and {kinds[1]}; convert them to one kind")
    return np.array([days for days, _ in entries]).reshape(array.shape), kinds[0]


def _entry_in_days(entry: Any, name: str) -> tuple[float, str]:
    if is_missing(entry):
        return np.nan, DATES
    if not _is_temporal(entry):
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
    return float(_days(_as_numpy(entry), name)), kind


def _as_numpy(entry: Any) -> Any:
    if hasattr(entry, "to_numpy"):  # pandas keeps nanoseconds, and gives UTC.
        return entry.to_numpy()
    if isinstance(entry, datetime.datetime) and entry.tzinfo is not None:
        return np.datetime64(entry.replace(tzinfo=None)) - np.timedelta64(entry.utcoffset())
    if isinstance(entry, datetime.timedelta):
        return np.timedelta64(entry)
    return np.datetime64(entry) if isinstance(entry, datetime.date) else entry
