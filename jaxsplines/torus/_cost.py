"""Any of the circle's costs on the torus: the linear solve that its Newton iteration needs.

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
from ._forward import Forward, NormalProduct
from ._problem import Design
from ._system import Solved, solve


class Minimiser(NamedTuple):
    """One channel's fit.

    Attributes:
        pull: Minus the gradient of F / 2 in the fitted values: the weighted residuals.
        curvature: Its second derivative, for each measurement: the weights.
    """

    solved: Solved
    fitted: Inexact[Array, "m ..."]
    pull: Inexact[Array, "m ..."]
    curvature: Float[Array, " m"]


def solve_with_cost(
    design: Design, cost: Separable, y: Inexact[Array, "m ..."], code: StatusCode
) -> Minimiser:
    """The minimiser for one channel."""
    rows = _to_rows(y)
    weights = jnp.repeat(design.weights, rows.size // len(y))
    rows, limits, lam = filled_in_domain(cost, rows, weights), (), jnp.exp(design.log_lam)
    if (terms := linear_terms_of(cost, rows, rows)) is not None:
        least_z, penalty = jnp.where(weights > 0, terms.least_z, -np.inf), design.penalty()
        least_penalty = jax.lax.stop_gradient(jnp.min(jnp.where(penalty > 0, penalty, np.inf)))
        limits = (Limits.of(jnp.arange(len(rows), dtype=np.int32), least_z, np.inf, least_penalty),)
    objective = _Objective(lam, weights, cost, rows, None, design, y, limits=limits)
    minimum, code = minimise(objective, first_failure(code, objective.check()), with_solution=True)
    assert minimum.solution is not None
    solved = minimum.solution.state._replace(code=as_array_code(code))
    fitted, pull = _from_rows(minimum.solution.fitted, y), _from_rows(lam * minimum.a, y)
    return Minimiser(solved, fitted, pull, jnp.mean(minimum.curvature.reshape(len(y), -1), axis=1))


class _Objective(SeparableObjective):
    """Its vectors are real and flat. `example` has the shape and the type of the data."""

    design: Design
    example: Inexact[Leaf, "..."]

    def solve(self, curvature: Array, lam: Array, y: Array, force: Array) -> Solution:
        design = self.design.replace(log_lam=jnp.log(lam))
        by_measurement = curvature.reshape(len(self.example), -1)
        design = design.replace(weights=jnp.mean(by_measurement, axis=1))
        system = design.system(design.normal())
        if by_measurement.shape[1] > 1:
            # Parts and coils differ in their curvature, so the mean serves only to precondition.
            system = system.replace(normal=_ByRows(design.forward, curvature, self.example))
        targets = curvature * y + lam * force
        b = design.adjoint(_from_rows(targets, self.example))
        solved = solve(
            system, b, None, Partial(_data_residual, design, curvature, targets, self.example)
        )
        z = _to_rows(design.measure(solved.u))
        return Solution(curvature * (y - z) / lam + force, z, solved, solved.code)


def _data_residual(
    design: Design, curvature: Array, targets: Array, example: Leaf, u: Array
) -> Array:
    return design.adjoint(_from_rows(targets - curvature * _to_rows(design.measure(u)), example))


class _ByRows(NormalProduct):
    """ΦᴴWΦ with a weight for each real row. A product with it passes over the data."""

    forward: Forward
    weights: Float[Array, " rows"]
    example: Inexact[Leaf, "..."]

    def __call__(self, c: Array) -> Array:
        rows = self.weights * _to_rows(self.forward(c))
        return self.forward.adjoint(_from_rows(rows, self.example), c.shape)


def _to_rows(z: Inexact[Array, "m ..."]) -> Float[Array, " rows"]:
    return (jnp.stack([z.real, z.imag], axis=-1) if jnp.iscomplexobj(z) else z).reshape(-1)


def _from_rows(
    rows: Float[Array, " rows"], like: Inexact[Leaf, "m ..."]
) -> Inexact[Array, "m ..."]:
    z = jax.lax.complex(rows[::2], rows[1::2]) if jnp.iscomplexobj(like) else rows
    return z.reshape(like.shape)
