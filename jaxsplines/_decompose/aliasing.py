"""Which Fourier modes of the cycles are equal at every datum, and so can share their columns.

Two cycles share a frequency if their periods are commensurate. Where all times lie on an even grid
of step Δ, with any gaps, the frequencies f, 1/Δ + f and 1/Δ - f are aliases, the last with the
opposite sign of its sine.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._inputs.known import is_known
from .._jax.arrays import Leaf, real_dtype
from .._jax.padding import padded_size
from .._operators.algebra import Operator
from .._operators.base import null_harmonics
from .model.waves import Modes, Waves

# Two frequencies are the same if their phases drift apart by less than this over the whole span.
_SAME_PHASE = 1e-6
# On a grid, high modes are aliases of low ones: they need no column, but shape the cycle between
# the samples. Enough are kept that the omitted ones hold this share of their total variance.
_OMITTED_SHARE = 1 / 512
# Past this many modes in a cycle, evaluating it takes longer than the fit.
MAX_CYCLE_MODES = 2**14
# Waves are padded to a power of two from the first number, and then to multiples of the second.
_FEWEST_WAVES, _WAVES_STEP = 8, 32


class Spacing(NamedTuple):
    """The step of the grid on which the times lie, if any; and their span, or inf if unknown."""

    step: float | None
    span: float

    @staticmethod
    def of(t: Float[Leaf, " m"], is_active: Bool[Leaf, " m"], periods: list[Leaf]) -> "Spacing":
        if not is_known(t):
            return Spacing(None, np.inf)
        t = np.sort(t[np.isfinite(t) & (is_active if is_known(is_active) else True)])
        span, gaps = float(np.ptp(t)) if len(t) else 0.0, np.diff(t)
        if not span > 0:
            return Spacing(None, np.inf)
        gaps = gaps[gaps > 1e-12 * span]
        shortest = np.mean(gaps[gaps < 1.01 * gaps.min()])
        step = span / np.sum(np.round(gaps / shortest))
        offsets = t - t[0] - step * np.round((t - t[0]) / step)
        shortest = min([step, *(float(period) for period in periods if is_known(period))])
        return Spacing(step if np.abs(offsets).max() < _SAME_PHASE * shortest else None, span)


def _alias_classes(
    frequencies: Float[np.ndarray, " k"], spacing: Spacing
) -> tuple[Int[np.ndarray, " k"], Int[np.ndarray, " k"]]:
    """A number for each frequency that its aliases share, and the sign of its sine."""
    lowest = frequencies
    if spacing.step is not None:
        lowest = frequencies - np.round(frequencies * spacing.step) / spacing.step
    order = np.argsort(np.abs(lowest), stable=True)
    tolerance = np.maximum(_SAME_PHASE / spacing.span, 1e-14 * frequencies[order][1:])
    classes = np.empty(len(lowest), np.int64)
    classes[order] = np.cumsum(np.append(True, ~(np.diff(np.abs(lowest)[order]) <= tolerance)))
    return classes, np.where(lowest < 0, -1, 1)


def enough_modes(period: Leaf, order: Leaf | float, n_modes: int, spacing: Spacing) -> int:
    """`n_modes`, or many more if all further modes are aliases of those, and so need no columns."""
    if not is_known(period) or spacing.step is None:
        return n_modes
    classes = _alias_classes(np.arange(1, 2 * n_modes + 1) / float(period), spacing)[0]
    if len(set(classes[:n_modes])) < (count := len(set(classes))):
        return n_modes
    # The variance of all the modes past k falls as this power of k.
    decay = max(2 * float(order) - 1, 1) if is_known(order) else 1
    wanted = min(round((count - 1) * _OMITTED_SHARE ** (-1 / decay)), MAX_CYCLE_MODES)
    return max(n_modes, 1 << (wanted - 1).bit_length())


def waves_for(
    operators: tuple[Operator, ...], periods: list[Leaf], n_modes: tuple[int, ...], spacing: Spacing
) -> Waves:
    """The columns for these many modes of each cycle: one pair for each class of aliases."""
    cycle = np.repeat(np.arange(len(periods)), n_modes)
    k = np.concatenate([np.arange(1, count + 1) for count in n_modes])
    # NaN equals no frequency, so null modes and those of a traced period get columns of their own.
    frequencies = k / np.array([float(p) if is_known(p) else np.nan for p in periods])[cycle]
    for j, operator in enumerate(operators):
        frequencies[(cycle == j) & np.isin(k, null_harmonics(operator))] = np.nan
    classes, signs = _alias_classes(frequencies, spacing)
    # Each class is computed as its lowest harmonic, which rounding harms least.
    by_harmonic = np.argsort(k, stable=True)
    _, first, wave = np.unique(classes[by_harmonic], return_index=True, return_inverse=True)
    lowest, wave = by_harmonic[first], wave[np.argsort(by_harmonic)]
    harmonics = np.zeros((len(periods), len(lowest)), real_dtype())
    harmonics[cycle[lowest], np.arange(len(lowest))] = k[lowest]
    signs = (signs * signs[lowest][wave]).astype(real_dtype())
    of_cycles = (np.split(x, np.cumsum(n_modes)[:-1]) for x in (wave.astype(np.int32), signs))
    return Waves(operators, tuple(map(Modes, *of_cycles)), harmonics)


def padded_waves(waves: Waves) -> Waves:
    """The same with further waves that no mode has, so that many periods share one program."""
    count = waves.harmonics.shape[1]
    size = min(padded_size(count, _FEWEST_WAVES), count + -count % _WAVES_STEP)
    return waves.replace(harmonics=np.pad(waves.harmonics, ((0, 0), (0, size - count))))
