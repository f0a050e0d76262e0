"""Measurements as events on the circle: where each lies, and which entry of the state it reads."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.arrays import Leaf, as_real, epsilon, namespace
from ..._core.status import Code, unless
from ..._measurements.blocks import Block, Points, Windows, split_rows
from .layout import Layout, from_widest_gap, lane_count, pays_to_chunk, traced_order
from .small import Algebra, Matrix


class Sensors(eqx.Module):
    """What the events read: for each of `entries`, a gain that is zero for the other events.

    A gain of None is 1. `keep` is 0 over the gap that follows a window's start, which empties the
    integrator.
    """

    entries: tuple[int, ...] = eqx.field(static=True)
    gains: tuple[Any, ...]
    keep: Any = None

    def reading(self, algebra: Algebra) -> Matrix:
        gains = {
            i: 1 if gain is None else gain for i, gain in zip(self.entries, self.gains, strict=True)
        }
        return algebra.vector(lambda i: gains.get(i, 0))

    def reads(self, entry: int) -> Any:
        """True, False, or an array of which events read this entry."""
        if entry not in self.entries:
            return False
        return len(self.entries) == 1 or self.gains[self.entries.index(entry)] != 0

    def emptied(self, algebra: Algebra, F: Matrix) -> Matrix:
        if self.keep is None:
            return F
        window = self.entries[-1]
        return F @ algebra.matrix(lambda i, j: self.keep if i == j == window else int(i == j))


class Track(eqx.Module):
    """Sorted events. `knots` ascend over one period, and each gap comes before its event."""

    layout: Layout
    knots: Float[Array, " n"]
    gaps: Float[Array, "..."]
    sensors: Sensors
    code: Any

    @property
    def has_windows(self) -> bool:
        return self.sensors.keep is not None


def lay_track(
    degree: int,
    blocks: tuple[Block, ...],
    is_active: Bool[Array, " m"],
    plan: Any,
    interpolates: bool,
) -> Track:
    """`plan` is (order,) if the order is known, where None means that it is the given one."""
    phase, gains, starts, code = _events(degree, blocks, is_active)
    order, rank = (
        (plan[0], None) if plan else traced_order(phase, starts is not None or interpolates)
    )
    size = len(phase)
    if interpolates:
        counts = jnp.pad(is_active, (0, len(phase) - len(is_active)))
        (order, knots), rank = from_widest_gap(phase, order, counts), None
        layout = Layout(order, None, size, 1)
    else:
        layout = Layout(order, rank, size, lane_count(size), pays_to_chunk(size, not plan))
        knots = layout.sort(phase)
    gaps = layout.cut(knots) - (layout.cut(knots, 1) - as_real(layout.places() == 0))
    keep = None
    if starts is not None:
        # With no window at all, the integrator is emptied everywhere.
        keep = 1 - as_real(layout.cut(layout.sort(starts | ~starts.any()), 1))
    entries = tuple(sorted(gains))
    arranged = tuple(None if gains[i] is None else layout.arrange(gains[i]) for i in entries)
    return Track(layout, knots, gaps, Sensors(entries, arranged, keep), code)


def _events(
    degree: int, blocks: tuple[Any, ...], is_active: Array
) -> tuple[Array, dict[int, Any], Any, Any]:
    """An event for each measurement, a window's at its end, and then for each window's start."""
    sizes = [block.size for block in blocks]
    windows = [
        (b, active)
        for b, active in zip(blocks, split_rows(is_active, sizes), strict=True)
        if isinstance(b, Windows)
    ]
    if not windows and all(block.derivative == 0 for block in blocks):
        return jnp.concatenate([block.phase for block in blocks]), {0: None}, None, Code.OK.value
    ends, starts, code, last = iter(()), None, Code.OK.value, []
    if windows:
        start, width = (
            jnp.concatenate([getattr(b, name) for b, _ in windows]) for name in ("start", "width")
        )
        active = jnp.concatenate([active for _, active in windows])
        stop, length, code = _ends(start, width, active)
        lengths = [block.size for block, _ in windows]
        ends = zip(split_rows(stop, lengths), split_rows(1 / length, lengths), strict=True)
        starts, last = jnp.pad(active, (len(is_active), 0)), [start]
    readings = [
        (block.phase, jnp.full(block.size, as_real(block.factor)))
        if isinstance(block, Points)
        else next(ends)
        for block in blocks
    ]
    entries = [block.derivative if isinstance(block, Points) else degree for block in blocks]
    gains = {
        i: jnp.concatenate(
            [gain * int(entry == i) for entry, (_, gain) in zip(entries, readings, strict=True)]
        )
        for i in set(entries)
    }
    return jnp.concatenate([phase for phase, _ in readings] + last), gains, starts, code


def _next_starts(start: Leaf, is_active: Leaf) -> tuple[Any, Any]:
    """For each window, where the next one that counts starts, and how far ahead that is."""
    xp = namespace(start, is_active)
    order = xp.argsort(xp.where(is_active, start, np.inf))
    place = xp.argsort(order) + 1
    wraps = place >= xp.sum(is_active)
    following = start[order[xp.where(wraps, 0, place)]]
    return following, xp.where(wraps, following - start + 1, following - start)


def _slack(width: Leaf) -> Any:
    """The overlap that rounding alone can cause, even some cycles away from zero."""
    return 8 * epsilon() + 1e-11 * width


def windows_overlap(start: Leaf, width: Leaf, is_active: Leaf) -> Any:
    room = _next_starts(start, is_active)[1]
    return namespace(start, width, is_active).any(is_active & (width > room + _slack(width)))


def _ends(start: Array, width: Array, is_active: Array) -> tuple[Array, Array, Any]:
    """Each window's end and its length between the rounded ends."""
    following, room = _next_starts(jax.lax.stop_gradient(start), is_active)
    end = start + width
    wraps = end > 1
    stop = jnp.where(wraps, end - 1, end)
    # An end that meets the next start must not fall after it, not even by rounding.
    meets = is_active & (jax.lax.stop_gradient(width) >= room - _slack(width))
    stop = jnp.where(meets, following + (stop - jax.lax.stop_gradient(stop)), stop)
    wraps = jnp.where(meets, following <= start, wraps)
    length = jnp.where(wraps, stop - start + 1, stop - start)
    fails = windows_overlap(start, width, is_active) | jnp.any(is_active & (length <= 0))
    return (
        stop,
        jnp.where(is_active & (length > 0), length, 1),
        unless(~fails, Code.UNSUITED_SOLVER),
    )
