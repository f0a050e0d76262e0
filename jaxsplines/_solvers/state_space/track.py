"""Measurements as events on the circle: where each lies, and the H·x that it reads.

A sample of f⁽ⁿ⁾ is one event, whose H is its factor times eₙ. A window is two: the first empties
the integrator eₚ, and the second reads it with H = eₚ / length. A gap lies between two events.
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
from ..._jax.control import fori_loop
from ..._jax.module import LightModule
from ..._jax.status import OK, StatusCode, WithStatus
from ..._measurements.blocks import Block, Points, Windows, split_rows
from ..interface import Hints
from .layout import LONGEST_SINGLE_CHUNK, Layout, take
from .ordering import from_widest_gap, traced_order
from .small import Algebra, Matrix
from .windows import window_ends

_Tree = TypeVar("_Tree")

_N_PROBES = 64
# Its multiples fall evenly, but not on the knots of a grid.
_GOLDEN_RATIO = (1 + 5**0.5) / 2


class Sensors(LightModule):
    """What the events read: for each of `entries`, a gain that is zero for the other events.

    A gain of None is 1. `keep` is 0 over the gap that follows a window's start, which empties the
    integrator.
    """

    entries: tuple[int, ...] = eqx.field(static=True)
    gains: tuple[Array | None, ...]
    keep: Array | None = None

    def reading(self, algebra: Algebra) -> Matrix:
        gains = {
            i: 1 if gain is None else gain for i, gain in zip(self.entries, self.gains, strict=True)
        }
        return algebra.vector(lambda i: gains.get(i, 0))

    def read(self, matrix: Matrix) -> Matrix:
        """matrixᵀ H."""
        pairs = zip(self.entries, self.gains, strict=True)
        rows = [matrix.row(i) if gain is None else matrix.row(i) * gain for i, gain in pairs]
        return functools.reduce(operator.add, rows).T

    @property
    def reads_values(self) -> bool:
        """Whether every event is a sample of f."""
        return self.entries == (0,) and self.gains[0] is None

    @property
    def gain_on_value(self) -> Array | int:
        gain = dict(zip(self.entries, self.gains, strict=True)).get(0, 0)
        return 1 if gain is None else gain

    def reads(self, entry: int) -> Array | bool:
        """True, False, or an array of which events read this entry."""
        if entry not in self.entries:
            return False
        return len(self.entries) == 1 or as_real(self.gains[self.entries.index(entry)]) != 0

    def emptied(self, algebra: Algebra, F: Matrix) -> Matrix:
        if self.keep is None:
            return F
        window, keep = self.entries[-1], self.keep
        return F @ algebra.matrix(lambda i, j: keep if i == j == window else int(i == j))


class Track(LightModule):
    """Arranged events. `knots` ascend over one period, and gap k runs from knot k - 1 to knot k."""

    layout: Layout
    knots: Float[Array, " n"]
    sensors: Sensors

    @property
    def has_windows(self) -> bool:
        return self.sensors.keep is not None

    def shortened(self, size: int) -> "Track":
        """The first events, where the others are padding both in the user's order and in this."""
        old = self.layout
        order, knots, sensors = jax.tree.map(
            lambda x: x[:size], (old.order, self.knots, self.sensors)
        )
        shape = (size,) if old.n_chunks == 1 else (size // old.steps, old.steps)
        return Track(old.replace(order=order, rank=None, size=size, shape=shape), knots, sensors)

    def knots_before(self, places: Int[Array, "*q"]) -> Float[Array, "*q"]:
        """Where these gaps begin. The first does so a period before the last knot."""
        is_first = places == 0
        return take(self.knots, jnp.where(is_first, len(self.knots), places) - 1) - as_real(
            is_first
        )

    def gaps(self, places: Int[Array, "*q"]) -> Float[Array, "*q"]:
        return take(self.knots, places) - self.knots_before(places)

    def of_chunks(self, chunks: Int[Array, " c"], vectors: _Tree) -> tuple[Array, _Tree]:
        """The gaps of some chunks, and their part of arranged vectors, with the steps first."""
        steps = self.layout.steps
        knots, vectors = jax.tree.map(
            lambda x: take(x.reshape(-1, steps), chunks).T, (self.knots, vectors)
        )
        return gaps_between(self.knots_before(chunks * steps), knots), vectors

    def locate(self, phase: Float[Array, " q"]) -> "Location":
        turns = jnp.floor(jax.lax.stop_gradient(phase - self.knots[0]))
        phase -= turns
        last = _last_before(self.knots, jax.lax.stop_gradient(phase))
        gap = jnp.where(last == len(self.knots) - 1, 0, last + 1)
        since = phase - take(self.knots, last)
        return Location(gap, since, self.gaps(gap) - since, turns + as_real(gap == 0))

    def probes(self) -> tuple["Location", "Location", "Location"]:
        """Places spread over the circle, and both sides of the knot that follows each."""
        within = self.locate(as_real(np.arange(1, _N_PROBES + 1) * _GOLDEN_RATIO % 1))
        before = within._replace(since=self.gaps(within.gap), until=jnp.zeros_like(within.until))
        return within, before, self.locate(take(self.knots, within.gap))


class Location(NamedTuple):
    """The gap that holds each phase, the distances to its ends, and whole turns of the track."""

    gap: Int[Array, " q"]
    since: Float[Array, " q"]
    until: Float[Array, " q"]
    turns: Float[Array, " q"]


def _last_before(knots: Float[Array, " n"], phase: Float[Array, " q"]) -> Int[Array, " q"]:
    """The last knot that is not past each phase, by a bisection that carries one array."""
    knots, bits = jax.lax.stop_gradient(knots), len(knots).bit_length()

    def narrow(done: Array, low: Array) -> Array:
        trial = jnp.minimum(low + (np.int32(1 << (bits - 1)) >> done), len(knots) - 1)
        return jnp.where(take(knots, trial) <= phase, trial, low)

    return fori_loop(np.int32(0), np.int32(bits), narrow, jnp.zeros(phase.shape, np.int32))


def gaps_between(
    start: Float[Array, "*c"], knots: Float[Array, "step *c"]
) -> Float[Array, "step *c"]:
    return knots - concatenate_small(start[None], knots[:-1])


def lay_track(
    degree: int,
    blocks: tuple[Block, ...],
    is_active: Bool[Array, " m"],
    hints: Hints,
    order: Int[Leaf, " m"] | None = None,
    n_rows: Int[Leaf, ""] | None = None,
) -> WithStatus[Track]:
    """`order` and `n_rows` are a `Term`'s."""
    phase, gains, starts, code = _events(degree, blocks, is_active)
    size, interpolates, rank = len(phase), hints.interpolates, None
    if order is None and not hints.is_sorted:
        is_exact = starts is not None or interpolates
        (order, rank), n_rows = traced_order(phase, is_exact, may_branch=not hints.is_wide), None
    if interpolates:
        # Every end of a chunk would need a wide gap, so there is one chunk.
        order, knots = from_widest_gap(phase, order, jnp.pad(is_active, (0, size - len(is_active))))
        layout = Layout(order, None, size, (size,))
    else:
        if hints.is_wide:
            layout = Layout.wide(order, rank, size)
        elif size <= LONGEST_SINGLE_CHUNK or hints.prefers_one_chunk:
            layout = Layout(order, rank, size, (size,), n_rows)
        else:
            layout = Layout.in_chunks(order, rank, size)
        knots = layout.lengthen(layout.sort(phase), "edge")
    keep = None
    if starts is not None:
        # With no window at all, the integrator is emptied everywhere.
        keep = 1 - as_real(layout.lengthen(jnp.roll(layout.sort(starts | ~starts.any()), 1)))
    entries = tuple(sorted(gains))
    arranged = tuple(jax.tree.map(layout.arrange, gains[i]) for i in entries)
    return WithStatus(Track(layout, knots, Sensors(entries, arranged, keep)), code)


def _events(
    degree: int, blocks: tuple[Block, ...], is_active: Array
) -> tuple[Array, dict[int, Array | None], Array | None, StatusCode]:
    """An event for each measurement, a window's at its end, and then for each window's start.

    Returns their phases, the gains on each entry of the state, and which of them start a window.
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
