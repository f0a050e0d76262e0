"""Numbers whose squares the working precision cannot hold, as multiples of a power of two.

Division by that *unit* is exact. Known numbers of an ordinary size have none, and so cost nothing.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._inputs.known import is_known, namespace
from .._inputs.placement import placed_like
from .._jax.arrays import Leaf, as_real, real_dtype
from .._jax.quantiles import quantiles
from .._model.uncertainty import Scale

_SAMPLED = 1024
_LIGHT = 1e-6


class Bulk(NamedTuple):
    """Of the data that count.

    Attributes:
        largest: The largest size of any.
        magnitude: The same, outliers aside.
        spread: From the lowest to the highest, outliers aside.
    """

    largest: Float[Leaf, "*channels"]
    magnitude: Float[Leaf, "*channels"]
    spread: Float[Leaf, "*channels"]


def unit_for(size: Float[Leaf, "*shape"]) -> Float[Leaf, "*shape"] | None:
    if not is_known(size):
        return _power_below(size)
    size, bound = np.asarray(size, np.float64), 2.0 ** (np.finfo(real_dtype()).maxexp // 6)
    size = np.where((size > 0) & (size < np.inf), size, 1)
    if 1 / bound <= size.min() and size.max() <= bound:
        return None
    return np.asarray(np.ldexp(0.5, np.frexp(size)[1]))


def _power_below(size: Float[Leaf, "*shape"]) -> Float[Array, "*shape"]:
    size, limits = jax.lax.stop_gradient(as_real(size)), np.finfo(real_dtype())
    size = jnp.where((size >= limits.tiny) & (size < np.inf), size, 1)
    return jax.lax.reduce_precision(jnp.minimum(size, 0.25 / limits.tiny), limits.nexp, 0)


def unit_of_data(bulk: Bulk, least: Leaf | None = None) -> Float[Leaf, "*channels"] | None:
    """Near the spread, since a level may be taken from the data, and at least `least`."""
    xp, limits = namespace(bulk, least), np.finfo(real_dtype())
    size = xp.where(bulk.spread > 0, xp.fmin(bulk.spread, bulk.magnitude), bulk.magnitude)
    size = xp.maximum(size, xp.maximum(bulk.magnitude / 2**30, bulk.largest * limits.tiny * 2**20))
    unit = unit_for(size if least is None else xp.maximum(size, least))
    if unit is None or xp is not np:
        return unit
    return np.clip(unit, limits.tiny, 0.25 / limits.tiny).astype(real_dtype())


def weighty_rows(weights: Float[Leaf, "*m"]) -> Bool[Leaf, "*m"]:
    """Those that are not far lighter than the heaviest, unless that leaves only a few."""
    xp, counts = namespace(weights), weights > 0
    if weights.ndim == 0:
        return counts
    is_weighty = weights > _LIGHT * xp.max(weights)
    n_weighty, count = (xp.count_nonzero(rows) for rows in (is_weighty, counts))
    return xp.where(n_weighty > xp.maximum(count // 50, 3), is_weighty, counts)


def bulk_of(
    y: Inexact[Leaf, "m ..."], weights: Leaf, *, each_channel: bool = False, is_robust: bool = False
) -> Bulk:
    """If it is robust, the lowest and the highest tenth are left out, unless they are all of it.

    So are light rows, which may hold fill values.
    """
    whole = _bulk_of(y, weights > 0, each_channel, is_robust)
    is_weighty = weighty_rows(weights)
    if weights.ndim == 0 or (is_known(weights) and np.array_equal(is_weighty, weights > 0)):
        return whole
    part = _bulk_of(y, is_weighty, each_channel, is_robust)
    xp = namespace(whole, part)
    return Bulk(whole.largest, *xp.where(part.spread > 0, xp.stack(part[1:]), xp.stack(whole[1:])))


def _bulk_of(y: Leaf, counts: Leaf, each_channel: bool, is_robust: bool) -> Bulk:
    if not is_known(y, counts):
        return _traced_bulk(y, counts, each_channel, is_robust)
    y, axis = np.asarray(y), 0 if each_channel else None
    y = np.concatenate([y.real, y.imag]) if y.dtype.kind == "c" else y
    if counts.ndim and not np.all(counts):
        y = y[np.resize(counts, len(y))]
    if len(y) == 0:
        return Bulk(*np.zeros((3, *y.shape[1:]) if each_channel else 3))
    low, high = y.min(axis), y.max(axis)
    largest = np.maximum(-low, high)
    with np.errstate(all="ignore"):
        if is_robust:
            inner = np.quantile(y[:: len(y) // _SAMPLED | 1], (0.1, 0.9), axis, method="nearest")
            low, high = np.where(inner[0] < inner[1], inner, (low, high))
        return Bulk(largest, np.maximum(-low, high), high - low)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _traced_bulk(y: Leaf, counts: Leaf, each_channel: bool, is_robust: bool) -> Bulk:
    def of_rows(y: Array, counts: Bool[Array, " n"]) -> Bulk:
        counts &= jnp.isfinite(y)
        ends = jnp.where(counts, y, np.inf), jnp.where(counts, y, -np.inf)
        nothing = tuple(np.asarray(end, y.dtype) for end in (np.inf, -np.inf))
        low, high = jax.lax.reduce(
            ends, nothing, lambda a, b: (jax.lax.min(a[0], b[0]), jax.lax.max(a[1], b[1])), (0,)
        )
        largest = jnp.maximum(-low, high)
        if is_robust:
            stride = len(y) // _SAMPLED | 1
            inner = quantiles(y[::stride], counts[::stride], (0.1, 0.9), is_nearest=True)
            low, high = jnp.where(inner[0] < inner[1], inner, jnp.stack([low, high]))
        return Bulk(largest, jnp.maximum(-low, high), high - low)

    y, counts = jax.lax.stop_gradient(y), jnp.broadcast_to(counts, len(y))
    if jnp.iscomplexobj(y):
        y, counts = jnp.concatenate([y.real, y.imag]), jnp.tile(counts, 2)
    if each_channel and y.ndim > 1:
        return jax.vmap(of_rows, (1, None))(y, counts)
    return of_rows(y.reshape(-1), jnp.repeat(counts, y.size // len(y)))


def unit_of_weights(weights: Float[Leaf, "*m"]) -> Float[Leaf, ""] | None:
    """Near the geometric mean of those that are not light."""
    xp, counts = namespace(weights), (weights > 0) & (weights < np.inf)
    if xp is np:
        ends = np.min(weights, where=counts, initial=1), np.max(weights, where=counts, initial=1)
        if unit_for(np.array(ends)) is None:
            return None
    return unit_for(geometric_mean(weights, counts & weighty_rows(weights)))


def geometric_mean(values: Float[Leaf, "*m"], counts: Bool[Leaf, "*m"]) -> Float[Leaf, ""]:
    xp = namespace(values, counts)
    count = xp.maximum(xp.sum(counts.astype(values.dtype)), 1)
    return xp.exp(xp.sum(xp.log(xp.where(counts, values, 1))) / count)


def as_scale(scale: Float[Leaf, ""]) -> Scale:
    unit = unit_for(scale**0.5)
    if unit is None:
        return Scale(scale.astype(real_dtype()), None)
    return Scale((scale / unit / unit).astype(real_dtype()), unit.astype(real_dtype()))


def over(values: Leaf, unit: Leaf | None) -> Leaf:
    return values if unit is None else namespace(values, unit).asarray(values / unit)


def times(values: Leaf, unit: Leaf | None, power: int = 1) -> Leaf:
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


def in_unit(values: Array, unit: Leaf | None, power: int = 1) -> Leaf:
    """An answer times unit^power. If it is known, and float32 cannot hold it, it is in NumPy."""
    found = times(values, unit, power)
    if not isinstance(found, np.ndarray | np.generic):
        return found
    limits, size = np.finfo(values.dtype), np.nanmax(np.abs(found), initial=0)
    fits = size == 0 or float(limits.tiny / limits.eps) <= size <= float(limits.max)
    return placed_like(np.asarray(found, values.dtype), values) if fits else found
