"""The working precision, and arithmetic that is safe to differentiate."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Inexact

from .types import Numbers

# An array of NumPy or JAX. Numbers that are known (not traced) stay in NumPy until they enter a
# compiled program. That keeps float64 for taking positions modulo the period, lets them be checked
# inside `jit`, and starts no backend on import.
if TYPE_CHECKING:
    Leaf = Any
else:
    Leaf = Array | np.ndarray | np.generic

_Tree = TypeVar("_Tree")

_FLOAT32, _FLOAT64 = np.dtype(np.float32), np.dtype(np.float64)
# The terms of Taylor's series of exp(j angle) that are summed, for floats of 4 and of 8 bytes. At
# π/2, the first term left out is below the rounding error.
_TAYLOR_TERMS = {4: 14, 8: 22}


def real_dtype() -> np.dtype:
    """The working precision: float64 if `jax_enable_x64` is set, and otherwise float32."""
    return _FLOAT64 if jax.enable_x64.value else _FLOAT32


def complex_dtype() -> np.dtype:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.complex128))


def epsilon() -> float:
    """The machine epsilon ε of the working precision."""
    return float(np.finfo(real_dtype()).eps)


def as_real(x: Numbers | Leaf) -> Array:
    return jnp.asarray(x).astype(real_dtype())


def as_complex(x: Numbers) -> Array:
    return jnp.asarray(x).astype(complex_dtype())


def in_working_precision(tree: _Tree) -> _Tree:
    """The tree with each array of floats, of NumPy or JAX, converted to the working precision."""

    def convert(leaf: Leaf) -> Leaf:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return leaf.astype(complex_dtype() if leaf.dtype.kind == "c" else real_dtype())

    return jax.tree.map(convert, tree)


def matmul(a: Inexact[Leaf, "..."], b: Inexact[Leaf, "..."]) -> Inexact[Array, "..."]:
    """The matrix product in full precision; GPUs would otherwise round the factors to TF32."""
    return jnp.matmul(a, b, precision="highest")


def horner(coefficients: Sequence[ArrayLike], x: Array) -> Array:
    """The polynomial with these coefficients, from the constant term up."""
    *lower, value = coefficients
    for coefficient in reversed(lower):
        value = value * x + coefficient
    return jnp.asarray(value)


@jax.custom_jvp
@jax.jit
def cos_and_sin(cycles: Float[Leaf, "*n"]) -> tuple[Float[Array, "*n"], Float[Array, "*n"]]:
    """The cosine and sine of 2π cycles. Whole cycles are dropped exactly, and cost no accuracy.

    Taylor's series on [-π/2, π/2] vectorises on a CPU, and is five times as fast as `jnp.cos`.
    """
    half_turns = jnp.round(2 * cycles)
    angle = np.pi * (2 * cycles - half_turns)
    sign = 1 - 2 * abs(half_turns - 2 * jnp.round(cycles))  # (-1) to the power of `half_turns`.
    terms = [1 / math.factorial(n) for n in range(_TAYLOR_TERMS[angle.dtype.itemsize])]
    return sign * horner(terms[::2], -(angle**2)), sign * angle * horner(terms[1::2], -(angle**2))


@cos_and_sin.defjvp
def _cos_and_sin_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (cos, sin), change = cos_and_sin(*primals), 2 * np.pi * tangents[0]
    return (cos, sin), (-sin * change, cos * change)


def phasor(cycles: Float[Leaf, "*n"]) -> Array:
    """exp(j 2π cycles)."""
    return jax.lax.complex(*cos_and_sin(cycles))


def along_first_axis(vector: Leaf, like: Leaf) -> Leaf:
    """The vector, which has an entry for each row of `like`, reshaped to broadcast with it."""
    return vector.reshape(-1, *(1,) * (like.ndim - 1))


def nan_unless(is_usable: Bool[Leaf, " q"], values: Inexact[Array, "q ..."]) -> Array:
    """The values, with NaN in each row that is not usable."""
    return jnp.where(along_first_axis(is_usable, values), values, np.nan)


def squared_modulus(z: ArrayLike) -> Array:
    """|z|², in a form that is differentiable at zero."""
    return jnp.real(z) ** 2 + jnp.imag(z) ** 2


def safe_divide(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """The quotient, or zero with zero derivatives where the denominator is zero."""
    is_zero = denominator == 0
    return jnp.where(is_zero, 0, numerator / jnp.where(is_zero, 1, denominator))


def safe_sqrt(x: Leaf | float) -> Array:
    """The square root, or zero with zero derivatives where x is not positive."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def positive_field() -> Any:
    """Marks a field of a module as positive, so that learning moves it on a log scale."""
    return eqx.field(metadata={"positive": True})


def stack_last(entries: Sequence[Array]) -> Array:
    """`jnp.stack` on a new last axis, written with `select`, which XLA fuses with other steps."""
    shape = (*entries[0].shape, len(entries))
    stacked, *others = (jax.lax.broadcast_in_dim(x, shape, range(x.ndim)) for x in entries)
    for one_hot, entry in zip(np.eye(len(entries), dtype=bool)[1:], others, strict=True):
        stacked = jax.lax.select(
            jax.lax.broadcast_in_dim(one_hot, shape, [len(shape) - 1]), entry, stacked
        )
    return stacked


def concatenate_small(first: Array, second: Array, axis: int = 0) -> Array:
    """`jnp.concatenate` of small arrays, written with `pad`, which XLA fuses with other steps."""

    def padded(x: Array, before: int, after: int) -> Array:
        widths = [(before, after, 0) if i == axis else (0, 0, 0) for i in range(x.ndim)]
        return jax.lax.pad(x, np.zeros((), x.dtype), widths)

    return padded(first, 0, second.shape[axis]) + padded(second, first.shape[axis], 0)
