"""How the sorted events are cut into chunks, whose Kalman filters run side by side.

A short signal is one chunk. A group of chunks is filtered at once, each in a lane: one entry of the
arrays that `small.py` computes with. On a CPU a group fits the cache. On an accelerator there is
one group, and even a short signal has chunks.

A single chunk stores its covariances for every gap, and a single group its endpoints. Otherwise
they are stored for each chunk, and a query recomputes the chunks that it needs.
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
from ..._jax.devices import runs_long_loops_well
from ..._jax.loops import ENTRIES_AT_ONCE, in_chunks, take
from ..._jax.module import Record
from ..._operators.algebra import Operator, Power

_Tree = TypeVar("_Tree")

# Up to this many events, one sequential filter is used, which compiles far faster than chunks do.
# `Hints.prefers_one_chunk` can ask for a longer one.
LONGEST_SINGLE_CHUNK = 512
# The events in a chunk. Longer chunks mean fewer elements to compose, and more sequential steps.
_STEPS = 64
# On an accelerator each step is a kernel launch, so signals up to this length take fewer steps.
_FEW_STEPS, _LONGEST_IN_FEW_STEPS = 16, 4096
# The chunks that a CPU filters at once: enough to fill the vector units, and few enough to cache.
_MAX_LANES = 256
# The chunks in each of several groups. Rows of 256 numbers would compete for the same cache sets.
_LANES_IN_GROUP = 248
GROUP_SIZE = _LANES_IN_GROUP * _STEPS
# The chunks in a group if XLA is to compile the filter into one kernel. That needs small arrays:
# JAX 0.12.2 does it for D² with 120 chunks but not with 248, and it is fastest with these.
_LANES_IN_ONE_KERNEL = 56


class Layout(Record):
    """Where each event goes. An arranged vector is sorted, and padded to whole chunks.

    Attributes:
        order: The permutation that sorts the events, or None if they are already sorted.
        rank: Its inverse, if sorting gave that too.
        size: The number of events.
        shape: (steps,), (lanes, steps) or (groups, lanes, steps). Each row of steps is a chunk.
        n_rows: If given, the filter stops after this many events of its one chunk.
        for_accelerator: All chunks are filtered and composed at once.
    """

    order: Int[Leaf, " n"] | None
    rank: Int[Leaf, " n"] | None
    size: int = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    n_rows: Int[Leaf, ""] | None = None
    for_accelerator: bool = eqx.field(static=True, default=False)

    @property
    def n_chunks(self) -> int:
        return math.prod(self.shape[:-1])

    @property
    def has_groups(self) -> bool:
        """Whether there is more than one group."""
        return len(self.shape) == 3

    @property
    def steps(self) -> int:
        return self.shape[-1]

    @property
    def max_lanes(self) -> int:
        return self.n_chunks if self.for_accelerator else _MAX_LANES

    def sort(self, events: Array) -> Array:
        return events if self.order is None else take(events, self.order)

    def pad_to_chunks(self, in_order: Array, mode: str = "constant") -> Array:
        missing = math.prod(self.shape) - len(in_order)
        return jnp.pad(in_order, (0, missing), mode) if missing else in_order

    def arrange(self, rows: Array) -> Array:
        """The arranged vector with these values for the first events, and zeros for the others."""
        missing = self.size - len(rows)
        return self.pad_to_chunks(self.sort(jnp.pad(rows, (0, missing)) if missing else rows))

    def restore(self, arranged: Array) -> Array:
        """The events' values in their original order."""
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

    def following(self, events: Int[Array, " q"]) -> Int[Array, " q"]:
        """The event after each one, around the circle and past any padding."""
        count = self.size if self.n_rows is None else self.n_rows
        return jnp.where(events + 1 < count, events + 1, 0)

    def recomputed(
        self, recompute: Callable[[Int[Array, " c"]], _Tree], events: Int[Array, " q"] | None
    ) -> _Tree:
        """The results of `recompute(chunks)`, one for each step of a chunk, at some events or all.

        If there are fewer events than chunks, only the chunk of each event is recomputed. Under
        `vmap` each member does so separately, and all at the same time.
        """
        width = ENTRIES_AT_ONCE // max(self.max_lanes, _MAX_LANES)
        if events is None or len(events) >= self.n_chunks:
            results = in_chunks(recompute, jnp.arange(self.n_chunks, dtype=np.int32), width)
            results = flatten_chunks(results)
            return results if events is None else take(results, events)

        def pick(events: Array) -> _Tree:
            chunks, steps = divmod(events, self.steps)
            index = jnp.arange(len(events), dtype=np.int32) * self.steps + steps
            return take(flatten_chunks(recompute(chunks)), index)

        return in_chunks(pick, events, width)


def flatten_chunks(tree: _Tree) -> _Tree:
    """The arrays with their first two axes, such as chunks and steps, merged into one."""
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), tree)


def events_in_group(operator: Operator) -> int:
    """The events in each group, for a signal of more than `_MAX_LANES` chunks on a CPU.

    An operator other than a power of D has a table of F and Q, which is too large for one kernel.
    """
    is_one_kernel = runs_long_loops_well() and isinstance(operator, Power)
    return _LANES_IN_ONE_KERNEL * _STEPS if is_one_kernel else GROUP_SIZE


def chunked_shape(
    size: int, operator: Operator, for_accelerator: bool, prefers_one_chunk: bool
) -> tuple[int, ...]:
    """The `shape` of the layout of this many events."""
    if for_accelerator:
        steps = _FEW_STEPS if size <= _LONGEST_IN_FEW_STEPS else _STEPS
        return (size,) if size <= 2 * steps else (-(-size // steps), steps)
    if size <= LONGEST_SINGLE_CHUNK or prefers_one_chunk:
        return (size,)
    n_chunks = -(-size // _STEPS)
    if n_chunks <= _MAX_LANES:
        return n_chunks, _STEPS
    n_groups = -(-size // events_in_group(operator))
    return n_groups, -(-n_chunks // n_groups), _STEPS
