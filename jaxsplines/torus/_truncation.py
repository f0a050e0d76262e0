"""What a band leaves out of a fit to samples, and out of its variance.

The fit without a band has penalty_k · c_k = (Φᴴ W r)_k at every k, where r is its residual. So one
transform of the residuals estimates the modes of the *shell*, from the band's edge to twice that.
A solve then gives the change that they would make in the band's own modes, which near interpolation
is the larger part. Further shells are taken to fall off as the prior's variance in them does, geometrically.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._fourier.grids import fast_length, on_grid
from .._jax.arrays import as_real, epsilon, safe_divide, squared_modulus
from .._jax.reductions import max_abs
from .._jax.status import Code, StatusCode, fail_unless, first_failure
from ._band import Band, resized
from ._problem import Design
from ._system import System, rough_solve, times

# What a band that the library chose may leave out, as a share of the fit's range.
_TOLERANCE = 0.005
# The estimate is of the first order, and is seldom too low by more than this factor.
_SAFETY = 1.25
# The relative residual to which the change in the band is solved.
_ROUGH_RESIDUAL = 1e-4
# A frequency at which any operator has reached its asymptotic order.
_FAR = 2.0**16
# The chance that noise alone passes Fisher's test for a wave in the shell.
_FALSE_ALARM = 1e-4


class Truncation(NamedTuple):
    """The estimated error of a fit.

    Attributes:
        excess: The error as a multiple of what is allowed.
        decay: The factor by which doubling the band would multiply the error.
    """

    error: Float[Array, "..."]
    excess: Float[Array, "..."]
    decay: Float[Array, "..."]


def truncation(
    design: Design,
    system: System,
    u: Inexact[Array, "..."],
    pull: Inexact[Array, " m"],
    tests_for_wave: bool,
) -> Truncation:
    """The error of one channel's fit, whose weighted residuals are `pull`.

    Args:
        tests_for_wave: Whether λ was found in this band. A wave in the shell would then have been
            taken for noise, and so counts as an error at its full height.
    """
    band, wide = design.band, design.band.doubled()
    sums = wide.from_fourier(design.forward.adjoint(pull, wide.modes))
    shell = times(_in_shell(band, safe_divide(1, design.penalty(wide))), sums)
    b = design.right_hand_side(design.forward(wide.to_fourier(shell)))
    response = rough_solve(system, b, _ROUGH_RESIDUAL)
    decay = _decay(design, 1.5 * (max(band.modes) // 2))
    error = (
        _SAFETY
        * max_abs(_values(wide, shell - resized(response, wide.modes)))
        * _sum_of_shells(decay)
    )
    error = jnp.where(jnp.any(shell != 0), error, 0)
    if tests_for_wave:
        error = jnp.maximum(error, _height_of_wave(design, sums))
    values = _values(band, u)
    spread = jnp.maximum(jnp.ptp(values.real), jnp.ptp(values.imag))
    allowed = _TOLERANCE * spread + epsilon() ** 0.75 * max_abs(values)
    return Truncation(error, jnp.where(error > 0, error / allowed, 0), decay)


def check_truncation(design: Design, estimate: Truncation) -> StatusCode:
    return first_failure(
        fail_unless(_decay(design, _FAR) < 1 - epsilon() ** 0.5, Code.TOO_ROUGH),
        fail_unless(estimate.excess <= 1, Code.TRUNCATED),
    )


def variances_outside(design: Design) -> Float[Array, "..."]:
    """A⁻¹'s diagonal in the shell, scaled up to stand for all the modes outside the band."""
    band, wide = design.band, design.band.doubled()
    in_shell = _in_shell(band, safe_divide(1, design.penalty(wide) + _data_diagonal(design, wide)))
    return in_shell * _sum_of_shells(_decay(design, 1.5 * (max(band.modes) // 2)))


def _data_diagonal(design: Design, band: Band) -> Float[Array, "..."]:
    diagonal = design.forward.normal(design.weights, band.modes).diagonal(band.modes)
    return band.diagonal_from_fourier(diagonal)


def _decay(design: Design, frequency: float) -> Float[Array, ""]:
    """The prior's variance in the octave above twice this frequency, over that in the one below."""
    ndim = len(design.band.modes)
    k = as_real(np.round(frequency) * np.array([1, 2])[:, None, None] * np.eye(ndim))
    near, far = design.operator._at(k).log_gain
    return 2**ndim * jnp.max(jnp.exp(jnp.where(far < np.inf, near - far, -np.inf)))


def _sum_of_shells(decay: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.where(decay < 1, safe_divide(1, 1 - decay), np.inf)


def _in_shell(band: Band, values: Float[Array, "*k"]) -> Float[Array, "*k"]:
    is_in_band: Bool[Array, "*k"] = resized(jnp.ones(band.modes, bool), values.shape)
    return jnp.where(is_in_band, 0, values)


def _values(band: Band, u: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """The function on a grid with four points to its shortest wave."""
    return on_grid(band.to_fourier(u), tuple(fast_length(2 * n) for n in band.modes), band.is_real)


def _height_of_wave(design: Design, sums: Inexact[Array, "..."]) -> Float[Array, ""]:
    """The height of the residuals' strongest wave in the shell, or 0 if noise explains it.

    This is Fisher's (1929) test: the largest value of a periodogram, over their mean.
    """
    band, wide = design.band, design.band.doubled()
    diagonal = _in_shell(band, _data_diagonal(design, wide))
    power = squared_modulus(times(safe_divide(1, jnp.sqrt(diagonal)), wide.to_fourier(sums)))
    count = as_real(jnp.count_nonzero(diagonal))
    is_significant = jnp.max(power) * count > jnp.log(count / _FALSE_ALARM) * jnp.sum(power)
    return jnp.where(is_significant, jnp.sqrt(jnp.max(power) / jnp.sum(design.weights)), 0)
