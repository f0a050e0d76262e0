"""λ and error bands for a cost that is a likelihood, by the Laplace approximation.

F + λ‖Lf‖² is -2 log of a posterior whose prior has scale 1 / λ. Near its peak that is the posterior
of a Gaussian model whose weights H are the curvature of F / 2, and

    -2 log p(y) ≈ F + λ aᵀz + log det(I + H G₀ / λ) + the null space's share.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._costs.base import excess_over_anchor, log_likelihood_at_anchor
from .._inputs.callables import Wrapped
from .._jax.arrays import as_real, real_dtype, safe_divide
from .._jax.reductions import any_true, max_abs, total
from .._jax.status import OK, Code, detach_if_failed, fail_unless, first_failure
from .._model.model import Model, factorise, flat_dimensions
from .._model.newton import is_still, minimise
from .._model.objective import Termwise
from .._model.solved import condition
from .._solvers.interface import Design
from .criteria import OfModel, model_at
from .gaussian import Hyperparameters
from .lam_range import log_lam_range
from .search import Box, Trial, best_trial
from .smoothed import GaussianApproximation, Smoothed

_STARTS = 24
# As for a quadratic cost, a slight preference for smoother fits settles plateaus.
_TIE_BREAK = 1e-3


class Peak(NamedTuple):
    """The minimiser at one λ, in the design's order, and -2 log p(y) less that at the anchor."""

    z: Array
    force: Array
    curvature: Array
    deviance: Float[Array, ""]


class Laplace(OfModel):
    """The approximate -2 log p(y), up to a constant. It derives the `Peak`."""

    cost: Wrapped

    def __call__(self, x: Array, is_on_grid: Array | bool) -> Trial:
        model = model_at(self.model, x)[0]
        objective = Termwise.of(model, self.cost.unwrap(), model.y)
        (a, z, curvature, *_), code = minimise(objective, model.code, False)
        objective = detach_if_failed(objective, code)
        lam, curvature = objective.lam, objective.arrange(curvature)
        excess = excess_over_anchor(objective.cost, objective.y, objective.tamed(z))
        gaussian = objective.model.replace(weights=curvature / lam, lam=as_real(1))
        (log_det, _), of_solver = factorise(gaussian).likelihood_terms(jnp.zeros_like(curvature))
        deviance = total(objective.weights * excess + lam * a * z) + log_det
        deviance -= flat_dimensions(model) * jnp.log(2 * np.pi / lam)
        force = objective.arrange(-objective.slope(z) / lam)
        peak = Peak(objective.arrange(z), force, curvature, deviance)
        value = jnp.where(code == OK, deviance - _TIE_BREAK * jnp.sum(x), np.inf)
        return Trial(value, x, peak, first_failure(code, of_solver))


def smooth_by_laplace(model: Model[Design], cost: Wrapped, keeps_lam: bool) -> Smoothed:
    """The Gaussian model at the peak, for the λ of greatest marginal likelihood."""
    objective = Termwise.of(model, cost.unwrap(), model.y)
    model = model.failing_with(objective.check())
    criterion = detach_if_failed(Laplace(model, cost), model.code)
    start = objective.start()[0]
    if keeps_lam:
        found = criterion(jnp.zeros(0, real_dtype()), False)
    else:
        typical = objective.arrange(objective.curvature(start))
        typical = jnp.where(any_true(typical > 0), jnp.maximum(typical, 0), model.weights)
        low, high = (end[None] for end in log_lam_range(model.replace(weights=typical)))
        found = best_trial(criterion, Box.gridded(low, high, (_STARTS,)))
        model = model.replace(lam=jnp.exp(found.x[0]))
    peak, model = found.derived, model.failing_with(found.code)
    # One more Newton step, which moves nothing, gives f and its variances.
    solved = condition(model.replace(y=peak.z, weights=peak.curvature), peak.force)
    fitted = jnp.where(model.weights > 0, solved.solution.fitted, 0)
    holds = is_still(fitted, peak.z, max_abs(start))
    solved = solved.replace(code=first_failure(solved.code, fail_unless(holds, Code.NOT_CONVERGED)))

    objective = detach_if_failed(objective, solved.code)
    at_anchor = total(objective.weights * log_likelihood_at_anchor(objective.cost, objective.y))
    curvature = model.term.restore(peak.curvature)
    approximation = GaussianApproximation(
        log_likelihood=at_anchor - peak.deviance / 2,
        noise_variance=jnp.where(curvature > 0, safe_divide(1, curvature), np.inf),
    )
    return Smoothed(solved, Hyperparameters(model.lam, 1 / model.lam, as_real(0)), approximation)
