"""A time series whose period is not known: centred, and without its units."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._inputs.known import is_known, namespace
from .._jax.arrays import Leaf
from .rows import Rows

# A row whose error bar is this many times the signal's size says nothing of the centre or the unit.
_VAGUE = 100
# A deviation of more error bars than this is signal.
_NOISE_REACH = 6
# In multiples of the unit. Past it the signal is lost in a row's noise, whatever the size of that.
_LARGEST_ERROR = 1e4


class Series(NamedTuple):
    """Known series hold only the points that count; traced ones hold zeros for the others.

    Attributes:
        t: The times less `middle`, which keeps their digits.
        y: The data less their mean, in a unit in which they have a size of 1.
        yerr: The stated errors in that unit, if there are any.
        log_shrinkage: Rows with vast errors are divided further, so that the precision holds their
            squares. This sums the logarithms of those divisors.
        is_valid: Whether traced input is in range.
    """

    t: Float[Leaf, " m"]
    y: Float[Leaf, "m ..."]
    yerr: Float[Leaf, " m"] | None
    counts: Bool[Leaf, " m"]
    middle: Float[Leaf, ""]
    log_unit: Float[Leaf, ""]
    log_shrinkage: Float[Leaf, ""]
    is_valid: Bool[Leaf, ""]


def as_series(rows: Rows) -> Series:
    t, y, yerr, counts, is_valid = rows
    xp = namespace(rows)
    stated = xp.broadcast_to(0.0 if yerr is None else yerr, counts.shape)
    if xp is np:
        t, y, stated, counts = (x[counts] for x in (t, y, stated, counts))
    t, middle = _centred(t, counts if is_known(counts) or not is_known(t) else np.isfinite(t))
    if xp is not np and is_known(y):  # Float64 takes their offset before the rest rounds them.
        y = y - np.ma.median(np.ma.masked_invalid(y), axis=0, keepdims=True).filled(0)

    def by_row(values: Leaf) -> Leaf:
        return values.reshape(-1, *(1,) * (y.ndim - 1))

    y, stated = xp.where(by_row(counts), y, 0), xp.where(counts, stated, 0)
    is_telling, small_error = counts, 0.0
    if yerr is not None:
        is_telling, small_error = _telling_rows(*map(_detached, (y, stated)), counts)
    y = xp.where(by_row(counts), _centred(y, by_row(is_telling))[0], 0)
    unit = xp.maximum(xp.max(xp.abs(xp.where(by_row(is_telling), y, 0))), small_error)
    unit = xp.where(unit > 0, unit, 1)

    # The derivative of a quotient squares the divisor, so only a divisor of 1 has a derivative.
    size = _detached(unit)
    divisors, one = xp.maximum(size, _detached(stated) / _LARGEST_ERROR), unit / size
    return Series(
        t,
        y / by_row(divisors) / one,
        None if yerr is None else stated / divisors / one,
        counts,
        middle,
        xp.log(size) + xp.log(one),
        xp.sum(xp.log(divisors) - xp.log(size)),
        is_valid,
    )


def _telling_rows(y: Leaf, yerr: Leaf, counts: Leaf) -> tuple[Leaf, Leaf]:
    """The rows whose error bars do not dwarf the signal, and the lower quartile of the bars."""
    xp = namespace(y, yerr, counts)
    y, errors = y.reshape(len(counts), -1), xp.where(counts, yerr, np.inf)
    quartile = xp.sort(errors)[counts.sum() // 4]
    deviation = xp.max(xp.abs(y - y[xp.argmin(errors)][None]), axis=1)
    signal = xp.maximum(xp.max(deviation / _NOISE_REACH - errors) * _NOISE_REACH, quartile)
    return counts & (errors / _VAGUE <= signal), xp.where(counts.any(), quartile, 0)


def _centred(values: Leaf, counts: Leaf) -> tuple[Leaf, Leaf]:
    """The values less the mean of those that count, or zero if not finite; and that mean."""
    xp = namespace(values, counts)
    is_finite = xp.isfinite(values)
    counts = is_finite & counts
    # Taking one of them first leaves constant values exactly zero.
    first = _detached(xp.max(xp.where(counts, values, -np.inf), axis=0, keepdims=True))
    first = xp.where(first > -np.inf, first, 0)
    values = xp.where(is_finite, values, 0) - first
    size = xp.maximum(xp.sum(counts.astype(values.dtype), axis=0, keepdims=True), 1)
    mean = xp.sum(xp.where(counts, values, 0) / size, axis=0, keepdims=True)
    return xp.where(is_finite, values - mean, 0), (first + mean)[0]


def _detached(values: Leaf) -> Leaf:
    return values if is_known(values) else jax.lax.stop_gradient(values)
