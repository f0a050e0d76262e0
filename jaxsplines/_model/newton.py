"""A safeguarded Newton iteration for any convex cost (Theorem 1 of the paper).

The minimiser of F(y, z) + λ ‖Lf‖², with z = ν(f), has g(z) + λ a = 0, for the slope g of F / 2.
For a curvature H, a step solves H Δz + λ Δa = -(g + λ a). That is the quadratic problem of any
solver, with the weights H and the force -(g + λ a) / λ. The safeguards are:

- The start is each term's own minimum, the anchor, with wild values clipped (`Objective.start`).
- H is raised where the cost flattens, by an amount that vanishes at the minimum (`_Guide.model`).
- The step's length is where the slope along it has nearly vanished (`line_search.py`).
- It stops when g + λ a is within what rounding explains at every row (`_Guide.tolerance`).
- It has converged only if F is convex there, and a whole solve gives the same z (`is_still`).

Derivatives come from one exact step at the minimum, not from the iteration.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._costs.base import Separable
from .._inputs.callables import Wrapped
from .._jax.arrays import Leaf, as_real, epsilon, safe_divide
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
)
from .._solvers.interface import Design, Solution
from .coupled import Coupled
from .line_search import step_length
from .model import Model
from .objective import Objective, Termwise
from .solved import SolvedModel

_MOST_STEPS = 200
# After this many steps the tolerance widens, for costs whose own rounding is coarse.
_PATIENCE = 30


class Minimum(NamedTuple):
    """The minimiser, with the quadratic model that its derivatives come from.

    Attributes:
        solution: None unless it was asked for.
    """

    a: Array
    z: Array
    curvature: Array
    lam: Array
    solution: Solution | None


class _Iterate(NamedTuple):
    """z = ν(f) + gap. The start is no function's measurements; a whole step closes the gap."""

    a: Array
    z: Array
    gap: Array
    steps: Array
    is_converged: Array
    is_stuck: Array


def minimise(objective: Objective, code: StatusCode, with_solution: bool) -> WithStatus[Minimum]:
    """`code` is what is already known to be wrong. Only the solution checks the drift."""
    find = functools.partial(_find, with_solution=with_solution)
    return WithStatus(*implicit(find, _exact_step, (objective, as_array_code(code))))


def solve_with_cost(model: Model[Design], cost: Wrapped) -> SolvedModel:
    def of_channel(y: Array) -> WithStatus[Minimum]:
        objective = Termwise.of(model, unwrapped, y)
        return minimise(objective, objective.check(), True)

    cost = in_working_precision(cost)
    if isinstance(unwrapped := cost.unwrap(), Separable):
        found, code = model.each_channel(of_channel, model.y)
    else:
        found, code = minimise(Coupled.of(model, cost), model.code, True)
    assert found.solution is not None
    return SolvedModel.of(model, found.solution, merge_channel_codes(code))


def in_working_precision(cost: Wrapped) -> Wrapped:
    def convert(leaf: Leaf) -> Leaf:
        return as_real(leaf) if eqx.is_inexact_array(leaf) and not jnp.iscomplexobj(leaf) else leaf

    return jax.tree.map(convert, cost)


def is_still(fitted: Array, z: Array, size: Array) -> Bool[Array, ""]:
    """Whether a whole solve confirms the z that the steps have added up to."""
    return max_abs(fitted - z) <= epsilon() ** (1 / 3) * jnp.maximum(max_abs(z), size)


def _exact_step(at: Minimum, code: Array, given: tuple[Objective, Array]) -> Minimum:
    # The matrix is built from `at` alone, so the derivative in y, λ or the cost is a linear solve.
    objective = detach_if_failed(given[0], code)
    solution = objective.solve(at.curvature, at.lam, at.z, -objective.slope(at.z) / objective.lam)
    a, z = objective.read(solution)
    # Rounding must not carry z across a corner of the cost.
    z += jax.lax.stop_gradient(at.z - z)
    curvature = objective.stiffened(objective.curvature(z), jnp.zeros_like(z))
    return Minimum(a, z, curvature, objective.lam, None if at.solution is None else solution)


def _find(given: tuple[Objective, Array], with_solution: bool) -> tuple[Minimum, Array]:
    objective, code = given
    anchor, start = (jnp.where(objective.is_active, z, 0) for z in objective.start())
    code = first_failure(
        code, fail_unless(jnp.isfinite(objective.slope(start)), Code.OUTSIDE_DOMAIN)
    )
    guide = _Guide(objective, anchor, objective.slope(anchor), max_abs(start))
    first = _Iterate(
        jnp.zeros_like(start),
        start,
        start,
        jnp.zeros((), np.int32),
        jnp.asarray(False),
        jnp.asarray(code != 0),
    )
    end = while_loop(
        lambda it: ~it.is_converged & ~it.is_stuck & (it.steps < _MOST_STEPS), guide.advance, first
    )

    slope, curvature = objective.slope(end.z), objective.curvature(end.z)
    floor, solution = guide.floor(end.z, slope), None
    code = first_failure(
        code, fail_unless(end.is_converged & objective.is_convex(curvature), Code.NOT_CONVERGED)
    )
    if with_solution:
        # The steps were increments. A whole solve gives f, and shows if their sum has drifted.
        model = objective.stiffened(guide.model(end, slope, curvature), floor / 32)
        solution = objective.solve(model, objective.lam, end.z, -slope / objective.lam)
        holds = is_still(objective.read(solution)[1], end.z, guide.size)
        code = first_failure(
            code, fail_unless(holds, Code.NOT_CONVERGED), merge_channel_codes(solution.code)
        )
    curvature = objective.stiffened(curvature, epsilon() * floor)
    found = Minimum(end.a, end.z, curvature, objective.lam, solution)
    return jax.tree.map(lambda x: jnp.where(code == 0, x, jnp.zeros_like(x)), found), as_array_code(
        code
    )


class _Guide(NamedTuple):
    """The objective, and what is fixed during the iteration. F is about least at `anchor`."""

    objective: Objective
    anchor: Array
    anchor_slope: Array
    size: Array

    def secant(self, z: Array, slope: Array) -> Array:
        return jnp.maximum(safe_divide(slope - self.anchor_slope, z - self.anchor), 0)

    def floor(self, z: Array, slope: Array) -> Array:
        """Decides between minimisers that tie; for other costs it could hide that none exists."""
        return self.secant(z, slope) if self.objective.always_has_minimum else jnp.zeros_like(z)

    def model(self, it: _Iterate, slope: Array, curvature: Array) -> Array:
        """The curvature for a step: raised where the cost flattens, and exact at the minimum.

        Far out on a straight flank the true curvature is nil, and a step would overshoot the bend.
        -λa estimates the final slope, so the line that reaches it at the anchor is used instead.
        """
        objective = self.objective
        error, secant = slope + objective.lam * it.a, self.secant(it.z, slope)
        flatness = jnp.clip(safe_divide(secant - objective.diagonal(curvature), secant), 0, 1)
        extra = flatness * jnp.clip(safe_divide(error, it.z - self.anchor), 0, 2 * secant)
        reach = 1e3 * (jnp.abs(it.z) + jnp.where(self.size > 0, self.size, 1))
        extra += jnp.abs(error) / reach + epsilon() ** 0.5 * self.floor(it.z, slope)
        is_blind = (it.steps == 0) & (objective.diagonal(curvature) + extra <= 0)
        return objective.stiffened(curvature, jnp.where(is_blind, objective.weights, extra))

    def tolerance(self, it: _Iterate, slope: Array, curvature: Array) -> Array:
        """The error in slope + λa that a few roundings of z, or of the slope, would explain."""
        late = jnp.maximum(it.steps - _PATIENCE, 0).astype(slope.dtype)
        rounding = 16 * jnp.minimum(epsilon() * 1.2**late, epsilon() ** (2 / 3) / 4)
        error = slope + self.objective.lam * it.a
        shift = -jnp.sign(error) * rounding * (jnp.abs(it.z) + self.size / 4)
        leeway = jnp.nan_to_num(self.objective.leeway(it.z, curvature, shift))
        return (
            leeway
            + 0.1 * epsilon() ** 0.5 * jnp.abs(slope)
            + rounding * total(abs(slope)) / slope.size
        )

    def advance(self, it: _Iterate) -> _Iterate:
        objective, lam = self.objective, self.objective.lam
        slope, curvature = objective.slope(it.z), objective.curvature(it.z)
        error = slope + lam * it.a
        step = objective.solve(self.model(it, slope, curvature), lam, it.gap, -error / lam)
        da, dz = objective.read(step)
        dz -= it.gap

        def along(length: Array) -> Array:
            return total((objective.slope(it.z + length * dz) + lam * (it.a + length * da)) * dz)

        has_gap = any_true(it.gap != 0)
        noise = total(self.tolerance(it, slope, curvature) * jnp.abs(dz))
        length = step_length(along, total(error * dz), noise, has_gap)
        a, z = it.a + length * da, it.z + length * dz
        it = it._replace(a=a, z=z, gap=(1 - length) * it.gap, steps=it.steps + 1)
        slope = objective.slope(z)
        is_small = jnp.abs(slope + lam * a) <= self.tolerance(it, slope, objective.curvature(z))
        return it._replace(
            is_converged=all_true(is_small) & (~has_gap | (length == 1)), is_stuck=~(length > 0)
        )
