"""The coordinates in which a time series is solved, on which its result does not depend.

Time runs from 0 at the first active row to 1 at the last. Each covariate has mean 0 and variance 1.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from .._data.covariates import Covariates, Names
from .._data.scaling import precise
from .._data.standardise import Units
from .._inputs.clock import Clock
from .._inputs.known import is_known, namespace
from .._jax.arrays import Leaf, real_dtype
from .._jax.module import Record
from .model.interface import Rows


class DoubleWord(NamedTuple):
    """A float64 number as the sum of two of the working precision, which `jit` cannot round."""

    high: Float[Leaf, "..."]
    low: Float[Leaf, "..."]

    @staticmethod
    def of(value: Leaf) -> "DoubleWord":
        xp = namespace(value)
        high = xp.asarray(value).astype(real_dtype())
        low = value - high if xp is np else xp.zeros_like(high)
        return DoubleWord(high, xp.asarray(low).astype(real_dtype()))

    def subtract_from(self, values: Leaf) -> Leaf:
        values = precise(values, self)
        return values - precise(self.high, values) - precise(self.low, values)


class Frame(Record):
    """The map from the user's times and covariates to `Rows`. A batch has one for each member.

    Attributes:
        clocks: The period of each cycle.
        origin: The first time.
        span: From the first time to the last.
        first_phases: What is subtracted from the phase in each cycle.
        centres: The covariates' means.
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
        first, last = _bounds(t, _usable(t, is_active))
        xp = namespace(first)
        span = xp.where(last > first, last - first, 1)
        # Rounded up, so that the last time does not map past 1.
        span = np.nextafter(span.astype(real_dtype()), np.inf) if xp is np else span
        phases = [clock.phase(first) for clock in clocks]
        phases = float(shifts_phases) * _detached(namespace(phases).stack(phases))
        values, names = covariates
        centres, spreads = _mean_and_std(_detached(values), _usable(values, is_active[:, None]))
        origin, centres = DoubleWord.of(first), DoubleWord.of(centres)
        spreads = spreads.astype(real_dtype())
        return Frame(clocks, origin, xp.asarray(span), phases, centres, spreads, names)

    def rows(self, t: Leaf, covariates: Leaf) -> Rows:
        """The rows at these times, with the batch's axes and then those of t."""
        batch, count = np.shape(self.span), self.spreads.shape[-1]

        def with_axes_of_t(x: Leaf) -> Leaf:
            x = np.asarray(x) if is_known(x) else x
            return x.reshape(batch + (1,) * t.ndim + x.shape[len(batch) :])

        origin, span, first_phases, centres, spreads = jax.tree.map(
            with_axes_of_t, (self.origin, self.span, self.first_phases, self.centres, self.spreads)
        )
        with np.errstate(invalid="ignore", over="ignore"):
            time = DoubleWord.of(_divide(origin.subtract_from(t), span))
            phases = [clock.phase_of_times(t) for clock in self.clocks]
            phases = namespace(phases).stack(phases, axis=-1)
            covariates = namespace(covariates).broadcast_to(covariates, (*batch, *t.shape, count))
            covariates = _divide(centres.subtract_from(covariates), spreads)
            return Rows(*time, phases - first_phases, covariates.astype(real_dtype()))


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


def _divide(values: Leaf, unit: Leaf) -> Leaf:
    """values / unit, where a value that is not finite does not spoil the unit's gradient."""
    if is_known(values, unit):
        return values / unit
    xp = namespace(values, unit)
    values, is_finite = values.astype(real_dtype()), xp.isfinite(values)
    return xp.where(is_finite, xp.where(is_finite, values, 0) / unit.astype(real_dtype()), values)


def _detached(value: Leaf) -> Leaf:
    return value if is_known(value) else jax.lax.stop_gradient(value)


def _usable(values: Leaf, is_active: Leaf) -> Leaf:
    """The rows that set the frame. Known values ignore traced weights, to keep their digits."""
    is_finite = namespace(values).isfinite(values)
    return is_finite if is_known(values) and not is_known(is_active) else is_finite & is_active


def _bounds(t: Leaf, where: Leaf) -> tuple[Leaf, Leaf]:
    xp = namespace(t, where)
    bounds = xp.min(xp.where(where, t, np.inf)), xp.max(xp.where(where, t, -np.inf))
    first, last = (xp.where(xp.any(where), bound, 0) for bound in bounds)
    return first, last


def _mean_and_std(columns: Leaf, where: Leaf) -> tuple[Leaf, Leaf]:
    """Of each column, without squares that could overflow. A constant column's mean is exact."""
    xp = namespace(columns, where)
    top = xp.max(xp.where(where, columns, -np.inf), axis=0, keepdims=True)
    top = xp.where(xp.isfinite(top), top, 0)
    count = xp.maximum(xp.sum(where.astype(columns.dtype), axis=0, keepdims=True), 1)
    mean = top + xp.sum(xp.where(where, columns - top, 0) / count, axis=0, keepdims=True)
    deviations = xp.where(where, columns - mean, 0)
    size = xp.max(xp.abs(deviations), axis=0, keepdims=True)
    size = xp.where(size > 0, size, 1)
    std = size * xp.sqrt(xp.sum((deviations / size) ** 2, axis=0, keepdims=True) / count)
    return mean[0], xp.where(std > 0, std, 1)[0]
