"""The interface of all solvers: `Solver`, `Design` and `Factor`.

Let ν be the measurements, h₀ the kernel with the spectrum 1 / |L̂[k]|² off the null space of L and
zero on it, G₀[m, n] = ν_m(h₀ ∗ ν_n) the Gram matrix, P[m, n] = ν_m(p_n) the measurements of an
orthonormal basis of the null space, and W the weights. Every estimator of the paper (Badoual,
Fageot and Unser, Proposition 4 and Theorem 2) solves

    [ G₀ + λ W⁻¹    P   ] [a]   [y + λ W⁻¹ force]
    [     Pᵀ      -γ² I ] [b] = [       0       ],        f = Σ a_m (h₀ ∗ ν_m) + Σ b_n p_n.

`force` is a linear term in the cost, for Newton's steps and covariances. It is zero in a plain fit.
Any weight, λ and γ² may be zero, and γ² may be infinite; `row_lam` and `prior_and_data_shares` help
to keep the system finite then. A row is active if its weight is positive.

A solve has three stages, and a new solver is one subclass for each:

1. A `Solver` holds options. Write `_why_unsuited`, and `_prepare`, which makes a design of a
   `Term`. If it cuts a series short, the design's code must be `TRUNCATED` unless
   `truncation(...) <= default_tolerance()`; see `_kernels/truncation.py`.
2. A `Design` holds what depends on L and ν alone, like a Gram matrix. Write `factor`, which adds W,
   λ and γ², and `fourier` and `roughness`, which describe a solution.
3. A `Factor` solves for one channel of y; `vmap` shares it among several. Write `solve`,
   `likelihood_terms`, `leverages`, `variance` and `covariance`. `solve` must check its own
   accuracy, and return the code `SINGULAR` if rounding has spoilt it.

All other methods have correct defaults, and are there to be overridden for speed or for checks.
In `_kernels/gram.py`, `gram` computes G₀ from `spectrum(operator, k)` for k up to `default_cutoff`,
and `features` computes P. Its column for the sine of k = 0 is zero, so that unknown needs a 1 on
the diagonal. `dense/` is the shortest solver to read. `solver=` takes an instance without any
registration. To make it public, import it in `jaxsplines/solvers.py`; to make it a default, list it
in `_api/solver_choice.py`.

From `_prepare` on, everything runs under `jit` and must be differentiable. Nothing raises there:
each answer comes with a status code, and `WithStatus(value)` has the code `OK`. Vectors with an
entry for each measurement are in the order of `Design.arrange`, by default the measurements' own.
"""

import abc
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray, PyTree

from .._jax.arrays import Leaf, as_complex, as_real, epsilon, matmul, real_dtype
from .._jax.linalg import semidefinite_root
from .._jax.loops import in_chunks
from .._jax.module import PublicModule, Record
from .._jax.padding import padded_size
from .._jax.series import frequencies
from .._jax.status import (
    OK,
    Code,
    StatusCode,
    WithStatus,
    detach_if_failed,
    fail_unless,
    first_failure,
)
from .._kernels.gram import default_cutoff, has_exact_tail, next_cutoff, tail_gram
from .._kernels.truncation import check_values, check_variances
from .._measurements.blocks import Block, are_samples, split_rows, stacked_response
from .._operators.algebra import Operator
from .._operators.base import is_null, spectrum, squared_response

_Queries = TypeVar("_Queries", bound=Block)

# A posterior variance is the prior variance less the part that the data explain. That difference
# keeps two digits if it exceeds this many roundings of the prior variance.
_CANCELLATION_MARGIN = 100


class TrialBatching(NamedTuple):
    """How a search for λ should batch its trials on this design.

    Attributes:
        trials_at_once: How many values of λ to evaluate in one `vmap`.
        prefers_batch_last: Under a user's `vmap`, the search is faster with the batch on the last
            axis, where `grouped_under_vmap` puts it.
    """

    trials_at_once: int = 1
    prefers_batch_last: bool = False


class Hints(NamedTuple):
    """What was known of a problem before tracing. A solver may ignore any of it.

    Attributes:
        interpolates: λ is zero.
        all_weights_equal: Every row but the padding has the same weight.
        windows_overlap: Whether any two active windows overlap, or None if that is not known.
        treats_all_windows_as_active: The filter integrates over every window, even one of weight
            zero. That needs them all to be disjoint, and gives such a weight its derivative.
        is_sorted: The positions ascend.
        prefers_one_chunk: One long Kalman filter will take less time than compiling for several.
        has_known_positions: The positions are known and finite, so nothing is differentiated in
            them.
        has_known_operator: The operator is known too, so a whole batch may share its tables.
        has_known_finite_data: y and the weights are known and finite.
        active_weights_equal: Every active row has the same weight.
        has_bounds: The program will add samples at traced positions, to impose bounds on f.
        leaves_one_out: λ will be chosen by leave-one-out residuals, which divide by 1 - leverage.
    """

    interpolates: bool = False
    all_weights_equal: bool = False
    windows_overlap: bool | None = None
    treats_all_windows_as_active: bool = False
    is_sorted: bool = False
    prefers_one_chunk: bool = False
    has_known_positions: bool = False
    has_known_operator: bool = False
    has_known_finite_data: bool = False
    active_weights_equal: bool = False
    has_bounds: bool = False
    leaves_one_out: bool = False


class Term(Record):
    """The term ν(f) of a model: f's operator L, the measurements ν, and the solver for them.

    Attributes:
        blocks: ν. Its rows are those of each block in turn.
        order: The permutation that sorts the rows by position, if `Solver._arranged` has found it.
        n_rows: If given, the rows from this one on are padding, which has no weight.
    """

    operator: Operator
    blocks: tuple[Block, ...]
    solver: "Solver"
    hints: Hints = eqx.field(static=True)
    order: Int[Leaf, " m"] | None = None
    n_rows: Int[Leaf, ""] | None = None

    @property
    def count(self) -> int:
        """The number of the user's measurements, with any padding."""
        return sum(block.count for block in self.blocks)


class LikelihoodTerms(NamedTuple):
    """The two terms of the log marginal likelihood that depend on the solve.

    Attributes:
        log_det: log |det| of the system's matrix, after each measurement's row is multiplied by its
            weight and each null mode's row is divided by 1 + γ². That is finite for any W and γ².
            An inactive row contributes a factor of 1.
        misfit: yᵀa, the minimum of the cost divided by λ.
    """

    log_det: Float[Array, "..."]
    misfit: Float[Array, "..."]


class Leverages(NamedTuple):
    """The diagonals of the fit's Jacobians in y: ∂ν_m(f) / ∂y_m, and ∂a_m / ∂y_m."""

    of_fitted: Float[Array, " m"]
    of_coefficients: Float[Array, " m"]


class Solution(Record):
    """The solution for one channel of y.

    Attributes:
        coefficients: a.
        fitted: ν(f), for inactive rows too.
        state: Whatever else the design needs to evaluate f, such as b.
        code: `OK`, or why the solution cannot be trusted, such as `Code.SINGULAR`.
        error: A bound on the error in f from truncation, for a solver that truncates.
    """

    coefficients: Float[Array, "..."]
    fitted: Float[Array, "..."]
    state: PyTree
    code: StatusCode
    error: Float[Array, "..."] | None = None

    def without_fitted(self) -> "Solution":
        return self.replace(fitted=self.fitted[:0])


class Factor(Record, Generic[_Queries]):
    """The system for given weights, λ and γ², ready to be solved for any data.

    Variances are those of the Gaussian process with the kernel h₀ + Σ p_n p_nᵀ / γ², measured with
    noise of variance λ / w. The caller scales them. A `Factor[Points]` gives those of one block of
    samples, and a `Factor[Block]` those of any measurements; see `Design.supports_variances_of`.
    """

    @abc.abstractmethod
    def solve(self, y: Float[Array, " m"], force: Float[Array, " m"] | None = None) -> Solution:
        """The f for which a = w (y - ν(f)) / λ + force. A force acts on inactive rows too."""

    def solve_and_keep(
        self, y: Float[Array, " m"], force: Float[Array, " m"] | None = None
    ) -> tuple[Solution, PyTree]:
        """The solution, and any work that `Design.factor` can reuse as its `kept`.

        What is kept must not depend on y. It spares the variances a second factorisation.
        """
        return self.solve(y, force), None

    @abc.abstractmethod
    def likelihood_terms(self, y: Float[Array, " m"]) -> WithStatus[LikelihoodTerms]:
        """The log-determinant and the misfit; `finite_likelihood` adds their status code."""

    def likelihood_of(
        self, solution: Solution, y: Float[Array, " m"]
    ) -> WithStatus[LikelihoodTerms]:
        """`likelihood_terms(y)`, which `solve_and_keep` may already have put in the solution."""
        return self.likelihood_terms(y)

    @abc.abstractmethod
    def leverages(self) -> WithStatus[Leverages]:
        """The leverage of each row; `finite_leverages` adds their status code."""

    def check_solution(self, solution: Solution) -> StatusCode:
        """A check of a final solution, for any cost, that is too costly to make in each `solve`."""
        return OK

    def check_left_out(self, leverages: Leverages) -> StatusCode:
        """Whether each ∂a_m / ∂y_m is accurate enough for a leave-one-out residual to divide by."""
        return OK

    @abc.abstractmethod
    def variance(self, queries: _Queries) -> WithStatus[Float[Array, " q"]]:
        """The posterior variance of each query."""

    @abc.abstractmethod
    def covariance(self, queries: tuple[_Queries, ...]) -> WithStatus[Float[Array, "q q"]]:
        """The posterior covariance of the queries."""

    def draw(
        self, key: PRNGKeyArray, queries: tuple[_Queries, ...], count: int
    ) -> WithStatus[Float[Array, "count q"]]:
        """Joint draws of the queries from the posterior, less its mean."""
        covariance, code = self.covariance(queries)
        noise = jax.random.normal(key, (count, len(covariance)), real_dtype())
        return WithStatus(matmul(noise, semidefinite_root(covariance).T), code)


class LikelihoodSummary(Record):
    """A summary of the data and weights, from which the likelihood at any λ is cheap.

    Attributes:
        is_accurate: Whether the summary's likelihood is close enough to the data's to guide a
            search.
    """

    is_accurate: Bool[Array, ""]

    @abc.abstractmethod
    def likelihood_terms(self, lam: Float[Array, ""]) -> WithStatus[LikelihoodTerms]:
        """Nearly the factor's terms, summed over channels, up to a constant in `log_det`."""


class Design(Record):
    """A term that a solver has prepared for any weights, λ, γ² and data.

    Attributes:
        code: `OK`, or why traced values do not suit the solver, such as `Code.TRUNCATED`.
        least_band: Predictions and variances sum at least this many modes one by one, and take the
            rest from the kernel's tail. `widened` raises it.
        tail_tolerance: The solver's tolerance, if the user gave one. A query's check uses it in
            place of its own, if it is the larger.
    """

    operator: Operator
    blocks: tuple[Block, ...]
    code: StatusCode
    least_band: int = eqx.field(static=True, default=0, kw_only=True)
    tail_tolerance: float | None = eqx.field(static=True, default=None, kw_only=True)

    @property
    def has_checked_formula(self) -> bool:
        """Whether `code` already shows that the operator's formula for the tail is valid."""
        return False

    @property
    def active_weights_equal(self) -> bool:
        """Whether all active rows are known to have the same weight."""
        return False

    @property
    def needs_final_check(self) -> bool:
        """Whether a fit must end with `Factor.check_solution`."""
        return False

    @property
    def is_local(self) -> bool:
        """Whether a value or a variance costs O(1), so that padding the queries is cheap."""
        return False

    @property
    def trial_batching(self) -> TrialBatching:
        """How a search for λ should batch its trials."""
        return TrialBatching()

    @property
    def group_size(self) -> int | None:
        """How many members of a batch a CPU should solve at once, or None for all."""
        return None

    def likelihood_summary(
        self, weights: Float[Array, " m"], y: Float[Array, "m c"]
    ) -> LikelihoodSummary | None:
        """A summary that makes the likelihood far cheaper for each λ, at γ² = 0, or None."""
        return None

    @abc.abstractmethod
    def factor(
        self,
        weights: Float[Array, " m"],
        lam: Float[Array, ""],
        gamma2: Float[Array, ""] | None,
        kept: PyTree = None,
    ) -> Factor:
        """The system for these weights, λ and γ².

        Args:
            gamma2: None if it is known to be zero, or if there is no null space.
            kept: None, or what `Factor.solve_and_keep` returned for the same arguments.
        """

    def supports_variances_of(self, queries: tuple[Block, ...]) -> bool:
        """Whether the factor takes these queries. If not, another solver is used for them."""
        return _is_one_block_of_samples(queries)

    def restated_for_variances(self) -> tuple[tuple[Block, ...], Hints, int] | None:
        """The same problem for another solver, if that may have cheaper variances and draws.

        It is the blocks, the hints, and the least number of modes to sum one by one.
        """
        return None

    def arrange(self, rows: Array) -> Array:
        """A vector in the design's order, from the measurements'. It may add rows of zeros."""
        return rows

    def arrange_weights(self, weights: Array) -> Array:
        """`arrange` for the weights, which need no sorting if they are all equal."""
        return self.arrange(weights)

    def restore(self, arranged: Array) -> Array:
        """The inverse of `arrange`."""
        return arranged

    def shortened(self, solution: Solution, size: int) -> tuple[Self, Solution]:
        """The design and the solution without the padding past `size` rows, if that saves work."""
        return self, solution

    def for_mean_only(self) -> Self:
        """Drops what only a solve needs.

        Fits to known and to traced weights then have one tree structure, as a loop's carry must.
        """
        return self

    def guard_gradient(
        self, solution: Solution, arguments: PyTree, code: StatusCode
    ) -> tuple[Solution, PyTree]:
        """The solution and a query's arguments, guarded so that a failed fit has no NaN gradient.

        By default the arguments are detached, which under `vmap` batches them like the code. Where
        a batch should share the work on them, a design zeroes the failed solution instead.
        """
        return solution, detach_if_failed(arguments, code)

    @abc.abstractmethod
    def fourier(
        self, solution: Solution, k: Float[Array, " k"]
    ) -> WithStatus[Complex[Array, " k"]]:
        """f̂[k] at any whole k. Off the null space, it is `spectrum_of_kernels`."""

    @abc.abstractmethod
    def roughness(self, solution: Solution) -> WithStatus[Float[Array, ""]]:
        """‖Lf‖², which is aᵀ G₀ a."""

    def predict(self, solution: Solution, block: Block) -> WithStatus[Float[Array, " q"]]:
        """Any measurements of f: those of its modes up to `band`, plus its kernels' tails."""
        cutoff = self.band(block)
        series, code = self.fourier(solution, frequencies(cutoff + 1))
        values = block.measure_series(series) + self._measure_tail(solution, block, cutoff)
        return WithStatus(values, first_failure(code, self.check_values(solution, block, series)))

    def band(self, block: Block) -> int:
        """The highest frequency that `predict` sums one by one."""
        return max(self.least_band, default_cutoff(self.operator, (*self.blocks, block)))

    def variance_band(self, queries: tuple[Block, ...], cutoff: int) -> int:
        """The highest frequency that variances sum one by one. For samples, `cutoff` is enough."""
        return max(
            cutoff, self.least_band, *(() if are_samples(queries) else map(self.band, queries))
        )

    def widened(self) -> Self | None:
        """The design with a longer band, to retry a query that ended in `TRUNCATED`, or None."""
        band = next_cutoff(max(self.least_band, default_cutoff(self.operator, self.blocks)))
        return None if band is None else self.replace(least_band=band)

    def check_values(
        self, solution: Solution, block: Block, series: Complex[Array, " k"]
    ) -> StatusCode:
        """Whether the tail that `predict` adds to this series is accurate."""
        if self.has_checked_formula and has_exact_tail(self.operator, (block, *self.blocks)):
            return OK
        a = self.restore(solution.coefficients)
        return check_values(self.operator, block, self.blocks, a, series, self.tail_tolerance)

    def check_variances(
        self, queries: tuple[Block, ...], cutoff: int, variances: Float[Array, " q"]
    ) -> StatusCode:
        """Whether the tail past this cut-off is accurate beside variances of this size."""
        if self.has_checked_formula and has_exact_tail(self.operator, (*queries, *self.blocks)):
            return OK
        parts = split_rows(variances, [block.size for block in queries])
        return first_failure(
            *(
                check_variances(
                    self.operator, block, self.blocks, cutoff, part, self.tail_tolerance
                )
                for block, part in zip(queries, parts, strict=True)
            )
        )

    def check_subtracted_variances(
        self,
        queries: tuple[Block, ...],
        cutoff: int,
        variances: Float[Array, " q"],
        prior: Float[Array, " q"],
        lam: Float[Array, ""],
    ) -> StatusCode:
        """`check_variances`, and whether variances found as `prior` - explained have digits left.

        A variance may rightly be next to zero at λ = 0, or for a sample at one of the data.
        """
        has_digits = (variances >= _CANCELLATION_MARGIN * epsilon() * prior) | (lam == 0)
        return first_failure(
            self.check_variances(queries, cutoff, variances),
            fail_unless(_is_one_block_of_samples(queries) or has_digits, Code.SINGULAR),
        )

    def check_choice(self, solution: Solution, weights: Float[Array, " m"]) -> StatusCode:
        """Whether a search for λ that ended in this solution missed no signal by truncation."""
        return OK

    def _measure_tail(self, solution: Solution, block: Block, cutoff: int) -> Float[Array, " q"]:
        """The block's measurements of the solution's modes past the cut-off."""
        if block.measures_single_modes:
            return block.measure_coefficients(
                lambda k: jnp.where(jnp.abs(k) > cutoff, self.fourier(solution, k).value, 0)
            )
        parts = split_rows(self.restore(solution.coefficients), [b.size for b in self.blocks])

        def total(rows: Block) -> Array:
            grams = [tail_gram(self.operator, rows, source, cutoff) for source in self.blocks]
            return sum(map(matmul, grams, parts), start=as_real(0))

        return block.as_scattered().in_chunks(total, sum(map(len, parts)))

    def mode_precisions(
        self, k: Float[Array, " k"], gamma2: Float[Array, ""] | None
    ) -> tuple[Float[Array, " k"], Bool[Array, " k"]]:
        """Each mode's prior precision ρ, |L̂[k]|² or else γ², and the mask of null modes."""
        null = is_null(self.operator, k)
        return jnp.where(
            null, 0 if gamma2 is None else gamma2, squared_response(self.operator, k)
        ), null

    def spectrum_of_kernels(
        self, solution: Solution, k: Float[Array, " k"]
    ) -> Complex[Array, " k"]:
        """The Fourier coefficients of Σ a_m h₀ ∗ ν_m."""
        a = as_complex(self.restore(solution.coefficients))
        sums = in_chunks(lambda k: matmul(a, stacked_response(self.blocks, k).conj()), k, len(a))
        return as_complex(spectrum(self.operator, k)) * sums


class Solver(PublicModule):
    """A method for the linear system of a fit. It holds options, and no data."""

    # Whether a solve is faster if γ² is known to be zero.
    _gains_from_flat_prior: ClassVar[bool] = False
    # Whether a solve takes O(M³) time for M measurements.
    _is_cubic: ClassVar[bool] = False

    @abc.abstractmethod
    def _why_unsuited(
        self, operator: Operator, blocks: tuple[Block, ...], hints: Hints
    ) -> str | None:
        """Why this solver cannot take the problem, for an error message, or None if it can.

        It runs in Python before tracing, and so may look only at types, shapes and hints.
        """

    @abc.abstractmethod
    def _prepare(self, term: Term, is_active: Bool[Array, " m"]) -> Design:
        """The design for this term. `is_active` is the mask of rows with a positive weight."""

    def _padded_size(self, term: Term) -> int | None:
        """The number of rows to pad to, so that other sizes share the program, or None."""
        return padded_size(term.count)

    def _arranged(self, term: Term, size: int | None) -> Term:
        """The term as this solver wants it, after any work that NumPy does before the program.

        With a `size`, all the term's numbers are NumPy arrays, and its last block is padded until
        the term has that many rows.
        """
        if size is None:
            return term
        *others, last = term.blocks
        blocks = (*others, last.padded(last.size + size - term.count))
        return term.replace(blocks=blocks, n_rows=np.asarray(term.count, np.int32))

    def _refined(self, operator: Operator, blocks: tuple[Block, ...]) -> "Solver | None":
        """The solver to try next if a fit has ended in `TRUNCATED`, or None to give up."""
        return None

    def _fallback(self, blocks: tuple[Block, ...]) -> "Solver | None":
        """The solver to try next if a fit has ended in `SINGULAR`, or None to give up."""
        return None

    def __str__(self) -> str:
        return type(self).__name__


def _is_one_block_of_samples(queries: tuple[Block, ...]) -> bool:
    return len(queries) == 1 and are_samples(queries)


def why_unsuited(
    solver: Solver, operator: Operator, blocks: tuple[Block, ...], hints: Hints
) -> str | None:
    return solver._why_unsuited(operator, blocks, hints)


def arranged_for_solver(term: Term, may_pad: bool) -> Term:
    """The term after the solver's own sorting and padding, which are done in NumPy."""
    size = term.solver._padded_size(term) if may_pad and term.blocks[-1].can_pad else None
    return term.solver._arranged(term, size)


def padded_size_for(term: Term) -> int | None:
    return term.solver._padded_size(term)


def gains_from_flat_prior(solver: Solver) -> bool:
    return solver._gains_from_flat_prior


def is_cubic(solver: Solver) -> bool:
    return solver._is_cubic


def design_for(term: Term, is_active: Bool[Array, " m"]) -> Design:
    return term.solver._prepare(term, is_active)


def with_more_modes(term: Term) -> Term | None:
    """The term with a solver that sums more modes, or None if there is none."""
    solver = term.solver._refined(term.operator, term.blocks)
    return None if solver is None else term.replace(solver=solver)


def with_fallback(term: Term) -> Term | None:
    solver = term.solver._fallback(term.blocks)
    return None if solver is None else term.replace(solver=solver)


def prior_and_data_shares(precision: Float[Leaf, "*k"] | None) -> tuple[Array, Array]:
    """ρ / (1 + ρ) and 1 / (1 + ρ): the shares of the prior and of the data in a mode's equation.

    Dividing that equation by 1 + ρ keeps it finite for any prior precision ρ from 0 (or None) to ∞.
    """
    precision = as_real(0 if precision is None else precision)
    is_infinite = precision == np.inf
    finite = jnp.where(is_infinite, 0, precision)
    prior_share = jnp.where(is_infinite, 1, finite / (1 + finite))
    return prior_share, jnp.where(is_infinite, 0, 1 / (1 + finite))


def row_lam(weights: Float[Array, "*m"], lam: Float[Array, ""]) -> Float[Array, "*m"]:
    """λ for each row, but 1 for an inactive one, which then reads a = force even at λ = 0."""
    return jnp.where(weights > 0, lam, 1)


def finite_likelihood(log_det: Array, misfit: Array) -> WithStatus[LikelihoodTerms]:
    """These terms, with the code `SINGULAR` unless they are finite."""
    code = fail_unless(jnp.isfinite(log_det + misfit), Code.SINGULAR)
    return WithStatus(LikelihoodTerms(log_det, misfit), code)


def finite_leverages(of_fitted: Array, of_coefficients: Array) -> WithStatus[Leverages]:
    """These leverages, with the code `SINGULAR` unless they are finite."""
    code = fail_unless(jnp.isfinite(of_fitted), Code.SINGULAR)
    return WithStatus(Leverages(of_fitted, of_coefficients), code)
