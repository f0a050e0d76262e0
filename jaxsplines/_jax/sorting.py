"""Sorting positions around the circle: in NumPy before the program, or in JAX inside it."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .arrays import Leaf
from .control import cond

# Up to this size, comparing all pairs is cheaper than XLA's sort, and gives the inverse order too.
_LARGEST_PAIRWISE = 48
# Past this size, a sort costs enough to be worth a branch that skips it for sorted positions.
_LARGEST_WITHOUT_BRANCH = 2**15


def known_order(phase: Float[np.ndarray, " n"]) -> Int[np.ndarray, " n"] | None:
    """The stable sorting permutation, or None if the phases ascend.

    On a CPU, NumPy sorts far faster than XLA, and fastest on integers. So each key holds a phase in
    its high bits and an index in its low bits.
    """
    if (phase[1:] >= phase[:-1]).all():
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


def traced_order(
    phase: Float[Array, " n"], is_exact: bool, may_branch: bool = True
) -> tuple[Int[Array, " n"], Int[Array, " n"] | None]:
    """A stable sorting permutation, and its inverse if the method gives that too.

    Args:
        is_exact: Even phases that differ only in their last bits must be put in order.
        may_branch: A `cond` may skip the sort. On an accelerator that would wait for the host.
    """
    phase, index = jax.lax.stop_gradient(phase), jnp.arange(len(phase), dtype=np.int32)
    if len(phase) <= _LARGEST_PAIRWISE:
        row, column = phase[:, None], phase[None]
        precedes = jnp.where(index[None] < index[:, None], column <= row, column < row)
        rank = jnp.sum(precedes, axis=1, dtype=np.int32)
        return jnp.zeros_like(index).at[rank].set(index, unique_indices=True), rank
    if len(phase) <= _LARGEST_WITHOUT_BRANCH or not may_branch:
        return _sorted_order(phase, is_exact), None
    is_in_order = jnp.all(phase[1:] >= phase[:-1])
    return cond(is_in_order, lambda: index, lambda: _sorted_order(phase, is_exact)), None


def _sorted_order(phase: Float[Array, " n"], is_exact: bool) -> Int[Array, " n"]:
    index, bits = jnp.arange(len(phase), dtype=np.int32), len(phase).bit_length()
    if is_exact or phase.dtype != np.float64:
        return jax.lax.sort((phase, index), num_keys=1)[1]
    # One sort of integers that hold both key and index. Points closer than 2^(bits - 62) may swap,
    # and F and Q hold for so small a negative gap.
    keys = (phase * 2.0 ** (62 - bits)).astype(np.int64) << bits | index.astype(np.int64)
    return (jax.lax.sort(keys, is_stable=False) & ((1 << bits) - 1)).astype(np.int32)


def from_widest_gap(
    phase: Float[Array, " n"], order: Int[Leaf, " n"] | None, is_active: Bool[Array, " n"]
) -> tuple[Int[Array, " n"], Float[Array, " n"]]:
    """The order and the ascending phases with the circle cut in the widest gap of active rows.

    Without noise, a measurement just after the cut would fix the initial state almost exactly, and
    the rounding of that information would exceed all the rest of it.
    """
    index = jnp.arange(len(phase), dtype=np.int32)
    order = index if order is None else jnp.asarray(order)
    knots, active = phase[order], is_active[order]
    next_active = jax.lax.cummin(
        jnp.where(active, jax.lax.stop_gradient(knots), np.inf), reverse=True
    )
    following = jnp.minimum(jnp.append(next_active[1:], next_active[0] + 1), next_active[0] + 1)
    start = jnp.argmax(following - jax.lax.stop_gradient(knots)).astype(np.int32) + 1
    rotated = (index + start) % len(phase)
    new_order, wraps = order[rotated], index + start >= len(phase)
    return new_order, jnp.where(wraps, knots[rotated], knots[rotated] - 1)
