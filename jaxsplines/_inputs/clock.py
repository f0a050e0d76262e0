"""From the user's times, which may be dates, to phases on the unit circle."""

from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._jax.arrays import Leaf, as_real, epsilon, real_dtype
from .._jax.module import LightModule
from .._jax.padding import aligned_empty
from .._jax.types import Duration
from .dates import DATES, DURATIONS, NUMBERS, ZONED, in_days
from .known import is_known, namespace
from .numbers import as_positive
from .units import require_no_unit, unit_of
from .warning import warn

_MICROSECONDS_A_DAY = 86400e6

# Traced positions whose own rounding exceeds this share of a period are refused.
_COARSEST_PHASE = 1e-3


def as_times(value: object, name: str) -> tuple[Leaf, bool]:
    """Positions as numbers, and whether they were dates or durations.

    Those count days, dates from 1970-01-01 00:00. A date with a time zone is moved to UTC.
    """
    times, kind = in_days(value, name)
    return times, kind != NUMBERS


def as_durations(value: object, name: str) -> tuple[Leaf, bool]:
    """The same for lengths of time, which cannot be dates."""
    if isinstance(value, str) or hasattr(value, "freqstr"):
        raise ValueError(
            f"{name} is {value!r}; give a number in the unit of t, or for dates a timedelta"
        )
    times, kind = in_days(value, name)
    if kind == NUMBERS:
        require_no_unit(value, name, "give a plain number, in the unit of t")
    if kind not in (NUMBERS, DURATIONS):
        raise ValueError(f"{name} is a date; it must be a length of time, such as a timedelta")
    return times, kind == DURATIONS


class Clock(LightModule):
    """A period, and whether it was given as a duration. A batch has a period for each member.

    Attributes:
        dates: Whether a fit's dates had a time zone, if it had dates of one kind.
        label: The unit that a fit's column of times was labelled with.
        rounding: What the period will lose if JAX makes it float32, as `jit` does to a result.
    """

    period: Float[Leaf, "..."]
    is_dated: bool = eqx.field(static=True)
    dates: str | None = eqx.field(static=True, default=None)
    rounding: Float[Leaf, "..."] | None = None
    label: str | None = eqx.field(static=True, default=None)

    @staticmethod
    def of(period: object, name: str = "period") -> "Clock":
        if isinstance(period, Clock):
            return period
        days, is_dated = as_durations(period, name)
        return Clock(as_positive(days, name), is_dated)

    def of_fit(self, kinds: set[str], t: object) -> "Clock":
        """The clock that a fit keeps, whose data were given as t, with these kinds of times."""
        dates, rounding = kinds & {DATES, ZONED} or kinds & {DURATIONS}, self.rounding
        if rounding is None and real_dtype() == np.float32 and is_known(self.period):
            period = np.asarray(self.period, np.float64)
            rounding = np.asarray(period - period.astype(np.float32), np.float32)
        kind, label = dates.pop() if len(dates) == 1 else None, None if self.is_dated else _label(t)
        return Clock(self.period, self.is_dated, kind, rounding, label)

    def for_each_member(self, t: Leaf) -> tuple["Clock", Leaf]:
        """The clock and the times, both with the batch's axes and then those of t."""
        if self.period.ndim == 0:
            return self, t
        spread = (..., *(None,) * t.ndim)
        clock = jax.tree.map(lambda x: namespace(x).asarray(x)[spread], self)
        return clock, namespace(t).broadcast_to(t, self.period.shape + t.shape)

    def phase_of_queries(self, t: object) -> Leaf:
        clock, times = self.for_each_member(self.read(t))
        return clock.query_phase(times)

    @property
    def is_valid(self) -> Bool[Leaf, "..."]:
        return (self.period > 0) & (self.period < np.inf)

    def read(self, t: object, name: str = "t") -> Leaf:
        """The times of a query as numbers. A dated clock takes its own days as well as dates."""
        times, kind = in_days(t, name)
        if kind != NUMBERS:
            self.require_kind(True, name)
        elif self.label and (label := _label(t)) not in (None, self.label):
            warn(
                f"{name} is labelled {label}, but the fit's times were labelled {self.label}, and "
                "nothing is converted; give plain numbers in the fit's unit"
            )
        kinds = {kind, self.dates}
        if ZONED in kinds and kinds & {DATES, DURATIONS} and np.isfinite(times).any():
            warn(
                f"{name} has no time zone, but the fit's dates had one, so it is read as UTC; "
                "give dates in their zone, as with .tz_localize(zone)"
                if kind != ZONED
                else f"{name} has a time zone, but the fit's dates had none, so they are taken "
                "for UTC; if they were local, drop the zone with .tz_localize(None)"
            )
        return times

    def require_kind(self, is_dated: bool, name: str) -> None:
        if is_dated and not self.is_dated:
            raise ValueError(f"{name} holds dates, so the period must be a timedelta, not a number")
        if self.is_dated and not is_dated:
            raise ValueError(f"the period is a timedelta, so {name} must hold dates, not numbers")

    def cycles(self, t: Leaf) -> Leaf:
        """t / period, with NaN where t is not finite, and no NaN in the period's gradient."""
        if is_known(t, self.period):
            period = self._known_period()
            out = aligned_empty(t.shape, np.dtype(np.float64))
            return np.divide(np.asarray(t), period, out=out, dtype=np.float64)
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

    def query_phase(self, t: Leaf) -> Leaf:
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
