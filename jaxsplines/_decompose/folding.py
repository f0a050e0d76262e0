"""Which modes of the cycles agree at every datum, and so can share their columns.

Two cycles share a frequency if their periods are commensurate. Where all times lie on a lattice of
step Δ, with whatever gaps, the frequencies ν, 1/Δ + ν and 1/Δ - ν agree too, the last but for the
sign of its sine.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._inputs.known import is_known
from .._jax.arrays import Leaf, real_dtype
from .._operators.algebra import Operator, null_harmonics
from .model.waves import Modes, Waves

# In cycles gained over the span: the distance within which two frequencies are one.
_SAME = 1e-6
# Modes past those that the data resolve shape a cycle between its phases, and cost no column. They
# are kept until the variance of the rest is this share of what the resolved ones leave.
_LEFT_OUT = 1 / 512
MOST_MODES = 2**14


class Spacing(NamedTuple):
    """The lattice's step, if there is one; and the span, which is infinite for traced times."""

    step: float | None
    span: float

    @staticmethod
    def of(t: Float[Leaf, " m"], counts: Leaf) -> "Spacing":
        if not is_known(t):
            return Spacing(None, np.inf)
        t = np.sort(t[np.isfinite(t) & (counts if is_known(counts) else True)])
        span, gaps = float(np.ptp(t)) if len(t) else 0.0, np.diff(t)
        if not span > 0:
            return Spacing(None, np.inf)
        gaps = gaps[gaps > 1e-12 * span]
        typical = np.mean(gaps[gaps < 1.01 * gaps.min()])
        step = span / np.sum(np.round(gaps / typical))
        places = (t - t[0]) / step
        return Spacing(step if np.abs(places - np.round(places)).max() < _SAME else None, span)

    def folded(self, frequencies: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
        """The alias nearest zero, with its sign."""
        if self.step is None:
            return frequencies
        return frequencies - np.round(frequencies * self.step) / self.step


def _classes(frequencies: np.ndarray, spacing: Spacing) -> tuple[np.ndarray, np.ndarray]:
    """A number for each frequency that its aliases share, and the signs of their sines."""
    folded = spacing.folded(frequencies)
    order = np.argsort(np.abs(folded), stable=True)
    reach = np.maximum(_SAME / spacing.span, 1e-14 * frequencies[order][1:])
    classes = np.empty(len(folded), np.int64)
    classes[order] = np.cumsum(np.append(True, ~(np.diff(np.abs(folded)[order]) <= reach)))
    return classes, np.where(folded < 0, -1, 1)


def enough_modes(period: Leaf, order: Leaf | float, n_modes: int, spacing: Spacing) -> int:
    """`n_modes`, or many more if the data can tell no more apart."""
    if not is_known(period) or spacing.step is None:
        return n_modes
    classes = _classes(np.arange(1, 2 * n_modes + 1) / float(period), spacing)[0]
    if len(set(classes[:n_modes])) < (count := len(set(classes))):
        return n_modes
    decay = max(2 * float(order) - 1, 1) if is_known(order) else 1
    wanted = min(round((count - 1) * _LEFT_OUT ** (-1 / decay)), MOST_MODES)
    return max(n_modes, 1 << (wanted - 1).bit_length())


def waves_for(
    operators: tuple[Operator, ...], periods: list[Leaf], n_modes: tuple[int, ...], spacing: Spacing
) -> Waves:
    cycle = np.repeat(np.arange(len(periods)), n_modes)
    k = np.concatenate([np.arange(1, count + 1) for count in n_modes])
    frequencies = k / np.array([float(p) if is_known(p) else np.nan for p in periods])[cycle]
    for j, operator in enumerate(operators):
        frequencies[(cycle == j) & np.isin(k, null_harmonics(operator))] = np.nan
    classes, signs = _classes(frequencies, spacing)
    # Each wave is computed as its lowest harmonic, which rounding harms least.
    by_harmonic = np.argsort(k, stable=True)
    _, first, wave = np.unique(classes[by_harmonic], return_index=True, return_inverse=True)
    owners, wave = by_harmonic[first], wave[np.argsort(by_harmonic)]
    harmonics = np.zeros((len(periods), len(owners)), real_dtype())
    harmonics[cycle[owners], np.arange(len(owners))] = k[owners]
    signs = (signs * signs[owners][wave]).astype(real_dtype())
    parts = (np.split(x, np.cumsum(n_modes)[:-1]) for x in (wave.astype(np.int32), signs))
    return Waves(operators, tuple(map(Modes, *parts)), harmonics)
