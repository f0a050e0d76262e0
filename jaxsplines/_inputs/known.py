"""Telling known values from traced ones. The model and all below it may not ask."""

import math
from types import ModuleType

import jax.core
import jax.numpy as jnp
import numpy as np


def is_known(*trees: object) -> bool:
    """Whether every number in the trees can be read now, rather than being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: object) -> ModuleType:
    """NumPy for known values, which compiles nothing, and `jax.numpy` for traced ones."""
    return np if is_known(*trees) else jnp


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array that JAX can use on a CPU where it lies, without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)
