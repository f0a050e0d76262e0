"""The marginal likelihood of a model whose covariances are all multiplied by a scale s:

    -2 log p(y) = log det + yᵀa / s + (n - n₀) log 2πs,

for n data and n₀ coefficients whose flat priors have density 1. With n₀ > 0 this is the restricted
likelihood, REML (Harville 1974, Biometrika 61, 383).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.arrays import Leaf, as_real, safe_divide
from .._jax.reductions import total
from .._jax.status import WithStatus, merge_channel_codes
from .._operators.base import null_size
from .._solvers.interface import Design, LikelihoodTerms
from .model import Model, factorise, flat_dimensions
from .solved import SolvedModel


class MarginalLikelihood(NamedTuple):
    """log det, yᵀa and n - n₀ of the formula above, each summed over channels."""

    log_det: Float[Array, ""]
    misfit: Float[Array, ""]
    residual_dof: Float[Array, ""]

    def deviance(self, scale: Float[Array, ""]) -> Float[Array, ""]:
        return self.log_det + self.misfit / scale + self.residual_dof * jnp.log(2 * np.pi * scale)


class RowTotals(NamedTuple):
    """The number of active rows and their Σ log w, which a search for λ computes only once."""

    n_active: Float[Array, ""]
    log_weight: Float[Array, ""]

    @staticmethod
    def of(weights: Float[Array, " m"]) -> "RowTotals":
        is_active = weights > 0
        return RowTotals(
            total(as_real(is_active)), total(jnp.log(jnp.where(is_active, weights, 1)))
        )


def marginal_likelihood(model: Model[Design], totals: RowTotals) -> WithStatus[MarginalLikelihood]:
    """The likelihood of a model that has not been solved, which may cost less than a solve."""
    terms = model.each_channel(factorise(model).likelihood_terms, model.y)
    return _from_solver_terms(model, totals, terms)


def marginal_likelihood_of(
    solved: SolvedModel, unit: Leaf | None
) -> WithStatus[MarginalLikelihood]:
    """The likelihood of a result of `condition`, with y taken as a multiple of `unit`."""
    model = solved.model
    terms, code = model.each_channel(
        factorise(model, solved.kept).likelihood_of, solved.solution, model.y
    )
    ratio = model.in_unit(jnp.ones_like(terms.misfit)) / (1 if unit is None else unit)
    terms = terms._replace(misfit=terms.misfit * ratio * ratio)
    return _from_solver_terms(model, RowTotals.of(model.weights), WithStatus(terms, code))


def _from_solver_terms(
    model: Model[Design], totals: RowTotals, terms: WithStatus[LikelihoodTerms]
) -> WithStatus[MarginalLikelihood]:
    """Sums over channels, and undoes the scaling of the rows that `LikelihoodTerms` describes."""
    (log_det, misfit), codes = terms
    log_det -= totals.log_weight
    if model.gamma2 is not None:
        log_det += null_size(model.term.operator) * jnp.log1p(safe_divide(1, model.gamma2))
    residual_dof = misfit.size * (totals.n_active - flat_dimensions(model))
    return WithStatus(
        MarginalLikelihood(jnp.sum(log_det), jnp.sum(misfit), residual_dof),
        merge_channel_codes(codes),
    )
