"""The maxima of an evidence near a shortlist of frequencies, and which of them to report.

The highest is reported, unless another frequency describes the same data. Frequencies f and g are
*aliases* if sinusoids of the two take the same values at the times t. Their *coherence*, the larger
of |mean exp(j 2π (f ± g) t)|, is then 1. Evenly spaced times have aliases at n / step ± f, whatever
their gaps. Two frequencies *regroup* the data if each is an alias of a harmonic of the other:
periods of 7, 7/2 and 7/3 sort daily data into the same seven groups, in different orders.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from .._diagnostics.periods import even_steps, longer_cycle
from .cleaning import visit_means
from .scan import FrequencyGrid, parabola_vertex, row_weights
from .series import Rows, standardise

Evidence = Callable[[Float[np.ndarray, " k"]], Float[np.ndarray, " k"]]

# A smaller lead in log evidence leaves doubt. A Gaussian falls by this at two standard deviations.
MARGIN = 2.0
# Two local searches that end this close, in cycles over the span, have found the same peak.
_SAME_PEAK = 0.25
# The coherence of frequencies that close; and of exact aliases, which calendar months just reach.
_COHERENT, _EXACT = 0.9, 0.99
# A local search ends once its neighbours are this little lower in log evidence.
_TOLERANCE = 0.05
# Two eclipses or a narrow pulse can put all the tall peaks of the scan on other harmonics.
_RATIOS = np.array([2, 3, 4, 5, 6, 1 / 2, 1 / 3, 1 / 4, 1 / 5, 1 / 6, 2 / 3, 3 / 2])
# The most harmonics and aliases that are looked at: a year of months has twelve.
_MAX_MULTIPLES = 12
# For the sinusoid of a longer period to count, the least ratio of its power to that of its second
# harmonic, and to that of the noise. Noise alone passes the latter once in a thousand times.
_POWER_OVER_HARMONIC, _POWER_OVER_NOISE = 0.01, 7.0


class Peaks(NamedTuple):
    """Distinct local maxima: first the one to report, and then the others from the highest down."""

    frequency: Float[np.ndarray, " k"]
    log_evidence: Float[np.ndarray, " k"]

    def take(self, index: np.ndarray) -> "Peaks":
        return Peaks(self.frequency[index], self.log_evidence[index])


class Sampling:
    """The times of some rows, and the frequencies that those times cannot tell apart."""

    def __init__(self, rows: Rows, grid: FrequencyGrid):
        self.grid, self.series = grid, standardise(rows)
        # 512 times give a coherence to about 0.04. Every n-th time would have aliases of its own.
        t = self.series.t
        self._t = np.random.default_rng(0).choice(t, min(len(t), 512), replace=False)
        # `longer_cycle` weighs all rows alike, so it does without those of a tenth of the weight.
        visits = standardise(visit_means(rows, grid))
        weights = row_weights(visits)
        is_precise = weights > weights.max() / 10
        self._steps = even_steps(visits.t[is_precise])
        self._y_of_steps = visits.y[is_precise].reshape(is_precise.sum(), -1)

    def coherence(self, f: np.ndarray | float, g: np.ndarray | float) -> Float[np.ndarray, " n"]:
        return _coherence(self._waves(f), self._waves(g))

    def harmonic_number(
        self, f: np.ndarray | float, g: np.ndarray | float
    ) -> Int[np.ndarray, " n"]:
        """The lowest harmonic of f that is g or an alias of g, or 0 if there is none.

        If there is one, whatever repeats with g also repeats with f.
        """
        ratio = np.maximum(np.round(g / f), 1)
        number = np.where(self.coherence(ratio * f, g) > _COHERENT, ratio, np.inf)
        wave, target, harmonic = self._waves(f), self._waves(g), 1
        for k in range(1, _MAX_MULTIPLES + 1):
            harmonic = harmonic * wave
            is_alias = _coherence(harmonic, target) > _COHERENT
            number = np.where(is_alias, np.minimum(number, k), number)
        return np.where(number < np.inf, number, 0).astype(np.int64)

    def aliases(self, frequency: float, lowest: float) -> Float[np.ndarray, " n"]:
        """The first exact aliases above `lowest`, if the times are evenly spaced."""
        if self._steps is None:
            return np.empty(0)
        rate = 1 / self._steps.length
        multiples = rate * (lowest // rate + np.arange(_MAX_MULTIPLES // 2))
        aliases = np.sort(np.add.outer(multiples, [frequency % rate, -frequency % rate]), axis=None)
        return aliases[(aliases >= lowest) & (self.coherence(frequency, aliases) > _EXACT)]

    def longer_cycle(self, frequency: float, error: float) -> float | None:
        """The frequency of a cycle in the range, of which this one may be a harmonic."""
        if self._steps is None:
            return None
        return longer_cycle(self._steps, self._y_of_steps, frequency, error, self.grid.low)

    def _waves(self, frequencies: np.ndarray | float) -> Complex[np.ndarray, "n m"]:
        return np.exp(2j * np.pi * (np.outer(frequencies, self._t) % 1))


def _coherence(waves: np.ndarray, others: np.ndarray) -> np.ndarray:
    of_sum, of_difference = (np.abs(np.mean(waves * x, -1)) for x in (others, others.conj()))
    return np.maximum(of_sum, of_difference)


def find_peaks(evidence: Evidence, starts: Float[np.ndarray, " n"], sampling: Sampling) -> Peaks:
    """The maxima near the best starts, and near the frequencies related to the best maximum."""
    grid = sampling.grid
    peaks = in_order(local_maxima(evidence, starts, grid), sampling)
    tried = []
    # The best rarely changes twice, and the limit only ends a cycle among ties.
    while len(tried) < 4:
        best = float(peaks.frequency[0])
        if any(abs(best - other) * grid.span <= _SAME_PEAK for other in tried):
            break
        tried.append(best)
        longer = sampling.longer_cycle(best, 1 / (10 * grid.span))
        related = np.hstack([best * _RATIOS, sampling.aliases(best, grid.low), longer or []])
        related = related[(related >= grid.low) & (related <= grid.high)]
        if len(related):
            more = local_maxima(evidence, related, grid)
            peaks = in_order(Peaks(*np.hstack([peaks, more])), sampling)
    return peaks


def local_maxima(evidence: Evidence, starts: Float[np.ndarray, " n"], grid: FrequencyGrid) -> Peaks:
    """Local searches from the best starts, side by side, by parabolas through three points."""
    values = np.nan_to_num(evidence(starts), nan=-np.inf, neginf=-np.inf)
    best = np.argsort(-values, stable=True)[: max(_MAX_MULTIPLES, len(starts) // 8)]
    frequency, value = starts[best], values[best]
    step, is_moving = np.full(len(best), grid.step / 2), np.isfinite(value)
    # Each round gains two bits of a frequency, or moves it by a step.
    for _ in range(30):
        if not is_moving.any():
            break
        f, here, h = frequency[is_moving], value[is_moving], step[is_moving]
        sides = np.clip([f - h, f + h], grid.low, grid.high)
        before, after = np.fmax(evidence(sides.ravel()), -np.inf).reshape(2, -1)
        is_enclosed = here >= np.maximum(before, after)
        vertex, at_vertex = f.copy(), here.copy()
        if is_enclosed.any():
            shift = parabola_vertex(*np.array([before, here, after])[:, is_enclosed])
            vertex[is_enclosed] += shift * h[is_enclosed]
            vertex = np.clip(vertex, grid.low, grid.high)
            at_vertex[is_enclosed] = np.fmax(evidence(vertex[is_enclosed]), -np.inf)
        points, heights = np.array([f, *sides, vertex]), np.array([here, before, after, at_vertex])
        frequency[is_moving] = np.choose(heights.argmax(axis=0), points)
        value[is_moving] = heights.max(axis=0)
        step[is_moving] = np.where(is_enclosed, h / 4, h)
        # A search far behind the best need not be as precise.
        tolerance = _TOLERANCE + (value.max() - value[is_moving]) / 10
        is_moving[is_moving] = np.ptp(heights, axis=0) > tolerance
    return Peaks(frequency, value)


def in_order(peaks: Peaks, sampling: Sampling) -> Peaks:
    """The distinct peaks, with the one to report first."""
    peaks = peaks.take(np.argsort(-peaks.log_evidence, stable=True))
    distance = np.abs(peaks.frequency[:, None] - peaks.frequency) * sampling.grid.span
    distinct = []
    for i in range(len(distance)):
        if np.all(distance[i, distinct] > _SAME_PEAK):
            distinct.append(i)
    best = distinct.pop(_preferred(peaks.take(np.array(distinct)), sampling))
    return peaks.take(np.array([best, *distinct]))


def _preferred(peaks: Peaks, sampling: Sampling) -> int:
    """The index of the peak to report, among peaks that are sorted from the highest down."""
    frequency, value = peaks

    @functools.cache
    def relation_to(index: int) -> tuple[np.ndarray, np.ndarray]:
        """Which harmonic of that peak each one is, and whether the two regroup the data."""
        number = sampling.harmonic_number(frequency[index], frequency)
        return number, (number > 0) & (sampling.harmonic_number(frequency, frequency[index]) > 0)

    # A multiple of a period fits whatever the period fits, so it needs a clear lead.
    number, regroups = relation_to(0)
    best = int(np.argmax(np.where(~regroups & (value >= value[0] - MARGIN), number, 0)))

    # Exact aliases and regroupings can take the same values, so their prior matters. If all periods
    # are equally likely, the density of the frequency is proportional to 1 / f².
    number, regroups = relation_to(best)
    is_equivalent = np.where(
        number == 1, sampling.coherence(frequency[best], frequency) > _EXACT, regroups
    )
    best = int(np.argmax(np.where(is_equivalent, value - 2 * np.log(frequency), -np.inf)))

    # The evidence prefers the order of the groups that is smoothest, which a week with several busy
    # days is not. So the longest regrouping wins if its own sinusoid is plainly in the data.
    number, regroups = relation_to(best)
    longer = np.flatnonzero(regroups & (number > 1) & (frequency < frequency[best]))
    for index in longer[np.argsort(frequency[longer])]:
        if _has_own_sinusoid(sampling, float(frequency[index]), float(frequency[best])):
            return int(index)
    return best


def _has_own_sinusoid(sampling: Sampling, low: float, high: float) -> bool:
    """Whether the data hold a sinusoid of the low frequency, beside that of the high one."""
    t, y = sampling.series.t, sampling.series.y.reshape(len(sampling.series.t), -1)

    def power(frequency: float, values: np.ndarray) -> float:
        return float(np.linalg.norm(np.exp(2j * np.pi * (frequency * t % 1)) @ values) ** 2)

    if power(low, y) > power(high, y):
        return True
    n_peaks = round(high / low)
    if abs(high - n_peaks * low) * sampling.grid.span > _SAME_PEAK * n_peaks:
        return False
    # Most neighbours in phase are in one group. The median of χ² with one degree is 0.455.
    differences = np.diff(y[np.argsort(high * t % 1)], axis=0)
    noise_power = len(y) * np.sum(np.median(differences**2, axis=0)) / (2 * 0.455)
    # Over a few cycles the high frequency leaks into the low one, unless it is fitted first.
    angle = 2 * np.pi * (high * t % 1)
    basis = np.column_stack([np.ones(len(y)), np.cos(angle), np.sin(angle)])
    residuals = y - basis @ np.linalg.lstsq(basis, y)[0]
    # Any period is close to some fraction of steps, so a cycle of more peaks must be plainer.
    least = _POWER_OVER_HARMONIC * (n_peaks / 2) ** 2 * power(high, y)
    return bool(power(low, residuals) >= max(least, _POWER_OVER_NOISE * noise_power))


def close_rivals(peaks: Peaks, sampling: Sampling) -> Float[np.ndarray, " r"]:
    """The frequencies that do about as well as the first: the best, and then from the lowest.

    Multiples of its period are no rivals, and nor are its shorter exact aliases, which no data at
    these times could rule out.
    """
    best, is_close = peaks.frequency[0], peaks.log_evidence > peaks.log_evidence[0] - MARGIN
    rivals = peaks.frequency[is_close & (np.abs(peaks.frequency - best) * sampling.grid.span > 1)]
    is_multiple = sampling.harmonic_number(rivals, best) > 0
    is_multiple &= sampling.harmonic_number(best, rivals) == 0
    is_alias = (rivals > best) & (sampling.coherence(best, rivals) > _EXACT)
    rivals = rivals[~is_multiple & ~is_alias]
    return np.append(rivals[:1], np.sort(rivals[1:]))


def alias_below_range(evidence: Evidence, peaks: Peaks, sampling: Sampling) -> float | None:
    """The lowest exact alias that does as well as the first peak, if the range leaves it out."""
    # Less than one cycle over the span is not a period.
    aliases = sampling.aliases(float(peaks.frequency[0]), 1 / sampling.grid.span)
    if len(aliases := aliases[aliases < sampling.grid.low]):
        aliases = aliases[evidence(aliases) > peaks.log_evidence[0] - MARGIN]
    return float(aliases[0]) if len(aliases) else None


def frequency_std(evidence: Evidence, peaks: Peaks, span: float) -> float:
    """A quarter of the width over which the evidence is within `MARGIN` of the first peak."""
    frequency, sides = peaks.frequency[0], np.array([-1.0, 1.0])
    # Bisection of the logarithm of each half-width, to 2 %, from 1e-9 to 10 cycles over the span.
    inside, outside = np.full(2, 1e-9 / span), np.full(2, min(10 / span, frequency))
    for _ in range(9):
        middle = np.sqrt(inside * outside)
        is_inside = evidence(frequency + sides * middle) > peaks.log_evidence[0] - MARGIN
        inside, outside = np.where(is_inside, middle, inside), np.where(is_inside, outside, middle)
    return float(np.sqrt(inside * outside).sum() / 4)
