"""Padding to a few sizes, so that a Python loop over many lengths compiles a few times."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .arrays import Leaf, is_known

_SMALLEST = 64
LARGEST_PADDED = 2**16


def padded_size(size: int, smallest: int = _SMALLEST) -> int:
    """A power of two. Long inputs keep their size: padding would cost more than compiling."""
    if size > LARGEST_PADDED:
        return size
    return max(smallest, 1 << (size - 1).bit_length())


def pad(array: Leaf, size: int, fill: Any = None) -> np.ndarray:
    """Lengthens the first axis with `fill`, or with the last entry."""
    known = np.asarray(array)
    padded = np.empty((size, *known.shape[1:]), known.dtype)
    padded[: len(known)] = known
    padded[len(known) :] = (known[-1] if len(known) else 0) if fill is None else fill
    return padded


def trim(array: Leaf, size: int, shape: tuple[int, ...] | None = None) -> Array:
    """The first `size` rows, as `shape`. Slicing on the device would compile for each size."""
    shape = (*((size,) if shape is None else shape), *array.shape[1:])
    if array.shape == shape and isinstance(array, jax.Array):
        return array
    if is_known(array):
        return jax.device_put(np.asarray(array)[:size].reshape(shape))
    return array[:size].reshape(shape)


def pointwise(
    function: Callable[..., Array], context: Any, *queries: Leaf, smallest: int = _SMALLEST
) -> Array:
    """Calls `function(context, *vectors)` on queries of any one shape, padded if all is known."""
    shape, size = queries[0].shape, queries[0].size
    vectors = [query.reshape(-1) for query in queries]
    if size == 0:
        vectors = [np.zeros(1, vector.dtype) for vector in vectors]
    if is_known(context, vectors):
        vectors = [pad(vector, padded_size(size, smallest)) for vector in vectors]
    return trim(function(context, *vectors), size, shape)
