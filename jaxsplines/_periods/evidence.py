"""The marginal likelihood of folded data, at its best amplitude and noise level.

`smooth` finds that maximum to many digits. Ranking needs it only to a tenth, for many foldings side
by side, so the search here is short and of fixed length.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import Leaf, as_real, epsilon
from .._core.status import Code, detach_if_failed, first_failure, nan_if_failed, unless
from .._estimators.belief import evidence
from .._estimators.lam_range import log_lam_range
from .._estimators.observations import Observations
from .._estimators.problem import Problem, make_request, set_up
from .._measurements.blocks import Points
from .._operators.base import Operator, null_harmonics

_GRID = 20
_REFINEMENTS = 4
_STENCIL = np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]])


class Data(NamedTuple):
    """The parts of a `Series` that do not depend on the period, in the working precision."""

    y: Float[Leaf, "m ..."]
    noise: Float[Leaf, " m"]
    counts: Bool[Leaf, " m"]
    unit: Float[Leaf, ""]
    is_valid: Bool[Leaf, ""]


class Folded(NamedTuple):
    """A problem whose noise variances are `excess` plus a level, which is at least `least`."""

    problem: Problem
    excess: Float[Array, "..."]
    least: Float[Array, ""]

    def at(self, lam: Array, level: Array) -> Problem:
        weights = self.problem.weights * level / (self.excess + level)
        # A flat prior on a sinusoid would reward, without bound, the periods that hide it from the
        # data. So such null modes get a variance of 1, the square of the data's size.
        gamma2 = None if self.problem.gamma2 is None else level / lam
        return self.problem.replace(weights=weights, lam=lam, gamma2=gamma2)

    def deviance(self, x: Float[Array, " 2"]) -> Float[Array, ""]:
        """-2 log p(y) at x = (log scale, log level)."""
        log_det, misfit, n_data, n_flat = evidence(self.at(jnp.exp(x[1] - x[0]), jnp.exp(x[1])))
        spare = n_data - n_flat
        return log_det + jnp.maximum(misfit, 0) / jnp.exp(x[0]) + spare * (x[0] + _LOG_TAU)


_LOG_TAU = float(np.log(2 * np.pi))


def log_evidence(operator: Operator, data: Data, phase: Float[Leaf, " m"]) -> tuple[Array, Array]:
    """log p(y) in the data's own unit, and a status code."""
    is_flat = null_harmonics(operator) in ((), (0,))
    observations = Observations((Points(phase),), data.y, as_real(data.counts))
    problem = set_up(
        make_request(
            operator,
            observations,
            np.ones(()),
            np.asarray(0.0 if is_flat else 1.0),
            solver=None,
            is_valid=data.is_valid,
            may_pad=False,
            may_centre=False,
            keeps_weights=False,
        )
    )
    noise, unit = detach_if_failed((as_real(data.noise), as_real(data.unit)), problem.code)
    least = jnp.min(jnp.where(data.counts, noise, np.inf))
    excess = problem.design.arrange(jnp.where(data.counts, noise - least, 0))
    folded = Folded(problem, excess, jnp.maximum(least, 64 * epsilon() ** 1.5))
    # At a maximum, the parameters' own movement adds nothing to the first derivative.
    x = _best_parameters(jax.lax.stop_gradient(folded))
    bound = jnp.log(folded.least)
    x = x.at[1].add(jnp.where(x[1] <= bound, bound - jax.lax.stop_gradient(bound), 0))
    n_flat = len(null_harmonics(operator)) * is_flat
    spare = (as_real(jnp.sum(data.counts)) - n_flat) * (data.y.size // len(data.y))
    value = -folded.deviance(x) / 2 - spare * jnp.log(unit)
    code = first_failure(problem.code, unless(jnp.isfinite(value), Code.SINGULAR))
    return nan_if_failed(value, code), code


def _best_parameters(folded: Folded) -> Float[Array, " 2"]:
    low, high = log_lam_range(folded.problem)
    bound = jnp.log(folded.least)

    def scout(level: Array, log_lam: Array) -> tuple[Array, tuple[Array, Array]]:
        """Rates a λ at its best noise level, which then sets the weights for the next."""
        log_det, misfit, n_data, n_flat = evidence(folded.at(jnp.exp(log_lam), level))
        spare, squares = n_data - n_flat, jnp.maximum(misfit, 0) * jnp.exp(log_lam)
        level = jnp.fmax(squares / spare, folded.least)
        x = jnp.log(level) - jnp.stack([log_lam, as_real(0)])
        return level, (log_det + squares / level + spare * x[0], x)

    def refine(x: Array, width: Array) -> tuple[Array, tuple[Array, Array]]:
        """A parabola along each axis; the scale and the level hardly depend on each other."""
        middle = x.at[1].max(bound + width[1])
        points = middle[None] + as_real(_STENCIL) * width[None]
        values = jax.lax.map(folded.deviance, points)
        slope, bend = (values[1:3] - values[3:]) / 2, values[1:3] + values[3:] - 2 * values[0]
        step = jnp.where(3 * bend > jnp.abs(slope), -slope / bend, -3 * jnp.sign(slope))
        return allowed(middle + jnp.nan_to_num(step) * width), (values, points)

    def allowed(x: Array) -> Array:
        level = jnp.maximum(x[1], bound)
        return jnp.stack([jnp.clip(x[0], level - high, level - low), level])

    grid = high + (low - high) * as_real((np.arange(_GRID) + 0.5) / _GRID)
    start = _lowest(*jax.lax.scan(scout, folded.least + 0.1, grid)[1])
    count = as_real(jnp.sum(folded.problem.weights > 0))
    first = jnp.stack([as_real(1), jnp.clip(3 / jnp.sqrt(count), 0.05, 0.7)])
    widths = first[None] * as_real(0.6 ** np.arange(_REFINEMENTS))[:, None]
    last, (values, points) = jax.lax.scan(refine, start, widths)
    best = _lowest(values.reshape(-1), points.reshape(-1, 2))
    return jnp.where(jnp.all(jnp.abs(last - best) <= 2 * widths[-1]), last, best)


def _lowest(values: Array, points: Array) -> Any:
    return points[jnp.argmin(jnp.where(jnp.isfinite(values), values, np.inf))]
