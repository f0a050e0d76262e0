"""The choice of λ, along a path of warm starts from the λ that leaves no knot.

The criterion is generalised cross-validation with its degrees of freedom inflated,

    RSS / (1 - dof / M)^(2 · 1.4).

Plain GCV adds too many knots. For dof ≪ M this is RSS / (1 - 1.4 dof / M)², with the factor that Kim
and Gu recommend ("Smoothing spline Gaussian regression", 2004). Unlike theirs, it admits a fit in
which nearly every measurement has a knot.
"""

from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import as_real, epsilon
from .._jax.control import select, while_loop
from .._jax.reductions import total
from .._jax.status import OK, Code, as_array_code, fail_unless, first_failure
from ._problem import Problem, Score, State

_INFLATION = 1.4
# The path has at most this many steps, which span 30 decades for D and more for the others.
_MAX_STEPS = 200


class Point(NamedTuple, Generic[State]):
    """The minimiser for one λ."""

    lam: Float[Array, ""]
    state: State
    score: Score
    code: Int[Array, ""]


class _Path(NamedTuple, Generic[State]):
    latest: Point[State]
    best: Point[State]
    best_criterion: Float[Array, ""]
    best_dof: Float[Array, ""]
    goes_on: Bool[Array, ""]
    count: Int[Array, ""]


def lam_scale(problem: Problem) -> Float[Array, ""]:
    """√(Σ w · Σ w (y - ȳ)²), or 1 if that is zero. It has the unit of λ.

    The path's λ are this times whole powers of a ratio. So the fit does not depend on the units of
    y and of the weights, and the chosen λ has the derivative of this scale.
    """
    mass = total(problem.weights)
    variance = (
        total(problem.weights * (problem.y - total(problem.weights * problem.y) / mass) ** 2) / mass
    )
    return mass * jnp.sqrt(jnp.where(variance > 0, variance, 1))


def best_point(problem: Problem[State], order: int, n_null: int) -> Point[State]:
    """The point with the least criterion, for an operator of this order and null space."""
    # The number of knots grows about as λ^(-1 / order), or more slowly.
    log_ratio, scale = max(order, 1) * np.log(2).item() / 2, lam_scale(problem)
    start, largest_lam = problem.without_knots()
    top = jnp.ceil(jnp.log(jnp.where(largest_lam > 0, largest_lam / scale, 1)) / log_ratio)
    n_active = total(as_real(problem.weights > 0))

    def advance(path: _Path[State]) -> _Path[State]:
        lam = scale * jnp.exp((top - as_real(path.count)) * log_ratio)
        point = Point(lam, *problem.minimise(lam, path.latest.state))
        dof, rss = problem.dof(lam, point.state), point.score.rss
        criterion = rss * jnp.maximum(1 - (dof + OFFSET) / n_active, 0) ** (-2 * _INFLATION)
        is_best = (path.count == 0) | (criterion < path.best_criterion)
        best = select(is_best, (point, criterion, dof), path[1:4])
        # The path ends well past the best point, or where the fit leaves nothing but rounding.
        is_past = (dof > 2 * best[2] + 10) | (dof + OFFSET >= n_active)
        is_exact = rss <= epsilon() * scale**2 / total(problem.weights)
        goes_on = ~(is_past | is_exact) & (point.code == OK)
        return _Path(point, *best, goes_on, path.count + 1)

    zero, worst = jnp.zeros((), np.int32), as_real(np.inf)
    first = Point(scale, start, Score(*[worst] * 4), zero)
    path = _Path(first, first, worst, worst, jnp.ones((), bool), zero)
    path = while_loop(lambda path: path.goes_on & (path.count < _MAX_STEPS), advance, path)
    code = first_failure(fail_unless(n_active > n_null, Code.TOO_FEW), path.best.code)
    return path.best._replace(code=as_array_code(code))


OFFSET = 0
