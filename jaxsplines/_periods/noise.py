"""The search in white noise, and again beside a trend and red noise if the data may hold them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._diagnostics.serial import serial_dependence
from .aliases import Sampling
from .choice import MARGIN, SAME_MAXIMUM
from .judge import Judge
from .peaks import highest_peaks
from .periodogram import WhiteJudge
from .red_noise import Joint, RedJudge, RedModel
from .shortlist import FrequencyGrid, shortlist
from .significance import SIGNIFICANCE, chance_of, gain_in_white_noise, normal_scores

# In standard errors: a hint of dependence in the data, and a slope that is there.
_HINT, _SLOPE = 1.5, 3.0
# Red noise too weak for the residuals to show can multiply a gain by this much, and with fewer
# cycles than these it can hide in the cycle itself.
_INFLATION, _FEWEST_CYCLES = 5, 6
_SLOW_SHARE = 0.05
# Of the data's spread. If a trend leaves less, that is rounding, which has periods of its own.
_ROUNDING = 1e-6
_FEWEST_POINTS, _MOST_FITTED, _MOST_ROUNDS = 8, 3, 3


class Peaks(NamedTuple):
    """What a search has found.

    Attributes:
        rows: (frequency, log evidence) by `judge`, the one to prefer first.
        excluded: The first's aliases below the range.
        offset: What makes the judge's values log p(y).
        false_alarm: In red noise; 0 if the data give no cause to ask.
    """

    rows: Float[np.ndarray, "k 2"]
    excluded: Float[np.ndarray, " e"]
    judge: Judge
    offset: float = 0.0
    false_alarm: float = 0.0


def in_any_noise(
    white: Peaks,
    residuals_at: Callable[[float], Float[np.ndarray, "m ..."]],
    sampling: Sampling,
    grid: FrequencyGrid,
    progress: bool,
) -> Peaks:
    """`residuals_at` gives those of a fit in white noise, at a frequency."""
    judge, frequency = white.judge, float(white.rows[0, 0])
    assert isinstance(judge, WhiteJudge)
    if not _may_be_red(judge, grid, frequency, residuals_at):
        return white
    model = RedModel(judge.operator, judge.series)
    null, at_white = model.fit(None), model.fit(frequency)
    if null.log_evidence == -np.inf:
        return white._replace(false_alarm=1.0)
    red, joint = _in_red_noise(model, null, (frequency, at_white), white, sampling, grid, progress)
    if at_white.log_evidence > joint.log_evidence - MARGIN:
        plain = model.fit(frequency, is_white=True)
        if plain.log_evidence > at_white.log_evidence - MARGIN and plain.slope < _SLOPE:
            red, joint = white, at_white
    if joint.detrended.std() < _ROUNDING * judge.series.y.std():
        return red._replace(false_alarm=1.0)
    gain = joint.log_evidence - null.log_evidence
    if (scores := normal_scores(judge.series)) is not None:
        ranks = RedModel(judge.operator, scores)
        gain = min(gain, ranks.fit(red.rows[0, 0]).log_evidence - ranks.fit(None).log_evidence)
    return red._replace(false_alarm=chance_of(gain, judge, grid))


def _may_be_red(
    judge: WhiteJudge, grid: FrequencyGrid, frequency: float, residuals_at: Callable
) -> bool:
    t, y = judge.series.t, judge.series.y
    if len(np.unique(t)) < _FEWEST_POINTS:
        return False
    if serial_dependence(t, residuals_at(frequency).__getitem__, 1 / frequency):
        return True
    gain = gain_in_white_noise(judge, frequency)
    if chance_of(gain, judge, grid) > 10 * SIGNIFICANCE:
        return False
    is_clear = chance_of(gain / _INFLATION, judge, grid) < SIGNIFICANCE
    if is_clear and frequency * judge.span >= _FEWEST_CYCLES and not _is_slow(t, y):
        return False
    return serial_dependence(t, y.__getitem__, None, significance=_HINT) is not None


def _is_slow(t: Float[np.ndarray, " m"], y: Float[np.ndarray, "m ..."]) -> bool:
    """Whether long spells differ much. A short period follows those if a harmonic is an alias."""
    y = (y - y.mean(axis=0))[np.argsort(t)]
    spells = np.array_split(y, _FEWEST_CYCLES)
    between = sum(np.sum(spell.sum(axis=0) ** 2) / len(spell) for spell in spells)
    return bool(between > (_SLOW_SHARE + (len(spells) - 1) / len(t)) * np.sum(y**2))


def _in_red_noise(
    model: RedModel,
    null: Joint,
    first: tuple[float, Joint],
    white: Peaks,
    sampling: Sampling,
    grid: FrequencyGrid,
    progress: bool,
) -> tuple[Peaks, Joint]:
    """Ranking and fitting take turns. The first noise, with no cycle, has taken up most of it."""
    fits, noise, hints = dict([first]), null, white.rows[:, 0]

    def fit_near(frequency: float, reach: float) -> Joint:
        near = [f for f in fits if abs(f - frequency) * sampling.span <= reach]
        if not near:
            fits[frequency] = model.fit(frequency)
        return max((fits[f] for f in near or [frequency]), key=lambda fit: fit.log_evidence)

    turn = 0
    while True:
        judge, detrended = RedJudge(model, noise), model.series._replace(y=noise.detrended)
        hints = np.append(hints[:12], shortlist(detrended._replace(yerr=None), grid, 16, progress))
        rows, excluded = highest_peaks(judge, sampling, grid, progress, hints)
        hints = rows[:, 0]
        fitted = [fit_near(f, SAME_MAXIMUM / 10) for f in hints[: _MOST_FITTED if turn == 0 else 1]]
        best = max(fits.values(), key=lambda fit: fit.log_evidence)
        if turn == _MOST_ROUNDS or best.log_evidence < noise.log_evidence + 0.5:
            joint = fit_near(hints[0], 0) if turn else fitted[0]
            return Peaks(rows, excluded, judge, joint.log_evidence - rows[0, 1]), joint
        noise, turn = best, turn + 1
