"""A time series whose period is not known: checked, centred, and without its units."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._core.arrays import Leaf
from .._core.types import Numbers
from .._frontend.data import as_data, per_measurement
from .._inputs.known import is_known, namespace
from .._inputs.numbers import require
from .._measurements.local import Samples

_FEWEST_POINTS = 3
_SECONDS_BEFORE_PROGRESS = 3.0


class Series(NamedTuple):
    """Known series hold only the points that count; traced ones hold zeros for the others.

    Attributes:
        t: The times less `middle`, which keeps their digits.
        y: The data less their mean, in multiples of `unit`.
        yerr: The stated errors in that unit, if there are any.
        is_valid: Whether traced input is in range.
    """

    t: Float[Leaf, " m"]
    y: Float[Leaf, "m ..."]
    yerr: Float[Leaf, " m"] | None
    counts: Bool[Leaf, " m"]
    middle: Float[Leaf, ""]
    unit: Float[Leaf, ""]
    is_valid: Bool[Leaf, ""]


def as_series(samples: Samples, y: Numbers, yerr: Numbers | None) -> Series:
    return _standardised(samples.t, as_data(y, samples), yerr)


def _standardised(t: Leaf, y: Leaf, yerr: Numbers | None) -> Series:
    if y.dtype.kind == "c":
        raise ValueError("y is complex; give its parts as two channels")
    stated = np.ones(()) if yerr is None else per_measurement(yerr, len(t), "yerr")
    shape, xp = y.shape[1:], namespace(t, y, stated)
    is_nan = namespace(y).isnan(y).reshape(len(t), -1)
    counts = ~is_nan.all(axis=1) & (stated != np.inf)
    rows = counts.reshape(-1, *(1,) * len(shape))
    checks = [
        (namespace(t).isfinite(t) | ~counts, t, "t", "it must be finite, or its y must be NaN"),
        (namespace(y).isfinite(y) | ~rows, y, "y", "it must be finite, or its whole row be NaN"),
        ((stated > 0) | (~counts if stated.ndim else False), stated, "yerr", "it must be positive"),
    ]
    for check in checks:
        require(*check)
    if is_known(counts) and counts.sum() < _FEWEST_POINTS:
        raise ValueError(
            f"y has {counts.sum()} value(s), but comparing periods needs {_FEWEST_POINTS} or more"
        )
    is_valid = xp.all(xp.stack([xp.all(c[0]) for c in checks])) & (counts.sum() >= _FEWEST_POINTS)
    stated = xp.broadcast_to(stated, counts.shape)
    if xp is np:
        t, y, stated, rows, counts = (x[counts] for x in (t, y, stated, rows, counts))

    t, middle = _centred(t, counts)
    # Known values are centred in float64 even if the rest is traced.
    y = _centred(y, rows if is_known(rows) or not is_known(y) else np.isfinite(y))[0]
    unit = xp.max(xp.abs(xp.where(rows, y, 0)))
    unit = xp.where(unit > 0, unit, 1)
    stated = None if yerr is None else xp.where(counts, stated, 0) / unit
    return Series(t, xp.where(rows, y, 0) / unit, stated, counts, middle, unit, is_valid)


def _centred(values: Leaf, counts: Leaf) -> tuple[Leaf, Leaf]:
    """The values less their mean, zero where they do not count, and that mean."""
    xp = namespace(values)
    counts = xp.isfinite(values) & (counts if xp is not np or is_known(counts) else True)
    # Taking one of them first leaves constant values exactly zero.
    first = xp.max(xp.where(counts, values, -np.inf), axis=0, keepdims=True)
    first = first if xp is np else jax.lax.stop_gradient(first)
    values = xp.where(counts, xp.where(counts, values, 0) - xp.where(first > -np.inf, first, 0), 0)
    size = xp.maximum(xp.sum(counts.astype(values.dtype), axis=0, keepdims=True), 1)
    mean = xp.sum(values, axis=0, keepdims=True) / size
    return xp.where(counts, values - mean, 0), (first + mean)[0]


def progress_bar(steps: Sequence[int], label: str, progress: bool) -> Iterator[int]:
    """The steps, with a bar if they prove slow. The first may compile, and so is not timed."""
    yield from steps[:1]
    if progress and len(steps) > 2:
        from tqdm import tqdm

        yield from tqdm(steps[1:], label, leave=False, delay=_SECONDS_BEFORE_PROGRESS)
    else:
        yield from steps[1:]
