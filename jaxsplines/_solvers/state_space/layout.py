"""Events sorted around the circle, and cut into lanes that are filtered side by side."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core.arrays import Leaf

_MOST_RANKED = 48
_LONGEST_SINGLE_LANE = 512
# The steps of all lanes that are handled at once, few enough to stay in the cache.
_CHUNK = 60
_LARGEST_UNCHUNKED = 2**15


def lane_count(size: int) -> int:
    """A power of two near √size / 4, which weighs the lanes' length against joining them."""
    if size <= _LONGEST_SINGLE_LANE:
        return 1
    return max(16, 1 << (size.bit_length() // 2 - 2))


def pays_to_chunk(size: int, may_be_batched: bool) -> bool:
    """Chunks save memory and cost compilation. A batch of short signals is long in all."""
    return size > _LARGEST_UNCHUNKED or (may_be_batched and 128 < size <= _LONGEST_SINGLE_LANE)


class Layout(eqx.Module):
    """Where each event goes. Arranged arrays have shape (chunks, lanes, steps).

    One lane has no axis of lanes, and if it is also one chunk, only that of steps.

    Attributes:
        order: The events by position, or None if they came that way.
        rank: Its inverse, if that is at hand.
    """

    order: Int[Leaf, " n"] | None
    rank: Int[Leaf, " n"] | None
    size: int = eqx.field(static=True)
    n_lanes: int = eqx.field(static=True)
    is_chunked: bool = eqx.field(static=True, default=False)

    @property
    def lanes(self) -> tuple[int, ...]:
        return (self.n_lanes,) if self.n_lanes > 1 else ()

    @property
    def shape(self) -> tuple[int, ...]:
        length = -(-self.size // self.n_lanes)
        n_chunks = -(-length // _CHUNK) if self.is_chunked else 1
        if n_chunks == 1 and not self.lanes:
            return (self.size,)
        return (n_chunks, *self.lanes, -(-length // n_chunks))

    def places(self) -> Int[Array, "..."]:
        """The place in the sorted order of each arranged entry. Those past the end are padding."""
        if not self.lanes:
            return jnp.arange(math.prod(self.shape), dtype=np.int32).reshape(self.shape)
        chunk, lane, step = (jax.lax.broadcasted_iota(np.int32, self.shape, i) for i in range(3))
        return (lane * self.shape[0] + chunk) * self.shape[2] + step

    def sort(self, events: Array) -> Array:
        return events if self.order is None else _take(events, self.order)

    def cut(self, in_order: Array, shift: int = 0) -> Array:
        """Arranges sorted events, or for a shift of 1 the event before each."""
        if not self.lanes:
            shifted = jnp.roll(in_order, 1) if shift else in_order
            return jnp.pad(shifted, (0, math.prod(self.shape) - self.size)).reshape(self.shape)
        places = self.places()
        index = jnp.where(places < shift, self.size, jnp.minimum(places, self.size - 1)) - shift
        return jnp.where(places < self.size, _take(in_order, index), jnp.zeros((), in_order.dtype))

    def join(self, arranged: Array) -> Array:
        if not self.lanes:
            return arranged.reshape(-1)[: self.size]
        return self.pick(arranged, jnp.arange(self.size, dtype=np.int32))

    def arrange(self, rows: Array) -> Array:
        """Rows are the first events; the others get zeros."""
        return self.cut(self.sort(jnp.pad(rows, (0, self.size - len(rows)))))

    def restore(self, arranged: Array) -> Array:
        if self.order is None:
            return self.join(arranged)
        if self.rank is not None:
            return self.pick(arranged, jnp.asarray(self.rank))
        slots = jnp.zeros(self.size, arranged.dtype).at[self.order]
        return slots.set(self.join(arranged), unique_indices=True, mode="promise_in_bounds")

    def pick(self, arranged: Array, place: Int[Array, " q"]) -> Array:
        """The entries at places in the sorted order."""
        if self.lanes:
            n_chunks, n_lanes, steps = (np.uint32(n) for n in self.shape)
            run, step = divmod(place.astype(np.uint32), steps)
            lane, chunk = divmod(run, n_chunks)
            place = ((chunk * n_lanes + lane) * steps + step).astype(np.int32)
        return _take(arranged.reshape(-1), place)


def _take(array: Array, index: Leaf) -> Array:
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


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


def traced_order(phase: Float[Array, " n"], is_exact: bool) -> tuple[Any, Any]:
    """A stable order, and its inverse if that comes free."""
    phase, index = jax.lax.stop_gradient(phase), jnp.arange(len(phase), dtype=np.int32)
    if len(phase) <= _MOST_RANKED:
        mine, other = phase[:, None], phase[None]
        precedes = jnp.where(index[None] < index[:, None], other <= mine, other < mine)
        rank = jnp.sum(precedes, axis=1, dtype=np.int32)
        return jnp.zeros_like(index).at[rank].set(index, unique_indices=True), rank
    if len(phase) <= _LARGEST_UNCHUNKED:
        return _sorted_order(phase, is_exact), None
    is_in_order = jnp.all(phase[1:] >= phase[:-1])
    return jax.lax.cond(is_in_order, lambda: index, lambda: _sorted_order(phase, is_exact)), None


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
    """The order and the positions, ascending, when the ring starts in its widest gap.

    Without noise, a point just after the start would fix the initial state almost exactly, and the
    rounding of that information would swamp all the rest.
    """
    index = jnp.arange(len(phase), dtype=np.int32)
    order = index if order is None else jnp.asarray(order)
    knots, active = phase[order], is_active[order]
    ahead = jax.lax.cummin(jnp.where(active, jax.lax.stop_gradient(knots), np.inf), reverse=True)
    following = jnp.minimum(jnp.append(ahead[1:], ahead[0] + 1), ahead[0] + 1)
    start = jnp.argmax(following - jax.lax.stop_gradient(knots)).astype(np.int32) + 1
    turned = (index + start) % len(phase)
    return order[turned], jnp.where(index + start >= len(phase), knots[turned], knots[turned] - 1)
