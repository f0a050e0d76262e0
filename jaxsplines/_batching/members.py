"""The arguments and results of `map_batches`, which are read and written a chunk at a time."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding
from jaxtyping import Array, ArrayLike, Int, PyTree

from .._diagnostics.warning import warn
from .._inputs.known import is_known
from .._inputs.numbers import as_array, as_numbers, has_mask
from .._jax.arrays import Leaf

# A warning is given if rounding to float32 moves a member's numbers by more than this fraction of
# their range. They have then lost three of float32's seven digits to their offset from zero.
_MAX_ROUNDING_ERROR = 1e-4
# That is checked on this many members of each chunk, so that it costs little next to reading them.
_MEMBERS_CHECKED = 8

_PRECISION_REMEDY = (
    "if they are times, subtract whole periods or an origin first; or enable float64"
)


class ChunkedInput:
    """One array argument, read by chunks, so that a memory map or a file is never loaded whole.

    Random keys are held as their raw data, which NumPy can slice. Masked entries are read as NaN.
    `name` is for messages, and `dtype` is the one in which `fn` gets the array.
    """

    def __init__(self, array: Any, name: str):
        self.name, self._key_impl = name, None
        self._has_warned = self._is_integer = False
        if isinstance(array, jax.Array):
            self._key_impl = jax.random.key_impl(array) if _is_prng_key(array) else None
            self.shape, dtype = array.shape, array.dtype
            self._rows: Any = array if _can_slice_on_device(array) else _to_numpy(array)
        else:
            self._rows = _as_sliceable(array, name)
            dtypes = _column_dtypes(array) if hasattr(array, "iloc") else [self._rows.dtype]
            self._is_integer = all(getattr(x, "kind", "f") in "iu" for x in dtypes)
            self.shape, dtype = tuple(self._rows.shape), self._rows.dtype.newbyteorder("=")
            if _may_have_mask(self._rows):
                dtype = np.result_type(dtype, np.nan)
        self.dtype: Any = jax.dtypes.canonicalize_dtype(dtype, allow_extended_dtype=True)

    def chunk(self, start: int, size: int, sharding: NamedSharding) -> Array:
        """`size` members from `start` on, on the devices. Each process reads only its own part."""
        if isinstance(self._rows, jax.Array):
            return jax.device_put(_rows_from(self._rows, start, size), sharding)

        def read(index: tuple[slice, ...] | None) -> np.ndarray:
            assert index is not None
            first, stop, _ = index[0].indices(size)
            part = self._read(min(start + first, self.shape[0] - 1), start + stop)
            # Pad the last chunk with the last member, since zeros may be invalid input for `fn`.
            missing = stop - first - len(part)
            return np.concatenate([part, np.repeat(part[-1:], missing, 0)]) if missing else part

        shape = (size, *self._rows.shape[1:])
        return self._restore_keys(jax.make_array_from_callback(shape, sharding, read))

    def read_all(self) -> Array:
        if isinstance(self._rows, jax.Array):
            return self._rows
        return self._restore_keys(jnp.asarray(self._read(0, self.shape[0])))

    def _restore_keys(self, array: Array) -> Array:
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
            if self._is_integer or rows.dtype.kind in "iu":
                self._check_range(rows, rounded, start)
            else:
                self._check_rounding(rows, rounded)
        return rounded

    def _check_range(self, rows: np.ndarray, rounded: np.ndarray, start: int) -> None:
        """Raises if an integer does not fit the narrower dtype."""
        if (has_overflowed := (rows != rounded) & ~np.isnan(rows)).any():
            index = np.unravel_index(np.argmax(has_overflowed), rows.shape)
            subscript = ", ".join(map(str, (start + index[0], *index[1:])))
            raise ValueError(
                f"{self.name}[{subscript}] is {rows[index]}, which JAX's {self.dtype} cannot hold; "
                f"{_PRECISION_REMEDY}"
            )

    def _check_rounding(self, rows: np.ndarray, rounded: np.ndarray) -> None:
        """Warns once if rounding loses the differences between numbers, such as timestamps."""
        if self._has_warned:
            return
        stride = -(-len(rows) // _MEMBERS_CHECKED)
        exact, approximate = (
            np.real(x[None] if x.ndim == 1 else x[::stride].reshape(-1, x[0].size))
            for x in (rows, rounded)
        )
        exact = np.where(np.isfinite(exact), exact, np.nan)
        low, high = np.fmin.reduce(exact, axis=1), np.fmax.reduce(exact, axis=1)
        error, spread = np.fmax.reduce(np.abs(approximate - exact), axis=1), high - low
        # A range of some tens of float64's ε is itself only rounding error.
        is_constant = spread <= 1e-14 * np.abs(high)
        if (is_coarse := (error > _MAX_ROUNDING_ERROR * spread) & ~is_constant).any():
            worst, self._has_warned = np.argmax(is_coarse), True
            warn(
                f"{self.name} reaches fn in {self.dtype}, which moves numbers near "
                f"{high[worst]:.6g} by {error[worst]:.2g}, in a range of {spread[worst]:.2g}; "
                f"{_PRECISION_REMEDY}"
            )


def _can_slice_on_device(array: Array) -> bool:
    """Whether chunks can be cut from a JAX array on its device, without a copy to the host."""
    is_plain = not _is_prng_key(array) and array.dtype == jax.dtypes.canonicalize_dtype(array.dtype)
    return is_plain and len(array.sharding.device_set) == jax.process_count() == 1


@jax.jit(static_argnums=2)
def _rows_from(array: Array, start: Int[ArrayLike, ""], size: int) -> Array:
    """`size` rows from `start` on. Past the end, the last row is repeated."""
    return jnp.take(array, start + jnp.arange(size), axis=0, mode="clip")


def as_chunked_inputs(arrays: PyTree) -> tuple[PyTree, int]:
    """The arguments with each known array as a `ChunkedInput`, and the number of members."""
    pairs, structure = jax.tree.flatten_with_path(arrays)
    if not pairs:
        raise ValueError("map_batches needs at least one array to map over")
    names = [f"arrays{jax.tree_util.keystr(path)}" for path, _ in pairs]
    leaves = [
        ChunkedInput(leaf, name) if is_known(leaf) else leaf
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


def _as_sliceable(array: Any, name: str) -> Any:
    """The argument as an object with a shape, a numeric NumPy dtype, and slices by position.

    A memory map or an HDF5 dataset has these already, and is returned without being read.
    """
    if _has_unit(array):
        raise ValueError(
            f"{name} carries a unit, which fn would not see; give plain numbers, as from "
            ".to_value(unit) or .m_as(unit), with y and its errors in one unit"
        )
    is_plain = isinstance(getattr(array, "dtype", None), np.dtype) and hasattr(array, "shape")
    is_dated = getattr(getattr(array, "dtype", None), "kind", None) in ("m", "M")
    if hasattr(array, "dims") and not hasattr(array, "iloc") and array.ndim:  # xarray.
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
    """Whether the numbers carry a unit. Unlike `unit_of`, it reads none of them."""
    if hasattr(array, "iloc"):  # In pandas, an attribute `unit` may be a row or a column.
        return any(hasattr(dtype, "units") for dtype in _column_dtypes(array))
    if hasattr(array, "dims"):  # In xarray it may be mere metadata.
        return bool(array.ndim) and _has_unit(array[:0].data)
    return any(getattr(array, attribute, None) is not None for attribute in ("unit", "units"))


def _column_dtypes(table: Any) -> list[object]:
    return list(table.dtypes) if table.ndim == 2 else [table.dtype]


def _may_have_mask(array: object) -> bool:
    return isinstance(array, np.ndarray) and hasattr(array, "mask")


class StackedOutput:
    """One array result for all the members, in host memory, written a chunk at a time."""

    def __init__(self, first_chunk: Array, count: int):
        self._key_impl = jax.random.key_impl(first_chunk) if _is_prng_key(first_chunk) else None
        if self._key_impl is not None:
            first_chunk = jax.eval_shape(jax.random.key_data, first_chunk)
        self._rows = np.empty((count, *first_chunk.shape[1:]), first_chunk.dtype)

    def write(self, start: int, chunk: Array) -> None:
        self._rows[start : start + len(chunk)] = _to_numpy(chunk)[: len(self._rows) - start]

    def value(self) -> Leaf:
        if self._key_impl is None:
            return self._rows
        return jax.random.wrap_key_data(jnp.asarray(self._rows), impl=self._key_impl)


def replicated(array: Leaf, sharding: NamedSharding) -> Array:
    """An array that `fn` closes over, copied to each device from wherever it is."""
    is_replicated = isinstance(array, jax.Array) and array.sharding.is_fully_replicated
    if is_replicated and array.sharding.device_set == sharding.device_set:
        return jax.device_put(array, sharding)
    bits = _to_numpy(array) if isinstance(array, jax.Array) else np.asarray(array)
    placed = jax.make_array_from_callback(bits.shape, sharding, lambda _: bits)
    if _is_prng_key(array):
        return jax.random.wrap_key_data(placed, impl=jax.random.key_impl(array))
    return placed


def _is_prng_key(array: Leaf) -> bool:
    return jnp.issubdtype(array.dtype, jax.dtypes.prng_key)


def _to_numpy(array: Array) -> np.ndarray:
    """The whole array on the host, gathered from all processes. Random keys give their raw data."""
    array = jax.random.key_data(array) if _is_prng_key(array) else array
    if array.is_fully_addressable or array.is_fully_replicated:
        return np.asarray(array)
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(array, tiled=True))
