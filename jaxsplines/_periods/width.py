"""The standard error of a frequency, from the width of its peak."""

import numpy as np

from .judge import Judge

# In log evidence. A Gaussian falls by this much at two standard deviations.
_DROP = 2.0
_MOST_STEPS = 16


def frequency_std(judge: Judge, frequency: float, log_evidence: float) -> float:
    """A quarter of the width over which the evidence stays within `_DROP` of its maximum."""
    sides, reach = np.array([-1.0, 1.0]), np.full(2, 0.01 / judge.span)
    inside, outside = np.zeros(2), np.full(2, np.inf)
    for _ in range(_MOST_STEPS):
        drop = log_evidence - judge.rate(frequency + sides * reach).log_evidence
        is_inside = drop < _DROP
        inside, outside = np.where(is_inside, reach, inside), np.where(is_inside, outside, reach)
        factor = np.sqrt(_DROP / np.clip(np.nan_to_num(drop, nan=np.inf), _DROP / 9, 100 * _DROP))
        # The next try is where a parabola would have the drop, unless that is known to be wrong.
        guess = np.minimum(reach * factor, frequency)
        is_bracketed = (guess >= inside) & (guess <= outside)
        last, reach = reach, np.where(is_bracketed, guess, (inside + outside) / 2)
        if np.all(np.abs(reach / last - 1) < 0.1):
            break
    return float(reach.sum() / 4)
