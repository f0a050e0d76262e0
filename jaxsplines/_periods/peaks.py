"""The highest maxima of the evidence: from the shortlist, and from the leader's relatives."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .aliases import EXACT, Sampling
from .choice import SAME_MAXIMUM, among_regroupings, in_order
from .judge import Judge
from .longer_cycles import longer_cycle
from .polish import polish
from .shortlist import FrequencyGrid, shortlist

# Few points are cheap to rank, and they are what misleads the shortlist most.
_POINTS_RANKED = 2**14
_FEWEST_RANKED, _MOST_RANKED = 32, 512
# Two eclipses or a narrow pulse can put all the tall peaks on harmonics of the frequency.
_RELATIVES = np.array([2, 3, 4, 5, 6, 1 / 2, 1 / 3, 1 / 4, 1 / 5, 1 / 6, 2 / 3, 3 / 2])
_MOST_LEADERS = 4
# With this many exact aliases of each peak, a shortlist holds few different peaks.
_CROWD = 6
# In cycles gained over the span: how far a leader may be from a harmonic of a longer cycle.
_NEAR_HARMONIC = 0.1


def highest_peaks(
    judge: Judge,
    sampling: Sampling,
    grid: FrequencyGrid,
    progress: bool,
    hints: Sequence[float] | np.ndarray = (),
) -> tuple[Float[np.ndarray, "k 2"], Float[np.ndarray, " b"]]:
    """Rows (frequency, log evidence) as `in_order` gives them; and the first's aliases below."""
    count = int(np.clip(_POINTS_RANKED // judge.size, _FEWEST_RANKED, _MOST_RANKED))

    def with_peaks_near(starts: np.ndarray, peaks: np.ndarray) -> np.ndarray:
        starts = starts[(starts >= grid.low) & (starts <= grid.high)]
        peaks = in_order(np.concatenate([peaks, polish(judge, grid, starts, progress)]), sampling)
        return among_regroupings(peaks, judge.series, sampling)

    starts = np.append(shortlist(judge.series, grid, count, progress), hints)
    peaks = with_peaks_near(starts, np.empty((0, 2)))
    aliases = sampling.aliases(peaks[0, 0], grid, progress)
    for turn in range(_MOST_LEADERS):
        leader = peaks[0, 0]
        starts = [leader * _RELATIVES, aliases.inside]
        if longer := longer_cycle(judge.series, leader, _NEAR_HARMONIC / judge.span, grid):
            starts.append(np.array([longer]))
        exact = aliases.inside[sampling.coherence(peaks[0, :1], aliases.inside) > EXACT]
        if turn == 0 and len(exact) >= _CROWD:
            # Up to the third alias lies a whole rate of sampling, and so an alias of every peak.
            zone = FrequencyGrid.covering(1 / exact[2], 1 / grid.low, judge.span)
            starts.append(shortlist(judge.series, zone, count, progress))
        peaks = with_peaks_near(np.concatenate(starts), peaks)
        if abs(peaks[0, 0] - leader) * judge.span <= SAME_MAXIMUM:
            break
        aliases = sampling.aliases(peaks[0, 0], grid, progress)
    return peaks, aliases.below
