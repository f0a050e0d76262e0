"""A local minimum of a deviance, by Fisher scoring with the average information in a trust region.

The stencil of `_selection/search.py` takes d² trials a round, and a trial of a time series is
costly. Its gradient g and information H cost little more than its value, so this search uses them.

A step multiplies each parameter by 1 + δ, where δ minimises gᵀδ + δᵀHδ / 2 subject to a trust
radius on each |log(1 + δ)|. The covariance is linear in δ, so a variance can all but vanish in a
few steps, and one that has can return.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._jax.arrays import as_real, epsilon, matmul, safe_divide
from ..._jax.control import fori_loop, select, while_loop
from ..._jax.status import OK, Code, as_array_code, fail_unless, first_failure
from ..._selection.search import is_usable
from ..model.interface import RED, TIMESCALE, TREND, WHITE
from .deviances import Deviance, Fitted, Scored

# The first and the largest trust radius: for the trend's scale, the timescale, and any other
# variance. The trend's degrees of freedom grow only as the fourth root of its scale, so it needs
# long steps. The covariance is not linear in the timescale, so that needs short ones.
_FIRST_RADIUS, _LARGEST_RADIUS = (3.5, 1.0, 1.5), (7.0, 2.0, 5.0)
# Sweeps of coordinate descent for one step. They cost nothing beside a trial, so there are plenty.
_SWEEPS = 60
# A search that stalls with this little deviance left to gain has not failed: its parameters are
# within half a standard error of the optimum.
_NEGLIGIBLE_DECREASE = 0.2
# Two local searches whose deviances end this close have found equally good optima.
SAME_DEVIANCE = 0.03
# Two local searches are in one basin if each part's degrees of freedom agree to within this share.
_SAME_BASIN = 0.3
# The scale of a limited trend. A trend of scale q strays from its line with the variance q / 420,
# so this one takes about 1 % of the variance of the data.
SLOW_TREND = 4.0


def negligible_variance() -> float:
    """The noise variance, for data scaled to size 1, below which they count as exact."""
    return max(1e-6, 100 * epsilon())


class Region(NamedTuple):
    """The bounds, starts and tolerances of a search. A parameter that is not free keeps its start.

    Attributes:
        second_start: A start with a stiff trend, a long memory and sharp cycles.
        is_warm: Whether `start` is an earlier optimum.
        is_trend_limited: Whether that optimum had its trend held at `SLOW_TREND`, where it stays.
        max_trend_dof: Summed over channels. A trend with more can follow the slowest cycle.
        tolerance: The decrease in deviance that is not worth a step.
        rounding: The error that the deviance may have.
        stated_noise: The largest variance that the user gave a row, to which the noise is added.
    """

    start: Float[Array, " d"]
    second_start: Float[Array, " d"]
    is_warm: Bool[Array, ""]
    is_trend_limited: Bool[Array, ""]
    low: Float[Array, " d"]
    high: Float[Array, " d"]
    is_free: Bool[Array, " d"]
    max_trend_dof: Float[Array, ""]
    tolerance: Float[Array, ""]
    rounding: Float[Array, ""]
    stated_noise: Float[Array, ""]


class Latest(NamedTuple):
    """The posterior at the latest trial. It is large, so no other trial's is kept."""

    parameters: Float[Array, " d"]
    fitted: Fitted | None


class _State(NamedTuple):
    """The best trial so far, and the next step δ from it.

    Attributes:
        decrease_at_first_radius: What a step within the first trust radius would be predicted to
            gain. `predicted_decrease` is also small if failed trials have shrunk the radius.
    """

    best: Scored
    latest: Latest
    step: Float[Array, " d"]
    predicted_decrease: Float[Array, ""]
    decrease_at_first_radius: Float[Array, ""]
    trust_radius: Float[Array, " d"]
    n_trials: Int[Array, ""]
    last_failure: Int[Array, ""]


@jax.jit
def evaluate(deviance: Deviance, parameters: Float[Array, " d"]) -> Scored:
    """One trial, which fails unless its value and derivatives are finite."""
    scored = deviance(parameters)
    is_finite = jnp.isfinite(scored.deviance + jnp.sum(scored.gradient + scored.information[0]))
    code = first_failure(scored.code, fail_unless(is_finite, Code.NO_OPTIMUM))
    return scored._replace(code=as_array_code(code))


def descend(
    deviance: Deviance, region: Region, rival: Scored, latest: Latest, max_trials: Int[Array, ""]
) -> tuple[Scored, Latest]:
    """The best trial of a local search from the region's start, and the latest.

    `rival` is an earlier search's result, or has an infinite deviance. This one gives up once it is
    unlikely to beat that.
    """
    index = np.arange(len(region.start))
    first_radius, largest_radius = (
        as_real(np.select([index == TREND, index == TIMESCALE], radii[:2], radii[2]))
        for radii in (_FIRST_RADIUS, _LARGEST_RADIUS)
    )

    def advance(state: _State) -> _State:
        last, is_first = state.best, state.n_trials == 0
        parameters = jnp.where(is_first, region.start, _moved(last.parameters, state.step, region))
        trial = evaluate(deviance, parameters)
        latest, trial = Latest(parameters, trial.fitted), trial._replace(fitted=None)
        is_lower = is_usable(trial.code) & (trial.deviance <= last.deviance + region.rounding)
        is_accepted = is_first | is_lower
        best = select(is_accepted, trial, last)

        radius = _next_radius(state.step, state.trust_radius, trial, is_accepted, region)
        radius = jnp.minimum(radius, largest_radius)
        last_step = jnp.where(is_accepted, state.step, 0)
        (step, _), (decrease, at_first) = jax.vmap(
            lambda r: _best_step(best, last, last_step, r, region)
        )(jnp.stack([radius, first_radius]))
        failure = jnp.where(trial.code == OK, state.last_failure, trial.code)
        return _State(best, latest, step, decrease, at_first, radius, state.n_trials + 1, failure)

    def should_continue(state: _State) -> Bool[Array, ""]:
        best, decrease = state.best, state.predicted_decrease
        lag = best.deviance - rival.deviance
        distance = jnp.abs(best.traces - rival.traces) / (1 + jnp.abs(rival.traces))
        is_joining_rival = (lag > 0) & (decrease < 1.2 * lag) & jnp.all(distance < _SAME_BASIN)
        # While it is behind the rival, a step must close a tenth of the gap.
        needed = jnp.maximum(lag / 10, SAME_DEVIANCE)
        needed = jnp.where(lag > -SAME_DEVIANCE, needed, region.tolerance)
        is_worthwhile = is_usable(best.code) & (decrease > needed) & ~is_joining_rival
        return (state.n_trials == 0) | is_worthwhile & (state.n_trials < max_trials)

    no_step, infinite, zero = jnp.zeros_like(region.start), as_real(np.inf), jnp.zeros((), np.int32)
    failure = as_array_code(Code.NO_OPTIMUM)
    start = _State(rival, latest, no_step, infinite, infinite, first_radius, zero, failure)
    end = while_loop(should_continue, advance, start)
    is_converged = end.decrease_at_first_radius <= _NEGLIGIBLE_DECREASE + region.tolerance
    # The likelihood of data without noise rises until rounding stops the search.
    noise = end.best.parameters[WHITE] + end.best.parameters[RED]
    is_converged |= region.is_free[WHITE] & (region.stated_noise + noise < negligible_variance())
    code = first_failure(end.best.code, jnp.where(is_converged, np.int32(OK), end.last_failure))
    return end.best._replace(code=code), end.latest


def _axes(region: Region) -> Float[Array, "d d"]:
    """How the log of each parameter moves with each log(1 + δ).

    The data fix the ratio of the red noise's variance to its timescale far better than either, so
    a step in the timescale multiplies the variance too.
    """
    identity = as_real(np.eye(len(region.start)))
    return identity.at[RED, TIMESCALE].set(as_real(region.is_free[RED]))


def _along_axes(trial: Scored, region: Region) -> Scored:
    """The trial with its derivatives taken in δ."""
    axes = _axes(region)
    return trial._replace(
        traces=matmul(trial.traces, axes),
        quadratic_forms=matmul(trial.quadratic_forms, axes),
        information=matmul(axes.T, matmul(trial.information, axes)),
    )


def _moved(parameters: Array, step: Array, region: Region) -> Float[Array, " d"]:
    moved = parameters * jnp.exp(jnp.sum(_axes(region) * jnp.log1p(step)[None], axis=1))
    return jnp.where(region.is_free, jnp.clip(moved, region.low, region.high), parameters)


def _next_radius(
    step: Array, radius: Array, trial: Scored, is_accepted: Array, region: Region
) -> Float[Array, " d"]:
    """The radii after a step: shorter where it overshot, and longer where the radius stopped it."""
    length = jnp.abs(jnp.log1p(step))
    overshot = _along_axes(trial, region).gradient * step > 0
    is_at_radius = length > 0.99 * radius
    if_accepted = jnp.where(is_at_radius, jnp.where(overshot, 0.7, 2.0), 1.1) * radius
    if_rejected = jnp.where(overshot | ~is_usable(trial.code), 0.4 * length, np.inf)
    return jnp.where(is_accepted, if_accepted, jnp.clip(if_rejected, 0.1 * radius, 0.7 * radius))


def _best_step(
    best: Scored, last: Scored, last_step: Array, radius: Array, region: Region
) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """The δ that minimises the quadratic model within the radii, and its predicted decrease."""
    best, last = _along_axes(best, region), _along_axes(last, region)
    gradient, hessian = best.gradient, _hessian(best, last, last_step)
    low, high = jnp.expm1(-radius), jnp.expm1(radius)
    # A variance that has all but vanished falls no further. Its degrees of freedom are proportional
    # to it, and one step may raise them to a fifth of the radius, however small they were.
    is_variance = np.arange(len(gradient)) != TIMESCALE
    low = jnp.where(is_variance & (best.traces < region.tolerance / 4), 0, low)
    high = jnp.where(is_variance, jnp.maximum(high, safe_divide(radius / 5, best.traces)), high)
    low = jnp.maximum(low, safe_divide(region.low, best.parameters) - 1)
    high = jnp.minimum(high, safe_divide(region.high, best.parameters) - 1)
    low, high = jnp.where(region.is_free, low, 0), jnp.where(region.is_free, high, 0)

    def move_one_coordinate(count: Array, step: Array) -> Array:
        slope = gradient + jnp.sum(hessian * step[None], axis=1)
        diagonal = jnp.maximum(jnp.diag(hessian), 1e-6 * jnp.abs(slope))
        moves = jnp.clip(step - safe_divide(slope, diagonal), low, high)
        return jnp.where(np.arange(len(step), dtype=np.int32) == count % len(step), moves, step)

    n_moves = np.int32(_SWEEPS * len(gradient))
    step = fori_loop(np.int32(0), n_moves, move_one_coordinate, jnp.zeros_like(gradient))
    return step, -jnp.sum(step * (gradient + jnp.sum(hessian * step[None], axis=1) / 2))


def _hessian(best: Scored, last: Scored, last_step: Float[Array, " d"]) -> Float[Array, "d d"]:
    """H: an estimate of Fisher's expected information, with a BFGS update near the optimum.

    The average information grows with the quadratic forms, whose expected values are the traces, so
    it is rescaled by their ratios. The update makes it agree with the gradient's change over the
    last step (Nocedal and Wright 2006, Numerical Optimization, equation 6.19).
    """
    ratios = safe_divide(best.traces, best.quadratic_forms)
    ratios = jnp.sqrt(jnp.where(ratios > 0, jnp.clip(ratios, 1e-3, 1e3), 1))
    hessian = ratios[:, None] * best.information * ratios[None]
    # The last step and the change of the gradient, both relative to the present parameters.
    step, change = last_step / (1 + last_step), best.gradient - last.gradient * (1 + last_step)
    predicted = jnp.sum(hessian * step[None], axis=1)
    curvature, predicted_curvature = jnp.sum(step * change), jnp.sum(step * predicted)
    # The update needs a short step, and a prediction that was right to within a factor of 10.
    is_near = (curvature > predicted_curvature / 10) & (curvature < 10 * predicted_curvature)
    is_near &= predicted_curvature < 4
    added = safe_divide(jnp.outer(change, change), curvature)
    removed = safe_divide(jnp.outer(predicted, predicted), predicted_curvature)
    return hessian + jnp.where(is_near, added - removed, 0)
