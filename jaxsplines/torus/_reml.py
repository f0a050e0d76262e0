"""Choosing λ, and a Laplacian's order and scales, by restricted maximum likelihood (REML).

Let S(θ) be the penalty, A = ΦᴴWΦ + S, u the fit, and Q = Σ w |y - Φu|² + uᴴ S u, summed over the
channels. With the noise variance profiled out, REML minimises

    n log Q + m (log det A - Σ log S_k),

where n counts the real data less the real unknowns that are free, and m the real unknowns at each
mode. With J_k the gradient of log S_k in θ, and e_k = 1 - S_k (A⁻¹)_kk, its gradient is

    n Σ J_k S_k |u_k|² / Q - m Σ J_k e_k.

The determinant itself is never needed. Newton's method finds the root of the gradient, with the
average information for the Hessian (Gilmour, Thompson and Cullis 1995). Σ e_k, the effective degrees
of freedom, is exact for the preconditioner, and Hutchinson's estimator supplies the difference.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._fourier.gridding import accuracy
from .._jax.arrays import as_real, matmul, real_dtype, safe_sqrt, squared_modulus
from .._jax.autodiff import implicit
from .._jax.control import select, while_loop
from .._jax.module import Record, assemble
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
from ._band import frequencies
from ._forward import Normal
from ._operators import Laplacian
from ._problem import Design, each
from ._system import System, Tolerance, dot, rough_solve, solve, times

# With this many probes, their noise adds at most an eighth to the standard error of log λ.
_N_PROBES = 4
# The relative residuals to which the probes and the Hessian are solved.
_PROBE_RESIDUAL, _HESSIAN_RESIDUAL = 1e-4, 1e-2
# Past this order the fits hardly change, and λ would leave the range of float32.
_HIGHEST_ORDER = 6.0
# Weak Gaussian priors keep θ finite where the data say nothing, as in pure noise. These are their
# standard deviations, for θ₀ and for the other entries.
_LEVEL_STD, _SHAPE_STD = 100.0, 2.0
# The trust region's radius, in any entry of θ, starts at the first. The search ends at the second.
_LARGEST_RADIUS, _SMALLEST_RADIUS = 3.0, 0.02
# The search ends once a step promises to lower the criterion by less than this.
_NEGLIGIBLE_DECREASE = 0.01
_MOST_STEPS = 60
# Q is a difference of two sums, each with the error of a transform. This many such errors are added
# to it, so that data without noise get the least λ that the precision supports.
_ROUNDINGS = 30
# If no smaller λ can be solved for, the fit stands if Q is below this share of Σ w |y|².
_NOISELESS = 1e-4


def probes(system: System, count: int) -> Inexact[Array, "probe ..."]:
    """√S times vectors of random signs, which are the same in every call."""
    signs = jax.random.rademacher(jax.random.key(0), (count, *system.penalty.shape), real_dtype())
    return (safe_sqrt(system.penalty)[None] * signs).astype(system.band.dtype)


def dof_by_mode(system: System, probes: Array, solutions: Array) -> Float[Array, "..."]:
    """e_k, given A⁻¹ times each probe."""
    preconditioner = system.preconditioner
    differences = probes.conj() * (solutions - jax.vmap(preconditioner)(probes))
    return 1 - system.penalty * preconditioner.diagonal_of_inverse() - jnp.mean(differences.real, 0)


class Likelihood(Record):
    """REML as a function of θ.

    θ₀ is the mean of log S_k over the lower modes, and so does not move much with the order. If the
    operator is learned, θ₁ is its order, and the rest are the logs of its scales but the last.

    Attributes:
        b: Φᴴ W y for each channel.
        sum_of_squares: Σ w |y|².
        n_free: n.
    """

    design: Design
    normal: Normal
    b: Inexact[Array, "channel ..."]
    sum_of_squares: Float[Array, ""]
    n_free: Float[Array, ""]
    learns_operator: bool = eqx.field(static=True)

    def _lower_modes(self) -> Float[Array, "..."]:
        """Weights of sum 1 on the modes that a first fit, on the smooth side, would keep."""
        modes = self.design.band.modes
        edge = max(1, min(max(modes) / 4, len(self.design.weights) ** (1 / len(modes)) / 8))
        is_low = jnp.sum(frequencies(modes) ** 2, axis=-1) <= edge**2
        return as_real(is_low) / jnp.sum(as_real(is_low))

    def clipped(self, theta: Float[Array, " p"]) -> Float[Array, " p"]:
        """θ with the order in range. Samples need over d / 2, and half more for a narrow band."""
        if not self.learns_operator:
            return theta
        least = (len(self.design.band.modes) + 1) / 2 if self.design.forward.is_pointwise else 0.25
        return theta.at[1].set(jnp.clip(theta[1], least, _HIGHEST_ORDER))

    def newton_step(self, theta: Array, gradient: Array, hessian: Array) -> Float[Array, " p"]:
        """An order that is at its bound stays there, if the gradient pushes it outwards."""
        is_free = self.clipped(theta - jnp.sign(gradient)) != theta
        hessian = jnp.where(is_free[:, None] & is_free[None], hessian, as_real(np.eye(len(theta))))
        return -jnp.linalg.solve(hessian, jnp.where(is_free, gradient, 0))

    def start(self) -> Float[Array, " p"]:
        """The θ at which the penalty on the lower modes equals the data's weight on them."""
        modes = self.design.band.modes
        level = jnp.log(jnp.sum(self._lower_modes() * self.normal.diagonal(modes)))
        others = [len(modes) / 2 + 1.5, *[0.0] * (len(modes) - 1)] if self.learns_operator else []
        return jnp.concatenate([level[None], as_real(others)])

    def design_at(self, theta: Float[Array, " p"]) -> Design:
        operator = self.design.operator
        if self.learns_operator:
            log_scales = jnp.append(theta[2:], -jnp.sum(theta[2:]))
            operator = assemble(Laplacian, order=theta[1], scales=jnp.exp(log_scales))
        mean_log_gain = jnp.sum(self._lower_modes() * operator._on(self.design.band).log_gain)
        return self.design.replace(operator=operator, log_lam=theta[0] - mean_log_gain)

    def system_at(self, theta: Float[Array, " p"]) -> System:
        return self.design_at(theta).system(self.normal)

    def log_slopes(self, theta: Float[Array, " p"]) -> Float[Array, "p ..."]:
        """J, which is zero at the free modes."""

        def log_penalty(theta: Array) -> Array:
            penalty = self.design_at(theta).penalty()
            return jnp.log(jnp.where(penalty > 0, penalty, 1))

        return jax.vmap(lambda x: jax.jvp(log_penalty, (theta,), (x,))[1])(
            as_real(np.eye(len(theta)))
        )

    def prior_precision(self, count: int) -> Float[Array, " p"]:
        return as_real(2 / np.array([_LEVEL_STD] + [_SHAPE_STD] * (count - 1)) ** 2)

    def score(self, theta: Array, system: System, solutions: Array) -> "_Score":
        """The gradient, given A⁻¹ times each b and then each probe."""
        u, slopes = solutions[: len(self.b)], self.log_slopes(theta).reshape(len(theta), -1)
        # In this form the error of Q is of the second order in that of u.
        q = self.sum_of_squares - dot(u, 2 * self.b - each(system, u))
        q = jnp.maximum(q, 0) + _ROUNDINGS * accuracy() * self.sum_of_squares
        of_fit = matmul(slopes, (system.penalty * jnp.sum(squared_modulus(u), axis=0)).reshape(-1))
        dof = dof_by_mode(system, probes(system, _N_PROBES), solutions[len(self.b) :])
        gradient = self.n_free * of_fit / q
        gradient -= len(self.b) * system.band.n_parts * matmul(slopes, dof.reshape(-1))
        gradient += self.prior_precision(len(theta)) * (theta - jax.lax.stop_gradient(self.start()))
        return _Score(gradient, q, of_fit)

    def right_hand_sides(self, system: System) -> Array:
        return jnp.concatenate([self.b, probes(system, _N_PROBES)])

    def information(self, theta: Array, system: System, u: Array, score: "_Score") -> Array:
        """The average information: (v_iᴴ S A⁻¹ ΦᴴWΦ v_j - q_i q_j / Q) n / Q, with v_i = J_i u."""
        v = jax.vmap(jax.vmap(times, (None, 0)), (0, None))(self.log_slopes(theta), u)

        def factors(v: Array) -> tuple[Array, Array]:
            return rough_solve(system, times(system.penalty, v), _HESSIAN_RESIDUAL), system.of_data(
                v
            )

        left, right = (
            x.reshape(len(theta), -1) for x in each(factors, v.reshape(-1, *u.shape[1:]))
        )
        matrix = matmul(left.conj(), right.T).real - jnp.outer(score.of_fit, score.of_fit) / score.q
        eigenvalues, vectors = jnp.linalg.eigh(matrix * self.n_free / score.q)
        matrix = matmul(vectors * jnp.abs(eigenvalues)[None], vectors.T)
        return matrix + jnp.diag(self.prior_precision(len(theta)))


class _Score(NamedTuple):
    """The criterion's gradient, Q, and Q's gradient."""

    gradient: Float[Array, " p"]
    q: Float[Array, ""]
    of_fit: Float[Array, " p"]


class _Trial(NamedTuple):
    """The quadratic model of the criterion at θ."""

    theta: Array
    gradient: Array
    hessian: Array
    q: Array


class _State(NamedTuple):
    """The best trial so far, the next θ and the decrease predicted for it, and the last status."""

    best: _Trial
    theta: Array
    predicted_decrease: Array
    radius: Array
    n_steps: Array
    code: Array


def search(likelihood: Likelihood, code: StatusCode) -> WithStatus[Design]:
    """The design that REML chooses, with the derivatives of that choice."""
    theta, code = implicit(_root, _exact_step, (likelihood, as_array_code(code)))
    return WithStatus(likelihood.design_at(theta), code)


def _trial(likelihood: Likelihood, theta: Array) -> WithStatus[_Trial]:
    system = likelihood.system_at(theta)
    # With a stricter limit on rounding than the final solve has, that solve will not fail.
    tolerance = Tolerance(_PROBE_RESIDUAL, Tolerance.of_fit().limit / 4)
    fits = each(lambda b: solve(system, b, tolerance), likelihood.b)
    code = merge_channel_codes(fits.code)
    vectors = zeros_if_failed(probes(system, _N_PROBES), code)
    solutions = jnp.concatenate(
        [fits.u, each(lambda b: rough_solve(system, b, _PROBE_RESIDUAL), vectors)]
    )
    score = likelihood.score(theta, system, solutions)
    hessian = likelihood.information(theta, system, fits.u, score)
    is_finite = fail_unless(jnp.isfinite(hessian + score.gradient[None]), Code.SINGULAR)
    code = first_failure(code, is_finite)
    return WithStatus(_Trial(theta, score.gradient, hessian, score.q), code)


def _root(inputs: tuple[Likelihood, Array]) -> tuple[Array, Array]:
    """A trust-region method, which gets each actual decrease from the gradients at both ends."""
    likelihood, code = inputs

    def advance(old: _State) -> _State:
        trial, code = _trial(likelihood, old.theta)
        move = trial.theta - old.best.theta
        decrease = -matmul(old.best.gradient + trial.gradient, move) / 2
        ratio = jnp.where(old.n_steps == 0, 1, decrease / old.predicted_decrease)
        ratio = jnp.where(code == OK, ratio, -1)
        best = select(ratio > 0, trial, old.best)
        # The usual rule: Nocedal and Wright, Numerical Optimization, algorithm 4.1.
        grown = jnp.where(ratio > 0.75, jnp.minimum(2 * old.radius, _LARGEST_RADIUS), old.radius)
        radius = jnp.where(ratio < 0.25, max_abs(move) / 4, grown)
        step = likelihood.newton_step(best.theta, best.gradient, best.hessian)
        step *= jnp.minimum(1, radius / max_abs(step))
        theta = likelihood.clipped(best.theta + step)
        step = theta - best.theta
        predicted = -matmul(best.gradient + matmul(best.hessian, step) / 2, step)
        return _State(best, theta, predicted, radius, old.n_steps + 1, as_array_code(code))

    def is_unfinished(state: _State) -> Array:
        return (abs(state.predicted_decrease) > _NEGLIGIBLE_DECREASE) & (
            state.radius > _SMALLEST_RADIUS
        )

    def is_noiseless(state: _State) -> Array:
        return state.best.q <= _NOISELESS * likelihood.sum_of_squares

    def is_running(state: _State) -> Array:
        has_gone_too_far = (state.code != OK) & is_noiseless(state)
        return is_unfinished(state) & ~has_gone_too_far & (state.n_steps < _MOST_STEPS)

    start = likelihood.start()
    none = _Trial(start, 0 * start, as_real(np.eye(len(start))), as_real(np.inf))
    # Data that the free modes fit exactly say nothing of θ.
    is_needed = (code == OK) & (likelihood.sum_of_squares > 0)
    end = while_loop(
        is_running,
        advance,
        _State(
            none, start, as_real(is_needed), as_real(_LARGEST_RADIUS), jnp.zeros((), np.int32), code
        ),
    )
    of_search = first_failure(end.code, fail_unless(~is_unfinished(end), Code.NO_OPTIMUM))
    code = as_array_code(first_failure(code, jnp.where(is_noiseless(end), OK, of_search)))
    return jnp.where(code == OK, end.best.theta, start), code


def _exact_step(theta: Array, code: Array, inputs: tuple[Likelihood, Array]) -> Array:
    """A Newton step with the exact Hessian, whose derivative in the inputs is that of the root."""
    likelihood = detach_if_failed(inputs[0], jnp.where(inputs[0].sum_of_squares > 0, code, 1))

    def gradient(theta: Array, likelihood: Likelihood) -> Array:
        system = likelihood.system_at(theta)
        solved = each(lambda b: solve(system, b), likelihood.right_hand_sides(system))
        return likelihood.score(theta, system, solved.u).gradient

    hessian = jax.jacfwd(gradient)(*jax.lax.stop_gradient((theta, likelihood)))
    return theta + likelihood.newton_step(theta, gradient(theta, likelihood), hessian)
