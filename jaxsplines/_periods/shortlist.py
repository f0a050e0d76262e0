"""The frequencies worth a spline's time: peaks of the power of one sinusoid, and of four."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Inexact

from .progress import progress_bar
from .series import Series

# Ten frequencies to a peak's width leave the fourth harmonic's peak more than two.
_OVERSAMPLING = 10
_HARMONICS = 4
_FEWEST_FREQUENCIES = 256
MOST_FREQUENCIES = 10**8

# A Gaussian cut at this many cells on each side gives the sums to about 1e-5.
_REACH = 5
# Keeps a sinusoid's fit finite where all points fold onto one or two phases.
_RIDGE = 1e-3


class FrequencyGrid(NamedTuple):
    """`size` even frequencies from `low` to `high`."""

    low: float
    high: float
    size: int

    @staticmethod
    def covering(min_period: float, max_period: float, span: float) -> "FrequencyGrid":
        low, high = 1 / max_period, 1 / min_period
        size = _OVERSAMPLING * span * (high - low)
        if not size < MOST_FREQUENCIES:
            raise ValueError(
                f"min_period is {min_period:g}, which over a time span of {span:g} needs "
                f"{size:.2g} trial periods, past the limit of {MOST_FREQUENCIES:.0e}; raise it, "
                "or search a part of the data"
            )
        return FrequencyGrid(low, high, max(_FEWEST_FREQUENCIES, math.ceil(size) + 1))

    @property
    def step(self) -> float:
        return (self.high - self.low) / (self.size - 1)


def shortlist(
    series: Series, grid: FrequencyGrid, count: int, progress: bool
) -> Float[np.ndarray, " k"]:
    """At most `count` frequencies: the highest peaks of each of the two powers, in turn."""
    weights = _weights(series)
    y = series.y.reshape(len(weights), -1)
    y = y - weights @ y
    block = 1 << (min(grid.size + 2, max(2**14, min(8 * len(y), 2**20))) - 1).bit_length()
    best = [np.empty((2, 0)), np.empty((2, 0))]
    # Blocks overlap by two, so that every frequency is seen between its neighbours.
    for first in progress_bar(range(-1, grid.size - 1, block - 2), "scanning", progress):
        index = first + np.arange(block)
        middle = grid.low + index[block // 2] * grid.step
        for i, power in enumerate(_powers(series.t, y, weights, middle, grid.step, block)):
            power[(index < 0) | (index >= grid.size)] = -1
            place, height = local_maxima(power)
            peaks = np.concatenate([best[i], [first + place, height]], axis=1)
            best[i] = peaks[:, np.argsort(-peaks[1])[:count]]
    places = np.concatenate([peaks[0] for peaks in best])
    places = places[np.argsort(np.concatenate([np.arange(p.shape[1]) for p in best]), stable=True)]
    distinct = np.sort(np.unique(np.round(places), return_index=True)[1])
    return np.clip(grid.low + places[distinct[:count]] * grid.step, grid.low, grid.high)


def _weights(series: Series) -> Float[np.ndarray, " m"]:
    """What a sinusoid cannot follow acts as noise, so that no small error bar may dominate."""
    noise = np.zeros(len(series.t)) if series.yerr is None else series.yerr**2
    weights = 1 / (noise + np.median(noise) + 1e-6)
    y = series.y.reshape(len(weights), -1)
    variance = np.average((y - np.average(y, 0, weights)) ** 2, 0, weights).mean()
    weights = 1 / (noise + 0.1 * variance + 1e-12)
    return weights / weights.sum()


def _powers(
    t: np.ndarray, y: np.ndarray, weights: np.ndarray, middle: float, step: float, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The variance that a sinusoid explains (Lomb-Scargle's), and that plus its harmonics'."""
    weighted = weights * y.T

    def sums(values: np.ndarray, harmonic: int) -> np.ndarray:
        return fourier_sums(t, values, harmonic * middle, harmonic * step, size)

    first = sums(np.vstack([weights, weighted]), 1)
    mean, data = first[0], first[1:]
    # The variance of exp(j 2π f t) over the points, and its mean square about its mean.
    spread, skew = 1 + _RIDGE - np.abs(mean) ** 2, sums(weights[None], 2)[0] - mean**2
    explained = spread * np.abs(data) ** 2 - (skew.conj() * data**2).real
    single = 2 * explained.sum(axis=0) / (spread**2 - np.abs(skew) ** 2)
    overtones = sum(np.abs(sums(weighted, k)) ** 2 for k in range(2, _HARMONICS + 1))
    return single, single + 2 * np.sum(overtones, axis=0)


def fourier_sums(
    t: Float[np.ndarray, " m"],
    values: Inexact[np.ndarray, "c m"],
    middle: float,
    step: float,
    size: int,
) -> Complex[np.ndarray, "c size"]:
    """Σ values · exp(-j 2π f t) at f = middle + step · (n - size / 2), by a non-uniform FFT."""
    cells, sharpness = 2 * size, 0.75 * np.pi / _REACH
    place = (step * t) % 1 * cells
    near = np.floor(place).astype(np.int64)[:, None] + np.arange(1 - _REACH, _REACH + 1)
    bumps = np.exp(-sharpness * (near - place[:, None]) ** 2)
    spread = np.zeros((len(values), cells), np.complex64)
    for row, turned in zip(spread, values * np.exp(-2j * np.pi * (middle * t % 1)), strict=True):
        np.add.at(row, (near % cells).ravel(), (turned[:, None] * bumps).astype(row.dtype).ravel())
    spectrum = np.fft.fft(spread)
    k = np.arange(-size // 2, size // 2, dtype=np.float32)
    gain = math.sqrt(sharpness / np.pi) * np.exp((np.pi * k / cells) ** 2 / sharpness)
    return np.concatenate([spectrum[:, -size // 2 :], spectrum[:, : size // 2]], axis=1) * gain


def local_maxima(power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place of each local maximum, from a parabola through its neighbours, and its height."""
    index = 1 + np.flatnonzero((power[1:-1] > power[:-2]) & (power[1:-1] >= power[2:]))
    rise, fall = power[index] - power[index - 1], power[index] - power[index + 1]
    return index + (rise - fall) / (2 * (rise + fall)), power[index]
