"""The scan of a range of frequencies, which gives a shortlist of those worth a spline's evidence.

It keeps the highest peaks of two powers: the variance that a sinusoid explains, which is the
Lomb-Scargle periodogram with a floating mean (Zechmeister and Kürster 2009); and that plus the
power of its first overtones, for cycles that are far from sinusoids.
"""

import math
import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

from .._inputs.progress import progress_bar
from .series import Series

# A longer scan would take many minutes, and is more likely a mistake of units.
MAX_FREQUENCIES = 10**8
# A peak is 1 / span wide. Ten frequencies to that width leave over two for the fourth harmonic's.
_OVERSAMPLING, _HARMONICS = 10, 4
# Gaussian gridding that is cut at this many cells on each side gives the sums to about 1e-5.
_KERNEL_CELLS = 5
# Keeps a sinusoid's fit finite where all points fold onto one or two phases.
_RIDGE = 1e-3
_SECONDS_BEFORE_PROGRESS = 3.0


class FrequencyGrid(NamedTuple):
    """`size` evenly spaced frequencies from `low` to `high`, for times that cover `span`."""

    low: float
    high: float
    size: int
    span: float

    @staticmethod
    def covering(min_period: float, max_period: float, span: float) -> "FrequencyGrid":
        low, high = 1 / max_period, 1 / min_period
        size = _OVERSAMPLING * span * (high - low)
        if not size < MAX_FREQUENCIES:
            raise ValueError(
                f"min_period is {min_period:g}, which over a time span of {span:g} needs "
                f"{size:.2g} trial periods, past the limit of {MAX_FREQUENCIES:.0e}; raise it, "
                "or search a part of the data"
            )
        return FrequencyGrid(low, high, math.ceil(size) + _OVERSAMPLING, span)

    @property
    def step(self) -> float:
        return (self.high - self.low) / (self.size - 1)


def shortlist(series: Series, grid: FrequencyGrid, progress: bool) -> Float[np.ndarray, " k"]:
    """The frequencies of the highest peaks, taken from each of the two powers in turn."""
    weights = row_weights(series)
    y = series.y.reshape(len(weights), -1)
    y = y - weights @ y
    # Few rows are cheap to compare, and they are what misleads the scan most.
    count = int(np.clip(2**14 // len(y), 32, 512))
    # The FFT of a block should cost about as much as gridding the rows, within bounded memory.
    block = 1 << (min(grid.size + 2, max(2**14, min(8 * len(y), 2**20))) - 1).bit_length()
    best = [np.empty((2, 0)), np.empty((2, 0))]
    # Blocks overlap by two, so that every frequency is seen between its neighbours.
    for first in with_progress(range(-1, grid.size - 1, block - 2), "scanning", progress):
        index = first + np.arange(block)
        middle = grid.low + index[block // 2] * grid.step
        for i, power in enumerate(_powers(series.t, y, weights, middle, grid.step, block)):
            power[(index < 0) | (index >= grid.size)] = -1
            at = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
            places = first + at + parabola_vertex(power[at - 1], power[at], power[at + 1])
            peaks = np.concatenate([best[i], [places, power[at]]], axis=1)
            best[i] = peaks[:, np.argsort(-peaks[1])[:count]]
    ranks = np.concatenate([np.arange(peaks.shape[1]) for peaks in best])
    places = np.concatenate([peaks[0] for peaks in best])[np.argsort(ranks, stable=True)]
    distinct = np.sort(np.unique(np.round(places), return_index=True)[1])
    return np.clip(grid.low + places[distinct[:count]] * grid.step, grid.low, grid.high)


def row_weights(series: Series) -> Float[np.ndarray, " m"]:
    """Inverse variances that sum to 1, for fits of a few sinusoids.

    What those cannot follow acts as noise. It is taken as a tenth of the data's variance, so that
    no small error bar dominates.
    """
    noise = np.zeros(len(series.t)) if series.yerr is None else series.yerr**2
    weights = 1 / (noise + np.median(noise) + 1e-6)
    y = series.y.reshape(len(weights), -1)
    variance = np.average((y - np.average(y, 0, weights)) ** 2, 0, weights).mean()
    weights = 1 / (noise + 0.1 * variance + 1e-12)
    return weights / weights.sum()


def _powers(
    t: np.ndarray, y: np.ndarray, weights: np.ndarray, middle: float, step: float, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The two powers, at the frequencies of `fourier_sums`."""
    weighted = weights * y.T

    def sums(values: np.ndarray, harmonic: int) -> np.ndarray:
        return fourier_sums(t, values, harmonic * middle, harmonic * step, size)

    first = sums(np.vstack([weights, weighted]), 1)
    mean, data = first[0], first[1:]
    # For z = exp(-j 2π f t) less its mean over the rows: the means of |z|² and of z².
    variance, pseudo_variance = 1 + _RIDGE - np.abs(mean) ** 2, sums(weights[None], 2)[0] - mean**2
    explained = variance * np.abs(data) ** 2 - (pseudo_variance.conj() * data**2).real
    single = 2 * explained.sum(axis=0) / (variance**2 - np.abs(pseudo_variance) ** 2)
    overtones = sum(np.abs(sums(weighted, k)) ** 2 for k in range(2, _HARMONICS + 1))
    return single, single + 2 * np.sum(overtones, axis=0)


def fourier_sums(
    t: Float[np.ndarray, " m"],
    values: Inexact[np.ndarray, "c m"],
    middle: float,
    step: float,
    size: int,
) -> Complex[np.ndarray, "c size"]:
    """Σ values · exp(-j 2π f t) at f = middle + step · (n - size / 2).

    It is the non-uniform FFT of Greengard and Lee (2004), in NumPy so that no size is compiled.
    """
    n_cells, sharpness = 2 * size, 0.75 * np.pi / _KERNEL_CELLS
    place = (step * t) % 1 * n_cells
    cells = np.floor(place).astype(np.int64)[:, None] + np.arange(-_KERNEL_CELLS, _KERNEL_CELLS) + 1
    kernel = np.exp(-sharpness * (cells - place[:, None]) ** 2)
    gridded = np.zeros((len(values), n_cells), np.complex64)
    for row, shifted in zip(gridded, values * np.exp(-2j * np.pi * (middle * t % 1)), strict=True):
        terms = (shifted[:, None] * kernel).astype(row.dtype)
        np.add.at(row, (cells % n_cells).ravel(), terms.ravel())
    spectrum = np.fft.fft(gridded)
    k = np.arange(-size // 2, size // 2, dtype=np.float32)
    gain = math.sqrt(sharpness / np.pi) * np.exp((np.pi * k / n_cells) ** 2 / sharpness)
    return np.concatenate([spectrum[:, -size // 2 :], spectrum[:, : size // 2]], axis=1) * gain


def parabola_vertex(before: np.ndarray, here: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The top of the parabola through evenly spaced values, in steps from the highest, `here`."""
    with np.errstate(invalid="ignore"):
        return np.nan_to_num((after - before) / (2 * ((here - before) + (here - after))))


def with_progress(steps: Sequence[int], label: str, progress: bool) -> Iterator[int]:
    """The steps, with a bar once they prove slow. The first may compile, and so is not timed."""
    yield from steps[:1]
    deadline, done = time.monotonic() + _SECONDS_BEFORE_PROGRESS, 1
    while done < len(steps) and (not progress or time.monotonic() < deadline):
        yield steps[done]
        done += 1
    if done < len(steps):
        yield from progress_bar(steps[done:], label, total=len(steps), initial=done, leave=False)
