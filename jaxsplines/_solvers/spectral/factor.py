"""The spectral solver's normal equations.

f is truncated to the modes |k| ≤ K, the band, with coefficients c of cosines and sines, prior
precisions ρ and measurements Φ. The other modes are treated as independent noise of variance v, a
nugget. Each datum then has the precision Π = w / (λ + w v), and the system of `interface.py`, with
a eliminated, reads

    (diag(ρ) + Φᵀ Π Φ) c = Φᵀ Π y,        a = Π (y - Φ c),        Cov(c) = (diag(ρ) + Φᵀ Π Φ)⁻¹.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Complex, Float, PyTree

from ..._fourier.transforms import transform_of
from ..._jax.arrays import as_real, epsilon, matmul, safe_divide, safe_sqrt
from ..._jax.control import fori_loop, linear_solve, or_else
from ..._jax.series import frequencies
from ..._jax.status import Code, StatusCode, WithStatus, fail_unless, first_failure
from ..._kernels.gram import features, has_exact_tail
from ..._kernels.truncation import OmittedModes, check_tail, omitted_modes
from ..._measurements.blocks import Block, split_rows
from ..._measurements.modes import has_modes
from ..._operators.base import spectrum
from ..interface import (
    Factor,
    Leverages,
    LikelihoodTerms,
    Solution,
    finite_leverages,
    finite_likelihood,
    prior_and_data_shares,
    row_lam,
)
from .conditioning import NormalTerms, can_use_qr, is_well_conditioned
from .design import QUERY_TOLERANCE_RATIO, SeriesDesign, SpectralState
from .errors import Errors, SeriesFit, bounds_suffice, error_bounds, error_estimates

# The relative rounding error allowed in a leave-one-out residual. It is small because the estimate
# of that error can be too low.
_LEFT_OUT_ROUNDING = 0.003
# The same in a leverage. Their errors partly cancel in the degrees of freedom.
_LEVERAGE_ROUNDING = 0.03


class _Fit(NamedTuple):
    """The unknowns x, the coefficients a, and the measurements Φ c."""

    x: Float[Array, " b"]
    a: Float[Array, " m"]
    measured: Float[Array, " m"]


class SpectralDesign(SeriesDesign):
    """`SeriesDesign` with its `factor`, which is added here to avoid a cycle of imports."""

    def factor(
        self, weights: Array, lam: Array, gamma2: Array | None, kept: PyTree = None
    ) -> "SpectralFactor":
        return SpectralFactor.of(self, weights, lam, gamma2, kept)


class SpectralFactor(Factor[Block]):
    """The normal equations in x, where c = S x: (diag(prior) + S Φᵀ Π Φ S) x = S Φᵀ Π y.

    Attributes:
        precisions: Π.
        force_factors: λ / (λ + w v), which multiplies a force.
        scales: The diagonal of S, which gives the matrix a diagonal of ones.
        prior: ρ S².
        null: Whether each column is a null mode.
        information: The diagonal of Φᵀ Π Φ.
        lower: The Cholesky factor of the matrix.
        fixed_lower: The same without derivatives, which a solve does not need of it.
        log_det_offset: The likelihood's `log_det`, less that of the matrix.
    """

    design: SpectralDesign
    precisions: Float[Array, " m"]
    force_factors: Float[Array, " m"]
    scales: Float[Array, " b"]
    prior: Float[Array, " b"]
    null: Bool[Array, " b"]
    information: Float[Array, " b"]
    lower: Float[Array, "b b"]
    fixed_lower: Float[Array, "b b"]
    log_det_offset: Float[Array, ""]

    @staticmethod
    def of(
        design: SpectralDesign, weights: Array, lam: Array, gamma2: Array | None, kept: PyTree
    ) -> "SpectralFactor":
        count, lams = design.cutoff + 1, row_lam(weights, lam)
        noise = lams + weights * design.nugget
        precisions = weights / noise
        # `solve_and_keep` keeps the information and the Cholesky factor.
        normal = None if kept else design.normal(precisions)
        information = kept[0] if normal is None else jnp.diag(normal)
        # The sine of frequency zero is a column of zeros. Any proper prior will do for it.
        k = jnp.tile(frequencies(count), 2).at[count].set(design.cutoff)
        mode_precisions, null = design.mode_precisions(k, gamma2)
        prior, data = prior_and_data_shares(mode_precisions)
        diagonal = jax.lax.stop_gradient(prior + data * information)
        log_det_offset = jnp.sum(jnp.log(noise))
        log_det_offset += jnp.sum(jnp.log(diagonal / jnp.where(null, 1, prior)))
        scales, prior = safe_sqrt(data / diagonal), prior / diagonal
        if normal is None:
            fixed = lower = kept[1]
        else:
            matrix = jnp.diag(prior) + scales[:, None] * normal * scales[None]
            cholesky = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
            fixed, lower = NormalTerms(design, precisions, scales, prior).factors(cholesky)
        return SpectralFactor(
            design,
            precisions,
            lams / noise,
            scales,
            prior,
            null,
            information,
            lower,
            jax.lax.stop_gradient(fixed),
            log_det_offset,
        )

    def _for_solves(self) -> "SpectralFactor":
        """The factor without what only the likelihood needs, which a loop would keep alive."""
        return self.replace(lower=self.fixed_lower, log_det_offset=as_real(0))

    def _invert(self, rhs: Float[Array, " b"]) -> Float[Array, " b"]:
        """Solves the normal equations. Its derivatives take products with Φ, and no matrix."""
        design, lower = self.design, self.fixed_lower

        def product(x: Array) -> Array:
            weighted = self.precisions * design.apply(self._series(x))
            return self.prior * x + self._rhs(weighted)

        return linear_solve(product, rhs, lambda _, b: cho_solve((lower, True), b), symmetric=True)

    def _rhs(self, v: Float[Array, " m"]) -> Float[Array, " b"]:
        """S Φᵀ v."""
        sums = self.design.sums(v, self.design.cutoff + 1).at[1:].multiply(2**0.5)
        return self.scales * jnp.concatenate([sums.real, -sums.imag.at[0].set(0)])

    def _series(self, x: Float[Array, " b"]) -> Complex[Array, " k"]:
        cosines, sines = jnp.split(self.scales * x, 2)
        return jax.lax.complex(cosines, -sines.at[0].set(0)).at[1:].multiply(0.5**0.5)

    def _fit(self, y: Array, force: Array | None) -> _Fit:
        force_term = jnp.zeros_like(y) if force is None else self.force_factors * force
        fit = _Fit(jnp.zeros_like(self.scales), self.precisions * y + force_term, jnp.zeros_like(y))
        # The normal equations square the condition number; in float32 a second pass is needed.
        for _ in range(1 if y.dtype.itemsize == 8 else 2):
            fit = self._refined(fit, y, force_term)

        def refined_more(factor: SpectralFactor, fit: _Fit, *data: Array) -> _Fit:
            return fori_loop(0, 3, lambda _, fit: factor._refined(fit, *data), fit)

        # An ill-conditioned system gets more passes. The derivatives come from those above, through
        # x - old, which is zero.
        factor, detached, *data = jax.lax.stop_gradient((self._for_solves(), fit, y, force_term))
        is_accurate = is_well_conditioned(factor.fixed_lower)
        refined = or_else(is_accurate, detached, refined_more, factor, detached, *data)
        return jax.tree.map(lambda x, old, new: new + (x - old), fit, detached, refined)

    def _step(self, x: Array, a: Array) -> Float[Array, " b"]:
        """The correction to x from the residual of the normal equations."""
        return self._invert(self._rhs(a) - self.prior * x)

    def _refined(self, fit: _Fit, y: Array, force_term: Array) -> _Fit:
        """One pass of iterative refinement."""
        x = fit.x + self._step(fit.x, fit.a)
        measured = self.design.apply(self._series(x))
        return _Fit(x, self.precisions * (y - measured) + force_term, measured)

    def solve(self, y: Array, force: Array | None = None) -> Solution:
        x, a, measured = self._fit(y, force)
        series, nugget = self._series(x), self.design.nugget
        roughness = jnp.sum(jnp.where(self.null, 0, self.prior * x**2)) + jnp.sum(nugget * a**2)
        errors = SpectralFactor._errors(*jax.lax.stop_gradient((self._for_solves(), x, a)))
        truncation, rounding, allowed, error_series = errors
        code = first_failure(
            fail_unless((rounding <= allowed) | (rounding < truncation), Code.SINGULAR),
            fail_unless(truncation + rounding <= allowed, Code.TRUNCATED),
        )
        state = SpectralState(series, roughness, error_series)
        return Solution(a, measured + nugget * a, state, code, truncation + rounding)

    def solve_and_keep(self, y: Array, force: Array | None = None) -> tuple[Solution, PyTree]:
        return self.solve(y, force), (self.information, self.lower)

    def _errors(self, x: Array, a: Array) -> Errors:
        """Estimates of the errors, unless filters remove the tail and cheap bounds suffice."""
        design = self.design
        fit = SeriesFit(self._series(x), self._series(self._step(x, a)), a, self.precisions)
        if not all(block.filters for block in design.blocks):
            return self._error_estimates(fit)
        bounds = error_bounds(design, fit)
        return or_else(
            bounds_suffice(design, bounds), bounds, SpectralFactor._error_estimates, self, fit
        )

    def _error_estimates(self, fit: SeriesFit) -> Errors:
        def solve(rows: Array) -> Array:
            return self._series(cho_solve((self.fixed_lower, True), self._rhs(rows)))

        return error_estimates(self.design, fit, solve)

    def _omitted(self) -> OmittedModes:
        design = self.design
        return omitted_modes(design.operator, design.blocks, self.precisions, design.cutoff)

    def _check_variances(self, queries: Block, variances: Float[Array, " q"]) -> StatusCode:
        """Whether the omitted modes leave the variances accurate.

        The data would have explained the fraction s / (1 + s) of the variance of a mode whose
        signal-to-noise ratio is s.
        """
        design, (k, multiplicity, ratio) = self.design, self._omitted()
        # `ratio` ignores any Fourier samples among the data, so assume that they explain a mode.
        may_be_measured = queries.measures_single_modes and has_modes(design.blocks)

        def explained(at: Array) -> Array:
            share = 1 if may_be_measured else jnp.interp(jnp.abs(at), k, ratio / (1 + ratio))
            return share * spectrum(design.operator, at)

        error = queries.tail_variances(explained, design.cutoff, k, multiplicity)
        code = fail_unless(
            error <= QUERY_TOLERANCE_RATIO * design.tolerance * variances, Code.TRUNCATED
        )
        if has_exact_tail(design.operator, (queries,)):
            return code
        band = design.variance_band((queries,), design.cutoff)
        return first_failure(code, check_tail(design.operator, queries, (queries,), band))

    def likelihood_terms(self, y: Array) -> WithStatus[LikelihoodTerms]:
        x, a, measured = self._fit(y, None)
        log_det = self.log_det_offset + 2 * jnp.sum(jnp.log(jnp.diag(self.lower)))
        misfit = jnp.sum(a * (y - measured)) + jnp.sum(self.prior * x**2)
        terms, code = finite_likelihood(log_det, misfit)
        return WithStatus(terms, first_failure(code, self._omitted().check_likelihood()))

    def _whitened(self, columns: Float[Array, "q b"]) -> Float[Array, "b q"]:
        """The columns times S, solved with the Cholesky factor. Their squares sum to variances."""
        return solve_triangular(self.lower, self.scales[:, None] * columns.T, lower=True)

    def _band_covariance(self) -> Float[Array, "b b"]:
        half = self._whitened(as_real(jnp.eye(len(self.scales))))
        return matmul(half.T, half)

    def _band_variances(self, queries: Block) -> Float[Array, " q"]:
        """As sums of squares. `Transform.diagonal` is faster for many queries, but it cancels."""
        k = frequencies(self.design.cutoff + 1)
        return queries.in_chunks(
            lambda rows: jnp.sum(self._whitened(features(rows, k)) ** 2, axis=0), len(self.scales)
        )

    def _condition(self) -> Float[Array, ""]:
        """The factor by which a leverage's rounding grows. QR takes its square root."""
        factor = jax.lax.stop_gradient(self)
        condition = jnp.max(safe_divide(jnp.diag(factor._band_covariance()), factor.scales**2))
        return jnp.sqrt(condition) if can_use_qr(self.design) else condition

    def leverages(self) -> WithStatus[Leverages]:
        design = self.design
        if can_use_qr(design):
            # 1 - leverage needs the accuracy of QR, even if the solve did not.
            terms = NormalTerms(design, self.precisions, self.scales, self.prior)
            accurate = self.replace(lower=terms.refined_factor(self.fixed_lower))
            variances = list(map(accurate._band_variances, design.blocks))
        else:
            covariance = self._band_covariance()
            variances = [transform.diagonal(covariance) for transform in design.transforms]
        leverage = self.precisions * jnp.concatenate(variances)
        slope = self.precisions * (1 - leverage)
        leverages, code = finite_leverages(leverage + design.nugget * slope, slope)
        has_digits = fail_unless(epsilon() * self._condition() <= _LEVERAGE_ROUNDING, Code.SINGULAR)
        return WithStatus(
            leverages, first_failure(code, has_digits, self._omitted().check_likelihood())
        )

    def check_left_out(self, leverages: Leverages) -> StatusCode:
        """Whether 1 - leverage, a difference here, is well above its rounding."""
        rounding = epsilon() * self._condition() * self.precisions * leverages.of_fitted
        return fail_unless(
            rounding <= _LEFT_OUT_ROUNDING * leverages.of_coefficients, Code.SINGULAR
        )

    def variance(self, queries: Block) -> WithStatus[Float[Array, " q"]]:
        design, cutoff = self.design, self.design.cutoff
        if queries.size > 4 * cutoff and self.scales.dtype.itemsize == 8 and not can_use_qr(design):
            band = transform_of(queries, cutoff + 1).diagonal(self._band_covariance())
        else:
            band = self._band_variances(queries)
        variances = band + queries.diagonal_of(
            lambda rows: design.omitted_covariance(rows, rows), design.band(queries)
        )
        return WithStatus(variances, self._check_variances(queries, variances))

    def covariance(self, queries: tuple[Block, ...]) -> WithStatus[Float[Array, "q q"]]:
        design, k = self.design, frequencies(self.design.cutoff + 1)
        half = self._whitened(jnp.concatenate([features(block, k) for block in queries]))
        tail = jnp.block([[design.omitted_covariance(a, b) for b in queries] for a in queries])
        covariance = matmul(half.T, half) + tail
        variances = split_rows(jnp.diag(covariance), [block.size for block in queries])
        return WithStatus(
            covariance, first_failure(*map(self._check_variances, queries, variances))
        )
