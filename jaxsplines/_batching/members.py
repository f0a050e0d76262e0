"""Arrays of members: reading them a chunk at a time, and gathering the results."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, ArrayLike, Int, PyTree

from .._inputs.known import is_known
from .._inputs.numbers import as_array, as_numbers, has_mask
from .._inputs.warning import warn
from .._jax.arrays import Leaf

# Rounding to float32 should move a member's numbers by no more than this share of their range.
_COARSEST_ROUNDING = 1e-4
_MEMBERS_CHECKED = 8

_KEEP_DIGITS = "if they are times, subtract whole periods or an origin first; or enable float64"


class Members:
    """One argument. Memory maps, datasets on disk and their like are left unread.

    Attributes:
        dtype: The type in which `fn` gets it.
    """

    def __init__(self, array: Any, name: str):
        self.name, self._has_warned, self._key_impl = name, False, None
        self._is_whole = False
        if isinstance(array, jax.Array):
            self._key_impl = jax.random.key_impl(array) if holds_keys(array) else None
            self.shape, dtype = array.shape, array.dtype
            self._rows: Any = array if _may_stay(array) else on_host(array)
        else:
            self._rows = _sliceable(array, name)
            kinds = _dtypes(array) if hasattr(array, "iloc") else [self._rows.dtype]
            self._is_whole = all(getattr(kind, "kind", "f") in "iu" for kind in kinds)
            self.shape, dtype = tuple(self._rows.shape), self._rows.dtype.newbyteorder("=")
            if _may_have_mask(self._rows):
                dtype = np.result_type(dtype, np.nan)
        self.dtype: Any = jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)

    def chunk(self, start: int, size: int, sharding: NamedSharding) -> Array:
        if isinstance(self._rows, jax.Array):
            return jax.device_put(_rows_from(self._rows, start, size), sharding)

        def read(index: tuple[slice, ...] | None) -> np.ndarray:
            assert index is not None
            first, stop, _ = index[0].indices(size)
            part = self._read(min(start + first, self.shape[0] - 1), start + stop)
            # The last member fills the last chunk: zeros might be input that `fn` cannot take.
            missing = stop - first - len(part)
            return np.concatenate([part, np.repeat(part[-1:], missing, 0)]) if missing else part

        shape = (size, *self._rows.shape[1:])
        return self._typed(jax.make_array_from_callback(shape, sharding, read))

    def whole(self) -> Array:
        if isinstance(self._rows, jax.Array):
            return self._rows
        return self._typed(jnp.asarray(self._read(0, self.shape[0])))

    def _typed(self, array: Array) -> Array:
        impl = self._key_impl
        return array if impl is None else jax.random.wrap_key_data(array, impl=impl)

    def _read(self, start: int, stop: int) -> np.ndarray:
        rows: Any = self._rows[start:stop]
        if self._key_impl is not None:
            return rows
        if _may_have_mask(rows):
            # Astropy's arrays hold their numbers as `unmasked`, and NumPy's as `data`.
            rows = np.where(rows.mask, np.nan, getattr(rows, "unmasked", rows.data))
        rows = np.asarray(rows)
        rounded = rows.astype(self.dtype, copy=False)
        if rounded.itemsize < rows.itemsize and rows.size:
            check = (
                self._check_range
                if self._is_whole or rows.dtype.kind in "iu"
                else self._check_rounding
            )
            check(rows, rounded, start)
        return rounded

    def _check_range(self, rows: np.ndarray, rounded: np.ndarray, start: int) -> None:
        if (is_wrapped := (rows != rounded) & ~np.isnan(rows)).any():
            index = np.unravel_index(np.argmax(is_wrapped), rows.shape)
            place = ", ".join(map(str, (start + index[0], *index[1:])))
            raise ValueError(
                f"{self.name}[{place}] is {rows[index]}, which JAX's {self.dtype} cannot hold; "
                f"{_KEEP_DIGITS}"
            )

    def _check_rounding(self, rows: np.ndarray, rounded: np.ndarray, start: int) -> None:
        """Numbers far from zero beside their range, as timestamps are, lose their differences."""
        if self._has_warned:
            return
        stride = -(-len(rows) // _MEMBERS_CHECKED)
        exact, found = (
            np.real(x[None] if x.ndim == 1 else x[::stride].reshape(-1, x[0].size))
            for x in (rows, rounded)
        )
        exact = np.where(np.isfinite(exact), exact, np.nan)
        low, high = np.fmin.reduce(exact, axis=1), np.fmax.reduce(exact, axis=1)
        error, spread = np.fmax.reduce(np.abs(found - exact), axis=1), high - low
        is_constant = spread <= 1e-14 * np.abs(high)
        if (is_coarse := (error > _COARSEST_ROUNDING * spread) & ~is_constant).any():
            worst, self._has_warned = np.argmax(is_coarse), True
            warn(
                f"{self.name} reaches fn in {self.dtype}, which moves numbers near "
                f"{high[worst]:.6g} by {error[worst]:.2g}, in a range of {spread[worst]:.2g}; "
                f"{_KEEP_DIGITS}"
            )


def _may_stay(array: Array) -> bool:
    """Whether chunks can be cut from it where it lies."""
    is_plain = not holds_keys(array) and array.dtype == jax.dtypes.canonicalize_dtype(array.dtype)
    return is_plain and len(array.sharding.device_set) == jax.process_count() == 1


@jax.jit(static_argnums=2)
def _rows_from(array: Array, start: Int[ArrayLike, ""], size: int) -> Array:
    return jnp.take(array, start + jnp.arange(size), axis=0, mode="clip")


def as_members(arrays: PyTree) -> tuple[PyTree, int]:
    """The arguments, with `Members` for those that are known, and the number of members."""
    pairs, structure = jax.tree.flatten_with_path(arrays)
    if not pairs:
        raise ValueError("map_batches needs at least one array to map over")
    names = [f"arrays{jax.tree_util.keystr(path)}" for path, _ in pairs]
    leaves = [
        Members(leaf, name) if is_known(leaf) else leaf
        for name, (_, leaf) in zip(names, pairs, strict=True)
    ]
    for name, leaf in zip(names, leaves, strict=True):
        if not leaf.shape:
            raise ValueError(
                f"{name} is a scalar; turn a list into an array, and let fn close over what all "
                "members share"
            )
        if leaf.shape[0] != leaves[0].shape[0]:
            raise ValueError(
                f"{name} has {leaf.shape[0]} members, but {names[0]} has {leaves[0].shape[0]}; "
                "they must agree"
            )
    return structure.unflatten(leaves), leaves[0].shape[0]


def _sliceable(array: Any, name: str) -> Any:
    """Anything with a shape, a numeric NumPy dtype, and slices by position."""
    if _has_unit(array):
        raise ValueError(
            f"{name} carries a unit, which fn would not see; give plain numbers, as from "
            ".to_value(unit) or .m_as(unit), with y and its errors in one unit"
        )
    is_plain = isinstance(getattr(array, "dtype", None), np.dtype) and hasattr(array, "shape")
    is_dated = getattr(getattr(array, "dtype", None), "kind", None) in ("m", "M")
    if hasattr(array, "dims") and not hasattr(array, "iloc") and array.ndim:
        is_plain &= not _may_have_mask(array[:0].data)
    elif not isinstance(array, np.ndarray):
        is_plain &= not has_mask(array)
    if not is_dated and (not is_plain or hasattr(array, "iloc")):
        values, mask = as_array(array, name)
        array = values if mask is None else np.ma.array(values, mask=mask)
    if is_dated or array.dtype.kind in "mM":
        raise ValueError(
            f"{name} holds dates or durations, which JAX cannot trace; give numbers, such as "
            "(t - origin) / np.timedelta64(1, 'D'), and the period in the same unit"
        )
    is_numeric = array.dtype == bool or jnp.issubdtype(array.dtype, np.number)
    return array if is_numeric else as_numbers(array[...], name, allow_complex=True)


def _has_unit(array: Any) -> bool:
    if hasattr(array, "iloc"):  # A pandas object has an attribute for each label.
        return any(hasattr(dtype, "units") for dtype in _dtypes(array))
    if hasattr(array, "dims"):  # And an xarray for each note, which is no unit of its numbers.
        return bool(array.ndim) and _has_unit(array[:0].data)
    return any(getattr(array, word, None) is not None for word in ("unit", "units"))


def _dtypes(table: Any) -> list[object]:
    return list(table.dtypes) if table.ndim == 2 else [table.dtype]


def _may_have_mask(array: object) -> bool:
    return isinstance(array, np.ndarray) and hasattr(array, "mask")


class Gathered:
    """One result, for all the members."""

    def __init__(self, like: Array, count: int):
        self._key_impl = jax.random.key_impl(like) if holds_keys(like) else None
        bits = like if self._key_impl is None else jax.eval_shape(jax.random.key_data, like)
        self._rows = np.empty((count, *bits.shape[1:]), bits.dtype)

    def write(self, start: int, chunk: Array) -> None:
        self._rows[start : start + len(chunk)] = on_host(chunk)[: len(self._rows) - start]

    def value(self) -> Leaf:
        impl = self._key_impl
        if impl is None:
            return self._rows
        return jax.random.wrap_key_data(jnp.asarray(self._rows), impl=impl)


def replicated(array: Leaf, sharding: NamedSharding) -> Array:
    """An array that `fn` closes over, on each device, wherever it was placed."""
    is_there = isinstance(array, jax.Array) and array.sharding.is_fully_replicated
    if is_there and array.sharding.device_set == sharding.device_set:
        return jax.device_put(array, sharding)
    bits = on_host(array) if isinstance(array, jax.Array) else np.asarray(array)
    placed = jax.make_array_from_callback(bits.shape, sharding, lambda _: bits)
    if holds_keys(array):
        return jax.random.wrap_key_data(placed, impl=jax.random.key_impl(array))
    return placed


def holds_keys(array: Leaf) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def on_host(array: Array) -> np.ndarray:
    """Random keys can be held there only as their bits."""
    array = jax.random.key_data(array) if holds_keys(array) else array
    if array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(array, tiled=True))
