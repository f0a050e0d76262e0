"""The user's times, data and error bars: checked, and with the rows that count marked."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._data.checks import as_data, per_measurement
from .._data.duplicates import repeated_rows
from .._inputs.clock import as_times
from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_numbers, require, without_spare_axis
from .._inputs.units import in_unit_of
from .._inputs.warning import warn
from .._jax.arrays import Leaf
from .._jax.types import Numbers, Times
from .._measurements.local import Samples, holds_dates

FEWEST_POINTS = 3
_ONE_SERIES = "give one series at a time"


class Rows(NamedTuple):
    """All that the user gave, in their order and units.

    Attributes:
        counts: False where t or y is missing, yerr is infinite, or the row is a copy.
        is_valid: Whether traced input is in range.
    """

    t: Float[Leaf, " m"]
    y: Float[Leaf, "m ..."]
    yerr: Float[Leaf, "..."] | None
    counts: Bool[Leaf, " m"]
    is_valid: Bool[Leaf, ""]


def as_samples(t: Times) -> Samples:
    if (times := without_spare_axis(as_times(t, "t")[0], 1)).ndim > 1:
        raise ValueError(f"t must be a vector, but has shape {times.shape}; {_ONE_SERIES}")
    return Samples(t)


def as_rows(samples: Samples, y: Numbers, yerr: Numbers | None) -> Rows:
    t, data, stated = samples.t, _as_channels(y, samples), np.ones(())
    if yerr is not None:
        stated = per_measurement(in_unit_of(y, yerr, "yerr"), len(t), "yerr")
    is_missing = namespace(data).isnan(data).reshape(len(t), -1).all(axis=1)
    counts = ~is_missing & ~namespace(t).isnan(t) & (stated != np.inf)
    is_idle = ~counts.reshape(-1, *(1,) * (data.ndim - 1))
    checks = [
        (namespace(t).isfinite(t) | ~counts, t, "t", "it must be finite, or NaN to leave it out"),
        (
            namespace(data).isfinite(data) | is_idle,
            data,
            "y",
            "it must be finite, or its whole row be NaN",
        ),
        (
            (stated > 0) | (~counts if stated.ndim else False),
            stated,
            "yerr",
            "it must be positive, or inf to leave its point out",
        ),
    ]
    for check in checks:
        require(*check)
    counts = _without_copies(counts, repeated_rows(t, data, counts))
    if is_known(counts) and counts.sum() < FEWEST_POINTS:
        raise ValueError(
            f"y has {counts.sum()} value(s) that count, but comparing periods needs "
            f"{FEWEST_POINTS} or more"
        )
    xp = namespace(t, data, stated)
    is_valid = xp.all(xp.stack([xp.all(c[0]) for c in checks])) & (counts.sum() >= FEWEST_POINTS)
    return Rows(t, data, None if yerr is None else stated, counts, is_valid)


def require_like_times(samples: Samples, is_duration: bool, name: str) -> None:
    if holds_dates(samples) and not is_duration:
        raise ValueError(f"t holds dates, so {name} must be a timedelta, not a number")
    if is_duration and not holds_dates(samples):
        raise ValueError(f"{name} is a timedelta, so t must hold dates, not numbers")


def _as_channels(y: Numbers, samples: Samples) -> Float[Leaf, "m ..."]:
    data = without_spare_axis(as_numbers(y, "y", allow_complex=True), 2)
    if data.dtype.kind == "c":
        raise ValueError("y is complex; give its parts as two channels")
    if data.ndim > 2:
        raise ValueError(f"y must have shape (M,) or (M, C), but has {data.shape}; {_ONE_SERIES}")
    return as_data(data, samples)


def _without_copies(counts: Bool[Leaf, " m"], is_copy: Leaf | None) -> Bool[Leaf, " m"]:
    """A copy agrees with its original at every period, as only a signal without noise would."""
    if is_copy is None:
        return counts
    if is_known(is_copy):
        warn(
            f"{is_copy.sum()} row(s), the first at index {is_copy.argmax()}, repeat the time and "
            "the value of another, which noise would not do. They are taken for copies, and left "
            "out; remove them to silence this."
        )
    return counts & ~is_copy
