"""The warnings of a search for a period, and the test for a longer cycle that one of them needs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .warning import warn

# How far from even the times may be, in steps. Calendar months are within half of this.
_JITTER = 0.15
# A week of hours has harmonics up to the 84th, and a year has twelve months that may differ.
_MAX_PEAKS, _MAX_REPEATS = 84, 12
# Only periods of fewer steps are tested. Past that, the search finds the longer cycle by itself.
_LONGEST_PERIOD = 32
# In standard errors. It is high because up to `_MAX_PEAKS` cycles are tried.
_SIGNIFICANT = 3.5
# The longer cycle must explain this share of its variance beyond what the period does. The second
# holds where p and q are coprime, since the period's own aliased harmonics may then explain it.
_LEAST_SHARE, _LEAST_SHARE_IF_COPRIME = 0.01, 0.1


def format_period(period: object) -> str:
    return f"{period:.8g}" if isinstance(period, float) else str(period)


def warn_of_shared_noise() -> None:
    warn(
        "rows at one time seem to share their noise, so the period is that of their means. "
        "The fit takes them as independent, and may follow that noise; average them first"
    )


def warn_of_doubtful_period(
    period: object,
    is_significant: bool,
    n_cycles: float,
    alias: object | None,
    longer: object | None,
    rivals: Sequence[object],
) -> None:
    """Gives the gravest of the warnings that apply. Periods are numbers or durations.

    Args:
        n_cycles: The span of the data, in periods.
        alias: An exact alias above the range that fits as well.
        longer: A cycle of which the period may be one peak.
        rivals: The periods in the range that fit as well. The first three are named.
    """
    best, is_short = format_period(period), n_cycles < 2
    too_short = (
        f"the data span only {n_cycles:.2g} of the period {best}, less than two cycles, and so "
        "cannot show that it repeats; add data, or lower max_period"
    )
    if not is_significant:
        warn(
            "the data show no period in this range: noise alone could do as well as the best "
            "guess (see false_alarm)" + (f". Also, {too_short}" if is_short else "")
        )
    elif is_short:
        warn(too_short)
    elif alias is not None:
        warn(
            f"at these times, the period {best} looks the same as its alias "
            f"{format_period(alias)}, which is out of range; raise max_period, "
            "unless you know that the cycle is shorter"
        )
    elif longer is not None:
        warn(
            f"the period {best} may be one of several unequal peaks in a cycle of "
            f"{format_period(longer)}, with which the data also repeat; give that period "
            "to js.smooth, unless you know that the cycle is shorter"
        )
    elif rivals:
        warn(
            f"the data cannot tell the period {best} from "
            + " or ".join(map(format_period, rivals[:3]))
            + (", among others" if rivals[3:] else "")
            + "; add data at other times, or narrow min_period and max_period to one of them"
        )


class EvenSteps(NamedTuple):
    """Times that are each a `number` of steps of one `length` after the first."""

    number: Int[np.ndarray, " m"]
    length: float


def even_steps(t: Float[np.ndarray, " m"]) -> EvenSteps | None:
    """The steps of distinct, sorted times, which may have gaps; None if they are not even."""
    if len(gaps := np.diff(t)) == 0:
        return None
    # The median gap is one step in spite of jitter, and the least is one if most steps are missing.
    for guess in (np.median(gaps), gaps.min()):
        index = np.concatenate([[0], np.cumsum(np.round(gaps / guess))])
        length, start = np.polyfit(index / index[-1], t, 1) / [index[-1], 1]
        if np.abs(t - start - length * index).max() < _JITTER * length:
            return EvenSteps(index.astype(np.int64), float(length))
    return None


def longer_cycle(
    steps: EvenSteps, y: Float[np.ndarray, "m c"], frequency: float, error: float, lowest: float
) -> float | None:
    """The frequency of a cycle of p whole steps, in which the period is one of q unequal peaks.

    One smoothness serves a whole cycle, so the evidence favours 3 months over a year of four sharp
    quarters, and 3.5 days over a week with two busy days. An F-test asks instead whether the means
    of the p steps hold more than the period p / q explains. The cycle must be seen three times.

    Args:
        error: How far `frequency` may be from q / p.
        lowest: The lowest frequency that the cycle may have.

    Returns:
        The most significant such frequency, or None.
    """
    # A period of two steps may be estimated a little shorter.
    if not 1.8 < (period := 1 / (frequency * steps.length)) < _LONGEST_PERIOD:
        return None
    best, best_score = None, _SIGNIFICANT
    for n_peaks in range(2, _MAX_PEAKS + 1):
        n_steps = round(n_peaks * period)
        candidate = 1 / (n_steps * steps.length)
        if candidate < lowest or 3 * n_steps > steps.number[-1] + 1:
            break
        is_near = abs(n_peaks * candidate - frequency) <= error
        if is_near and math.gcd(n_steps, n_peaks) <= _MAX_REPEATS:
            # The first rows of a long series show any cycle that is worth a warning.
            score = _f_test(steps.number[: 2**14], y[: 2**14], n_steps, n_peaks)
            if score > best_score:
                best, best_score = candidate, score
    return best


def _f_test(
    index: Int[np.ndarray, " m"], y: Float[np.ndarray, "m c"], n_steps: int, n_peaks: int
) -> float:
    """The significance of what the longer cycle adds, in standard errors; 0 if it adds little."""
    pattern, n_groups = _group_means(index % n_steps, y)
    if (n_repeats := math.gcd(n_steps, n_peaks)) > 1:
        simple, n_simple = _group_means(index % (n_steps // n_repeats), y)
    else:
        # The period itself could take any values here, so it gets only the harmonics below Nyquist.
        harmonics = n_peaks * np.arange(n_steps // (2 * n_peaks) + 1)
        angles = 2 * np.pi * np.outer(index % n_steps, harmonics) / n_steps
        basis = np.hstack([np.cos(angles), np.sin(angles)])
        coefficients, _, n_simple, _ = np.linalg.lstsq(basis, y)
        simple = basis @ coefficients
    added, noise = np.sum((pattern - simple) ** 2), np.sum((y - pattern) ** 2)
    n_added, residual_dof = n_groups - int(n_simple), len(y) - n_groups
    least_share = _LEAST_SHARE if n_repeats > 1 else _LEAST_SHARE_IF_COPRIME
    explained = np.sum((pattern - y.mean(axis=0)) ** 2)
    if min(n_added, residual_dof) < 1 or added <= least_share * explained:
        return 0.0
    dof = min(n_added * y.shape[1], _dof_of_one_cycle(index, y - pattern, n_steps))
    # Paulson's (1942) normal approximation of the F distribution.
    root = (added / n_added / (max(noise, 1e-12 * added) / residual_dof)) ** (1 / 3)
    above, below = 2 / (9 * dof), 2 / (9 * dof) * n_added / residual_dof
    return float(((1 - below) * root - (1 - above)) / np.sqrt(above + below * root**2))


def _group_means(
    groups: Int[np.ndarray, " m"], y: Float[np.ndarray, "m c"]
) -> tuple[Float[np.ndarray, "m c"], int]:
    """The mean of each row's group, and the number of groups."""
    _, groups, counts = np.unique(groups, return_inverse=True, return_counts=True)
    means = np.transpose([np.bincount(groups, channel) / counts for channel in y.T])
    return means[groups], len(counts)


def _dof_of_one_cycle(
    index: Int[np.ndarray, " m"], residuals: Float[np.ndarray, "m c"], n_steps: int
) -> float:
    """The degrees of freedom of one cycle's noise, which may be uneven or correlated.

    It is the estimate of Huynh and Feldt (1976), from the first 64 cycles.
    """
    cycle = np.unique(index // n_steps, return_inverse=True)[1]
    n_cycles = min(cycle[-1] + 1, 64)
    table, rows = np.zeros((n_cycles, n_steps, residuals.shape[1])), cycle < n_cycles
    np.add.at(table, (cycle[rows], index[rows] % n_steps), residuals[rows])
    table -= table.mean(axis=0)
    gram = np.einsum("asc,bsc->ab", table, table)
    if not np.sum(gram**2) > 0:
        return np.inf
    rank = np.trace(gram) ** 2 / np.sum(gram**2)
    return float(max((n_cycles * rank - 2) / max(n_cycles - 1 - rank, 1e-9), 1))
