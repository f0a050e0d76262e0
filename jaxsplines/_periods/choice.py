"""Which maximum of the evidence to believe, and which others the data cannot rule out."""

import numpy as np
from jaxtyping import Float

from .aliases import EXACT, Sampling
from .series import Series

# In log evidence: a tie, a lead that leaves doubt, and one that leaves none.
_TIE, MARGIN, _DECISIVE = 0.05, 2.0, 4.0
# In cycles gained over the span: the distance within which two climbers are on one maximum.
SAME_MAXIMUM = 0.25
# The least power of a sinusoid that shows: beside its second harmonic, and beside the noise.
_FAINT_WAVE, _PLAIN_WAVE = 0.01, 7.0
# Between two standard normal numbers.
_MEDIAN_SQUARED_STEP = 0.91


def in_order(peaks: Float[np.ndarray, "n 2"], sampling: Sampling) -> Float[np.ndarray, "k 2"]:
    """The distinct rows (frequency, log evidence): the one to prefer, and then the highest."""
    peaks = peaks[np.argsort(-peaks[:, 1], stable=True)]
    is_near = np.abs(peaks[:, :1] - peaks[:, 0]) * sampling.span <= SAME_MAXIMUM
    is_distinct = np.ones(len(peaks), bool)
    for i in range(1, len(peaks)):
        is_distinct[i] = not (is_near[i, :i] & is_distinct[:i]).any()
    peaks = peaks[is_distinct]
    contenders = peaks[peaks[:, 1] >= peaks[0, 1] - MARGIN - _DECISIVE]
    if len(contenders) == 1:
        return peaks
    # Which of several exact aliases is the highest is a matter of rounding.
    best = _longest_alias(contenders, 0, sampling)
    best = _longest_alias(contenders, _fundamental(contenders, best, sampling), sampling)
    return _with_first(peaks, best)


def among_regroupings(
    peaks: Float[np.ndarray, "k 2"], series: Series, sampling: Sampling
) -> Float[np.ndarray, "k 2"]:
    """Of the periods that regroup the data, puts first the one whose own sinusoid is strongest.

    Each can take the same values, so a lead in evidence may only show how the model is wrong. The
    longest wins with a fainter one if the strongest is its harmonic, as with two peaks a week.
    """
    frequency, own = peaks[:, 0], peaks[:1, 0]
    number = np.minimum(
        sampling.harmonic_number(own, frequency), sampling.harmonic_number(frequency, own)
    )
    index = np.append(0, np.flatnonzero((number > 1) & (frequency < own)))
    y = np.reshape(series.y - np.mean(series.y, axis=0), (len(series.t), -1))
    phases = [f * series.t % 1 for f in frequency[index]]
    strongest = int(np.argmax([_power(phase, y) for phase in phases]))
    # Where the range holds only aliases, the longest cycle is the one that a step moves least.
    advance = frequency[index] * np.median(np.diff(np.unique(np.asarray(series.t, float))))
    advance = np.abs(advance - np.round(advance))
    longest = int(np.argmin(advance))
    n_peaks = advance[strongest] / advance[longest] if advance[longest] else 1.0
    is_harmonic = n_peaks > 1.5 and abs(n_peaks - round(n_peaks)) < 0.1
    shows = is_harmonic and _shows(phases[longest], phases[strongest], y, n_peaks)
    return _with_first(peaks, int(index[longest if shows else strongest]))


def _power(phase: Float[np.ndarray, " m"], y: Float[np.ndarray, "m c"]) -> float:
    return float(np.linalg.norm(np.exp(2j * np.pi * phase) @ y) ** 2)


def _shows(
    faint: Float[np.ndarray, " m"],
    strong: Float[np.ndarray, " m"],
    y: Float[np.ndarray, "m c"],
    n_peaks: float,
) -> bool:
    """Whether a sinusoid of the first phases shows beside its harmonic, of the second.

    Any period is close to some fraction, so the more peaks a cycle needs, the plainer it must be.
    """
    # Neighbours in phase are in one group, but for a few.
    steps = np.diff(y[np.argsort(strong)], axis=0)
    noise = len(y) * np.sum(np.median(steps**2, axis=0)) / _MEDIAN_SQUARED_STEP
    least = max(_FAINT_WAVE * (n_peaks / 2) ** 2 * _power(strong, y), _PLAIN_WAVE * noise)
    # Over a few cycles, the harmonic alone would leak that much.
    angle = 2 * np.pi * strong
    basis = np.column_stack([np.ones(len(y)), np.cos(angle), np.sin(angle)])
    return bool(_power(faint, y - basis @ np.linalg.lstsq(basis, y)[0]) >= least)


def _with_first(peaks: Float[np.ndarray, "k 2"], best: int) -> Float[np.ndarray, "k 2"]:
    return np.concatenate([peaks[best][None], np.delete(peaks, best, axis=0)])


def close_rivals(peaks: Float[np.ndarray, "k 2"], sampling: Sampling) -> Float[np.ndarray, " r"]:
    """The frequencies that do about as well as the first: the best, and then from the lowest.

    Its multiples are no rivals, and nor are its shorter exact aliases, which no data at those times
    could rule out.
    """
    (best, value), frequency = peaks[0], peaks[:, 0]
    rivals = frequency[(peaks[:, 1] > value - MARGIN) & (abs(frequency - best) * sampling.span > 1)]
    best = np.array(best)
    holds_best, is_held = (
        sampling.harmonic_number(*x) > 0 for x in ((rivals, best), (best, rivals))
    )
    is_alias = (rivals > best) & (sampling.coherence(best, rivals) > EXACT)
    rivals = rivals[(is_held | ~holds_best) & ~is_alias]
    return np.append(rivals[:1], np.sort(rivals[1:]))


def _fundamental(peaks: Float[np.ndarray, "n 2"], best: int, sampling: Sampling) -> int:
    """A peak, unless it is one of the others in disguise."""
    frequency, lag, own = peaks[:, 0], peaks[0, 1] - peaks[:, 1], peaks[best, :1]
    number = sampling.harmonic_number(own, frequency)
    is_mutual = sampling.harmonic_number(frequency, own) > 0
    is_divisor = (number > 1) & ~is_mutual & (lag <= MARGIN)
    if is_divisor.any():
        return int(np.argmax(np.where(is_divisor, number, 0)))
    # Periods of 7, 7/2 and 7/3 sort daily data into the same seven groups, in another order.
    regroups = (number > 1) & is_mutual & (lag <= _DECISIVE) & (frequency < own)
    return int(np.argmin(np.where(regroups, frequency, np.inf))) if regroups.any() else best


def _longest_alias(peaks: Float[np.ndarray, "n 2"], best: int, sampling: Sampling) -> int:
    """The longest alias of a peak that no other clearly beats.

    If all periods are as likely beforehand, a peak of given width in frequency holds a probability
    in proportion to its period squared. Where the times can hardly tell the two apart, the shorter
    must make up for that. Elsewhere the evidence decides.
    """
    index = np.flatnonzero(sampling.harmonic_number(peaks[best, :1], peaks[:, 0]) == 1)
    index = index[np.argsort(peaks[index, 0])]
    frequency, value = peaks[index].T
    allowance = np.clip(2 * np.log(frequency / frequency[:, None]), _TIE, _DECISIVE)
    is_exact = sampling.coherence(peaks[best, :1], frequency) > EXACT
    allowance = np.where(is_exact & is_exact[:, None], allowance, _TIE)
    is_unbeaten = np.all(value - value[:, None] <= allowance, axis=1)
    return int(index[np.argmax(is_unbeaten)])
