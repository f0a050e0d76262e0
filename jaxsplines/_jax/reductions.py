"""Sums, tests and quantiles of all the entries of an array, in forms that compile quickly.

On the CPU, XLA splits a reduction into a tree of partial reductions, and compiles three or four
kernels for it. That pays for long arrays, but for short ones compiling takes longer than running.
XLA does not split a reduction of two operands, so a short array is passed twice, which gives one
kernel.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .arrays import as_real

# XLA splits only the reductions that are longer than this.
_XLA_SPLIT_LENGTH = 32
# The longest array that is reduced in one kernel. Past it, XLA's tree runs faster and rounds less.
_LONGEST_UNSPLIT = 4096


def _reduce(x: Array, identity: float | bool, combine: Callable[[Array, Array], Array]) -> Array:
    start, axes = np.asarray(identity, x.dtype), range(x.ndim)
    if not _XLA_SPLIT_LENGTH < x.size <= _LONGEST_UNSPLIT:
        return jax.lax.reduce(x, start, combine, axes)
    twice = jax.lax.reduce((x, x), (start, start), lambda a, b: tuple(map(combine, a, b)), axes)
    return jax.lax.max(*twice)


@jax.custom_jvp
def total(x: Array) -> Float[Array, ""]:
    """The sum of all entries."""
    if x.dtype != np.float32 or not _XLA_SPLIT_LENGTH < x.size <= _LONGEST_UNSPLIT:
        return _reduce(x, 0, jax.lax.add)
    # Compensated summation. In a plain running sum, equal terms all round the same way, and 4,000
    # of them in float32 would put a log-likelihood off by about 1.
    zero = np.zeros((), x.dtype)
    value, error = jax.lax.reduce((x, jnp.zeros_like(x)), (zero, zero), _two_sum, range(x.ndim))
    return jnp.where(jnp.isfinite(error), value + error, value)


def _two_sum(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    """Adds two pairs of a partial sum and its rounding error, by Knuth's TwoSum (TAOCP §4.2.2)."""
    value = a[0] + b[0]
    rounded_b = value - a[0]
    return value, a[1] + b[1] + ((a[0] - (value - rounded_b)) + (b[0] - rounded_b))


total.defjvps(lambda tangent, _, x: jnp.sum(tangent))


def max_abs(x: Array) -> Float[Array, ""]:
    """The largest magnitude of any entry. It is meant as a scale, so its gradient is stopped."""
    return _reduce(jnp.abs(jax.lax.stop_gradient(x)), 0, jax.lax.max)


def all_true(mask: ArrayLike) -> Bool[Array, ""]:
    mask = jnp.asarray(mask)
    return _reduce(mask, True, jax.lax.bitwise_and) if mask.ndim else mask


def any_true(mask: Array) -> Bool[Array, ""]:
    return _reduce(mask, False, jax.lax.bitwise_or)


def quantiles(
    values: Float[Array, " m"],
    is_active: Bool[Array, " m"],
    levels: tuple[float, ...],
    is_nearest: bool = False,
) -> Float[Array, " q"]:
    """The quantiles of the active values at `levels`, or NaN if none is active.

    They are interpolated linearly, or with `is_nearest` are the nearest values. This is one sort,
    where `jnp.nanquantile` compiles a dozen kernels.
    """
    ascending = jax.lax.sort(jnp.where(is_active, values, np.nan), is_stable=False)
    rank = as_real(levels) * jnp.maximum(total(as_real(is_active)) - 1, 0)
    below, above = (ascending[f(rank).astype(np.int32)] for f in (jnp.floor, jnp.ceil))
    fraction = rank - jnp.floor(rank)
    if is_nearest:
        return jnp.where(fraction <= 0.5, below, above)
    return below + fraction * (above - below)
