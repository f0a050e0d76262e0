"""The choice of λ, along a path of warm starts from the λ that leaves no knot.

The criterion is generalised cross-validation (GCV) with a larger power,

    RSS / (1 - dof / M)^(2 · 1.4).

Plain GCV adds too many knots. For dof ≪ M this is RSS / (1 - 1.4 dof / M)², with the factor that Kim
and Gu recommend ("Smoothing spline Gaussian regression", 2004). Unlike theirs, it admits a fit in
which nearly every measurement has a knot.
"""

import os
from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import as_real, epsilon
from .._jax.control import select, while_loop
from .._jax.reductions import total
from .._jax.status import Code, as_array_code, fail_unless, first_failure
from ._problem import Point, Problem, Score, State

_INFLATION = 1.4
# The path has at most this many steps, which span 30 decades for D and more for the others.
_MAX_STEPS = 200


class _Rated(NamedTuple, Generic[State]):
    point: Point[State]
    criterion: Float[Array, ""]
    dof: Float[Array, ""]


class _Path(NamedTuple, Generic[State]):
    latest: _Rated[State]
    best: _Rated[State]
    is_done: Bool[Array, ""]
    count: Int[Array, ""]


def lam_scale(problem: Problem) -> Float[Array, ""]:
    """Σ w times the weighted standard deviation of y, which has the unit of λ.

    The path's λ are this times whole powers of a ratio. So the fit does not depend on the units of
    y and of the weights, and the chosen λ has the derivative of this scale.
    """
    weights, mass = problem.weights, total(problem.weights)
    variance = total(weights * (problem.y - total(weights * problem.y) / mass) ** 2) / mass
    return mass * jnp.sqrt(jnp.where(variance > 0, variance, 1))


def best_point(problem: Problem[State], order: int, n_null: int) -> Point[State]:
    """The point with the least criterion, for an operator of this order and null space."""
    # The number of knots grows about as λ^(-1 / order), or more slowly.
    log_ratio, scale = max(order, 1) * np.log(2).item() / 2, lam_scale(problem)
    start, largest_lam = problem.without_knots()
    first_power = jnp.ceil(jnp.log(jnp.where(largest_lam > 0, largest_lam / scale, 1)) / log_ratio)
    n_active = total(as_real(problem.weights > 0))
    negligible_rss = epsilon() * scale**2 / total(problem.weights)

    def advance(path: _Path[State]) -> _Path[State]:
        lam = scale * jnp.exp((first_power - as_real(path.count)) * log_ratio)
        point = problem.minimise(lam, path.latest.point.state)
        dof, rss = problem.dof(point), point.score.rss
        left = jnp.maximum(1 - (dof + float(os.environ.get("OFF", 0))) / n_active, 0)
        latest = _Rated(point, rss * left ** (-2 * _INFLATION), dof)
        best = select(
            (path.count == 0) | (latest.criterion < path.best.criterion), latest, path.best
        )
        # The path ends well past its best point, or where the fit interpolates.
        goes_on = (dof <= 2 * best.dof + 10) & (left > 0) & (rss > negligible_rss)
        return _Path(
            latest, best, ~goes_on | (point.code == Code.TOO_MANY_KNOTS.value), path.count + 1
        )

    zero, infinite = jnp.zeros((), np.int32), as_real(np.inf)
    first = _Rated(Point(scale, start, Score.worst(), zero), infinite, infinite)
    path = _Path(first, first, jnp.zeros((), bool), zero)
    latest, best, _, _ = while_loop(
        lambda path: ~path.is_done & (path.count < _MAX_STEPS), advance, path
    )
    # If the slots ran out soon after the best point, a better one may need more.
    had_room = (latest.point.code != Code.TOO_MANY_KNOTS.value) | (latest.dof > 1.5 * best.dof + 5)
    code = first_failure(
        fail_unless(n_active > n_null, Code.TOO_FEW),
        fail_unless(had_room, Code.TOO_MANY_KNOTS),
        best.point.code,
    )
    return best.point._replace(code=as_array_code(code))
