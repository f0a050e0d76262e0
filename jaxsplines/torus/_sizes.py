"""Choosing the band and the preconditioner's block, and larger ones after a failure."""

import math
import os

import jax
import numpy as np

from .._jax.arrays import real_dtype
from ._band import Band
from ._problem import Design
from ._program import Outputs

# The length of each axis of the first band, in 1, 2 and 3 dimensions. A traced fit cannot be tried
# again, so it gets a wider one.
_FIRST_LENGTH, _LENGTH_IF_TRACED = (127, 31, 15), (1023, 127, 31)
# The library chooses no band with more modes than this. A user may.
_MOST_MODES = 2**20
# A block of this many modes is factorised in about the time of a solve's FFTs. The largest, which is
# tried if the iteration stalls, takes a second and 130 MB.
_BLOCK, _LARGEST_BLOCK = 2**9, 2**12
# A fit holds about this many grids of its largest non-uniform FFT at once.
_GRIDS_AT_ONCE = 3


def first_band(ndim: int, is_real: bool, can_retry: bool) -> Band:
    return Band(((_FIRST_LENGTH if can_retry else _LENGTH_IF_TRACED)[ndim - 1],) * ndim, is_real)


def block_for(band: Band, is_pointwise: bool, n_rows: int) -> Band:
    if not is_pointwise:  # Each mode of the block then costs a product: take all of them, or one.
        return band.lowest(_BLOCK if band.size <= _BLOCK else 1)
    # Few points couple the modes the most, and in a wide band the FFTs cost more than the block.
    return band.lowest(2 * _BLOCK if n_rows < _BLOCK or band.size > 16 * _BLOCK else _BLOCK)


def with_larger_block(design: Design, _: object) -> Design | None:
    block = design.band.lowest(_LARGEST_BLOCK)
    is_cheap = design.forward.is_pointwise or block.modes == design.band.modes
    return design.replace(block=block) if is_cheap and block != design.block else None


def with_wider_band(design: Design, outputs: Outputs) -> Design | None:
    """The band at which the error should be small enough, or None if that is too large."""
    assert outputs.truncation is not None
    excess, decay = float(outputs.truncation.excess), float(outputs.truncation.decay)
    length, ndim = design.band.shape[0], len(design.band.shape)
    doublings = math.log(excess) / -math.log(decay) if 0 < decay < 1 and excess < np.inf else 1
    # Lengths just under 2ⁿ and 3 · 2ⁿ have fast FFTs, and share their compiled programs.
    lengths = [n - 1 for i in range(3, 20) for n in (2 << i, 3 << i)]
    lengths = [n for n in lengths if n > length and n**ndim <= _MOST_MODES]
    # An estimate from far away is rough, so go no more than four times as wide at once.
    wanted = length * 2 ** min(doublings, 2)
    if not lengths or wanted > 2 * lengths[-1]:
        return None
    band = Band(
        (next((n for n in lengths if n >= wanted), lengths[-1]),) * ndim, design.band.is_real
    )
    block = max(
        block_for(band, True, len(design.weights)), design.block, key=lambda block: block.size
    )
    return design.replace(band=band, block=block) if _bytes_needed(band) <= _memory() else None


def require_room(band: Band) -> None:
    if (needed := _bytes_needed(band)) > (memory := _memory()):
        raise ValueError(
            f"shape {band.shape} needs about {needed / 1e9:.3g} GB, but the device has "
            f"{memory / 1e9:.3g} GB; give a smaller shape"
        )


def _bytes_needed(band: Band) -> int:
    """The moments' grid is real, and four times as long as the band on each axis."""
    return _GRIDS_AT_ONCE * 4 ** len(band.shape) * band.size * real_dtype().itemsize


def _memory() -> float:
    device = jax.default_device.value
    device = jax.local_devices(backend=device)[0] if isinstance(device, str | None) else device
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit
    return (
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if hasattr(os, "sysconf")
        else np.inf
    )
