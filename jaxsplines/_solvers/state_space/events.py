"""Measurements as events on the circle: where each lies, and the H·x that it observes.

An event is one step of the Kalman filter, its phase is a knot, and a gap lies between two knots. A
sample of f⁽ⁿ⁾ is one event, whose H is its factor times the unit vector eₙ. Windows add the
integral of f to the state, as entry p. A window is two events: its start resets that integrator,
and its end observes it with H = eₚ / length.
"""

import functools
import operator
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import Leaf, as_real, concatenate_small
from ..._jax.loops import last_index_where, take
from ..._jax.module import Record
from ..._jax.sorting import from_widest_gap, traced_order
from ..._jax.status import OK, StatusCode, WithStatus
from ..._measurements.blocks import Block, Points, Windows, split_rows
from ..._operators.algebra import Polynomial
from ..interface import Hints
from .layout import Layout, chunked_shape
from .small import Algebra, Matrix
from .windows import window_ends

_Tree = TypeVar("_Tree")

# The end of a gap is used where it is this many times nearer than the start. Up to there, a
# variance from the start loses two digits for D², and three for D³.
_DISTANCE_RATIO = 3


class ObservationModel(Record):
    """The observation vector H of each event, stored by its nonzero entries.

    Attributes:
        entries: The entries of the state that any event observes.
        gains: For each of those, that entry of every event's H. None stands for all ones.
        integrator_mask: 0 for the gap after a window's start, which resets the integrator, and
            otherwise 1. None if there are no windows.
    """

    entries: tuple[int, ...] = eqx.field(static=True)
    gains: tuple[Array | None, ...]
    integrator_mask: Array | None = None

    def vector(self, algebra: Algebra) -> Matrix:
        """H."""
        gains = {
            i: 1 if gain is None else gain for i, gain in zip(self.entries, self.gains, strict=True)
        }
        return algebra.vector(lambda i: gains.get(i, 0))

    def observe(self, matrix: Matrix) -> Matrix:
        """matrixᵀ H."""
        pairs = zip(self.entries, self.gains, strict=True)
        rows = [matrix.row(i) if gain is None else matrix.row(i) * gain for i, gain in pairs]
        return functools.reduce(operator.add, rows).T

    @property
    def observes_only_values(self) -> bool:
        """Whether every event is a sample of f."""
        return self.entries == (0,) and self.gains[0] is None

    @property
    def gain_on_value(self) -> Array | int:
        """The entry of H that multiplies f."""
        gain = dict(zip(self.entries, self.gains, strict=True)).get(0, 0)
        return 1 if gain is None else gain

    def observes(self, entry: int) -> Array | bool:
        """Whether each event observes this entry, as a plain bool if all agree."""
        if entry not in self.entries:
            return False
        return len(self.entries) == 1 or as_real(self.gains[self.entries.index(entry)]) != 0

    def with_integrator_reset(self, algebra: Algebra, F: Matrix) -> Matrix:
        """The transition F, preceded by a reset of the integrator where a window starts."""
        if self.integrator_mask is None:
            return F
        integrator, mask = self.entries[-1], self.integrator_mask
        return F @ algebra.matrix(lambda i, j: mask if i == j == integrator else int(i == j))


class SortedMeasurements(Record):
    """The events in the layout's order.

    `knots` ascend over one period, and gap k runs from knot k - 1 to knot k.
    """

    layout: Layout
    knots: Float[Array, " n"]
    observation: ObservationModel

    @property
    def has_windows(self) -> bool:
        return self.observation.integrator_mask is not None

    def shortened(self, size: int) -> "SortedMeasurements":
        """The first `size` events. The others must be padding, and last in both orders."""
        layout = self.layout
        order, knots, observation = jax.tree.map(
            lambda x: x[:size], (layout.order, self.knots, self.observation)
        )
        shape = (size,) if layout.n_chunks == 1 else (size // layout.steps, layout.steps)
        return SortedMeasurements(
            layout.replace(order=order, rank=None, size=size, shape=shape), knots, observation
        )

    def knots_before(self, gaps: Int[Array, "*q"]) -> Float[Array, "*q"]:
        """The phases at which these gaps begin. Gap 0 begins a period before the last knot."""
        is_first = gaps == 0
        return take(self.knots, jnp.where(is_first, len(self.knots), gaps) - 1) - as_real(is_first)

    def gaps(self, indices: Int[Array, "*q"]) -> Float[Array, "*q"]:
        return take(self.knots, indices) - self.knots_before(indices)

    def of_chunks(self, chunks: Int[Array, " c"], vectors: _Tree) -> tuple[Array, _Tree]:
        """The gaps of some chunks and their part of arranged vectors, with steps on axis 0."""
        steps = self.layout.steps
        knots, vectors = jax.tree.map(
            lambda x: take(x.reshape(-1, steps), chunks).T, (self.knots, vectors)
        )
        return gaps_between(self.knots_before(chunks * steps), knots), vectors

    def locate(self, phase: Float[Array, " q"]) -> "Location":
        turns = jnp.floor(jax.lax.stop_gradient(phase - self.knots[0]))
        phase -= turns
        knots, target = jax.lax.stop_gradient((self.knots, phase))
        last = last_index_where(lambda i: take(knots, i) <= target, len(knots), phase.shape)
        gap = jnp.where(last == len(self.knots) - 1, 0, last + 1)
        since = phase - take(self.knots, last)
        until = take(self.knots, gap) - (phase - as_real(gap == 0))
        return Location(gap, since, until, turns + as_real(gap == 0))

    def between_active(self, at: "Location", is_active: Bool[Array, " n"]) -> "Location":
        """The same places, with distances to the active knots on either side.

        Its `gap` is the one that ends at the later of those knots.
        """
        count = len(self.knots)
        index = jnp.arange(count, dtype=np.int32)
        # The latest active knot up to each one, going forward and going backward. Where there is
        # none, it is one of the period before, and has a negative index.
        both_ways = jnp.where(jnp.stack([is_active, is_active[::-1]]), index[None], -count - 1)
        latest = jax.lax.cummax(jnp.pad(both_ways, ((0, 0), (1, 0)), constant_values=-count - 1), 1)
        latest = jnp.where(latest < 0, jnp.maximum(latest[:, -1:], 0) - count, latest)
        before, after = take(latest[0], at.gap), count - 1 - take(latest[1], count - at.gap)

        def distance(first: Array, second: Array) -> Array:
            turns = as_real(second // count - first // count)
            return take(self.knots, second % count) - take(self.knots, first % count) + turns

        since, until = at.since + distance(before, at.gap - 1), at.until + distance(at.gap, after)
        return at._replace(gap=after % count, since=since, until=until)


class Location(NamedTuple):
    """Where phases lie: in which gap, how far from its start (`since`) and from its end (`until`).

    `turns` is the number of whole periods by which a phase lies past that gap.
    """

    gap: Int[Array, " q"]
    since: Float[Array, " q"]
    until: Float[Array, " q"]
    turns: Float[Array, " q"]

    def is_near_end(self, fastest_rate: Float[Array, ""] | float) -> Bool[Array, " q"]:
        """Whether a state is found more accurately from the end of its gap than from the start."""
        # Going back, a solution that decays would grow, and its rounding errors with it.
        return (_DISTANCE_RATIO * self.until < self.since) & (self.until * fastest_rate < 1)


def gaps_between(
    start: Float[Array, "*c"], knots: Float[Array, "step *c"]
) -> Float[Array, "step *c"]:
    """The lengths of the gaps of chunks that begin at `start`."""
    return knots - concatenate_small(start[None], knots[:-1])


def sort_measurements(
    operator: Polynomial,
    blocks: tuple[Block, ...],
    is_active: Bool[Array, " m"],
    hints: Hints,
    for_accelerator: bool,
    order: Int[Leaf, " m"] | None = None,
    n_rows: Int[Leaf, ""] | None = None,
) -> WithStatus[SortedMeasurements]:
    """The events of these blocks, laid out in chunks. `order` and `n_rows` are a `Term`'s."""
    phase, gains, is_start, code = _events(operator.order, blocks, is_active)
    size, interpolates, rank = len(phase), hints.interpolates, None
    if order is None and not hints.is_sorted:
        is_exact = is_start is not None or interpolates
        (order, rank), n_rows = traced_order(phase, is_exact, may_branch=not for_accelerator), None
    if interpolates:
        # Each end of a chunk would have to lie in a wide gap, so there is only one chunk.
        order, knots = from_widest_gap(phase, order, jnp.pad(is_active, (0, size - len(is_active))))
        layout = Layout(order, None, size, (size,), None, for_accelerator)
    else:
        shape = chunked_shape(size, operator, for_accelerator, hints.prefers_one_chunk)
        stops_early = len(shape) == 1 and not for_accelerator
        layout = Layout(order, rank, size, shape, n_rows if stops_early else None, for_accelerator)
        knots = layout.pad_to_chunks(layout.sort(phase), "edge")
    mask = None
    if is_start is not None:
        # If no window is active, the integrator is reset in every gap.
        follows_start = jnp.roll(layout.sort(is_start | ~is_start.any()), 1)
        mask = 1 - as_real(layout.pad_to_chunks(follows_start))
    entries = tuple(sorted(gains))
    arranged = tuple(jax.tree.map(layout.arrange, gains[i]) for i in entries)
    observation = ObservationModel(entries, arranged, mask)
    return WithStatus(SortedMeasurements(layout, knots, observation), code)


def _events(
    degree: int, blocks: tuple[Block, ...], is_active: Array
) -> tuple[Array, dict[int, Array | None], Array | None, StatusCode]:
    """One event for each sample and each window's end, and then one for each window's start.

    Returns:
        Their phases, their gains on each entry of the state, whether each starts an active window
            (None if there are no windows), and a status code.
    """
    if all(block.order == 0 for block in blocks):
        phases = [jnp.asarray(block.positions()) for block in blocks]
        return jnp.concatenate(phases) if phases[1:] else phases[0], {0: None}, None, OK
    windows = [block for block in blocks if isinstance(block, Windows)]
    ends, is_start, code, start_phases = iter(()), None, OK, []
    if windows:
        parts = zip(blocks, split_rows(is_active, [block.size for block in blocks]), strict=True)
        active = jnp.concatenate([part for block, part in parts if not block.is_pointwise])
        start = jnp.concatenate([block.start for block in windows])
        stop, length, code = window_ends(start, jnp.concatenate([b.width for b in windows]), active)
        sizes = [block.size for block in windows]
        ends = zip(split_rows(stop, sizes), split_rows(1 / length, sizes), strict=True)
        is_start, start_phases = jnp.pad(active, (len(is_active), 0)), [start]
    # For each block: the entry of the state that it observes, its phases, and its gains.
    observed = [
        (block.derivative, block.phase, jnp.full(block.size, as_real(block.factor)))
        if isinstance(block, Points)
        else (degree, *next(ends))
        for block in blocks
    ]
    gains: dict[int, Array | None] = {
        i: jnp.concatenate([gain * int(entry == i) for entry, _, gain in observed])
        for i in {entry for entry, _, _ in observed}
    }
    phases = [phase for _, phase, _ in observed] + start_phases
    return jnp.concatenate(phases), gains, is_start, code
