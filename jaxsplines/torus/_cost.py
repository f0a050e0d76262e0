"""A separable cost on the torus: the linear solve that the circle's Newton iteration needs.

As on the circle, the real and the imaginary part of a complex datum each have a term of the cost.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Inexact

from .._costs.base import Separable, linear_terms_of
from .._jax.arrays import Leaf
from .._jax.status import StatusCode, as_array_code, first_failure
from .._model.limits import Limits
from .._model.newton import minimise
from .._model.objective import SeparableObjective, filled_in_domain
from .._solvers.interface import Solution
from ._arrays import from_real_vector, to_real_vector
from ._forward.base import ForwardOperator, NormalProduct
from ._problem import Problem
from ._system import LinearSolution, solve


class CostFit(NamedTuple):
    """One channel's fit.

    Attributes:
        weighted_residuals: Minus the gradient of F / 2 in the fitted values.
        curvature: The second derivative of F / 2 for each measurement, which acts as its weight.
    """

    solved: LinearSolution
    fitted: Inexact[Array, "m ..."]
    weighted_residuals: Inexact[Array, "m ..."]
    curvature: Float[Array, " m"]


def solve_with_cost(
    problem: Problem, cost: Separable, y: Inexact[Array, "m ..."], code: StatusCode
) -> CostFit:
    """The minimiser for one channel."""
    rows = to_real_vector(y)
    weights = jnp.repeat(problem.weights, rows.size // len(y))
    rows, limits, lam = filled_in_domain(cost, rows, weights), (), jnp.exp(problem.log_lam)
    if (terms := linear_terms_of(cost, rows, rows)) is not None:
        least_z, penalty = jnp.where(weights > 0, terms.least_z, -np.inf), problem.penalty()
        least_penalty = jax.lax.stop_gradient(jnp.min(jnp.where(penalty > 0, penalty, np.inf)))
        limits = (Limits.of(jnp.arange(len(rows), dtype=np.int32), least_z, np.inf, least_penalty),)
    objective = _Objective(lam, weights, cost, rows, None, problem, y, limits=limits)
    minimum, code = minimise(objective, first_failure(code, objective.check()), with_solution=True)
    assert minimum.solution is not None
    solved = minimum.solution.state._replace(code=as_array_code(code))
    fitted, weighted_residuals = (
        from_real_vector(minimum.solution.fitted, y),
        from_real_vector(lam * minimum.a, y),
    )
    return CostFit(
        solved, fitted, weighted_residuals, jnp.mean(minimum.curvature.reshape(len(y), -1), axis=1)
    )


class _Objective(SeparableObjective):
    """Its vectors are real and flat. `example` has the shape and the type of the data."""

    problem: Problem
    example: Inexact[Leaf, "..."]

    def solve(self, curvature: Array, lam: Array, y: Array, force: Array) -> Solution:
        problem = self.problem.replace(log_lam=jnp.log(lam))
        by_measurement = curvature.reshape(len(self.example), -1)
        problem = problem.replace(weights=jnp.mean(by_measurement, axis=1))
        system = problem.system(problem.normal())
        if by_measurement.shape[1] > 1:
            # Parts and coils differ in their curvature, so the mean serves only to precondition.
            system = system.replace(normal=_ByRows(problem.forward, curvature, self.example))
        targets = curvature * y + lam * force
        b = problem.adjoint(from_real_vector(targets, self.example))
        solved = solve(
            system, b, None, Partial(_data_residual, problem, curvature, targets, self.example)
        )
        z = to_real_vector(problem.measure(solved.u))
        return Solution(curvature * (y - z) / lam + force, z, solved, solved.code)


def _data_residual(
    problem: Problem, curvature: Array, targets: Array, example: Leaf, u: Array
) -> Array:
    return problem.adjoint(
        from_real_vector(targets - curvature * to_real_vector(problem.measure(u)), example)
    )


class _ByRows(NormalProduct):
    """ΦᴴWΦ with a weight for each real row. A product with it passes over the data."""

    forward: ForwardOperator
    weights: Float[Array, " rows"]
    example: Inexact[Leaf, "..."]

    def __call__(self, c: Array) -> Array:
        rows = self.weights * to_real_vector(self.forward(c))
        return self.forward.adjoint(from_real_vector(rows, self.example), c.shape)
