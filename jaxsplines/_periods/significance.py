"""The chance that noise alone would give as much evidence as the best period has."""

import math
from statistics import NormalDist

import numpy as np

from .judge import Judge
from .periodogram import WhiteJudge
from .rows import FEWEST_POINTS, Rows
from .series import Series, as_series
from .shortlist import FrequencyGrid
from .visits import visit_means, visit_numbers

SIGNIFICANCE = 0.01
# Ties are many if this share of all pairs are equal.
_TIED = 0.2


def false_alarm(judge: WhiteJudge, grid: FrequencyGrid, frequency: float) -> float:
    """In white noise.

    The period must also show in the means of the visits. Noise with many ties, such as rain, seems
    free of noise wherever they fall together, so there it must show in the ranks too.
    """
    others = [] if (scores := normal_scores(judge.series)) is None else [scores]
    visit = visit_numbers(judge.series.t, grid)
    if visit.max() + 1 < FEWEST_POINTS:
        return 1.0
    if visit.max() + 1 < len(visit):
        others.append(as_series(visit_means(judge.series, visit)))
    judges = [judge, *(WhiteJudge(judge.operator, other, judge.size) for other in others)]
    return max(chance_of(gain_in_white_noise(one, frequency), one, grid) for one in judges)


def gain_in_white_noise(judge: WhiteJudge, frequency: float) -> float:
    # At a frequency of zero all points share one phase, and the spline is a constant.
    periodic, constant = judge.rate(np.array([frequency, 0.0])).log_evidence
    return periodic - constant


def chance_of(gain: float, judge: Judge, grid: FrequencyGrid) -> float:
    """Noise gives a Bayes factor of B or more in at most 1 / B of trials."""
    # Maximising over λ and the noise flatters few points; the allowance is from simulations.
    trials = (1 + judge.span * (grid.high - grid.low)) * (1 + (24 / len(judge.series.t)) ** 2)
    return -math.expm1(-trials * math.exp(-gain if gain > 0 else 0))


def normal_scores(series: Series) -> Series | None:
    """The ranks, with ties broken at random, as Gaussian quantiles; None if ties are rare."""
    y, count = np.reshape(series.y, (len(series.t), -1)), len(series.t)
    sizes = (np.unique(channel, return_counts=True)[1] for channel in y.T)
    if max(np.sum(n * (n - 1)) for n in sizes) < _TIED * count**2:
        return None
    shuffle = np.random.default_rng(0).permutation(count)
    ranks = np.transpose([np.argsort(np.lexsort((shuffle, channel))) for channel in y.T])
    quantiles = np.array([NormalDist().inv_cdf((rank + 0.5) / count) for rank in range(count)])
    scores = quantiles[ranks].reshape(series.y.shape)
    return as_series(Rows(series.t, scores, None, np.ones(count, bool), series.is_valid))
