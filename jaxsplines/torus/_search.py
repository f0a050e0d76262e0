"""Minimising the REML criterion of `_likelihood.py`, from its gradient and information alone.

It is Newton's method in a trust region. The actual decrease of a step comes from the gradients at
its two ends, by the trapezoid rule. A θ that cannot be solved for shrinks the region. If that ends
the search, the minimum is out of reach, and the search fails unless the data have no noise.

The criterion may have a second minimum, at which a narrow-band signal is taken for noise. So if the
residuals' periodogram has a significant peak at the end, the search runs once more, from a θ that
keeps that peak, and the lower of the two minima is taken.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._jax.arrays import as_real, matmul
from .._jax.autodiff import implicit
from .._jax.control import select, while_loop
from .._jax.reductions import max_abs
from .._jax.status import (
    OK,
    Code,
    StatusCode,
    WithStatus,
    as_array_code,
    detach_if_failed,
    fail_unless,
    first_failure,
    merge_channel_codes,
    zeros_if_failed,
)
from ._arrays import each
from ._likelihood import N_PROBES, Likelihood
from ._probes import probes
from ._problem import Problem
from ._system import Tolerance, rough_solve, solve

# The relative residual to which the probes are solved.
_PROBE_RESIDUAL = 1e-4
# The errors allowed in a trial's fit. They enter the criterion only by their squares, and iterative
# refinement removes them from the final fit.
_TRIAL_TOLERANCE = Tolerance(1e-4, 0.03)
# The first and largest radius of the trust region, in any entry of θ.
_LARGEST_RADIUS = 2.0
# The search ends at this radius, below which the probes' noise decides, or once the predicted
# decrease is negligible beside the 1 that one standard error of θ adds to the criterion.
_SMALLEST_RADIUS, _NEGLIGIBLE_DECREASE = 0.02, 0.001
# A search takes 5 to 25 steps, and there may be two.
_MAX_STEPS = 80
# Data have no noise to speak of if Q is below this share of Σ w |y|².
_NOISELESS = 1e-4
# A peak with this share of Q, and its mirror image, raise the estimate of the noise by a tenth.
_LARGE_PEAK = 0.05


class _Trial(NamedTuple):
    """The quadratic model of the criterion at θ.

    Attributes:
        restart: A θ that keeps the residuals' highest significant peak, or NaN.
    """

    theta: Array
    gradient: Array
    hessian: Array
    q: Array
    rough_value: Array
    restart: Array
    peak_share: Array

    def decrease_along(self, step: Array) -> Array:
        return -matmul(self.gradient + matmul(self.hessian, step) / 2, step)


class _State(NamedTuple):
    """The state of the search.

    Attributes:
        theta: The next to try.
        code: The status of the last one tried.
        first_minimum: Where the first search ended, if this is the second.
    """

    best: _Trial
    theta: Array
    radius: Array
    has_converged: Array
    code: Array
    n_steps: Array
    first_minimum: _Trial

    @staticmethod
    def at(theta: Array) -> "_State":
        identity, inf = as_real(np.eye(len(theta))), as_real(np.inf)
        none = _Trial(theta, 0 * theta, identity, inf, inf, np.nan * theta, as_real(0))
        zero = jnp.zeros((), np.int32)
        return _State(none, theta, as_real(_LARGEST_RADIUS), jnp.asarray(False), zero, zero, none)


class Caveats(NamedTuple):
    """What a user should be told of a search that succeeded.

    Attributes:
        is_lam_limited: A smaller λ would be better, but cannot be solved for.
        has_peak: A large periodic part of the data is still taken for noise.
    """

    is_lam_limited: Bool[Array, ""]
    has_peak: Bool[Array, ""]


def search(likelihood: Likelihood, code: StatusCode) -> tuple[Problem, StatusCode, Caveats]:
    """The problem with the λ and operator that REML chooses, and their derivatives."""
    theta, (code, caveats) = implicit(_minimise, _exact_step, (likelihood, as_array_code(code)))
    return likelihood.problem_at(theta), code, caveats


def _minimise(inputs: tuple[Likelihood, Array]) -> tuple[Array, tuple[Array, Caveats]]:
    likelihood, code = inputs
    # Data that the free modes fit exactly say nothing of θ.
    is_needed = (code == OK) & (likelihood.sum_of_squares > 0)
    end = while_loop(
        lambda state: is_needed & ~state.has_converged & (state.n_steps < _MAX_STEPS),
        lambda state: _step(likelihood, state),
        _State.at(likelihood.start()),
    )
    of_search = first_failure(end.code, fail_unless(end.has_converged, Code.NO_OPTIMUM))
    is_first_lower = end.first_minimum.rough_value < end.best.rough_value
    is_accepted = ~is_needed | is_first_lower | _is_noiseless(likelihood, end.best)
    code = as_array_code(first_failure(code, jnp.where(is_accepted, OK, of_search)))
    # A last step that is short needs no trial.
    is_short = (end.code == OK) & (max_abs(end.theta - end.best.theta) < 5 * _SMALLEST_RADIUS)
    theta = jnp.where(is_short, end.theta, end.best.theta)
    theta = jnp.where(is_first_lower, end.first_minimum.theta, theta)
    peak_share = jnp.where(is_first_lower, end.first_minimum.peak_share, end.best.peak_share)
    caveats = Caveats(~is_first_lower & (end.code != OK), peak_share > _LARGE_PEAK)
    return jnp.where(code == OK, theta, likelihood.start()), (code, caveats)


def _is_noiseless(likelihood: Likelihood, trial: _Trial) -> Array:
    return trial.q <= _NOISELESS * likelihood.sum_of_squares


def _step(likelihood: Likelihood, old: _State) -> _State:
    """One step of algorithm 4.1 in Nocedal and Wright, Numerical Optimization."""
    trial, code = _try(likelihood, old.theta)
    move = trial.theta - old.best.theta
    decrease = -matmul(old.best.gradient + trial.gradient, move) / 2
    ratio = jnp.where(old.best.q < np.inf, decrease / abs(old.best.decrease_along(move)), 1)
    ratio = jnp.where((code == OK) & ~jnp.isnan(ratio), ratio, -1)
    best = select(ratio > 0, trial, old.best)
    grown = jnp.where(ratio > 0.75, jnp.minimum(2 * old.radius, _LARGEST_RADIUS), old.radius)
    radius = jnp.where(ratio < 0.25, max_abs(move) / 4, grown)

    step = likelihood.newton_step(best.theta, best.gradient, best.hessian)
    step *= jnp.minimum(1, radius / max_abs(step))
    has_converged = (
        ~(best.decrease_along(step) > _NEGLIGIBLE_DECREASE)
        | (radius <= _SMALLEST_RADIUS)
        | (code != OK) & _is_noiseless(likelihood, best)
    )
    theta, n_steps = likelihood.clipped(best.theta + step), old.n_steps + 1
    new = _State(
        best, theta, radius, has_converged, as_array_code(code), n_steps, old.first_minimum
    )
    is_first_minimum = has_converged & (code == OK) & (old.first_minimum.q == np.inf)
    restarts = (
        is_first_minimum & (best.restart[0] < best.theta[0]) & ~_is_noiseless(likelihood, best)
    )
    return select(
        restarts, _State.at(best.restart)._replace(n_steps=n_steps, first_minimum=best), new
    )


def _try(likelihood: Likelihood, theta: Array) -> WithStatus[_Trial]:
    system = likelihood.system_at(theta)
    fits = each(lambda b: solve(system, b, _TRIAL_TOLERANCE), likelihood.b)
    code = merge_channel_codes(fits.code)
    vectors = zeros_if_failed(probes(system, N_PROBES), code)
    probe_solutions = each(lambda b: rough_solve(system, b, _PROBE_RESIDUAL), vectors)
    score = likelihood.score(theta, system, fits.u, likelihood.q(system, fits.u), probe_solutions)
    hessian = likelihood.information(theta, system, fits.u, score)
    value = likelihood.rough_value(system, score.q)
    peak = likelihood.restart_at_peak(system, fits.u, score.q)
    is_finite = fail_unless(jnp.isfinite(hessian + score.gradient[None]), Code.SINGULAR)
    trial = _Trial(theta, score.gradient, hessian, score.q, value, *peak)
    return WithStatus(trial, first_failure(code, is_finite))


def _exact_step(
    theta: Array, flags: tuple[Array, Caveats], inputs: tuple[Likelihood, Array]
) -> Array:
    """A Newton step with the exact Hessian, whose derivative in the inputs is that of the root."""
    was_searched = fail_unless(inputs[0].sum_of_squares > 0, Code.NO_OPTIMUM)
    likelihood = detach_if_failed(inputs[0], first_failure(flags[0], was_searched))

    def gradient(theta: Array, likelihood: Likelihood) -> Array:
        system = likelihood.system_at(theta)
        u = each(
            lambda b: solve(system, b).u, jnp.concatenate([likelihood.b, probes(system, N_PROBES)])
        )
        u, probe_solutions = jnp.split(u, [len(likelihood.b)])
        return likelihood.score(
            theta, system, u, likelihood.q_from_data(system, u), probe_solutions
        ).gradient

    hessian = jax.jacfwd(gradient)(*jax.lax.stop_gradient((theta, likelihood)))
    return theta + likelihood.newton_step(theta, gradient(theta, likelihood), hessian)
