"""The posterior's draws, variances and degrees of freedom, up to the factor of the noise.

A draw of the unknowns is A⁻¹ (√S ξ + Φᴴ √W ξ′), for white noises ξ and ξ′ (Papandreou and Yuille
2010). A variance is split in two: that of the lowest modes given the others, which is exact, and
the rest, which is the mean square of draws (Sidén et al. 2018, "Efficient covariance approximations
for large sparse precision matrices"). Only the second has Monte Carlo error.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, PRNGKeyArray, Shaped

from .._fourier import gridding
from .._inputs.known import jit_on_views
from .._jax.arrays import (
    Leaf,
    as_real,
    in_working_precision,
    matmul,
    nan_unless,
    phasor,
    safe_sqrt,
    squared_modulus,
)
from .._jax.control import scan, varying_alike
from .._jax.loops import in_chunks
from .._jax.status import (
    WithStatus,
    as_array_code,
    detach_if_failed,
    first_failure,
    merge_channel_codes,
    query_result,
)
from ._arguments import without_nan
from ._arrays import each, times, weighted, white_noise
from ._band import frequency_list, resized
from ._preconditioner import Preconditioner
from ._probes import dof_by_mode, probes
from ._problem import Problem
from ._series import Coefficients, values_at
from ._system import System, Tolerance, solve
from ._truncation import variances_outside

# The errors allowed in the solve for a draw, which are below the Monte Carlo error.
_DRAW_TOLERANCE = Tolerance(2e-3, 0.05)
# With this many probes the degrees of freedom have a standard error of at most √(dof / 8).
_N_PROBES = 16


class Conditioned(NamedTuple):
    """What a query needs of a posterior."""

    problem: Problem
    mean: Coefficients
    noise_std: Float[Leaf, ""]

    def checked(self) -> "Conditioned":
        """The same, with no gradient if the fit failed."""
        posterior = varying_alike(in_working_precision(self))
        return detach_if_failed(
            posterior._replace(problem=posterior.problem.checked()), posterior.mean.code
        )


@functools.partial(jit_on_views, static_argnums=(2,))
def std(posterior: Conditioned, phase: Leaf, n_draws: int) -> WithStatus[Array]:
    posterior, (phase, is_finite) = posterior.checked(), without_nan(phase)
    variance, code = _variance(posterior.problem, phase, n_draws)
    return query_result(
        nan_unless(is_finite, posterior.noise_std * safe_sqrt(variance)), posterior.mean.code, code
    )


@functools.partial(jit_on_views, static_argnums=(3,))
def sample(
    posterior: Conditioned, phase: Leaf, key: PRNGKeyArray, shape: tuple[int, ...]
) -> WithStatus[Array]:
    posterior, mean = posterior.checked(), values_at(posterior.mean, phase)
    keys = jax.random.split(key, math.prod(shape) * len(posterior.mean.c))
    draws, code = _draws(posterior.problem, without_nan(phase)[0], keys)
    draws = times(as_real(posterior.noise_std), draws.T).reshape(
        len(phase), *shape, *mean.shape[1:]
    )
    return query_result(
        jnp.expand_dims(mean, range(1, len(shape) + 1)) + draws, posterior.mean.code, code
    )


@jit_on_views
def dof(posterior: Conditioned) -> WithStatus[Array]:
    posterior = posterior.checked()
    count, code = _degrees_of_freedom(posterior.problem)
    return query_result(count, posterior.mean.code, code)


def _variance(
    problem: Problem, phase: Float[Array, "q d"], n_draws: int
) -> WithStatus[Float[Array, " q"]]:
    """E|f - its mean|² at these points, if each real part of the noise has the variance 1 / w."""
    band, system = problem.band, problem.system(problem.normal())
    preconditioner = system.preconditioner

    def add_draw(sum_so_far: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        b = _perturbation(problem, system, key)
        solved = solve(system, b - system(preconditioner.solve_block(b)), _DRAW_TOLERANCE)
        values = gridding.values(phase, band.to_fourier(solved.u), band.is_real)
        return sum_so_far + squared_modulus(values) / n_draws, solved.code

    result, code = band.n_parts * _variance_of_block(preconditioner, phase), preconditioner.code
    if preconditioner.block.modes != band.modes:
        keys = jax.random.split(jax.random.key(0), n_draws)
        result, codes = scan(jax.checkpoint(add_draw), result, keys)
        code = first_failure(code, merge_channel_codes(codes))
    if problem.is_truncated:
        result += band.n_parts * jnp.sum(variances_outside(problem))
    return WithStatus(result, as_array_code(code))


def _draws(
    problem: Problem,
    phase: Float[Array, "q d"],
    keys: Shaped[PRNGKeyArray, " draw"],
) -> WithStatus[Inexact[Array, "draw q"]]:
    """Draws of f less its mean, in the same unit: one for each key."""
    system = problem.system(problem.normal())
    band = problem.band.doubled() if problem.is_truncated else problem.band

    def draw(key: PRNGKeyArray) -> WithStatus[Array]:
        in_band, outside = jax.random.split(key)
        solved = solve(system, _perturbation(problem, system, in_band), _DRAW_TOLERANCE)
        u = resized(solved.u, band.modes)
        if problem.is_truncated:
            u += times(
                safe_sqrt(variances_outside(problem)), white_noise(outside, u.shape, band.is_real)
            )
        return WithStatus(gridding.values(phase, band.to_fourier(u), band.is_real), solved.code)

    values, codes = each(draw, keys)
    return WithStatus(values, merge_channel_codes(codes))


def _degrees_of_freedom(problem: Problem) -> WithStatus[Float[Array, ""]]:
    system = problem.system(problem.normal())
    vectors = probes(system, _N_PROBES)
    solved = each(lambda b: solve(system, b, _DRAW_TOLERANCE), vectors)
    return WithStatus(
        jnp.sum(dof_by_mode(system, vectors, solved.u)), merge_channel_codes(solved.code)
    )


def _perturbation(problem: Problem, system: System, key: PRNGKeyArray) -> Inexact[Array, "..."]:
    """A random vector whose real parts have the covariance A."""
    of_prior, of_data = jax.random.split(key)
    xi = white_noise(of_prior, system.penalty.shape, problem.band.is_real)
    noise = white_noise(of_data, jax.eval_shape(problem.measure, xi).shape, problem.has_real_data)
    return times(safe_sqrt(system.penalty), xi) + problem.adjoint(
        weighted(safe_sqrt(problem.weights), noise)
    )


def _variance_of_block(preconditioner: Preconditioner, phase: Float[Array, "q d"]) -> Array:
    """|φ R|², where φ holds the block's basis functions at a point."""
    block = preconditioner.block

    def at(phase: Array) -> Array:
        waves = phasor(matmul(phase, as_real(frequency_list(block.modes).T)))
        basis = waves.real + waves.imag if block.is_real else waves
        return jnp.sum(squared_modulus(matmul(basis, preconditioner.root)), axis=1)

    return in_chunks(at, phase, 4 * block.size)
