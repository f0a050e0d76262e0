"""The measurements of a Fourier series that stops at a cut-off, and queries of a fitted one."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, PyTree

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
from ..._jax.series import coefficients_at, frequencies, values_on_grid
from ..._jax.status import OK, Code, StatusCode, WithStatus, fail_unless, zeros_if_failed
from ..._kernels.bandwidth import is_negligible
from ..._kernels.gram import features, tail_gram
from ..._kernels.symbol import probes
from ..._measurements.blocks import Block, Points, split_rows
from ..._operators.base import spectrum
from ..interface import Design, Solution

# The error estimate computes the modes up to this multiple of the cut-off, and extrapolates beyond.
CHECKED_MULTIPLE = 4
# The error allowed in a variance or a derivative, as a multiple of the fit's tolerance. Both depend
# more on high frequencies than f does.
QUERY_TOLERANCE_RATIO = 10
# The entries of Φ and of the normal matrix, over a group of a batch, that stay in a CPU's cache.
_CACHED_ENTRIES = 2**17


class SpectralState(NamedTuple):
    """A solution's state: f's Fourier coefficients for k = 0..K, ‖Lf‖², and the estimated error.

    `error_series` estimates the exact series minus this one, for the first `n_checked` modes. If
    filters remove the omitted modes, it only bounds their moduli.
    """

    series: Complex[Array, "..."]
    roughness: Float[Array, "..."]
    error_series: Complex[Array, "..."]


class SeriesDesign(Design):
    """Φ, as a transform for each block, and the variance `nugget` of the modes past `cutoff`."""

    transforms: tuple[Transform, ...]
    nugget: Float[Array, " m"]
    cutoff: int = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    @property
    def n_entries(self) -> int:
        """The entries of Φ and of the normal matrix."""
        n_columns = 2 * (self.cutoff + 1)
        return n_columns * (n_columns + len(self.nugget))

    @property
    def group_size(self) -> int:
        return max(1, _CACHED_ENTRIES // self.n_entries)

    def guard_gradient(
        self, solution: Solution, arguments: PyTree, code: StatusCode
    ) -> tuple[Solution, PyTree]:
        return zeros_if_failed(solution, code), arguments

    def widened(self) -> Self | None:
        """Sums more omitted modes in variances. It is tried once, if K is below the default."""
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
        return CHECKED_MULTIPLE * (self.cutoff + 1)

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
        allowed = QUERY_TOLERANCE_RATIO * self.tolerance * largest(state.series) + rounding
        return fail_unless(error <= allowed, Code.TRUNCATED)

    def check_choice(self, solution: Solution, weights: Float[Array, " m"]) -> StatusCode:
        """Whether the residuals hold no signal past the cut-off, which a search takes for noise.

        It fails if the modes K + 1..k lower the residuals' χ² by over 4k more than they would in
        white noise. That is Akaike's penalty for all 2k coefficients.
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
