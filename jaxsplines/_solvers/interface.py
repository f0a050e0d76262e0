"""The one interface that all solvers meet.

With G₀ the Gram matrix without null modes, P the measurements of the null modes and W the weights,
every estimator of the paper (Proposition 4 and Theorem 2) solves

    [ G₀ + λ W⁻¹    P   ] [a]   [y]
    [     Pᵀ      -γ² I ] [b] = [0],        f = Σ a_m (h₀ ∗ ν_m) + Σ b_n p_n.

Newton's steps and covariances add a *force* to the first row, as λ W⁻¹ · force beside y.

1. `design_for` turns a `Term` into a `Design`: what depends on L and ν alone, like a Gram matrix.
2. `Design.factor` adds W, λ and γ², and gives a `Factor`.
3. The factor solves for one channel of y; `vmap` shares it among several.

Every answer carries a status code. Vectors with an entry for each measurement are in the design's
own order, to and from which `arrange` and `restore` lead.
"""

import abc
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray, PyTree

from .._jax.arrays import Leaf, as_complex, as_real, matmul, real_dtype
from .._jax.linalg import semidefinite_root
from .._jax.loops import in_chunks
from .._jax.module import LightModule, PublicModule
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
from .._kernels.gram import default_cutoff, tail_gram, wider
from .._kernels.truncation import check_values, check_variances, has_exact_tail
from .._measurements.blocks import Block, Points, spelled_out, split_rows, stacked_response
from .._measurements.modes import Modes
from .._operators.algebra import Operator
from .._operators.spectrum import spectrum


class Pacing(NamedTuple):
    """How a search should run a design's trials.

    Attributes:
        trials_at_once: How many factors to make side by side.
        suits_lanes: It may be one of a batch, whose members one loop over the rows would serve.
    """

    trials_at_once: int = 1
    suits_lanes: bool = False


class Hints(NamedTuple):
    """What the front end knew of a problem, which spares the compiled program some work.

    Attributes:
        interpolates: λ is zero.
        has_equal_weights: The solver will be given the same weight for every row but padding.
        has_one_weight: The same, but any rows may have a weight of zero.
        windows_overlap: Whether they do, or None if that is not known.
        is_sorted: The positions ascend.
        prefers_one_chunk: One long loop will take less time than compiling for several chunks.
        has_constant_sites: The positions are finite, and have no derivative to protect.
        has_constant_operator: Nor has the operator, so a whole batch may share its tables.
        has_constant_data: y and the weights are finite, and have no derivative to protect.
        is_wide: The device takes much work at once, and each sequential step costs it a launch.
    """

    interpolates: bool = False
    has_equal_weights: bool = False
    windows_overlap: bool | None = None
    is_sorted: bool = False
    prefers_one_chunk: bool = False
    has_constant_sites: bool = False
    has_constant_operator: bool = False
    has_constant_data: bool = False
    has_one_weight: bool = False
    is_wide: bool = False


class Term(LightModule):
    """ν(f), for an f whose prior is the Gaussian bridge of an operator, and how to solve for f.

    Attributes:
        order: The rows by position, if the front end has sorted them.
        n_rows: If given, the rows from this one on are padding, and lie after all the others.
    """

    operator: Operator
    blocks: tuple[Block, ...]
    solver: "Solver"
    hints: Hints = eqx.field(static=True)
    order: Int[Leaf, " m"] | None = None
    n_rows: Int[Leaf, ""] | None = None

    @property
    def count(self) -> int:
        """The number of the user's measurements, and of any padding."""
        return sum(block.count for block in self.blocks)


class LikelihoodTerms(NamedTuple):
    """What the marginal likelihood needs of a solver.

    Attributes:
        log_det: Of the system with each measurement's row multiplied by its weight and each null
            mode's divided by 1 + γ², which is finite for all of them. A row of no weight counts 1.
        misfit: yᵀa.
    """

    log_det: Float[Array, "..."]
    misfit: Float[Array, "..."]


class Leverages(NamedTuple):
    """How the fit responds to each datum: ∂ν_m(f) / ∂y_m, and ∂a_m / ∂y_m."""

    of_fitted: Float[Array, " m"]
    of_coefficients: Float[Array, " m"]


class Solution(LightModule):
    """One channel's solution.

    Attributes:
        coefficients: a.
        fitted: ν(f).
        state: Whatever else the design needs to evaluate f.
        code: Whether the arithmetic held up.
        error: A bound on what truncation has cost f, for a solver that truncates.
    """

    coefficients: Float[Array, "..."]
    fitted: Float[Array, "..."]
    state: PyTree
    code: StatusCode
    error: Float[Array, "..."] | None = None


class Factor(LightModule):
    """The system for given weights, λ and γ². Variances are those of the prior h_γ."""

    @abc.abstractmethod
    def solve(self, y: Float[Array, " m"], force: Float[Array, " m"] | None = None) -> Solution:
        """The f for which a = w (y - ν(f)) / λ + force. A force acts even where w is zero."""

    def solve_and_keep(
        self, y: Float[Array, " m"], force: Float[Array, " m"] | None = None
    ) -> tuple[Solution, PyTree]:
        """Also what spares variances a second factorisation, as `kept` for `Design.factor`."""
        return self.solve(y, force), None

    @abc.abstractmethod
    def likelihood_terms(self, y: Float[Array, " m"]) -> WithStatus[LikelihoodTerms]: ...

    def likelihood_of(
        self, solution: Solution, y: Float[Array, " m"]
    ) -> WithStatus[LikelihoodTerms]:
        """The same, where `solve_and_keep` has solved for y, and may have found them on the way."""
        return self.likelihood_terms(y)

    @abc.abstractmethod
    def leverages(self) -> WithStatus[Leverages]: ...

    def check_left_out(self, leverages: Leverages) -> StatusCode:
        """Whether each ∂a_m / ∂y_m has digits enough to divide by."""
        return OK

    @abc.abstractmethod
    def variance(self, queries: Points) -> WithStatus[Float[Array, " q"]]:
        """The posterior variance."""

    @abc.abstractmethod
    def covariance(self, queries: Points) -> WithStatus[Float[Array, "q q"]]:
        """The posterior covariance."""

    def draw(
        self, key: PRNGKeyArray, queries: Points, count: int
    ) -> WithStatus[Float[Array, "count q"]]:
        """Draws of the posterior, less its mean."""
        covariance, code = self.covariance(queries)
        noise = jax.random.normal(key, (count, queries.size), real_dtype())
        return WithStatus(matmul(noise, semidefinite_root(covariance).T), code)


class Condensed(LightModule):
    """Data and weights, with all the work done on them that does not depend on λ.

    Attributes:
        is_faithful: Whether it holds all that the likelihood could find in the data.
    """

    is_faithful: Bool[Array, ""]

    @abc.abstractmethod
    def likelihood_terms(self, lam: Float[Array, ""]) -> WithStatus[LikelihoodTerms]:
        """Nearly the factor's, for all channels together, but for a constant in `log_det`."""


class Design(LightModule):
    """A term that a solver has prepared for any weights, λ, γ² and data.

    Attributes:
        code: Whether the solver suits the term.
        least_band: Questions sum at least this many modes one by one.
    """

    operator: Operator
    blocks: tuple[Block, ...]
    code: StatusCode
    least_band: int = eqx.field(static=True, default=0, kw_only=True)

    @property
    def has_checked_formula(self) -> bool:
        """Whether preparing the design has shown that the operator's formula gives the tail."""
        return False

    @property
    def has_one_weight(self) -> bool:
        """Whether it is known that no row is heavier or lighter than another that counts."""
        return False

    @property
    def is_local(self) -> bool:
        """Whether a value or a variance takes a few operations, so that padding queries is free."""
        return False

    @property
    def pacing(self) -> Pacing:
        return Pacing()

    def condensed(self, weights: Float[Array, " m"], y: Float[Array, "m c"]) -> Condensed | None:
        """The likelihood in a form that is far cheaper for each λ, if there is one, for γ² = 0."""
        return None

    @abc.abstractmethod
    def factor(
        self,
        weights: Float[Array, " m"],
        lam: Float[Array, ""],
        gamma2: Float[Array, ""] | None,
        kept: PyTree = None,
    ) -> Factor:
        """`gamma2` is None if it is known to be zero, or if there is no null space."""

    def arrange(self, rows: Array) -> Array:
        """From the measurements' order to the design's, which may add rows of zeros."""
        return rows

    def arrange_weights(self, weights: Array) -> Array:
        return self.arrange(weights)

    def restore(self, arranged: Array) -> Array:
        return arranged

    def shortened(self, solution: Solution, size: int) -> tuple[Self, Solution]:
        """Both with only their first rows, if that is worth doing. The others are padding."""
        return self, solution

    def isolated(
        self, solution: Solution, arguments: PyTree, code: StatusCode
    ) -> tuple[Solution, PyTree]:
        """A solution and a question's arguments, so that a failed fit adds no NaN to a gradient.

        Detached arguments are batched like the code. Where a batch should share the work on them,
        a design makes the solution harmless instead.
        """
        return solution, detach_if_failed(arguments, code)

    @abc.abstractmethod
    def fourier(
        self, solution: Solution, k: Float[Array, " k"]
    ) -> WithStatus[Complex[Array, " k"]]:
        """The Fourier coefficients of a solution."""

    @abc.abstractmethod
    def roughness(self, solution: Solution) -> WithStatus[Float[Array, ""]]:
        """‖Lf‖²."""

    def predict(self, solution: Solution, block: Block) -> WithStatus[Float[Array, " q"]]:
        """Any measurements of a solution: a band of its series, plus its kernels' tails."""
        cutoff = self.band(block)
        series, code = self.fourier(solution, frequencies(cutoff + 1))
        values = block.measure_series(series) + self._measure_tail(solution, block, cutoff)
        return WithStatus(values, first_failure(code, self.check_values(solution, block, series)))

    def band(self, block: Block) -> int:
        """The last mode that `predict` sums by itself."""
        return max(self.least_band, default_cutoff(self.operator, (*self.blocks, block)))

    def widened(self) -> Self | None:
        """The design to ask again if a question has summed too few modes."""
        band = wider(max(self.least_band, default_cutoff(self.operator, self.blocks)))
        return None if band is None else self.replace(least_band=band)

    def check_values(
        self, solution: Solution, block: Block, series: Complex[Array, " k"]
    ) -> StatusCode:
        """Whether the tail that `predict` adds to this band holds."""
        if self.has_checked_formula and has_exact_tail(self.operator, (block, *self.blocks)):
            return OK
        a = self.restore(solution.coefficients)
        return check_values(self.operator, block, self.blocks, a, series)

    def check_variances(
        self, queries: Points, cutoff: int, variances: Float[Array, " q"]
    ) -> StatusCode:
        """Whether the tail past this cut-off holds for posterior variances of this size."""
        if self.has_checked_formula and has_exact_tail(self.operator, (queries, *self.blocks)):
            return OK
        return check_variances(self.operator, queries, self.blocks, cutoff, variances)

    def check_choice(self, solution: Solution, weights: Float[Array, " m"]) -> StatusCode:
        """Whether a search for λ that ended in this solution could see all that the data hold."""
        return OK

    def _measure_tail(self, solution: Solution, block: Block, cutoff: int) -> Float[Array, " q"]:
        if isinstance(block, Modes):
            found = self.fourier(solution, as_real(block.k)).value
            return block.rows_of(jnp.where(jnp.abs(block.k) > cutoff, found, 0))
        parts = split_rows(self.restore(solution.coefficients), [b.size for b in self.blocks])

        def total(rows: Block) -> Array:
            grams = [tail_gram(self.operator, rows, source, cutoff) for source in self.blocks]
            return sum(map(matmul, grams, parts), start=as_real(0))

        return spelled_out(block).in_chunks(total, sum(map(len, parts)))

    def spectrum_of_kernels(
        self, solution: Solution, k: Float[Array, " k"]
    ) -> Complex[Array, " k"]:
        """The Fourier coefficients of Σ a_m h₀ ∗ ν_m."""
        a = as_complex(self.restore(solution.coefficients))
        sums = in_chunks(lambda k: matmul(a, stacked_response(self.blocks, k).conj()), k, len(a))
        return as_complex(spectrum(self.operator, k)) * sums


class Solver(PublicModule):
    """A way to solve the linear system. It holds options, and no data."""

    # Whether a solve is faster if γ² is known to be zero.
    _gains_from_flat_prior: ClassVar[bool] = False

    @abc.abstractmethod
    def _why_unsuited(
        self, operator: Operator, blocks: tuple[Block, ...], hints: Hints
    ) -> str | None:
        """Why this solver cannot take the problem, or None if it can."""

    @abc.abstractmethod
    def _prepare(self, term: Term, is_active: Bool[Array, " m"]) -> Design: ...

    def _padded_size(self, term: Term) -> int | None:
        """The number of rows to compile for, so that other sizes can share the program."""
        return padded_size(term.count)

    def _arranged(self, term: Term, size: int | None) -> Term:
        """The term as this solver wants it, after any work that NumPy does before the program.

        With a `size`, all its numbers are in NumPy, and its last block is padded to that many rows.
        """
        if size is None:
            return term
        *others, last = term.blocks
        blocks = (*others, last.padded(last.size + size - term.count))
        return term.replace(blocks=blocks, n_rows=np.asarray(term.count, np.int32))

    def _refined(self, operator: Operator, blocks: tuple[Block, ...]) -> "Solver | None":
        """The solver to try next if this one has left out too many modes."""
        return None

    def __str__(self) -> str:
        return type(self).__name__


def why_unsuited(
    solver: Solver, operator: Operator, blocks: tuple[Block, ...], hints: Hints
) -> str | None:
    return solver._why_unsuited(operator, blocks, hints)


def arranged_for_solver(term: Term, may_pad: bool) -> Term:
    """The term after the solver's own sorting and padding, which are done in NumPy."""
    size = term.solver._padded_size(term) if may_pad and term.blocks[-1].can_pad else None
    return term.solver._arranged(term, size)


def gains_from_flat_prior(solver: Solver) -> bool:
    return solver._gains_from_flat_prior


def design_for(term: Term, is_active: Bool[Array, " m"]) -> Design:
    return term.solver._prepare(term, is_active)


def with_more_modes(term: Term) -> Term | None:
    solver = term.solver._refined(term.operator, term.blocks)
    return None if solver is None else term.replace(solver=solver)


def shares(precision: Float[Leaf, "*k"] | None) -> tuple[Array, Array]:
    """ρ / (1 + ρ) and 1 / (1 + ρ), which stay finite for any precision ρ up to infinity."""
    precision = as_real(0 if precision is None else precision)
    is_infinite = precision == np.inf
    finite = jnp.where(is_infinite, 0, precision)
    return jnp.where(is_infinite, 1, finite / (1 + finite)), jnp.where(
        is_infinite, 0, 1 / (1 + finite)
    )


def row_lam(weights: Float[Array, "*m"], lam: Float[Array, ""]) -> Float[Array, "*m"]:
    """λ, but 1 where the weight is zero, so that those rows read a = force even at λ = 0."""
    return jnp.where(weights > 0, lam, 1)


def finite_likelihood(log_det: Array, misfit: Array) -> WithStatus[LikelihoodTerms]:
    code = fail_unless(jnp.isfinite(log_det + misfit), Code.SINGULAR)
    return WithStatus(LikelihoodTerms(log_det, misfit), code)


def finite_leverages(of_fitted: Array, of_coefficients: Array) -> WithStatus[Leverages]:
    code = fail_unless(jnp.isfinite(of_fitted), Code.SINGULAR)
    return WithStatus(Leverages(of_fitted, of_coefficients), code)
