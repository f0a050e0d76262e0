"""Knots anywhere on the circle: an exchange method, with Newton's method to slide the knots.

Each round proposes knots, and finds their best jumps by Lawson and Hanson's method. It is one of
two kinds.

- An *exchange* adds the peaks where |η| exceeds 1 to the present knots. That always lowers the
  objective, but approaches each true knot only linearly, by a pair of knots on either side of it.
- A *slide* also merges the knots that share a peak, and moves all by one step of Newton's method.
  That converges quadratically. If it does not lower the objective, an exchange is made instead.

This is the hybrid method of Flinth, de Gournay and Weiss ("On the linear convergence rates of
exchange and continuous methods for total variation minimization", 2021). The Newton step also gives
the implicit derivative. The symbols are those of `_problem.py`.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import as_real, epsilon, matmul, safe_divide
from .._jax.autodiff import implicit, nan_derivative_unless
from .._jax.control import cond, fori_loop, linear_solve, select, while_loop
from .._jax.loops import in_chunks, take, zeros_like_result
from .._jax.reductions import any_true, max_abs, total
from .._jax.status import Code, as_array_code, fail_unless, first_failure
from ._atoms import Atoms, slope_of
from ._least_squares import Factor, factorise
from ._peaks import Arcs, Cells, Peaks, with_derivatives, wrapped
from ._problem import Certificate, Problem, Score, Solution, gap_tolerance, ratio_test

# Exchanges alone halve each knot's error in a round, so this allows for every digit several times.
_MAX_ROUNDS = 300
# The iteration ends after this many rounds in a row that lower neither the objective nor the gap.
_MAX_IDLE_ROUNDS = 6
# Where η is not concave, a slide is limited to this share of the period.
_LONGEST_SLIDE = 0.05


def _least_curvature() -> float:
    """η is flat where |η''| is below this. On the unit circle, a true peak has one of 1 or more."""
    return epsilon() ** 0.25


class _Knots(NamedTuple):
    """Slots for knots. An unused one has a sign and a jump of 0, and a new one a jump of 0."""

    phase: Float[Array, " slot"]
    signs: Float[Array, " slot"]
    jumps: Float[Array, " slot"]


class _Fit(NamedTuple):
    """A spline with its dual variables.

    Attributes:
        dual: The residuals times their weights, and then the multipliers μ.
        has_pairs: Whether two of its knots share a peak of η.
    """

    knots: _Knots
    null_coefficients: Float[Array, " null"]
    dual: Float[Array, " row"]
    has_pairs: Bool[Array, ""]


class _Assessed(NamedTuple):
    """A fit with its score, and the knots from which the next exchange or slide would start.

    Attributes:
        is_optimal: There is no peak to add, and no pair to merge.
        is_crowded: There are too few slots for all the peaks.
    """

    fit: _Fit
    score: Score
    extended: _Knots
    merged: _Knots
    is_optimal: Bool[Array, ""]
    is_crowded: Bool[Array, ""]


class _Round(NamedTuple):
    best: _Assessed
    slides: Bool[Array, ""]
    n_idle: Int[Array, ""]
    count: Int[Array, ""]


class _NewtonSystem(NamedTuple):
    """The optimality conditions, linearised in b, a and z = a δτ.

    Attributes:
        curvature: -s η'' at each knot.
        anchors: For a knot that does not slide, the end of its arc.
    """

    columns: Float[Array, "row n"]
    damping: Float[Array, " n"]
    gradient: Float[Array, " n"]
    violation: Float[Array, " null"]
    slides: Bool[Array, " slot"]
    curvature: Float[Array, " slot"]
    factor: Factor


class _SumOfAtoms(Certificate):
    atoms: Atoms
    coefficients: Float[Array, "..."]

    def __call__(self, phase: Float[Array, " q"]) -> Float[Array, " q"]:
        width = 8 * len(self.coefficients)
        return in_chunks(lambda x: matmul(self.coefficients, self.atoms(x)), phase, width)


class Anywhere(Problem[_Fit]):
    """The problem for any atoms.

    Attributes:
        null_basis: ν(p_n), as columns.
    """

    atoms: Atoms
    null_basis: Float[Array, "m null"]
    arcs: Arcs
    max_knots: int = eqx.field(static=True)
    cells: Cells | None = None

    @property
    def _n_rows(self) -> int:
        return sum(self.null_basis.shape)

    @property
    def _n_slots(self) -> int:
        """There is room for new peaks beside the knots, which are at most as many as the rows."""
        most = min(self.max_knots, self._n_rows)
        return most + most // 2 + self.null_basis.shape[1] + 4

    def for_search(self) -> Self:
        return self.replace(cells=Cells.of(self.atoms, self.arcs, self._n_rows))

    def without_knots(self) -> tuple[_Fit, Float[Array, ""]]:
        assert self.cells is not None
        zeros, n_null = as_real(jnp.zeros(self._n_slots)), self.null_basis.shape[1]
        dual = as_real(jnp.zeros(self._n_rows))
        fit = _Fit(_Knots(zeros, zeros, zeros), dual[:n_null], dual, jnp.zeros((), bool))
        residuals = self.y
        if n_null:
            root = jnp.sqrt(self.weights)
            basis = jnp.linalg.qr(root[:, None] * self.null_basis)[0]
            residuals = root * self.y - matmul(basis, matmul(root * self.y, basis))
            residuals = safe_divide(residuals, root)
        return fit, 2 * max_abs(
            matmul(self.cells.atoms[:, : len(self.y)], self.weights * residuals)
        )

    def minimise(self, lam: Array, start: _Fit) -> tuple[_Fit, Score, Int[Array, ""]]:
        def advance(state: _Round) -> _Round:
            best, slides, n_idle, count = state
            knots = cond(
                slides, lambda: self._slid(lam, best.fit, best.merged), lambda: best.extended
            )
            trial = self._assess(lam, self._with_best_jumps(lam, best.fit._replace(knots=knots)))
            decrease = best.score.objective - trial.score.objective
            # Near the minimum, only the gap has enough digits to show progress.
            is_closer = trial.score.gap < best.score.gap / 2
            is_lower = decrease > 16 * epsilon() * trial.score.objective
            is_tidier = self.is_certified(trial.score) & best.fit.has_pairs & ~trial.fit.has_pairs
            is_kept = is_lower | is_closer | is_tidier | (~slides & ~self.is_certified(best.score))
            is_fast = is_closer | is_tidier | (decrease > best.score.gap / 1000)
            n_idle = jnp.where(is_lower | is_closer, 0, n_idle + 1)
            return _Round(select(is_kept, trial, best), ~slides | is_fast, n_idle, count + 1)

        def goes_on(state: _Round) -> Array:
            is_settled = self.is_certified(state.best.score) & ~state.best.fit.has_pairs
            patience = jnp.where(is_settled, 1, _MAX_IDLE_ROUNDS)
            return ~state.best.is_optimal & (state.n_idle < patience) & (state.count < _MAX_ROUNDS)

        no, zero = jnp.zeros((), bool), jnp.zeros((), np.int32)
        first = _Assessed(start, Score(*[as_real(np.inf)] * 4), start.knots, start.knots, no, no)
        last = while_loop(goes_on, advance, _Round(first, no, zero, zero))
        best = last.best
        is_certified, n_knots = (
            self.is_certified(best.score),
            jnp.count_nonzero(best.fit.knots.jumps),
        )
        has_room = (n_knots <= self.max_knots) & (is_certified | ~best.is_crowded)
        code = first_failure(
            fail_unless(has_room | (self.max_knots >= self._n_rows), Code.TOO_MANY_KNOTS),
            fail_unless(is_certified & (n_knots <= self.max_knots), Code.UNCERTIFIED),
        )
        return best.fit, best.score, as_array_code(code)

    def dof(self, lam: Array, minimiser: _Fit) -> Float[Array, ""]:
        system = self._newton_system(lam, minimiser)
        rows = jnp.sqrt(self.weights)[:, None] * system.columns[: len(self.y)]
        solved, _ = jax.vmap(system.factor.solve, (0, None))(rows, jnp.zeros_like(system.violation))
        return jnp.sum(rows * solved)

    def solution(self, lam: Array, minimiser: _Fit, peak: Array) -> Solution:
        def newton_step(fit: _Fit, _: object, inputs: tuple[Anywhere, Array, _Fit]) -> _Fit:
            return inputs[0]._after_newton_step(inputs[1], fit)

        # Knots that were kept only to fix the multipliers are no part of the spline.
        signs = jnp.sign(minimiser.knots.jumps)
        minimiser = minimiser._replace(knots=minimiser.knots._replace(signs=signs))
        fit, _ = implicit(lambda inputs: (inputs[2], ()), newton_step, (self, lam, minimiser))
        problem, fixed_lam = jax.lax.stop_gradient((self, lam))
        system = problem._newton_system(fixed_lam, minimiser)
        is_regular = ~minimiser.has_pairs & (system.factor.independence > gap_tolerance())
        # Where η is flat, knots can move without changing ν(f), so f has no derivative.
        is_unique = ~any_true(system.slides & (system.curvature <= _least_curvature()))

        residuals = self._residuals(fit, self.atoms(fit.knots.phase))
        order = jnp.argsort(jnp.where(signs != 0, fit.knots.phase, 2))[: self.max_knots]
        knots, jumps = (
            jnp.pad(jnp.where(signs != 0, x, 0)[order], (0, self.max_knots - len(order)))
            for x in (fit.knots.phase, fit.knots.jumps)
        )
        # `null_basis` has all the cosines, and then all the sines.
        harmonics = self.atoms.harmonics
        by_frequency = np.argsort([*harmonics, *filter(None, harmonics)], kind="stable")
        knots, jumps, b, dual = (
            nan_derivative_unless(is_regular & is_unique, x)
            for x in (knots, jumps, fit.null_coefficients[by_frequency], fit.dual)
        )
        fitted = nan_derivative_unless(is_regular, self.y - residuals)
        return Solution(knots, jumps, b, fitted, _SumOfAtoms(self.atoms, 2 / lam / peak * dual))

    def _residuals(self, fit: _Fit, atoms: Float[Array, "row slot"]) -> Float[Array, " m"]:
        fitted = matmul(atoms[: len(self.y)], fit.knots.jumps)
        return self.y - matmul(self.null_basis, fit.null_coefficients) - fitted

    def _dual(self, fit: _Fit, atoms: Float[Array, "row slot"]) -> Float[Array, " row"]:
        """The fit's multipliers, with the residuals of its present knots."""
        return jnp.concatenate(
            [self.weights * self._residuals(fit, atoms), fit.dual[len(self.y) :]]
        )

    def _columns(self, *parts: Float[Array, "row slot"]) -> Float[Array, "row n"]:
        """The null space's columns, which have no part in the constraints, and then these."""
        n_null = self.null_basis.shape[1]
        return jnp.concatenate([jnp.pad(self.null_basis, ((0, n_null), (0, 0))), *parts], axis=1)

    def _atom_size(self, atoms: Float[Array, "row slot"]) -> Float[Array, ""]:
        return jnp.sqrt(max_abs(matmul(self.weights, atoms[: len(self.y)] ** 2)))

    def _with_best_jumps(self, lam: Array, start: _Fit) -> _Fit:
        """The best fit with these knots, after dropping those whose jumps would change sign."""
        atoms, (m, n_null) = self.atoms(start.knots.phase), self.null_basis.shape
        rho = self._atom_size(atoms)

        def advance(state: tuple[_Fit, Factor, Array]) -> tuple[_Fit, Factor, Array]:
            """One step towards the least squares fit. Two whole steps in a row end the loop."""
            fit, factor, n_whole_steps = state
            (phase, signs, jumps), b, dual, _ = fit
            columns = self._columns(jnp.where(signs[None] != 0, atoms, 0))
            factor = cond(
                n_whole_steps == 0,
                lambda: factorise(columns, self.weights, jnp.zeros_like(columns[0]), rho),
                lambda: factor,
            )
            gradient = matmul(dual, columns) - jnp.pad(lam / 2 * signs, (n_null, 0))
            x, u = factor.solve(gradient, -matmul(atoms[m:], jumps))
            is_wrong = signs * (jumps + x[n_null:]) < 0
            share, is_dropped = ratio_test(jumps, x[n_null:], is_wrong)
            jumps = jnp.where(is_dropped, 0, jumps + share * x[n_null:])
            # Updating the residuals, and not recomputing them, keeps their rounding out of η.
            dual -= share * jnp.concatenate([self.weights * matmul(columns[:m], x), u])
            knots = _Knots(phase, jnp.where(is_dropped, 0, signs), jumps)
            fit = _Fit(knots, b + share * x[:n_null], dual, fit.has_pairs)
            return fit, factor, jnp.where(any_true(is_wrong), 0, n_whole_steps + 1)

        start, columns = start._replace(dual=self._dual(start, atoms)), self._columns(atoms)
        no_factor = zeros_like_result(factorise, columns, self.weights, columns[0], rho)
        first = start, no_factor, jnp.zeros((), np.int32)
        fit = while_loop(lambda state: state[2] < 2, advance, first)[0]
        rounding = 8 * epsilon() * jnp.sqrt(total(self.weights * self.y**2))
        jumps = jnp.where(jnp.abs(fit.knots.jumps) * rho > rounding, fit.knots.jumps, 0)
        return fit._replace(knots=fit.knots._replace(jumps=jumps))

    def _assess(self, lam: Array, fit: _Fit) -> _Assessed:
        assert self.cells is not None
        (phase, signs, jumps), m = fit.knots, len(self.y)
        atoms, coefficients = self.atoms(phase), 2 / lam * fit.dual
        eta = jnp.where(signs != 0, matmul(coefficients, atoms), 0)
        peaks = self.cells.peaks(self.atoms, self.arcs, coefficients, self._n_slots)
        largest = jnp.maximum(max_abs(peaks.value), max_abs(eta))
        residuals = self._residuals(fit, atoms), safe_divide(fit.dual[:m], self.weights)
        score = self.score(lam, *residuals, jumps, eta, largest)

        # η's error at the knots shows how much of a peak's excess is rounding.
        threshold = 1 + 2 * max_abs(eta - signs) + epsilon() ** 0.75
        is_new = jnp.abs(peaks.value) > threshold
        new = _Knots(peaks.phase, jnp.where(is_new, jnp.sign(peaks.value), 0), 0 * peaks.phase)
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts), fit.knots, new)
        merged, has_pairs = self._merged(both, coefficients)
        is_crowded = jnp.count_nonzero(both.signs) > self._n_slots
        is_optimal = ~any_true(is_new) & ~has_pairs
        extended, merged = self._in_slots(both), self._in_slots(merged)
        return _Assessed(
            fit._replace(has_pairs=has_pairs), score, extended, merged, is_optimal, is_crowded
        )

    def _in_slots(self, knots: _Knots) -> _Knots:
        """The knots with jumps, and then as many of the others as fit, in their order."""
        rank = jnp.where(knots.jumps != 0, 0, jnp.where(knots.signs != 0, 1, 2))
        return take(knots, jnp.argsort(rank, stable=True)[: self._n_slots])

    def _merged(self, knots: _Knots, coefficients: Array) -> tuple[_Knots, Bool[Array, ""]]:
        """One knot for each run of them on one peak, and whether any run had two jumps."""
        phase, signs, jumps = take(knots, jnp.argsort(jnp.where(knots.signs != 0, knots.phase, 2)))
        index, count = (
            jnp.arange(len(phase), dtype=np.int32),
            jnp.count_nonzero(signs).astype(np.int32),
        )
        following = jnp.where(index + 1 < count, index + 1, 0)
        next_phase = take(phase, following) + as_real(following == 0)
        between = wrapped((phase + next_phase) / 2)
        height = signs * matmul(coefficients, self.atoms(between))
        curvature = -signs * matmul(coefficients, slope_of(slope_of(self.atoms))(between))
        shares_arc = next_phase < self.arcs.bounds(phase)[1] + self.arcs.margin
        joins_next = (signs == take(signs, following)) & shares_arc & (following != index)
        joins_next &= (height > 1 - gap_tolerance()) & (curvature > _least_curvature())

        starts_run = (signs != 0) & ~jnp.where(
            index == 0, joins_next[count - 1], jnp.roll(joins_next, 1)
        )
        n_started = jnp.cumsum(starts_run, dtype=np.int32)
        wraps = n_started == 0
        runs = jnp.where(wraps, jnp.maximum(n_started[-1], 1), n_started) - 1

        def over_runs(x: Array) -> Array:
            return jax.ops.segment_sum(jnp.where(signs != 0, x, 0), runs, len(x))

        # A run lies at the centre of its jumps, or if it has none, of its knots.
        sizes = jnp.where(take(over_runs(jumps), runs) != 0, jnp.abs(jumps), 1)
        shares = safe_divide(sizes, take(over_runs(sizes), runs))
        centres = wrapped(over_runs(shares * (phase + as_real(wraps))))
        has_pairs = any_true(over_runs(as_real(jumps != 0)) > 1)
        return _Knots(centres, jnp.sign(over_runs(signs)), over_runs(jumps)), has_pairs

    def _newton_system(self, lam: Array, fit: _Fit) -> _NewtonSystem:
        phase, signs, jumps = fit.knots
        atoms, slopes, bends = with_derivatives(self.atoms, phase)
        dual = self._dual(fit, atoms)
        rise, curvature = (2 / lam * signs * matmul(dual, x) for x in (slopes, -bends))
        low, high = self.arcs.bounds(phase)
        at_low, at_high = (x < self.arcs.margin / 2 for x in (phase - low, high - phase))
        leaves_corner = (curvature > _least_curvature()) & jnp.where(at_low, rise > 0, rise < 0)
        is_used = jumps != 0
        slides = is_used & (leaves_corner | ~(at_low | at_high))

        stiffness = jnp.maximum(
            curvature, jnp.maximum(jnp.abs(rise) / _LONGEST_SLIDE, _least_curvature())
        )
        stiffness = jnp.where(slides, safe_divide(lam / 2 * stiffness, jnp.abs(jumps)), 0)
        columns = self._columns(
            jnp.where(is_used[None], atoms, 0), jnp.where(slides[None], slopes, 0)
        )
        n_null, n_slots = self.null_basis.shape[1], len(phase)
        damping = jnp.pad(stiffness, (n_null + n_slots, 0))
        gradient = matmul(dual, columns) - jnp.pad(lam / 2 * jnp.sign(jumps), (n_null, n_slots))
        factor = factorise(
            *jax.lax.stop_gradient((columns, self.weights, damping, self._atom_size(atoms)))
        )
        violation = matmul(atoms[len(self.y) :], jumps)
        return _NewtonSystem(columns, damping, gradient, violation, slides, curvature, factor)

    def _slid(self, lam: Array, fit: _Fit, knots: _Knots) -> _Knots:
        """The knots after Newton's step in their phases."""
        system = self._newton_system(lam, fit._replace(knots=knots))
        x, _ = system.factor.solve(system.gradient, -system.violation)
        target = knots.phase + safe_divide(x[-len(knots.phase) :], knots.jumps)
        return knots._replace(phase=wrapped(jnp.clip(target, *self.arcs.bounds(knots.phase))))

    def _after_newton_step(self, lam: Array, fit: _Fit) -> _Fit:
        """The step at a minimiser. It is zero, and its derivative is that of the minimiser."""
        (phase, signs, jumps), (m, n_null) = fit.knots, self.null_basis.shape
        # A knot at a corner moves with that corner.
        low, high = self.arcs.bounds(jax.lax.stop_gradient(phase))
        corner = jnp.where(phase - low < high - phase, low, high)
        problem, fixed_lam, fixed_fit = jax.lax.stop_gradient((self, lam, fit))
        is_pinned = ~problem._newton_system(fixed_lam, fixed_fit).slides & (jumps != 0)
        corner = jnp.where(is_pinned, corner, 0)
        phase = jnp.where(is_pinned, corner + jax.lax.stop_gradient(phase - corner), phase)
        system = self._newton_system(lam, fit._replace(knots=_Knots(phase, signs, jumps)))
        size = len(system.gradient)

        def product(unknowns: Array) -> Array:
            x, rows = unknowns[:size], matmul(system.columns, unknowns[:size])
            dual = jnp.concatenate([self.weights * rows[:m], unknowns[size:]])
            return jnp.concatenate([matmul(dual, system.columns) + system.damping * x, rows[m:]])

        def solve(_: object, rhs: Array) -> Array:
            return jnp.concatenate(system.factor.solve(rhs[:size], rhs[size:]))

        rhs = jnp.concatenate([system.gradient, -system.violation])
        step = linear_solve(product, rhs, solve, symmetric=True)
        b, a, z, u = jnp.split(step, [n_null, n_null + len(phase), size])
        dual = self._dual(fit._replace(knots=_Knots(phase, signs, jumps)), self.atoms(phase))
        dual -= jnp.concatenate([self.weights * matmul(system.columns[:m], step[:size]), u])
        knots = _Knots(phase + safe_divide(z, jumps), signs, jumps + a)
        return _Fit(knots, fit.null_coefficients + b, dual, fit.has_pairs)
