"""Converting an argument to an array of numbers, and checking its values."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._jax.arrays import Leaf, as_complex, as_real
from .known import is_known
from .placement import replicate_if_sharded
from .units import require_no_unit, without_unit

_PARSE = "convert it to numbers, or to dates if it is a time"


def is_plain(value: object) -> bool:
    """Whether this is a Python number or a NumPy array of floats, with no mask, unit or date."""
    return type(value) in (float, int) or (type(value) is np.ndarray and value.dtype.kind == "f")


def as_numbers(value: object, name: str, *, allow_complex: bool = False) -> Leaf:
    """A floating array with NaN for what is missing: NumPy float64 if known, JAX if traced."""
    if is_plain(value):
        return np.asarray(value, np.float64)
    value = without_unit(value)
    if is_known(value):
        array = _known_numbers(value, name)
    else:
        array = replicate_if_sharded(jnp.asarray(value))
        array = as_complex(array) if jnp.iscomplexobj(array) else as_real(array)
    if array.dtype.kind == "c" and not allow_complex:
        raise ValueError(f"{name} must be real, but is complex")
    return array


def as_array(value: Any, name: str) -> tuple[np.ndarray, np.ndarray | None]:
    """A known value as an array of any type, and its mask, or None if it has none."""
    if hasattr(value, "attrs") and hasattr(value, "dims") and not hasattr(value, "iloc"):
        value = getattr(value, "data", value)  # An xarray shows its metadata as attributes.
    if isinstance(value, np.ma.MaskedArray):
        return np.asarray(value.data), np.ma.getmaskarray(value)
    if has_mask(value):
        data = np.asarray(value.unmasked if hasattr(value, "unmasked") else value.data)
        return data, np.broadcast_to(np.asarray(value.mask, bool), data.shape)
    mask = None
    try:
        if isinstance(value, list | tuple) and _holds_masks(value):
            # NumPy would drop the masks of a list's entries.
            rows = [as_array(row, name) for row in value]
            mask = np.array([np.zeros(row.shape, bool) if m is None else m for row, m in rows])
            value = [
                None if entry is np.ma.masked else row[()]
                for entry, (row, _) in zip(value, rows, strict=True)
            ]
        return np.asarray(value), mask
    except ValueError as error:
        raise ValueError(f"{name} is ragged; its rows must have one length") from error


def has_mask(value: object) -> bool:
    """Whether it has a mask array, as Astropy's `Masked` has. The `mask` of pandas is a method."""
    return isinstance(getattr(value, "mask", None), np.ndarray | np.bool_ | bool)


def _holds_masks(entries: Sequence[object]) -> bool:
    kinds = set(map(type, entries))
    if any(hasattr(kind, "mask") and not callable(kind.mask) for kind in kinds):
        return True
    is_nested = any(issubclass(kind, list | tuple) for kind in kinds)
    return is_nested and any(isinstance(e, list | tuple) and _holds_masks(e) for e in entries)


def _known_numbers(value: object, name: str) -> np.ndarray:
    array, mask = as_array(value, name)
    if array.dtype == object:
        array = array if mask is None else np.where(mask, np.array(None), array)
        entries = [_known_number(entry, name) for entry in array.ravel()]
        array = np.array(entries).reshape(array.shape)
    if array.dtype.kind in "SUT":
        raise ValueError(f"{name} holds text; {_PARSE}")
    if array.dtype.kind in "mM" or array.dtype.names:
        raise ValueError(f"{name} must hold numbers, but holds {array.dtype}")
    array = array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)
    return array if mask is None else np.where(mask, np.nan, array)


def _known_number(entry: object, name: str) -> float | complex:
    if is_missing(entry):
        return np.nan
    if isinstance(entry, str):
        raise ValueError(f"{name} holds text, such as {entry!r}; {_PARSE}")
    if isinstance(entry, np.ndarray | jax.Array | list | tuple):
        if np.ndim(entry):
            raise ValueError(f"{name} is ragged, or holds arrays; stack them, padded if need be")
        return _known_numbers(entry, name).item()
    if isinstance(entry, complex | np.complexfloating):
        return complex(entry)
    if isinstance(entry, numbers.Number | np.bool_) and not isinstance(entry, np.timedelta64):
        return float(entry)  # pyright: ignore[reportArgumentType]
    if type(entry).__module__.startswith("cftime"):
        raise ValueError(
            f"{name} holds dates of a model's calendar; give days instead, as from "
            f"cftime.date2num({name}, 'days since 1970-01-01'), and that calendar's year in days "
            "as the period"
        )
    raise ValueError(f"{name} must hold numbers, but holds {entry!r}")


def is_missing(entry: object) -> bool:
    """Whether this is None, NaN, masked, or pandas' NA or NaT. It does not import pandas."""
    if isinstance(entry, float):
        return math.isnan(entry)
    return entry is None or entry is np.ma.masked or type(entry).__name__ in ("NAType", "NaTType")


def require(holds: Leaf | bool, values: Leaf | float, name: str, remedy: str) -> None:
    """Raises at the first known value for which the condition fails."""
    if holds is np.True_ or not is_known(holds) or np.all(holds):
        return
    index = np.unravel_index(np.argmin(holds), np.shape(holds))
    place = f"[{', '.join(map(str, index))}]" if index else ""
    raise ValueError(
        f"{name}{place} is {np.broadcast_to(values, np.shape(holds))[index]}; {remedy}"
    )


def require_one_or_each(array: Leaf, count: int, name: str) -> None:
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} has shape {array.shape}, but there are {count} measurements; give a scalar, "
            "or a vector of that length"
        )


def as_scalar(value: object, name: str) -> Leaf:
    if type(value) is float:
        return np.array(value)
    require_no_unit(value, name, "give a plain number, in the unit of the data")
    array = as_numbers(value, name)
    if array.ndim != 0:
        raise ValueError(f"{name} must be a scalar, but has shape {array.shape}; use jax.vmap")
    return owned(array)


def owned(array: Leaf) -> Leaf:
    """A copy of a NumPy array that will be kept, so that the caller cannot change it later."""
    return array.copy() if isinstance(array, np.ndarray) else array


def without_spare_axis(array: Leaf, ndim: int) -> Leaf:
    """Drops a second axis of length 1, as scikit-learn's vectors and OpenCV's outlines have."""
    return array[:, 0] if array.ndim == ndim + 1 and array.shape[1] == 1 else array


def as_positive(value: object, name: str) -> Leaf:
    scalar = as_scalar(value, name)
    if is_known(scalar) and not 0 < float(scalar) < np.inf:
        raise ValueError(f"{name} is {scalar}; it must be positive and finite")
    return scalar


def as_nonnegative(value: object, name: str, *, allow_inf: bool = False) -> Leaf:
    scalar = as_scalar(value, name)
    if is_known(scalar):
        if not float(scalar) >= 0:
            raise ValueError(f"{name} is {scalar}; it must be zero or positive")
        if float(scalar) == np.inf and not allow_inf:
            raise ValueError(f"{name} is {scalar}; it must be finite")
    return scalar


def as_count(value: Any, name: str, minimum: int = 0) -> int:
    """A whole number that fixes a shape or a structure, and so cannot be traced."""
    is_whole = type(value) is int or (
        is_known(value) and np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iu"
    )
    if not is_whole or value < minimum:
        raise ValueError(f"{name} must be a static integer of at least {minimum}, but is {value!r}")
    return int(value)


def as_frequencies(k: object, name: str = "k") -> Leaf:
    """Whole frequencies, held as floats so that their powers cannot overflow."""
    whole = as_numbers(k, name)
    if is_known(whole):
        holds = np.isfinite(whole) & (whole == np.round(whole))
        require(holds, whole, name, "frequencies are whole numbers")
    return owned(whole)


def is_zero(value: Leaf) -> bool:
    """Whether a scalar is known, and zero."""
    return is_known(value) and not value


def code_for_array(y: object) -> str:
    """The code that makes an array of the user's y and keeps its missing values, for a message."""
    if hasattr(y, "iloc"):
        return "y.to_numpy(float, na_value=np.nan)"
    return "np.asarray(y.astype(float).filled(np.nan))" if has_mask(y) else "np.asarray(y)"
