"""A grid with equal weights, on which the FFT leaves one equation for each bin.

Bin j holds the modes j + l n, which have the same samples on n evenly spaced points. Its principal
mode, the one with |j| < n / 2, is an unknown like the null modes, and the others, its aliases, add
to the noise. Nothing then cancels, even if the principal mode is nearly null. With g the grid's
gain at that mode, ρ its prior precision and v the variance of the aliases, the DFTs ŷ and â satisfy

    (n w (v + |g|² / ρ) + λ) â = w ŷ + λ DFT(force),        f̂[j] = conj(g) â / ρ.

Here ρ is |L̂[j]|², γ² on the null space, and ∞ in the bin at n / 2, which has no principal mode.
This is the system of `interface.py`, whose Gram matrix is circulant on a grid. With p the factor of
â, log_det is Σ log p over the bins, and every leverage is the mean of 1 - λ / p. `BinEquations`
holds the equation multiplied by ρ / (1 + ρ) / n, which keeps it finite for ρ = 0 and for ρ = ∞; a
null bin's log p keeps the factor ρ / (1 + ρ).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, PyTree

from ..._fourier.transforms import transform_of
from ..._jax.arrays import as_complex, as_real, epsilon, phasor, squared_modulus
from ..._jax.series import coefficients_at, frequencies
from ..._jax.status import OK, Code, StatusCode, WithStatus, fail_unless, first_failure
from ..._kernels.gram import default_cutoff, has_exact_tail
from ..._kernels.symbol import Symbol
from ..._kernels.truncation import check_variances, tail_error, truncation
from ..._measurements.blocks import Block, Lattice, Points
from ..._operators.algebra import Operator
from ..._operators.base import is_null, spectrum
from ..interface import (
    Design,
    Factor,
    Hints,
    Leverages,
    LikelihoodTerms,
    Solution,
    finite_leverages,
    finite_likelihood,
    prior_and_data_shares,
    row_lam,
)
from .aliases import Aliases
from .variances import BinEquations, GridVariances

# Up to these numbers of pairs (knot, query) and (mode, query), direct sums cost less than setting
# up the FFT and the non-uniform FFT.
_MAX_DIRECT_PAIRS = 2**21
_MAX_DIRECT_TERMS = 2**28


class _State(NamedTuple):
    """A solution's state: â, and the Fourier coefficient of each bin's principal mode."""

    sums: Complex[Array, "..."]
    principal: Complex[Array, "..."]


class GridDesign(Design):
    """The grid's bins.

    Attributes:
        aliased: v, the variance of each bin's aliases after the grid's filters.
        cutoff: The frequency past which the kernel's tail is used.
        gram_error_scale: The error of a fitted tail in G, divided by the relative error allowed in
            an answer. None if the tail is exact.
    """

    blocks: tuple[Lattice]
    aliased: Float[Array, " j"]
    cutoff: int = eqx.field(static=True)
    hints: Hints = eqx.field(static=True)
    gram_error_scale: Float[Array, ""] | None

    @property
    def has_checked_formula(self) -> bool:
        return True

    @staticmethod
    def of(
        operator: Operator, grid: Lattice, cutoff: int, tolerance: float, hints: Hints
    ) -> "GridDesign":
        grid = grid.undelayed()
        symbol, folds = Symbol(operator, grid.filters, grid.filters), -(-cutoff // grid.n)
        aliased = Aliases(symbol, grid.n, folds).total(frequencies(grid.n // 2 + 1))
        last, blocks, gram_error_scale = folds * grid.n, (grid,), None
        code = fail_unless(truncation(operator, blocks, blocks, last) <= tolerance, Code.TRUNCATED)
        if not has_exact_tail(operator, blocks):
            gram_error_scale = tail_error(operator, grid, grid, last).error / tolerance**0.5
        return GridDesign(operator, blocks, code, aliased, cutoff, hints, gram_error_scale)

    @property
    def n(self) -> int:
        return self.blocks[0].n

    @property
    def bins(self) -> Float[Array, " j"]:
        return frequencies(self.n // 2 + 1)

    @property
    def multiplicity(self) -> Float[Array, " j"]:
        """How many of the n bins each one stands for."""
        return as_real(jnp.where((self.bins == 0) | (2 * self.bins == self.n), 1, 2))

    def gain(self, k: Float[Array, " k"]) -> Complex[Array, " k"]:
        """g, the response of the grid's first measurement."""
        return self.blocks[0].gain(k) * phasor(k * self.blocks[0].offset)

    def aliases(self, queries: Block) -> Aliases:
        """The spectrum of the covariance between the queries and the grid."""
        symbol = Symbol(self.operator, queries.filters, self.blocks[0].filters)
        return Aliases(symbol, self.n, self.band(queries) // self.n, queries.order or 0)

    def factor(
        self, weights: Array, lam: Array, gamma2: Array | None, kept: PyTree = None
    ) -> "GridFactor":
        return GridFactor(self, weights, lam, gamma2)

    def restated_for_variances(self) -> tuple[tuple[Block, ...], Hints, int]:
        return (self.blocks[0].as_scattered(),), self.hints, max(self.cutoff, self.least_band)

    def band(self, block: Block) -> int:
        return self.n * -(-max(self.cutoff, super().band(block)) // self.n)

    def fourier(
        self, solution: Solution, k: Float[Array, " k"]
    ) -> WithStatus[Complex[Array, " k"]]:
        sums, principal = solution.state
        folded = coefficients_at(sums, (k + self.n // 2) % self.n - self.n // 2)
        alias = as_complex(spectrum(self.operator, k)) * self.gain(k).conj() * folded
        return WithStatus(jnp.where(2 * jnp.abs(k) < self.n, coefficients_at(principal, k), alias))

    def roughness(self, solution: Solution) -> WithStatus[Float[Array, ""]]:
        sums, principal = solution.state
        # This is |L̂|² |principal|², without the first factor, which may overflow.
        penalty = (self.gain(self.bins) * principal * sums.conj()).real
        penalty = jnp.where(is_null(self.operator, self.bins), 0, penalty)
        return WithStatus(
            jnp.sum(self.multiplicity * (penalty + self.aliased * squared_modulus(sums)))
        )

    def predict(self, solution: Solution, block: Block) -> WithStatus[Float[Array, " q"]]:
        if not isinstance(block, Points | Lattice) or self.n * block.size <= _MAX_DIRECT_PAIRS:
            return super().predict(solution, block)
        cutoff = self.band(block)
        series = self.fourier(solution, frequencies(cutoff + (self.n + 1) // 2)).value
        code = self.check_values(solution, block, series[: cutoff + 1])
        return WithStatus(self._predict_by_fft(solution, block.undelayed(), series), code)

    def _predict_by_fft(
        self, solution: Solution, block: Points | Lattice, series: Complex[Array, " k"]
    ) -> Float[Array, " q"]:
        """The block's measurements of the near folds, which are `series`, and of the far ones."""
        n, origin = self.n, self.blocks[0].offset
        if block.size * len(series) > _MAX_DIRECT_TERMS:
            band = transform_of(block, len(series)).apply(series)
        else:
            band = block.measure_series(series)
        j = as_real(jnp.fft.ifftshift(jnp.arange(n) - n // 2))
        sums = coefficients_at(solution.state.sums, j)
        if isinstance(block, Points):
            cells = n * (block.phase - origin)
            return band + block.factor * self.aliases(block).far_field(sums, cells)
        cells = frequencies(block.n) * (n / block.n) + n * (block.offset - origin)
        return band + self.aliases(block).far_field(sums, cells, int(np.gcd(n, block.n)))


class GridFactor(Factor[Points]):
    """The system on a grid. The weights must be equal; `solve` checks that they are."""

    design: GridDesign
    weights: Float[Array, " n"]
    lam: Float[Array, ""]
    gamma2: Float[Array, ""] | None

    def _bins(self) -> BinEquations:
        design, j = self.design, self.design.bins
        weight = self.weights[0]
        if not design.hints.all_weights_equal:
            weight += jnp.mean(self.weights - weight)
        lam, (precision, null) = row_lam(weight, self.lam), design.mode_precisions(j, self.gamma2)
        prior, data = prior_and_data_shares(jnp.where(2 * j == design.n, np.inf, precision))
        signal = prior * design.aliased + data * squared_modulus(design.blocks[0].gain(j))
        noise = weight * design.aliased + lam / design.n
        pivot = weight * signal + prior * lam / design.n
        return BinEquations(
            j, design.multiplicity, weight, lam, prior, data, ~null, noise, signal, pivot
        )

    def _quotient(self, bins: BinEquations, y: Array, force: Array | None) -> tuple[Array, Array]:
        """The right-hand side over the pivot, and the fitted values."""

        def solved(rhs: Array) -> tuple[Array, Array]:
            quotient = _scaled(1 / (len(y) * bins.pivot), jnp.fft.rfft(rhs))
            return quotient, jnp.fft.irfft(_scaled(len(y) * bins.signal, quotient), len(y))

        rhs = bins.weight * y + (0 if force is None else bins.lam * force)
        quotient, fitted = solved(rhs)
        # With equal weights these passes change nothing, but they give two derivatives in each.
        for _ in range(0 if self.design.hints.all_weights_equal else 2):
            quotient, fitted = solved(rhs + (self.weights - bins.weight) * (y - fitted))
        return quotient, fitted

    def solve(self, y: Array, force: Array | None = None) -> Solution:
        design, bins = self.design, self._bins()
        quotient, fitted = self._quotient(bins, y, force)
        sums = _scaled(bins.prior, quotient)
        principal = _scaled(bins.data, quotient) * design.gain(design.bins).conj()
        is_accurate = jnp.isfinite(jnp.sum(fitted))
        if design.blocks[0].filters:
            # Deconvolution must not amplify the data's rounding to the size of the result.
            amplification = bins.weight * bins.data * jnp.abs(design.gain(design.bins)) / bins.pivot
            size = jnp.max(jnp.abs(y))
            rounding = epsilon() ** (2 / 3) * size * jnp.max(amplification)
            is_accurate &= rounding <= jnp.sum(jnp.abs(principal)) + size
        code = first_failure(
            fail_unless(self.weights == self.weights[0], Code.UNSUITED_SOLVER),
            fail_unless(is_accurate, Code.SINGULAR),
            self._check_gram(bins),
        )
        return Solution(jnp.fft.irfft(sums, len(y)), fitted, _State(sums, principal), code)

    def _check_gram(self, bins: BinEquations) -> StatusCode:
        """Whether ‖E (G + λ W⁻¹)⁻¹‖, the relative effect of the error E in G, is small enough."""
        if self.design.gram_error_scale is None:
            return OK
        inverses = bins.weight * bins.prior / (self.design.n * bins.pivot)
        return fail_unless(~(self.design.gram_error_scale * inverses > 1), Code.TRUNCATED)

    def likelihood_terms(self, y: Array) -> WithStatus[LikelihoodTerms]:
        design, bins = self.design, self._bins()
        sums = _scaled(bins.prior, self._quotient(bins, y, None)[0])
        log_dets = jnp.log(design.n * bins.pivot / jnp.where(bins.is_proper, bins.prior, 1))
        misfits = (sums * jnp.fft.rfft(y).conj()).real / design.n
        terms, code = finite_likelihood(
            jnp.sum(design.multiplicity * log_dets), jnp.sum(design.multiplicity * misfits)
        )
        return WithStatus(terms, first_failure(code, self._check_gram(bins)))

    def leverages(self) -> WithStatus[Leverages]:
        design, bins = self.design, self._bins()
        share = design.multiplicity * bins.weight / (design.n * bins.pivot)
        leverage, slope = jnp.sum(share * bins.signal), jnp.sum(share * bins.prior) / design.n
        return finite_leverages(jnp.full(design.n, leverage), jnp.full(design.n, slope))

    def _variances(self, queries: Points) -> GridVariances:
        design = self.design
        cutoff = max(design.cutoff, design.least_band, default_cutoff(design.operator, (queries,)))
        cutoff = max(cutoff, (design.n - 1) // 2)
        return GridVariances(design.blocks[0], self._bins(), design.aliases(queries), cutoff)

    def _check_variances(self, queries: Points, cutoff: int, variances: Array) -> StatusCode:
        """Whether two tails are accurate: the prior's past `cutoff`, and that of the aliases."""
        # The prior's variance at a query does not depend on the measurements' filters.
        design, unfiltered = self.design, self.design.blocks[0].replace(filters=())
        return first_failure(
            check_variances(
                design.operator, queries, (unfiltered,), cutoff, variances, design.tail_tolerance
            ),
            design.check_variances((queries,), design.band(queries), variances),
        )

    def variance(self, queries: Points) -> WithStatus[Float[Array, " q"]]:
        posterior = self._variances(queries)
        variances = posterior.variance(queries)
        return WithStatus(variances, self._check_variances(queries, posterior.cutoff, variances))

    def covariance(self, queries: tuple[Points, ...]) -> WithStatus[Float[Array, "q q"]]:
        (points,) = queries
        posterior = self._variances(points)
        covariance = posterior.covariance(points)
        code = self._check_variances(points, posterior.cutoff, jnp.diag(covariance))
        return WithStatus(covariance, code)


def _scaled(factor: Float[Array, " j"], z: Complex[Array, " j"]) -> Complex[Array, " j"]:
    """A real factor times z, without converting the factor to a complex number."""
    return jax.lax.complex(factor * z.real, factor * z.imag)
