"""The questions that can be put to a posterior beyond its mean. Each is one small program.

They take what `condition` has returned, and the scale by which all covariances are multiplied.
Variances are multiples of the square of that scale's unit.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._jax.arrays import Leaf, as_real, safe_divide, safe_sqrt
from .._jax.reductions import total
from .._jax.status import WithStatus, detach_if_failed, first_failure
from .._measurements.blocks import Points, spelled_out
from .._measurements.modes import decode
from .._operators.algebra import as_polynomial
from .._solvers.dense.solver import Dense
from .._solvers.diagonal.grid import GridDesign
from .._solvers.interface import Factor, Leverages, Term, design_for, why_unsuited
from .._solvers.state_space.solver import StateSpace
from .likelihood import marginal_likelihood_of
from .model import factorise
from .solved import SolvedModel

# Up to this size, a dense solve gives a grid's variances sooner than the sums over its bins.
_LARGEST_DENSE_GRID = 256


class Scale(NamedTuple):
    """value · unit², which may itself be past the precision's range."""

    value: Float[Leaf, "..."]
    unit: Float[Leaf, "..."] | None

    def in_unit(self, deviations: Array) -> Array:
        return deviations if self.unit is None else deviations * self.unit


@jax.jit
def log_likelihood_of(solved: SolvedModel, scale: Scale) -> WithStatus[Array]:
    likelihood, code = marginal_likelihood_of(solved, scale.unit)
    deviance = likelihood.deviance(detach_if_failed(as_real(scale.value), solved.code))
    if scale.unit is not None:
        deviance += 2 * likelihood.n_spare * jnp.log(scale.unit)
    return solved.answer(-deviance / 2, code)


def leverages_of(solved: SolvedModel) -> WithStatus[Leverages]:
    return factorise(solved.model, solved.kept).leverages()


@jax.jit
def dof_of(solved: SolvedModel) -> WithStatus[Array]:
    leverages, code = leverages_of(solved)
    return solved.answer(total(leverages.of_fitted), code)


@jax.jit
def loo_residuals_of(solved: SolvedModel, excess: Array | None) -> WithStatus[Array]:
    """a / (∂a/∂y), plus what the data exceed the model's own by, if those are pseudo-data."""
    model, factor = solved.model, factorise(solved.model, solved.kept)
    leverages, code = factor.leverages()
    code = first_failure(code, factor.check_left_out(leverages))
    rows = solved.rows(lambda one: safe_divide(one.coefficients, leverages.of_coefficients))
    if excess is not None:
        rows += model.in_unit(model.each_channel(solved.design.restore, excess))
    if (known := model.repeat_residuals) is not None:
        rows = jnp.where(jnp.isnan(known), rows, model.in_unit(jnp.nan_to_num(known)))
    return solved.answer(decode(solved.design.blocks, rows, "residuals"), code)


@jax.jit(static_argnames=("derivative", "is_root"))
def variance_of(
    solved: SolvedModel,
    scale: Scale,
    phase: Float[Leaf, " q"],
    *,
    derivative: int,
    is_root: bool,
) -> WithStatus[Array]:
    factor, value, queries = _posed(solved, scale, Points(as_real(phase), derivative))
    found, code = factor.value.variance(queries.cleaned())
    found = jnp.where(queries.is_usable(), value * jnp.maximum(found, 0), np.nan)
    found, code = solved.answer(found, first_failure(factor.code, code))
    return WithStatus(scale.in_unit(safe_sqrt(found)) if is_root else found, code)


@jax.jit
def covariance_of(solved: SolvedModel, scale: Scale, phase: Float[Leaf, " q"]) -> WithStatus[Array]:
    factor, value, queries = _posed(solved, scale, Points(as_real(phase)))
    found, code = factor.value.covariance(queries.cleaned())
    found = jnp.where(jnp.eye(len(found), dtype=bool), jnp.maximum(found, 0), (found + found.T) / 2)
    is_usable = queries.is_usable()
    found = jnp.where(is_usable[:, None] & is_usable[None], value * found, np.nan)
    return solved.answer(found, first_failure(factor.code, code))


@jax.jit(static_argnames="count")
def deviations_of(
    solved: SolvedModel,
    scale: Scale,
    key: PRNGKeyArray,
    phase: Float[Leaf, " q"],
    *,
    count: int,
) -> WithStatus[Array]:
    """Joint draws, less the mean."""
    factor, value, queries = _posed(solved, scale, Points(as_real(phase)))
    found, code = factor.value.draw(key, queries.cleaned(), count)
    return solved.answer(scale.in_unit(safe_sqrt(value) * found), first_failure(factor.code, code))


def _posed(
    solved: SolvedModel, scale: Scale, queries: Points
) -> tuple[WithStatus[Factor], Array, Points]:
    """The factor to ask, and the question's numbers, which have no gradient if the fit failed."""
    return _factor_for_spread(solved), *detach_if_failed(
        (as_real(scale.value), queries), solved.code
    )


def _factor_for_spread(solved: SolvedModel) -> WithStatus[Factor]:
    """The fit's own, but on a grid another solver may have a cheaper variance, and linear draws."""
    model, design = solved.model, solved.design
    if isinstance(design, GridDesign):
        blocks, polynomial = (spelled_out(design.blocks[0]),), as_polynomial(design.operator)
        dense = Dense(_LARGEST_DENSE_GRID, max(design.cutoff, design.least_band))
        for operator, solver in (
            (polynomial or design.operator, StateSpace()),
            (design.operator, dense),
        ):
            if why_unsuited(solver, operator, blocks, design.hints) is None:
                other = design_for(Term(operator, blocks, solver, design.hints), model.weights > 0)
                weights = other.arrange(model.weights)
                return WithStatus(factorise(model.replace(term=other, weights=weights)), other.code)
    return WithStatus(factorise(model, solved.kept))
