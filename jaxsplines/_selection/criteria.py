"""The criteria by which `smooth` chooses λ: REML, GCV, leave-one-out and Laplace's approximation.

The prior has covariance scale · h, and Gaussian noise has variance scale · λ / w. The first
coordinate of a search is log λ. If it has no such coordinate, the model's own λ is kept.

Each value is comparable to a deviance, -2 log p(y). For Gaussian noise, `Trial.derived` is the
prior's scale. For REML, see Wahba 1985, Annals of Statistics 13, 1378; for GCV, Craven and Wahba
1979, Numerische Mathematik 31, 377.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs.callables import Wrapped
from .._jax.arrays import Leaf, as_real, epsilon, safe_divide
from .._jax.reductions import total
from .._jax.status import OK, detach_if_failed, first_failure, merge_channel_codes
from .._model.likelihood import MarginalLikelihood, RowTotals, marginal_likelihood
from .._model.model import Model, factorise, flat_dimensions
from .._model.objective import SeparableOnModel
from .._model.solved import condition
from .._model.uncertainty import leverages_of
from .._solvers.interface import Design, LikelihoodSummary, TrialBatching
from .lam_range import capped_weights
from .laplace import find_mode
from .search import Criterion, Trial

# The slope of the tie-break for Laplace's approximation. In float64 it is far steeper than that of
# `tie_break`, since these values carry the error of Newton's iteration as well as rounding.
_LAPLACE_TIE_BREAK = 1e-3


class StatedErrors(NamedTuple):
    """Error bars: the noise has `variance` / w, and `relative_precision` is `variance` / yerr²."""

    variance: Float[Leaf, ""]
    relative_precision: Float[Leaf, "..."]

    def weights(self, weights: Leaf, scatter: Leaf) -> Leaf:
        """w (1 + s) / (1 + s p): the weights once s · `variance` is added to every yerr².

        Here s is the scatter and p the relative precision. The factor 1 + s keeps their scale.
        """
        return weights * (1 + scatter) / (1 + scatter * self.relative_precision)


def tie_break(log_lam: Array | float, inflation: Array | float = 0.0) -> Array | float:
    """A slight preference for smoother fits and less scatter, where a criterion is flat.

    Rounding would otherwise choose λ there. At a fixed prior scale, log λ and the inflation
    log(1 + scatter) rise together, so the inflation must cost more than log λ gains.
    """
    return max(1e-7, 1e4 * epsilon()) * (2 * inflation - log_lam)


class _ModelCriterion(Criterion):
    model: Model[Design]

    @property
    def trial_batching(self) -> TrialBatching:
        return self.model.term.trial_batching

    def model_at(self, x: Float[Array, " d"]) -> tuple[Model[Design], Array | float]:
        """The model with the λ of a trial point, and the tie-break for that λ."""
        if len(x) == 0:
            return self.model, 0.0
        return self.model.replace(lam=jnp.exp(x[0])), tie_break(x[0])


class Reml(_ModelCriterion):
    """-2 log p(y) at the most likely scale, yᵀa / (n - n₀). `floor` is the `rounding_floor`."""

    totals: RowTotals
    floor: Float[Array, ""]

    def __call__(self, x: Array, is_on_grid: Array | bool) -> Trial:
        model, preference = self.model_at(x)
        likelihood, code = marginal_likelihood(model, self.totals)
        deviance, scale = _profiled(likelihood, self.floor, model.lam)
        return Trial(deviance + preference, x, scale, code)


class RemlOfSummary(Criterion):
    """A cheap approximation to `Reml`, up to a constant, from a solver's summary of the data."""

    summary: LikelihoodSummary
    residual_dof: Float[Array, ""]
    floor: Float[Array, ""]

    def __call__(self, x: Array, is_on_grid: Array | bool) -> Trial:
        lam = jnp.exp(x[0])
        terms, code = self.summary.likelihood_terms(lam)
        deviance, scale = _profiled(MarginalLikelihood(*terms, self.residual_dof), self.floor, lam)
        return Trial(deviance + tie_break(x[0]), x, scale, code)


def _profiled(likelihood: MarginalLikelihood, floor: Array, lam: Array) -> tuple[Array, Array]:
    """The deviance at the most likely scale, and that scale."""
    misfit = jnp.maximum(likelihood.misfit, 0) + safe_divide(floor, lam)
    scale = misfit / likelihood.residual_dof
    return likelihood._replace(misfit=misfit).deviance(scale), scale


class RemlWithScatter(_ModelCriterion):
    """-2 log p(y) for stated errors and a scatter beyond them.

    The last coordinate of x is the inflation, log(1 + scatter). On the grid, that only sets the
    weights, and the noise's level is the most likely one: σ² = max(σ²_stated, λ yᵀa / (n - n₀)).
    """

    errors: StatedErrors

    def __call__(self, x: Array, is_on_grid: Array | bool) -> Trial:
        model, preference = self.model_at(x[:-1])
        least_scale = self.errors.variance / model.lam
        weights = self.errors.weights(model.weights, jnp.expm1(x[-1]))
        model = self.completed(model.replace(weights=weights), least_scale * jnp.exp(x[-1]))
        likelihood, code = marginal_likelihood(model, RowTotals.of(weights))
        likelihood = likelihood._replace(misfit=jnp.maximum(likelihood.misfit, 0))
        most_likely = safe_divide(likelihood.misfit, likelihood.residual_dof * least_scale)
        inflation = jnp.where(is_on_grid, jnp.log(jnp.maximum(most_likely, 1)), x[-1])
        scale = least_scale * jnp.exp(inflation)
        value = likelihood.deviance(scale) + preference + tie_break(0.0, inflation)
        return Trial(value, jnp.append(x[:-1], inflation), scale, code)

    def completed(self, model: Model[Design], scale: Array) -> Model[Design]:
        """A hook for a subclass whose model depends on the prior's scale."""
        return model


class RemlInScaleAndScatter(RemlWithScatter):
    """The same, with log λ - inflation as the first coordinate, which fixes the prior's scale.

    At a fixed λ the scatter moves that scale too, and the optimum lies in a narrow, slanted valley.
    """

    is_approximate_on_grid: ClassVar[bool] = True

    def __call__(self, x: Array, is_on_grid: Array | bool) -> Trial:
        trial = super().__call__(x + jnp.pad(x[1:], (0, 1)), is_on_grid)
        return trial._replace(x=trial.x - jnp.pad(trial.x[1:], (0, 1)))


class CrossValidation(_ModelCriterion):
    """n times the log of the leave-one-out or the GCV score.

    A residual is λ a / w, and a left-out one is a / (∂a/∂y). Leave-one-out sums w times their
    squares, and GCV first replaces each (∂a/∂y) / w by their mean. λ cancels from both.
    """

    totals: RowTotals
    floor: Float[Array, ""]
    is_generalised: bool = eqx.field(static=True)

    def __call__(self, x: Array, is_on_grid: Array | bool) -> Trial:
        model, preference = self.model_at(x)
        solved, weights, count = condition(model), model.weights, self.totals.n_active
        (_, da_dy), code = leverages_of(solved)
        # The residual degrees of freedom over λ. Dividing a by it keeps the squares in range.
        trace = total(safe_divide(da_dy, weights))
        a = (solved.solution.coefficients / trace).reshape(len(weights), -1)
        squares = jnp.sum(a**2, axis=-1)
        generalised = total(safe_divide(squares, weights))
        if self.is_generalised:
            score = count**2 * generalised
        else:
            score = total(capped_weights(weights) * safe_divide(squares, (da_dy / trace) ** 2))
        value = count * jnp.log(score + self.floor) + preference
        scale = generalised * trace / a.shape[-1] + safe_divide(self.floor, count * model.lam)
        code = first_failure(merge_channel_codes(solved.solution.code), code)
        return Trial(jnp.where(trace > 0, value, np.inf), x, scale, code)


class Laplace(_ModelCriterion):
    """-2 log p(y), up to a constant, for a cost that is a likelihood (`laplace.py`).

    `Trial.derived` is the mode, in the design's order, and the value without its tie-break.
    """

    cost: Wrapped

    def __call__(self, x: Array, is_on_grid: Array | bool) -> Trial:
        model = self.model_at(x)[0]
        objective = SeparableOnModel.of(model, self.cost.unwrap(), model.y)
        mode, code = find_mode(objective, model.code)
        z, curvature, force = map(objective.arrange, (mode.z, mode.curvature, mode.force))
        mode = mode._replace(z=z, curvature=curvature, force=force)
        model = detach_if_failed(model, code)
        gaussian = factorise(model.replace(weights=curvature / model.lam, lam=as_real(1)))
        (log_det, _), solver_code = gaussian.likelihood_terms(jnp.zeros_like(curvature))
        deviance = mode.deviance(log_det, flat_dimensions(model), model.lam)
        value = jnp.where(code == OK, deviance - _LAPLACE_TIE_BREAK * jnp.sum(x), np.inf)
        return Trial(value, x, (mode, deviance), first_failure(code, solver_code))
