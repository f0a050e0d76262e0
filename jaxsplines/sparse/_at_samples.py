"""D and D² with samples: an active-set method that takes linear time a step.

Here η is constant or linear between samples, so only samples need knots. For given knots and signs
s the objective is quadratic. With B for the knots' B-splines, f's values c at the knots solve

    Bᵀ W B c = Bᵀ W y - (λ / 2) Δᵀ s,

where Δ c are the jumps. That system is diagonal for D, and cyclic tridiagonal for D². η follows by
cumulative sums, since L* η = (2 / λ) Σ w r δ(· - t). Each round adds knots where |η| exceeds 1, and
then drops knots until all jumps have their signs.

The rows are sorted by phase. For D, a knot at a row is a step just before it. Arrays with an entry
for each knot have the rows' length too, and the entries past the last knot mean nothing.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import Leaf, as_real, epsilon, stack_last
from .._jax.control import select, while_loop
from .._jax.loops import take
from .._jax.module import Record
from .._jax.reductions import any_true, max_abs, total
from .._jax.sorting import traced_order
from .._jax.status import Code, as_array_code, fail_unless
from ._problem import (
    Optimality,
    PathPoint,
    Piecewise,
    Problem,
    Solution,
    eta_tolerance,
    ratio_test,
    with_least_size,
)

# This only ends cycles that rounding causes.
_MAX_ROUNDS = 500
# From this many rows on, it pays to compile a shorter system too, for fits with few knots.
_FEWEST_ROWS_TO_SHORTEN = 1024


class _Pieces(Record):
    """The pieces between knots. Without a knot there is one, which starts at the first row.

    Attributes:
        first_rows: The row at which each piece starts.
        of_rows: The piece that holds each row.
        fractions: How far along its piece each row lies, from 0 to 1; for D² only.
    """

    count: Int[Array, ""]
    first_rows: Int[Array, " slot"]
    widths: Float[Array, " slot"]
    of_rows: Int[Array, " m"]
    fractions: Float[Array, " m"]

    @property
    def index(self) -> Int[Array, " slot"]:
        return jnp.arange(len(self.first_rows), dtype=np.int32)

    def next(self, x: Float[Array, " slot"]) -> Float[Array, " slot"]:
        return jnp.where(self.index == self.count - 1, x[0], jnp.roll(x, -1))

    def previous(self, x: Float[Array, " slot"]) -> Float[Array, " slot"]:
        return jnp.where(self.index == 0, x[self.count - 1], jnp.roll(x, 1))

    def sum(self, rows: Float[Array, "m ..."]) -> Float[Array, "slot ..."]:
        return jax.ops.segment_sum(rows, self.of_rows, len(self.first_rows))


class _Fit(NamedTuple):
    """The fit for given signs. `values` has an entry for each knot, and the rest for each row."""

    signs: Float[Array, " m"]
    jumps: Float[Array, " m"]
    values: Float[Array, " m"]
    pieces: _Pieces


class _Round(NamedTuple):
    """The best fit so far.

    Attributes:
        proposal: Its signs, and those of the knots to add.
        uses_ratio_test: The last round failed, so this one drops knots by the ratio test.
    """

    fit: _Fit
    optimality: Optimality
    proposal: Float[Array, " m"]
    uses_ratio_test: Bool[Array, ""]
    is_done: Bool[Array, ""]
    n_rounds: Int[Array, ""]


class AtSamples(Problem[_Fit]):
    """The problem for L = factor · D^order.

    Attributes:
        y: The data less their `mean`.
        phase: It ascends. Inactive rows come last, at the phase of the last active row.
        is_distinct: Which rows are the first at their phase. Only they can hold a knot.
        queries: The phases in the user's order.
    """

    phase: Float[Array, " m"]
    is_distinct: Bool[Array, " m"]
    queries: Float[Array, " m"]
    mean: Float[Array, ""]
    factor: Float[Array, ""]
    order: int = eqx.field(static=True)

    @staticmethod
    def of(
        order: int,
        factor: Array,
        phase: Float[Array, " m"],
        y: Float[Array, " m"],
        weights: Float[Array, " m"],
        resolution: Leaf,
    ) -> "AtSamples":
        """The problem for rows in any order. Phases within `resolution` are repeats."""
        is_active = weights > 0
        # A phase within rounding of 1 becomes 0, and keeps its derivative.
        wrapped = jnp.where(phase >= 1 - resolution, phase - jax.lax.stop_gradient(phase), phase)
        permutation, _ = traced_order(jnp.where(is_active, wrapped, 1), is_exact=False)
        t, y, weights, is_active = take((wrapped, y, weights, is_active), permutation)
        t = jnp.where(is_active, t, t[jnp.sum(is_active, dtype=np.int32) - 1])
        is_distinct = jnp.diff(t, prepend=-1) > resolution
        mean = jax.lax.stop_gradient(total(weights * y) / total(weights))
        return AtSamples(y - mean, weights, t, is_distinct, wrapped, mean, factor, order)

    def without_knots(self) -> tuple[_Fit, Float[Array, ""]]:
        fit = self._fit(as_real(1), jnp.zeros_like(self.y))
        # Without knots, η is inversely proportional to λ.
        return fit, max_abs(jnp.where(self.is_distinct, self._certify(as_real(1), fit)[0], 0))

    def atom_norm(self) -> Float[Array, ""]:
        mean_square = 1 / 12 if self.order == 1 else 1 / 720  # Of g, a Bernoulli polynomial.
        return jnp.sqrt(mean_square * total(self.weights)) / jnp.abs(self.factor)

    def minimise(self, lam: Array, start: _Fit) -> PathPoint[_Fit]:
        def advance(best: _Round) -> _Round:
            fit = self._with_right_signs(lam, best.proposal, best.fit, best.uses_ratio_test)
            eta, optimality = self._certify(lam, fit)
            proposal = self._with_worst_violators(fit, eta)
            is_optimal = ~any_true(proposal != fit.signs)
            # Dropping all wrong signs at once is fast, but can cycle. The ratio test cannot.
            is_kept = (
                is_optimal
                | best.uses_ratio_test
                | ~(optimality.objective >= best.optimality.objective)
            )
            is_stuck = best.uses_ratio_test & ~any_true(fit.signs != best.fit.signs)
            kept = select(is_kept, (fit, optimality, proposal), best[:3])
            return _Round(*kept, ~is_kept, is_optimal | is_stuck, best.n_rounds + 1)

        no = jnp.zeros((), bool)
        first = _Round(start, Optimality.worst(), start.signs, no, no, jnp.zeros((), np.int32))
        last = while_loop(
            lambda best: ~best.is_done & (best.n_rounds < _MAX_ROUNDS), advance, first
        )
        code = fail_unless(self.is_certified(last.optimality), Code.UNCERTIFIED)
        return PathPoint(lam, last.fit, last.optimality, as_array_code(code))

    def dof(self, point: PathPoint[_Fit]) -> Float[Array, ""]:
        return as_real(point.state.pieces.count)

    def ordered_residuals(self, point: PathPoint[_Fit]) -> Float[Array, " m"]:
        fit = point.state
        return jnp.sqrt(self.weights) * (self.y - self._interpolate(fit.pieces, fit.values))

    def solution(self, point: PathPoint[_Fit]) -> Solution:
        # The knots stay at their rows as the inputs vary, so this solve has the right derivative.
        fit = self._fit(point.lam, point.state.signs)
        pieces, t, by_phase = fit.pieces, self.phase, fit.pieces.index
        if self.order == 1:
            before = jnp.where(pieces.index == 0, t[-1] - 1, jnp.roll(t, 1))
            # A step lies midway, unless that rounds onto the sample before it.
            t = jnp.where((t + before) / 2 > before, (t + before) / 2, t)
            # The step before the first row may lie at the end of the period.
            by_phase = (by_phase + (t[pieces.first_rows[0]] < 0).astype(np.int32)) % pieces.count
            t = jnp.where(t < 0, jnp.minimum(t + 1, 1 - epsilon() / 2), t)
        knots, jumps = take((t, fit.jumps * self.factor), take(pieces.first_rows, by_phase))
        is_used = pieces.index < pieces.count
        f = Piecewise(knots, take(fit.values, by_phase) + self.mean, pieces.count, self.order)
        spans = jnp.where(is_used, pieces.next(knots) - knots, 0).at[pieces.count - 1].add(1)
        heights = f.values if self.order == 1 else (f.values + pieces.next(f.values)) / 2
        return Solution(
            knots=jnp.where(is_used & (jumps != 0), knots, 0),
            jumps=jnp.where(is_used, jumps, 0),
            null_coefficients=total(spans * heights)[None],
            fitted=f(self.queries),
            certificate=self._certificate(
                self._certify(point.lam, fit)[0] / point.optimality.max_eta
            ),
            piecewise=f,
        )

    def _certificate(self, eta: Float[Array, " m"]) -> Piecewise:
        index = jnp.arange(len(eta), dtype=np.int32)
        nodes = take(self.phase, jax.lax.cummax(jnp.where(self.is_distinct, index, 0)))
        if self.order == 1:  # A row's η holds from just after the row before, up to its own phase.
            nodes, eta = jnp.nextafter(jax.lax.stop_gradient(nodes), 2), jnp.roll(eta, -1)
        return Piecewise(nodes, jnp.sign(self.factor) * eta, index[-1] + 1, self.order)

    def _pieces(self, signs: Float[Array, " m"]) -> _Pieces:
        size = len(signs)
        index, is_knot = jnp.arange(size, dtype=np.int32), signs != 0
        n_passed = jnp.cumsum(is_knot, dtype=np.int32)
        count, wraps = jnp.maximum(n_passed[-1], 1), n_passed == 0
        slots = jnp.where(is_knot, n_passed - 1, size)
        first_rows = jnp.zeros_like(index).at[slots].set(index, mode="drop")
        starts, of_rows = take(self.phase, first_rows), jnp.where(wraps, count, n_passed) - 1
        ends = jnp.where(index == count - 1, starts[0] + 1, jnp.roll(starts, -1))
        widths = jnp.where(index < count, ends - starts, 1)
        fractions = (self.phase - take(starts, of_rows) + as_real(wraps)) / take(widths, of_rows)
        return _Pieces(count, first_rows, widths, of_rows, jnp.where(count > 1, fractions, 0))

    def _differences(self, pieces: _Pieces, values: Float[Array, " m"]) -> Float[Array, " m"]:
        """Δ c: the jumps of f or of its slope, if f has these values at the knots."""
        if self.order == 2:
            values = (pieces.next(values) - values) / pieces.widths
        return values - pieces.previous(values)

    def _interpolate(self, pieces: _Pieces, values: Float[Array, " m"]) -> Float[Array, " m"]:
        """B c: the values at the rows."""
        left = take(values, pieces.of_rows)
        if self.order == 1:
            return left
        return left + pieces.fractions * (take(pieces.next(values), pieces.of_rows) - left)

    def _solve(self, lam: Array, pieces: _Pieces, signs: Array, y: Array) -> Float[Array, " m"]:
        """c, for these data and the signs of these pieces' knots."""
        w, s = self.weights, lam * jnp.abs(self.factor) / 2 * take(signs, pieces.first_rows)
        if self.order == 1:
            piece_weights = jnp.where(pieces.index < pieces.count, pieces.sum(w), 1)
            return (pieces.sum(w * y) - (s - pieces.next(s))) / piece_weights
        solve = functools.partial(_broken_line, pieces, w, y, self._differences(pieces, s))
        sizes = (len(y) // 16, len(y)) if len(y) >= _FEWEST_ROWS_TO_SHORTEN else (len(y),)
        return with_least_size(solve, pieces.count, sizes)

    def _fit(self, lam: Array, signs: Float[Array, " m"]) -> _Fit:
        pieces = self._pieces(signs)
        values = self._solve(lam, pieces, signs, self.y)
        jumps = take(self._differences(pieces, values), pieces.of_rows)
        return _Fit(signs, jnp.where(signs != 0, jumps, 0), values, pieces)

    def _with_right_signs(
        self, lam: Array, signs: Array, start: _Fit, uses_ratio_test: Array
    ) -> _Fit:
        """The fit after dropping knots until each jump has its sign, and is more than rounding."""

        def drop(state: tuple[Array, Array, _Fit, Array]) -> tuple[Array, Array, _Fit, Array]:
            signs, jumps, _, _ = state
            fit = self._fit(lam, signs)
            pieces, rounding = fit.pieces, 4 * epsilon() * jnp.abs(fit.values)
            if self.order == 2:
                rounding = (rounding + pieces.next(rounding)) / pieces.widths
            rounding = take(rounding + pieces.previous(rounding), pieces.of_rows)
            is_wrong = (signs != 0) & (signs * fit.jumps <= rounding)
            share, is_first = ratio_test(jumps, fit.jumps - jumps, is_wrong)
            signs = jnp.where(jnp.where(uses_ratio_test, is_first, is_wrong), 0, signs)
            return signs, jumps + share * (fit.jumps - jumps), fit, any_true(is_wrong)

        first = signs, start.jumps, start, jnp.ones((), bool)
        return while_loop(lambda state: state[3], drop, first)[2]

    def _certify(self, lam: Array, fit: _Fit) -> tuple[Float[Array, " m"], Optimality]:
        """η at the rows, and the fit's objective and duality gap."""
        pieces, scaled_lam = fit.pieces, lam * jnp.abs(self.factor)
        residuals = self.y - self._interpolate(pieces, fit.values)
        # One step of iterative refinement removes the rounding of c, which η would sum up.
        refined = residuals - self._interpolate(
            pieces, self._solve(lam, pieces, fit.signs, residuals)
        )
        impulses = 2 / scaled_lam * self.weights * refined
        if self.order == 1:
            integral = impulses - jnp.cumsum(impulses)
        else:
            gaps, slopes = jnp.diff(self.phase, append=self.phase[:1] + 1), jnp.cumsum(impulses)
            rises = (slopes - total(slopes * gaps)) * gaps
            integral = jnp.cumsum(rises) - rises
        # The constant of integration is found again at each knot, so rounding cannot build up.
        eta = integral + self._interpolate(pieces, take(fit.signs - integral, pieces.first_rows))
        # Without knots, the constant in η is free, and is chosen to make max |η| least.
        low, high = (f(jnp.where(self.is_distinct, eta, eta[0])) for f in (jnp.min, jnp.max))
        centre = jnp.where(any_true(fit.signs != 0), 0, (low + high) / 2)
        eta, largest = eta - centre, jnp.maximum(high - centre, centre - low)
        return eta, self.optimality(scaled_lam, residuals, refined, fit.jumps, eta, largest)

    def _with_worst_violators(self, fit: _Fit, eta: Float[Array, " m"]) -> Float[Array, " m"]:
        """The signs, with new knots where each piece has its highest η above 1, and below -1."""
        groups = 2 * fit.pieces.of_rows + (eta > 0).astype(np.int32)
        heights = jnp.where(self.is_distinct & (fit.signs == 0), jnp.abs(eta), 0)
        highest = jax.ops.segment_max(heights, groups, 2 * len(eta), mode="promise_in_bounds")
        is_new = (heights > 1 + eta_tolerance()) & (heights == take(highest, groups))
        return jnp.where(is_new, jnp.sign(eta), fit.signs)


def _broken_line(
    pieces: _Pieces, w: Array, y: Array, penalty_gradient: Array, size: int
) -> Float[Array, " m"]:
    """The values at the knots for D², if there are at most `size` knots.

    Without the first knot the system is tridiagonal, so that knot comes from its Schur complement.
    """
    right, left = pieces.fractions, 1 - pieces.fractions
    terms = [left**2, right**2, left * right, left * y, right * y]
    pieces = pieces.replace(first_rows=pieces.first_rows[:size], widths=pieces.widths[:size])
    sums = pieces.sum(stack_last([w * term for term in terms])).T
    diagonal, off_diagonal = sums[0] + pieces.previous(sums[1]), sums[2]
    rhs = sums[3] + pieces.previous(sums[4]) - penalty_gradient[:size]

    index, last = pieces.index, pieces.count - 1
    is_inner = (index > 0) & (index <= last)
    upper = jnp.where(is_inner & (index < last), off_diagonal, 0)
    border = jnp.where(index == 1, off_diagonal[0], 0) + jnp.where(index == last, off_diagonal, 0)
    border, inner_rhs = jnp.where(is_inner, border, 0), jnp.where(is_inner, rhs, 0)
    inner, response = jax.lax.linalg.tridiagonal_solve(
        jnp.roll(upper, 1),
        jnp.where(is_inner, diagonal, 1),
        upper,
        jnp.stack([inner_rhs, border], 1),
    ).T
    first = (rhs[0] - total(border * inner)) / (diagonal[0] - total(border * response))
    return jnp.pad(jnp.where(index == 0, first, inner - first * response), (0, len(y) - size))
