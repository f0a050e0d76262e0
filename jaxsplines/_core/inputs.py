"""Numbers as people hold them, turned into arrays and checked."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np

from .arrays import Leaf, as_complex, as_real, is_known


def as_numbers(value: Any, name: str, *, allow_complex: bool = False) -> Leaf:
    """A floating array with NaN for what is missing: NumPy float64 if known, JAX if traced."""
    if is_known(value):
        array = _known_numbers(value, name)
    else:
        array = jnp.asarray(value)
        array = as_complex(array) if jnp.iscomplexobj(array) else as_real(array)
    if array.dtype.kind == "c" and not allow_complex:
        raise ValueError(f"{name} must be real, but is complex")
    return array


def _known_numbers(value: Any, name: str) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, _known_numbers(value.data, name))
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is ragged; pad it, and give the padding a weight of 0") from error
    if array.dtype == object:
        entries = [_known_number(entry, name) for entry in array.ravel()]
        array = np.array(entries).reshape(array.shape)
    if array.dtype.kind in "mMSU":
        raise ValueError(f"{name} must hold numbers, but holds {array.dtype}")
    return array.astype(np.complex128 if array.dtype.kind == "c" else np.float64, copy=False)


def _known_number(entry: Any, name: str) -> float | complex:
    if is_missing(entry):
        return np.nan
    if isinstance(entry, complex):
        return entry
    if isinstance(entry, numbers.Number | np.bool_):
        return float(entry)  # pyright: ignore[reportArgumentType]
    raise ValueError(f"{name} must hold numbers, but holds {entry!r}")


def is_missing(entry: Any) -> bool:
    """None, or a marker of NumPy's or pandas's, which is told without importing pandas."""
    return entry is None or entry is np.ma.masked or type(entry).__name__ in ("NAType", "NaTType")


def require(holds: Any, values: Any, name: str, remedy: str) -> None:
    """Raises at the first known value for which the condition fails."""
    if not is_known(holds) or np.all(holds):
        return
    index = np.unravel_index(np.argmin(holds), np.shape(holds))
    place = f"[{', '.join(map(str, index))}]" if index else ""
    raise ValueError(
        f"{name}{place} is {np.broadcast_to(values, np.shape(holds))[index]}; {remedy}"
    )


def as_scalar(value: Any, name: str) -> Leaf:
    array = as_numbers(value, name)
    if array.ndim != 0:
        raise ValueError(f"{name} must be a scalar, but has shape {array.shape}; use jax.vmap")
    return array


def as_positive(value: Any, name: str) -> Leaf:
    scalar = as_scalar(value, name)
    require((scalar > 0) & (scalar < np.inf), scalar, name, "it must be positive and finite")
    return scalar


def as_nonnegative(value: Any, name: str, *, allow_inf: bool = False) -> Leaf:
    scalar = as_scalar(value, name)
    require(scalar >= 0, scalar, name, "it must be zero or positive")
    require(allow_inf or scalar < np.inf, scalar, name, "it must be finite")
    return scalar


def as_count(value: Any, name: str, minimum: int = 0) -> int:
    """A whole number that fixes a shape or a structure, and so cannot be traced."""
    is_whole = is_known(value) and np.ndim(value) == 0 and np.asarray(value).dtype.kind in "iu"
    if not is_whole or value < minimum:
        raise ValueError(f"{name} must be a static integer of at least {minimum}, but is {value!r}")
    return int(value)


def as_frequencies(k: Any, name: str = "k") -> Leaf:
    """Whole frequencies, held as floats so that their powers cannot overflow."""
    k = as_numbers(k, name)
    if is_known(k):
        require(np.isfinite(k) & (k == np.round(k)), k, name, "frequencies are whole numbers")
    return k


def is_zero(value: Any) -> bool:
    """Whether a scalar is known, and zero."""
    return is_known(value) and bool(value == 0)
