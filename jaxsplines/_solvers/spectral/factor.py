"""The spectral solver's normal equations, and the estimates of their error.

f is truncated to the modes |k| ≤ K, the band, with coefficients c of cosines and sines, prior
precisions ρ and measurements Φ. The other modes are treated as independent noise of variance v, a
nugget. Each datum then has the precision Π = w / (λ + w v), and the system of `interface.py`, with
a eliminated, reads

    (diag(ρ) + Φᵀ Π Φ) c = Φᵀ Π y,        a = Π (y - Φ c),        Cov(c) = (diag(ρ) + Φᵀ Π Φ)⁻¹.
"""

from collections.abc import Iterator
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Bool, Complex, Float, PyTree

from ..._fourier.transforms import Transform, transform_of
from ..._jax.arrays import (
    as_complex,
    as_real,
    epsilon,
    matmul,
    safe_divide,
    safe_sqrt,
    squared_modulus,
)
from ..._jax.autodiff import with_derivatives_of
from ..._jax.control import fori_loop, linear_solve, or_else
from ..._jax.series import coefficients_at, frequencies, one_sided, values_on_grid
from ..._jax.status import (
    OK,
    Code,
    StatusCode,
    WithStatus,
    fail_unless,
    first_failure,
    zeros_if_failed,
)
from ..._kernels.bandwidth import is_negligible
from ..._kernels.gram import features, has_exact_tail, tail_gram
from ..._kernels.symbol import probes
from ..._kernels.truncation import OmittedModes, check_tail, omitted_modes
from ..._measurements.blocks import Block, Points, split_rows
from ..._measurements.modes import has_modes
from ..._operators.base import spectrum
from ..interface import (
    Design,
    Factor,
    Leverages,
    LikelihoodTerms,
    Solution,
    finite_leverages,
    finite_likelihood,
    prior_and_data_shares,
    row_lam,
)

# The error estimate computes the modes up to this multiple of the cut-off, and extrapolates beyond.
_CHECKED_MULTIPLE = 4
# The estimate is of first order, and its maximum is taken on a grid, so it is doubled.
_SAFETY_FACTOR = 2
# The error allowed in a variance or a derivative, as a multiple of the fit's tolerance. Both depend
# more on high frequencies than f does.
_QUERY_TOLERANCE_RATIO = 10
# The relative rounding error allowed in a leave-one-out residual. It is small because the estimate
# of that error can be too low.
_LEFT_OUT_ROUNDING = 0.003
# Above this pivot of the Cholesky factor, the normal equations lose only a few digits.
_LEAST_PIVOT = 0.03
# The most entries in a matrix that is formed and factored by QR.
_LARGEST_QR = 2**22
# A bound on the truncation error that is under this share of the error allowed needs no refining.
# That leaves room for a derivative, which amplifies the error.
_NEGLIGIBLE = 1e-4
# The entries of Φ and of the normal matrix, over a group of a batch, that stay in a CPU's cache.
_CACHED_ENTRIES = 2**17


# x, a, and the measurements of the series.
_Fit = tuple[Float[Array, " b"], Float[Array, " m"], Float[Array, " m"]]


class SpectralState(NamedTuple):
    """A solution's state: f's Fourier coefficients for k = 0..K, ‖Lf‖², and the estimated error.

    `error_series` is the exact series minus this one, for the first `n_checked` modes.
    """

    series: Complex[Array, "..."]
    roughness: Float[Array, "..."]
    error_series: Complex[Array, "..."]


class _Errors(NamedTuple):
    """f's largest errors from truncation and rounding, the error allowed, and `error_series`."""

    truncation: Float[Array, ""]
    rounding: Float[Array, ""]
    allowed: Float[Array, ""]
    series: Complex[Array, " k"]


class SpectralDesign(Design):
    """Φ, as a transform for each block, and the variance `nugget` of the modes past `cutoff`."""

    transforms: tuple[Transform, ...]
    nugget: Float[Array, " m"]
    cutoff: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def factor(
        self, weights: Array, lam: Array, gamma2: Array | None, kept: PyTree = None
    ) -> "SpectralFactor":
        return SpectralFactor.of(self, weights, lam, gamma2, kept)

    @property
    def group_size(self) -> int:
        n_columns = 2 * (self.cutoff + 1)
        return max(1, _CACHED_ENTRIES // (n_columns * (n_columns + len(self.nugget))))

    def guard_gradient(
        self, solution: Solution, arguments: PyTree, code: StatusCode
    ) -> tuple[Solution, PyTree]:
        return zeros_if_failed(solution, code), arguments

    def widened(self) -> "SpectralDesign | None":
        """Widening helps only variances, and only if the series is short. It is tried once."""
        is_short = self.cutoff < self.band(self.blocks[0]) and not self.least_band
        return super().widened() if is_short else None

    def supports_variances_of(self, queries: tuple[Block, ...]) -> bool:
        return all(block.least_cutoff <= self.cutoff for block in queries)

    def with_rows(self, rows: Array) -> Iterator[tuple[Transform, Array]]:
        return zip(self.transforms, split_rows(rows, [b.size for b in self.blocks]), strict=True)

    def variance_band(self, queries: tuple[Block, ...], cutoff: int) -> int:
        return max(cutoff, *map(self.band, queries))

    def omitted_covariance(self, left: Block, right: Block) -> Float[Array, "m n"]:
        """The prior covariance that the modes past the cut-off give two blocks of queries."""
        band = self.variance_band((left, right), self.cutoff)
        k = frequencies(band + 1)[self.cutoff + 1 :]
        weighted = features(left, k) * jnp.tile(spectrum(self.operator, k), 2)[None]
        return matmul(weighted, features(right, k).T) + tail_gram(self.operator, left, right, band)

    def apply(self, coefficients: Complex[Array, " k"]) -> Float[Array, " m"]:
        return jnp.concatenate([transform.apply(coefficients) for transform in self.transforms])

    def normal(self, weights: Float[Array, " m"]) -> Float[Array, "b b"]:
        """Φᵀ diag(weights) Φ."""
        parts = [
            transform.normal(part, self.cutoff + 1) for transform, part in self.with_rows(weights)
        ]
        return sum(parts[1:], parts[0])

    def sums(self, rows: Float[Array, " m"], count: int) -> Complex[Array, " k"]:
        parts = [transform.sums(part, count) for transform, part in self.with_rows(rows)]
        return jnp.stack(parts).sum(axis=0)

    def fourier(
        self, solution: Solution, k: Float[Array, " k"]
    ) -> WithStatus[Complex[Array, " k"]]:
        return WithStatus(coefficients_at(solution.state.series, k))

    def roughness(self, solution: Solution) -> WithStatus[Float[Array, ""]]:
        return WithStatus(solution.state.roughness)

    def predict(self, solution: Solution, block: Block) -> WithStatus[Float[Array, " q"]]:
        series, code = solution.state.series, self._check_gain(solution.state, block)
        if block.size <= self.cutoff:
            return WithStatus(block.measure_series(series), code)
        return WithStatus(transform_of(block, self.cutoff + 1).apply(series), code)

    def tail_ratio(self, block: Block) -> Float[Array, ""]:
        """The ratio of Σ ĥ₀ · envelope over all omitted modes to that over the checked ones."""
        k, spacing = map(as_real, probes(self.cutoff))
        terms = spacing * spectrum(self.operator, k) * block.envelope(k)
        return safe_divide(jnp.sum(terms), jnp.sum(jnp.where(k < self.n_checked, terms, 0)))

    @property
    def n_checked(self) -> int:
        """The number of modes, from zero, that the error estimate computes."""
        return _CHECKED_MULTIPLE * (self.cutoff + 1)

    def _check_gain(self, state: SpectralState, block: Block) -> StatusCode:
        """Whether the truncation error is still small after the block's derivative and filters."""
        order = block.order
        if order is None or (order <= 0 and not block.filters):
            return OK
        design, state, block = jax.lax.stop_gradient((self, state, block))
        point = Points(as_real(jnp.zeros(1)), max(order, 0), filters=block.filters)
        gain = point.response(frequencies(self.n_checked))[0]

        def largest(series: Array) -> Array:
            values = values_on_grid(gain[: len(series)] * series, 4 * self.n_checked)
            return jnp.max(jnp.abs(values))

        error = largest(state.error_series)
        if order >= 0:
            error *= jnp.maximum(design.tail_ratio(point), 1)
        rounding = 100 * epsilon() * jnp.abs(state.series).sum() * jnp.abs(gain[:2]).max()
        allowed = _QUERY_TOLERANCE_RATIO * self.tolerance * largest(state.series) + rounding
        return fail_unless(error <= allowed, Code.TRUNCATED)

    def check_choice(self, solution: Solution, weights: Float[Array, " m"]) -> StatusCode:
        """Whether the residuals hold no signal past the cut-off, which a search takes for noise.

        By Akaike's criterion, the modes up to k are worth having if they lower the residuals' χ² by
        more than twice their number 2k, beyond what they would in white noise.
        """
        design, a, weights = jax.lax.stop_gradient((self, solution.coefficients, weights))
        a = safe_divide(a, jnp.max(jnp.abs(a)))
        mean_square = jnp.sum(safe_divide(a**2, weights)) / as_real(jnp.sum(weights > 0))
        a = safe_divide(a, safe_sqrt(mean_square))
        # No k past M / 4 can meet the criterion. Only for samples is it cheap to check that far.
        are_points = all(block.is_pointwise for block in design.blocks)
        k = frequencies(max(self.n_checked, len(a) // 4 * are_points))
        sums, information = as_complex(jnp.zeros_like(k)), jnp.zeros_like(k)
        parts = zip(design.blocks, design.with_rows(a), design.with_rows(weights), strict=True)
        for block, (transform, rows), (_, w) in parts:
            if not block.measures_single_modes:
                sums += transform.sums(rows, len(k))
                information += jnp.sum(w) * block.envelope(k) ** 2
        is_omitted = (k > self.cutoff) & ~is_negligible(jnp.sqrt(information))
        chi2_decrease = 2 * jnp.where(
            is_omitted, safe_divide(squared_modulus(sums), information) - 1, 0
        )
        return fail_unless(~(jnp.cumsum(chi2_decrease) > 4 * k), Code.TRUNCATED)


def _is_well_conditioned(lower: Float[Array, "b b"]) -> Bool[Array, ""]:
    return jnp.all(jnp.diag(lower) > _LEAST_PIVOT)


class _Terms(NamedTuple):
    """The terms of the matrix diag(prior) + S Φᵀ Π Φ S, for a problem small enough to form Φ.

    Forming the matrix squares the condition number, which a wide gap in the data makes large.
    """

    design: SpectralDesign
    precisions: Float[Array, " m"]
    scales: Float[Array, " b"]
    prior: Float[Array, " b"]

    def columns(self) -> Float[Array, "m b"]:
        k = frequencies(self.design.cutoff + 1)
        return jnp.concatenate([features(b, k) for b in self.design.blocks]) * self.scales[None]

    def factor_by_qr(self) -> Float[Array, "b b"]:
        """The Cholesky factor, from the QR of [√Π Φ S; √prior]."""
        weighted = jnp.sqrt(self.precisions)[:, None] * self.columns()
        upper = jnp.linalg.qr(jnp.concatenate([weighted, jnp.diag(jnp.sqrt(self.prior))]), "r")
        return upper.T * jnp.sign(jnp.diag(upper))[None]

    def factor_near(self, lower: Float[Array, "b b"]) -> Float[Array, "b b"]:
        """The factor, as `lower` times that of the whitened terms. Its derivative is accurate."""
        rows = jnp.concatenate([self.columns(), as_real(jnp.eye(len(lower)))])
        whitened = solve_triangular(lower, rows.T, lower=True)
        weights = jnp.concatenate([self.precisions, self.prior])
        return matmul(lower, jnp.linalg.cholesky(matmul(whitened * weights[None], whitened.T)))

    def factors(self, cholesky: Float[Array, "b b"]) -> tuple[Array, Array]:
        """The factor without derivatives, by QR if `cholesky` is inaccurate, and with them."""
        terms, cholesky = jax.lax.stop_gradient((self, cholesky))
        fixed = or_else(_is_well_conditioned(cholesky), cholesky, _Terms.factor_by_qr, terms)
        return fixed, with_derivatives_of(
            lambda _: lambda pair: pair[0].factor_near(pair[1]), lambda pair: pair[1], (self, fixed)
        )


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
        count, diagonal = design.cutoff + 1, row_lam(weights, lam)
        noise = diagonal + weights * design.nugget
        precisions = weights / noise
        normal = None if kept else design.normal(precisions)
        information = kept[0] if normal is None else jnp.diag(normal)
        # The sine of frequency zero is a column of zeros. Any proper prior will do for it.
        k = jnp.tile(frequencies(count), 2).at[count].set(design.cutoff)
        mode_precisions, null = design.mode_precisions(k, gamma2)
        prior, data = prior_and_data_shares(mode_precisions)
        pivots = jax.lax.stop_gradient(prior + data * information)
        log_det_offset = jnp.sum(jnp.log(noise))
        log_det_offset += jnp.sum(jnp.log(pivots / jnp.where(null, 1, prior)))
        scales, prior = safe_sqrt(data / pivots), prior / pivots
        if normal is None:
            fixed = lower = kept[1]
        else:
            matrix = jnp.diag(prior) + scales[:, None] * normal * scales[None]
            fixed = lower = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
            if (len(weights) + len(lower)) * len(lower) <= _LARGEST_QR:
                fixed, lower = _Terms(design, precisions, scales, prior).factors(lower)
        return SpectralFactor(
            design,
            precisions,
            diagonal / noise,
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
            return self.prior * x + self._rhs(design.sums(weighted, design.cutoff + 1))

        return linear_solve(product, rhs, lambda _, b: cho_solve((lower, True), b), symmetric=True)

    def _rhs(self, sums: Complex[Array, " k"]) -> Float[Array, " b"]:
        """S Φᵀ v, from the sums of v."""
        sums = sums[: self.design.cutoff + 1].at[1:].multiply(2**0.5)
        return self.scales * jnp.concatenate([sums.real, -sums.imag.at[0].set(0)])

    def _series(self, x: Float[Array, " b"]) -> Complex[Array, " k"]:
        cosines, sines = jnp.split(self.scales * x, 2)
        return jax.lax.complex(cosines, -sines.at[0].set(0)).at[1:].multiply(0.5**0.5)

    def _fit(self, y: Array, force: Array | None) -> _Fit:
        force_term = jnp.zeros_like(y) if force is None else self.force_factors * force
        fit = jnp.zeros_like(self.scales), self.precisions * y + force_term, jnp.zeros_like(y)
        # The normal equations square the condition number; in float32 a second pass is needed.
        for _ in range(1 if y.dtype.itemsize == 8 else 2):
            fit = self._refined(fit, y, force_term)

        def refined_more(factor: SpectralFactor, fit: _Fit, *data: Array) -> _Fit:
            return fori_loop(0, 3, lambda _, fit: factor._refined(fit, *data), fit)

        # An ill-conditioned system gets more passes for its values, and keeps these derivatives.
        factor, detached, *data = jax.lax.stop_gradient((self._for_solves(), fit, y, force_term))
        is_enough = _is_well_conditioned(factor.fixed_lower)
        refined = or_else(is_enough, detached, refined_more, factor, detached, *data)
        return jax.tree.map(lambda x, old, new: new + (x - old), fit, detached, refined)

    def _step(self, x: Array, a: Array) -> Float[Array, " b"]:
        """The correction to x from the residual of the normal equations."""
        return self._invert(self._rhs(self.design.sums(a, self.design.cutoff + 1)) - self.prior * x)

    def _refined(self, fit: _Fit, y: Array, force_term: Array) -> _Fit:
        """One pass of iterative refinement."""
        x = fit[0] + self._step(*fit[:2])
        measured = self.design.apply(self._series(x))
        return x, self.precisions * (y - measured) + force_term, measured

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

    def _errors(self, x: Array, a: Array) -> _Errors:
        """Estimates of the errors, unless filters remove the tail and cheap bounds suffice."""
        design, series, step = self.design, self._series(x), self._series(self._step(x, a))
        if not all(block.filters for block in design.blocks):
            return self._error_estimates(series, step, a)
        bounds, k = self._error_bounds(series, step, a), frequencies(design.n_checked)
        suffice = bounds.truncation <= _NEGLIGIBLE * (bounds.allowed - bounds.rounding)
        for block in design.blocks:
            suffice &= jnp.all(is_negligible(block.envelope(k))[design.cutoff + 1 :])
        return or_else(suffice, bounds, SpectralFactor._error_estimates, self, series, step, a)

    def _error_bounds(self, series: Array, step: Array, a: Array) -> _Errors:
        """The errors by the triangle inequality.

        An omitted mode is at most ĥ₀[k] Σ |a| |ν(e_k)|. Together they change a measurement by at
        most δ = √v Σ √v |a|, and fitting that shifts the band by at most √(Σ ĥ₀ · Σ Π δ²).
        """
        design = self.design

        def omitted(k: Array) -> Array:
            parts = zip(design.blocks, design.with_rows(a), strict=True)
            sums = sum(block.envelope(k) * jnp.sum(jnp.abs(part)) for block, (_, part) in parts)
            return jnp.where(k > design.cutoff, spectrum(design.operator, k), 0) * sums

        def sum_of_amplitudes(series: Array) -> Array:
            return jnp.sum(jnp.abs(one_sided(series)))

        k, spacing = map(as_real, probes(design.cutoff, design.n_checked))
        band_variance = 2 * jnp.sum(spectrum(design.operator, frequencies(design.cutoff + 1)))
        shift = jnp.sqrt(band_variance * jnp.sum(self.precisions * design.nugget))
        shift *= jnp.sum(jnp.sqrt(design.nugget) * jnp.abs(a))
        least_range = 2 * jnp.max(jnp.abs(series[1:]))
        return _Errors(
            _SAFETY_FACTOR * (2 * jnp.sum(spacing * omitted(k)) + shift),
            _SAFETY_FACTOR * sum_of_amplitudes(step) + 100 * epsilon() * sum_of_amplitudes(series),
            design.tolerance * least_range,
            as_complex(omitted(frequencies(design.n_checked))),
        )

    def _error_estimates(self, series: Array, step: Array, a: Array) -> _Errors:
        """The errors from the next modes themselves, which are ĥ₀[k] Σ a conj(ν(e_k)).

        Fitting them would also have shifted the band, which is the larger error in a gap between
        the data.
        """
        design, count = self.design, self.design.cutoff + 1

        def values(series: Array) -> Array:
            return values_on_grid(series, 4 * _CHECKED_MULTIPLE * design.cutoff)

        def largest(series: Array) -> Array:
            return jnp.max(jnp.abs(values(series)))

        k = frequencies(design.n_checked)
        omitted = as_complex(jnp.where(k < count, 0, spectrum(design.operator, k)))
        omitted *= design.sums(a, len(k))
        residual_change = self.precisions * (design.apply(omitted) - design.nugget * a)
        shift = self._rhs(design.sums(residual_change, count))
        shift = self._series(cho_solve((self.fixed_lower, True), shift))

        # Past the checked modes, allow both for the same decay, and for all of a at one frequency.
        far = as_real(probes(design.cutoff)[0])
        is_farther, tail_ratio, of_one_sinusoid = far >= len(k), as_real(1), 0
        for block, (_, part) in zip(design.blocks, design.with_rows(a), strict=True):
            terms = spectrum(design.operator, far) * block.envelope(far)
            tail_ratio = jnp.maximum(tail_ratio, design.tail_ratio(block))
            of_one_sinusoid += 2 * jnp.max(jnp.where(is_farther, terms, 0)) * jnp.sum(jnp.abs(part))

        f = values(series)
        rounding = 100 * epsilon() * jnp.max(jnp.abs(f))
        return _Errors(
            _SAFETY_FACTOR * tail_ratio * (largest(omitted) + largest(shift)) + of_one_sinusoid,
            _SAFETY_FACTOR * largest(step) + rounding,
            design.tolerance * jnp.ptp(f) + 100 * rounding,
            omitted.at[:count].set(-shift),
        )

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
            error <= _QUERY_TOLERANCE_RATIO * design.tolerance * variances, Code.TRUNCATED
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

    def leverages(self) -> WithStatus[Leverages]:
        covariance = self._band_covariance()
        variances = jnp.concatenate(
            [transform.diagonal(covariance) for transform in self.design.transforms]
        )
        leverage = self.precisions * variances
        slope = self.precisions * (1 - leverage)
        leverages, code = finite_leverages(leverage + self.design.nugget * slope, slope)
        return WithStatus(leverages, first_failure(code, self._omitted().check_likelihood()))

    def check_left_out(self, leverages: Leverages) -> StatusCode:
        """Whether 1 - leverage, a difference here, is well above the normal matrix's rounding."""
        condition = jnp.max(safe_divide(jnp.diag(self._band_covariance()), self.scales**2))
        rounding = epsilon() * condition * self.precisions * leverages.of_fitted
        return fail_unless(
            rounding <= _LEFT_OUT_ROUNDING * leverages.of_coefficients, Code.SINGULAR
        )

    def variance(self, queries: Block) -> WithStatus[Float[Array, " q"]]:
        design, cutoff = self.design, self.design.cutoff

        def in_band(rows: Block) -> Array:
            return jnp.sum(self._whitened(features(rows, frequencies(cutoff + 1))) ** 2, axis=0)

        # One series for all queries is faster, but cancels too much for float32.
        if queries.size > 4 * cutoff and self.scales.dtype.itemsize == 8:
            band = transform_of(queries, cutoff + 1).diagonal(self._band_covariance())
        else:
            band = queries.in_chunks(in_band, len(self.scales))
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
