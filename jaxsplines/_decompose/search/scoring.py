"""The search over many variances, by Fisher's scoring.

A stencil in d hyperparameters takes d² trials a round, and a trial of a time series is costly. Its
gradient and information cost little more than its value, so this search descends by them instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from ..._jax.arrays import as_real
from ..._jax.control import while_loop
from ..._jax.loops import zeros_like_result
from ..._jax.status import OK, Code, as_array_code, fail_unless, first_failure
from ..model.interface import FIRST_CYCLE, RED, TIMESCALE, TREND
from .scored import Deviance, Optimum, Region, Scored
from .step import after_step, best_step, next_reach

_MOST_TRIALS = 200
# The bounds on |log(1 + δ)|: for the trend, for the timescale, and for the other variances.
_FIRST_REACH, _MOST_REACH = (3.5, 1.0, 1.5), (7.0, 2.0, 5.0)
# A deviance this near its least is the optimum to any statistical purpose.
_NEAR = 0.2
# Two descents that end this near are taken to have found one optimum.
_SAME = 0.03
# Or that share out the degrees of freedom this much alike.
_SAME_BASIN = 0.3
# A gain that is not worth another costly trial.
_AFTER_SKETCH = 2e-3
# A trend of scale q strays from its line with the variance q / 420, and the data have one of 1.
SLOW_TREND, _WILD_TREND = 4.0, 1e5
# In deviance: the lead without which a wild trend loses to a tame one.
_DECISIVE = 6.0
# A cycle with fewer degrees of freedom may have been taken for noise.
_FAINT = 3.0
_FIRST, _SECOND, _HELD, _DONE = (np.int32(stage) for stage in range(4))


class _Search(NamedTuple):
    """The next step would gain `promise`. No log(1 + δ) in it is past its `reach`.

    Attributes:
        best: Without what it derived, which only `latest` keeps.
        free_promise: With the first reach. A search that failures have hemmed in promises little.
    """

    best: Scored
    latest: tuple[Float[Array, " d"], PyTree]
    step: Float[Array, " d"]
    promise: Float[Array, ""]
    free_promise: Float[Array, ""]
    reach: Float[Array, " d"]
    n_trials: Array
    obstacle: Array


@jax.jit
def _try(deviance: Deviance, parameters: Array) -> Scored:
    scored = deviance(parameters)
    is_finite = jnp.isfinite(scored.deviance + jnp.sum(scored.gradient + scored.information[0]))
    code = first_failure(scored.code, fail_unless(is_finite, Code.NO_OPTIMUM))
    return scored._replace(code=as_array_code(code))


def search(deviance: Deviance, region: Region) -> Optimum:
    """The trial at the optimum, which has no derivatives."""
    if (sketch := deviance.sketched()) is not None:
        is_free = region.is_free & ~region.is_warm
        tolerance = jnp.maximum(region.tolerance, _AFTER_SKETCH / 2)
        rough, is_limited = _best_descent(
            sketch, region._replace(is_free=is_free, tolerance=tolerance), False
        )
        region = region._replace(
            start=jnp.where(rough.is_sound, rough.parameters, region.start),
            is_warm=region.is_warm | rough.is_sound,
            is_trend_limited=jnp.where(rough.is_sound, is_limited, region.is_trend_limited),
            tolerance=jnp.maximum(region.tolerance, _AFTER_SKETCH),
        )
    return _best_descent(deviance, region, True)


def _best_descent(deviance: Deviance, region: Region, derives: bool) -> Optimum:
    """The best of up to three. If it `derives`, the last trial is always at the optimum.

    A rough trend and a long memory can stand in for one another, and each has its own basin. So
    unless the first descent ends in the second's basin, there is a second.

    Noise that is smoother than AR(1) fits best as a wild trend, which is quicker than the cycles
    and runs away in every gap. If one wins all the same, a third holds the trend to `SLOW_TREND`.
    """
    has_trend = region.is_free[TREND]

    def is_wild(trial: Scored) -> Array:
        haste = trial.traces[TREND] / region.most_dof
        return has_trend & (haste > 1) & (haste * trial.parameters[TREND] > _WILD_TREND)

    def handicapped(trial: Scored) -> Array:
        return trial.deviance + jnp.where(is_wild(trial), _DECISIVE, 0)

    def after(stage: Array, best: Scored) -> Array:
        is_stiff = ~has_trend | (best.traces[TREND] < 1)
        remembers = best.parameters[TIMESCALE] > region.second_start[TIMESCALE] / 4
        remembers = remembers & (best.traces[RED] > 1) | ~region.is_free[TIMESCALE]
        has_cycles = jnp.all((best.traces > _FAINT)[FIRST_CYCLE:] | ~region.is_free[FIRST_CYCLE:])
        is_there = best.is_sound & is_stiff & remembers & has_cycles
        needs_second = (stage == _FIRST) & ~region.is_warm & ~is_there
        needs_third = (stage < _HELD) & is_wild(best)
        return jnp.where(needs_second, _SECOND, jnp.where(needs_third, _HELD, _DONE))

    def descend_again(state: tuple[Array, Optimum, tuple]) -> tuple[Array, Optimum, tuple]:
        stage, (best, is_held), latest = state
        is_done, is_first = stage == _DONE, stage == _FIRST
        is_held |= stage == _HELD
        is_pinned = is_held & (np.arange(len(region.start)) == TREND)
        low, high = (jnp.where(is_pinned, SLOW_TREND, end) for end in (region.low, region.high))
        start = jnp.where(is_first, region.start, region.second_start)
        start = jnp.where(is_done, best.parameters, jnp.where(is_pinned, SLOW_TREND, start))
        is_rival = (stage == _SECOND) & best.is_sound
        rival = best._replace(deviance=jnp.where(is_rival, handicapped(best), np.inf))
        most = jnp.where(is_done, 1, _MOST_TRIALS)
        bounded = region._replace(low=low, high=high)
        found, latest = _descend(deviance, bounded, start, rival, latest, most)
        is_better = found.is_sound & (handicapped(found) < rival.deviance - _SAME)
        is_taken = is_first | (stage == _HELD) | ~is_done & is_better
        best = jax.tree.map(lambda new, old: jnp.where(is_taken, new, old), found, best)
        return jnp.where(is_done, _DONE + 1, after(stage, best)), Optimum(best, is_held), latest

    def goes_on(state: tuple[Array, Optimum, tuple]) -> Array:
        stage, (best, _), (parameters, _) = state
        is_stale = derives & (stage == _DONE) & jnp.any(parameters != best.parameters)
        return (stage < _DONE) | is_stale

    blank = zeros_like_result(_try, deviance, region.start)
    unset = Optimum(blank._replace(derived=None), has_trend & region.is_trend_limited)
    first = jnp.asarray(_FIRST), unset, (region.start, blank.derived)
    _, (best, is_held), (_, derived) = while_loop(goes_on, descend_again, first)
    return Optimum(
        best._replace(derived=derived if derives else None), is_held | region.is_trend_limited
    )


def _descend(
    deviance: Deviance, region: Region, start: Array, rival: Scored, latest: tuple, most: Array
) -> tuple[Scored, tuple]:
    """One trial, and up to `most`. It gives up if a rival is far ahead, or in the same basin."""
    place = np.arange(len(region.start))
    first_reach, most_reach = (
        as_real(np.select([place == TREND, place == TIMESCALE], ends[:2], ends[2]))
        for ends in (_FIRST_REACH, _MOST_REACH)
    )

    def advance(now: _Search) -> _Search:
        last, is_first = now.best, now.n_trials == 0
        parameters = jnp.where(is_first, start, after_step(last.parameters, now.step, region))
        trial = _try(deviance, parameters)
        latest, trial = (parameters, trial.derived), trial._replace(derived=None)
        is_taken = is_first | trial.is_sound & (trial.deviance <= last.deviance + region.rounding)
        reach = jnp.minimum(next_reach(now.step, now.reach, trial, is_taken, region), most_reach)
        best = jax.tree.map(lambda new, old: jnp.where(is_taken, new, old), trial, last)
        steps, promises = jax.vmap(best_step, (None, None, None, 0, None))(
            best, last, jnp.where(is_taken, now.step, 0), jnp.stack([reach, first_reach]), region
        )
        obstacle = jnp.where(trial.code == OK, now.obstacle, trial.code)
        count = now.n_trials + 1
        return _Search(best, latest, steps[0], promises[0], promises[1], reach, count, obstacle)

    def goes_on(now: _Search) -> Array:
        lag = now.best.deviance - rival.deviance
        apart = jnp.abs(now.best.traces - rival.traces) / (1 + jnp.abs(rival.traces))
        is_joining = (lag > 0) & (now.promise < 1.2 * lag) & jnp.all(apart < _SAME_BASIN)
        least = jnp.where(lag > -_SAME, jnp.maximum(lag / 10, _SAME), region.tolerance)
        is_worthwhile = now.best.is_sound & (now.promise > least) & ~is_joining
        return (now.n_trials == 0) | is_worthwhile & (now.n_trials < most)

    still, vast, count = jnp.zeros_like(start), as_real(np.inf), jnp.zeros((), np.int32)
    failure = as_array_code(Code.NO_OPTIMUM)
    first = _Search(rival, latest, still, vast, vast, first_reach, count, failure)
    end = while_loop(goes_on, advance, first)
    stalled = jnp.where(end.free_promise <= _NEAR + region.tolerance, np.int32(OK), end.obstacle)
    return end.best._replace(code=first_failure(end.best.code, stalled)), end.latest
