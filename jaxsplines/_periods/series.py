"""The user's times, data and error bars: checked, and then centred and freed of their units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._data.reader import BY_NAN, read
from .._data.suspect_rows import without_copies
from .._inputs.clock import as_durations, as_times
from .._inputs.known import detached, is_known, namespace
from .._inputs.numbers import as_numbers, without_spare_axis
from .._jax.arrays import Leaf, along_first_axis
from .._jax.types import Durations, Numbers, Times
from .._measurements.local import Samples, holds_dates

# A mean, a signal and a noise level need one row each.
FEWEST_ROWS = 3
# An error bar of over this many times the signal's size may belong to a fill value, so its row
# does not help to set the centre or the unit.
_VAGUE_ERROR = 100
# Gaussian noise stays within this many error bars, so a larger deviation is signal.
_NOISE_LIMIT = 6
# The largest error bar, in the series's unit. Float32 still holds the square of its weight.
_LARGEST_ERROR = 1e4
_ONE_SERIES = "give one series at a time"


class Rows(NamedTuple):
    """The data in the user's order and units.

    Attributes:
        is_active: False where t or y is missing, yerr is infinite, or the row is a copy.
        is_valid: Whether traced input is in range.
    """

    t: Float[Leaf, " m"]
    y: Float[Leaf, "m ..."]
    yerr: Float[Leaf, "..."] | None
    is_active: Bool[Leaf, " m"]
    is_valid: Bool[Leaf, ""]

    def select(self, mask: Bool[np.ndarray, " m"]) -> "Rows":
        """The known rows where the mask is true, each with an error bar of its own."""
        yerr = None if self.yerr is None else np.broadcast_to(self.yerr, mask.shape)[mask]
        return Rows(self.t[mask], self.y[mask], yerr, self.is_active[mask], self.is_valid)


class Series(NamedTuple):
    """Standardised data. Known ones hold only the active rows; traced ones hold zeros for the rest.

    Attributes:
        t: The times less `mean_time`, which keeps their digits.
        y: The data less their mean, in a unit in which their largest size is 1.
        yerr: The stated errors in that unit, if there are any.
        log_divisors: Rows with vast errors are divided further, so that the precision holds their
            squares. This sums the logarithms of those divisors.
    """

    t: Float[Leaf, " m"]
    y: Float[Leaf, "m ..."]
    yerr: Float[Leaf, " m"] | None
    is_active: Bool[Leaf, " m"]
    mean_time: Float[Leaf, ""]
    log_unit: Float[Leaf, ""]
    log_divisors: Float[Leaf, ""]
    is_valid: Bool[Leaf, ""]


def read_times(t: Times) -> Samples:
    if (times := without_spare_axis(as_times(t, "t")[0], 1)).ndim > 1:
        raise ValueError(f"t must be a vector, but has shape {times.shape}; {_ONE_SERIES}")
    return Samples(t)


def read_periods(periods: Durations, samples: Samples, name: str) -> Float[Leaf, "..."]:
    """Periods as numbers in the unit of the times, which is days for dates."""
    lengths, is_duration = as_durations(periods, name)
    if holds_dates(samples) and not is_duration:
        raise ValueError(f"t holds dates, so {name} must be a timedelta, not a number")
    if is_duration and not holds_dates(samples):
        raise ValueError(f"{name} is a timedelta, so t must hold dates, not numbers")
    return lengths


def read_rows(samples: Samples, y: Numbers, yerr: Numbers | None) -> Rows:
    if (shape := without_spare_axis(as_numbers(y, "y", allow_complex=True), 2).shape)[2:]:
        raise ValueError(f"y must have shape (M,) or (M, C), but has {shape}; {_ONE_SERIES}")
    data = read(samples, y, yerr=yerr, missing=BY_NAN, checks_working_range=False)
    if data.y.dtype.kind == "c":
        raise ValueError("y is complex; give its parts as two channels")
    # A copy agrees with its original at every period, as only a signal without noise would.
    data, t = without_copies(data, "average them"), samples.t
    is_active = namespace(data.weights).broadcast_to(data.weights > 0, t.shape)
    if is_known(is_active) and is_active.sum() < FEWEST_ROWS:
        raise ValueError(
            f"y has {is_active.sum()} value(s) that count, but comparing periods needs "
            f"{FEWEST_ROWS} or more"
        )
    is_finite = namespace(data.y).isfinite(data.y).reshape(len(t), -1).all(axis=1)
    is_finite = is_finite & namespace(t).isfinite(t)
    is_valid = (
        (is_finite | ~is_active).all() & data.has_valid_yerr & (is_active.sum() >= FEWEST_ROWS)
    )
    return Rows(t, data.y, data.yerr, is_active, is_valid)


def standardise(rows: Rows) -> Series:
    xp = namespace(rows)
    t, y, yerr, is_active, is_valid = rows.select(np.asarray(rows.is_active)) if xp is np else rows
    has_known_mask = is_known(is_active) or not is_known(t)
    t, mean_time = _centred(t, is_active if has_known_mask else np.isfinite(t))
    if xp is not np and is_known(y):  # Remove their offset in float64, before JAX rounds them.
        y = y - np.ma.median(np.ma.masked_invalid(y), axis=0, keepdims=True).filled(0)

    y, errors = (
        xp.where(along_first_axis(is_active, y), y, 0),
        xp.where(is_active, 0.0 if yerr is None else yerr, 0),
    )
    is_precise, small_error = is_active, 0.0
    if yerr is not None:
        is_precise, small_error = _precise_rows(detached(y), detached(errors), is_active)
    y = xp.where(along_first_axis(is_active, y), _centred(y, along_first_axis(is_precise, y))[0], 0)
    unit = xp.maximum(xp.max(xp.abs(xp.where(along_first_axis(is_precise, y), y, 0))), small_error)
    unit = xp.where(unit > 0, unit, 1)

    # The derivative of a quotient squares the divisor, so only a divisor of 1 has a derivative.
    size = detached(unit)
    divisors, one = xp.maximum(size, detached(errors) / _LARGEST_ERROR), unit / size
    return Series(
        t,
        y / along_first_axis(divisors, y) / one,
        None if yerr is None else errors / divisors / one,
        is_active,
        mean_time,
        xp.log(size) + xp.log(one),
        xp.sum(xp.log(divisors) - xp.log(size)),
        is_valid,
    )


def _precise_rows(y: Leaf, yerr: Leaf, is_active: Leaf) -> tuple[Leaf, Leaf]:
    """The rows whose error bars are not far above the signal, and the bars' lower quartile."""
    xp = namespace(y, yerr, is_active)
    y, errors = y.reshape(len(is_active), -1), xp.where(is_active, yerr, np.inf)
    quartile = xp.sort(errors)[is_active.sum() // 4]
    deviation = xp.max(xp.abs(y - y[xp.argmin(errors)][None]), axis=1)
    signal = xp.maximum(xp.max(deviation / _NOISE_LIMIT - errors) * _NOISE_LIMIT, quartile)
    return is_active & (errors / _VAGUE_ERROR <= signal), xp.where(is_active.any(), quartile, 0)


def _centred(values: Leaf, mask: Leaf) -> tuple[Leaf, Leaf]:
    """The values less their mean over the mask, or zero where they are not finite; and the mean."""
    xp = namespace(values, mask)
    is_finite = xp.isfinite(values)
    mask = is_finite & mask
    # Subtracting one of the values first leaves constant values exactly zero.
    first = detached(xp.max(xp.where(mask, values, -np.inf), axis=0, keepdims=True))
    first = xp.where(first > -np.inf, first, 0)
    values = xp.where(is_finite, values, 0) - first
    count = xp.maximum(xp.sum(mask.astype(values.dtype), axis=0, keepdims=True), 1)
    mean = xp.sum(xp.where(mask, values, 0) / count, axis=0, keepdims=True)
    return xp.where(is_finite, values - mean, 0), (first + mean)[0]
