"""The choice of λ, along a path of warm starts from the λ that leaves no knot.

The criterion is generalised cross-validation (GCV) with a larger power,

    RSS / (1 - dof / M)^(2 · 1.4).

Plain GCV adds too many knots. For dof ≪ M this is RSS / (1 - 1.4 dof / M)², with the factor that
Kim and Gu recommend ("Smoothing spline Gaussian regression", 2004), but it admits any dof below M.

If nearly every sample needs a knot, as on a smooth curve with little noise, GCV takes the signal
for noise. So the path goes on while the residuals still hold signal that more knots could fit:

- neighbouring residuals are correlated, and
- their largest product with an atom, Σ w r φ = λ / 2, is at least a tenth of that of white noise,
  which is about σ ‖φ‖, with σ² = RSS / (M - dof).
"""

from typing import Generic, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import as_real, epsilon, safe_divide
from .._jax.control import select, while_loop
from .._jax.reductions import max_abs, total
from .._jax.status import Code, as_array_code, fail_unless, first_failure
from ._problem import Optimality, PathPoint, Problem, State

# Kim and Gu's factor on the degrees of freedom.
_GCV_DOF_FACTOR = 1.4
# White noise has a serial correlation of this many standard errors once in 700 times.
_SIGNIFICANT_CORRELATION = 3
# If λ / 2 is below this times σ ‖φ‖, knots cannot explain the correlation: a filter may be wrong.
_LEAST_PRODUCT = 0.1
# The path has at most this many steps, which span 30 decades for D and more for the others.
_MAX_STEPS = 200


class _Candidate(NamedTuple, Generic[State]):
    point: PathPoint[State]
    criterion: Float[Array, ""]
    dof: Float[Array, ""]
    leaves_signal: Bool[Array, ""]


class _Path(NamedTuple, Generic[State]):
    latest: _Candidate[State]
    best: _Candidate[State]
    is_done: Bool[Array, ""]
    n_steps: Int[Array, ""]


def lam_scale(problem: Problem) -> Float[Array, ""]:
    """Σ w times the weighted standard deviation of y, which has the unit of λ.

    The path's λ are this times whole powers of a ratio. So the fit does not depend on the units of
    y and of the weights, and the chosen λ has the derivative of this scale.
    """
    weights, mass = problem.weights, total(problem.weights)
    variance = total(weights * (problem.y - total(weights * problem.y) / mass) ** 2) / mass
    return mass * jnp.sqrt(jnp.where(variance > 0, variance, 1))


def best_point(problem: Problem[State], order: int, n_null: int) -> PathPoint[State]:
    """The point with the least criterion, for an operator of this order and null space."""
    # The number of knots grows about as λ^(-1 / order), or more slowly.
    log_ratio, scale = max(order, 1) * np.log(2).item() / 2, lam_scale(problem)
    start, largest_lam = problem.without_knots()
    first_power = jnp.ceil(jnp.log(jnp.where(largest_lam > 0, largest_lam / scale, 1)) / log_ratio)
    n_active, atom_norm = total(as_real(problem.weights > 0)), problem.atom_norm()
    negligible_rss = epsilon() * scale**2 / total(problem.weights)

    def advance(path: _Path[State]) -> _Path[State]:
        lam = scale * jnp.exp((first_power - as_real(path.n_steps)) * log_ratio)
        point = problem.minimise(lam, path.latest.point.state)
        dof, rss = problem.dof(point), point.optimality.rss
        spare_dof = jnp.maximum(n_active - dof, 0)
        criterion = rss * (spare_dof / n_active) ** (-2 * _GCV_DOF_FACTOR)
        leaves_signal = (
            _serial_correlation(problem.ordered_residuals(point)) > _SIGNIFICANT_CORRELATION
        )
        leaves_signal &= lam / 2 > _LEAST_PRODUCT * jnp.sqrt(rss / spare_dof) * atom_norm
        latest = _Candidate(point, criterion, dof, leaves_signal)
        best = select(
            path.best.leaves_signal | (criterion < path.best.criterion), latest, path.best
        )
        # The path ends where the fit interpolates, or at twice the best dof, with a margin for the
        # criterion's scatter at small dof.
        goes_on = (dof <= 2 * best.dof + 10) & (spare_dof > 0) & (rss > negligible_rss)
        goes_on &= point.code != Code.TOO_MANY_KNOTS.value
        return _Path(latest, best, ~goes_on, path.n_steps + 1)

    zero, infinite = jnp.zeros((), np.int32), as_real(np.inf)
    first = _Candidate(
        PathPoint(scale, start, Optimality.worst(), zero), infinite, infinite, jnp.ones((), bool)
    )
    path = _Path(first, first, jnp.zeros((), bool), zero)
    path = while_loop(lambda path: ~path.is_done & (path.n_steps < _MAX_STEPS), advance, path)
    latest, best = path.latest, path.best
    # If the slots ran out less than halfway to that end, a better point may need more.
    had_room = (latest.point.code != Code.TOO_MANY_KNOTS.value) | (latest.dof > 1.5 * best.dof + 5)
    code = first_failure(
        fail_unless(n_active > n_null, Code.TOO_FEW),
        fail_unless(had_room, Code.TOO_MANY_KNOTS),
        best.point.code,
    )
    return best.point._replace(code=as_array_code(code))


def _serial_correlation(residuals: Float[Array, " m"]) -> Float[Array, ""]:
    """The sum of neighbours' products, in standard errors. The variances need not be equal."""
    scaled = safe_divide(residuals, max_abs(residuals))
    products = scaled[1:] * scaled[:-1]
    return safe_divide(total(products), jnp.sqrt(total(products**2)))
