"""A spline whose knots lie anywhere, held in a fixed number of slots, and what it is fitted to.

The symbols are those of `_problem.py`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.arrays import as_real, matmul, safe_divide
from .._jax.loops import take
from .._jax.reductions import any_true, max_abs
from ._atoms import Atoms, SumOfAtoms, slope_of
from ._peaks import Arcs, least_curvature, wrapped
from ._problem import eta_tolerance


class Knots(NamedTuple):
    """Slots for knots. An unused one has a sign and a jump of 0, and a new one a jump of 0."""

    phase: Float[Array, " slot"]
    signs: Float[Array, " slot"]
    jumps: Float[Array, " slot"]

    def first(self, count: int) -> "Knots":
        """`count` slots, filled with the knots that have jumps, and then with the new ones."""
        rank = jnp.where(self.jumps != 0, 0, jnp.where(self.signs != 0, 1, 2))
        return take(self, jnp.argsort(rank, stable=True)[:count])

    def ascending(self) -> "Knots":
        return take(self, jnp.argsort(jnp.where(self.signs != 0, self.phase, 2)))

    def merged(self, eta: SumOfAtoms, arcs: Arcs) -> tuple["Knots", Bool[Array, ""]]:
        """One knot for each run of knots on one peak of |η|, and whether any run had two jumps."""
        phase, signs, jumps = self.ascending()
        index, count = jnp.arange(len(phase), dtype=np.int32), jnp.sum(signs != 0, dtype=np.int32)
        following = jnp.where(index + 1 < count, index + 1, 0)
        next_phase = take(phase, following) + as_real(following == 0)
        between, is_at_corner = wrapped((phase + next_phase) / 2), arcs.is_at_corner(phase)
        joins_next = (
            (following != index)
            & (signs == take(signs, following))
            & (next_phase < arcs.bounds(phase)[1] + arcs.margin)
            & ~(is_at_corner & take(is_at_corner, following))
            & (signs * eta(between) > 1 - eta_tolerance())
            & (-signs * slope_of(slope_of(eta))(between) > least_curvature())
        )
        joins_previous = jnp.where(index == 0, joins_next[count - 1], jnp.roll(joins_next, 1))
        n_runs_started = jnp.cumsum((signs != 0) & ~joins_previous, dtype=np.int32)
        wraps = n_runs_started == 0  # These knots continue the last run, past the period's end.
        runs = jnp.where(wraps, jnp.maximum(n_runs_started[-1], 1), n_runs_started) - 1

        def run_sums(x: Array) -> Array:
            return jax.ops.segment_sum(jnp.where(signs != 0, x, 0), runs, len(x))

        # The merged knot is the mean of the run's, weighted by their jumps if they have any.
        masses = jnp.where(take(run_sums(jumps), runs) != 0, jnp.abs(jumps), 1)
        shares = safe_divide(masses, take(run_sums(masses), runs))
        centres = wrapped(run_sums(shares * (phase + as_real(wraps))))
        has_pairs = any_true(run_sums(as_real(jumps != 0)) > 1)
        return Knots(centres, jnp.sign(run_sums(signs)), run_sums(jumps)), has_pairs


class Fit(NamedTuple):
    """A spline with its dual variables.

    Attributes:
        dual: w r for each measurement, and then the multipliers μ.
        has_pairs: Whether two of its knots share a peak of |η|.
    """

    knots: Knots
    null_coefficients: Float[Array, " null"]
    dual: Float[Array, " row"]
    has_pairs: Bool[Array, ""]


class Objective(NamedTuple):
    """The objective for one λ. An atom has a row for each measurement, and then for each p_n.

    Attributes:
        null_basis: The ν(p_n), as columns.
    """

    y: Float[Array, " m"]
    weights: Float[Array, " m"]
    lam: Float[Array, ""]
    atoms: Atoms
    null_basis: Float[Array, "m null"]
    arcs: Arcs

    def eta(self, fit: Fit) -> SumOfAtoms:
        return SumOfAtoms(self.atoms, 2 / self.lam * fit.dual)

    def fitted(self, fit: Fit, atoms: Float[Array, "row slot"]) -> Float[Array, " m"]:
        """ν(f), given the atoms of the fit's knots."""
        null_part = matmul(self.null_basis, fit.null_coefficients)
        return null_part + matmul(atoms[: len(self.y)], fit.knots.jumps)

    def with_residuals(self, fit: Fit, atoms: Float[Array, "row slot"]) -> Fit:
        """The fit with the residuals of its present knots in its dual variables."""
        weighted = self.weights * (self.y - self.fitted(fit, atoms))
        return fit._replace(dual=jnp.concatenate([weighted, fit.dual[len(self.y) :]]))

    def infeasibility(self, fit: Fit, atoms: Float[Array, "row slot"]) -> Float[Array, ""]:
        """The terms of the duality gap from constraints that hold only to rounding.

        The jumps must cancel at the null modes, and the residuals be orthogonal to those modes.
        """
        weighted_residuals, multipliers = jnp.split(fit.dual, [len(self.y)])
        imbalance = jnp.abs(matmul(atoms[len(self.y) :], fit.knots.jumps))
        correlations = matmul(weighted_residuals, self.null_basis)
        missed = safe_divide(correlations**2, matmul(self.weights, self.null_basis**2))
        return jnp.sum(imbalance * (self.lam + 2 * jnp.abs(multipliers)) + missed)

    def columns(self, others: Float[Array, "row k"]) -> Float[Array, "row n"]:
        """The columns of the null coefficients, which no constraint holds, and then the others."""
        n_null = self.null_basis.shape[1]
        return jnp.concatenate([jnp.pad(self.null_basis, ((0, n_null), (0, 0))), others], axis=1)

    def largest_norm(self, atoms: Float[Array, "row slot"]) -> Float[Array, ""]:
        """The largest weighted norm of these atoms' measurements."""
        return jnp.sqrt(max_abs(matmul(self.weights, atoms[: len(self.y)] ** 2)))
