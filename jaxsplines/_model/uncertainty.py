"""Evaluating a posterior beyond its mean: variances, draws, leverages and the likelihood.

Each function takes a result of `condition`, and is compiled by itself. Variances are multiples of
the square of the unit of their `Scale`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._jax.arrays import Leaf, as_real, safe_divide, safe_sqrt
from .._jax.reductions import total
from .._jax.status import WithStatus, detach_if_failed, first_failure
from .._measurements.blocks import Points
from .._measurements.modes import decode
from .._operators.algebra import as_polynomial
from .._solvers.dense.solver import Dense
from .._solvers.interface import Factor, Leverages, Term, design_for, why_unsuited
from .._solvers.state_space.solver import StateSpace
from .covariates import CovariateFactor
from .likelihood import marginal_likelihood_of
from .model import each_column, factorise
from .solved import SolvedModel

# Up to this size, a dense solve gives a grid's variances sooner than the sums over its bins.
_LARGEST_DENSE_GRID = 256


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
    return solved.answer(-deviance / 2, code)


def leverages_of(solved: SolvedModel) -> WithStatus[Leverages]:
    return factorise(solved.model, solved.kept).leverages()


@jax.jit
def dof_of(solved: SolvedModel) -> WithStatus[Array]:
    """The effective degrees of freedom, which is the sum of the leverages."""
    leverages, code = leverages_of(solved)
    return solved.answer(total(leverages.of_fitted), code)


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
    return solved.answer(decode(solved.design.blocks, rows, "residuals"), code)


@jax.jit(static_argnames=("derivative", "is_std"))
def variance_of(
    solved: SolvedModel,
    scale: Scale,
    phase: Float[Leaf, " q"],
    *,
    derivative: int,
    is_std: bool,
) -> WithStatus[Array]:
    """The variance of a derivative of f, or if `is_std` its standard deviation in y's unit."""
    factor, factor_code = _factor_for_variances(solved)
    value, queries = _detached(solved, scale, Points(as_real(phase), derivative))
    variance, code = factor.variance(queries.cleaned())
    variance = jnp.where(queries.is_usable(), value * jnp.maximum(variance, 0), np.nan)
    variance, code = solved.answer(variance, first_failure(factor_code, code))
    return WithStatus(scale.in_unit(safe_sqrt(variance)) if is_std else variance, code)


@jax.jit
def covariance_of(solved: SolvedModel, scale: Scale, phase: Float[Leaf, " q"]) -> WithStatus[Array]:
    """The covariance of f, made exactly symmetric and with no negative variance."""
    factor, factor_code = _factor_for_variances(solved)
    value, queries = _detached(solved, scale, Points(as_real(phase)))
    matrix, code = factor.covariance(queries.cleaned())
    is_diagonal = jnp.eye(len(matrix), dtype=bool)
    matrix = jnp.where(is_diagonal, jnp.maximum(matrix, 0), (matrix + matrix.T) / 2)
    is_usable = queries.is_usable()
    matrix = jnp.where(is_usable[:, None] & is_usable[None], value * matrix, np.nan)
    return solved.answer(matrix, first_failure(factor_code, code))


@jax.jit
def effects_covariance_of(solved: SolvedModel, scale: Scale) -> WithStatus[Array]:
    """The covariance of β, for a model with covariates."""
    factor = factorise(solved.model, solved.kept)
    assert isinstance(factor, CovariateFactor)
    value = detach_if_failed(as_real(scale.value), solved.code)
    return solved.answer(value * factor.covariance_of_effects())


@jax.jit(static_argnames="count")
def centred_draws_of(
    solved: SolvedModel,
    scale: Scale,
    key: PRNGKeyArray,
    phase: Float[Leaf, " q"],
    *,
    count: int,
) -> WithStatus[Array]:
    """Joint draws of f less its mean, in y's unit."""
    factor, factor_code = _factor_for_variances(solved)
    value, queries = _detached(solved, scale, Points(as_real(phase)))
    draws, code = factor.draw(key, queries.cleaned(), count)
    return solved.answer(scale.in_unit(safe_sqrt(value) * draws), first_failure(factor_code, code))


def _detached(solved: SolvedModel, scale: Scale, queries: Points) -> tuple[Array, Points]:
    """The scale's value and the queries, which get no gradient if the fit has failed."""
    return detach_if_failed((as_real(scale.value), queries), solved.code)


def _factor_for_variances(solved: SolvedModel) -> WithStatus[Factor]:
    """The fit's factor, or for a grid that of a solver whose variances and draws are cheaper."""
    model, design = solved.model, solved.design
    if (restated := design.restated_for_variances()) is not None:
        blocks, hints, n_modes = restated
        for operator, solver in (
            (as_polynomial(design.operator) or design.operator, StateSpace()),
            (design.operator, Dense(_LARGEST_DENSE_GRID, n_modes)),
        ):
            if why_unsuited(solver, operator, blocks, hints) is None:
                other = design_for(Term(operator, blocks, solver, hints), model.weights > 0)
                # A grid's rows are in the measurements' order. A factor does not need y.
                arrange = functools.partial(each_column, other.arrange)
                weights, covariates = jax.tree.map(arrange, (model.weights, model.covariates))
                model = model.replace(term=other, weights=weights, covariates=covariates)
                return WithStatus(factorise(model), other.code)
    return WithStatus(factorise(model, solved.kept))
