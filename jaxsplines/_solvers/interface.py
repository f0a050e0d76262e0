"""The one interface that all solvers meet.

A `Solver` prepares a `Design`: all that depends on the operator and the measurements alone, such
as a sort or a Gram matrix. The design and the weights, λ and γ² give a `Factor`, which solves

    [ G₀ + λ W⁻¹    P   ] [a]   [y]
    [     Pᵀ      -γ² I ] [b] = [0]

for one channel; `vmap` shares it among several. Vectors with an entry for each measurement are in
the design's own layout, to and from which `arrange` and `restore` lead.
"""

import abc
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray

from .._core.arrays import Leaf, as_complex, as_real, matmul, real_dtype
from .._core.linalg import in_chunks, semidefinite_root
from .._core.module import LightModule
from .._core.series import look_up
from .._kernels.gram import default_cutoff, tail_gram
from .._measurements.blocks import Block, Points, spelled_out, split_rows, stacked_response
from .._measurements.modes import Modes
from .._operators.base import Operator, spectrum


class Solution(eqx.Module):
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
    state: Any
    code: Int[Array, "..."]
    error: Float[Array, "..."] | None = None


class Factor(eqx.Module):
    """The system for given weights, λ and γ². Variances are those of the prior h_γ."""

    @abc.abstractmethod
    def solve(self, y: Float[Array, "*m"], force: Float[Array, "*m"] | None = None) -> Solution:
        """The f for which a = w (y - ν(f)) / λ + force. A force acts even where w is zero."""

    @abc.abstractmethod
    def evidence(self, y: Float[Array, "*m"]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The log-determinant, and yᵀa.

        The determinant is that of the system with each measurement's row multiplied by its weight
        and each null mode's divided by 1 + γ², so that it is finite for all of them. Rows of zero
        weight are left out.
        """

    @abc.abstractmethod
    def influence(self) -> tuple[Float[Array, "*m"], Float[Array, "*m"]]:
        """∂ν_m(f)/∂y_m, the leverages, and ∂a_m/∂y_m."""

    @abc.abstractmethod
    def variance(self, queries: Points) -> Float[Array, " q"]:
        """The posterior variance."""

    @abc.abstractmethod
    def covariance(self, queries: Points) -> Float[Array, "q q"]:
        """The posterior covariance."""

    def draw(self, key: PRNGKeyArray, queries: Points, count: int) -> Float[Array, "count q"]:
        """Draws of the posterior, less its mean."""
        noise = jax.random.normal(key, (count, queries.size), real_dtype())
        return matmul(noise, semidefinite_root(self.covariance(queries)).T)


class Design(eqx.Module):
    """An operator and measurements, ready for any weights, λ, γ² and data."""

    if TYPE_CHECKING:
        operator: ClassVar[Any]
        blocks: ClassVar[Any]
        code: ClassVar[Any]
    else:
        operator: eqx.AbstractVar[Operator]
        blocks: eqx.AbstractVar[tuple[Block, ...]]
        code: eqx.AbstractVar[Any]

    @abc.abstractmethod
    def factor(
        self, weights: Float[Array, "*m"], lam: Float[Array, ""], gamma2: Float[Array, ""] | None
    ) -> Factor:
        """`gamma2` is None if it is known to be zero, or if there is no null space."""

    def uniform_factor(self, weights: Array, common: Array, lam: Array, gamma2: Any) -> Factor:
        """`factor`, where every measurement has the weight `common`. That may save reading them."""
        return self.factor(weights, lam, gamma2)

    def arrange(self, rows: Array) -> Array:
        """From the measurements' order to the design's layout, which may add zeros."""
        return rows

    def restore(self, arranged: Array) -> Array:
        return arranged

    @abc.abstractmethod
    def fourier(self, solution: Solution, k: Float[Array, " k"]) -> Complex[Array, " k"]:
        """The Fourier coefficients of a solution."""

    @abc.abstractmethod
    def roughness(self, solution: Solution) -> Float[Array, ""]:
        """‖Lf‖²."""

    def band(self, block: Block) -> int:
        """The last mode that `measure` sums by itself."""
        return default_cutoff(self.operator, (*self.blocks, block))

    def measure(self, solution: Solution, block: Block) -> Float[Array, " q"]:
        """Any measurements of a solution: a band of its series, plus its kernels' tails."""
        cutoff = self.band(block)
        band = block.measure_series(self.fourier(solution, as_real(jnp.arange(cutoff + 1))))
        return band + self.measure_tail(solution, block, cutoff)

    def measure_tail(self, solution: Solution, block: Block, cutoff: int) -> Float[Array, " q"]:
        if isinstance(block, Modes):
            beyond = jnp.where(
                jnp.abs(block.k) > cutoff, self.fourier(solution, as_real(block.k)), 0
            )
            return block.rows_of(beyond)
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

    def fourier_from_band(
        self, solution: Solution, band: Array, k: Float[Array, " k"]
    ) -> Complex[Array, " k"]:
        """`fourier`, for a solution whose first coefficients are known."""
        return jnp.where(
            jnp.abs(k) < len(band), look_up(band, k), self.spectrum_of_kernels(solution, k)
        )


class Hints(LightModule):
    """What is known about a problem before it is traced.

    Attributes:
        interpolates: λ is zero.
        has_equal_weights: All weights are the same.
        windows_overlap: Whether they do, or None if that is not known.
    """

    interpolates: bool = eqx.field(static=True, default=False)
    has_equal_weights: bool = eqx.field(static=True, default=False)
    windows_overlap: bool | None = eqx.field(static=True, default=None)


class Solver(LightModule):
    """A way to solve the linear system. It holds options, and no data."""

    # Whether a second solve costs little more than keeping the first one's whole state.
    _is_cheap_to_repeat: ClassVar[bool] = False

    @abc.abstractmethod
    def _objection(self, operator: Operator, blocks: tuple[Block, ...], hints: Hints) -> str | None:
        """Why this solver cannot take the problem, or None if it can."""

    def _plan(self, operator: Operator, blocks: tuple[Block, ...]) -> tuple[Operator, Any]:
        """The operator in the solver's own form, and any work best done outside of JAX."""
        return operator, None

    @abc.abstractmethod
    def _prepare(
        self,
        operator: Operator,
        blocks: tuple[Block, ...],
        is_active: Bool[Array, " m"],
        plan: Any,
        hints: Hints,
    ) -> Design: ...

    def _pays_to_pad(self, padded: tuple[Block, ...]) -> bool:
        """Whether solving the padded problem costs less than compiling for one more size."""
        return True

    def _refined(self, operator: Operator, blocks: tuple[Block, ...]) -> "Solver | None":
        """The solver to try next if this one has left out too many modes."""
        return None

    def __str__(self) -> str:
        return type(self).__name__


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
