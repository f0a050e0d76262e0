"""The search for a period: a scan, a shortlist, and a comparison of evidence.

`scan.py` shortlists frequencies, and `peaks.py` finds the maxima of the evidence near them. The
noise is white (`evidence.py`), or holds a trend and red noise (`red_noise.py`) if that has clearly
more evidence. The best evidence with a cycle is then compared with the best without one.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._diagnostics.periods import warn_of_shared_noise
from .._diagnostics.serial import serial_dependence
from . import cleaning
from .evidence import WhiteEvidence
from .peaks import MARGIN, Evidence, Peaks, Sampling, find_peaks, local_maxima
from .red_noise import NoiseFit, RedNoiseModel
from .regression import harmonic_fit
from .scan import FrequencyGrid, row_weights, shortlist
from .series import FEWEST_ROWS

SIGNIFICANCE = 0.01
# Red noise is fitted if neighbours in time are correlated by this many standard errors. It is low,
# since a needless fit only costs time.
_HINT_OF_CORRELATION = 1.5
# The number of peaks at which the red noise is fitted again, after each round of the search.
_NOISE_FITS = (3, 1, 0)
# The number of peaks at which a robust fit marks outliers.
_ROBUST_FITS = 6


class Comparison(NamedTuple):
    """The peaks of an evidence, the sampling of its rows, and the chance of a false alarm."""

    peaks: Peaks
    evidence: Evidence
    sampling: Sampling
    false_alarm: float


def compare_periods(white: WhiteEvidence, grid: FrequencyGrid) -> Comparison:
    peaks, sampling = _white_peaks(white, grid)
    visits = cleaning.visit_means(white.rows, grid)
    if len(visits.t) < FEWEST_ROWS:
        return Comparison(peaks, white, sampling, 1.0)

    # Repeats that share their noise favour any period that keeps the visits apart in phase.
    if cleaning.has_many_repeats(white.rows, visits, grid):
        means = white.of(visits)
        of_means = _white_peaks(means, grid)
        best = of_means[0].frequency[0]
        at_best, at_rows_best, no_cycle = means(np.array([best, peaks.frequency[0], 0]))
        is_significant = _false_alarm(at_best - no_cycle, means, grid) < SIGNIFICANCE
        if is_significant and at_best > at_rows_best + MARGIN:
            warn_of_shared_noise()
            white, (peaks, sampling) = means, of_means

    evidence, no_cycle = white, white(np.zeros(1))[0]
    has_red_residuals = _has_red_residuals(white, float(peaks.frequency[0]))
    if has_red_residuals or _is_correlated(white, _HINT_OF_CORRELATION):
        model = RedNoiseModel(white)
        noise_alone = model.fit(None)
        is_red = noise_alone.log_evidence > no_cycle + MARGIN
        no_cycle = max(no_cycle, noise_alone.log_evidence)
        # A cycle stands if it does far better than red noise, and has no slow change to imitate.
        chance = _false_alarm(peaks.log_evidence[0] - no_cycle, white, grid)
        if has_red_residuals or (is_red and (chance >= SIGNIFICANCE or _changes_slowly(white))):
            red = _red_peaks(model, noise_alone, peaks, grid, white.progress)
            if red[0].log_evidence.max() > peaks.log_evidence.max() + MARGIN:
                peaks, evidence, sampling = red

    # The period must also show in the means of the visits, and in the ranks of tied values.
    highest = int(np.argmax(peaks.log_evidence))
    chances = [_false_alarm(peaks.log_evidence[highest] - no_cycle, white, grid)]
    has_visits = evidence is white and len(visits.t) < len(white.rows.t)
    for rows in (visits if has_visits else None, cleaning.normal_scores(white.rows)):
        if rows is not None:
            other = white.of(rows)
            gain = _gain(other, float(peaks.frequency[highest]), evidence is not white)
            chances.append(_false_alarm(gain, other, grid))
    return Comparison(peaks, evidence, sampling, max(chances))


def compare_periods_among_outliers(white: WhiteEvidence, grid: FrequencyGrid) -> Comparison:
    """The comparison of the rows that are no outliers.

    In data that wander, outliers are far from their neighbours in time. Otherwise the clipped data
    give candidates, and a robust fit at each marks its own outliers. The likeliest split is kept.
    """
    rows = white.rows
    y = rows.y.reshape(len(rows.t), -1)
    clipped = white.of(cleaning.clipped(rows, np.median(y, axis=0)))
    if _is_correlated(clipped):
        is_kept = cleaning.is_inlier(y - cleaning.running_median(rows))
        return compare_periods(white.of(rows.select(is_kept)), grid)

    def split_at(frequency: float) -> tuple[float, float, WhiteEvidence]:
        """The log likelihood of the split, the best frequency nearby, and the inliers."""
        is_kept = cleaning.is_inlier(cleaning.robust_residuals(rows, frequency))
        inliers = white.of(rows.select(is_kept))
        (nearby,), (value,) = local_maxima(inliers, np.array([frequency]), grid)
        return value + cleaning.log_likelihood_of_outliers(rows, is_kept), nearby, inliers

    candidates = _white_peaks(clipped, grid)[0].frequency[:_ROBUST_FITS]
    best = max(map(split_at, candidates), key=lambda split: split[0])
    best = max(best, split_at(best[1]), key=lambda split: split[0])
    comparison = compare_periods(best[2], grid)
    # The inliers were chosen to suit a period, so it must also show in the clipped data.
    gain = _gain(clipped, float(comparison.peaks.frequency[0]), False)
    chance = max(comparison.false_alarm, _false_alarm(gain, clipped, grid))
    return comparison._replace(false_alarm=chance)


def _white_peaks(white: WhiteEvidence, grid: FrequencyGrid) -> tuple[Peaks, Sampling]:
    sampling = Sampling(white.rows, grid)
    return find_peaks(white, shortlist(white.series, grid, white.progress), sampling), sampling


def _red_peaks(
    model: RedNoiseModel, noise: NoiseFit, peaks: Peaks, grid: FrequencyGrid, progress: bool
) -> tuple[Peaks, Evidence, Sampling]:
    """The peaks in red noise, from the fit of that noise alone and the peaks in white noise.

    The search and the fit of the noise take turns, since noise that was fitted with no cycle, or
    with a wrong one, has taken up much of the true cycle.
    """
    fits = {float(peaks.frequency[0]): model.fit(float(peaks.frequency[0]))}
    # The scan and the tests for a longer cycle would take a trend for white noise.
    sampling = Sampling(model.whitened(noise), grid)
    for n_fits in _NOISE_FITS:
        starts = np.hstack(
            [shortlist(sampling.series, grid, progress), peaks.frequency, list(fits)]
        )
        evidence = functools.partial(model.evidence, noise=noise)
        peaks = find_peaks(evidence, starts, sampling)
        fits |= {f: model.fit(f) for f in peaks.frequency[:n_fits].tolist()}
        best = max(fits.values(), key=lambda fit: fit.log_evidence)
        if n_fits == 0 or best.log_evidence < peaks.log_evidence.max() + MARGIN:
            break
        noise, sampling = best, Sampling(model.whitened(best), grid)
    return peaks, functools.partial(model.evidence, noise=noise), sampling


def _has_red_residuals(white: WhiteEvidence, frequency: float) -> bool:
    """Whether the residuals of a cycle drift, or are correlated in time."""
    series = white.series
    residuals = series.y.reshape(len(series.t), -1) - harmonic_fit(series, frequency)
    residuals *= np.sqrt(row_weights(series))[:, None]
    return serial_dependence(series.t, residuals.__getitem__, 1 / frequency) is not None


def _is_correlated(white: WhiteEvidence, significance: float = 4.0) -> bool:
    """Whether the data drift, or are correlated in time, by this many standard errors."""
    t, y = white.series.t, white.series.y
    return serial_dependence(t, y.__getitem__, None, significance=significance) is not None


def _changes_slowly(white: WhiteEvidence) -> bool:
    """Whether the means of six equal parts hold 5 % more of the variance than noise would give.

    At evenly spaced times even a short period can follow that, by a harmonic with a slow alias.
    """
    y = white.series.y[np.argsort(white.series.t)] - white.series.y.mean(axis=0)
    parts = np.array_split(y, min(6, len(y)))
    between = sum(np.sum(part.sum(axis=0) ** 2) / len(part) for part in parts)
    return bool(between > (0.05 + (len(parts) - 1) / len(y)) * np.sum(y**2))


def _gain(white: WhiteEvidence, frequency: float, is_red: bool) -> float:
    """The log evidence with a cycle, less that without."""
    if is_red:
        model = RedNoiseModel(white)
        return model.fit(frequency).log_evidence - model.fit(None).log_evidence
    with_cycle, without = white(np.array([frequency, 0.0]))
    return float(with_cycle - without)


def _false_alarm(gain: float, white: WhiteEvidence, grid: FrequencyGrid) -> float:
    """The chance that noise gains this much log evidence at some frequency in the range.

    By Markov's inequality, noise gives a Bayes factor of B or more in at most 1 / B of trials, and
    the range holds one independent trial for each 1 / span. Maximising over λ and the noise adds to
    the factor where rows are few. The allowance for that was set by simulation.
    """
    trials = (1 + grid.span * (grid.high - grid.low)) * (1 + (24 / len(white.rows.t)) ** 2)
    return -math.expm1(-trials * math.exp(-gain if gain > 0 else 0))
