"""What a band leaves out of a fit to samples, and out of its variance.

The fit without a band has penalty_k · c_k = (Φᴴ W r)_k at every k, where r is its residual. So one
transform of the residuals estimates the modes of the *shell*, from the band's edge to twice that.
A solve then gives the change that they would make in the band's own modes, which near interpolation
is the larger part. Further shells are taken to fall off as the prior's variance in them does,
geometrically.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact

from .._fourier import gridding
from .._fourier.grids import fast_length, on_grid
from .._jax.arrays import as_real, epsilon, safe_divide
from .._jax.control import select
from .._jax.reductions import max_abs
from .._jax.status import Code, StatusCode, fail_unless, first_failure
from ._arrays import times, weighted
from ._band import Band, frequencies, resized
from ._forward.base import NormalOperator
from ._periodogram import significant_peaks
from ._problem import Problem
from ._system import rough_solve

# What a band that the library chose may leave out, as a share of the fit's range.
_TOLERANCE = 0.005
# The estimate is of the first order, and is seldom too low by more than this factor.
_SAFETY = 1.25
# The relative residual to which the change in the band is solved.
_RESIDUAL = 1e-4
# The residuals' periodogram has at least this many modes on each axis, in 1, 2 and 3 dimensions.
_SCANNED_LENGTH = 16383, 511, 63
# It uses at most this many rows: enough to detect a sinusoid whose amplitude is 6 % of the noise.
_SCANNED_ROWS = 2**15
# A frequency at which any operator has reached its asymptotic order.
_FAR = 2.0**16


class Truncation(NamedTuple):
    """The estimated error of a fit.

    Attributes:
        excess: The error as a multiple of what is allowed, for the axis with the most energy past
            the band's edge. The other axes have less, in proportion.
        decay: The factor by which doubling the band would multiply the error.
    """

    error: Float[Array, "..."]
    excess: Float[Array, "... d"]
    decay: Float[Array, "..."]


def with_shell(
    problem: Problem, z: Inexact[Array, " m"]
) -> tuple[NormalOperator, Inexact[Array, "..."]]:
    """ΦᴴWΦ, and Φᴴ z in the unknowns, on the band and its shell."""
    normal, sums = problem.forward.with_shell(problem.weights, z, problem.band)
    return normal, problem.band.doubled().from_fourier(sums)


def truncation(
    problem: Problem,
    normal: NormalOperator,
    u: Inexact[Array, "..."],
    residual_sums: Inexact[Array, "..."],
    residuals: Inexact[Array, " m"] | None,
) -> Truncation:
    """The error of one channel's fit.

    Args:
        normal: ΦᴴWΦ, from `with_shell`.
        residual_sums: Φᴴ W r, in the unknowns of the band and its shell.
        residuals: r, if λ was found in this band. A signal outside it would then have been taken
            for noise, and so counts as an error at its own size.
    """
    band, wide = problem.band, problem.band.doubled()
    shell = times(_in_shell(band, safe_divide(1, problem.penalty(wide))), residual_sums)
    system = problem.system(normal.within(band.modes))
    change_in_band = rough_solve(
        system, resized(normal.of_unknowns(wide, shell), band.modes), _RESIDUAL
    )
    decay = _decay_past_edge(problem)
    error = _SAFETY * max_abs(_values(wide, shell - resized(change_in_band, wide.modes)))
    error = jnp.where(error > 0, error * _sum_of_shells(decay), error)
    shares = _shares_of_axes(band, shell)
    if residuals is not None:
        peaks = _peaks_outside(problem, residuals)
        of_peaks = max_abs(peaks), _shares_of_axes(band, peaks), jnp.zeros_like(decay)
        error, shares, decay = select(of_peaks[0] > error, of_peaks, (error, shares, decay))
    values = _values(band, u)
    spread = jnp.maximum(jnp.ptp(values.real), jnp.ptp(values.imag))
    # The second term lets a constant fit pass, whose error is a few roundings.
    allowed = _TOLERANCE * spread + epsilon() ** 0.75 * max_abs(values)
    return Truncation(
        error, jnp.where((error == 0) | (shares == 0), 0, error / allowed * shares), decay
    )


def _shares_of_axes(band: Band, shell: Inexact[Array, "..."]) -> Float[Array, " d"]:
    """The size of the shell past the band's edge on each axis, as a share of the largest."""
    is_past = jnp.abs(frequencies(shell.shape)) > jnp.expand_dims(
        as_real(band.modes) // 2, range(shell.ndim)
    )
    energy = safe_divide(jnp.abs(shell), max_abs(shell))[..., None] ** 2
    sizes = jnp.sqrt(jnp.sum(jnp.where(is_past, energy, 0), axis=range(shell.ndim)))
    return safe_divide(sizes, jnp.max(sizes))


def check_truncation(problem: Problem, estimate: Truncation) -> StatusCode:
    return first_failure(
        fail_unless(_decay(problem, _FAR) < 1 - epsilon() ** 0.5, Code.TOO_ROUGH),
        fail_unless((estimate.excess <= 1) & ~jnp.isnan(estimate.error), Code.TRUNCATED),
    )


def variances_outside(problem: Problem) -> Float[Array, "..."]:
    """A⁻¹'s diagonal in the shell, scaled up to stand for all the modes outside the band."""
    band, wide = problem.band, problem.band.doubled()
    in_shell = _in_shell(
        band, safe_divide(1, problem.penalty(wide) + _data_diagonal(problem, wide))
    )
    return in_shell * _sum_of_shells(_decay_past_edge(problem))


def _data_diagonal(problem: Problem, band: Band) -> Float[Array, "..."]:
    diagonal = problem.forward.normal(problem.weights, band.modes).diagonal(band.modes)
    return band.diagonal_from_fourier(diagonal)


def _decay_past_edge(problem: Problem) -> Float[Array, ""]:
    """The decay from the shell, whose middle is at 1.5 times the band's edge, to the next."""
    return _decay(problem, 1.5 * (np.array(problem.band.modes) // 2))


def _decay(problem: Problem, edges: np.ndarray | float) -> Float[Array, ""]:
    """The prior's variance in the octave around twice these frequencies, over that around them."""
    ndim = len(problem.band.modes)
    k = as_real(np.round(edges) * np.array([1, 2])[:, None, None] * np.eye(ndim))
    near, far = problem.operator._at(k).log_squared_gain
    return 2**ndim * jnp.max(jnp.exp(jnp.where(far < np.inf, near - far, -np.inf)))


def _sum_of_shells(decay: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.where(decay < 1, safe_divide(1, 1 - decay), np.inf)


def _in_shell(band: Band, values: Float[Array, "*k"]) -> Float[Array, "*k"]:
    return jnp.where(band.mask_in(values.shape), 0, values)


def _values(band: Band, u: Inexact[Array, "..."]) -> Inexact[Array, "..."]:
    """The function on a grid with four points to its shortest wave."""
    return on_grid(band.to_fourier(u), tuple(fast_length(2 * n) for n in band.modes), band.is_real)


def _peaks_outside(problem: Problem, residuals: Inexact[Array, " m"]) -> Float[Array, "..."]:
    """The size, in the data, of each significant peak of the residuals outside the band."""
    band, stride = problem.band, -(-len(residuals) // _SCANNED_ROWS)
    modes = tuple(max(n, _SCANNED_LENGTH[len(band.modes) - 1]) for n in band.doubled().modes)
    weights, phase = problem.weights[::stride], problem.forward.thinned_points(stride)
    sums = gridding.sums(phase, weighted(weights, residuals[::stride]), modes)
    power = significant_peaks(sums, _in_shell(band, jnp.full(modes, jnp.sum(weights))))
    return jnp.sqrt(safe_divide(power, jnp.sum(weights)))
