"""Evaluating a posterior beyond its mean: variances, draws, leverages and the likelihood.

Each function takes a result of `condition`, and is compiled by itself. Variances are multiples of
the square of the unit of their `Scale`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from .._jax.arrays import Leaf, as_real, safe_divide, safe_sqrt
from .._jax.reductions import total
from .._jax.series import scale_rows
from .._jax.status import (
    OK,
    Code,
    StatusCode,
    WithStatus,
    detach_if_failed,
    fail_unless,
    first_failure,
    query_result,
)
from .._kernels.continuity import check_orders
from .._kernels.gram import least_cutoff
from .._measurements.blocks import Block, total_size
from .._measurements.modes import decode, has_modes
from .._operators.algebra import as_polynomial
from .._solvers.dense.solver import LARGEST_QUICK_DENSE, MAX_FEATURES, Dense
from .._solvers.interface import Design, Factor, Hints, Leverages, Term, design_for, why_unsuited
from .._solvers.spectral.factor import SpectralDesign
from .._solvers.spectral.solver import MAX_MODES, Spectral
from .._solvers.state_space.solver import StateSpace
from .covariates import CovariateFactor
from .likelihood import marginal_likelihood_of
from .model import each_column, factorise
from .solved import SolvedModel, condition

# Up to this size, a dense solve gives a grid's variances sooner than the sums over its bins.
_LARGEST_DENSE_GRID = 256
# Past this size, a dense solve takes longer than `Spectral`'s, which has 2,048 unknowns.
_LARGEST_DENSE_FOR_VARIANCES = 2048


class Scale(NamedTuple):
    """The factor on all covariances, value · unit². It is held in two parts, as it may overflow."""

    value: Float[Leaf, "..."]
    unit: Float[Leaf, "..."] | None

    def in_unit(self, deviations: Array) -> Array:
        """Converts standard deviations or draws to the unit in which y was given."""
        return deviations if self.unit is None else deviations * self.unit


@jax.jit
def log_likelihood_of(solved: SolvedModel, scale: Scale) -> WithStatus[Array]:
    """log p(y), for y in the unit in which it was given."""
    likelihood, code = marginal_likelihood_of(solved, scale.unit)
    deviance = likelihood.deviance(detach_if_failed(as_real(scale.value), solved.code))
    if scale.unit is not None:
        deviance += 2 * likelihood.residual_dof * jnp.log(scale.unit)
    return query_result(-deviance / 2, solved.code, code)


def leverages_of(solved: SolvedModel) -> WithStatus[Leverages]:
    return factorise(solved.model, solved.kept).leverages()


@jax.jit
def dof_of(solved: SolvedModel) -> WithStatus[Array]:
    """The effective degrees of freedom, which is the sum of the leverages."""
    leverages, code = leverages_of(solved)
    return query_result(total(leverages.of_fitted), solved.code, code)


@jax.jit
def loo_residuals_of(solved: SolvedModel, excess: Array | None) -> WithStatus[Array]:
    """The leave-one-out residuals, a_m / (∂a_m / ∂y_m) (Rasmussen and Williams, section 5.4.2).

    If the model's y are the pseudo-data of a robust fit, `excess` is the real data less those.
    """
    model, factor = solved.model, factorise(solved.model, solved.kept)
    leverages, code = factor.leverages()
    code = first_failure(code, factor.check_left_out(leverages))
    rows = solved.rows(lambda one: safe_divide(one.coefficients, leverages.of_coefficients))
    if excess is not None:
        rows += model.in_unit(each_column(solved.design.restore, excess))
    if (of_repeats := model.repeat_residuals) is not None:
        rows = jnp.where(jnp.isnan(of_repeats), rows, model.in_unit(jnp.nan_to_num(of_repeats)))
    return query_result(decode(solved.design.blocks, rows, "residuals"), solved.code, code)


def solved_by_dense(solved: SolvedModel) -> SolvedModel | None:
    """A small fit by `Spectral`, solved again by `Dense`, in which 1 - leverage does not cancel."""
    design = solved.design
    is_small = total_size(design.blocks) <= LARGEST_QUICK_DENSE
    return _solved_by_dense(solved) if is_small and isinstance(design, SpectralDesign) else None


@jax.jit
def _solved_by_dense(solved: SolvedModel) -> SolvedModel:
    model, design, solution = solved.model, solved.design, solved.solution
    dense = design_for(Term(design.operator, design.blocks, Dense(), Hints()), model.weights > 0)
    # This recovers the data under squared error, and else gives pseudo-data with the same solution.
    y = solution.fitted + scale_rows(safe_divide(model.lam, model.weights), solution.coefficients)
    return condition(model.replace(term=dense, y=y).failing_with(dense.code))


@jax.jit(static_argnames="is_std")
def variance_of(
    solved: SolvedModel, scale: Scale, queries: tuple[Block, ...], *, is_std: bool
) -> WithStatus[Array]:
    """The variance of each measurement of f, or if `is_std` its standard deviation in y's unit."""

    def of_block(block: Block) -> WithStatus[Array]:
        factor, value, (block,), is_usable, code = _VarianceInputs.of(solved, scale, (block,))
        variance, variance_code = factor.variance(block)
        variance = jnp.where(is_usable, value * jnp.maximum(variance, 0), np.nan)
        if block.is_complex:  # Var z = Var Re z + Var Im z.
            variance = variance.reshape(2, -1).sum(axis=0)
        return WithStatus(variance, first_failure(code, variance_code))

    parts, codes = zip(*map(of_block, queries), strict=True)
    variance, code = query_result(jnp.concatenate(parts), solved.code, first_failure(*codes))
    return WithStatus(scale.in_unit(safe_sqrt(variance)) if is_std else variance, code)


@jax.jit
def covariance_of(
    solved: SolvedModel, scale: Scale, queries: tuple[Block, ...]
) -> WithStatus[Array]:
    """The covariance of measurements of f, made exactly Hermitian and with no negative variance."""
    factor, value, blocks, is_usable, code = _VarianceInputs.of(solved, scale, queries)
    matrix, matrix_code = factor.covariance(blocks)
    is_diagonal = jnp.eye(len(matrix), dtype=bool)
    matrix = jnp.where(is_diagonal, jnp.maximum(matrix, 0), (matrix + matrix.T) / 2)
    matrix = jnp.where(is_usable[:, None] & is_usable[None], value * matrix, np.nan)
    if has_modes(blocks):  # `decode` applies the D with z = D x, so this is D (D Cov(x))ᴴ.
        half = decode(blocks, matrix)
        matrix = decode(blocks, half.real.T) - 1j * decode(blocks, half.imag.T)
        matrix = (matrix + matrix.conj().T) / 2
    return query_result(matrix, solved.code, first_failure(code, matrix_code))


@jax.jit
def effects_std_of(solved: SolvedModel, scale: Scale) -> WithStatus[Array]:
    """The standard deviation of β in y's unit. A model without covariates has an empty one."""
    factor, units = factorise(solved.model, solved.kept), solved.model.covariate_units
    if not isinstance(factor, CovariateFactor):
        return WithStatus(as_real(jnp.zeros(0)))
    value = detach_if_failed(as_real(scale.value), solved.code)
    std = scale.in_unit(safe_sqrt(value * jnp.diag(factor.covariance_of_effects())))
    return query_result(std if units is None else std / units.spreads, solved.code, OK)


@jax.jit(static_argnames="count")
def centred_draws_of(
    solved: SolvedModel, scale: Scale, key: PRNGKeyArray, queries: tuple[Block, ...], *, count: int
) -> WithStatus[Array]:
    """Joint draws of measurements of f less their mean, in y's unit, one in each row."""
    factor, value, blocks, _, code = _VarianceInputs.of(solved, scale, queries)
    draws, draws_code = factor.draw(key, blocks, count)
    draws = decode(blocks, scale.in_unit(safe_sqrt(value) * draws).T).T
    return query_result(draws, solved.code, first_failure(code, draws_code))


class _VarianceInputs(NamedTuple):
    """What a variance or a draw starts from. It passes no gradient if the fit has failed.

    Attributes:
        scale: The scale's value.
        queries: The measurements, with placeholders in the rows that are not usable.
        code: Whether the factor is valid, and the measurements have finite variances.
    """

    factor: Factor
    scale: Float[Array, ""]
    queries: tuple[Block, ...]
    is_usable: Bool[Array, " q"]
    code: StatusCode

    @staticmethod
    def of(solved: SolvedModel, scale: Scale, queries: tuple[Block, ...]) -> "_VarianceInputs":
        queries = tuple(block.as_scattered() for block in queries)
        value, queries = detach_if_failed((as_real(scale.value), queries), solved.code)
        is_usable = jnp.concatenate([block.is_usable() for block in queries])
        queries = tuple(block.cleaned() for block in queries)
        factor, code = _factor_for(solved, queries)
        code = first_failure(check_orders(solved.design.operator, queries), code)
        return _VarianceInputs(factor, value, queries, is_usable, code)


def _factor_for(solved: SolvedModel, queries: tuple[Block, ...]) -> WithStatus[Factor]:
    """The fit's factor, or another solver's if that is cheaper or the fit's lacks these queries."""
    model, design = solved.model, solved.design
    is_supported = design.supports_variances_of(queries)
    term = _cheaper_term(design) if is_supported else _general_term(design, queries)
    if term is None:
        return WithStatus(factorise(model, solved.kept))
    other = design_for(term, design.restore(model.weights) > 0)
    y, weights, covariates = jax.tree.map(
        lambda rows: each_column(lambda x: other.arrange(design.restore(x)), rows),
        (model.y.reshape(len(model.y), -1)[:, 0], model.weights, model.covariates),
    )
    factor = factorise(model.replace(term=other, weights=weights, covariates=covariates))
    if is_supported:
        return WithStatus(factor, other.code)
    # A general solver can lose digits where the fit's does not, which only a solve shows.
    is_regular = factor.solve(jax.lax.stop_gradient(y)).code != Code.SINGULAR.value
    return WithStatus(factor, first_failure(other.code, fail_unless(is_regular, Code.SINGULAR)))


def _general_term(design: Design, queries: tuple[Block, ...]) -> Term:
    """The same problem for a solver that takes any queries."""
    size, n_modes = total_size(design.blocks), max(map(design.band, queries))
    if size <= _LARGEST_DENSE_FOR_VARIANCES and size * n_modes <= MAX_FEATURES:
        return Term(design.operator, design.blocks, Dense(n_modes=n_modes), Hints())
    n_modes = max(min(design.least_band, MAX_MODES), Spectral().n_modes)
    solver = Spectral(max(n_modes, least_cutoff(design.operator, queries)))
    return Term(design.operator, design.blocks, solver, Hints())


def _cheaper_term(design: Design) -> Term | None:
    """For a grid, the same problem for a solver whose variances and draws are cheaper."""
    if (restated := design.restated_for_variances()) is not None:
        blocks, hints, n_modes = restated
        for operator, solver in (
            (as_polynomial(design.operator) or design.operator, StateSpace()),
            (design.operator, Dense(_LARGEST_DENSE_GRID, n_modes)),
        ):
            if why_unsuited(solver, operator, blocks, hints) is None:
                return Term(operator, blocks, solver, hints)
    return None
