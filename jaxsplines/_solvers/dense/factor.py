"""The dense solver's design and factor. `solver.py` states their equations."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from ..._jax.arrays import as_complex, as_real, epsilon, matmul
from ..._jax.series import frequencies
from ..._jax.status import OK, Code, StatusCode, WithStatus, fail_unless, first_failure
from ..._kernels.gram import features, gram, is_tabulated, wider
from ..._measurements.blocks import Block, Points
from ..._operators.algebra import Operator
from ..._operators.spectrum import energy, is_null, spectrum
from ..interface import (
    Condensed,
    Design,
    Factor,
    Leverages,
    LikelihoodTerms,
    Solution,
    finite_leverages,
    finite_likelihood,
    row_lam,
    shares,
)
from .diagonalised import Diagonalised
from .system import Blocks, Factors, System, log_det

# Below this size, a whole search takes less time than compiling a second form of it.
_LEAST_DIAGONALISED = 512


def cross(operator: Operator, variances: Array, block: Block, blocks: tuple[Block, ...]) -> Array:
    return jnp.concatenate([gram(operator, block, b, variances) for b in blocks], axis=1)


def columns_of(block: Block, explicit: Int[Array, " e"]) -> Float[Array, "m b"]:
    """The constant, the cosines and the sines; frequency zero has no sine."""
    both = features(block, as_real(explicit))
    columns = jnp.concatenate([both[:, : len(explicit)], both[:, len(explicit) + 1 :]], axis=1)
    # XLA takes a cosine to be cheap, and would compute it again for each use.
    return jax.lax.optimization_barrier(columns)


class DenseDesign(Design):
    """`gram` leaves out the explicit modes, and `basis` holds their measurements.

    A solution's state is b.

    Attributes:
        doubts: d, where d_m d_n is the error of a fitted or cut tail in G[m, n], over the relative
            error that an answer may have. None if the tail is exact.
    """

    gram: Float[Array, "m m"]
    basis: Float[Array, "m b"]
    explicit: Int[Array, " e"]
    variances: Float[Array, " k"]
    doubts: Float[Array, " m"] | None

    @property
    def has_checked_formula(self) -> bool:
        return any(block.has_tail for block in self.blocks)

    @property
    def query_variances(self) -> Float[Array, " band"]:
        """`variances`, and those of the further modes that a question must sum one by one."""
        k = frequencies(self.least_band + 1)[len(self.variances) :]
        if len(k) == 0:
            return self.variances
        return jnp.concatenate([self.variances, spectrum(self.operator, k)])

    def precisions(
        self, gamma2: Float[Array, ""] | None
    ) -> tuple[Float[Array, " b"], Bool[Array, " b"]]:
        """The prior precision of each column's coefficient, and whether it is a null mode."""
        k = as_real(jnp.concatenate([self.explicit, self.explicit[1:]]))
        null = is_null(self.operator, k)
        return jnp.where(null, 0 if gamma2 is None else gamma2, energy(self.operator, k)), null

    def factor(
        self, weights: Array, lam: Array, gamma2: Array | None, kept: PyTree = None
    ) -> "DenseFactor":
        precision, null = self.precisions(gamma2)
        prior, data = shares(precision)
        diagonal = row_lam(weights, lam)
        blocks = Blocks(self.gram, self.basis, weights, diagonal, data, prior)
        factors = kept or Factors.of(blocks, *self.balance(weights, diagonal, precision))
        # The determinant counts the prior's normalisation only for the null modes.
        excess = jnp.sum(jnp.log(jnp.where(null, 1, prior)))
        return DenseFactor(self, weights, diagonal, data, System(blocks, factors), excess)

    def condensed(self, weights: Array, y: Array) -> Condensed | None:
        if len(weights) <= _LEAST_DIAGONALISED:
            return None
        return Diagonalised.of(self.gram, self.basis, self.precisions(None)[0], weights, y)

    def balance(self, weights: Array, diagonal: Array, precision: Array) -> tuple[Array, Array]:
        """Row and column scales that make pivoting independent of units."""
        prior, data = shares(precision)
        floor = jnp.max(self.variances) * jnp.sum(self.basis**2, axis=1)
        own = jnp.maximum(jnp.diag(self.gram), floor)
        own = jnp.where(own > 0, own, 1)
        pivots = weights * own + diagonal
        columns = jnp.sqrt(jnp.where(weights > 0, weights / pivots, 1 / own))
        seen = matmul(weights / pivots, self.basis**2)
        known = jnp.where((data > 0) & (seen + precision > 0), seen + precision, 1 + 1e6 * seen)
        mode_pivots = data * seen + prior
        pivots = jnp.concatenate([pivots, jnp.where(mode_pivots > 0, mode_pivots, 1)])
        columns = jnp.concatenate([columns, 1 / jnp.sqrt(known)])
        return 1 / (pivots * columns), columns

    def solution(self, a: Float[Array, " m"], b: Float[Array, " b"], code: StatusCode) -> Solution:
        return Solution(a, matmul(self.gram, a) + matmul(self.basis, b), b, code)

    def isolated(
        self, solution: Solution, arguments: PyTree, code: StatusCode
    ) -> tuple[Solution, PyTree]:
        return jax.tree.map(lambda x: jnp.where(code == OK, x, 0), solution), arguments

    def band(self, block: Block) -> int:
        return max(len(self.variances) - 1, super().band(block))

    def widened(self) -> "DenseDesign | None":
        band = wider(max(self.least_band, len(self.variances) - 1))
        return None if band is None else self.replace(least_band=band)

    def fourier(
        self, solution: Solution, k: Float[Array, " k"]
    ) -> WithStatus[Complex[Array, " k"]]:
        b, count = solution.state, len(self.explicit)
        waves = jax.lax.complex(b[1:count], -b[count:]) * 0.5**0.5
        is_mode = jnp.abs(k)[:, None] == as_real(self.explicit)[None]
        own = jnp.concatenate([as_complex(b[:1]), waves])[jnp.argmax(is_mode, axis=1)]
        own = jnp.where(k < 0, own.conj(), own)
        return WithStatus(
            jnp.where(is_mode.any(axis=1), own, self.spectrum_of_kernels(solution, k))
        )

    def predict(self, solution: Solution, block: Block) -> WithStatus[Float[Array, " q"]]:
        if not is_tabulated(self.operator, (block, *self.blocks), self.band(block)):
            return super().predict(solution, block)
        unknowns = jnp.concatenate([solution.coefficients, solution.state])
        return WithStatus(
            block.in_chunks(lambda rows: matmul(self.covariances(rows), unknowns), len(unknowns))
        )

    def roughness(self, solution: Solution) -> WithStatus[Float[Array, ""]]:
        a, modes = solution.coefficients, self.precisions(None)[0] * solution.state**2
        return WithStatus(jnp.sum(a * matmul(self.gram, a)) + jnp.sum(modes))

    def covariances(self, queries: Block) -> Float[Array, "q n"]:
        """The prior covariance with each measurement, and the explicit modes, at the queries."""
        kernels = cross(self.operator, self.query_variances, queries, self.blocks)
        return jnp.concatenate([kernels, columns_of(queries, self.explicit)], axis=1)


class DenseFactor(Factor):
    design: DenseDesign
    weights: Float[Array, " m"]
    diagonal: Float[Array, " m"]
    mode_weights: Float[Array, " b"]
    system: System
    excess: Float[Array, ""]

    def _unknowns(self, data: Float[Array, " m"]) -> tuple[Array, Array]:
        return self.system.solve(jnp.concatenate([data, jnp.zeros_like(self.mode_weights)]))

    def solve(self, y: Array, force: Array | None = None) -> Solution:
        x, step = self._unknowns(self.weights * y + (0 if force is None else self.diagonal * force))
        a, b, step_in_b = x[: len(y)], x[len(y) :], step[len(y) :]
        size = jnp.max(jnp.abs(b)) + jnp.max(jnp.abs(matmul(self.design.gram, a)))
        given = jnp.max(jnp.abs(jnp.where(self.weights > 0, y, 0)))
        size += 1e-3 * given
        is_settled = jnp.max(jnp.abs(step_in_b)) <= 0.3 * epsilon() ** (1 / 3) * size
        if force is None:
            # A singular system can settle too, on modes in whose rounding the data are lost.
            terms = jnp.where(self.weights[:, None] > 0, self.design.basis * b[None], 0)
            is_settled &= epsilon() * jnp.max(jnp.abs(terms)) <= given
        code = first_failure(
            fail_unless(is_settled & (size < np.inf), Code.SINGULAR), self._check_gram()
        )
        return self.design.solution(a, b, code)

    def _check_gram(self) -> StatusCode:
        """An error E in G moves every answer by the share ‖E (G + λ W⁻¹)⁻¹‖, found by one probe."""
        if self.design.doubts is None:
            return OK
        factor, doubts = jax.lax.stop_gradient((self, self.design.doubts))
        probe = 2 * jnp.cos(frequencies(len(doubts)) ** 2)
        response = factor._unknowns(factor.weights * doubts * probe)[0][: len(doubts)]
        return fail_unless(~(jnp.abs(doubts * response) > 1), Code.TRUNCATED)

    def solve_and_keep(self, y: Array, force: Array | None = None) -> tuple[Solution, PyTree]:
        return self.solve(y, force), self.system.factors

    def likelihood_terms(self, y: Array) -> WithStatus[LikelihoodTerms]:
        # A solve that has not settled can give any misfit, and a search would take the least.
        solution = self.solve(y)
        misfit = jnp.sum(y * solution.coefficients)
        terms, code = finite_likelihood(log_det(self.system) - self.excess, misfit)
        return WithStatus(terms, first_failure(code, solution.code))

    def leverages(self) -> WithStatus[Leverages]:
        responses = jax.vmap(lambda data: self._unknowns(data)[0])(jnp.diag(self.weights))
        measured = jnp.concatenate([self.design.gram, self.design.basis], axis=1)
        return finite_leverages(jnp.sum(measured * responses, axis=1), jnp.diag(responses))

    def _explained(self, queries: Points) -> tuple[Array, Array]:
        covariances = self.design.covariances(queries)
        weights = jnp.concatenate([self.weights, self.mode_weights])
        return covariances, jax.vmap(lambda row: self.system.solve(weights * row)[0])(covariances)

    def variance(self, queries: Points) -> WithStatus[Float[Array, " q"]]:
        def explained(rows: Points) -> Array:
            return jnp.sum(jnp.multiply(*self._explained(rows)), axis=1)

        design, origin = self.design, queries.at_origin()
        band = design.query_variances
        prior = gram(design.operator, origin, origin, band)[0, 0]
        found = prior - queries.in_chunks(explained, len(self.weights) + len(band))
        return WithStatus(found, design.check_variances(queries, len(band) - 1, found))

    def covariance(self, queries: Points) -> WithStatus[Float[Array, "q q"]]:
        design, (covariances, solved) = self.design, self._explained(queries)
        band = design.query_variances
        found = cross(design.operator, band, queries, (queries,)) - matmul(covariances, solved.T)
        return WithStatus(found, design.check_variances(queries, len(band) - 1, jnp.diag(found)))
