"""How far a fitted series is from the exact fit, through truncation and through rounding.

The notation is that of `factor.py`. ĥ₀[k] is mode k's prior variance, and ν(e_k) its measurement.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ..._jax.arrays import as_complex, as_real, epsilon
from ..._jax.series import frequencies, one_sided, values_on_grid
from ..._kernels.bandwidth import is_negligible
from ..._kernels.symbol import probes
from ..._operators.base import spectrum
from .design import CHECKED_MULTIPLE, SeriesDesign

# A margin for the terms of higher order, and for maxima that are taken on a grid.
_SAFETY_FACTOR = 2
# A bound on the truncation error that is under this share of the error allowed needs no refining.
# That leaves room for a derivative, which amplifies the error.
_NEGLIGIBLE = 1e-4


class SeriesFit(NamedTuple):
    """f's Fourier coefficients, the correction that one more refinement would make, a, and Π."""

    series: Complex[Array, " k"]
    step: Complex[Array, " k"]
    a: Float[Array, " m"]
    precisions: Float[Array, " m"]


class Errors(NamedTuple):
    """f's largest errors from truncation and rounding, the error allowed, and `error_series`."""

    truncation: Float[Array, ""]
    rounding: Float[Array, ""]
    allowed: Float[Array, ""]
    series: Complex[Array, " k"]


def error_bounds(design: SeriesDesign, fit: SeriesFit) -> Errors:
    """The errors by the triangle inequality.

    An omitted mode is at most ĥ₀[k] Σ |a| |ν(e_k)|. Together they change measurement i by at most
    δ_i = √v_i Σ_j √v_j |a_j|, and fitting that shifts the band by at most √(Σ ĥ₀ · Σ Π δ²).
    """
    series, step, a, precisions = fit

    def omitted(k: Array) -> Array:
        parts = zip(design.blocks, design.with_rows(a), strict=True)
        sums = sum(block.envelope(k) * jnp.sum(jnp.abs(part)) for block, (_, part) in parts)
        return jnp.where(k > design.cutoff, spectrum(design.operator, k), 0) * sums

    def sum_of_amplitudes(series: Array) -> Array:
        return jnp.sum(jnp.abs(one_sided(series)))

    k, spacing = map(as_real, probes(design.cutoff, design.n_checked))
    band_variance = 2 * jnp.sum(spectrum(design.operator, frequencies(design.cutoff + 1)))
    shift = jnp.sqrt(band_variance * jnp.sum(precisions * design.nugget))
    shift *= jnp.sum(jnp.sqrt(design.nugget) * jnp.abs(a))
    least_range = 2 * jnp.max(jnp.abs(series[1:]))
    return Errors(
        _SAFETY_FACTOR * (2 * jnp.sum(spacing * omitted(k)) + shift),
        _SAFETY_FACTOR * sum_of_amplitudes(step) + 100 * epsilon() * sum_of_amplitudes(series),
        design.tolerance * least_range,
        as_complex(omitted(frequencies(design.n_checked))),
    )


def error_estimates(
    design: SeriesDesign, fit: SeriesFit, solve: Callable[[Array], Array]
) -> Errors:
    """The errors from the next modes themselves, which are ĥ₀[k] Σ a conj(ν(e_k)).

    Fitting them would also have shifted the band, which is the larger error in a gap between
    the data.

    Args:
        solve: The series that solves the normal equations for Φᵀ v, given v.
    """
    (series, step, a, precisions), count = fit, design.cutoff + 1

    def values(series: Array) -> Array:
        return values_on_grid(series, 4 * CHECKED_MULTIPLE * design.cutoff)

    def largest(series: Array) -> Array:
        return jnp.max(jnp.abs(values(series)))

    k = frequencies(design.n_checked)
    omitted = as_complex(jnp.where(k < count, 0, spectrum(design.operator, k)))
    omitted *= design.sums(a, len(k))
    shift = solve(precisions * (design.apply(omitted) - design.nugget * a))

    # The unchecked modes are covered twice: by `tail_ratio`, and by the worst case, in which a is a
    # single sinusoid.
    far = as_real(probes(design.cutoff)[0])
    is_farther, tail_ratio, worst_single_mode = far >= len(k), as_real(1), 0
    for block, (_, part) in zip(design.blocks, design.with_rows(a), strict=True):
        terms = spectrum(design.operator, far) * block.envelope(far)
        tail_ratio = jnp.maximum(tail_ratio, design.tail_ratio(block))
        worst_single_mode += 2 * jnp.max(jnp.where(is_farther, terms, 0)) * jnp.sum(jnp.abs(part))

    f = values(series)
    rounding = 100 * epsilon() * jnp.max(jnp.abs(f))
    return Errors(
        _SAFETY_FACTOR * tail_ratio * (largest(omitted) + largest(shift)) + worst_single_mode,
        _SAFETY_FACTOR * largest(step) + rounding,
        design.tolerance * jnp.ptp(f) + 100 * rounding,
        omitted.at[:count].set(-shift),
    )


def bounds_suffice(design: SeriesDesign, bounds: Errors) -> Bool[Array, ""]:
    """Whether filters leave so little of the omitted modes that these bounds need no refining."""
    k = frequencies(design.n_checked)
    suffice = bounds.truncation <= _NEGLIGIBLE * (bounds.allowed - bounds.rounding)
    for block in design.blocks:
        suffice &= jnp.all(is_negligible(block.envelope(k))[design.cutoff + 1 :])
    return suffice
