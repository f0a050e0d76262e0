"""Subtracting a large origin from times or covariates, without losing their digits under `jit`."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._inputs.known import is_known, namespace
from .._jax.arrays import Leaf, as_real, real_dtype
from .scaling import precise


class DoubleWord(NamedTuple):
    """A number as the sum of two in the working precision, so that `jit` keeps its digits."""

    high: Float[Leaf, "..."]
    low: Float[Leaf, "..."]

    @staticmethod
    def of(value: Leaf) -> "DoubleWord":
        xp = namespace(value)
        with np.errstate(invalid="ignore", over="ignore"):
            high = xp.asarray(value).astype(real_dtype())
            low = value - high if xp is np else xp.zeros_like(high)
        return DoubleWord(high, xp.asarray(low).astype(real_dtype()))


def value_at(values: Float[Leaf, "m ..."], row: Int[Leaf, ""]) -> Leaf:
    """One row of the values, with zero for what is not finite."""
    xp = namespace(values, row)
    value = xp.asarray(xp.asarray(values)[row])
    return xp.where(xp.isfinite(value), value, 0)


def shifted_and_scaled(values: Leaf, origin: DoubleWord, unit: Leaf) -> DoubleWord:
    """(values - origin) / unit, to twice the working precision.

    Traced numbers take the exact sums and products of Dekker (1971, Numerische Mathematik 18, 224).
    """
    if is_known(values, origin, unit):
        with np.errstate(invalid="ignore", over="ignore"):
            difference = precise(values) - precise(origin.high) - precise(origin.low)
            return DoubleWord.of(difference / precise(unit))
    (high, low), (origin_high, origin_low), unit = jax.tree.map(
        as_real, (DoubleWord.of(values), origin, unit)
    )
    # A value that is not finite must not spoil the gradient in what all rows share.
    is_finite = jnp.isfinite((high - origin_high) / unit)
    difference, error = _two_sum(jnp.where(is_finite, high, 0), -origin_high)
    difference, error = _two_sum(difference, error + jnp.where(is_finite, low - origin_low, 0))
    quotient = jnp.where(is_finite, difference, 0) / unit
    remainder, factors = jax.lax.stop_gradient((difference, (quotient, unit)))
    for a, b in itertools.product(*map(_split, factors)):
        remainder -= a * b
    rounding = jax.lax.stop_gradient((remainder + error) / unit)
    return DoubleWord(jnp.where(is_finite, quotient, np.nan), jnp.where(is_finite, rounding, 0))


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum, and its rounding error. The `where` keeps XLA from cancelling constants."""
    total = a + b
    a, b, rounded = jax.lax.stop_gradient((a, b, jnp.where(jnp.isfinite(total), total, 0)))
    from_b = rounded - a
    return total, (a - (rounded - from_b)) + (b - from_b)


def _split(x: Array) -> tuple[Array, Array]:
    """Two numbers with the sum x, and so few digits that a product of two such is exact."""
    limits = np.finfo(x.dtype)
    high = jax.lax.reduce_precision(x, limits.nexp, (limits.nmant - 1) // 2)
    return high, x - high
