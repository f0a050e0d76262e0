"""A search among outliers, which the evidence of a spline cannot bear.

Clipping the data needs no period, and so gives first candidates and an honest false alarm. Each
candidate's robust fit then names its own outliers. It scores the evidence of the other rows, times
the probability of those outliers if they fall anywhere in the data's range.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from .._diagnostics.serial import serial_dependence
from .._operators.algebra import Operator
from .periodogram import WhiteJudge
from .polish import polish
from .rows import Rows
from .series import as_series
from .shortlist import FrequencyGrid

# In robust standard deviations.
_CLIPPED, _OUTLYING = 1.35, 4.0
_WINDOW, _FEWEST_KEPT = 9, 6


def _spread(residuals: Float[np.ndarray, "m c"]) -> Float[np.ndarray, " c"]:
    """A robust standard deviation. Where most are zero, it is that of the others."""
    sizes = np.ma.masked_equal(np.abs(residuals), 0)
    return np.ma.median(sizes, axis=0).filled(0) / 0.6745


def clipped(rows: Rows) -> tuple[Rows, Rows | None]:
    """The rows pulled in towards their median.

    If that wanders in time, also the rows without those that lie far from their neighbours.
    """
    used = np.flatnonzero(rows.counts)
    used = used[np.argsort(rows.t[used], stable=True)]
    t, y = rows.t[used], rows.y[used].reshape(len(used), -1)

    def about(middle: np.ndarray) -> np.ndarray:
        reach = _CLIPPED * _spread(y - middle)
        return np.clip(y, middle - reach, middle + reach)

    values, inliers = about(np.median(y, axis=0)), None
    if serial_dependence(t, values.__getitem__, None):
        longer = np.pad(y, ((_WINDOW // 2, _WINDOW // 2), (0, 0)), mode="reflect")
        middle = np.median(sliding_window_view(longer, _WINDOW, axis=0), axis=-1)
        values, inliers = about(middle), _without(rows, used, y - middle)
    whole = np.array(rows.y, np.float64)
    whole[used] = values.reshape(len(used), *rows.y.shape[1:])
    return rows._replace(y=whole), inliers


def _without(rows: Rows, used: np.ndarray, residuals: Float[np.ndarray, "n c"]) -> Rows:
    residuals = residuals - np.median(residuals, axis=0)
    is_kept: Bool[np.ndarray, " m"] = rows.counts.copy()
    is_kept[used] = np.all(np.abs(residuals) <= _OUTLYING * _spread(residuals), axis=1)
    return rows._replace(counts=is_kept) if is_kept.sum() >= _FEWEST_KEPT else rows


def best_inliers(
    rows: Rows,
    operator: Operator,
    grid: FrequencyGrid,
    frequencies: Float[np.ndarray, " k"],
    residuals_at: Callable[[float], Float[np.ndarray, "m ..."]],
    size: int,
) -> Rows:
    """The rows that the best candidate keeps. `residuals_at` gives a robust fit's."""
    used = np.flatnonzero(rows.counts)
    y = rows.y[used].reshape(len(used), -1)
    # However far an outlier lies, it must not be cheaper to explain than a near one.
    log_range = np.sum(np.log(np.maximum(4 * _OUTLYING * _spread(y - np.median(y, 0)), 1e-300)))

    def scored(frequency: float) -> tuple[float, float, Rows]:
        kept = _without(rows, used, residuals_at(frequency)[used].reshape(y.shape))
        judge = WhiteJudge(operator, as_series(kept), size)
        frequency, value = polish(judge, grid, np.array([frequency]), False)[0]
        counts = np.array([kept.counts.sum(), len(used) - kept.counts.sum()])
        return (
            value + counts @ np.log((counts + 1) / len(used)) - counts[1] * log_range,
            frequency,
            kept,
        )

    first = max(map(scored, frequencies), key=lambda found: found[0])
    return max(first, scored(first[1]), key=lambda found: found[0])[2]
