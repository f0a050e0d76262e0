"""Padding to a few sizes, so that a Python loop over many lengths compiles a few times."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._inputs.known import is_known
from .._inputs.placement import placed_like
from .._jax.arrays import Leaf
from .._jax.padding import pad, padded_size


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
