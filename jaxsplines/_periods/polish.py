"""Climbing from many frequencies at once to the nearest maxima of the evidence."""

import numpy as np
from jaxtyping import Float

from .judge import Judge
from .progress import progress_bar
from .shortlist import FrequencyGrid

_FEWEST_CLIMBERS = 12
_MOST_STEPS = 40
# In log evidence: a gain not worth a step, for the leader and for those far behind it.
_TOLERANCE, _SHARE_OF_LAG = 1e-3, 0.01


def polish(
    judge: Judge, grid: FrequencyGrid, starts: Float[np.ndarray, " n"], progress: bool
) -> Float[np.ndarray, "k 2"]:
    """Ranks the starts, and returns rows (frequency, log evidence) for the best, highest first."""
    value, parameters = judge.rate(starts, progress)
    value = np.where(np.isfinite(value), value, -np.inf)
    best = np.argsort(-value, stable=True)[: max(_FEWEST_CLIMBERS, judge.batch_size)]
    frequency, value = starts[best], value[best]
    slope = np.nan_to_num(judge.slopes(frequency, parameters[best]))
    step = np.sign(slope) * grid.step / 2
    for _ in progress_bar(range(_MOST_STEPS), "polishing", progress):
        step = np.clip(frequency + step, grid.low, grid.high) - frequency
        lag = value.max() - np.maximum(value, -1e300)
        moving = np.flatnonzero(np.abs(slope * step) > _TOLERANCE + _SHARE_OF_LAG * lag)
        if len(moving) == 0:
            break
        tried, old_slope = step[moving], slope[moving]
        new_value, parameters = judge.rate(frequency[moving] + tried)
        new_slope = np.nan_to_num(judge.slopes(frequency[moving] + tried, parameters))
        is_better = new_value > value[moving]
        # Where the slope would vanish, by the secant, as a share of the step that was tried.
        fall = 1 - new_slope / old_slope
        share = 1 / np.maximum(fall, 1 / 3)
        retreat = np.clip(np.where(fall > 1, share, 0.25), 0.1, 0.5)
        step[moving] = tried * np.where(is_better, share - 1, retreat)
        moved = moving[is_better]
        frequency[moved] += tried[is_better]
        value[moved], slope[moved] = new_value[is_better], new_slope[is_better]
    return np.stack([frequency, value], axis=1)[np.argsort(-value, stable=True)]
