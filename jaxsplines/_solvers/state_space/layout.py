"""Events sorted around the circle, and cut into chunks that are filtered side by side.

A short signal is one chunk, and keeps its solution at every gap. A long one keeps it at the ends of
each chunk, and a question replays the chunks that it needs. A group of chunks is filtered at once,
each in a lane: one entry of the arrays that `small.py` computes with. On a CPU a group fits the
cache. A *wide* layout, for an accelerator, has one group, and short chunks even for a short signal.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from ..._jax.arrays import Leaf
from ..._jax.loops import ENTRIES_AT_ONCE, in_chunks
from ..._jax.module import LightModule

_Tree = TypeVar("_Tree")

# Unless `Hints.prefers_one_chunk` asks for a longer one.
LONGEST_SINGLE_CHUNK = 512
_STEPS = 64
# For a wide layout: the steps of a signal that is not long, and how long that may be.
_FEW_STEPS, _LONGEST_IN_FEW_STEPS = 16, 4096
# The chunks that are filtered at once: enough to fill the vector units, and to stay in the cache.
MOST_LANES = 256
# Rows of 256 numbers would all compete for the same few lines of the cache.
_LANES_OF_MANY = 248
GROUP_SIZE = _LANES_OF_MANY * _STEPS


class Layout(LightModule):
    """Where each event goes. Arranged vectors are sorted, and padded to whole chunks.

    Attributes:
        order: The events by position, or None if they came that way.
        rank: Its inverse, if that is at hand.
        size: The number of events.
        shape: (steps,), (lanes, steps) or (groups, lanes, steps). Each row of steps is a chunk.
        n_rows: If given, the filter stops after this many events of its one chunk.
    """

    order: Int[Leaf, " n"] | None
    rank: Int[Leaf, " n"] | None
    size: int = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    n_rows: Int[Leaf, ""] | None = None
    is_wide: bool = eqx.field(static=True, default=False)

    @staticmethod
    def wide(order: Leaf | None, rank: Leaf | None, size: int) -> "Layout":
        steps = _FEW_STEPS if size <= _LONGEST_IN_FEW_STEPS else _STEPS
        shape = (size,) if size <= 2 * steps else (-(-size // steps), steps)
        return Layout(order, rank, size, shape, is_wide=True)

    @staticmethod
    def in_chunks(order: Leaf | None, rank: Leaf | None, size: int) -> "Layout":
        n_chunks = -(-size // _STEPS)
        n_groups = -(-n_chunks // _LANES_OF_MANY) if n_chunks > MOST_LANES else 1
        chunks = (n_groups, -(-n_chunks // n_groups)) if n_groups > 1 else (n_chunks,)
        return Layout(order, rank, size, (*chunks, _STEPS))

    @property
    def n_chunks(self) -> int:
        return math.prod(self.shape[:-1])

    @property
    def steps(self) -> int:
        return self.shape[-1]

    @property
    def most_lanes(self) -> int:
        return self.n_chunks if self.is_wide else MOST_LANES

    def sort(self, events: Array) -> Array:
        return events if self.order is None else take(events, self.order)

    def lengthen(self, in_order: Array, mode: str = "constant") -> Array:
        missing = math.prod(self.shape) - len(in_order)
        return jnp.pad(in_order, (0, missing), mode) if missing else in_order

    def arrange(self, rows: Array) -> Array:
        """Rows are the first events; the others get zeros."""
        missing = self.size - len(rows)
        return self.lengthen(self.sort(jnp.pad(rows, (0, missing)) if missing else rows))

    def restore(self, arranged: Array) -> Array:
        if self.order is None:
            return arranged[: self.size]
        if self.rank is not None:
            return take(arranged, self.rank)
        slots = jnp.zeros(self.size, arranged.dtype).at[self.order]
        return slots.set(
            arranged[: self.size],
            unique_indices=True,
            mode="promise_in_bounds",
            wrap_negative_indices=False,
        )

    def replayed(
        self, replay: Callable[[Int[Array, " c"]], _Tree], places: Int[Array, " q"] | None
    ) -> _Tree:
        """What `replay(chunks)` finds at each step of those chunks, at some places or at all."""
        width = ENTRIES_AT_ONCE // max(self.most_lanes, MOST_LANES)
        if places is None or len(places) >= self.n_chunks:
            found = in_chunks(replay, jnp.arange(self.n_chunks, dtype=np.int32), width)
            found = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found)
            return found if places is None else take(found, places)

        def pick(places: Array) -> _Tree:
            chunks, steps = divmod(places, self.steps)
            index = jnp.arange(len(places), dtype=np.int32) * self.steps + steps
            return jax.tree.map(lambda x: take(x.reshape(-1, *x.shape[2:]), index), replay(chunks))

        return in_chunks(pick, places, width)


def take(tree: _Tree, index: Leaf) -> _Tree:
    """Rows of each array, at indices that are known to be in range."""
    return jax.tree.map(
        lambda x: (
            jnp.asarray(x).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
        ),
        tree,
    )
