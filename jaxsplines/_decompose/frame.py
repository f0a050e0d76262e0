"""The coordinates in which a time series is solved, on which its result does not depend.

Time runs from 0 at the first active row to 1 at the last. Each covariate has mean 0 and variance 1
in the active rows.
"""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._data.covariates import Covariates, Names
from .._data.scaling import precise
from .._data.standardise import Units
from .._inputs.clock import Clock
from .._inputs.known import detached, is_known, namespace
from .._jax.arrays import Leaf, as_real, real_dtype
from .._jax.module import Record
from .model.interface import Rows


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


class Frame(Record):
    """The map from the user's times and covariates to `Rows`. A batch has one for each member.

    Attributes:
        clocks: The period of each cycle.
        origin: The first time.
        span: From the first time to the last.
        first_phases: What is subtracted from the phase in each cycle.
        centres: The covariates' means, each as its first value and the distance from that.
        spreads: Their standard deviations.
    """

    clocks: tuple[Clock, ...]
    origin: DoubleWord
    span: Float[Leaf, "..."]
    first_phases: Float[Leaf, "... cycle"]
    centres: DoubleWord
    spreads: Float[Leaf, "... p"]
    names: Names = eqx.field(static=True)

    @staticmethod
    def of(
        clocks: tuple[Clock, ...],
        t: Float[Leaf, " m"],
        covariates: Covariates,
        is_active: Bool[Leaf, " m"],
        shifts_phases: bool,
    ) -> "Frame":
        """The frame of these data. If it `shifts_phases`, phases count from the first time."""
        first = _earliest(t, is_active & namespace(t).isfinite(t))

        def at_earliest_time(values: Leaf) -> Leaf:
            xp = namespace(values, first)
            value = xp.asarray(xp.asarray(values)[first])
            return xp.where(xp.isfinite(value), value, 0)

        origin = jax.tree.map(at_earliest_time, DoubleWord.of(t))
        phases = [at_earliest_time(clock.phase(t)) for clock in clocks]
        phases = float(shifts_phases) * detached(namespace(phases).stack(phases))
        values = detached(covariates.values)
        reference = jax.tree.map(at_earliest_time, DoubleWord.of(values))
        offsets = _standardised(
            values, jax.tree.map(lambda x: x[None], reference), np.ones(())
        ).high
        means, spreads = _mean_and_std(offsets, is_active[:, None])
        centres = DoubleWord(reference.high, reference.low + means)
        span = _span(_standardised(t, origin, np.ones(())).high, is_active)
        return Frame(clocks, origin, span, phases, centres, spreads, covariates.names)

    def rows(self, t: Leaf, covariates: Leaf) -> Rows:
        """The rows at these times, with the batch's axes and then those of t."""
        batch, count = np.shape(self.span), self.spreads.shape[-1]

        def with_axes_of_t(x: Leaf) -> Leaf:
            x = np.asarray(x) if is_known(x) else x
            return x.reshape(batch + (1,) * t.ndim + x.shape[len(batch) :])

        origin, span, first_phases, centres, spreads = jax.tree.map(
            with_axes_of_t, (self.origin, self.span, self.first_phases, self.centres, self.spreads)
        )
        phases = [clock.phase_of_times(t) for clock in self.clocks]
        phases = namespace(phases).stack(phases, axis=-1) - first_phases
        t = namespace(t).broadcast_to(t, (*batch, *t.shape))
        covariates = namespace(covariates).broadcast_to(covariates, (*t.shape, count))
        covariates = _standardised(covariates, centres, spreads).high
        return Rows(*_standardised(t, origin, span), phases, covariates)


def line_columns(rows: Rows, has_trend: bool) -> Float[Leaf, "m b"]:
    """The columns with flat priors: the constant, the time if there is a trend, and covariates."""
    xp, time = namespace(rows), precise(rows.time, rows) + rows.rounding
    line = xp.stack([xp.ones_like(time), time][: 1 + has_trend], axis=1)
    return xp.concatenate([line, rows.covariates], axis=1)


def parameter_scaling(frame: Frame, units: Units) -> Float[Leaf, "... d"]:
    """The square root of the factor that standardises each parameter; the factor may overflow."""
    span, unit, weight = (
        precise(x, frame.span, units) for x in (frame.span, units.unit, units.weight)
    )
    xp = namespace(span, unit, weight)
    white, trend = 1 / unit / xp.sqrt(weight), span / unit * xp.sqrt(span)
    variance, timescale = 1 / unit, 1 / xp.sqrt(span)
    return xp.stack([white, trend, variance, timescale, *len(frame.clocks) * [variance]], axis=-1)


def _standardised(values: Leaf, origin: DoubleWord, unit: Leaf) -> DoubleWord:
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


def _earliest(t: Float[Leaf, " m"], is_usable: Bool[Leaf, " m"]) -> Int[Leaf, ""]:
    """The usable row with the first time."""
    if is_known(t) and not is_known(is_usable):
        order = np.argsort(t).astype(np.int32)  # Rounding the times could make them tie.
        return jnp.asarray(order)[jnp.argmax(is_usable[order])]
    xp = namespace(t, is_usable)
    return xp.argmin(xp.where(is_usable, t, np.inf))


def _span(since_first: Float[Leaf, " m"], is_active: Bool[Leaf, " m"]) -> Float[Leaf, ""]:
    xp = namespace(since_first, is_active)
    span = xp.max(xp.where(is_active & xp.isfinite(since_first), since_first, 0))
    span = xp.where(span > 0, span, 1)
    # Known rows are padded with times of 1. Rounding up keeps the last real time from passing them.
    return np.asarray(np.nextafter(span, np.inf, dtype=span.dtype)) if xp is np else span


def _mean_and_std(columns: Leaf, where: Leaf) -> tuple[Leaf, Leaf]:
    """Of each column's finite entries in these rows, without squares that could overflow."""
    xp = namespace(columns, where)
    where = where & xp.isfinite(columns)
    count = xp.maximum(xp.sum(where.astype(columns.dtype), axis=0, keepdims=True), 1)
    mean = xp.sum(xp.where(where, columns, 0) / count, axis=0, keepdims=True)
    deviations = xp.where(where, columns, mean) - mean
    size = xp.max(xp.abs(deviations), axis=0, keepdims=True)
    size = xp.where(size > 0, size, 1)
    std = size * xp.sqrt(xp.sum((deviations / size) ** 2, axis=0, keepdims=True) / count)
    return mean[0], xp.where(std > 0, std, 1)[0]
