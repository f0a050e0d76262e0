"""Knots anywhere on the circle: an exchange method, with Newton's method to slide the knots.

Each round proposes knots, and finds their best jumps. It is one of two kinds.

- An *exchange* adds the peaks where |η| exceeds 1 to the present knots. That always lowers the
  objective, but approaches each true knot only linearly, by a pair of knots on either side of it.
- A *slide* also merges the knots that share a peak, and moves them by one step of Newton's method.
  That converges quadratically. If it does not lower the objective, an exchange follows.

Such hybrids are studied by Flinth, de Gournay and Weiss ("On the linear convergence rates of
exchange and continuous methods for total variation minimization", 2021). The symbols are those of
`_problem.py`.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import as_real, epsilon, matmul, safe_divide
from .._jax.autodiff import implicit, nan_derivative_unless
from .._jax.control import cond, select, while_loop
from .._jax.reductions import any_true, max_abs
from .._jax.status import Code, as_array_code, fail_unless, first_failure
from ._atoms import Atoms, SumOfAtoms
from ._jumps import with_best_jumps
from ._knots import Fit, Knots, Objective
from ._newton import after_step, degrees_of_freedom, differentiability, slide_knots
from ._peaks import Arcs, Cells, eta_rounding
from ._problem import Optimality, PathPoint, Problem, Solution

# Exchanges alone halve each knot's error in a round, so this allows for every digit several times.
_MAX_ROUNDS = 300
# The iteration ends after this many rounds in a row that lower neither the objective nor the gap.
_MAX_IDLE_ROUNDS = 6
# While max |η| is above this, knots are still missing, and exchanges find them sooner than slides.
_MAX_ETA_TO_SLIDE = 2
# A slide that closes less than this share of the gap is followed by an exchange.
_LEAST_PROGRESS = 1e-3


class _Assessed(NamedTuple):
    """A fit with its duality gap, and the knots from which an exchange and a slide would start.

    Attributes:
        is_optimal: There is no peak to add, and no pair to merge.
        lacks_slots: There are too few slots for all the peaks.
    """

    fit: Fit
    optimality: Optimality
    extended: Knots
    merged: Knots
    is_optimal: Bool[Array, ""]
    lacks_slots: Bool[Array, ""]


class _Round(NamedTuple):
    best: _Assessed
    is_slide: Bool[Array, ""]
    is_done: Bool[Array, ""]
    n_idle: Int[Array, ""]
    n_rounds: Int[Array, ""]


class Anywhere(Problem[Fit]):
    """The problem for any atoms. The attributes are those of `Objective`."""

    atoms: Atoms
    null_basis: Float[Array, "m null"]
    arcs: Arcs
    max_knots: int = eqx.field(static=True)
    cells: Cells | None = None

    @property
    def _n_candidates(self) -> int:
        """Slots for the knots, for half as many new peaks, and for the few that a first round adds.

        No minimiser needs more knots than an atom has rows.
        """
        most = min(self.max_knots, self.atoms.n_rows)
        return most + most // 2 + self.null_basis.shape[1] + 4

    def _objective(self, lam: Array) -> Objective:
        return Objective(self.y, self.weights, lam, self.atoms, self.null_basis, self.arcs)

    def for_search(self) -> Self:
        return self.replace(cells=Cells.of(self.atoms, self.arcs))

    def without_knots(self) -> tuple[Fit, Float[Array, ""]]:
        assert self.cells is not None
        sizes = self._n_candidates, self.null_basis.shape[1], self.atoms.n_rows
        slots, b, dual = (as_real(jnp.zeros(size)) for size in sizes)
        zero = Fit(Knots(slots, slots, slots), b, dual, jnp.zeros((), bool))
        table, basis = self.cells.atoms[:, : len(self.y)], self._orthonormal_null_basis()
        residuals = self.y - matmul(basis, matmul(self.weights * self.y, basis))
        return zero, 2 * max_abs(matmul(table, self.weights * residuals))

    def atom_norm(self) -> Float[Array, ""]:
        assert self.cells is not None
        table, basis = self.cells.atoms[:, : len(self.y)], self._orthonormal_null_basis()
        null_parts = matmul(table, self.weights[:, None] * basis)
        return jnp.sqrt(jnp.max(matmul(table**2, self.weights) - jnp.sum(null_parts**2, axis=1)))

    def _orthonormal_null_basis(self) -> Float[Array, "m null"]:
        """It is orthonormal in the weighted inner product."""
        roots = jnp.sqrt(self.weights)[:, None]
        return safe_divide(jnp.linalg.qr(roots * self.null_basis)[0], roots)

    def minimise(self, lam: Array, start: Fit) -> PathPoint[Fit]:
        objective = self._objective(lam)

        def advance(state: _Round) -> _Round:
            best, is_slide, _, n_idle, n_rounds = state
            merged = best.fit._replace(knots=best.merged)
            knots = cond(is_slide, lambda: slide_knots(objective, merged), lambda: best.extended)
            fit = with_best_jumps(objective, best.fit._replace(knots=knots))
            trial = self._assess(objective, fit)

            decrease = best.optimality.objective - trial.optimality.objective
            lowers_objective = decrease > 16 * epsilon() * trial.optimality.objective
            # Near the minimum, only the gap has enough digits to show progress.
            halves_gap = trial.optimality.gap < best.optimality.gap / 2
            merges_last_pair = (
                self.is_certified(trial.optimality) & best.fit.has_pairs & ~trial.fit.has_pairs
            )
            improves_certificate = halves_gap | merges_last_pair | trial.is_optimal
            is_needed_exchange = ~is_slide & ~self.is_certified(best.optimality)
            kept = select(lowers_objective | improves_certificate | is_needed_exchange, trial, best)

            made_progress = improves_certificate | (
                decrease > _LEAST_PROGRESS * best.optimality.gap
            )
            slides_next = (made_progress | ~is_slide) & (
                kept.optimality.max_eta < _MAX_ETA_TO_SLIDE
            )
            n_idle = jnp.where(lowers_objective | halves_gap, 0, n_idle + 1)
            # One more slide from an optimal fit has made its knots exact to rounding.
            is_done = best.is_optimal | (n_idle >= _MAX_IDLE_ROUNDS) | (n_rounds >= _MAX_ROUNDS)
            return _Round(kept, slides_next, is_done, n_idle, n_rounds + 1)

        no, zero = jnp.zeros((), bool), jnp.zeros((), np.int32)
        first = _Assessed(start, Optimality.worst(), start.knots, start.knots, no, no)
        last = while_loop(lambda state: ~state.is_done, advance, _Round(first, no, no, zero, zero))
        best = last.best
        is_certified = self.is_certified(best.optimality)
        fits_slots = jnp.count_nonzero(best.fit.knots.jumps) <= self.max_knots
        had_room = fits_slots & (is_certified | ~best.lacks_slots)
        code = first_failure(
            fail_unless(had_room | (self.max_knots >= self.atoms.n_rows), Code.TOO_MANY_KNOTS),
            fail_unless(is_certified & fits_slots, Code.UNCERTIFIED),
        )
        return PathPoint(lam, best.fit, best.optimality, as_array_code(code))

    def _assess(self, objective: Objective, fit: Fit) -> _Assessed:
        assert self.cells is not None
        (phase, signs, jumps), eta = fit.knots, objective.eta(fit)
        atoms, peaks = self.atoms(phase), self.cells.peaks(eta, self.arcs, self._n_candidates)
        at_knots = jnp.where(signs != 0, matmul(eta.coefficients, atoms), 0)
        largest = jnp.maximum(max_abs(peaks.value), max_abs(at_knots))
        residuals = self.y - objective.fitted(fit, atoms)
        dual_residuals = safe_divide(fit.dual[: len(self.y)], self.weights)
        optimality = self.optimality(
            objective.lam, residuals, dual_residuals, jumps, at_knots, largest
        )
        optimality = optimality._replace(gap=optimality.gap + objective.infeasibility(fit, atoms))

        # η's error at the knots shows how much of a peak's excess is rounding.
        is_new = jnp.abs(peaks.value) > 1 + 2 * max_abs(at_knots - signs) + eta_rounding()
        new = Knots(peaks.phase, jnp.where(is_new, jnp.sign(peaks.value), 0), 0 * peaks.phase)
        extended = jax.tree.map(lambda *parts: jnp.concatenate(parts), fit.knots, new)
        merged, has_pairs = extended.merged(eta, self.arcs)
        return _Assessed(
            fit._replace(has_pairs=has_pairs),
            optimality,
            extended.first(self._n_candidates),
            merged.first(self._n_candidates),
            is_optimal=~any_true(is_new) & ~has_pairs,
            lacks_slots=jnp.count_nonzero(extended.signs) > self._n_candidates,
        )

    def dof(self, point: PathPoint[Fit]) -> Float[Array, ""]:
        return degrees_of_freedom(self._objective(point.lam), point.state)

    def ordered_residuals(self, point: PathPoint[Fit]) -> Float[Array, " m"]:
        residuals = safe_divide(point.state.dual[: len(self.y)], jnp.sqrt(self.weights))
        positions = [
            as_real(jnp.ones(block.size) if (phase := block.positions()) is None else phase)
            for block in self.atoms.blocks
        ]
        return residuals[jnp.argsort(jnp.where(self.weights > 0, jnp.concatenate(positions), 2))]

    def solution(self, point: PathPoint[Fit]) -> Solution:
        objective, knots = self._objective(point.lam), point.state.knots
        minimiser = point.state._replace(knots=knots._replace(signs=jnp.sign(knots.jumps)))
        fit, _ = implicit(
            lambda inputs: (inputs[1], ()),
            lambda fit, _, inputs: after_step(inputs[0], fit),
            (objective, minimiser),
        )
        max_eta = point.optimality.max_eta
        has_fitted_derivative, has_derivative = differentiability(
            jax.lax.stop_gradient(objective), minimiser, max_eta
        )
        fitted = nan_derivative_unless(
            has_fitted_derivative, objective.fitted(fit, self.atoms(fit.knots.phase))
        )

        phase, signs, jumps = fit.knots.ascending()
        knots, jumps = (
            jnp.pad(jnp.where(signs != 0, x, 0), (0, self.max_knots))[: self.max_knots]
            for x in (phase, jumps)
        )
        # `null_basis` has all the cosines, and then all the sines.
        by_frequency = np.argsort(
            [*self.atoms.harmonics, *filter(None, self.atoms.harmonics)], kind="stable"
        )
        parts = knots, jumps, fit.null_coefficients[by_frequency], objective.eta(fit).coefficients
        knots, jumps, b, coefficients = (nan_derivative_unless(has_derivative, x) for x in parts)
        return Solution(knots, jumps, b, fitted, SumOfAtoms(self.atoms, coefficients / max_eta))
