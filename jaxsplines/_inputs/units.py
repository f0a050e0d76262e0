"""Quantities with units, from Astropy, Pint, unyt, xarray and similar libraries.

Results are plain numbers in the unit of y. So an argument that is compared with y is converted to
that unit, and any other argument with a unit is refused.

None of those libraries is imported. Objects are recognised by their attributes: `iloc` for pandas,
`columns` for a table, `dims` for xarray, `unit` for Astropy, and `units` for Pint and unyt.
"""

import datetime
from typing import Any

import numpy as np

_DIMENSIONLESS = ("", "1", "dimensionless")


def unit_of(value: Any) -> Any:
    """The value's unit, as its library represents it, or None. A list must not mix units."""
    if isinstance(value, list | tuple):
        types = set(map(type, value))
        if all(issubclass(cls, float | int | np.generic) for cls in types):
            return None
        units = [unit for unit in map(unit_of, value) if unit is not None]
        if any(unit != units[0] for unit in units):
            raise ValueError("a list mixes units; convert its entries to one")
        return units[0] if units else None
    # A table's attribute `unit` would be a column of that name.
    if type(value) is np.ndarray or hasattr(value, "columns"):
        return None
    # The `unit` of a pandas Timestamp or Timedelta is its resolution.
    if isinstance(value, datetime.date | datetime.timedelta):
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
    """The unit of the array inside a pandas or xarray object. Dates and durations have none."""
    return None if array.dtype.kind in "mM" else unit_of(array)


def without_unit(value: Any) -> Any:
    """The numbers of a quantity, on which `np.asarray` might warn or fail. Others pass through."""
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
    if (unit := unit_of(value)) is not None and str(unit) not in _DIMENSIONLESS:
        raise ValueError(f"{name} carries a unit, {unit}, which would be ignored; {remedy}")


def in_unit_of(y: Any, value: Any, name: str, power: int = 1) -> Any:
    """An error bar, or with `power=2` a variance, converted to the unit of y.

    Plain numbers are taken to be in that unit already.
    """
    unit, y_unit = unit_of(value), unit_of(y)
    if unit is None or y_unit is None:
        require_no_unit(value, name, "give y its unit too, or give both as plain numbers")
        return value
    if power == 1 and str(unit) == str(y_unit):
        return value
    if isinstance(value, list | tuple):
        return [in_unit_of(y, entry, name, power) for entry in value]
    try:
        # Differences of temperatures, or of magnitudes, have a unit of their own.
        data, quantity = _quantity(y), _quantity(value)
        target = (unit_of(data - data) if hasattr(data, "__sub__") else None) or y_unit
        target = target**power
        return _convert_difference(quantity, target)
    except Exception as error:  # Each library raises its own type of error.
        raise ValueError(
            f"{name} is in {unit}, which cannot be converted for a y in {y_unit}; give both as "
            "plain numbers in one unit"
        ) from error


def _convert_difference(quantity: Any, unit: Any) -> Any:
    """Converts a difference to this unit, so without the offset between temperature scales."""
    if hasattr(quantity, "rescale"):  # The `quantities` package.
        return quantity.rescale(unit)
    converted = quantity.to(unit)
    if not hasattr(quantity, "units"):  # Astropy refuses to convert between offset scales.
        return converted
    offset = without_unit(type(quantity)(np.zeros(()), quantity.units).to(unit))
    return without_unit(converted) - offset if offset else converted


def _quantity(value: Any) -> Any:
    """The array that carries the unit, taken out of a Series, a DataArray or a table's column."""
    if hasattr(value, "iloc"):
        return getattr(value.array, "quantity", value.values)
    if isinstance(value, np.ma.MaskedArray):  # Astropy's `quantity` would drop the mask.
        column = np.ma.filled(value.astype(float), np.nan)
        return getattr(column, "quantity", column)
    if hasattr(value, "dims"):
        return value.data
    return value.quantity if hasattr(value, "quantity") else value
