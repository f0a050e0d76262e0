"""Keeping data within the range of the working precision, and keeping their digits.

Numbers whose squares would overflow or underflow are divided by a power of two, called their
*unit*, which is exact. Known numbers of an ordinary size have no unit (None), and cost nothing.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, PyTree

from .._inputs.known import is_known, namespace
from .._inputs.placement import placed_like
from .._jax.arrays import Leaf, as_real, real_dtype
from .._jax.reductions import quantiles
from .weights import significant_rows, typical_weight


class Extent(NamedTuple):
    """The size of the data in the active rows.

    Attributes:
        largest: The largest absolute value.
        magnitude: The same, without rows of insignificant weight and, if asked, without outliers.
        spread: The highest minus the lowest of those same values.
    """

    largest: Float[Leaf, "*channels"]
    magnitude: Float[Leaf, "*channels"]
    spread: Float[Leaf, "*channels"]


def subsample_stride(count: int) -> int:
    """The step that picks about 1,000 rows, which is enough for a quantile that only sets a scale.

    It is odd, so that it does not pick just one of two kinds of row that alternate.
    """
    return count // 1024 | 1


def extent_of(
    y: Inexact[Leaf, "m ..."], weights: Leaf, *, each_channel: bool = False, is_robust: bool = False
) -> Extent:
    """If `is_robust`, the outer tenths of y are outliers, unless the rest is constant."""
    of_active = _extent(y, weights > 0, each_channel, is_robust)
    if weights.ndim == 0:
        return of_active
    is_significant = significant_rows(weights)
    if is_known(weights) and np.array_equal(is_significant, weights > 0):
        return of_active
    of_significant = _extent(y, is_significant, each_channel, is_robust)
    xp = namespace(of_active, of_significant)
    sizes = xp.stack(of_significant[1:]), xp.stack(of_active[1:])
    return Extent(of_active.largest, *xp.where(of_significant.spread > 0, *sizes))


def _extent(y: Leaf, where: Leaf, each_channel: bool, is_robust: bool) -> Extent:
    if not is_known(y, where):
        return _traced_extent(y, where, each_channel, is_robust)
    y, axis = np.asarray(y), 0 if each_channel else None
    y = np.concatenate([y.real, y.imag]) if y.dtype.kind == "c" else y
    if where.ndim and not where.all():
        y = y[np.resize(where, len(y))]
    if len(y) == 0:
        return Extent(*np.zeros((3, *y.shape[1:]) if each_channel else 3))
    low, high = y.min(axis), y.max(axis)
    largest = np.maximum(-low, high)
    with np.errstate(all="ignore"):
        if not is_robust:
            return Extent(largest, largest, high - low)
        deciles = np.quantile(y[:: subsample_stride(len(y))], (0.1, 0.9), axis, method="nearest")
        low, high = np.where(deciles[0] < deciles[1], deciles, (low, high))
        return Extent(largest, np.maximum(-low, high), high - low)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _traced_extent(y: Leaf, where: Leaf, each_channel: bool, is_robust: bool) -> Extent:
    def of_vector(y: Array, where: Bool[Array, " n"]) -> Extent:
        where &= jnp.isfinite(y)
        # One reduction of two operands compiles sooner than two reductions.
        low, high = jax.lax.reduce(
            (jnp.where(where, y, np.inf), jnp.where(where, y, -np.inf)),
            (np.asarray(np.inf, y.dtype), np.asarray(-np.inf, y.dtype)),
            lambda a, b: (jax.lax.min(a[0], b[0]), jax.lax.max(a[1], b[1])),
            (0,),
        )
        largest = jnp.maximum(-low, high)
        if is_robust:
            stride = subsample_stride(len(y))
            deciles = quantiles(y[::stride], where[::stride], (0.1, 0.9), is_nearest=True)
            low, high = jnp.where(deciles[0] < deciles[1], deciles, jnp.stack([low, high]))
        return Extent(largest, jnp.maximum(-low, high), high - low)

    y, where = jax.lax.stop_gradient(y), jnp.broadcast_to(where, len(y))
    if jnp.iscomplexobj(y):
        y, where = jnp.concatenate([y.real, y.imag]), jnp.tile(where, 2)
    if each_channel and y.ndim > 1:
        return jax.vmap(of_vector, (1, None))(y, where)
    return of_vector(y.reshape(-1), jnp.repeat(where, y.size // len(y)))


def baseline_of(y: Inexact[Leaf, "m ..."], weights: Leaf) -> np.ndarray | None:
    """A constant to subtract from float64 data before they are rounded to float32.

    It is a median, so that an outlier cannot cost the other rows their digits.
    """
    if not np.any(weights > 0):
        return None
    rows = y[significant_rows(weights)] if weights.ndim else y
    with np.errstate(all="ignore"):
        median = np.asarray(np.median(rows[:: subsample_stride(len(rows))], axis=0), np.float32)
    return np.where(np.isfinite(median), median, np.float32(0))


def _is_ordinary(smallest: Leaf | float, largest: Leaf | float) -> bool:
    """Whether the sixth power of any size between these two is within range."""
    bound = 2.0 ** (np.finfo(real_dtype()).maxexp // 6)
    return bool(1 / bound <= smallest and largest <= bound)


def unit_for(size: Float[Leaf, "*shape"]) -> Float[Leaf, "*shape"] | None:
    """A power of two within a factor of 2 of each size, or None if all are known and ordinary."""
    if not is_known(size):
        size, limits = jax.lax.stop_gradient(as_real(size)), np.finfo(real_dtype())
        size = jnp.where((size >= limits.tiny) & (size < np.inf), size, 1)
        return jax.lax.reduce_precision(jnp.minimum(size, 0.25 / limits.tiny), limits.nexp, 0)
    size = np.asarray(size, np.float64)
    size = np.where((size > 0) & (size < np.inf), size, 1)
    if _is_ordinary(size.min(), size.max()):
        return None
    return np.asarray(np.ldexp(0.5, np.frexp(size)[1]))


def unit_of_data(extent: Extent, least: Leaf | None = None) -> Float[Leaf, "*channels"] | None:
    """A unit near the data's spread, since a baseline may be subtracted, and at least `least`."""
    largest, magnitude, spread = extent
    xp = namespace(largest, least)
    is_single = xp is np and least is None and largest.ndim == 0
    if is_single and _is_ordinary(min(spread, magnitude), largest):
        return None
    limits = np.finfo(real_dtype())
    size = xp.where(spread > 0, xp.fmin(spread, magnitude), magnitude)
    # In this unit the data's level is at most 2³⁰, and no outlier overflows.
    size = xp.maximum(size, xp.maximum(magnitude / 2**30, largest * limits.tiny * 2**20))
    unit = unit_for(size if least is None else xp.maximum(size, least))
    if unit is None or xp is not np:
        return unit
    return np.clip(unit, limits.tiny, 0.25 / limits.tiny).astype(real_dtype())


def unit_of_weights(weights: Float[Leaf, "*m"]) -> Float[Leaf, ""] | None:
    """A unit near the typical weight, or None if all weights are known and ordinary."""
    if is_known(weights):
        smallest = np.min(weights, where=weights > 0, initial=1)
        if _is_ordinary(smallest, weights.max()):
            return None
    return unit_for(typical_weight(weights))


def divide_by_unit(values: Leaf, unit: Leaf | None) -> Leaf:
    return values if unit is None else namespace(values, unit).asarray(values / unit)


def multiply_by_unit(values: Leaf, unit: Leaf | None, power: int = 1) -> Leaf:
    """values · unit^power, with the unit on the last axis. Known numbers become float64."""
    if unit is None:
        return values
    xp = namespace(values, unit)
    if xp is np:
        values, unit = np.asarray(values), np.asarray(unit, np.float64)
    else:
        unit = jnp.broadcast_to(unit, values.shape).astype(values.dtype)
    with np.errstate(over="ignore"):
        return xp.asarray(functools.reduce(xp.multiply, power * [unit], values))


def to_user_unit(values: Array, unit: Leaf | None, power: int = 1) -> Leaf:
    """A result times unit^power. If it is known and float32 cannot hold it, it stays in NumPy."""
    product = multiply_by_unit(values, unit, power)
    if not isinstance(product, np.ndarray):
        return product
    limits, size = np.finfo(values.dtype), np.nanmax(np.abs(product), initial=0)
    fits = size == 0 or float(limits.tiny / limits.eps) <= size <= float(limits.max)
    return placed_like(np.asarray(product, values.dtype), values) if fits else product


def precise(value: Leaf, *others: PyTree) -> Leaf:
    """The value in float64 if it and the others are known, and else in the working precision."""
    return np.asarray(value, np.float64) if is_known(value, others) else value.astype(real_dtype())
