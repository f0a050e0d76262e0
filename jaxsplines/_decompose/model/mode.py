"""The posterior mode of a sum of parts under a separable cost, by `_model/newton.py`."""

import jax
from jaxtyping import Array, Float

from ..._costs.base import Separable
from ..._jax.arrays import Leaf, as_real
from ..._jax.status import StatusCode, WithStatus, first_failure, merge_channel_codes
from ..._model.newton import Minimum, minimise
from ..._model.objective import SeparableObjective, filled_in_domain
from ..._solvers.interface import Solution
from .interface import Parts


class SeparableOnParts(SeparableObjective):
    """A separable cost with the prior of a sum of parts. λ is 1, as the parameters scale it."""

    parts: Parts
    parameters: Float[Array, " d"]

    @staticmethod
    def of(
        parts: Parts,
        parameters: Float[Array, " d"],
        cost: Separable,
        y: Float[Array, " m"],
        weights: Float[Array, " m"],
        unit: Leaf | None = None,
    ) -> "SeparableOnParts":
        y = filled_in_domain(cost, y, weights)
        return SeparableOnParts(as_real(1), weights, cost, y, unit, parts, parameters)

    def solve(self, curvature: Array, lam: Array, y: Array, force: Array) -> Solution:
        posterior = self.parts.condition(self.parameters, curvature, y[:, None], force[:, None])
        return Solution(posterior.a[:, 0], posterior.fitted[:, 0], None, posterior.code)


def mode_of_channels(
    parts: Parts,
    parameters: Float[Array, " d"],
    cost: Separable,
    y: Float[Array, "m c"],
    weights: Float[Array, " m"],
    unit: Leaf | None,
    code: StatusCode,
) -> WithStatus[Minimum]:
    """The mode for each channel, unless `code` says that something has already failed."""

    def of_channel(y: Array) -> WithStatus[Minimum]:
        objective = SeparableOnParts.of(parts, parameters, cost, y, weights, unit)
        return minimise(objective, first_failure(code, objective.check()), with_solution=False)

    minimum, codes = jax.vmap(of_channel, -1, -1)(y)
    return WithStatus(minimum, merge_channel_codes(codes))
