"""From the user's times, which may be dates, to phases on the unit circle."""

from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._diagnostics.times import (
    warn_of_other_day_of_month,
    warn_of_other_time_zone,
    warn_of_other_unit,
)
from .._jax.arrays import Leaf, as_real, epsilon, positive_field, real_dtype
from .._jax.module import Record
from .._jax.types import Duration
from .dates import DATES, DURATIONS, NUMBERS, YEAR, ZONED, day_of_month, in_days, offset_in_days
from .known import is_known, namespace
from .numbers import as_positive, is_plain
from .units import require_no_unit, unit_of

_MICROSECONDS_A_DAY = 86400e6

# Traced positions whose own rounding exceeds this share of a period are refused.
_COARSEST_PHASE = 1e-3
# Dates in fewer months than this are not taken for a monthly series.
_FEWEST_MONTHS = 3
_TIMEDELTA = f"a timedelta, such as datetime.timedelta(days={YEAR}) for a year"


def as_times(value: object, name: str) -> tuple[Leaf, bool]:
    """Positions as numbers, and whether they were dates or durations.

    Durations become days, and dates become days since 1970-01-01, in UTC if they have a zone.
    """
    times, kind = in_days(value, name)
    return times, kind != NUMBERS


def as_durations(value: object, name: str) -> tuple[Leaf, bool]:
    """Lengths of time as numbers, and whether they were durations, which count days."""
    if isinstance(value, str):
        raise ValueError(
            f"{name} is {value!r}; give a number in the unit of t, or for dates {_TIMEDELTA}"
        )
    if hasattr(value, "rollforward"):
        return np.asarray(offset_in_days(value, name)), True
    times, kind = in_days(value, name)
    if kind == NUMBERS:
        require_no_unit(value, name, "give a plain number, in the unit of t")
    if kind not in (NUMBERS, DURATIONS):
        raise ValueError(f"{name} is a date; it must be a length of time, such as a timedelta")
    return times, kind == DURATIONS


class Clock(Record):
    """A period with the kind of time that it measures: the map from times to phases.

    A batch of fits has one period for each member.

    Attributes:
        is_dated: Whether the period was given as a duration. It then counts days.
        time_kind: The kind of a fit's times, if they were dates or durations of one kind.
        rounding: What the period loses if JAX rounds it to float32, as `jit` does to a result.
        label: The unit that a fit's column of times was labelled with.
        day_of_month: "first" or "last", if all of a fit's dates were on that day of their months.
    """

    period: Float[Leaf, "..."] = positive_field()
    is_dated: bool = eqx.field(static=True, default=False)
    time_kind: str | None = eqx.field(static=True, default=None)
    rounding: Float[Leaf, "..."] | None = None
    label: str | None = eqx.field(static=True, default=None)
    day_of_month: str | None = eqx.field(static=True, default=None)

    @staticmethod
    def of(period: object, name: str = "period") -> "Clock":
        if isinstance(period, Clock):
            return period
        days, is_dated = (period, False) if is_plain(period) else as_durations(period, name)
        return Clock(as_positive(days, name), is_dated)

    def for_fit(self, kinds: set[str], t: object, days: Leaf | None = None) -> "Clock":
        """The clock that a fit keeps, whose times were given as t and were of these kinds.

        `days` are those times as numbers, if they are the times of samples.
        """
        dates, rounding = kinds & {DATES, ZONED} or kinds & {DURATIONS}, self.rounding
        if rounding is None and real_dtype() == np.float32 and is_known(self.period):
            period = np.asarray(self.period, np.float64)
            rounding = np.asarray(period - period.astype(np.float32), np.float32)
        kind, label = dates.pop() if len(dates) == 1 else None, None if self.is_dated else _label(t)
        day = None if days is None else day_of_month(days, kind, _FEWEST_MONTHS)
        return Clock(self.period, self.is_dated, kind, rounding, label, day)

    def for_each_member(self, t: Leaf) -> tuple["Clock", Leaf]:
        """The clock and the times, both with the batch's axes and then those of t."""
        if self.period.ndim == 0:
            return self, t
        new_axes = (..., *(None,) * t.ndim)
        clock = jax.tree.map(lambda x: namespace(x).asarray(x)[new_axes], self)
        return clock, namespace(t).broadcast_to(t, self.period.shape + t.shape)

    def read_phase(self, t: object) -> Leaf:
        """The phases of times as the user gives them, with the batch's axes first."""
        return self.phase_for_batch(self.read(t))

    def phase_for_batch(self, t: Leaf) -> Leaf:
        clock, times = self.for_each_member(t)
        return clock.phase_or_nan(times)

    @property
    def is_valid(self) -> Bool[Leaf, "..."]:
        """Whether a traced period is in range. A known one was checked when it was given."""
        return (self.period > 0) & (self.period < np.inf)

    def read(self, t: object, name: str = "t") -> Leaf:
        """A query's times as numbers. If the period is a timedelta, plain numbers count days."""
        times, kind = in_days(t, name)
        if kind != NUMBERS:
            self.require_kind(True, name)
        elif self.label and (label := _label(t)) not in (None, self.label):
            warn_of_other_unit(name, label, self.label)
        kinds = {kind, self.time_kind}
        if ZONED in kinds and kinds & {DATES, DURATIONS} and np.isfinite(times).any():
            warn_of_other_time_zone(name, is_zoned=kind == ZONED)
        if self.day_of_month and day_of_month(times, kind) not in (None, self.day_of_month):
            warn_of_other_day_of_month(name, self.day_of_month)
        return times

    def require_kind(self, is_dated: bool, name: str) -> None:
        if is_dated and not self.is_dated:
            raise ValueError(
                f"{name} holds dates, so the period must be {_TIMEDELTA}, not a number"
            )
        if self.is_dated and not is_dated:
            raise ValueError(f"the period is a timedelta, so {name} must hold dates, not numbers")

    def cycles(self, t: Leaf) -> Leaf:
        """t / period. A t that is not finite puts no NaN into the period's gradient."""
        if is_known(t, self.period):
            return np.asarray(np.asarray(t, np.float64) / self._known_period())
        t, period = as_real(t), as_real(self.period)
        is_usable = jnp.isfinite(t) & (period > 0)
        return jnp.where(
            is_usable, jnp.where(is_usable, t, 0) / jnp.where(period > 0, period, 1), np.nan
        )

    def phase(self, t: Leaf) -> Leaf:
        """The place in the cycle, from 0 to 1. Known times are reduced in float64."""
        cycles = self.cycles(t)
        if not is_known(cycles):
            return cycles - jnp.floor(cycles)
        if cycles.size and not (cycles.min() >= 0 and cycles.max() < 1):
            t, period = np.asarray(t, np.float64), self._known_period()
            if self.is_dated:
                t, period = _in_microseconds(t), _in_microseconds(period)
            # Subtracting before dividing is exact for whole numbers, so that repeats stay repeats.
            with np.errstate(invalid="ignore"):
                cycles = np.asarray((t - np.floor(cycles) * period) / period)
                cycles -= np.floor(cycles)
        return cycles.astype(real_dtype(), copy=False)

    def _known_period(self) -> np.ndarray:
        period = np.asarray(self.period, np.float64)
        was_rounded = self.rounding is not None and self.period.dtype == np.float32
        return period + np.asarray(self.rounding) if was_rounded else period

    def resolves(self, t: Leaf) -> Leaf | bool:
        """Whether the working precision is enough for each phase."""
        if is_known(t, self.period):
            return True
        return ~(jnp.abs(self.cycles(t)) * epsilon() > _COARSEST_PHASE)

    def phase_or_nan(self, t: Leaf) -> Leaf:
        """As `phase`, but NaN where rounding would make it wrong."""
        resolves = self.resolves(t)
        return self.phase(t) if resolves is True else jnp.where(resolves, self.phase(t), np.nan)


# A period as a user gives it, or as the library passes it on.
Period: TypeAlias = Duration | Clock


def _label(t: object) -> str | None:
    return None if (unit := unit_of(t)) is None else str(unit)


def _in_microseconds(days: np.ndarray) -> np.ndarray:
    """Whole numbers, if that is what they were before they were rounded to days."""
    count = days * _MICROSECONDS_A_DAY
    with np.errstate(invalid="ignore"):
        is_whole = np.abs(count - np.round(count)) <= 2 * np.finfo(float).eps * np.abs(count)
    return np.where(is_whole, np.round(count), count)
