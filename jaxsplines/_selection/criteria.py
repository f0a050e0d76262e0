"""The criteria for a Gaussian model: REML, GCV and leave-one-out.

The prior has covariance scale · h, and the noise has variance scale · λ / w. A search moves
x = (log λ); with no x, the model's own λ is kept.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.arrays import Leaf, epsilon, safe_divide
from .._jax.reductions import total
from .._jax.status import first_failure, merge_channel_codes
from .._model.likelihood import MarginalLikelihood, RowTotals, marginal_likelihood
from .._model.model import Model
from .._model.solved import condition
from .._model.uncertainty import leverages_of
from .._solvers.interface import Condensed, Design, Pacing
from .lam_range import moderated
from .search import Criterion, Trial


class StatedErrors(NamedTuple):
    """Error bars. Before any scatter is added, the noise variances are `variance` / w.

    Attributes:
        relative_precision: `variance` / yerr².
    """

    variance: Float[Leaf, ""]
    relative_precision: Float[Leaf, "..."]

    def weights(self, weights: Leaf, scatter: Leaf) -> Leaf:
        """The weights once scatter · `variance` is added to every yerr², kept near their size."""
        return weights * (1 + scatter) / (1 + scatter * self.relative_precision)


def tie_break(log_lam: Array | float, inflation: Array | float = 0.0) -> Array | float:
    """A slight slope towards smoother fits. It settles plateaus, where rounding would pick λ.

    Scatter costs twice what λ gains, since at one prior scale the two rise together.
    """
    return max(1e-7, 1e4 * epsilon()) * (2 * inflation - log_lam)


def model_at(model: Model[Design], x: Float[Array, " d"]) -> tuple[Model[Design], Array | float]:
    """The model at a trial point, and the tie-break's share of the value there."""
    if len(x) == 0:
        return model, 0.0
    return model.replace(lam=jnp.exp(x[0])), tie_break(x[0])


class OfModel(Criterion):
    model: Model[Design]

    @property
    def pacing(self) -> Pacing:
        return self.model.term.pacing


class Reml(OfModel):
    """-2 log p(y) at the best scale, yᵀa / (n - n₀), which is derived.

    Attributes:
        floor: The sum of squares below which the data are rounding.
    """

    totals: RowTotals
    floor: Float[Array, ""]

    def __call__(self, x: Array, is_on_grid: Array | bool) -> Trial:
        model, preference = model_at(self.model, x)
        likelihood, code = marginal_likelihood(model, self.totals)
        deviance, scale = _profiled(likelihood, self.floor, model.lam)
        return Trial(deviance + preference, x, scale, code)


class CondensedReml(Criterion):
    """Nearly `Reml`, less a constant, at far less cost."""

    data: Condensed
    n_spare: Float[Array, ""]
    floor: Float[Array, ""]

    def __call__(self, x: Array, is_on_grid: Array | bool) -> Trial:
        lam = jnp.exp(x[0])
        terms, code = self.data.likelihood_terms(lam)
        deviance, scale = _profiled(MarginalLikelihood(*terms, self.n_spare), self.floor, lam)
        return Trial(deviance + tie_break(x[0]), x, scale, code)


def _profiled(likelihood: MarginalLikelihood, floor: Array, lam: Array) -> tuple[Array, Array]:
    """The deviance at the best scale, and that scale."""
    misfit = jnp.maximum(likelihood.misfit, 0) + safe_divide(floor, lam)
    scale = misfit / likelihood.n_spare
    return likelihood._replace(misfit=misfit).deviance(scale), scale


class RemlWithScatter(OfModel):
    """-2 log p(y) for stated errors, with log(1 + scatter) as the last of x. It derives the scale.

    On the grid of starts, the noise is profiled out: σ² = max(σ²_min, λ yᵀa / (n - n₀)).
    """

    errors: StatedErrors

    def __call__(self, x: Array, is_on_grid: Array | bool) -> Trial:
        model, preference = model_at(self.model, x[:-1])
        least = self.errors.variance / model.lam
        weights = self.errors.weights(model.weights, jnp.expm1(x[-1]))
        model = self.completed(model.replace(weights=weights), least * jnp.exp(x[-1]))
        likelihood, code = marginal_likelihood(model, RowTotals.of(weights))
        likelihood = likelihood._replace(misfit=jnp.maximum(likelihood.misfit, 0))
        best = jnp.log(jnp.maximum(safe_divide(likelihood.misfit, likelihood.n_spare * least), 1))
        inflation = jnp.where(is_on_grid, best, x[-1])
        scale = least * jnp.exp(inflation)
        value = likelihood.deviance(scale) + preference + tie_break(0.0, inflation)
        return Trial(value, jnp.append(x[:-1], inflation), scale, code)

    def completed(self, model: Model[Design], scale: Array) -> Model[Design]:
        """For a subclass whose model depends on the scale."""
        return model


class CrossValidation(OfModel):
    """n log of the score, and the scale. Residuals are λ a / w, so λ cancels from both.

    Leave-one-out sums w (a / (∂a/∂y))², and GCV replaces each (∂a/∂y) / w by their mean.
    """

    totals: RowTotals
    floor: Float[Array, ""]
    is_generalised: bool = eqx.field(static=True)

    def __call__(self, x: Array, is_on_grid: Array | bool) -> Trial:
        model, preference = model_at(self.model, x)
        solved, weights, count = condition(model), model.weights, self.totals.n_active
        (_, slope), code = leverages_of(solved)
        freedom = total(safe_divide(slope, weights))
        a = (solved.solution.coefficients / freedom).reshape(len(weights), -1)
        squares = jnp.sum(a**2, axis=-1)
        generalised = total(safe_divide(squares, weights))
        if self.is_generalised:
            score = count**2 * generalised
        else:
            score = total(moderated(weights) * safe_divide(squares, (slope / freedom) ** 2))
        value = count * jnp.log(score + self.floor) + preference
        scale = generalised * freedom / a.shape[-1] + safe_divide(self.floor, count * model.lam)
        code = first_failure(merge_channel_codes(solved.solution.code), code)
        return Trial(jnp.where(freedom > 0, value, np.inf), x, scale, code)
