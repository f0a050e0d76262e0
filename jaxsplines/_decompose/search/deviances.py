"""The deviance -2 log p(y) of a sum of parts, with its gradient and information.

For Gaussian noise of precisions W, with n₀ flat priors of density 1, the deviance is

    log det (W K) - Σ log w + yᵀa + (n - n₀) log 2π.

For a cost that is a likelihood, it is the Laplace approximation of `_selection/laplace.py`, with
λ = 1 and the curvature H at the mode z for the precisions. The mode moves with each parameter θ, so
the gradient then has the further term Σ leverage · ∂log H / ∂z · ∂z / ∂log θ (Rasmussen and
Williams 2006, Gaussian Processes for Machine Learning, section 5.5.1).
"""

import abc
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._costs.base import elementwise_derivative
from ..._inputs.callables import Wrapped
from ..._jax.arrays import Leaf, epsilon, matmul, safe_divide
from ..._jax.module import Record
from ..._jax.reductions import max_abs
from ..._jax.status import StatusCode, first_failure
from ..._model.likelihood import RowTotals
from ..._selection.laplace import anchor_log_likelihood, check_reproduced, find_mode
from ..model.interface import TIMESCALE, WHITE, Parts, PartsPosterior, Sensitivity
from ..model.mode import SeparableOnParts


class WhiteNoise(NamedTuple):
    """Each row's variance is (`stated` + the parameter `WHITE`) / its weight."""

    weights: Float[Leaf, "*m"]
    stated: Float[Leaf, "*m"]

    def precisions(self, parameters: Float[Array, " d"]) -> Float[Array, " m"]:
        """One over each row's variance, which is at least that of the data's rounding."""
        return self.weights / jnp.maximum(self.stated + parameters[WHITE], epsilon() ** 2)

    def share(self, parameters: Float[Array, " d"]) -> Float[Array, " m"]:
        """The share of each row's variance that is due to the parameter `WHITE`."""
        return safe_divide(parameters[WHITE], self.stated + parameters[WHITE])


class Fitted(NamedTuple):
    """The posterior at one trial's parameters, and the degrees of freedom of each part."""

    posterior: PartsPosterior
    leverages: Float[Array, "*m"]
    dof: Float[Array, "*d"]

    @staticmethod
    def of(posterior: PartsPosterior, sensitivity: Sensitivity) -> "Fitted":
        posterior = posterior._replace(for_sensitivity=None, code=None)
        return Fitted(posterior, sensitivity.leverages, sensitivity.traces)


class Scored(NamedTuple):
    """The deviance at some parameters. Its gradient in their logs is `traces` - `quadratic_forms`.

    Attributes:
        traces: For a variance, the degrees of freedom of its part, summed over channels.
        fitted: None where a search has dropped it, to keep its state small.
    """

    parameters: Float[Array, " d"]
    deviance: Float[Array, ""]
    traces: Float[Array, " d"]
    quadratic_forms: Float[Array, " d"]
    information: Float[Array, "d d"]
    fitted: Fitted | None
    code: StatusCode

    @property
    def gradient(self) -> Float[Array, " d"]:
        return self.traces - self.quadratic_forms


class Deviance(Record):
    """-2 log p(y). Its leaves are arrays, and the optimum is differentiable in them."""

    parts: Parts

    @abc.abstractmethod
    def __call__(self, parameters: Float[Array, " d"]) -> Scored: ...

    def coarsened(self) -> Self | None:
        """The deviance with far fewer modes and nearly the same optimum, if the parts offer it."""
        parts = self.parts.coarsened()
        return None if parts is None else self.replace(parts=parts)


class GaussianDeviance(Deviance):
    y: Float[Array, "m c"]
    noise: WhiteNoise

    def __call__(self, parameters: Array) -> Scored:
        posterior = self.parts.condition(parameters, self.noise.precisions(parameters), self.y)
        sensitivity = self.parts.sensitivity(posterior, self.noise.share(parameters))
        totals, n_channels = RowTotals.of(posterior.precisions), self.y.shape[1]
        constant = (totals.n_active - self.parts.n_flat) * float(np.log(2 * np.pi))
        return Scored(
            parameters,
            n_channels * (posterior.log_det - totals.log_weight + constant) + posterior.misfit,
            n_channels * sensitivity.traces,
            sensitivity.quadratic_forms,
            sensitivity.information,
            Fitted.of(posterior, sensitivity),
            posterior.code,
        )


class LaplaceDeviance(Deviance):
    y: Float[Array, " m"]
    weights: Float[Array, " m"]
    cost: Wrapped

    def __call__(self, parameters: Array) -> Scored:
        parts = self.parts
        objective = SeparableOnParts.of(parts, parameters, self.cost.unwrap(), self.y, self.weights)
        mode, code = find_mode(objective, objective.check())
        z, curvature = mode.z, mode.curvature
        posterior = parts.condition(parameters, curvature, z[:, None], mode.force[:, None])
        sensitivity = parts.sensitivity(posterior, jnp.zeros_like(z))
        size = max_abs(objective.start()[0])
        mode_code = check_reproduced(z, posterior.fitted[:, 0], self.weights, size)
        # The filter's a errs by H times the rounding of z, which spoils aᵀz for large counts. The
        # parts' own penalties have the same sum.
        is_variance = np.arange(len(parameters)) != TIMESCALE
        mode = mode._replace(
            penalty=jnp.sum(jnp.where(is_variance, sensitivity.quadratic_forms, 0))
        )
        deviance = mode.deviance(posterior.log_det, parts.n_flat, objective.lam)

        # One solve, forced by ∂log det / ∂z, gives the term of the mode's movement for every θ.
        curvature_slope = elementwise_derivative(objective.curvature, z)[1]
        force = sensitivity.leverages * safe_divide(curvature_slope, curvature)
        adjoint = parts.condition(
            parameters, curvature, jnp.zeros_like(posterior.a), force[:, None]
        )
        return Scored(
            parameters,
            deviance - 2 * anchor_log_likelihood(objective),
            sensitivity.traces,
            sensitivity.quadratic_forms - matmul(adjoint.a[:, 0], sensitivity.variates[:, 0]),
            sensitivity.information,
            Fitted.of(posterior, sensitivity),
            first_failure(code, posterior.code, mode_code),
        )
