"""The best jumps for given knots and signs, by Lawson and Hanson's active-set method."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._jax.arrays import epsilon, matmul
from .._jax.control import cond, while_loop
from .._jax.loops import zeros_like_result
from .._jax.reductions import any_true, max_abs, total
from ._knots import Fit, Knots, Objective
from ._least_squares import Factor, factorise
from ._peaks import eta_rounding
from ._problem import ratio_test

# A knot seldom leaves and returns more than once, so this only ends cycles that rounding causes.
_MAX_STEPS_PER_SLOT = 4


class _State(NamedTuple):
    """The active knots are those with a sign.

    Attributes:
        is_refining: They are final, and one more step removes the last one's rounding error.
    """

    fit: Fit
    factor: Factor
    is_refining: Bool[Array, ""]
    is_done: Bool[Array, ""]
    n_steps: Int[Array, ""]


def with_best_jumps(objective: Objective, start: Fit) -> Fit:
    """The best fit in which each of these knots has a jump of its sign, or none."""
    weights, lam, (m, n_null) = objective.weights, objective.lam, objective.null_basis.shape
    atoms = objective.atoms(start.knots.phase)
    largest_norm = objective.largest_norm(atoms)

    def columns_of(signs: Array) -> Array:
        return objective.columns(jnp.where(signs[None] != 0, atoms, 0))

    def factor_of(columns: Array) -> Factor:
        return factorise(columns, weights, jnp.zeros_like(columns[0]), largest_norm)

    def advance(state: _State) -> _State:
        """One step towards the least squares fit with the active knots."""
        (phase, signs, jumps), b, dual, _ = state.fit
        columns = columns_of(signs)
        factor = cond(state.is_refining, lambda: state.factor, lambda: factor_of(columns))
        gradient = matmul(dual, columns) - jnp.pad(lam / 2 * signs, (n_null, 0))
        x, u = factor.solve(gradient, -matmul(atoms[m:], jumps))
        is_wrong = signs * (jumps + x[n_null:]) < 0
        share, is_dropped = ratio_test(jumps, x[n_null:], is_wrong)
        jumps = jnp.where(is_dropped, 0, jumps + share * x[n_null:])
        # Updating the residuals, and not recomputing them, keeps their rounding out of η.
        dual -= share * jnp.concatenate([weights * matmul(columns[:m], x), u])

        # After a whole step, take back the dropped knot at which |η| exceeds 1 the most.
        excess = start.knots.signs * matmul(2 / lam * dual, atoms) - 1
        eta_error = max_abs(jnp.where(signs != 0, excess, 0))
        excess = jnp.where((signs == 0) & ~any_true(is_wrong), excess, 0)
        is_added = (excess == excess.max()) & (excess > 2 * eta_error + eta_rounding())
        signs = jnp.where(is_added, start.knots.signs, jnp.where(is_dropped, 0, signs))
        fit = Fit(Knots(phase, signs, jumps), b + share * x[:n_null], dual, start.has_pairs)
        is_final = ~any_true(is_wrong | is_added)
        return _State(fit, factor, is_final, is_final & state.is_refining, state.n_steps + 1)

    no, max_steps = jnp.zeros((), bool), _MAX_STEPS_PER_SLOT * atoms.shape[1]
    no_factor = zeros_like_result(factor_of, columns_of(start.knots.signs))
    first = _State(
        objective.with_residuals(start, atoms), no_factor, no, no, jnp.zeros((), np.int32)
    )
    fit = while_loop(lambda state: ~state.is_done & (state.n_steps < max_steps), advance, first).fit
    # A knot whose jump is only rounding keeps its sign, since it may be needed to determine μ.
    rounding = 8 * epsilon() * jnp.sqrt(total(weights * objective.y**2))
    jumps = jnp.where(jnp.abs(fit.knots.jumps) * largest_norm > rounding, fit.knots.jumps, 0)
    return fit._replace(knots=fit.knots._replace(jumps=jumps))
