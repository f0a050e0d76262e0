"""The origins and units in which a time series is solved, on which its result does not depend."""

from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from .._data.covariates import Names
from .._inputs.clock import Clock
from .._inputs.known import is_known, namespace
from .._jax.arrays import Leaf, real_dtype
from .._jax.module import LightModule
from .model.interface import Rows


class Split(NamedTuple):
    """A number as two of the working precision, so that `jit` cannot round it."""

    leading: Float[Leaf, "..."]
    rest: Float[Leaf, "..."]

    @staticmethod
    def of(value: Leaf) -> "Split":
        xp = namespace(value)
        leading = xp.asarray(value).astype(real_dtype())
        rest = value - leading if xp is np else xp.zeros_like(leading)
        return Split(leading, xp.asarray(rest).astype(real_dtype()))

    def taken_from(self, values: Leaf) -> Leaf:
        leading, rest = (precise(x, values) for x in self)
        return values - leading - rest


def precise(value: Leaf, *others: PyTree) -> Leaf:
    """In float64 if all are known, and else in the working precision."""
    return np.asarray(value, np.float64) if is_known(value, others) else value.astype(real_dtype())


class Frame(LightModule):
    """From the user's times and covariates to `Rows`. A batch has one for each member.

    Attributes:
        origin: The first time.
        first_phases: Those of the origin, from which the rows' phases count.
        centres: The covariates' means.
        spreads: Their standard deviations.
    """

    clocks: tuple[Clock, ...]
    origin: Split
    span: Float[Leaf, "..."]
    first_phases: Float[Leaf, "... cycle"]
    centres: Split
    spreads: Float[Leaf, "... p"]
    names: Names = eqx.field(static=True)

    @staticmethod
    def of(
        clocks: tuple[Clock, ...],
        t: Float[Leaf, " m"],
        covariates: Float[Leaf, "m p"],
        names: Names,
        counts: Bool[Leaf, " m"],
        shifts_phases: bool,
    ) -> "Frame":
        """Known times and covariates keep their digits, also where it is not known which count."""
        first, last = _ends(t, _usable(t, counts))
        xp = namespace(first)
        span = xp.where(last > first, last - first, 1)
        span = np.nextafter(span.astype(real_dtype()), np.inf) if xp is np else span
        phases = [clock.phase(first) for clock in clocks]
        phases = float(shifts_phases) * _constant(namespace(phases).stack(phases))
        centres, spreads = _moments(_constant(covariates), _usable(covariates, counts[:, None]))
        origin, spreads = Split.of(first), spreads.astype(real_dtype())
        return Frame(clocks, origin, xp.asarray(span), phases, Split.of(centres), spreads, names)

    def rows(self, t: Leaf, covariates: Leaf) -> Rows:
        """With the batch's axes, and then those of t."""
        batch, count = np.shape(self.span), self.spreads.shape[-1]

        def spread(x: Leaf) -> Leaf:
            return x.reshape(batch + (1,) * t.ndim + x.shape[len(batch) :])

        origin, span, first_phases, centres, spreads = jax.tree.map(
            lambda x: spread(np.asarray(x) if is_known(x) else x),
            (self.origin, self.span, self.first_phases, self.centres, self.spreads),
        )
        with np.errstate(invalid="ignore", over="ignore"):
            time = Split.of(_over(origin.taken_from(precise(t, origin)), span))
            phases = [
                clock.query_phase(times)
                for clock, times in (c.for_each_member(t) for c in self.clocks)
            ]
            phases = namespace(phases).stack(phases, axis=-1)
            covariates = namespace(covariates).broadcast_to(covariates, (*batch, *t.shape, count))
            covariates = _over(centres.taken_from(precise(covariates, centres)), spreads)
            return Rows(*time, phases - first_phases, covariates.astype(real_dtype()))


def _over(values: Leaf, unit: Leaf) -> Leaf:
    """A value that is not finite stays so, and does not spoil the unit's gradient."""
    if is_known(values, unit):
        return values / unit
    xp = namespace(values, unit)
    values, is_finite = values.astype(real_dtype()), xp.isfinite(values)
    return xp.where(is_finite, xp.where(is_finite, values, 0) / unit.astype(real_dtype()), values)


def _constant(value: Leaf) -> Leaf:
    return value if is_known(value) else jax.lax.stop_gradient(value)


def _usable(values: Leaf, counts: Leaf) -> Leaf:
    is_finite = namespace(values).isfinite(values)
    return is_finite if is_known(values) and not is_known(counts) else is_finite & counts


def _ends(t: Leaf, counts: Leaf) -> tuple[Leaf, Leaf]:
    xp = namespace(t, counts)
    ends = xp.min(xp.where(counts, t, np.inf)), xp.max(xp.where(counts, t, -np.inf))
    first, last = (xp.where(xp.any(counts), end, 0) for end in ends)
    return first, last


def _moments(columns: Leaf, counts: Leaf) -> tuple[Leaf, Leaf]:
    """Without squares that could overflow. A constant column is left exactly zero."""
    xp = namespace(columns, counts)
    top = xp.max(xp.where(counts, columns, -np.inf), axis=0, keepdims=True)
    top = xp.where(xp.isfinite(top), top, 0)
    count = xp.maximum(xp.sum(counts.astype(columns.dtype), axis=0, keepdims=True), 1)
    mean = top + xp.sum(xp.where(counts, columns - top, 0) / count, axis=0, keepdims=True)
    deviations = xp.where(counts, columns - mean, 0)
    size = xp.max(xp.abs(deviations), axis=0, keepdims=True)
    size = xp.where(size > 0, size, 1)
    spread = size * xp.sqrt(xp.sum((deviations / size) ** 2, axis=0, keepdims=True) / count)
    return mean[0], xp.where(spread > 0, spread, 1)[0]
