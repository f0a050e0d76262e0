"""The whole system as one matrix: any operator and any measurements, in O(M³).

It is the system of `interface.py` (Badoual, Fageot and Unser, Proposition 4 and Theorem 2), with
the strongest modes taken out of G₀ and put beside the null modes in P. Mode n then has the prior
precision ρ_n, which is |L̂[k]|², or γ² on the null space. Scaling the rows keeps every entry finite
for w = 0 and for ρ = ∞:

    [ W G + λ I          W P      ] [a]   [W y + λ force]
    [ Pᵀ / (1 + ρ)   -ρ / (1 + ρ) ] [b] = [      0      ].

For queries whose prior covariance with the measurements is g, and whose modes are p, the mean is
gᵀa + pᵀb. The covariance is the prior's, of G's modes, less [g; p]ᵀ S⁻¹ [W g; p / (1 + ρ)], where S
is the matrix above. It is balanced, factored by LU, and each solution is refined once.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Bool, Complex, Float, Int, PyTree

from .._core.arrays import as_complex, as_real, epsilon, matmul, squared_modulus
from .._core.control import linear_solve
from .._core.module import LightModule
from .._core.series import frequencies, look_up
from .._core.status import OK, Answer, Code, StatusCode, first_failure, unless
from .._inputs.numbers import as_count
from .._kernels.gram import (
    band_gram,
    default_cutoff,
    features,
    least_cutoff,
    tail_gram,
    tail_variance,
    wider,
)
from .._kernels.truncation import (
    default_tolerance,
    has_exact_tail,
    tail_error,
    truncation,
    uses_tail,
)
from .._measurements.blocks import Block, Points, spelled_out, stacked_response, total_size
from .._operators.algebra import Operator, null_harmonics
from .._operators.spectrum import energy, is_null, spectrum
from .interface import (
    Design,
    Factor,
    Hints,
    Leverages,
    LikelihoodTerms,
    Solution,
    Solver,
    Term,
    finite_leverages,
    finite_likelihood,
    row_lam,
    shares,
)

# The strongest modes get columns of their own, like the null space. In the Gram matrix they would
# swamp the rest, and the nearly null ones would leave no digits at all.
_EXPLICIT = 8
_MOST_FEATURES = 2**25


class Dense(Solver):
    """Solves with the full Gram matrix. It takes every problem, in O(M³) time and O(M²) memory.

    Args:
        max_size: Larger problems are refused before anything is allocated.
        n_modes: The modes summed one by one; the rest come from a formula or a fit. By default
            it suits the operator, and outside `jit` grows until the tolerance is met.
        tolerance: The relative error allowed in a Gram matrix that has no exact formula.
    """

    max_size: int = eqx.field(static=True, default=8192)
    n_modes: int | None = eqx.field(static=True, default=None)
    tolerance: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        as_count(self.max_size, "max_size", 1)
        if self.n_modes is not None:
            as_count(self.n_modes, "n_modes", 16)

    def _objection(self, operator: Operator, blocks: tuple[Block, ...], hints: Hints) -> str | None:
        size = total_size(blocks)
        if size <= self.max_size:
            return None
        return (
            f"{size} measurements are past its max_size of {self.max_size}, and would need a "
            f"{8 * size**2 / 1e9:.1f} GB matrix; use another solver, or raise max_size"
        )

    def _cutoff(self, operator: Operator, blocks: tuple[Block, ...]) -> int:
        return max(self.n_modes or default_cutoff(operator, blocks), least_cutoff(operator, blocks))

    def _refined(self, operator: Operator, blocks: tuple[Block, ...]) -> "Dense | None":
        cutoff = 4 * self._cutoff(operator, blocks)
        fits = cutoff * max(total_size(blocks), 512) <= _MOST_FEATURES
        return Dense(self.max_size, cutoff, self.tolerance) if fits else None

    def _prepare(self, term: Term, is_active: Bool[Array, " m"]) -> "DenseDesign":
        operator, blocks = term.operator, tuple(map(spelled_out, term.blocks))
        cutoff = self._cutoff(operator, blocks)
        k = frequencies(cutoff + 1)
        weakness = jax.lax.stop_gradient(energy(operator, k))
        count = min(cutoff, _EXPLICIT + len(null_harmonics(operator)))
        strongest = 1 + jax.lax.top_k(-weakness[1:], count)[1]
        explicit = jnp.concatenate([jnp.zeros(1, strongest.dtype), strongest])
        variances = spectrum(operator, k).at[explicit].set(0)
        gram = jnp.concatenate([_cross(operator, variances, block, blocks) for block in blocks])
        basis = jnp.concatenate([_columns(block, explicit) for block in blocks])
        tolerance = self.tolerance or default_tolerance()
        code = unless(truncation(operator, blocks, blocks, cutoff) <= tolerance, Code.TRUNCATED)
        doubts = None
        if not has_exact_tail(operator, blocks):
            errors = [_row_errors(operator, block, blocks, cutoff) for block in blocks]
            doubts = jnp.sqrt(jnp.concatenate(errors) / tolerance**0.5)
        return DenseDesign(operator, blocks, code, gram, basis, explicit, variances, doubts)


def _row_errors(
    operator: Operator, block: Block, blocks: tuple[Block, ...], cutoff: int
) -> Float[Array, " m"]:
    """An e for which the tail's error in G[m, n] is about √(e_m e_n) at most."""
    size = tail_error(operator, block, block, cutoff).size
    return jnp.full(block.size, truncation(operator, (block,), blocks, cutoff) * size)


def _cross(operator: Operator, variances: Array, block: Block, blocks: tuple[Block, ...]) -> Array:
    cutoff = len(variances) - 1
    grams = [band_gram(block, b, variances) + tail_gram(operator, block, b, cutoff) for b in blocks]
    return jnp.concatenate(grams, axis=1)


def _columns(block: Block, explicit: Int[Array, " e"]) -> Float[Array, "m b"]:
    """The constant, the cosines and the sines; frequency zero has no sine."""
    both = features(block, as_real(explicit))
    return jnp.concatenate([both[:, : len(explicit)], both[:, len(explicit) + 1 :]], axis=1)


class DenseDesign(Design):
    """`gram` leaves out the explicit modes, and `basis` holds their measurements.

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
        return any(map(uses_tail, self.blocks))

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
        matrix = jnp.block(
            [
                [weights[:, None] * self.gram + jnp.diag(diagonal), weights[:, None] * self.basis],
                [data[:, None] * self.basis.T, -jnp.diag(prior)],
            ]
        )
        rows, columns = jax.lax.stop_gradient(self.balance(weights, diagonal, precision))
        # The determinant counts the prior's normalisation only for the null modes.
        excess = jnp.sum(jnp.log(jnp.where(null, 1, prior))) + jnp.sum(jnp.log(rows * columns))
        system = System.of(rows[:, None] * matrix * columns[None], rows, columns, kept)
        return DenseFactor(self, weights, diagonal, data, system, excess)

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
        k, count = as_real(jnp.arange(len(self.variances))), len(self.explicit)
        band = as_complex(self.variances) * matmul(
            as_complex(a), stacked_response(self.blocks, k).conj()
        )
        waves = jax.lax.complex(b[1:count], -b[count:]) * 0.5**0.5
        band = band.at[self.explicit].set(jnp.concatenate([as_complex(b[:1]), waves]))
        return Solution(a, matmul(self.gram, a) + matmul(self.basis, b), band, code)

    def band(self, block: Block) -> int:
        return max(len(self.variances) - 1, super().band(block))

    def widened(self) -> "DenseDesign | None":
        band = wider(max(self.least_band, len(self.variances) - 1))
        return None if band is None else self.replace(least_band=band)

    def fourier(self, solution: Solution, k: Float[Array, " k"]) -> Answer[Complex[Array, " k"]]:
        band, beyond = solution.state, self.spectrum_of_kernels(solution, k)
        return Answer(jnp.where(jnp.abs(k) < len(band), look_up(band, k), beyond))

    def roughness(self, solution: Solution) -> Answer[Float[Array, ""]]:
        a, k = solution.coefficients, as_real(self.explicit)
        modes = energy(self.operator, k) * squared_modulus(solution.state[self.explicit])
        return Answer(jnp.sum(a * matmul(self.gram, a)) + jnp.sum(jnp.where(k == 0, 1, 2) * modes))

    def covariances(self, queries: Block) -> Float[Array, "q n"]:
        """The prior covariance with each measurement, and the explicit modes, at the queries."""
        cross = _cross(self.operator, self.query_variances, queries, self.blocks)
        return jnp.concatenate([cross, _columns(queries, self.explicit)], axis=1)


class System(LightModule):
    """A balanced square system, factored once."""

    matrix: Float[Array, "n n"]
    rows: Float[Array, " n"]
    columns: Float[Array, " n"]
    factors: tuple[Array, Array]

    @staticmethod
    def of(
        matrix: Array, rows: Array, columns: Array, factors: tuple[Array, Array] | None = None
    ) -> "System":
        return System(matrix, rows, columns, factors or lu_factor(jax.lax.stop_gradient(matrix)))

    def log_det(self) -> Float[Array, ""]:
        return _log_det(self.matrix, self.factors)

    def solve_balanced(self, rhs: Array) -> Array:
        return linear_solve(
            lambda x: matmul(self.matrix, x),
            rhs,
            solve=lambda _, rhs: lu_solve(self.factors, rhs),
            transpose_solve=lambda _, rhs: lu_solve(self.factors, rhs, trans=1),
        )

    def solve(self, rhs: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The solution after one step of refinement, and that step, which shows its error."""
        rhs = self.rows * rhs
        x = self.solve_balanced(rhs)
        step = lu_solve(self.factors, jax.lax.stop_gradient(rhs - matmul(self.matrix, x)))
        return self.columns * (x + step), self.columns * step


@jax.custom_jvp
def _log_det(matrix: Float[Array, "n n"], factors: tuple[Array, Array]) -> Float[Array, ""]:
    """log |det|, from the factors that are at hand."""
    return jnp.sum(jnp.log(jnp.abs(jnp.diag(factors[0]))))


@_log_det.defjvp
def _log_det_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    (matrix, factors), ones = primals, jnp.ones(len(primals[0]), primals[0].dtype)
    transposed_inverse = jax.vmap(System(matrix, ones, ones, factors).solve_balanced)(
        jnp.diag(ones)
    )
    return _log_det(*primals), jnp.sum(transposed_inverse * tangents[0])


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
            unless(is_settled & (size < np.inf), Code.SINGULAR), self._check_gram()
        )
        return self.design.solution(a, b, code)

    def _check_gram(self) -> StatusCode:
        """An error E in G moves every answer by the share ‖E (G + λ W⁻¹)⁻¹‖, found by one probe."""
        if self.design.doubts is None:
            return OK
        factor, doubts = jax.lax.stop_gradient((self, self.design.doubts))
        probe = 2 * jnp.cos(frequencies(len(doubts)) ** 2)
        response = factor._unknowns(factor.weights * doubts * probe)[0][: len(doubts)]
        return unless(~(jnp.abs(doubts * response) > 1), Code.TRUNCATED)

    def solve_and_keep(self, y: Array, force: Array | None = None) -> tuple[Solution, PyTree]:
        return self.solve(y, force), self.system.factors

    def likelihood_terms(self, y: Array) -> Answer[LikelihoodTerms]:
        misfit = jnp.sum(y * self._unknowns(self.weights * y)[0][: len(y)])
        terms, code = finite_likelihood(self.system.log_det() - self.excess, misfit)
        return Answer(terms, first_failure(code, self._check_gram()))

    def leverages(self) -> Answer[Leverages]:
        responses = jax.vmap(lambda data: self._unknowns(data)[0])(jnp.diag(self.weights))
        measured = jnp.concatenate([self.design.gram, self.design.basis], axis=1)
        return finite_leverages(jnp.sum(measured * responses, axis=1), jnp.diag(responses))

    def _explained(self, queries: Points) -> tuple[Array, Array]:
        covariances = self.design.covariances(queries)
        weights = jnp.concatenate([self.weights, self.mode_weights])
        return covariances, jax.vmap(lambda row: self.system.solve(weights * row)[0])(covariances)

    def variance(self, queries: Points) -> Answer[Float[Array, " q"]]:
        def explained(rows: Points) -> Array:
            return jnp.sum(jnp.multiply(*self._explained(rows)), axis=1)

        design, origin = self.design, queries.replace(phase=as_real(jnp.zeros(1)))
        band = design.query_variances
        prior = band_gram(origin, origin, band)[0, 0]
        prior += tail_variance(design.operator, queries, len(band) - 1)
        found = prior - queries.in_chunks(explained, len(self.weights) + len(band))
        return Answer(found, design.check_variances(queries, len(band) - 1, found))

    def covariance(self, queries: Points) -> Answer[Float[Array, "q q"]]:
        design, (covariances, solved) = self.design, self._explained(queries)
        band = design.query_variances
        found = _cross(design.operator, band, queries, (queries,)) - matmul(covariances, solved.T)
        return Answer(found, design.check_variances(queries, len(band) - 1, jnp.diag(found)))
