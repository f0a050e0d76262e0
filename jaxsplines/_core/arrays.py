"""Telling known values from traced ones, and the working precision."""

import math
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact

# Known numbers stay in NumPy until they enter a compiled program. That keeps float64 for
# reducing positions, lets them be checked inside `jit`, and starts no backend on import.
if TYPE_CHECKING:
    Leaf = Any
else:
    Leaf = Array | np.ndarray | np.generic


def is_known(*trees: Any) -> bool:
    """Whether every number in the trees can be read now, rather than being traced."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """NumPy for known values, which compiles nothing, and `jax.numpy` for traced ones."""
    return np if is_known(*trees) else jnp


def real_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def complex_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.complex128))


def epsilon() -> float:
    return float(np.finfo(real_dtype()).eps)


def as_real(x: Any) -> Array:
    return jnp.asarray(x).astype(real_dtype())


def as_complex(x: Any) -> Array:
    return jnp.asarray(x).astype(complex_dtype())


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An array that JAX can use on a CPU where it lies, without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + 64, np.uint8)
    return memory[-memory.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def own_copy(array: Leaf, dtype: Any) -> Leaf:
    """The array in another type, out of reach of later changes to a NumPy original."""
    if not isinstance(array, np.ndarray) or array.size < 2**12:
        return array.astype(dtype)
    copy = aligned_empty(array.shape, dtype)
    copy[...] = array
    return copy


def matmul(a: Inexact[Leaf, "..."], b: Inexact[Leaf, "..."]) -> Inexact[Array, "..."]:
    """A product in full precision; GPUs would otherwise round the factors to TF32."""
    return jnp.matmul(a, b, precision="highest")


def turn(cycles: Any) -> Array:
    """exp(j 2π cycles), with whole cycles dropped first so that they cost no accuracy."""
    angle = 2 * np.pi * (cycles - jnp.round(cycles))
    return jax.lax.complex(jnp.cos(angle), jnp.sin(angle))


def squared_modulus(z: Any) -> Array:
    """|z|², with a derivative at zero."""
    return jnp.real(z) ** 2 + jnp.imag(z) ** 2


def divide(numerator: Any, denominator: Any) -> Array:
    """A quotient that is zero, and has zero derivatives, where the denominator is."""
    is_zero = denominator == 0
    return jnp.where(is_zero, 0, numerator / jnp.where(is_zero, 1, denominator))


def root(x: Any) -> Array:
    """A square root that is zero, and has zero derivatives, where x is not positive."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def positive_field(**options: Any) -> Any:
    """Marks a field of a module as positive, so that learning moves it on a log scale."""
    return eqx.field(metadata={"positive": True}, **options)
