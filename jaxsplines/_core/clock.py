"""From the user's times, which may be dates, to phases on the unit circle."""

import datetime
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .arrays import Leaf, as_real, epsilon, is_known, real_dtype
from .inputs import as_numbers, as_positive, is_missing

_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01")

# Traced positions whose own rounding exceeds this share of a period are refused.
_COARSEST_PHASE = 1e-3


def as_times(value: Any, name: str) -> tuple[Leaf, bool]:
    """Positions as numbers, and whether they were dates or durations.

    Those count days, dates from 1970-01-01 00:00. A date with a time zone is moved to UTC.
    """
    if not is_known(value):
        return as_numbers(value, name), False
    if isinstance(value, np.ma.MaskedArray):
        times, is_dated = as_times(value.data, name)
        return np.where(np.ma.getmaskarray(value), np.nan, times), is_dated
    if getattr(getattr(value, "dtype", None), "tz", None) is not None:
        value = value.to_numpy(dtype=f"datetime64[{value.dtype.unit}]")
    if isinstance(value, list | tuple) and value and np.ndim(value[0]) > 0:
        array = np.asarray(value, dtype=None if len({len(row) for row in value}) == 1 else object)
    else:
        array = np.asarray(value)
    if array.dtype.kind in "mM":
        return np.asarray(_days(array, name)), True
    if array.dtype == object and any(isinstance(entry, _TEMPORAL) for entry in array.ravel()):
        days = [_entry_in_days(entry, name) for entry in array.ravel()]
        return np.array(days).reshape(array.shape), True
    return as_numbers(array, name), False


_TEMPORAL = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def _days(array: Any, name: str) -> Any:
    if array.dtype.kind == "M":
        return (array - _EPOCH) / _DAY
    if np.datetime_data(array.dtype)[0] in ("Y", "M", "generic"):
        raise ValueError(f"{name} has a unit of no fixed length; give days, such as 365.2425")
    return array / _DAY


def _entry_in_days(entry: Any, name: str) -> float:
    if is_missing(entry):
        return np.nan
    if not isinstance(entry, _TEMPORAL):
        raise ValueError(f"{name} mixes dates with {entry!r}")
    if isinstance(entry, datetime.datetime) and entry.tzinfo is not None:
        entry = entry.astimezone(datetime.UTC).replace(tzinfo=None)
    if hasattr(entry, "to_numpy"):  # pandas keeps nanoseconds that the standard types drop.
        return float(_days(entry.to_numpy(), name))  # pyright: ignore[reportAttributeAccessIssue]
    if isinstance(entry, datetime.timedelta):
        return entry / datetime.timedelta(days=1)
    return float(_days(np.datetime64(entry) if isinstance(entry, datetime.date) else entry, name))


class Clock(eqx.Module):
    """A period, and whether it was given as a duration."""

    period: Float[Leaf, ""]
    is_dated: bool = eqx.field(static=True)

    @staticmethod
    def of(period: Any, name: str = "period") -> "Clock":
        if isinstance(period, Clock):
            return period
        days, is_dated = as_times(period, name)
        return Clock(as_positive(days, name), is_dated)

    @property
    def is_valid(self) -> Any:
        return (self.period > 0) & (self.period < np.inf)

    def read(self, t: Any, name: str = "t") -> Leaf:
        """The times of a query as numbers. A dated clock takes its own days as well as dates."""
        times, is_dated = as_times(t, name)
        if is_dated:
            self.require_kind(is_dated, name)
        return times

    def require_kind(self, is_dated: bool, name: str) -> None:
        if is_dated and not self.is_dated:
            raise ValueError(f"{name} holds dates, so the period must be a timedelta, not a number")
        if self.is_dated and not is_dated:
            raise ValueError(f"the period is a timedelta, so {name} must hold dates, not numbers")

    def cycles(self, t: Leaf) -> Leaf:
        """t / period, with NaN where t is not finite, and no NaN in the period's gradient."""
        if is_known(t, self.period):
            return np.asarray(np.asarray(t, np.float64) / np.asarray(self.period, np.float64))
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
            with np.errstate(invalid="ignore"):
                cycles -= np.floor(cycles)
        return cycles.astype(real_dtype(), copy=False)

    def resolves(self, t: Leaf) -> Any:
        """Whether the working precision is enough for each phase."""
        if is_known(t, self.period):
            return True
        return ~(jnp.abs(self.cycles(t)) * epsilon() > _COARSEST_PHASE)

    def query_phase(self, t: Leaf) -> Leaf:
        """As `phase`, but NaN where rounding would make it wrong."""
        resolves = self.resolves(t)
        return self.phase(t) if resolves is True else jnp.where(resolves, self.phase(t), np.nan)
