"""Padding NumPy arrays to a few sizes, so that a loop over many lengths compiles a few programs."""

import ctypes
import math

import numpy as np

from .arrays import Leaf

# Past this many rows, the arithmetic on padding is no longer cheap beside compiling.
LONG = 2**16


def padded_size(
    size: int, smallest: int = 64, first_sizes: tuple[int, ...] = (), multiple: int = LONG // 4
) -> int:
    """The first of `first_sizes` that holds `size` rows, or else the next power of two.

    Past `LONG` the steps are finer: whole multiples of `multiple`, which doubles as the size does.
    """
    for candidate in first_sizes:
        if size <= candidate:
            return candidate
    power = max(smallest, 1 << (size - 1).bit_length())
    return power if size <= LONG else size + -size % (multiple * power // (2 * LONG))


def pad(
    array: Leaf, size: int, fill: Leaf | float | None = None, dtype: np.dtype | None = None
) -> np.ndarray:
    """A copy whose first axis is lengthened with `fill`, or with the last entry."""
    array = np.asarray(array)
    padded = aligned_empty((size, *array.shape[1:]), dtype or array.dtype)
    padded[: len(array)] = array
    padded[len(array) :] = (array[-1] if len(array) else 0) if fill is None else fill
    return padded


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that starts at a multiple of 64 bytes, which JAX uses on a CPU without a copy."""
    memory = np.empty(math.prod(shape) * dtype.itemsize + 64, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    return np.ndarray(shape, dtype, memory, -address % 64)
