"""The spectral solver's normal equations, and the estimate of its error."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Complex, Float

from ..._core.arrays import as_complex, as_real, divide, epsilon, matmul, root
from ..._core.series import values_on_grid
from ..._core.status import Code, first_failure, unless
from ..._kernels.gram import features, tail_gram, tail_variance
from ..._kernels.symbol import probes
from ..._measurements.blocks import Block, Points, Windows
from ..._measurements.modes import Modes
from ..._operators.base import energy, is_null, spectrum
from ..interface import Factor, Solution, row_lam, shares
from .transforms import frequencies, transform_of

if TYPE_CHECKING:
    from .solver import SpectralDesign
else:
    SpectralDesign = Any

# The error estimate computes the omitted modes up to this multiple of the cut-off.
_REACH = 4
_SAFETY = 2


class SpectralFactor(Factor):
    """(diag(prior) + S Φᵀ Π Φ S) x = S Φᵀ Π y, for the coefficients S x of cosines and sines.

    Attributes:
        precisions: Π, which is w / (λ + w · nugget).
        compliance: The share of a force that the nugget does not take.
        scales: S, which gives the matrix a diagonal of ones.
        constant: What the log-determinant holds besides the matrix's own.
    """

    design: SpectralDesign
    precisions: Float[Array, " m"]
    compliance: Float[Array, " m"]
    scales: Float[Array, " b"]
    prior: Float[Array, " b"]
    null: Bool[Array, " b"]
    matrix: Float[Array, "b b"]
    lower: Float[Array, "b b"]
    constant: Float[Array, ""]

    @staticmethod
    def of(design: Any, weights: Array, lam: Array, gamma2: Array | None) -> "SpectralFactor":
        count, diagonal = design.cutoff + 1, row_lam(weights, lam)
        noise = diagonal + weights * design.nugget
        normal = sum(one.normal(part, count) for one, part in design.each(weights / noise))
        # The sine of frequency zero is a column of zeros; it borrows the prior of another.
        k = jnp.tile(frequencies(count), 2).at[count].set(design.cutoff)
        null = is_null(design.operator, k)
        prior, data = shares(
            jnp.where(null, 0 if gamma2 is None else gamma2, energy(design.operator, k))
        )
        pivots = jax.lax.stop_gradient(prior + data * jnp.diag(normal))
        scales = root(data / pivots)
        matrix = jnp.diag(prior / pivots) + scales[:, None] * normal * scales[None]
        constant = jnp.sum(jnp.log(noise)) + jnp.sum(jnp.log(pivots / jnp.where(null, 1, prior)))
        lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return SpectralFactor(
            design,
            weights / noise,
            diagonal / noise,
            scales,
            prior / pivots,
            null,
            matrix,
            lower,
            constant,
        )

    def _invert(self, rhs: Float[Array, " b"]) -> Float[Array, " b"]:
        lower = jax.lax.stop_gradient(self.lower)
        return jax.lax.custom_linear_solve(
            lambda x: matmul(self.matrix, x),
            rhs,
            solve=lambda _, rhs: cho_solve((lower, True), rhs),
            symmetric=True,
        )

    def _rhs(self, sums: Complex[Array, " k"]) -> Float[Array, " b"]:
        """S Φᵀ v, from the sums of v."""
        sums = sums[: self.design.cutoff + 1].at[1:].multiply(2**0.5)
        return self.scales * jnp.concatenate([sums.real, -sums.imag.at[0].set(0)])

    def _series(self, x: Float[Array, " b"]) -> Complex[Array, " k"]:
        cosines, sines = jnp.split(self.scales * x, 2)
        return jax.lax.complex(cosines, -sines.at[0].set(0)).at[1:].multiply(0.5**0.5)

    def _fit(self, y: Array, force: Array | None) -> tuple[Array, Array, Array]:
        """x, a, and the measurements of the series."""
        design, count = self.design, self.design.cutoff + 1
        push = 0 if force is None else self.compliance * force
        x, a, measured = 0, self.precisions * y + push, 0
        # The normal equations square the condition number; in float32 a second pass is needed.
        for _ in range(1 if y.dtype.itemsize == 8 else 2):
            step = self._invert(self._rhs(design.sums(a, count)) - self.prior * x)
            x, measured = x + step, measured + design.apply(self._series(step))
            a = self.precisions * (y - measured) + push
        return as_real(x), a, as_real(measured)

    def solve(self, y: Array, force: Array | None = None) -> Solution:
        x, a, measured = self._fit(y, force)
        series, nugget = self._series(x), self.design.nugget
        roughness = jnp.sum(jnp.where(self.null, 0, self.prior * x**2)) + jnp.sum(nugget * a**2)
        omitted, rounding, allowed = SpectralFactor._errors(*jax.lax.stop_gradient((self, x, a)))
        code = first_failure(
            unless((rounding <= allowed) | (rounding < omitted), Code.SINGULAR),
            unless(omitted + rounding <= allowed, Code.TRUNCATED),
        )
        return Solution(a, measured + nugget * a, (series, roughness), code, omitted + rounding)

    def _errors(self, x: Array, a: Array) -> tuple[Array, Array, Array]:
        """The largest errors in f from truncation and from rounding, and what is allowed.

        The coefficients a give the omitted modes. Had they been there, the band would have moved
        too, which across a gap in the data is the larger effect.
        """
        design, count = self.design, self.design.cutoff + 1

        def values(series: Array) -> Array:
            return values_on_grid(series, 4 * _REACH * design.cutoff)

        def largest(series: Array) -> Array:
            return jnp.max(jnp.abs(values(series)))

        k = frequencies(_REACH * count)
        sums = design.sums(a, len(k))
        omitted = as_complex(jnp.where(k < count, 0, spectrum(design.operator, k))) * sums
        missed = self.precisions * (design.apply(omitted) - design.nugget * a)
        shift = self._series(self._invert(self._rhs(design.sums(missed, count))))
        step = self._series(self._invert(self._rhs(sums) - self.prior * x))

        # Farther modes: the same pattern continued, or one tone that all of a supports.
        far, spacing = map(as_real, probes(design.cutoff))
        is_farther, growth, tone = far >= len(k), as_real(1), 0
        for block, (_, part) in zip(design.blocks, design.each(a), strict=True):
            strength = spectrum(design.operator, far) * _envelope(block, far)
            near = jnp.sum(jnp.where(is_farther, 0, spacing * strength))
            growth = jnp.maximum(growth, divide(jnp.sum(spacing * strength), near))
            tone += 2 * jnp.max(jnp.where(is_farther, strength, 0)) * jnp.sum(jnp.abs(part))

        f = values(self._series(x))
        noise = 100 * epsilon() * jnp.max(jnp.abs(f))
        return (
            _SAFETY * growth * (largest(omitted) + largest(shift)) + tone,
            _SAFETY * largest(step) + noise,
            design.tolerance * jnp.ptp(f) + 100 * noise,
        )

    def evidence(self, y: Array) -> tuple[Array, Array]:
        x, a, measured = self._fit(y, None)
        log_det = self.constant + 2 * jnp.sum(jnp.log(jnp.diag(self.lower)))
        return log_det, jnp.sum(a * (y - measured)) + jnp.sum(self.prior * x**2)

    def _whitened(self, columns: Float[Array, "q b"]) -> Float[Array, "b q"]:
        return solve_triangular(self.lower, self.scales[:, None] * columns.T, lower=True)

    def _band_covariance(self) -> Float[Array, "b b"]:
        half = self._whitened(as_real(jnp.eye(len(self.scales))))
        return matmul(half.T, half)

    def influence(self) -> tuple[Array, Array]:
        covariance = self._band_covariance()
        spread = jnp.concatenate([one.diagonal(covariance) for one in self.design.transforms])
        leverage = self.precisions * spread
        slope = self.precisions * (1 - leverage)
        return leverage + self.design.nugget * slope, slope

    def variance(self, queries: Points) -> Float[Array, " q"]:
        operator, cutoff = self.design.operator, self.design.cutoff

        def in_band(rows: Points) -> Array:
            return jnp.sum(self._whitened(features(rows, frequencies(cutoff + 1))) ** 2, axis=0)

        # One series for all queries is faster, but where the variance is small it cancels.
        if queries.size > 4 * cutoff and self.scales.dtype.itemsize == 8:
            band = transform_of(queries, cutoff + 1).diagonal(self._band_covariance())
        else:
            band = queries.in_chunks(in_band, len(self.scales))
        return band + tail_variance(operator, queries, cutoff)

    def covariance(self, queries: Points) -> Float[Array, "q q"]:
        operator, cutoff = self.design.operator, self.design.cutoff
        half = self._whitened(features(queries, frequencies(cutoff + 1)))
        return matmul(half.T, half) + tail_gram(operator, queries, queries, cutoff)


def _envelope(block: Block, k: Float[Array, " k"]) -> Float[Array, " k"]:
    """A bound on |ν_m(e_k)| over the block."""
    if isinstance(block, Points):
        return jnp.abs(block.slope(k) * block.gain(k))
    if isinstance(block, Windows):
        return jnp.abs(block.gain(k)) / jnp.maximum(1, np.pi * k * jnp.min(block.width))
    if isinstance(block, Modes):  # They may lie between the probes.
        return jnp.abs(block.gain(k))
    return jnp.max(jnp.abs(block.response(k)), axis=0)
