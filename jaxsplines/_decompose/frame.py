"""The coordinates in which a time series is solved, on which its result does not depend.

Time runs from 0 at the first active row to 1 at the last. Each covariate has mean 0 and variance 1
in the active rows.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from .._data.covariates import Covariates, CovariateScaling, Names
from .._data.double_word import DoubleWord, shifted_and_scaled, value_at
from .._data.scaling import precise
from .._inputs.clock import Clock
from .._inputs.known import detached, is_known, namespace
from .._jax.arrays import Leaf
from .._jax.module import Record
from .model.interface import Rows
from .standardise import Units


class Frame(Record):
    """The map from the user's times and covariates to `Rows`. A batch has one for each member.

    Attributes:
        clocks: The period of each cycle.
        origin: The first time.
        span: From the first time to the last.
        first_phases: What is subtracted from the phase in each cycle.
    """

    clocks: tuple[Clock, ...]
    origin: DoubleWord
    span: Float[Leaf, "..."]
    first_phases: Float[Leaf, "... cycle"]
    covariate_scaling: CovariateScaling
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
        origin = DoubleWord(*(value_at(part, first) for part in DoubleWord.of(t)))
        phases = [value_at(clock.phase(t), first) for clock in clocks]
        phases = float(shifts_phases) * detached(namespace(phases).stack(phases))
        span = _span(shifted_and_scaled(t, origin, np.ones(())).high, is_active)
        scaling = CovariateScaling.of(covariates.values, is_active)
        return Frame(clocks, origin, span, phases, scaling, covariates.names)

    def rows(self, t: Leaf, covariates: Leaf) -> Rows:
        """The rows at these times, with the batch's axes and then those of t."""
        batch, count = np.shape(self.span), self.covariate_scaling.spreads.shape[-1]

        def with_axes_of_t(x: Leaf) -> Leaf:
            x = np.asarray(x) if is_known(x) else x
            return x.reshape(batch + (1,) * t.ndim + x.shape[len(batch) :])

        origin, span, first_phases, scaling = jax.tree.map(
            with_axes_of_t, (self.origin, self.span, self.first_phases, self.covariate_scaling)
        )
        phases = [clock.phase_for_batch(t) for clock in self.clocks]
        phases = namespace(phases).stack(phases, axis=-1) - first_phases
        t = namespace(t).broadcast_to(t, (*batch, *t.shape))
        covariates = namespace(covariates).broadcast_to(covariates, (*t.shape, count))
        return Rows(*shifted_and_scaled(t, origin, span), phases, scaling.apply(covariates))


def line_columns(rows: Rows, has_trend: bool) -> Float[Leaf, "m b"]:
    """The columns with flat priors: the constant, the time if there is a trend, and covariates."""
    xp, time = namespace(rows), precise(rows.time, rows) + rows.rounding
    line = xp.stack([xp.ones_like(time), time][: 1 + has_trend], axis=1)
    return xp.concatenate([line, rows.covariates], axis=1)


def root_of_scaling(frame: Frame, units: Units) -> Float[Leaf, "... d"]:
    """The square root of the factor that standardises each parameter; the factor may overflow."""
    span, unit, weight = (
        precise(x, frame.span, units) for x in (frame.span, units.unit, units.weight)
    )
    xp = namespace(span, unit, weight)
    white, trend = 1 / unit / xp.sqrt(weight), span / unit * xp.sqrt(span)
    variance, timescale = 1 / unit, 1 / xp.sqrt(span)
    return xp.stack([white, trend, variance, timescale, *len(frame.clocks) * [variance]], axis=-1)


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
