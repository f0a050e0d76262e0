"""The posterior's draws, variances and degrees of freedom, up to the factor of the noise.

A draw of the unknowns is A⁻¹ (√S ξ + Φᴴ √W ξ′), for white noises ξ and ξ′ (Papandreou and Yuille
2010). A variance is split in two: that of the lowest modes given the others, which is exact, and
the rest, which is the mean square of draws (Sidén et al. 2018, "Efficient covariance approximations
for large sparse precision matrices"). Its relative error is at most that of the mean.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Inexact, PRNGKeyArray, Shaped

from .._fourier import gridding
from .._jax.arrays import as_real, matmul, phasor, safe_sqrt, squared_modulus
from .._jax.control import scan
from .._jax.loops import in_chunks
from .._jax.status import WithStatus, as_array_code, first_failure, merge_channel_codes
from ._band import frequency_list, resized
from ._forward import weighted, white_noise
from ._likelihood import dof_by_mode, probes
from ._problem import Design, each
from ._system import Preconditioner, System, Tolerance, solve, times
from ._truncation import variances_outside

# The errors allowed in the solve for a draw, which are below the error of a mean over 64.
_OF_DRAW = Tolerance(2e-3, 0.05)
# With this many probes the degrees of freedom err by at most √(dof / 8).
_N_PROBES = 16


def variance(
    design: Design, phase: Float[Array, "q d"], n_draws: int, is_truncated: bool
) -> WithStatus[Float[Array, " q"]]:
    """E|f - its mean|² at these points, if each real part of the noise has the variance 1 / w."""
    band, system = design.band, design.system(design.normal())
    preconditioner = system.preconditioner

    def add_draw(sum_so_far: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        b = _perturbation(design, system, key)
        solved = solve(system, b - system(preconditioner.solve_block(b)), _OF_DRAW)
        values = gridding.values(phase, band.to_fourier(solved.u), band.is_real)
        return sum_so_far + squared_modulus(values) / n_draws, solved.code

    result, code = band.n_parts * _variance_of_block(preconditioner, phase), preconditioner.code
    if preconditioner.block.modes != band.modes:
        keys = jax.random.split(jax.random.key(0), n_draws)
        result, codes = scan(jax.checkpoint(add_draw), result, keys)
        code = first_failure(code, merge_channel_codes(codes))
    if is_truncated:
        result += band.n_parts * jnp.sum(variances_outside(design))
    return WithStatus(result, as_array_code(code))


def draws(
    design: Design,
    phase: Float[Array, "q d"],
    keys: Shaped[PRNGKeyArray, " draw"],
    is_truncated: bool,
) -> WithStatus[Inexact[Array, "draw q"]]:
    """Draws of f less its mean, in the same unit: one for each key."""
    system = design.system(design.normal())
    band = design.band.doubled() if is_truncated else design.band

    def draw(key: PRNGKeyArray) -> WithStatus[Array]:
        in_band, outside = jax.random.split(key)
        solved = solve(system, _perturbation(design, system, in_band), _OF_DRAW)
        u = resized(solved.u, band.modes)
        if is_truncated:
            u += times(
                safe_sqrt(variances_outside(design)), white_noise(outside, u.shape, band.is_real)
            )
        return WithStatus(gridding.values(phase, band.to_fourier(u), band.is_real), solved.code)

    values, codes = each(draw, keys)
    return WithStatus(values, merge_channel_codes(codes))


def degrees_of_freedom(design: Design) -> WithStatus[Float[Array, ""]]:
    system = design.system(design.normal())
    vectors = probes(system, _N_PROBES)
    solved = each(lambda b: solve(system, b, _OF_DRAW), vectors)
    return WithStatus(
        jnp.sum(dof_by_mode(system, vectors, solved.u)), merge_channel_codes(solved.code)
    )


def _perturbation(design: Design, system: System, key: PRNGKeyArray) -> Inexact[Array, "..."]:
    """A random vector whose real parts have the covariance A."""
    of_prior, of_data = jax.random.split(key)
    xi = white_noise(of_prior, system.penalty.shape, design.band.is_real)
    noise = white_noise(of_data, jax.eval_shape(design.measure, xi).shape, design.has_real_data)
    return times(safe_sqrt(system.penalty), xi) + design.adjoint(
        weighted(safe_sqrt(design.weights), noise)
    )


def _variance_of_block(preconditioner: Preconditioner, phase: Float[Array, "q d"]) -> Array:
    """|φ R|², where φ holds the block's basis functions at a point."""
    block = preconditioner.block

    def at(phase: Array) -> Array:
        waves = phasor(matmul(phase, as_real(frequency_list(block.modes).T)))
        basis = waves.real + waves.imag if block.is_real else waves
        return jnp.sum(squared_modulus(matmul(basis, preconditioner.root)), axis=1)

    return in_chunks(at, phase, 4 * block.size)
