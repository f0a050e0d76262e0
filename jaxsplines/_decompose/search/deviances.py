"""-2 log p(y) for a sum of parts: exact for Gaussian noise, and by Laplace's method for counts.

For Gaussian noise of precisions W, with n₀ flat priors of density 1, it is

    log det (W K) - Σ log w + yᵀa + (n - n₀) log 2π.

For a likelihood F, the precisions are its curvature H at the peak z, and it is

    log det (H K) + F(z) + aᵀz - n₀ log 2π,

whose gradient also has the share of the peak's moving: Σ leverage · ∂log H / ∂z · ∂z / ∂log θ.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._costs.base import elementwise_derivative, excess_over_anchor, log_likelihood_at_anchor
from ..._inputs.callables import Wrapped
from ..._jax.arrays import Leaf, epsilon, matmul, safe_divide
from ..._jax.reductions import max_abs, total
from ..._jax.status import Code, fail_unless, first_failure
from ..._model.likelihood import RowTotals
from ..._model.newton import is_still, minimise
from ..model.interface import TIMESCALE, WHITE, Conditioned, Parts, Sensitivity
from ..model.peak import OnParts
from .scored import Deviance, Scored


class WhiteNoise(NamedTuple):
    """Each row's variance is (`stated` + the parameter `WHITE`) / its weight."""

    weights: Float[Leaf, "*m"]
    stated: Float[Leaf, "*m"]

    def precisions(self, parameters: Float[Array, " d"]) -> Float[Array, " m"]:
        """Noise below the data's rounding is no different from none."""
        return self.weights / jnp.maximum(self.stated + parameters[WHITE], epsilon() ** 2)

    def share(self, parameters: Float[Array, " d"]) -> Float[Array, " m"]:
        return safe_divide(parameters[WHITE], self.stated + parameters[WHITE])


class Fitted(NamedTuple):
    """What a deviance derives. `dof` has the degrees of freedom that each parameter scales."""

    found: Conditioned
    leverages: Float[Array, "*m"]
    dof: Float[Array, "*d"]

    @staticmethod
    def of(found: Conditioned, sensitivity: Sensitivity) -> "Fitted":
        lean = found._replace(scratch=None, code=None)
        return Fitted(lean, sensitivity.leverages, sensitivity.traces)


class _OfParts(Deviance):
    parts: Parts

    def sketched(self) -> Deviance | None:
        return None if (parts := self.parts.sketched()) is None else self.replace(parts=parts)


class Gaussian(_OfParts):
    y: Float[Array, "m c"]
    noise: WhiteNoise

    def __call__(self, parameters: Array) -> Scored:
        found = self.parts.condition(parameters, self.noise.precisions(parameters), self.y)
        slopes = self.parts.sensitivity(found, self.noise.share(parameters))
        totals, n_channels = RowTotals.of(found.precisions), self.y.shape[1]
        constant = (totals.n_active - self.parts.n_flat) * float(np.log(2 * np.pi))
        return Scored(
            parameters,
            n_channels * (found.log_det - totals.log_weight + constant) + found.misfit,
            n_channels * slopes.traces,
            slopes.energies,
            slopes.information,
            Fitted.of(found, slopes),
            found.code,
        )


class Laplace(_OfParts):
    y: Float[Array, " m"]
    weights: Float[Array, " m"]
    cost: Wrapped

    def __call__(self, parameters: Array) -> Scored:
        parts, cost = self.parts, self.cost.unwrap()
        objective = OnParts.of(parts, parameters, cost, self.y, self.weights)
        (_, z, curvature, *_), code = minimise(objective, objective.check(), False)
        # One more Newton step, which moves nothing, gives the parts and their variances.
        found = parts.condition(parameters, curvature, z[:, None], -objective.slope(z)[:, None])
        slopes = parts.sensitivity(found, jnp.zeros_like(z))
        fitted = jnp.where(objective.is_active, found.fitted[:, 0], 0)
        holds = is_still(fitted, z, max_abs(objective.start()[0]))

        pull = slopes.leverages * safe_divide(
            elementwise_derivative(objective.curvature, z)[1], curvature
        )
        pulled = parts.condition(parameters, curvature, jnp.zeros_like(found.a), pull[:, None])
        terms = excess_over_anchor(cost, objective.y, objective.tamed(z))
        terms -= 2 * log_likelihood_at_anchor(cost, objective.y)
        penalty = jnp.sum(jnp.where(np.arange(len(parameters)) == TIMESCALE, 0, slopes.energies))
        constant = parts.n_flat * float(np.log(2 * np.pi))
        return Scored(
            parameters,
            found.log_det + total(self.weights * terms) + penalty - constant,
            slopes.traces,
            slopes.energies - matmul(pulled.a[:, 0], slopes.shares[:, 0]),
            slopes.information,
            Fitted.of(found, slopes),
            first_failure(code, found.code, fail_unless(holds, Code.NOT_CONVERGED)),
        )
