"""The frequencies that a set of times cannot tell apart.

The spectral window W(h) is the mean of exp(j 2π h t) over the times. Where its modulus, the
*coherence*, is 1, a cycle of frequency f takes the same values at those times as one of h ± f.
Even sampling has such an h at each multiple of its rate, whatever its gaps. Sampling that is nearly
even, such as nightly or by calendar months, has a coherence just below 1 there.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from .progress import progress_bar
from .shortlist import FrequencyGrid, fourier_sums, local_maxima

# Over evenly filled time, this is the coherence of frequencies a quarter of a cycle apart.
_COHERENT = 0.9
# The first days of calendar months just reach this.
EXACT = 0.99
_MOST_TIMES = 512
_MOST_ALIASES = 12
_HIGHEST_HARMONIC = 12
# Five frequencies to a peak's width see at least 0.95 of its height.
_OVERSAMPLING, _SEEN_SHARE = 5, 0.94
_BLOCK = 2**13


class Aliases(NamedTuple):
    """The lowest aliases of a frequency, in ascending order.

    Attributes:
        inside: Those in the searched range, among them the frequency itself.
        below: Those below that range which are all but exact.
    """

    inside: Float[np.ndarray, " i"]
    below: Float[np.ndarray, " b"]


class Sampling:
    """The times of a series, or enough of them to give its window."""

    def __init__(self, t: Float[np.ndarray, " m"]):
        self.span = float(np.ptp(t))
        # At random, since every n-th time would have aliases of its own.
        self.t = np.random.default_rng(0).choice(t, min(len(t), _MOST_TIMES), replace=False)

    def aliases(self, frequency: float, grid: FrequencyGrid, progress: bool) -> Aliases:
        """They are the peaks in the spectra of a pure wave of this frequency and of its mirror."""
        step, wave = 1 / (_OVERSAMPLING * self.span), self._waves(np.array(frequency))
        waves = np.stack([wave, wave.conj()]) / len(self.t)
        start = max(grid.low - max(grid.high - grid.low, _BLOCK * step), 0)
        inside, below = [frequency], []
        # Blocks overlap by two, so that every frequency is seen between its neighbours.
        firsts = range(-1, math.ceil((grid.high - start) / step) + 1, _BLOCK - 2)
        for first in progress_bar(firsts, "aliases", progress):
            middle = start + (first + _BLOCK // 2) * step
            spectra = np.abs(fourier_sums(self.t, waves, middle, step, _BLOCK))
            for wave, spectrum in zip(waves, spectra, strict=True):
                place, height = local_maxima(spectrum)
                near = start + (first + place[height > _SEEN_SHARE * _COHERENT]) * step
                found, coherence = self._summits(wave, near)
                is_new = (coherence > _COHERENT) & (np.abs(found - frequency) > step)
                inside.extend(found[is_new & (found >= grid.low) & (found <= grid.high)])
                below.extend(found[is_new & (coherence > EXACT) & (found < grid.low)])
            if len(inside) > _MOST_ALIASES:
                break
        # Less than a cycle over the span is not a period.
        below = [alias for alias in below if alias * self.span > 1]
        return Aliases(np.sort(inside)[:_MOST_ALIASES], np.sort(below)[:_MOST_ALIASES])

    def coherence(
        self, frequency: Float[np.ndarray, "..."], other: Float[np.ndarray, "..."]
    ) -> Float[np.ndarray, " n"]:
        """How nearly one is an alias of the other, from 0 to 1."""
        return _coherence(*map(self._waves, np.atleast_1d(frequency, other)))

    def harmonic_number(
        self, frequency: Float[np.ndarray, "..."], other: Float[np.ndarray, "..."]
    ) -> Int[np.ndarray, " n"]:
        """The lowest harmonic of `frequency` that is `other` or an alias of it, or 0 if none is.

        If there is one, whatever repeats with `other` also repeats with `frequency`.
        """
        frequency, other = np.atleast_1d(frequency, other)
        wave, target = self._waves(frequency), self._waves(other)
        number = np.maximum(np.round(other / frequency), 1)
        number = np.where(self.coherence(number * frequency, other) > _COHERENT, number, np.inf)
        harmonic = wave
        for k in range(1, _HIGHEST_HARMONIC + 1):
            coheres = _coherence(harmonic, target) > _COHERENT
            number = np.where(coheres, np.minimum(number, k), number)
            harmonic = harmonic * wave
        return np.where(number < np.inf, number, 0).astype(np.int64)

    def _waves(self, frequencies: np.ndarray) -> Complex[np.ndarray, "... m"]:
        return np.exp(2j * np.pi * (np.multiply.outer(frequencies, self.t) % 1))

    def _summits(self, wave: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The tops of peaks and their coherence, from a line through the phases that remain."""
        t, beats = self.t - self.t.mean(), wave * self._waves(-near)
        lag = np.angle(beats * beats.sum(axis=1, keepdims=True).conj())
        found = near + lag @ t / (2 * np.pi * (t @ t or 1))
        return found, np.abs(self._waves(-found) @ wave)


def _coherence(waves: np.ndarray, others: np.ndarray) -> np.ndarray:
    of_sum, of_difference = (np.abs(np.mean(waves * x, -1)) for x in (others, others.conj()))
    return np.maximum(of_sum, of_difference)
