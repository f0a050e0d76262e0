"""Sorting known positions, for the state-space solver."""

import numpy as np
from jaxtyping import Float, Int


def known_order(phase: Float[np.ndarray, " n"]) -> Int[np.ndarray, " n"] | None:
    """A stable sort in NumPy, which is several times faster than XLA's on a CPU."""
    if np.all(phase[1:] >= phase[:-1]):
        return None
    bits = len(phase).bit_length()
    keys = (np.fmin(phase, 1).astype(np.float64, copy=False) * 2.0 ** (62 - bits)).astype(np.int64)
    keys <<= bits
    keys |= np.arange(len(phase))
    keys.sort()
    order = (keys & ((1 << bits) - 1)).astype(np.int32)
    # Positions that differ only in the bits given to the index may still be out of order.
    keys >>= bits
    ties = np.flatnonzero(keys[1:] == keys[:-1])
    if np.any(phase[order[ties]] > phase[order[ties + 1]]):
        return order[np.argsort(phase[order], kind="stable")]
    return order
