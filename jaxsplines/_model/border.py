"""Further terms and covariates, as columns Φ added to any solver's system.

A further term is its first Fourier modes, whose coefficients have the prior precisions ρ. For a
covariate ρ = 0. Let K y be the a that the solver finds for the data y. Then the Schur complement

    S = Φᵀ K Φ + diag(ρ)        gives        β = S⁻¹ Φᵀ K y,        Cov(β) = S⁻¹,

the first term is the fit to y - Φ β, and the determinant gains det S / Π ρ.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Array, Float

from .._core.arrays import Leaf, divide, epsilon, matmul
from .._core.module import LightModule
from .._core.series import frequencies
from .._core.status import Answer, Code, StatusCode, first_failure, unless, worst
from .._kernels.gram import features
from .._kernels.truncation import omitted_modes
from .._measurements.blocks import Block, Points
from .._operators.algebra import Operator
from .._operators.spectrum import energy, is_null
from .._solvers.interface import Design, Factor, Leverages, LikelihoodTerms, Solution


class SeriesTerm(LightModule):
    """ν(f), for a bridge f without null modes, cut to the modes from 1 to `n_modes`.

    Attributes:
        relative_scale: The factor on its covariance, where the first term's is 1.
    """

    operator: Operator
    block: Block
    relative_scale: Float[Leaf, ""]
    n_modes: int = eqx.field(static=True)

    def columns(self) -> tuple[Float[Array, "m b"], Float[Array, " b"]]:
        """The measurements of its cosines and then its sines, and their prior precisions."""
        k = 1 + frequencies(self.n_modes)
        null = jnp.tile(is_null(self.operator, k), 2)
        precisions = jnp.tile(energy(self.operator, k), 2) / self.relative_scale
        return jnp.where(null[None], 0, features(self.block, k)), jnp.where(null, 1, precisions)

    def check(self, precisions: Float[Array, " m"]) -> StatusCode:
        """Whether the modes that it leaves out would change the likelihood."""
        scaled = self.relative_scale * precisions
        return omitted_modes(self.operator, (self.block,), scaled, self.n_modes).check_likelihood()


class BorderedFactor(Factor):
    """Its solutions and variances are the first term's, and `effects` holds β.

    Attributes:
        of_columns: The solver's solution for each column, on the first axis.
        lower: The Cholesky factor of S.
    """

    inner: Factor
    design: Design
    noise: Float[Array, " m"]
    columns: Float[Array, "m b"]
    precisions: Float[Array, " b"]
    of_columns: Solution
    lower: Float[Array, "b b"]
    code: StatusCode

    @staticmethod
    def of(
        inner: Factor,
        design: Design,
        weights: Array,
        lam: Array,
        terms: tuple[SeriesTerm, ...],
        covariates: Float[Array, "m p"] | None,
    ) -> "BorderedFactor":
        parts = [term.columns() for term in terms]
        parts = [(jax.vmap(design.arrange, 1, 1)(columns), rho) for columns, rho in parts]
        if covariates is not None:
            parts.append((covariates, jnp.zeros(covariates.shape[1], covariates.dtype)))
        columns, precisions = (jnp.concatenate(part, axis=-1) for part in zip(*parts, strict=True))
        solved = jax.vmap(inner.solve, 1)(columns)
        lower = jnp.linalg.cholesky(matmul(solved.coefficients, columns) + jnp.diag(precisions))
        # A pivot that is rounding beside the column's own size shows that the others span it.
        own = matmul(weights, columns**2) / lam
        is_determined = jnp.diag(lower) ** 2 > jnp.where(precisions > 0, 0, 1e3 * epsilon() * own)
        code = first_failure(
            unless(is_determined, Code.UNDETERMINED),
            *(term.check(design.restore(weights) / lam) for term in terms),
        )
        noise = divide(lam, weights)
        return BorderedFactor(inner, design, noise, columns, precisions, solved, lower, code)

    def _effects(self, y: Array, force: Array | None) -> Float[Array, " b"]:
        a = self.inner.solve(y, force).coefficients
        return cho_solve((self.lower, True), matmul(a, self.columns))

    def _whitened(self, rows: Float[Array, "b q"]) -> Float[Array, "b q"]:
        return solve_triangular(self.lower, rows, lower=True)

    def solve(self, y: Array, force: Array | None = None) -> Solution:
        effects = self._effects(y, force)
        explained = matmul(self.columns, effects)
        solution = self.inner.solve(y - explained, force)
        code = first_failure(self.code, solution.code)
        return solution.replace(fitted=solution.fitted + explained, effects=effects, code=code)

    def likelihood_terms(self, y: Array) -> Answer[LikelihoodTerms]:
        effects = self._effects(y, None)
        (log_det, misfit), code = self.inner.likelihood_terms(y - matmul(self.columns, effects))
        proper = jnp.where(self.precisions > 0, self.precisions, 1)
        log_det += jnp.sum(jnp.log(jnp.diag(self.lower) ** 2 / proper))
        misfit += jnp.sum(self.precisions * effects**2)
        return Answer(LikelihoodTerms(log_det, misfit), first_failure(self.code, code))

    def leverages(self) -> Answer[Leverages]:
        (of_fitted, of_coefficients), code = self.inner.leverages()
        taken = jnp.sum(self._whitened(self.of_columns.coefficients) ** 2, axis=0)
        found = Leverages(of_fitted + self.noise * taken, of_coefficients - taken)
        return Answer(found, first_failure(self.code, code))

    def _through_effects(self, queries: Points) -> Answer[Float[Array, "b q"]]:
        """A root of the covariance that the uncertainty in β adds to the first term."""
        values, codes = jax.vmap(lambda one: self.design.predict(one, queries))(self.of_columns)
        return Answer(self._whitened(values), first_failure(self.code, worst(codes)))

    def variance(self, queries: Points) -> Answer[Float[Array, " q"]]:
        (own, code), (half, other) = self.inner.variance(queries), self._through_effects(queries)
        return Answer(own + jnp.sum(half**2, axis=0), first_failure(code, other))

    def covariance(self, queries: Points) -> Answer[Float[Array, "q q"]]:
        (own, code), (half, other) = self.inner.covariance(queries), self._through_effects(queries)
        return Answer(own + matmul(half.T, half), first_failure(code, other))
