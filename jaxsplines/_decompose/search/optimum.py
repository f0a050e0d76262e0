"""The optimum of a deviance D: the best of up to three local searches, and its derivatives.

1. The first search is from the region's start.
2. A rough trend and a long memory can stand in for one another, and each has its own basin. So
   unless the first search ends in the basin of the second start, a second begins there.
3. Noise that is smoother than AR(1) fits best as a runaway trend: one that can follow the cycles,
   and diverges in every gap. If such a trend wins, a third search holds it to `SLOW_TREND`.

The searches are stages of one loop, so that the deviance is compiled once.

The gradient in x = log(parameters) stays zero as the data move, so dx = -(∂²D/∂x²)⁻¹ d(∂D/∂x) by
the implicit function theorem. A parameter at its upper bound is constant. One at its lower bound
moves with that bound, which for the white noise of a robust fit depends on the data.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from ..._jax.arrays import as_real, matmul
from ..._jax.control import select, while_loop
from ..._jax.devices import sequential_under_vmap
from ..._jax.linalg import invert_small
from ..._jax.loops import zeros_like_result
from ..._jax.status import OK
from ..._selection.search import is_usable
from ..model.interface import FIRST_CYCLE, RED, TIMESCALE, TREND
from .deviances import Deviance, Scored
from .scoring import SAME_DEVIANCE, SLOW_TREND, Latest, Region, descend, evaluate

# After the three searches, one trial is repeated if the latest posterior is not the best one's.
_FIRST, _SECOND, _LIMITED, _REPEAT, _DONE = (np.int32(stage) for stage in range(5))
# Ends a local search that does not converge. One that does takes about a tenth as many.
_MAX_TRIALS = 200
# The tolerance after a search with few modes, when each further trial is far more costly.
_TOLERANCE_AFTER_COARSE = 2e-3
# A trend with more than `max_trend_dof` runs away if its scale, times the ratio to that, exceeds
# this. At this scale it strays from its line by 15 times the data's standard deviation.
_RUNAWAY_SCALE = 1e5
# The lead in deviance that a runaway trend needs over another optimum: "strong evidence" on the
# scale of Kass and Raftery 1995, Journal of the American Statistical Association 90, 773.
_RUNAWAY_PENALTY = 6.0
# A cycle with fewer degrees of freedom is at most one sinusoid, and may have been taken for noise.
_FAINT_CYCLE_DOF = 3.0
# With less information, the log of a parameter has a standard error over 1,000, and no derivative.
_LEAST_INFORMATION = 1e-6


class Optimum(NamedTuple):
    """The trial at which a search ended, and whether it held the trend's scale at `SLOW_TREND`."""

    scored: Scored
    is_trend_limited: Bool[Array, ""]


def optimum(deviance: Deviance, region: Region, searches: bool) -> Optimum:
    """The optimum, with derivatives of any order. `searches` is False if no parameter is free."""
    if not searches:
        return Optimum(deviance(region.start), region.is_trend_limited)
    return _optimum((deviance, region))


@eqx.filter_custom_jvp
def _optimum(inputs: tuple[Deviance, Region]) -> Optimum:
    return sequential_under_vmap(lambda inputs: _search(*inputs), inputs)


@_optimum.def_jvp
def _optimum_jvp(primals: tuple[tuple[Deviance, Region]], tangents: PyTree) -> PyTree:
    (best, is_trend_limited), region = _optimum(*primals), primals[0][1]
    is_at_low = best.parameters <= 1.001 * region.low
    moves = ~is_at_low & (best.parameters < region.high / 1.001)
    moves &= (np.arange(len(moves)) != TREND) | ~is_trend_limited
    moves &= region.is_free & (jnp.diag(best.information) > _LEAST_INFORMATION) & (best.code == OK)
    zero, identity = jnp.zeros_like(best.parameters), as_real(np.eye(len(moves)))

    def trial_at(dx: Array, inputs: tuple[Deviance, Region]) -> Scored:
        deviance, region = inputs
        chosen = jnp.where(is_at_low, region.low, best.parameters * jnp.exp(dx))
        return deviance(jnp.where(region.is_free, chosen, region.start))._replace(code=None)

    def tangent_of_trial(dx: Array) -> Scored:
        return eqx.filter_jvp(trial_at, (zero, *primals), (dx, *tangents))[1]

    def hessian_times(dx: Array) -> Array:
        return jax.jvp(lambda x: trial_at(x, *primals).gradient, (zero,), (dx,))[1]

    hessian = jnp.where(
        moves[:, None] & moves[None], jax.lax.map(hessian_times, identity).T, identity
    )
    dx = -matmul(invert_small(hessian)[0], jnp.where(moves, tangent_of_trial(zero).gradient, 0))
    result = Optimum(best, is_trend_limited)
    return result, result._replace(scored=tangent_of_trial(dx), is_trend_limited=None)


def _search(deviance: Deviance, region: Region) -> Optimum:
    """The optimum without derivatives, from that of the coarsened deviance if it has one."""
    if (coarsened := deviance.coarsened()) is not None:
        coarse = region._replace(
            is_free=region.is_free & ~region.is_warm,
            tolerance=jnp.maximum(region.tolerance, _TOLERANCE_AFTER_COARSE / 2),
        )
        coarse_best, is_limited = _best_of_searches(coarsened, coarse, needs_posterior=False)
        warm = region._replace(
            start=coarse_best.parameters, is_warm=jnp.asarray(True), is_trend_limited=is_limited
        )
        region = select(is_usable(coarse_best.code), warm, region)
        region = region._replace(tolerance=jnp.maximum(region.tolerance, _TOLERANCE_AFTER_COARSE))
    return _best_of_searches(deviance, region, needs_posterior=True)


class _State(NamedTuple):
    stage: Int[Array, ""]
    best: Scored
    is_trend_limited: Bool[Array, ""]
    latest: Latest


def _best_of_searches(deviance: Deviance, region: Region, needs_posterior: bool) -> Optimum:
    def advance(state: _State) -> _State:
        stage, best, is_trend_limited, latest = state
        is_trend_limited |= stage == _LIMITED
        is_held = is_trend_limited & region.is_free & (np.arange(len(region.start)) == TREND)
        start = jnp.where(stage == _FIRST, region.start, region.second_start)
        start = jnp.where(stage == _REPEAT, best.parameters, jnp.where(is_held, SLOW_TREND, start))
        low, high = (jnp.where(is_held, SLOW_TREND, end) for end in (region.low, region.high))
        has_rival = (stage == _SECOND) & is_usable(best.code)
        to_beat = jnp.where(has_rival, _penalised_deviance(best, region), np.inf)

        result, latest = descend(
            deviance,
            region._replace(start=start, low=low, high=high),
            best._replace(deviance=to_beat),
            latest,
            jnp.where(stage == _REPEAT, 1, _MAX_TRIALS),
        )
        is_better = _penalised_deviance(result, region) < to_beat - SAME_DEVIANCE
        is_better &= (stage == _SECOND) & is_usable(result.code)
        best = select((stage == _FIRST) | (stage == _LIMITED) | is_better, result, best)
        is_stale = needs_posterior & jnp.any(latest.parameters != best.parameters)
        return _State(_next_stage(stage, best, is_stale, region), best, is_trend_limited, latest)

    blank = zeros_like_result(evaluate, deviance, region.start)
    latest = Latest(region.start, blank.fitted)
    start = _State(
        jnp.asarray(_FIRST), blank._replace(fitted=None), region.is_trend_limited, latest
    )
    end = while_loop(lambda state: state.stage != _DONE, advance, start)
    best = end.best._replace(fitted=end.latest.fitted) if needs_posterior else end.best
    return Optimum(best, end.is_trend_limited)


def _next_stage(
    stage: Int[Array, ""], best: Scored, is_stale: Bool[Array, ""], region: Region
) -> Int[Array, ""]:
    """The first of the later stages that is needed."""
    needs_second = (stage < _SECOND) & ~region.is_warm & ~_is_in_second_basin(best, region)
    needs_limit = (stage < _LIMITED) & _runs_away(best, region)
    needs_repeat = (stage < _REPEAT) & is_stale
    later = jnp.where(needs_limit, _LIMITED, jnp.where(needs_repeat, _REPEAT, _DONE))
    return jnp.where(needs_second, _SECOND, later)


def _is_in_second_basin(trial: Scored, region: Region) -> Bool[Array, ""]:
    """Whether the trial has the stiff trend, long memory and clear cycles of the second start."""
    dof, is_fixed = trial.traces, ~region.is_free
    is_stiff = (dof[TREND] < 1) | is_fixed[TREND]
    is_long = trial.parameters[TIMESCALE] > region.second_start[TIMESCALE] / 4
    has_long_memory = is_long & (dof[RED] > 1) | is_fixed[TIMESCALE]
    has_cycles = jnp.all(((dof > _FAINT_CYCLE_DOF) | is_fixed)[FIRST_CYCLE:])
    return is_usable(trial.code) & is_stiff & has_long_memory & has_cycles


def _runs_away(trial: Scored, region: Region) -> Bool[Array, ""]:
    """Whether a free trend can follow the slowest cycle, and has a very large scale."""
    trend_dof_ratio = trial.traces[TREND] / region.max_trend_dof
    is_large = trend_dof_ratio * trial.parameters[TREND] > _RUNAWAY_SCALE
    return region.is_free[TREND] & (trend_dof_ratio > 1) & is_large


def _penalised_deviance(trial: Scored, region: Region) -> Float[Array, ""]:
    return trial.deviance + jnp.where(_runs_away(trial, region), _RUNAWAY_PENALTY, 0)
