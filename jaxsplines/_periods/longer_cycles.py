"""Whether a period in evenly spaced data is one of q unequal peaks in a cycle of p whole steps.

One smoothness serves a whole cycle, so the evidence favours 3 months over a year of four sharp
quarters, and 3.5 days over a week with two busy days. An F-test asks instead whether the means of
the p steps hold more than the period p / q explains. Its degrees of freedom are Huynh and Feldt's
(1976), which allow for noise that is uneven or correlated within a cycle.
"""

import math

import numpy as np
from jaxtyping import Float, Int

from .rows import Rows
from .series import Series
from .shortlist import FrequencyGrid
from .visits import visit_means, visit_numbers

# In steps: how far from even the times may be, as months are; and the longest period looked at.
_JITTER, _LONGEST = 0.15, 32
# A week of hours has harmonics up to the 84th, and a year has twelve months that may differ.
_MOST_PEAKS, _MOST_REPEATS, _FEWEST_CYCLES = 84, 12, 3
_MOST_ROWS, _MOST_CYCLES = 2**14, 64
# An error bar is vague past this many typical ones, and past the spread of the data.
_VAGUE = 3
# In standard errors.
_SIGNIFICANT = 3.5
# Of the pattern's variance: what no cycle of that period holds, and what only a jagged one does.
_UNEXPLAINED, _UNRESOLVED = 0.01, 0.1


def longer_cycle(
    series: Series, frequency: float, error: float, grid: FrequencyGrid
) -> float | None:
    """The frequency of the plainest such cycle in the range, if there is one.

    Args:
        error: How far `frequency` may be from that of the cycle's peaks.
    """
    means = visit_means(series, visit_numbers(series.t, grid))
    rows = _telling(means)[:_MOST_ROWS]
    if (even := _even_steps(means.t[rows])) is None:
        return None
    (index, step), y = even, np.reshape(means.y[rows], (len(rows), -1))
    if not 1 / _LONGEST < frequency * step < 0.55:
        return None
    scores = {}
    for n_peaks in range(2, _MOST_PEAKS + 1):
        n_steps = round(n_peaks / (frequency * step))
        own = 1 / (n_steps * step)
        is_possible = own >= grid.low and _FEWEST_CYCLES * n_steps <= index[-1] + 1
        is_near = abs(n_peaks * own - frequency) <= error
        if is_possible and is_near and math.gcd(n_steps, n_peaks) <= _MOST_REPEATS:
            scores[own] = _excess(index, y, n_steps, n_peaks)
    best = max(scores, key=scores.__getitem__, default=None)
    return best if best is not None and scores[best] > _SIGNIFICANT else None


def _telling(rows: Rows) -> Int[np.ndarray, " n"]:
    """The test weighs all rows alike, so it does without those of far larger error bars."""
    if rows.yerr is None:
        return np.arange(len(rows.t))
    precise = rows.y[rows.yerr <= np.quantile(rows.yerr, 0.25)]
    typical = max(np.quantile(rows.yerr, 0.25), np.std(precise, axis=0).max() / _VAGUE)
    return np.flatnonzero(rows.yerr <= _VAGUE * typical)


def _even_steps(t: Float[np.ndarray, " m"]) -> tuple[Int[np.ndarray, " m"], float] | None:
    """The number of each sorted time's step, and a step's length; None if they are uneven."""
    gaps = np.diff(t)
    if not gaps.any():
        return None
    index = np.append(0, np.cumsum(np.round(gaps / np.median(gaps[gaps > 0]))))
    step, start = np.polyfit(index / index[-1], t, 1) / [index[-1], 1]
    is_even = np.abs(t - start - step * index).max() < _JITTER * step
    return (index.astype(np.int64), float(step)) if is_even else None


def _excess(
    index: Int[np.ndarray, " m"], y: Float[np.ndarray, "m c"], n_steps: int, n_peaks: int
) -> float:
    """What the longer cycle adds, in standard errors; zero if that is a trifle."""
    pattern, size = _means(index % n_steps, y)
    if (n_repeats := math.gcd(n_steps, n_peaks)) > 1:
        (simple, n_simple), least = _means(index % (n_steps // n_repeats), y), _UNEXPLAINED
    else:
        # Here the period itself can take any values, with harmonics too quick for the sampling.
        harmonics = n_peaks * np.arange(n_steps // (2 * n_peaks) + 1)
        angles = 2 * np.pi * np.outer(index % n_steps, harmonics) / n_steps
        basis = np.hstack([np.cos(angles), np.sin(angles)])
        weights, _, n_simple, _ = np.linalg.lstsq(basis, y)
        simple, least = basis @ weights, _UNRESOLVED
    added, noise = np.sum((pattern - simple) ** 2), np.sum((y - pattern) ** 2)
    n_added, n_spare = size - int(n_simple), len(y) - size
    if min(n_added, n_spare) < 1 or added <= least * np.sum((pattern - y.mean(axis=0)) ** 2):
        return 0.0
    freedom = min(n_added * y.shape[1], _freedom_of_a_cycle(index, y - pattern, n_steps))
    # Paulson's normal approximation of the F distribution.
    root = (added / n_added / (max(noise, 1e-12 * added) / n_spare)) ** (1 / 3)
    above, below = 2 / (9 * freedom), 2 / (9 * freedom) * n_added / n_spare
    return float(((1 - below) * root - (1 - above)) / np.sqrt(above + below * root**2))


def _means(
    groups: Int[np.ndarray, " m"], y: Float[np.ndarray, "m c"]
) -> tuple[Float[np.ndarray, "m c"], int]:
    """The mean of each row's group, and the number of groups."""
    counts = np.bincount(groups)
    means = np.transpose([np.bincount(groups, channel)[groups] / counts[groups] for channel in y.T])
    return means, int(np.count_nonzero(counts))


def _freedom_of_a_cycle(
    index: Int[np.ndarray, " m"], residuals: Float[np.ndarray, "m c"], n_steps: int
) -> float:
    """How many independent numbers the noise of one cycle amounts to."""
    cycle = np.unique(index // n_steps, return_inverse=True)[1]
    count, rows = min(cycle[-1] + 1, _MOST_CYCLES), cycle < _MOST_CYCLES
    table = np.zeros((count, n_steps, residuals.shape[1]))
    np.add.at(table, (cycle[rows], index[rows] % n_steps), residuals[rows])
    table -= table.mean(axis=0)
    gram = np.einsum("asc,bsc->ab", table, table)
    if not np.sum(gram**2) > 0:
        return np.inf
    rank = np.trace(gram) ** 2 / np.sum(gram**2)
    return float(max((count * rank - 2) / max(count - 1 - rank, 1e-9), 1))
