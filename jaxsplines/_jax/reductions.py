"""Sums and tests over all the entries of an array, in a form that compiles to one kernel.

XLA's CPU compiler cuts a reduction into stages, which with the operand's own kernel makes three or
four. That serves long arrays well, but a short one's time is all in the compiler. It leaves whole a
reduction of two operands, so a short array is reduced beside itself.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

_LONGEST_WHOLE = 4096


def _reduce(x: Array, identity: float | bool, combine: Callable[[Array, Array], Array]) -> Array:
    start, axes = np.asarray(identity, x.dtype), range(x.ndim)
    if not 32 < x.size <= _LONGEST_WHOLE:
        return jax.lax.reduce(x, start, combine, axes)
    twice = jax.lax.reduce((x, x), (start, start), lambda a, b: tuple(map(combine, a, b)), axes)
    return jax.lax.max(*twice)


@jax.custom_jvp
def total(x: Array) -> Float[Array, ""]:
    if x.dtype != np.float32 or not 32 < x.size <= _LONGEST_WHOLE:
        return _reduce(x, 0, jax.lax.add)
    # One by one, equal terms all round the same way: 4,000 would cost a log-likelihood about 1.
    zero = np.zeros((), x.dtype)
    value, lost = jax.lax.reduce((x, jnp.zeros_like(x)), (zero, zero), _two_sum, range(x.ndim))
    return jnp.where(jnp.isfinite(lost), value + lost, value)


def _two_sum(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    """Knuth's: each is a sum, and what its rounding has lost."""
    value = a[0] + b[0]
    of_b = value - a[0]
    return value, a[1] + b[1] + ((a[0] - (value - of_b)) + (b[0] - of_b))


total.defjvps(lambda tangent, _, x: jnp.sum(tangent))


def max_abs(x: Array) -> Float[Array, ""]:
    """The largest magnitude, as a scale: it has no derivative."""
    return _reduce(jnp.abs(jax.lax.stop_gradient(x)), 0, jax.lax.max)


def all_true(holds: ArrayLike) -> Bool[Array, ""]:
    holds = jnp.asarray(holds)
    return _reduce(holds, True, jax.lax.bitwise_and) if holds.ndim else holds


def any_true(holds: Array) -> Bool[Array, ""]:
    return _reduce(holds, False, jax.lax.bitwise_or)
