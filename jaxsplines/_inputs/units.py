"""Quantities of Astropy, Pint, unyt, xarray and their like, told without importing any of them.

A result is plain numbers in the unit of y. So what is compared with y is converted to that unit,
and whatever else carries a unit is refused.
"""

import datetime
from typing import Any

import numpy as np

_NO_UNIT = ("", "1", "dimensionless")


def unit_of(value: Any) -> Any:
    """The unit as its library holds it, or None. A list's entries must all have the same."""
    if isinstance(value, list | tuple):
        kinds = set(map(type, value))
        if all(issubclass(kind, float | int | np.generic) for kind in kinds):
            return None
        units = [unit for unit in map(unit_of, value) if unit is not None]
        if any(unit != units[0] for unit in units):
            raise ValueError("a list mixes units; convert its entries to one")
        return units[0] if units else None
    if type(value) is np.ndarray or hasattr(value, "columns"):  # A frame's attributes are columns.
        return None
    if isinstance(value, datetime.date | datetime.timedelta):  # That of pandas is a resolution.
        return None
    if hasattr(value, "iloc"):
        if isinstance(value.dtype, np.dtype):  # pandas deprecates `values` for its own types.
            return _unit_of_array(value.values)
        return getattr(value.dtype, "units", None)
    if hasattr(value, "attrs") and hasattr(value, "dims"):
        return _unit_of_array(value.data) or value.attrs.get("units") or value.attrs.get("unit")
    if isinstance(value, np.ma.MaskedArray) and not hasattr(value, "unit"):
        return unit_of(value.data)
    unit = getattr(value, "unit", None)
    return getattr(value, "units", None) if unit is None else unit


def _unit_of_array(array: Any) -> Any:
    return None if array.dtype.kind in "mM" else unit_of(array)


def without_unit(value: Any) -> Any:
    """The magnitudes, where NumPy would warn or fail as it took them."""
    if unit_of(value) is None or isinstance(value, np.ma.MaskedArray):
        return value
    if isinstance(value, list | tuple):
        return [without_unit(entry) for entry in value]
    quantity = _quantity(value)
    for name in ("magnitude", "value"):
        if hasattr(quantity, name):
            return getattr(quantity, name)
    return quantity


def require_no_unit(value: object, name: str, remedy: str) -> None:
    if (unit := unit_of(value)) is not None and str(unit) not in _NO_UNIT:
        raise ValueError(f"{name} carries a unit, {unit}, which would be ignored; {remedy}")


def in_unit_of(y: Any, value: Any, name: str, power: int = 1) -> Any:
    """An error bar, or with a power of 2 a variance. Plain numbers are taken to be in y's unit."""
    own, wanted = unit_of(value), unit_of(y)
    if own is None or wanted is None:
        require_no_unit(value, name, "give y its unit too, or give both as plain numbers")
        return value
    if power == 1 and str(own) == str(wanted):
        return value
    if isinstance(value, list | tuple):
        return [in_unit_of(y, entry, name, power) for entry in value]
    try:
        # Differences of temperatures, or of magnitudes, have a unit of their own.
        data, quantity = _quantity(y), _quantity(value)
        target = (unit_of(data - data) if hasattr(data, "__sub__") else None) or wanted
        target = target**power
        return _as_difference(quantity, target)
    except Exception as error:  # Each library has its own.
        raise ValueError(
            f"{name} is in {own}, which cannot be converted for a y in {wanted}; give both as "
            "plain numbers in one unit"
        ) from error


def _as_difference(quantity: Any, unit: Any) -> Any:
    """In that unit, without the offset between two scales of temperature."""
    if hasattr(quantity, "rescale"):
        return quantity.rescale(unit)
    converted = quantity.to(unit)
    if not hasattr(quantity, "units"):  # Astropy refuses such scales itself.
        return converted
    offset = without_unit(type(quantity)(np.zeros(()), quantity.units).to(unit))
    return without_unit(converted) - offset if offset else converted


def _quantity(value: Any) -> Any:
    """The array with the unit, inside a labelled one."""
    if hasattr(value, "iloc"):
        return getattr(value.array, "quantity", value.values)
    if isinstance(value, np.ma.MaskedArray):  # A table's column drops its mask as it converts.
        column = np.ma.filled(value.astype(float), np.nan)
        return getattr(column, "quantity", column)
    if hasattr(value, "dims"):
        return value.data
    return value.quantity if hasattr(value, "quantity") else value
