"""Dates and durations of NumPy, pandas and the standard library, as float64 days."""

import datetime
from typing import Any

import numpy as np

from .._core.arrays import Leaf
from .known import is_known
from .numbers import as_array, as_numbers, is_missing

NUMBERS, DURATIONS, DATES = "numbers", "durations", "dates"
_ZONED = "dates with a time zone"
_TEMPORAL = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)
_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01")


def in_days(value: Any, name: str) -> tuple[Leaf, str]:
    """Numbers as they are, and other times as days since 1970-01-01 UTC; and which they were."""
    if not is_known(value):
        return as_numbers(value, name), NUMBERS
    if hasattr(value, "to_value"):
        raise ValueError(
            f"{name} carries a unit, which would be ignored; give plain numbers, with all times in "
            "one unit, as from .to_value('day') or .mjd"
        )
    dtype = getattr(value, "dtype", None)
    if getattr(dtype, "tz", None) is not None:
        value = value.to_numpy(dtype=f"datetime64[{value.dtype.unit}]")
    array, mask = as_array(value, name)
    if array.dtype.kind in "mM":
        days, kind = _days(array, name), DATES if array.dtype.kind == "M" else DURATIONS
    elif array.dtype == object and any(isinstance(entry, _TEMPORAL) for entry in array.flat):
        days, kind = _entries_in_days(array, name)
    else:
        return as_numbers(array if mask is None else np.ma.array(array, mask=mask), name), NUMBERS
    return np.asarray(days if mask is None else np.where(mask, np.nan, days)), kind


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


def _entry_in_days(entry: object, name: str) -> tuple[float, str]:
    if is_missing(entry):
        return np.nan, DATES
    if not isinstance(entry, _TEMPORAL):
        raise ValueError(f"{name} mixes dates with {entry!r}; convert them to one kind")
    if isinstance(entry, datetime.timedelta | np.timedelta64):
        kind = DURATIONS
    else:
        kind = DATES if getattr(entry, "tzinfo", None) is None else _ZONED
    return float(_days(_as_numpy(entry), name)), kind


def _as_numpy(entry: Any) -> Any:
    if hasattr(entry, "to_numpy"):  # pandas keeps nanoseconds, and gives UTC.
        return entry.to_numpy()
    if isinstance(entry, datetime.datetime) and entry.tzinfo is not None:
        return np.datetime64(entry.replace(tzinfo=None)) - np.timedelta64(entry.utcoffset())
    if isinstance(entry, datetime.timedelta):
        return np.timedelta64(entry)
    return np.datetime64(entry) if isinstance(entry, datetime.date) else entry
