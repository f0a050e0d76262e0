"""Padding to a few sizes, so that a Python loop over many lengths compiles a few times."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._inputs.known import aligned_empty, is_known
from .._inputs.placement import placed_like
from .._jax.arrays import Leaf
from .._solvers.state_space.layout import GROUP_SIZE

# Past this size, arithmetic on padding is no longer cheap beside compiling.
LONG = 2**16


def padded_size(size: int, smallest: int = 64, first_sizes: tuple[int, ...] = ()) -> int:
    """The first of `first_sizes` that is enough, or a power of two, or at most a quarter more."""
    for candidate in first_sizes:
        if size <= candidate:
            return candidate
    power = max(smallest, 1 << (size - 1).bit_length())
    # Whole groups of the filter's chunks, which it then need not pad again.
    return power if size <= LONG else size + -size % (GROUP_SIZE * power // (2 * LONG))


def pad(
    array: Leaf, size: int, fill: Leaf | float | None = None, dtype: np.dtype | None = None
) -> np.ndarray:
    """A copy whose first axis is lengthened with `fill`, or with the last entry."""
    known = np.asarray(array)
    padded = (np.empty if size < 2**12 else aligned_empty)(
        (size, *known.shape[1:]), dtype or known.dtype
    )
    padded[: len(known)] = known
    padded[len(known) :] = (known[-1] if len(known) else 0) if fill is None else fill
    return padded


def trim(array: Leaf, size: int, shape: tuple[int, ...] | None = None) -> Array:
    """The first `size` rows, as `shape`. Slicing on the device would compile for each size."""
    shape = (*((size,) if shape is None else shape), *array.shape[1:])
    if array.shape == shape and isinstance(array, jax.Array):
        return array
    if is_known(array):
        return placed_like(np.asarray(array)[:size].reshape(shape), array)
    return array[:size].reshape(shape)


def pointwise(
    function: Callable[..., Array],
    context: PyTree,
    *queries: Leaf,
    size_for: Callable[[int], int] = padded_size,
) -> Array:
    """`function(*vectors)` on queries of any one shape, padded if they and `context` are known."""
    shape, size = queries[0].shape, queries[0].size
    vectors = [query.reshape(-1) for query in queries]
    if size == 0:
        vectors = [np.zeros(1, vector.dtype) for vector in vectors]
    if is_known(context, vectors):
        vectors = [pad(vector, size_for(size)) for vector in vectors]
    return trim(function(*vectors), size, shape)
