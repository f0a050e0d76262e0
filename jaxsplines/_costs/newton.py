"""A safeguarded Newton iteration, each step of which is one weighted quadratic solve."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .._core.arrays import divide, epsilon
from .._core.autodiff import implicit
from .._core.status import Code, detach_if_failed, first_failure, unless
from .._solvers.interface import Solution
from .line_search import step_length
from .objective import Objective, largest

_MOST_STEPS = 200
# After this many steps the tolerance widens, for costs whose own rounding is coarse.
_PATIENCE = 30


class Minimum(NamedTuple):
    """The minimiser, with the quadratic model that its derivatives come from."""

    solution: Solution
    z: Array
    curvature: Array
    lam: Array


class _Iterate(NamedTuple):
    """z = ν(f) + gap. The start is no function's measurements; a whole step closes the gap."""

    a: Array
    z: Array
    gap: Array
    steps: Array
    is_converged: Array
    is_stuck: Array


def minimise(objective: Objective, code: Int[Array, ""]) -> tuple[Minimum, Int[Array, ""]]:
    """The minimum and its status. `code` is what is already known to be wrong."""
    return implicit(_find, _exact_step, (objective, code))


def _exact_step(at: Minimum, code: Array, given: tuple[Objective, Array]) -> Minimum:
    # The matrix is built from `at` alone, so the derivative in y, λ or the cost is a linear solve.
    objective = detach_if_failed(given[0], code)
    solution = objective.solve(at.curvature, at.lam, at.z, -objective.slope(at.z) / objective.lam)
    z = objective.read(solution)[1]
    # Rounding must not carry z across a corner of the cost.
    z += jax.lax.stop_gradient(at.z - z)
    curvature = objective.stiffened(objective.curvature(z), jnp.zeros_like(z))
    return Minimum(solution, z, curvature, objective.lam)


def _find(given: tuple[Objective, Array]) -> tuple[Minimum, Array]:
    objective, code = given
    anchor, start = (jnp.where(objective.is_active, z, 0) for z in objective.start())
    code = first_failure(code, unless(jnp.isfinite(objective.slope(start)), Code.OUTSIDE_DOMAIN))
    guide = _Guide(objective, anchor, objective.slope(anchor), largest(start))
    first = _Iterate(
        jnp.zeros_like(start), start, start, jnp.zeros((), np.int32), jnp.asarray(False), code != 0
    )
    end = jax.lax.while_loop(
        lambda it: ~it.is_converged & ~it.is_stuck & (it.steps < _MOST_STEPS), guide.advance, first
    )

    # The steps were increments. A whole solve gives f, and shows if their sum has drifted.
    slope, curvature = objective.slope(end.z), objective.curvature(end.z)
    model = objective.stiffened(guide.model(end, slope, curvature), guide.floor(end.z, slope) / 32)
    solution = objective.solve(model, objective.lam, end.z, -slope / objective.lam)
    drift = largest(objective.read(solution)[1] - end.z)
    is_still = drift <= epsilon() ** (1 / 3) * jnp.maximum(largest(end.z), guide.size)
    holds = end.is_converged & is_still & objective.is_convex(curvature)
    code = first_failure(code, unless(holds, Code.NOT_CONVERGED), jnp.max(solution.code))
    curvature = objective.stiffened(curvature, epsilon() * guide.floor(end.z, slope))
    found = Minimum(solution, end.z, curvature, objective.lam)
    return jax.tree.map(lambda x: jnp.where(code == 0, x, jnp.zeros_like(x)), found), code


class _Guide(NamedTuple):
    """The objective, and what is fixed during the iteration. F is about least at `anchor`."""

    objective: Objective
    anchor: Array
    anchor_slope: Array
    size: Array

    def secant(self, z: Array, slope: Array) -> Array:
        return jnp.maximum(divide(slope - self.anchor_slope, z - self.anchor), 0)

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
        flatness = jnp.clip(divide(secant - objective.diagonal(curvature), secant), 0, 1)
        extra = flatness * jnp.clip(divide(error, it.z - self.anchor), 0, 2 * secant)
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
        return leeway + 0.1 * epsilon() ** 0.5 * jnp.abs(slope) + rounding * jnp.mean(abs(slope))

    def advance(self, it: _Iterate) -> _Iterate:
        objective, lam = self.objective, self.objective.lam
        slope, curvature = objective.slope(it.z), objective.curvature(it.z)
        error = slope + lam * it.a
        step = objective.solve(self.model(it, slope, curvature), lam, it.gap, -error / lam)
        da, dz = objective.read(step)
        dz -= it.gap

        def along(length: Any) -> Array:
            return jnp.sum((objective.slope(it.z + length * dz) + lam * (it.a + length * da)) * dz)

        has_gap = jnp.any(it.gap != 0)
        noise = jnp.sum(self.tolerance(it, slope, curvature) * jnp.abs(dz))
        length = step_length(along, jnp.sum(error * dz), noise, has_gap)
        a, z = it.a + length * da, it.z + length * dz
        it = it._replace(a=a, z=z, gap=(1 - length) * it.gap, steps=it.steps + 1)
        slope = objective.slope(z)
        is_small = jnp.abs(slope + lam * a) <= self.tolerance(it, slope, objective.curvature(z))
        return it._replace(
            is_converged=jnp.all(is_small) & (~has_gap | (length == 1)), is_stuck=~(length > 0)
        )
