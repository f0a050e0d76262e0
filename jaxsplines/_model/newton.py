"""A damped Newton iteration for any convex cost (Theorem 1 of the paper).

With z the fitted values and g the gradient of F / 2, the minimiser of F(y, z) + λ ‖Lf‖² makes the
residual r = g(z) + λ a zero. For a curvature H, a step solves

    H Δz + λ Δa = -r,

which is any solver's quadratic problem, with the weights H and the force -r / λ. This is
iteratively reweighted least squares (Green 1984, Journal of the Royal Statistical Society B 46,
149), with these safeguards:

- It starts near the minimum of F alone, the anchor, with outliers clipped (`Objective.start`).
- H is damped where the cost is flat, by an amount that vanishes with r (`_Newton.step_curvature`).
- A line search finds where the slope along the step has nearly vanished (`_step_length`).
- Limits on z are a quadratic cost, which changes from step to step (`limits.py`).
- It stops when rounding explains r at every row (`_Newton.tolerance`).
- It has converged only if F is convex there, and a direct solve gives the same z
  (`agrees_with_solve`).

Derivatives come from one exact step at the minimum, by the implicit function theorem.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from .._costs.base import family_of
from .._inputs.callables import Wrapped
from .._jax.arrays import as_real, epsilon, in_working_precision, safe_divide
from .._jax.autodiff import implicit
from .._jax.control import while_loop
from .._jax.reductions import all_true, any_true, max_abs, total
from .._jax.status import (
    Code,
    StatusCode,
    WithStatus,
    as_array_code,
    detach_if_failed,
    fail_unless,
    first_failure,
    merge_channel_codes,
    zeros_if_failed,
)
from .._solvers.interface import Design, Solution
from .limits import DataScale, Multipliers
from .model import Model
from .objective import FullHessianObjective, Objective, SeparableOnModel
from .solved import SolvedModel

_Result = TypeVar("_Result")

# The tolerance allows z an error of this many roundings, for those of a solve and of the cost.
_ROUNDINGS = 16
# Most costs converge within `_STRICT_STEPS`. One that has not may have coarse rounding of its own,
# so each later step multiplies the tolerance by `_RELAXATION`, until z may err by 4 ε^(2/3).
_STRICT_STEPS, _RELAXATION = 30, 1.2
# In float64 the tolerance stops growing after 90 steps; this leaves as many again at its widest.
_MAX_STEPS = 200
# Where the cost is linear, damping holds a step to this multiple of the size of z. It is large so
# as to act only where the step would otherwise be unbounded.
_TRUST_RADIUS = 1e3
# The share of the secant curvature that the final solve adds. It gives the rows on a linear part of
# the cost some weight, yet too little to pull the solve to a z that is wrong.
_FINAL_DAMPING = 1 / 32

# The line search ends once the slope is at most this share of that at the start: c₂ in the strong
# Wolfe conditions (Nocedal and Wright, Numerical Optimization, section 3.1).
_WOLFE_CURVATURE = 0.25
# A step that is too short is doubled, but only up to this length: there may be no minimum along it.
_LONGEST_STEP = 8
# A trial keeps this share of the bracket from either end, so that the bracket always shrinks.
_BRACKET_MARGIN = 0.1
# This many halvings shorten a step by 1e12, past which it makes no progress.
_MAX_TRIALS = 40


class Minimum(NamedTuple):
    """The minimiser (a, z), what its derivatives need, and f if it was asked for."""

    a: Array
    z: Array
    curvature: Array
    lam: Array
    multipliers: tuple[Multipliers, ...]
    solution: Solution | None


def solve_with_cost(model: Model[Design], cost: Wrapped) -> SolvedModel:
    minimum, code = each_objective(model, cost, functools.partial(minimise, with_solution=True))
    assert minimum.solution is not None
    return SolvedModel.of(model, minimum.solution, merge_channel_codes(code))


def each_objective(
    model: Model[Design], cost: Wrapped, function: Callable[..., _Result], *arguments: PyTree
) -> _Result:
    """`function(objective, code, *arguments)`, for each channel if the cost is separable."""

    def of_channel(y: Array, of_each: PyTree, *arguments: PyTree) -> _Result:
        removed_y, bounds, unit = of_each
        removed = model.removed and model.removed._replace(y=removed_y)
        channel = model.replace(removed=removed, bounds=bounds, unit=unit)
        objective = SeparableOnModel.of(channel, cost.unwrap(), y)
        return function(objective, objective.check(), *arguments)

    cost = in_working_precision(cost)
    if not family_of(cost.unwrap()).is_separable:
        return function(FullHessianObjective.of(model, cost), model.code, *arguments)
    unit = None if model.unit is None else jnp.broadcast_to(model.unit, model.y.shape[1:])
    of_each = model.removed and model.removed.y, model.bounds, unit
    return model.each_channel(of_channel, model.y, of_each, *arguments)


def minimise(objective: Objective, code: StatusCode, with_solution: bool) -> WithStatus[Minimum]:
    """Runs the iteration, unless `code` says that something has already failed.

    Without `with_solution` there is no final solve, and the caller must check z with
    `agrees_with_solve`.
    """
    solve = functools.partial(iterate, with_solution=with_solution)
    return WithStatus(*implicit(solve, _exact_step, (objective, as_array_code(code))))


def with_implicit_derivatives(objective: Objective, minimum: Minimum, code: StatusCode) -> Minimum:
    """A minimum that `iterate` has found for this objective, with its derivatives."""
    inputs = objective, (minimum, as_array_code(code))
    return implicit(lambda inputs: inputs[1], _exact_step, inputs)[0]


def agrees_with_solve(fitted: Array, z: Array, size: Array) -> Bool[Array, ""]:
    """Whether a direct solve agrees with z, which is a sum of steps, to a third of the digits.

    `size` is that of the data, and stands in for that of a z near zero.
    """
    return max_abs(fitted - z) <= epsilon() ** (1 / 3) * jnp.maximum(max_abs(z), size)


def _exact_step(minimum: Minimum, code: Array, inputs: tuple[Objective, PyTree]) -> Minimum:
    """An undamped step from the minimum, whose derivative in the inputs is the minimum's.

    The matrix is built from `minimum` alone, so a derivative in y, λ or the cost is a linear solve.
    """
    multipliers = jax.lax.stop_gradient(minimum.multipliers)
    objective = detach_if_failed(inputs[0], code).with_multipliers(multipliers)
    force = (
        -(objective.slope(minimum.z) + objective.slope_of_removed(minimum.solution)) / objective.lam
    )
    solution = objective.solve(minimum.curvature, minimum.lam, minimum.z, force)
    a, z = objective.coefficients_and_fitted(solution)
    # Rounding must not carry z across a jump in the cost's curvature.
    z += jax.lax.stop_gradient(minimum.z - z)
    curvature = objective.damped(objective.curvature(z), jnp.zeros_like(z))
    solution = None if minimum.solution is None else solution
    return Minimum(a, z, curvature, objective.lam, multipliers, solution)


class _State(NamedTuple):
    """An iterate.

    Attributes:
        infeasibility: z less the fitted values of the f that a defines. The start has f = 0 and any
            z, and a step of length 1 makes this zero (Boyd and Vandenberghe, Convex Optimization,
            section 10.3, "Infeasible start Newton method").
    """

    a: Array
    z: Array
    infeasibility: Array
    multipliers: tuple[Multipliers, ...]
    n_steps: Array
    is_converged: Array
    has_failed: Array


def iterate(inputs: tuple[Objective, Array], with_solution: bool) -> tuple[Minimum, Array]:
    """The minimum and its status. A failed one is all zeros, which keeps NaN from gradients."""
    objective, code = inputs
    anchor, start = (jnp.where(objective.is_active, z, 0) for z in objective.start())
    code = first_failure(
        code, fail_unless(jnp.isfinite(objective.slope(start)), Code.OUTSIDE_DOMAIN)
    )
    newton = _Newton(objective, anchor, objective.slope(anchor), max_abs(start))
    first = _State(
        a=jnp.zeros_like(start),
        z=start,
        infeasibility=start,
        multipliers=tuple(limits.state for limits in objective.limits),
        n_steps=jnp.zeros((), np.int32),
        is_converged=jnp.asarray(False),
        has_failed=jnp.asarray(code != 0),
    )
    end = while_loop(
        lambda state: ~(state.is_converged | state.has_failed) & (state.n_steps < _MAX_STEPS),
        lambda state: newton.at(state).step(state),
        first,
    )

    newton = newton.at(end)
    objective = newton.objective
    slope, curvature = objective.slope(end.z), objective.curvature(end.z)
    tie_break, solution = newton.tie_break(end.z, slope), None
    code = first_failure(
        code, fail_unless(end.is_converged & objective.is_convex(curvature), Code.NOT_CONVERGED)
    )
    if with_solution:
        # The steps were increments. A direct solve gives f, and shows if their sum has drifted.
        damped = newton.step_curvature(end, slope, curvature)
        damped = objective.damped(damped, _FINAL_DAMPING * tie_break)
        solution = objective.solve(damped, objective.lam, end.z, -slope / objective.lam)
        agrees = agrees_with_solve(
            objective.coefficients_and_fitted(solution)[1], end.z, newton.size
        )
        code = first_failure(
            code, fail_unless(agrees, Code.NOT_CONVERGED), merge_channel_codes(solution.code)
        )
    curvature = objective.damped(curvature, epsilon() * tie_break)
    minimum = Minimum(end.a, end.z, curvature, objective.lam, end.multipliers, solution)
    minimum = zeros_if_failed(minimum, code)
    return minimum, as_array_code(code)


class _Newton(NamedTuple):
    """The step and the stopping rule. `size` is the largest magnitude in the start."""

    objective: Objective
    anchor: Array
    anchor_slope: Array
    size: Array

    def at(self, state: _State) -> "_Newton":
        return self._replace(objective=self.objective.with_multipliers(state.multipliers))

    def sizes(self) -> Array:
        """`size`, except at constraint points, whose unit need not be that of the data."""
        sizes, is_active = self.size, self.objective.is_active
        for limits in self.objective.limits:
            sizes = jnp.where(is_active, sizes, limits.state.size)
        return sizes

    def secant(self, z: Array, slope: Array) -> Array:
        """The mean curvature between the anchor and z. For Huber's cost it is the IRLS weight."""
        secant = jnp.maximum(safe_divide(slope - self.anchor_slope, z - self.anchor), 0)
        return jnp.where(self.objective.is_active, secant, 0)

    def tie_break(self, z: Array, slope: Array) -> Array:
        """A curvature, a small share of which keeps a solve regular if minimisers tie.

        It is zero for a cost that may have no minimum, as it could hide that.
        """
        return self.secant(z, slope) if self.objective.always_has_minimum else jnp.zeros_like(z)

    def step_curvature(self, state: _State, slope: Array, curvature: Array) -> Array:
        """The curvature for a step: damped where the cost is flat, and exact at the minimum.

        On a linear part of a cost the curvature is zero, and a step would overshoot the quadratic
        part. -λa estimates the final slope, so the damping is the curvature with which the slope
        would reach that value at the anchor, up to twice the secant.
        """
        objective = self.objective
        residual, secant = slope + objective.lam * state.a, self.secant(state.z, slope)
        flatness = jnp.clip(safe_divide(secant - objective.diagonal(curvature), secant), 0, 1)
        damping = flatness * jnp.clip(safe_divide(residual, state.z - self.anchor), 0, 2 * secant)
        radius = _TRUST_RADIUS * (jnp.abs(state.z) + jnp.where(self.size > 0, self.size, 1))
        damping += jnp.abs(residual) / radius + epsilon() ** 0.5 * self.tie_break(state.z, slope)
        # Limits do not act in the first step, which must not go far past them.
        damping += as_real(state.n_steps == 0) * objective.curvature_of_linear_terms(self.anchor)
        # A cost with no curvature at its own minimum, such as r⁴, starts as least squares.
        starts_flat = (state.n_steps == 0) & (objective.diagonal(curvature) + damping <= 0)
        return objective.damped(curvature, jnp.where(starts_flat, objective.weights, damping))

    def tolerance(self, state: _State, slope: Array, curvature: Array) -> Array:
        """For each row, the residual that rounding explains. It is the sum of three terms:

        - the change in the slope for a few roundings of z, or of the data's size if z is near zero;
        - a tenth of √ε of the row's slope, which alters the objective by less than its rounding;
        - a few roundings of the mean slope, which a solve spreads over all rows.
        """
        n_late = jnp.maximum(state.n_steps - _STRICT_STEPS, 0).astype(slope.dtype)
        rounding = _ROUNDINGS * jnp.minimum(
            epsilon() * _RELAXATION**n_late, epsilon() ** (2 / 3) / 4
        )
        residual = slope + self.objective.lam * state.a
        shift = -jnp.sign(residual) * rounding * (jnp.abs(state.z) + self.sizes() / 4)
        return (
            jnp.nan_to_num(self.objective.slope_change(state.z, curvature, shift))
            + 0.1 * epsilon() ** 0.5 * jnp.abs(slope)
            + rounding * total(abs(slope)) / slope.size
        )

    def step(self, state: _State) -> _State:
        objective, lam = self.objective, self.objective.lam
        slope, curvature = objective.slope(state.z), objective.curvature(state.z)
        residual = slope + lam * state.a
        damped = self.step_curvature(state, slope, curvature)
        solution = objective.solve(damped, lam, state.infeasibility, -residual / lam)
        da, dz = objective.coefficients_and_fitted(solution)
        dz -= state.infeasibility

        def slope_along(length: Array) -> Array:
            moved = objective.slope(state.z + length * dz) + lam * (state.a + length * da)
            return total(moved * dz)

        is_infeasible = any_true(state.infeasibility != 0)
        rounding = total(self.tolerance(state, slope, curvature) * jnp.abs(dz))
        length = _step_length(slope_along, total(residual * dz), rounding, is_infeasible)
        a, z = state.a + length * da, state.z + length * dz
        data = DataScale(
            total(objective.diagonal(damped)) + lam,
            max_abs(jnp.where(objective.is_active, z, 0)),
            self.size,
        )
        updates = [limits.after_step(state.z, dz, length, data) for limits in objective.limits]
        state = state._replace(
            a=a,
            z=z,
            infeasibility=(1 - length) * state.infeasibility,
            multipliers=tuple(multipliers for multipliers, _ in updates),
            n_steps=state.n_steps + 1,
        )
        slope = objective.slope(z)
        is_small = jnp.abs(slope + lam * a) <= self.tolerance(state, slope, objective.curvature(z))
        is_converged = all_true(is_small) & (~is_infeasible | (length == 1))
        for _, has_settled in updates:
            is_converged &= has_settled
        return state._replace(is_converged=is_converged, has_failed=~(length > 0))


class _Bracket(NamedTuple):
    """Step lengths on either side of the root of the slope, and the one to try next."""

    low: Array
    low_slope: Array
    high: Array
    high_slope: Array
    trial: Array
    n_trials: Array
    is_done: Array


def _step_length(
    slope_at: Callable[[Array], Array],
    first_slope: Float[Array, ""],
    rounding: Float[Array, ""],
    is_infeasible: Bool[Array, ""],
) -> Float[Array, ""]:
    """A length near the root of the increasing `slope_at`, by regula falsi.

    It uses slopes alone, as differences of the objective would cancel near the minimum. They have
    the error `rounding`, and are NaN outside the domain. From an infeasible iterate they say
    nothing of the objective, so the length is the first of 1, 1/2, 1/4, ... in the domain.
    """

    def narrow(old: _Bracket) -> _Bracket:
        slope = slope_at(old.trial)
        is_flat = jnp.abs(slope) <= _WOLFE_CURVATURE * jnp.abs(first_slope) + rounding
        is_short = slope < 0
        is_done = jnp.isfinite(slope) & (
            is_infeasible | is_flat | is_short & (old.trial >= _LONGEST_STEP)
        )
        low, low_slope = jnp.where(is_short, jnp.stack([old.trial, slope]), jnp.stack(old[:2]))
        high, high_slope = jnp.where(is_short, jnp.stack(old[2:4]), jnp.stack([old.trial, slope]))
        share = low_slope / (low_slope - high_slope)
        share = jnp.fmin(jnp.fmax(share, _BRACKET_MARGIN), 1 - _BRACKET_MARGIN)
        trial = jnp.where(high < np.inf, low + share * (high - low), 2 * low)
        trial = jnp.where(is_done, old.trial, jnp.where(is_infeasible, old.trial / 2, trial))
        return _Bracket(low, low_slope, high, high_slope, trial, old.n_trials + 1, is_done)

    zero = jnp.zeros_like(first_slope)
    start = _Bracket(
        low=zero,
        low_slope=first_slope,
        high=zero + np.inf,
        high_slope=zero,
        trial=zero + 1,
        n_trials=jnp.zeros((), np.int32),
        is_done=jnp.asarray(False),
    )
    end = while_loop(lambda b: ~b.is_done & (b.n_trials < _MAX_TRIALS), narrow, start)
    return jnp.where(end.is_done, end.trial, end.low)
