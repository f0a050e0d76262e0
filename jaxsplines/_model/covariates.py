"""Covariates on any solver: y = ν(f) + X β + ε, with flat priors on the effects β.

A solver maps data v to a fit H v = ν(f), whose coefficients are a = A v. The flat priors add the
equation Xᵀa = 0. Eliminating f leaves its Schur complement S, and generalised least squares for β
(Rasmussen and Williams, Gaussian Processes for Machine Learning, section 2.7):

    S = Xᵀ A X,        S β = (A X)ᵀ y + (X - H X)ᵀ force,        Cov(β) = S⁻¹.

f is then the solver's fit to y - X β. With g(t) the values at t of its fits to the columns of X,

    log det  = the solver's + log det S,
    ∂a / ∂y  = A - A X S⁻¹ (A X)ᵀ,
    Cov(f(s), f(t)) = the solver's + g(s)ᵀ S⁻¹ g(t).

The user's covariates are standardised, as X = (X_user - mean) / spread. With x₀ = -mean / spread,
the user's signal is f + x₀ᵀβ, and g - x₀ replaces g in its covariance.

This costs one more solve for each covariate, for each set of weights and λ. The design is the
solver's own, and evaluates f as it does without covariates.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from .._jax.arrays import Leaf, epsilon, matmul, real_dtype, safe_divide
from .._jax.linalg import inverse_root
from .._jax.status import (
    Code,
    StatusCode,
    WithStatus,
    fail_unless,
    first_failure,
    merge_channel_codes,
)
from .._measurements.blocks import Block
from .._solvers.interface import Design, Factor, Leverages, LikelihoodTerms, Solution


class CovariateUnits(NamedTuple):
    """The user's covariates are `spreads` · (X - `origin`), where `origin` is x₀."""

    origin: Float[Leaf, "... p"]
    spreads: Float[Leaf, "... p"]


class SolutionWithEffects(Solution):
    """A solution whose `fitted` is ν(f) + X β. Its other inherited fields describe f alone.

    Attributes:
        fitted_signal: ν(f), whose digits a subtraction from `fitted` would lose if f is small.
    """

    effects: Float[Array, "..."] = eqx.field(kw_only=True)
    fitted_signal: Float[Array, "..."] = eqx.field(kw_only=True)

    @staticmethod
    def of(
        signal: Solution, covariates: Float[Array, "m p"], effects: Float[Array, " p"]
    ) -> "SolutionWithEffects":
        fitted = signal.fitted + matmul(covariates, effects)
        inherited = signal.coefficients, fitted, signal.state, signal.code, signal.error
        return SolutionWithEffects(*inherited, effects=effects, fitted_signal=signal.fitted)

    def without_fitted(self) -> "SolutionWithEffects":
        return self.replace(fitted=self.fitted[:0], fitted_signal=self.fitted_signal[:0])

    def without_effects(self) -> Solution:
        return Solution(self.coefficients, self.fitted_signal, self.state, self.code, self.error)


class SchurComplement(NamedTuple):
    """S, factorised. It depends on the weights and λ, and not on y.

    Attributes:
        column_fits: The solver's solution for each column of X, on the last axis: A X and H X.
        covariance_root: T, with T Tᵀ = S⁻¹.
        code: Whether S is positive definite to working precision.
    """

    column_fits: Solution
    covariance_root: Float[Array, "*batch p p"]
    log_det: Float[Array, "*batch"]
    code: StatusCode


class CovariateFactor(Factor[Block]):
    """A solver's factor, with every answer corrected for the unknown β.

    Attributes:
        signal: The solver's factor, for f alone.
        covariates: X, in the design's order.
    """

    design: Design
    signal: Factor
    weights: Float[Array, " m"]
    lam: Float[Array, ""]
    covariates: Float[Array, "m p"]
    units: CovariateUnits | None
    schur: SchurComplement

    @staticmethod
    def of(
        design: Design,
        covariates: Float[Array, "m p"],
        units: CovariateUnits | None,
        weights: Float[Array, " m"],
        lam: Float[Array, ""],
        gamma2: Float[Array, ""] | None,
        kept: tuple[PyTree, SchurComplement] | None = None,
    ) -> "CovariateFactor":
        """Factorises S, unless `kept`, from `solve_and_keep`, holds it already."""
        kept_by_solver, schur = kept or (None, None)
        signal = design.factor(weights, lam, gamma2, kept_by_solver)
        if schur is None:
            # The fits' own codes are ignored. A tolerance relative to a fit's range is too strict
            # for a column that f hardly follows, and each solve for y checks the same matrix.
            columns = jnp.where(weights[:, None] > 0, covariates, 0)
            fits = jax.vmap(signal.solve, -1, -1)(columns)
            (root, log_det), code = inverse_root(matmul(fits.coefficients.T, columns))
            schur = SchurComplement(fits, root, log_det, code)
        return CovariateFactor(design, signal, weights, lam, covariates, units, schur)

    def _effects(self, y: Array, force: Array | None = None) -> Float[Array, " p"]:
        """β, with a step of iterative refinement, so that a large effect keeps its digits."""
        fits, root = self.schur.column_fits, self.schur.covariance_root
        of_force = 0 if force is None else matmul(force, self.covariates - fits.fitted)

        def for_data(y: Array) -> Array:
            return matmul(root, matmul(matmul(y, fits.coefficients) + of_force, root))

        first = for_data(y)
        return first + for_data(self._less_effects(y, first))

    def _less_effects(self, y: Array, effects: Array) -> Float[Array, " m"]:
        """y - X β, with zeros in the inactive rows, where X may hold fill values."""
        return jnp.where(self.weights > 0, y - matmul(self.covariates, effects), 0)

    def _with_effects(self, signal: Solution, effects: Array) -> SolutionWithEffects:
        signal = signal.replace(code=first_failure(signal.code, self.schur.code))
        return SolutionWithEffects.of(signal, self.covariates, effects)

    def solve(self, y: Array, force: Array | None = None) -> SolutionWithEffects:
        effects = self._effects(y, force)
        return self._with_effects(self.signal.solve(self._less_effects(y, effects), force), effects)

    def solve_and_keep(self, y: Array, force: Array | None = None) -> tuple[Solution, PyTree]:
        effects = self._effects(y, force)
        signal, kept_by_solver = self.signal.solve_and_keep(self._less_effects(y, effects), force)
        return self._with_effects(signal, effects), (kept_by_solver, self.schur)

    def likelihood_terms(self, y: Array) -> WithStatus[LikelihoodTerms]:
        residuals = self._less_effects(y, self._effects(y))
        return self._with_log_det(self.signal.likelihood_terms(residuals))

    def likelihood_of(self, solution: Solution, y: Array) -> WithStatus[LikelihoodTerms]:
        assert isinstance(solution, SolutionWithEffects)
        residuals = self._less_effects(y, solution.effects)
        return self._with_log_det(self.signal.likelihood_of(solution.without_effects(), residuals))

    def _with_log_det(self, of_signal: WithStatus[LikelihoodTerms]) -> WithStatus[LikelihoodTerms]:
        terms, code = of_signal
        log_det = terms.log_det + self.schur.log_det
        if self.units is not None:  # The flat priors have density 1 in the user's units.
            log_det += 2 * jnp.sum(jnp.log(self.units.spreads))
        return WithStatus(terms._replace(log_det=log_det), first_failure(code, self.schur.code))

    def leverages(self) -> WithStatus[Leverages]:
        """As fitted = y - λ a / w, what ∂a / ∂y loses is gained by the leverage, times λ / w."""
        (of_fitted, of_coefficients), code = self.signal.leverages()
        whitened = matmul(self.schur.column_fits.coefficients, self.schur.covariance_root)
        correction = jnp.where(self.weights > 0, jnp.sum(whitened**2, axis=1), 0)
        of_fitted += safe_divide(self.lam * correction, self.weights)
        return WithStatus(
            Leverages(of_fitted, of_coefficients - correction), first_failure(code, self.schur.code)
        )

    def check_solution(self, solution: Solution) -> StatusCode:
        assert isinstance(solution, SolutionWithEffects)
        return self.signal.check_solution(solution.without_effects())

    def check_left_out(self, leverages: Leverages) -> StatusCode:
        """∂a_m / ∂y_m must keep half its digits. It cancels where one row alone sets an effect."""
        uncorrected = self.signal.leverages().value
        has_digits = leverages.of_coefficients >= epsilon() ** 0.5 * uncorrected.of_coefficients
        return first_failure(
            self.signal.check_left_out(uncorrected),
            fail_unless(has_digits, Code.SINGULAR),
        )

    def covariance_of_effects(self) -> Float[Array, "p p"]:
        return matmul(self.schur.covariance_root, self.schur.covariance_root.T)

    def column_fits_at(self, queries: Block) -> WithStatus[Float[Array, "q p"]]:
        """g at the queries, which is -∂f / ∂β for fixed y."""
        predict = jax.vmap(lambda fit: self.design.predict(fit, queries), -1, -1)
        values, codes = predict(self.schur.column_fits)
        return WithStatus(values, first_failure(self.schur.code, merge_channel_codes(codes)))

    def _loadings(self, *queries: Block) -> WithStatus[Float[Array, "q p"]]:
        """(g - x₀)ᵀ T, whose outer product is the covariance that the unknown β adds to f."""
        parts, codes = zip(*map(self.column_fits_at, queries), strict=True)
        values = jnp.concatenate(parts)
        if self.units is not None:
            of_constant = jnp.concatenate([block.of_constant() for block in queries])
            values -= jnp.outer(of_constant, self.units.origin)
        return WithStatus(matmul(values, self.schur.covariance_root), first_failure(*codes))

    def variance(self, queries: Block) -> WithStatus[Float[Array, " q"]]:
        variance, code = self.signal.variance(queries)
        loadings, fits_code = self._loadings(queries)
        return WithStatus(variance + jnp.sum(loadings**2, axis=1), first_failure(code, fits_code))

    def covariance(self, queries: tuple[Block, ...]) -> WithStatus[Float[Array, "q q"]]:
        covariance, code = self.signal.covariance(queries)
        loadings, fits_code = self._loadings(*queries)
        covariance += matmul(loadings, loadings.T)
        return WithStatus(covariance, first_failure(code, fits_code))

    def draw(
        self, key: PRNGKeyArray, queries: tuple[Block, ...], count: int
    ) -> WithStatus[Float[Array, "count q"]]:
        signal_key, effects_key = jax.random.split(key)
        draws, code = self.signal.draw(signal_key, queries, count)
        loadings, fits_code = self._loadings(*queries)
        noise = jax.random.normal(effects_key, (count, loadings.shape[1]), real_dtype())
        return WithStatus(draws + matmul(noise, loadings.T), first_failure(code, fits_code))
