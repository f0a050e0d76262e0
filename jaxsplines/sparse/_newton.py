"""Newton's method on the conditions for a minimiser, which slides knots and gives derivatives.

With the symbols of `_problem.py`, and s for the signs of the jumps, those conditions are

    Σ w r ν(p_n) = 0,     η(τ_j) = s_j,     η'(τ_j) = 0,     Σ a_j p_n(τ_j) = 0.

A knot at a corner has no condition on η', and does not slide. The unknowns are the changes in b,
and for each knot those in a_j and z_j = a_j δτ_j. The step is then a least squares problem whose
columns are the ν(p_n), φ(τ_j) and φ'(τ_j), with each z_j damped by λ |η''(τ_j)| / (2 |a_j|).
Where η is flat or convex, or steep for its curvature, a floor takes the place of |η''|.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax.arrays import epsilon, matmul, real_dtype, safe_divide, stack_last
from .._jax.control import linear_solve
from .._jax.reductions import any_true
from ._atoms import slope_of, values_slopes_curvatures
from ._knots import Fit, Knots, Objective
from ._least_squares import Factor, factorise
from ._peaks import least_curvature, wrapped
from ._problem import eta_tolerance

# The floor on the damping limits a slide to about this share of the period.
_LONGEST_SLIDE = 0.05
# The tolerance of `differentiability`, in units of √ε. A derivative's relative error is at most
# √(16 √ε): 0.05 %, or 7 % in float32.
_SHARE_TOLERANCE = 16


class _System(NamedTuple):
    """The terms of `_least_squares.py`, and which knots slide."""

    columns: Float[Array, "row n"]
    damping: Float[Array, " n"]
    gradient: Float[Array, " n"]
    target: Float[Array, " null"]
    factor: Factor
    slides: Bool[Array, " slot"]


def _system(objective: Objective, fit: Fit) -> _System:
    (phase, signs, jumps), lam, (m, n_null) = fit.knots, objective.lam, objective.null_basis.shape
    atoms, slopes, curvatures = values_slopes_curvatures(objective.atoms, phase)
    slides, zeros = (jumps != 0) & ~objective.arcs.is_at_corner(phase), jnp.zeros_like(phase)
    slope, curvature = (2 / lam * matmul(fit.dual, rows) for rows in (slopes, curvatures))
    floor = jnp.maximum(jnp.abs(slope) / _LONGEST_SLIDE, least_curvature())
    of_slides = _damping(lam, jumps, slides, jnp.maximum(-signs * curvature, floor))

    used = jnp.where(jumps[None] != 0, atoms, 0), jnp.where(slides[None], slopes, 0)
    columns = objective.columns(_interleaved(*used))
    damping = jnp.pad(_interleaved(zeros, of_slides), (n_null, 0))
    penalty_gradient = jnp.pad(_interleaved(lam / 2 * jnp.sign(jumps), zeros), (n_null, 0))
    matrices = columns, objective.weights, damping, objective.largest_norm(atoms)
    factor = factorise(*jax.lax.stop_gradient(matrices))
    gradient = matmul(fit.dual, columns) - penalty_gradient
    return _System(columns, damping, gradient, -matmul(atoms[m:], jumps), factor, slides)


def _damping(lam: Array, jumps: Array, slides: Array, curvature: Array | float) -> Array:
    return jnp.where(slides, safe_divide(lam / 2 * curvature, jnp.abs(jumps)), 0)


def _interleaved(even: Array, odd: Array) -> Array:
    """Each knot's two unknowns side by side, which leaves the unused slots' columns last."""
    return stack_last([even, odd]).reshape(*even.shape[:-1], -1)


def slide_knots(objective: Objective, fit: Fit) -> Knots:
    """The fit's knots after one step in their phases, each within its arc."""
    phase, _, jumps = fit.knots
    system = _system(objective, objective.with_residuals(fit, objective.atoms(phase)))
    x, _ = system.factor.solve(system.gradient, system.target)
    moved = phase + safe_divide(x[len(system.target) + 1 :: 2], jumps)
    return fit.knots._replace(phase=wrapped(jnp.clip(moved, *objective.arcs.bounds(phase))))


def degrees_of_freedom(objective: Objective, minimiser: Fit) -> Float[Array, ""]:
    system = _system(objective, minimiser)
    rows = jnp.sqrt(objective.weights)[:, None] * system.columns[: len(objective.y)]
    # R gives the same trace as the rows, from a smaller matrix.
    return jnp.trace(system.factor.quadratic_form(jnp.linalg.qr(rows, mode="r")))


def after_step(objective: Objective, minimiser: Fit) -> Fit:
    """One step from the minimiser. It is zero, but its derivative is the implicit derivative."""
    (phase, signs, jumps), (m, n_null) = minimiser.knots, objective.null_basis.shape
    # A knot at a corner moves with that corner.
    (low, high), is_at_corner = objective.arcs.bounds(phase), objective.arcs.is_at_corner(phase)
    corner = jnp.where(is_at_corner, jnp.where(phase - low < high - phase, low, high), phase)
    fit = minimiser._replace(knots=Knots(_value_with_tangent(corner, phase), signs, jumps))
    formula = objective.with_residuals(fit, objective.atoms(fit.knots.phase)).dual
    fit = fit._replace(dual=_value_with_tangent(formula, fit.dual))
    system = _system(objective, fit)
    size = len(system.gradient)

    def dual_change(step: Array) -> Array:
        rows = matmul(system.columns[:m], step[:size])
        return jnp.concatenate([objective.weights * rows, step[size:]])

    def product(step: Array) -> Array:
        x = step[:size]
        first = matmul(dual_change(step), system.columns) + system.damping * x
        return jnp.concatenate([first, matmul(system.columns[m:], x)])

    def solve(_: object, rhs: Array) -> Array:
        return jnp.concatenate(system.factor.solve(rhs[:size], rhs[size:]))

    rhs = jnp.concatenate([system.gradient, system.target])
    step = linear_solve(product, rhs, solve, symmetric=True)
    b, a, z = step[:n_null], step[n_null:size:2], step[n_null + 1 : size : 2]
    knots = Knots(fit.knots.phase + safe_divide(z, jumps), signs, jumps + a)
    return Fit(knots, fit.null_coefficients + b, fit.dual - dual_change(step), fit.has_pairs)


def _value_with_tangent(formula: Array, value: Array) -> Array:
    """`value`, with the derivative of `formula`."""
    return jax.lax.stop_gradient(value) + (formula - jax.lax.stop_gradient(formula))


def differentiability(
    objective: Objective, minimiser: Fit, max_eta: Array
) -> tuple[Bool[Array, ""], Bool[Array, ""]]:
    """Whether `after_step` gives the derivative of ν(f), and whether it gives that of f.

    The conditions must hold closely, and their matrix must be regular. The derivative of f also
    needs a minimiser that is unique.
    """
    system = _system(objective, minimiser)
    is_converged = ~minimiser.has_pairs & (max_eta < 1 + eta_tolerance())
    is_converged &= ~_rises_beside_a_corner(objective, minimiser)
    is_regular = system.factor.independence > epsilon() ** 0.5  # It keeps half of the digits.

    # η'' is known only to about `least_curvature`. Let Δ be the damping from that curvature, and K
    # the system's matrix. The eigenvalues e of Δ^½ K⁻¹ Δ^½ tell how much of the curvature is
    # damping, in each direction in which knots can slide. Near 0, the error has no effect. At 1, η
    # is flat, and the knots could move that way without changing ν(f). The two tests are on Σ e²
    # and Σ e² (1 - e).
    damping = _damping(objective.lam, minimiser.knots.jumps, system.slides, least_curvature())
    roots = _interleaved(jnp.diag(0 * damping), jnp.diag(jnp.sqrt(damping)))
    shares = system.factor.quadratic_form(jnp.pad(roots, ((0, 0), (len(system.target), 0))))
    squares, tolerance = matmul(shares, shares), _SHARE_TOLERANCE * epsilon() ** 0.5
    all_near_zero = jnp.trace(squares) < tolerance
    all_near_zero_or_one = jnp.trace(squares) - jnp.sum(squares * shares) < tolerance
    # Where η is only nearly flat, the derivative of ν(f) depends on the choice of knots. An
    # analytic η is never exactly flat, and float32 cannot tell.
    is_flat = all_near_zero_or_one & ~objective.atoms.are_analytic & (real_dtype().itemsize == 8)
    has_fitted_derivative = is_converged & is_regular & (all_near_zero | is_flat)
    is_unique = all_near_zero & ~_could_use_another_corner(objective, minimiser)
    return has_fitted_derivative, has_fitted_derivative & is_unique


def _rises_beside_a_corner(objective: Objective, fit: Fit) -> Bool[Array, ""]:
    """Whether a knot at a corner is beside its peak of |η|, and not on it."""
    (phase, signs, _), eta = fit.knots, objective.eta(fit)
    sides = jnp.repeat(jnp.array([-1, 1], phase.dtype), len(phase))
    beside = wrapped(jnp.tile(phase, 2) + 2 * sides * objective.arcs.margin)
    signs = jnp.tile(jnp.where(objective.arcs.is_at_corner(phase), signs, 0), 2)
    rises = sides * signs * slope_of(eta)(beside) > least_curvature() / objective.atoms.n_cells
    return any_true(rises & (signs * eta(beside) > 1 - eta_tolerance()))


def _could_use_another_corner(objective: Objective, fit: Fit) -> Bool[Array, ""]:
    """Whether |η| reaches 1 at a corner that has no knot."""
    (phase, _, jumps), (corners, _, margin) = fit.knots, objective.arcs
    ends = wrapped(jnp.concatenate([corners - margin, corners + margin]))
    distances = jnp.abs(wrapped(ends[:, None] - phase[None] + 0.5) - 0.5)
    has_knot = jnp.any((distances < 4 * margin) & (jumps[None] != 0), axis=1)
    return any_true((jnp.abs(objective.eta(fit)(ends)) > 1 - eta_tolerance()) & ~has_knot)
