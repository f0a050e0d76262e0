"""Fourier samples, for which each real or imaginary part of a coefficient is solved by itself.

The rows that measure one unknown u form a group, and each row holds its group's terms. With g the
filters' gain, v the prior variance of u (ĥ_γ[k], halved for k ≠ 0), W the group's total weight and
s = ±1 the sign with which a row sees u, the system of `interface.py` becomes

    (W |g|² v + λ) Σ s a = Σ s (w y + λ force),        u = v |g| Σ s a.

Each row then has a = force + w (y - s |g| u) / λ, in a form that holds at λ = 0.
`ModesFactor` holds the system multiplied by ρ / (1 + ρ), where ρ = 1 / ĥ_γ[k], to stay finite.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from ..._jax.arrays import as_complex, as_real, matmul, safe_divide, squared_modulus
from ..._jax.series import frequencies
from ..._jax.status import OK, Code, WithStatus, fail_unless
from ..._kernels.gram import gram
from ..._measurements.blocks import Block
from ..._measurements.modes import Modes
from ..._operators.algebra import Operator
from ..._operators.base import is_null, null_size, spectrum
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


class _State(NamedTuple):
    """A solution's state: the coefficient at each |k| (zero where |k| is repeated), and ‖Lf‖²."""

    series: Complex[Array, "..."]
    roughness: Float[Array, "..."]


class ModesDesign(Design):
    """The grouping of the rows by the unknown that they measure.

    Attributes:
        order: The permutation that sorts the samples by |k|.
        group: For each row, the first row that measures the same unknown.
    """

    blocks: tuple[Modes]
    order: Int[Array, " count"]
    group: Int[Array, " m"]
    cutoff: int = eqx.field(static=True)

    @staticmethod
    def of(operator: Operator, modes: Modes, cutoff: int) -> "ModesDesign":
        k = jnp.abs(jax.lax.stop_gradient(as_real(modes.k)))
        order = jnp.argsort(k, stable=True).astype(np.int32)
        is_new = jnp.pad(jnp.diff(k[order]) > 0, (1, 0))
        first = order[jax.lax.cummax(jnp.where(is_new, jnp.arange(len(k), dtype=np.int32), 0))]
        group = jnp.zeros_like(order).at[order].set(first)
        return ModesDesign(
            operator, (modes,), OK, order, jnp.concatenate([group, group + len(k)]), cutoff
        )

    @property
    def k(self) -> Float[Array, " count"]:
        return jnp.abs(as_real(self.blocks[0].k))

    @property
    def signs(self) -> Float[Array, " m"]:
        """s, the sign with which each row measures its unknown; 0 for the imaginary part at 0."""
        return jnp.concatenate([jnp.ones_like(self.k), jnp.sign(as_real(self.blocks[0].k))])

    @property
    def is_first(self) -> Bool[Array, " m"]:
        return self.group == jnp.arange(len(self.group), dtype=np.int32)

    def total(self, rows: Float[Array, " m"]) -> Float[Array, " m"]:
        """For each row, the sum over its group."""
        return jnp.zeros_like(rows).at[self.group].add(rows)[self.group]

    def factor(
        self, weights: Array, lam: Array, gamma2: Array | None, kept: PyTree = None
    ) -> "ModesFactor":
        k, weights = jnp.tile(self.k, 2), weights * self.signs**2
        total = self.total(weights)
        prior, data = prior_and_data_shares(self.mode_precisions(k, gamma2)[0])
        data *= as_real(jnp.where(k == 0, 1, 0.5))
        signal = data * squared_modulus(self.blocks[0].gain(k))
        pivot = jnp.where(self.signs == 0, 1, prior * row_lam(total, lam) + signal * total)
        return ModesFactor(self, weights, total, lam, gamma2, prior, data, signal, pivot)

    def fourier(
        self, solution: Solution, k: Float[Array, " k"]
    ) -> WithStatus[Complex[Array, " k"]]:
        place = jnp.searchsorted(self.k[self.order], jnp.abs(k))
        index = self.order[jnp.minimum(place, len(self.order) - 1)]
        coefficients = jnp.where(self.k[index] == jnp.abs(k), solution.state.series[index], 0)
        return WithStatus(jnp.where(k < 0, coefficients.conj(), coefficients))

    def supports_variances_of(self, queries: tuple[Block, ...]) -> bool:
        return True

    def roughness(self, solution: Solution) -> WithStatus[Float[Array, ""]]:
        return WithStatus(solution.state.roughness)

    def predict(self, solution: Solution, block: Block) -> WithStatus[Float[Array, " q"]]:
        # The solution has finitely many modes, so there is no tail to check.
        if block.measures_single_modes:
            return WithStatus(block.measure_coefficients(lambda k: self.fourier(solution, k).value))
        k, series = self.k, solution.state.series
        return WithStatus(block.measure_sparse_series(k, jnp.where(k == 0, series, 2 * series)))


class ModesFactor(Factor[Block]):
    """The equation of each row's group.

    Attributes:
        total: W.
        prior: ρ / (1 + ρ).
        data: v ρ / (1 + ρ).
        signal: |g|² · data.
        pivot: W · signal + λ · prior, the factor of Σ s a.
    """

    design: ModesDesign
    weights: Float[Array, " m"]
    total: Float[Array, " m"]
    lam: Float[Array, ""]
    gamma2: Float[Array, ""] | None
    prior: Float[Array, " m"]
    data: Float[Array, " m"]
    signal: Float[Array, " m"]
    pivot: Float[Array, " m"]

    def _repeat_precisions(self) -> Array:
        """w / λ for rows that share their unknown, but 0 at λ = 0, where only their mean counts."""
        is_repeated = self.design.total(as_real(self.weights > 0)) > 1
        return jnp.where(is_repeated, safe_divide(self.weights, self.lam), 0)

    def solve(self, y: Array, force: Array | None = None) -> Solution:
        design, signs = self.design, self.design.signs
        force = jnp.zeros_like(y) if force is None else force
        weighted_sum = design.total(signs * self.weights * y)
        total_force = design.total(signs * force)
        quotient = (weighted_sum + row_lam(self.total, self.lam) * total_force) / self.pivot
        share = signs * safe_divide(self.weights, self.total)
        a = force + share * (self.prior * quotient - total_force)
        a += self._repeat_precisions() * (y - signs * safe_divide(weighted_sum, self.total))
        unknowns = jnp.where(design.is_first, self.data * quotient, 0)
        series = jax.lax.complex(*jnp.split(unknowns, 2)) * design.blocks[0].gain(design.k).conj()
        code = fail_unless(jnp.isfinite(quotient), Code.SINGULAR)
        fitted = signs * self.signal * quotient
        null = jnp.tile(is_null(design.operator, design.k), 2)
        return Solution(a, fitted, _State(series, jnp.sum(jnp.where(null, 0, a * fitted))), code)

    def likelihood_terms(self, y: Array) -> WithStatus[LikelihoodTerms]:
        design, is_measured = self.design, self.design.is_first & (self.total > 0)
        null = jnp.tile(is_null(design.operator, design.k), 2)
        log_det = jnp.sum(jnp.log(jnp.where(is_measured, self.pivot, 1)))
        log_det -= jnp.sum(jnp.log(jnp.where(is_measured & ~null, self.prior, 1)))
        n_repeats = as_real(jnp.sum(self.weights > 0) - jnp.sum(is_measured))
        n_unmeasured = as_real(null_size(design.operator) - jnp.sum(is_measured & null))
        log_det += n_repeats * jnp.log(jnp.where(self.lam > 0, self.lam, 1))
        log_det += n_unmeasured * jnp.log(
            jnp.where(n_unmeasured > 0, prior_and_data_shares(self.gamma2)[0], 1)
        )
        return finite_likelihood(log_det, jnp.sum(y * self.solve(y).coefficients))

    def leverages(self) -> WithStatus[Leverages]:
        share = safe_divide(self.weights, self.total)
        slope = self._repeat_precisions() * (1 - share)
        slope += share * self.weights * self.prior / self.pivot
        return finite_leverages(self.weights * self.signal / self.pivot, slope)

    def _mode_variances(self, queries: tuple[Block, ...]) -> tuple[Array, Array]:
        """The prior variances of a band's unmeasured modes, and what each group adds to them.

        A group within the band adds its posterior variance, which avoids cancellation. One past it
        subtracts what it explains from the prior's tail.
        """
        design, operator = self.design, self.design.operator
        band = frequencies(design.variance_band(queries, max(design.cutoff, len(design.k))) + 1)
        null_variance = 0 if self.gamma2 is None else safe_divide(1, self.gamma2)
        variances = jnp.where(is_null(operator, band), null_variance, spectrum(operator, band))
        index = jnp.minimum(design.k, len(band)).astype(np.int32)
        k = jnp.tile(design.k, 2)
        posterior = self.data * row_lam(self.total, self.lam) / self.pivot
        explained = spectrum(operator, k) / 2 * self.signal * self.total / self.pivot
        added = jnp.where(
            design.is_first & (design.signs != 0),
            jnp.where(k < len(band), posterior, -explained),
            0,
        )
        return variances.at[index].set(0, mode="drop"), added

    def _columns(self, queries: Block) -> Float[Array, "q m"]:
        """The queries' measurements of the function that each unknown multiplies."""
        k = self.design.k
        gain = self.design.blocks[0].gain(k)
        gain = jnp.where(gain == 0, 1, gain)
        rotation = gain.conj() * as_complex(jnp.where(k == 0, 1, 2) / jnp.abs(gain))
        waves = queries.response(k) * rotation[None]
        return jnp.concatenate([waves.real, waves.imag], axis=1)

    def variance(self, queries: Block) -> WithStatus[Float[Array, " q"]]:
        operator, (mode_variances, added) = self.design.operator, self._mode_variances((queries,))
        prior = queries.diagonal_of(
            lambda rows: gram(operator, rows, rows, mode_variances), len(mode_variances)
        )
        total = prior + queries.in_chunks(
            lambda rows: matmul(self._columns(rows) ** 2, added), len(added)
        )
        code = self.design.check_subtracted_variances(
            (queries,), len(mode_variances) - 1, total, prior, self.lam
        )
        return WithStatus(total, code)

    def covariance(self, queries: tuple[Block, ...]) -> WithStatus[Float[Array, "q q"]]:
        operator, (mode_variances, added) = self.design.operator, self._mode_variances(queries)
        prior = jnp.block(
            [[gram(operator, a, b, mode_variances) for b in queries] for a in queries]
        )
        columns = jnp.concatenate([self._columns(block) for block in queries])
        total = prior + matmul(columns * added[None], columns.T)
        diagonals = jnp.diag(total), jnp.diag(prior)
        code = self.design.check_subtracted_variances(
            queries, len(mode_variances) - 1, *diagonals, self.lam
        )
        return WithStatus(total, code)
