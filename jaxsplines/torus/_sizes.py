"""Choosing the band and the preconditioner's block, and larger ones after a failure."""

import os

import jax
import numpy as np

from .._jax.arrays import real_dtype
from ._band import Band
from ._forward.base import ForwardOperator
from ._problem import Problem
from ._program import Outputs

# The length of each axis of the first band, in 1, 2 and 3 dimensions. A traced fit cannot be tried
# again, so it gets a wider one.
_FIRST_LENGTH, _LENGTH_IF_TRACED = (127, 31, 15), (1023, 127, 31)
# Lengths just under 2ⁿ and 3 · 2ⁿ have fast FFTs, and few of them need few compiled programs.
_LENGTHS = [n - 1 for i in range(3, 24) for n in (2 << i, 3 << i)]
# The library chooses no band with more modes than this. A user may.
_MAX_MODES = 2**20
# A block of this many modes is factorised in about the time of a solve's FFTs. The largest, which
# is tried if the iteration stalls, takes a second and 130 MB.
_BLOCK, _LARGEST_BLOCK = 2**9, 2**12
# The peak memory of a fit was measured at about this many times its largest array.
_ARRAYS_AT_ONCE = 6


def first_band(ndim: int, is_real: bool) -> Band:
    return Band((_FIRST_LENGTH[ndim - 1],) * ndim, is_real)


def band_if_traced(first: Band) -> Band:
    ndim = len(first.shape)
    return Band((_LENGTH_IF_TRACED[ndim - 1],) * ndim, first.is_real)


def with_band(problem: Problem, band: Band) -> Problem:
    """The problem in a wider band. It keeps a block that has been enlarged."""
    blocks = block_for(band, problem.forward, len(problem.weights)), problem.block
    return problem.replace(band=band, block=max(blocks, key=lambda block: block.size))


def block_for(band: Band, forward: ForwardOperator, n_rows: int) -> Band:
    if forward.is_pointwise:
        # Take a larger block if few points couple the modes strongly, or if FFTs dominate the cost.
        return band.lowest(2 * _BLOCK if n_rows < _BLOCK or band.size > 16 * _BLOCK else _BLOCK)
    # Otherwise each mode of the block costs a product. Fourier samples hardly couple the modes.
    if band.size <= _BLOCK:
        return band.lowest(_BLOCK)
    return band.lowest(1 if forward.is_near_diagonal else _BLOCK // 4)


def with_larger_block(problem: Problem, _: object) -> Problem | None:
    block = problem.band.lowest(_LARGEST_BLOCK if problem.forward.is_pointwise else 2 * _BLOCK)
    return problem.replace(block=block) if block != problem.block else None


def with_wider_band(problem: Problem, outputs: Outputs) -> Problem | None:
    """The band at which the error should be small enough, or None if that is too large."""
    assert outputs.truncation is not None
    excess, decay = np.asarray(outputs.truncation.excess, float), float(outputs.truncation.decay)
    # Each axis aims at half of the tolerance. Without a rate of decay, its length is doubled.
    growth = np.where(excess > 0.5, 2, 1)
    if 0 < decay < 1:
        with np.errstate(over="ignore"):
            growth = (2 * excess) ** (-1 / np.log2(decay))
    # The prediction is rough, so an axis grows at most fourfold, or twofold if memory is short.
    for most in (4, 2):
        wanted = np.array(problem.band.shape) * np.clip(np.nan_to_num(growth), 1, most)
        band = Band(tuple(min(n for n in _LENGTHS if n >= x) for x in wanted), problem.band.is_real)
        # Estimating the truncation error takes a grid 1.5 times as long on each axis.
        needed = _bytes_needed(problem.forward, band) * 1.5 ** len(band.shape)
        if band.size <= _MAX_MODES and needed <= _memory():
            return None if band == problem.band else with_band(problem, band)
    return None


def require_room(forward: ForwardOperator, band: Band) -> None:
    if (needed := _bytes_needed(forward, band)) > (memory := _memory()):
        raise ValueError(
            f"shape {band.shape} needs about {needed / 1e9:.3g} GB, but the device has "
            f"{memory / 1e9:.3g} GB; give a smaller shape"
        )


def _bytes_needed(forward: ForwardOperator, band: Band) -> int:
    return _ARRAYS_AT_ONCE * forward.largest_array(band) * real_dtype().itemsize


def _memory() -> float:
    device = jax.default_device.value
    device = jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit
    if not hasattr(os, "sysconf"):  # Windows.
        return np.inf
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
