"""Where on the circle a knot may lie, and the search for the peaks of |η| there.

An atom's value or slope may jump where its knot passes a sample or the edge of a window. These
*corners* cut the circle into *arcs*. A knot is kept a few roundings inside its arc, so that it has
one value and one slope even at a corner.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import as_real, epsilon, matmul, safe_divide
from .._jax.control import fori_loop
from .._jax.loops import in_chunks, take
from ._atoms import Atoms, SumOfAtoms, values_slopes_curvatures

# From a parabola's vertex, this many of Newton's steps find a peak's height to rounding.
_NEWTON_STEPS = 2


def eta_rounding() -> float:
    """Values of η that are this close are equal. It is a sum of many terms that cancel."""
    return epsilon() ** 0.75


def least_curvature() -> float:
    """η is flat where |η''| is below this: 6e-5, or 1.4 in float32. Most peaks have over 10."""
    return 4096 * epsilon() ** 0.5


class Arcs(NamedTuple):
    """The arcs between corners.

    Attributes:
        corners: The first `n_corners` ascend, and at least one more is infinite.
        margin: How far inside its arc a knot stays.
    """

    corners: Float[Array, " corner"]
    n_corners: Int[Array, ""]
    margin: Float[Array, ""]

    @staticmethod
    def of(atoms: Atoms, margin: Float[Array, ""]) -> "Arcs":
        phase, is_corner = atoms.breakpoints()
        corners = jnp.sort(jnp.append(jnp.where(is_corner, phase, np.inf), np.inf))
        return Arcs(corners, jnp.sum(is_corner, dtype=np.int32), margin)

    def bounds(self, phase: Float[Array, " q"]) -> tuple[Float[Array, " q"], Float[Array, " q"]]:
        """How far down and up each phase can move. Without corners, that is infinite."""
        n_passed = jnp.searchsorted(self.corners, phase, side="right").astype(np.int32)
        low = jnp.where(
            n_passed > 0, self.corners[n_passed - 1], self.corners[self.n_corners - 1] - 1
        )
        high = jnp.where(n_passed < self.n_corners, self.corners[n_passed], self.corners[0] + 1)
        return jnp.where(self.n_corners > 0, low, -np.inf) + self.margin, high - self.margin

    def is_at_corner(self, phase: Float[Array, " q"]) -> Bool[Array, " q"]:
        low, high = self.bounds(phase)
        return jnp.minimum(phase - low, high - phase) < self.margin / 2


def wrapped(phase: Float[Array, "*q"]) -> Float[Array, "*q"]:
    """The phase in [0, 1). The first subtraction rounds a tiny negative one up to 1."""
    phase -= jnp.floor(phase)
    return phase - jnp.floor(phase)


class Peaks(NamedTuple):
    """The highest local maxima of |η|, with η's value at each. Unused slots have a value of 0."""

    phase: Float[Array, " peak"]
    value: Float[Array, " peak"]


class Cells(NamedTuple):
    """Short intervals that cover the arcs, on each of which η is close to a parabola.

    Attributes:
        before, after: The index of each cell's neighbours. Cells with no width are skipped.
        atoms: At the low end, the middle and the high end of each cell.
    """

    low: Float[Array, " cell"]
    high: Float[Array, " cell"]
    before: Int[Array, " cell"]
    after: Int[Array, " cell"]
    atoms: Float[Array, "node row"]

    @staticmethod
    def of(atoms: Atoms, arcs: Arcs) -> "Cells":
        even = as_real(np.linspace(0, 1, atoms.n_cells + 1))
        edges = jnp.sort(jnp.concatenate([even, atoms.breakpoints()[0]]))
        low, high = arcs.bounds((edges[:-1] + edges[1:]) / 2)
        low, high = jnp.maximum(low, edges[:-1]), jnp.minimum(high, edges[1:])
        index, has_width = jnp.arange(len(low), dtype=np.int32), high > low
        latest = jax.lax.cummax(jnp.where(has_width, index, -1))
        earliest = jax.lax.cummin(jnp.where(has_width, index, len(low)), reverse=True)
        before = jnp.roll(jnp.where(latest < 0, latest[-1], latest), 1)
        after = jnp.roll(jnp.where(earliest == len(low), earliest[0], earliest), -1)
        nodes = jnp.concatenate([low, (low + high) / 2, high])
        return Cells(low, high, before, after, in_chunks(lambda x: atoms(x).T, nodes, atoms.n_rows))

    def peaks(self, eta: SumOfAtoms, arcs: Arcs, count: int) -> Peaks:
        """The `count` highest peaks of |η|."""
        atoms, dual = eta.atoms, eta.coefficients
        left, middle, right = matmul(self.atoms, dual).reshape(3, -1)
        # On a cell, η is about middle + slope · x + curvature · x², for x from -1 to 1.
        slope, curvature = (right - left) / 2, (left + right) / 2 - middle
        sign = jnp.sign(left + middle + right)
        rounding = eta_rounding() * jnp.max(jnp.abs(middle))
        is_inside = (sign * curvature < -rounding) & (jnp.abs(slope) < 2 * jnp.abs(curvature))
        x = jnp.where(
            is_inside, safe_divide(-slope, 2 * curvature), jnp.where(sign * slope > 0, 1, -1)
        )
        height = jnp.where(self.high > self.low, jnp.abs(middle + x * (slope + x * curvature)), 0)
        before, after = take(height, self.before), take(height, self.after)
        # A plateau has its peak at its start, so that rounding does not choose among minimisers.
        is_peak = is_inside | ((height > before + rounding) & (height > after - rounding))
        is_peak |= (height == height.max()) & ~jnp.any(is_peak & (height > height.max() - rounding))
        height, best = jax.lax.top_k(jnp.where(is_peak, height, 0), min(count, len(height)))

        low, high, x, sign = take((self.low, self.high, x, sign), best)
        phase = jnp.where(x == 1, high, low + (x + 1) / 2 * (high - low))
        lowest, highest = arcs.bounds((low + high) / 2)
        lowest = jnp.maximum(lowest, low - 1 / atoms.n_cells)
        highest = jnp.minimum(highest, high + 1 / atoms.n_cells)

        def newton_step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            phase = state[0]
            value, slope, curvature = (
                matmul(dual, rows) for rows in values_slopes_curvatures(atoms, phase)
            )
            target = jnp.where(
                sign * curvature < -least_curvature(), phase - safe_divide(slope, curvature), phase
            )
            target = jnp.clip(target, lowest, highest)
            return target, value + (target - phase) * (slope + (target - phase) * curvature / 2)

        phase, value = fori_loop(0, _NEWTON_STEPS, newton_step, (phase, height))
        return Peaks(wrapped(phase), jnp.where(height > 0, value, 0))
