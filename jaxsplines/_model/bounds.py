"""Bounds on the signal over the whole circle: low ≤ f(t) ≤ high.

The bounds are imposed at a fixed number of constraint points. These are further samples of f, with
no data, whose z has the limits of `limits.py`. So any solver takes them, and `StateSpace` stays
linear in time. They start evenly spaced, and each round does this:

1. Minimise, with the bounds at the constraint points alone.
2. Scan f: evaluate it at and between all its knots, which are the data and the constraint points.
3. Move the points to where f is near a bound and curved, with the density
   √(|f″| / distance to the bound), by equidistribution (de Boor 1973, "Good approximation by
   splines with variable knots").

It stops once f keeps its bounds in the scan, but after the first round only if the points have that
density already. Where f touches a bound at one place, the density puts several points inside the
margin of `limits.py`. The derivative at fixed points then allows for that place moving, as the true
derivative does, and it is the more accurate the more points there are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._inputs.callables import Wrapped
from .._jax.arrays import as_real, epsilon, safe_divide
from .._jax.control import while_loop
from .._jax.loops import zeros_like_result
from .._jax.status import (
    OK,
    Code,
    as_array_code,
    fail_unless,
    first_failure,
    merge_channel_codes,
)
from .._measurements.blocks import Points
from .._solvers.interface import Design, Term
from .limits import Multipliers
from .mean import measurements_of
from .model import Model
from .newton import Minimum, each_objective, iterate, with_implicit_derivatives
from .prepare import prepare, row_weights, with_removed_rows
from .solved import SolvedModel

# How far f may pass a bound, as a share of its range. With δ added, it is under the 0.1 % promised.
_TOLERANCE = 5e-4
# The scan cuts each gap between knots into this many parts. Four values determine a cubic piece.
_PARTS = 3
# The scan also has this many even gaps. It is prime, so that no harmonic aliases with both these
# and the first constraint points.
_SCAN_GRID = 127
# The share of the constraint points that stay evenly spaced.
_EVEN_SHARE = 1 / 8
# A round can bring the points `_PARTS` times closer, so these suffice for a feature of width 1e-7.
_MAX_ROUNDS = 12


class _Round(NamedTuple):
    """The minimum for the constraint points at `phases`, and where those should go next.

    Attributes:
        is_within: Whether f keeps its bounds in the scan.
        is_resolved: Whether the points are everywhere as dense as they should be.
    """

    phases: Float[Array, " p"]
    minimum: Minimum
    code: Int[Array, "..."]
    is_within: Bool[Array, ""]
    is_resolved: Bool[Array, ""]
    next_phases: Float[Array, " p"]


def solve_with_bounds(model: Model[Term], cost: Wrapped) -> SolvedModel:
    assert model.bounds is not None
    # The rows are sorted both in the loop and after it, and must see the same rounding of a phase.
    term = model.term.replace(blocks=jax.lax.optimization_barrier(model.term.blocks))
    model, n_points = model.replace(term=term), model.bounds.n_points
    last = _last_round(
        *jax.lax.stop_gradient((model, cost)), as_real(np.arange(n_points) / n_points)
    )

    extended = _with_points(model, last.phases)
    prepared = prepare(extended)
    if model.weights.ndim:
        prepared = with_removed_rows(prepared, extended)
    code = first_failure(last.code, fail_unless(last.is_within, Code.OUT_OF_BOUNDS))
    minimum = each_objective(
        prepared,
        cost,
        lambda objective, _, minimum: with_implicit_derivatives(objective, minimum, code),
        last.minimum,
    )
    assert minimum.solution is not None
    return SolvedModel.of(prepared, minimum.solution, code)


def _last_round(model: Model[Term], cost: Wrapped, first_phases: Float[Array, " p"]) -> _Round:
    """Runs rounds until one ends the search, or fails."""
    knots = _fixed_knots(model.term)
    solve = jax.jit(_solve_and_scan)

    def is_unfinished(state: tuple[Array, _Round]) -> Array:
        count, last = state
        is_done = last.is_within & (last.is_resolved | (count > 1))
        return ~is_done & (last.code == OK) & (count < _MAX_ROUNDS)

    def advance(state: tuple[Array, _Round]) -> tuple[Array, _Round]:
        count, last = state
        return count + 1, solve(model, cost, knots, last.next_phases)

    blank = zeros_like_result(solve, model, cost, knots, first_phases)
    start = blank._replace(next_phases=first_phases)
    return while_loop(is_unfinished, advance, (jnp.zeros((), np.int32), start))[1]


def _with_points(model: Model[Term], phases: Float[Array, " p"]) -> Model[Term]:
    """The model with the constraint points as its last rows, where the user's covariates are 0."""

    def extended(rows: Array, fill: Array | int = 0) -> Array:
        return jnp.concatenate([rows, jnp.full((len(phases), *rows.shape[1:]), fill, rows.dtype)])

    term = model.term.replace(blocks=(*model.term.blocks, Points(phases)), n_rows=None)
    covariates, units = model.covariates, model.covariate_units
    if covariates is not None and units is not None:
        covariates = extended(covariates, units.origin[None])
    weights = extended(row_weights(model))
    return model.replace(term=term, y=extended(model.y), weights=weights, covariates=covariates)


def _fixed_knots(term: Term) -> Float[Array, " n"]:
    """An even grid, and the phases at which the data may give f a knot."""
    knots = [as_real(np.arange(_SCAN_GRID) / _SCAN_GRID)]
    for block in term.blocks:
        if (extents := block.as_scattered().cleaned().extents()) is not None:
            start, width = extents
            knots += [start] if block.is_pointwise else [start, start + width]
    return jnp.concatenate(knots) % 1


def _solve_and_scan(
    model: Model[Term], cost: Wrapped, knots: Float[Array, " n"], phases: Float[Array, " p"]
) -> _Round:
    prepared = prepare(_with_points(model, phases))
    minimum, codes = each_objective(
        prepared, cost, lambda objective, code: iterate((objective, as_array_code(code)), True)
    )
    assert minimum.solution is not None
    scaled = prepared.replace(baseline=None, unit=None)
    solved = SolvedModel.of(scaled, minimum.solution, merge_channel_codes(codes))

    knots = jnp.sort(jnp.concatenate([knots, phases]), stable=False)
    widths = jnp.repeat(jnp.diff(knots, append=knots[:1] + 1) / _PARTS, _PARTS)
    at = (jnp.repeat(knots, _PARTS) + widths * jnp.tile(as_real(np.arange(_PARTS)), len(knots))) % 1
    values, scan_code = measurements_of(solved, Points(at))
    state = minimum.multipliers[-1]
    scan = _Scan.of(prepared, state, values, widths)
    # The margin δ biases f. It cannot be below the rounding of f, which is coarse far from zero.
    # So δ must be small beside the range of f or, if f is flat, beside how far the bounds moved it.
    scale = jnp.maximum(jnp.ptp(values, axis=0), state.first_violation)
    margin_code = fail_unless(
        state.margin <= 2 * _TOLERANCE * (scale if state.margin.ndim else scale.max()),
        Code.COARSE_BOUNDS,
    )
    # Of equal knots, the last is the one that starts a gap.
    current = _PARTS * (jnp.searchsorted(knots, phases, side="right") - 1)
    return _Round(
        phases,
        minimum,
        as_array_code(first_failure(solved.code, scan_code, margin_code)),
        scan.is_within(),
        scan.is_resolved(current),
        at[scan.next_points(current)],
    )


class _Scan(NamedTuple):
    """f at ascending phases, with a column for each channel. Every `_PARTS`-th phase is a knot.

    Attributes:
        widths: The distance from each phase to the next.
        clearance: The distance from f to the nearer bound, negative if f is past it.
        chord_error: From f to the chord between its two neighbours: about |f″| widths² / 2.
        margin: The δ of `limits.py`.
        tolerance: How far f may pass a bound.
    """

    widths: Float[Array, " q"]
    clearance: Float[Array, "q c"]
    chord_error: Float[Array, "q c"]
    margin: Float[Array, "1 c"]
    tolerance: Float[Array, "1 c"]

    @staticmethod
    def of(model: Model[Design], state: Multipliers, values: Array, widths: Array) -> "_Scan":
        assert model.bounds is not None
        f = values.reshape(len(values), -1)
        low, high, margin, size = (
            x.reshape(1, -1)
            for x in (model.bounds.low, model.bounds.high, state.margin, state.size)
        )
        before, after = jnp.roll(f, 1, axis=0), jnp.roll(f, -1, axis=0)
        share = safe_divide(widths, widths + jnp.roll(widths, 1))[:, None]
        chord_error = jnp.abs(after + share * (before - after) - f)
        chord_error = jnp.maximum(chord_error - 8 * epsilon() * size, 0)  # Less rounding.
        tolerance = _TOLERANCE * jnp.ptp(f, axis=0, keepdims=True) + margin
        return _Scan(widths, jnp.minimum(f - low, high - f), chord_error, margin, tolerance)

    def is_within(self) -> Bool[Array, ""]:
        """Whether f keeps its bounds between the phases too.

        A parabola strays there by a quarter of the chord error, and this allows for twice that. The
        chord error at a knot is not used, since f may have a corner there.
        """
        by_gap = (-1, _PARTS, self.clearance.shape[1])
        clearance = jnp.minimum(self.clearance, jnp.roll(self.clearance, -1, axis=0)).reshape(
            by_gap
        )
        chord_error = self.chord_error.reshape(by_gap)[:, 1:]
        return jnp.all(clearance.min(axis=1) - chord_error.max(axis=1) / 2 >= -self.tolerance)

    def points_needed(self) -> Float[Array, " q"]:
        """2 · widths · √(|f″| / (clearance + δ)), in the channel that needs the most."""
        ratio = safe_divide(2 * self.chord_error, jnp.maximum(self.clearance, 0) + self.margin)
        return 2 * jnp.sqrt(ratio.max(axis=1))

    def is_resolved(self, current: Int[Array, " p"]) -> Bool[Array, ""]:
        """Whether no gap between these points needs more than one."""
        cumulative = jnp.cumsum(self.points_needed())
        at_points = cumulative[current]
        return jnp.all(jnp.diff(at_points, append=at_points[:1] + cumulative[-1]) <= 1)

    def next_points(self, current: Int[Array, " p"]) -> Int[Array, " p"]:
        """The indices of as many phases as there are now, at quantiles of the density needed.

        The active constraint points, and the local maxima of any violation, come first. They are
        thinned only if they would leave the others less than `_EVEN_SHARE`.
        """
        count, clearance = len(current), safe_divide(self.clearance, self.margin).min(axis=1)
        is_worst = (clearance < jnp.minimum(jnp.roll(clearance, -1), 0)) & (
            clearance <= jnp.roll(clearance, 1)
        )
        is_required = is_worst.at[current].max(clearance[current] < 1)
        needed = jnp.minimum(self.points_needed(), 1) + _EVEN_SHARE * count * self.widths
        for _ in range(3):  # Scales the others to the count left, with at most one for each phase.
            needed = jnp.where(is_required, 0, needed)
            n_left = jnp.maximum(count - jnp.sum(as_real(is_required)), _EVEN_SHARE * count)
            needed = jnp.minimum(needed * n_left / jnp.sum(needed), 1)
        needed = jnp.where(is_required, 1, needed)
        cumulative = jnp.cumsum(needed)
        levels = cumulative[-1] * as_real((np.arange(count) + 0.5) / count)
        return jnp.searchsorted(cumulative, levels)
