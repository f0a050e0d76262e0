"""Restricted maximum likelihood (REML) for λ, and for a Laplacian's order and scales.

Let S(θ) be the penalty, A = ΦᴴWΦ + S, u the fit, and Q = Σ w |y - Φu|² + uᴴ S u, summed over the
channels. With the noise variance profiled out, REML minimises

    n log Q + κ (log det A - Σ log S_k),

where n counts the real data less the real unknowns that are free, and κ the real unknowns at each
mode. With J_k the gradient of log S_k in θ, and e_k as in `_probes.py`, its gradient is

    n Σ J_k S_k |u_k|² / Q - κ Σ J_k e_k,

to which a weak prior on θ adds a little. The average information stands in for the Hessian
(Gilmour, Thompson and Cullis 1995).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._fourier.gridding import accuracy
from .._jax.arrays import as_real, matmul, real_dtype, squared_modulus
from .._jax.control import or_else, varying_alike
from .._jax.module import Record, assemble
from ._arrays import dot, each, times
from ._band import frequencies
from ._forward.base import NormalOperator
from ._operators import Laplacian
from ._periodogram import significant_peaks
from ._probes import dof_by_mode, probes
from ._problem import Problem
from ._system import System, rough_solve

# The variance that this many probes add to the gradient is about a quarter of that from the data.
N_PROBES = 4
# The relative residual of the solves for the information.
_RESIDUAL = 1e-2
# Past this order the fits hardly change, and λ would leave the range of float32.
_HIGHEST_ORDER = 6.0
# Weak Gaussian priors keep θ finite where the data say nothing, as in pure noise. These are their
# standard deviations, for θ₀ and for the other entries.
_LEVEL_STD, _SHAPE_STD = 100.0, 2.0
# The quick form of Q is a difference, used only if it is this many times the transforms' error.
_LEAST_MARGIN = 1000
# The least noise, as a share of the data's size, that solves resolve in float32 and float64.
_LEAST_RELATIVE_NOISE = {4: 3e-5, 8: 1e-7}


class Score(NamedTuple):
    """The criterion's gradient, Q, and Q's gradient."""

    gradient: Float[Array, " p"]
    q: Float[Array, ""]
    q_gradient: Float[Array, " p"]


class Likelihood(Record):
    """REML as a function of θ.

    θ₀ is the mean of log S_k over the lower modes, and so does not move much with the order. If the
    operator is learned, θ₁ is its order, and the rest are the logs of its scales. The last scale
    is not in θ, and makes their product 1.

    Attributes:
        b: Φᴴ W y for each channel.
        sum_of_squares: Σ w |y|².
        n_free: n.
        least_order: The lower bound on the order, or None if the operator is given.
    """

    problem: Problem
    normal: NormalOperator
    y: Inexact[Array, "channel m ..."]
    b: Inexact[Array, "channel ..."]
    sum_of_squares: Float[Array, ""]
    n_free: Float[Array, ""]
    least_order: float | None = eqx.field(static=True)

    @property
    def learns_operator(self) -> bool:
        return self.least_order is not None

    def _lower_modes(self) -> Float[Array, "..."]:
        """Uniform weights on the modes with |k| ≤ edge, which the search's first fit keeps.

        The edge is well inside both the band and the data's Nyquist limit, where solves are quick.
        """
        modes = self.problem.band.modes
        edge = max(1, min(max(modes) / 4, len(self.problem.weights) ** (1 / len(modes)) / 8))
        is_low = jnp.sum(frequencies(modes) ** 2, axis=-1) <= edge**2
        return as_real(is_low) / jnp.sum(as_real(is_low))

    def clipped(self, theta: Float[Array, " p"]) -> Float[Array, " p"]:
        """θ with the order in its range."""
        if not self.learns_operator:
            return theta
        return theta.at[1].set(jnp.clip(theta[1], self.least_order, _HIGHEST_ORDER))

    def newton_step(self, theta: Array, gradient: Array, hessian: Array) -> Float[Array, " p"]:
        """The step to the minimum of the quadratic model, with the order in its range."""
        free_step = -jnp.linalg.solve(hessian, gradient)
        if not self.learns_operator:
            return free_step
        overshoot = theta + free_step - self.clipped(theta + free_step)
        # To hold the order at its bound, move back along the column of the inverse Hessian.
        column = jnp.linalg.inv(hessian)[:, 1]
        return free_step - column * overshoot[1] / column[1]

    def start(self) -> Float[Array, " p"]:
        """The θ at which the penalty on the lower modes equals the data's weight on them."""
        modes = self.problem.band.modes
        level = jnp.log(jnp.sum(self._lower_modes() * self.normal.diagonal(modes)))
        # The first order is that of a Matérn 3/2 field.
        others = [len(modes) / 2 + 1.5, *[0.0] * (len(modes) - 1)] if self.learns_operator else []
        return jnp.concatenate([level[None], as_real(others)])

    def restart_at_peak(self, system: System, u: Array, q: Array) -> tuple[Array, Array]:
        """A start whose fit keeps the residuals' highest significant peak, and its share of Q.

        Without such a peak they are NaN and 0.
        """
        band, start = system.band, self.start()
        diagonal = band.diagonal_from_fourier(self.normal.diagonal(band.modes))

        def peaks(u: Array) -> Array:
            # By the normal equations, Φᴴ W r is S u.
            sums = band.to_fourier(times(system.penalty, u))
            return significant_peaks(sums, diagonal, band.n_parts * q / self.n_free)

        power = jnp.max(each(peaks, u), axis=0).reshape(-1)
        # A mode shrinks by diagonal / (diagonal + penalty), so this keeps about 90 % of it.
        ratio = (diagonal / 10 / self.problem_at(start).penalty()).reshape(-1)[jnp.argmax(power)]
        return start.at[0].add(jnp.where(jnp.max(power) > 0, jnp.log(ratio), np.nan)), jnp.max(
            power
        ) / q

    def rough_value(self, system: System, q: Array) -> Float[Array, ""]:
        """The criterion with P's determinant for A's, which is enough to compare two minima."""
        log_det_of_penalty = jnp.sum(jnp.log(jnp.where(system.penalty > 0, system.penalty, 1)))
        log_ratio = system.preconditioner.log_det - log_det_of_penalty
        return self.n_free * jnp.log(q) + len(self.b) * system.band.n_parts * log_ratio

    def problem_at(self, theta: Float[Array, " p"]) -> Problem:
        operator = self.problem.operator
        if self.learns_operator:
            log_scales = jnp.append(theta[2:], -jnp.sum(theta[2:]))
            operator = assemble(Laplacian, order=theta[1], scales=jnp.exp(log_scales))
        mean_log_squared_gain = jnp.sum(
            self._lower_modes() * operator._on(self.problem.band).log_squared_gain
        )
        return self.problem.replace(operator=operator, log_lam=theta[0] - mean_log_squared_gain)

    def system_at(self, theta: Float[Array, " p"]) -> System:
        return self.problem_at(theta).system(self.normal)

    def log_penalty_jacobian(self, theta: Float[Array, " p"]) -> Float[Array, "p ..."]:
        """J, which is zero at the free modes."""

        def log_penalty(theta: Array) -> Array:
            penalty = self.problem_at(theta).penalty()
            return jnp.log(jnp.where(penalty > 0, penalty, 1))

        theta, directions, _ = varying_alike((theta, as_real(np.eye(len(theta))), self))
        return jax.vmap(lambda x: jax.jvp(log_penalty, (theta,), (x,))[1])(directions)

    def prior_precision(self, count: int) -> Float[Array, " p"]:
        return as_real(2 / np.array([_LEVEL_STD] + [_SHAPE_STD] * (count - 1)) ** 2)

    def q_from_data(self, system: System, u: Array) -> Float[Array, ""]:
        """Q. A floor makes data without noise end the search at a λ that the precision supports."""
        residuals = self.y - each(self.problem.measure, u)
        floor = _LEAST_RELATIVE_NOISE[real_dtype().itemsize] ** 2 * self.sum_of_squares
        return (
            self.problem.sum_of_squares(residuals) + dot(u, times(system.penalty[None], u)) + floor
        )

    def q(self, system: System, u: Array) -> Float[Array, ""]:
        """The same without a pass over the data, unless that would cancel. It has no derivative."""
        # In this form the error of Q is of the second order in that of u.
        q = self.sum_of_squares - dot(u, 2 * self.b - each(system, u))
        is_accurate = q > _LEAST_MARGIN * accuracy(u.ndim - 1) * self.sum_of_squares
        return or_else(is_accurate, q, self.q_from_data, system, u)

    def score(
        self, theta: Array, system: System, u: Array, q: Array, probe_solutions: Array
    ) -> Score:
        """The gradient, given A⁻¹ times each b, Q, and A⁻¹ times each probe."""
        slopes = self.log_penalty_jacobian(theta).reshape(len(theta), -1)
        q_gradient = matmul(
            slopes, (system.penalty * jnp.sum(squared_modulus(u), axis=0)).reshape(-1)
        )
        dof = dof_by_mode(system, probes(system, N_PROBES), probe_solutions)
        gradient = self.n_free * q_gradient / q
        gradient -= len(self.b) * system.band.n_parts * matmul(slopes, dof.reshape(-1))
        gradient += self.prior_precision(len(theta)) * (theta - jax.lax.stop_gradient(self.start()))
        return Score(gradient, q, q_gradient)

    def information(self, theta: Array, system: System, u: Array, score: Score) -> Array:
        """The average information: (v_iᴴ S A⁻¹ ΦᴴWΦ v_j - q_i q_j / Q) n / Q, with v_i = J_i u."""
        v = jax.vmap(jax.vmap(times, (None, 0)), (0, None))(self.log_penalty_jacobian(theta), u)

        v = v.reshape(-1, *u.shape[1:])
        left = each(lambda v: rough_solve(system, times(system.penalty, v), _RESIDUAL), v)
        left, right = (x.reshape(len(theta), -1) for x in (left, each(system.normal_product, v)))
        matrix = (
            matmul(left.conj(), right.T).real
            - jnp.outer(score.q_gradient, score.q_gradient) / score.q
        )
        eigenvalues, vectors = jnp.linalg.eigh(matrix * self.n_free / score.q)
        matrix = matmul(vectors * jnp.abs(eigenvalues)[None], vectors.T)
        return matrix + jnp.diag(self.prior_precision(len(theta)))
