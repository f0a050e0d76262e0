"""The dense solver's design and factor. `solver.py` states their equations."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from ..._jax.arrays import as_complex, as_real, epsilon, matmul
from ..._jax.series import frequencies
from ..._jax.status import (
    OK,
    Code,
    StatusCode,
    WithStatus,
    fail_unless,
    first_failure,
    zeros_if_failed,
)
from ..._kernels.gram import features, gram, is_tabulated, next_cutoff
from ..._measurements.blocks import Block
from ..._operators.algebra import Operator
from ..._operators.base import spectrum
from ..interface import (
    Design,
    Factor,
    Leverages,
    LikelihoodSummary,
    LikelihoodTerms,
    Solution,
    finite_leverages,
    finite_likelihood,
    prior_and_data_shares,
    row_lam,
)
from .diagonalised import Diagonalised
from .system import LUFactors, Partitioned, System, log_det

# Up to this size, a whole search for λ takes less time than compiling `Diagonalised` does.
_LEAST_DIAGONALISED = 512


def cross_gram(
    operator: Operator, variances: Array, block: Block, blocks: tuple[Block, ...]
) -> Array:
    """The Gram matrix between one block and several, where modes 0..K have these variances."""
    return jnp.concatenate([gram(operator, block, b, variances) for b in blocks], axis=1)


def mode_columns(block: Block, explicit: Int[Array, " e"]) -> Float[Array, "m b"]:
    """The block's measurements of the explicit modes: the constant, the cosines and the sines."""
    both = features(block, as_real(explicit))
    columns = jnp.concatenate([both[:, : len(explicit)], both[:, len(explicit) + 1 :]], axis=1)
    # XLA takes a cosine to be cheap, and would compute it again for each use.
    return jax.lax.optimization_barrier(columns)


class DenseDesign(Design):
    """The matrices G (`gram`) and P (`basis`). A solution's state is b.

    Attributes:
        explicit: The frequencies of the explicit modes, of which the first is zero.
        variances: The prior variance in G of each mode up to the cut-off.
        gram_error_scale: A vector d for which d_m d_n is the error of a fitted or truncated tail in
            G[m, n], divided by the relative error allowed in an answer. None if the tail is exact.
    """

    gram: Float[Array, "m m"]
    basis: Float[Array, "m b"]
    explicit: Int[Array, " e"]
    variances: Float[Array, " k"]
    gram_error_scale: Float[Array, " m"] | None

    @property
    def has_checked_formula(self) -> bool:
        return any(block.has_tail for block in self.blocks)

    def supports_variances_of(self, queries: tuple[Block, ...]) -> bool:
        return True

    def variances_for(self, queries: tuple[Block, ...]) -> Float[Array, " band"]:
        """`variances`, and those of the further modes that these queries must sum one by one."""
        count = len(self.variances)
        k = frequencies(self.variance_band(queries, count - 1) + 1)[count:]
        if len(k) == 0:
            return self.variances
        return jnp.concatenate([self.variances, spectrum(self.operator, k)])

    def precisions(
        self, gamma2: Float[Array, ""] | None
    ) -> tuple[Float[Array, " b"], Bool[Array, " b"]]:
        """The prior precision of each column's coefficient, and whether it is a null mode."""
        k = as_real(jnp.concatenate([self.explicit, self.explicit[1:]]))
        return self.mode_precisions(k, gamma2)

    def factor(
        self, weights: Array, lam: Array, gamma2: Array | None, kept: PyTree = None
    ) -> "DenseFactor":
        precision, null = self.precisions(gamma2)
        prior_share, data_share = prior_and_data_shares(precision)
        diagonal = row_lam(weights, lam)
        matrix = Partitioned(self.gram, self.basis, weights, diagonal, data_share, prior_share)
        factors = kept or LUFactors.of(matrix, *self.balance(weights, diagonal, precision))
        # The determinant includes the prior's normalisation only for the null modes.
        log_det_offset = jnp.sum(jnp.log(jnp.where(null, 1, prior_share)))
        system = System(matrix, factors)
        return DenseFactor(self, weights, diagonal, data_share, system, log_det_offset)

    def likelihood_summary(self, weights: Array, y: Array) -> LikelihoodSummary | None:
        if len(weights) <= _LEAST_DIAGONALISED:
            return None
        return Diagonalised.of(self.gram, self.basis, self.precisions(None)[0], weights, y)

    def balance(self, weights: Array, diagonal: Array, precision: Array) -> tuple[Array, Array]:
        """Row and column scales that equilibrate S, so that pivoting does not depend on units."""
        prior_share, data_share = prior_and_data_shares(precision)
        # The Gram matrix may vanish in a row that only the explicit modes reach. So a row's
        # variance is at least what those modes would give with the largest variance of the others.
        floor = jnp.max(self.variances) * jnp.sum(self.basis**2, axis=1)
        row_variances = jnp.maximum(jnp.diag(self.gram), floor)
        row_variances = jnp.where(row_variances > 0, row_variances, 1)
        pivots = weights * row_variances + diagonal
        columns = jnp.sqrt(jnp.where(weights > 0, weights / pivots, 1 / row_variances))
        information = matmul(weights / pivots, self.basis**2)
        # A mode whose prior precision is infinite is fixed at zero. It gets a large finite one
        # here, which keeps its scaled column small beside the others.
        posterior_precisions = jnp.where(
            (data_share > 0) & (information + precision > 0),
            information + precision,
            1 + 1e6 * information,
        )
        mode_pivots = data_share * information + prior_share
        pivots = jnp.concatenate([pivots, jnp.where(mode_pivots > 0, mode_pivots, 1)])
        columns = jnp.concatenate([columns, 1 / jnp.sqrt(posterior_precisions)])
        return 1 / (pivots * columns), columns

    def solution(self, a: Float[Array, " m"], b: Float[Array, " b"], code: StatusCode) -> Solution:
        return Solution(a, matmul(self.gram, a) + matmul(self.basis, b), b, code)

    def guard_gradient(
        self, solution: Solution, arguments: PyTree, code: StatusCode
    ) -> tuple[Solution, PyTree]:
        return zeros_if_failed(solution, code), arguments

    def band(self, block: Block) -> int:
        return max(len(self.variances) - 1, super().band(block))

    def widened(self) -> "DenseDesign | None":
        band = next_cutoff(max(self.least_band, len(self.variances) - 1))
        return None if band is None else self.replace(least_band=band)

    def fourier(
        self, solution: Solution, k: Float[Array, " k"]
    ) -> WithStatus[Complex[Array, " k"]]:
        b, count = solution.state, len(self.explicit)
        oscillating = jax.lax.complex(b[1:count], -b[count:]) * 0.5**0.5
        is_explicit = jnp.abs(k)[:, None] == as_real(self.explicit)[None]
        coefficients = jnp.concatenate([as_complex(b[:1]), oscillating])
        of_explicit = coefficients[jnp.argmax(is_explicit, axis=1)]
        of_explicit = jnp.where(k < 0, of_explicit.conj(), of_explicit)
        return WithStatus(
            jnp.where(is_explicit.any(axis=1), of_explicit, self.spectrum_of_kernels(solution, k))
        )

    def predict(self, solution: Solution, block: Block) -> WithStatus[Float[Array, " q"]]:
        if not is_tabulated(self.operator, (block, *self.blocks), self.band(block)):
            return super().predict(solution, block)
        unknowns = jnp.concatenate([solution.coefficients, solution.state])
        mode_variances = self.variances_for((block,))
        return WithStatus(
            block.in_chunks(
                lambda rows: matmul(self.covariances(rows, mode_variances), unknowns), len(unknowns)
            )
        )

    def roughness(self, solution: Solution) -> WithStatus[Float[Array, ""]]:
        a, modes = solution.coefficients, self.precisions(None)[0] * solution.state**2
        return WithStatus(jnp.sum(a * matmul(self.gram, a)) + jnp.sum(modes))

    def covariances(
        self, queries: Block, mode_variances: Float[Array, " band"]
    ) -> Float[Array, "q n"]:
        """[g; p]ᵀ: each query's prior covariance with the measurements, and its explicit modes."""
        kernels = cross_gram(self.operator, mode_variances, queries, self.blocks)
        return jnp.concatenate([kernels, mode_columns(queries, self.explicit)], axis=1)


class DenseFactor(Factor[Block]):
    """The factored matrix S.

    Attributes:
        diagonal: λ for each row, as `row_lam` gives it.
        mode_weights: 1 / (1 + ρ) for each explicit mode.
        log_det_offset: log |det S| minus the `log_det` of `LikelihoodTerms`.
    """

    design: DenseDesign
    weights: Float[Array, " m"]
    diagonal: Float[Array, " m"]
    mode_weights: Float[Array, " b"]
    system: System
    log_det_offset: Float[Array, ""]

    def _unknowns(self, data: Float[Array, " m"]) -> tuple[Array, Array]:
        """(a, b) for the right-hand side (data, 0), and the step that refined it."""
        return self.system.solve(jnp.concatenate([data, jnp.zeros_like(self.mode_weights)]))

    def solve(self, y: Array, force: Array | None = None) -> Solution:
        x, step = self._unknowns(self.weights * y + (0 if force is None else self.diagonal * force))
        a, b, step_in_b = x[: len(y)], x[len(y) :], step[len(y) :]
        # With a on the right, JAX 0.10.2 miscompiles this for a large batch.
        size = jnp.max(jnp.abs(b)) + jnp.max(jnp.abs(matmul(a, self.design.gram)))
        data_size = jnp.max(jnp.abs(jnp.where(self.weights > 0, y, 0)))
        size += 1e-3 * data_size
        # The step of refinement estimates the error. A third of the digits must be right.
        has_converged = jnp.max(jnp.abs(step_in_b)) <= 0.3 * epsilon() ** (1 / 3) * size
        if force is None:
            # A singular system can converge too, to modes so large that the data are lost in their
            # rounding.
            terms = jnp.where(self.weights[:, None] > 0, self.design.basis * b[None], 0)
            has_converged &= epsilon() * jnp.max(jnp.abs(terms)) <= data_size
        code = first_failure(
            fail_unless(has_converged & (size < np.inf), Code.SINGULAR), self._check_gram()
        )
        return self.design.solution(a, b, code)

    def _check_gram(self) -> StatusCode:
        """Whether the error E in G leaves the answers accurate.

        It changes them by the fraction ‖E (G + λ W⁻¹)⁻¹‖, which one pseudo-random vector estimates.
        """
        if self.design.gram_error_scale is None:
            return OK
        factor, scale = jax.lax.stop_gradient((self, self.design.gram_error_scale))
        probe = 2 * jnp.cos(frequencies(len(scale)) ** 2)
        response = factor._unknowns(factor.weights * scale * probe)[0][: len(scale)]
        return fail_unless(~(jnp.abs(scale * response) > 1), Code.TRUNCATED)

    def solve_and_keep(self, y: Array, force: Array | None = None) -> tuple[Solution, PyTree]:
        return self.solve(y, force), self.system.factors

    def likelihood_terms(self, y: Array) -> WithStatus[LikelihoodTerms]:
        # A solve that has not converged can give any misfit, and a search would prefer the least.
        solution = self.solve(y)
        misfit = jnp.sum(y * solution.coefficients)
        terms, code = finite_likelihood(log_det(self.system) - self.log_det_offset, misfit)
        return WithStatus(terms, first_failure(code, solution.code))

    def leverages(self) -> WithStatus[Leverages]:
        responses = jax.vmap(lambda data: self._unknowns(data)[0])(jnp.diag(self.weights))
        measured = jnp.concatenate([self.design.gram, self.design.basis], axis=1)
        return finite_leverages(jnp.sum(measured * responses, axis=1), jnp.diag(responses))

    def _explained(self, queries: tuple[Block, ...], mode_variances: Array) -> tuple[Array, Array]:
        """[g; p] and S⁻¹ [W g; p / (1 + ρ)], with a row for each query."""
        covariances = jnp.concatenate(
            [self.design.covariances(block, mode_variances) for block in queries]
        )
        weights = jnp.concatenate([self.weights, self.mode_weights])
        return covariances, jax.vmap(lambda row: self.system.solve(weights * row)[0])(covariances)

    def variance(self, queries: Block) -> WithStatus[Float[Array, " q"]]:
        operator, mode_variances = self.design.operator, self.design.variances_for((queries,))

        def explained(rows: Block) -> Array:
            return jnp.sum(jnp.multiply(*self._explained((rows,), mode_variances)), axis=1)

        prior = queries.diagonal_of(
            lambda rows: gram(operator, rows, rows, mode_variances), len(mode_variances)
        )
        total = prior - queries.in_chunks(explained, len(self.weights) + len(mode_variances))
        code = self.design.check_subtracted_variances(
            (queries,), len(mode_variances) - 1, total, prior, jnp.min(self.diagonal)
        )
        return WithStatus(total, code)

    def covariance(self, queries: tuple[Block, ...]) -> WithStatus[Float[Array, "q q"]]:
        operator, mode_variances = self.design.operator, self.design.variances_for(queries)
        covariances, solved = self._explained(queries, mode_variances)
        prior = jnp.concatenate(
            [cross_gram(operator, mode_variances, block, queries) for block in queries]
        )
        total = prior - matmul(covariances, solved.T)
        diagonals = jnp.diag(total), jnp.diag(prior)
        code = self.design.check_subtracted_variances(
            queries, len(mode_variances) - 1, *diagonals, jnp.min(self.diagonal)
        )
        return WithStatus(total, code)
