"""The most probable sum of parts under a cost other than the quadratic, by `newton.py`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._costs.base import Separable, is_in_domain
from ..._jax.arrays import Leaf, as_real
from ..._jax.status import (
    Code,
    StatusCode,
    WithStatus,
    fail_unless,
    first_failure,
    merge_channel_codes,
)
from ..._model.newton import Minimum, minimise
from ..._model.objective import SumOfTerms, in_domain
from ..._solvers.interface import Solution
from .interface import Parts


class OnParts(SumOfTerms):
    """One channel. λ is 1, since the parameters carry the prior's scale."""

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
    ) -> "OnParts":
        y = in_domain(cost, y, weights)
        return OnParts(as_real(1), weights, cost, y, unit, parts, parameters)

    def check(self) -> StatusCode:
        return fail_unless(is_in_domain(self.cost, self.y, self.is_active), Code.OUTSIDE_DOMAIN)

    def solve(self, curvature: Array, lam: Array, y: Array, force: Array) -> Solution:
        found = self.parts.condition(self.parameters, curvature, y[:, None], force[:, None])
        return Solution(found.a[:, 0], found.fitted[:, 0], None, found.code)

    def read(self, solution: Solution) -> tuple[Array, Array]:
        a, z = solution.coefficients, solution.fitted
        return jnp.where(self.is_active, a, 0), jnp.where(self.is_active, z, 0)


def peak_of_channels(
    parts: Parts,
    parameters: Float[Array, " d"],
    cost: Separable,
    y: Float[Array, "m c"],
    weights: Float[Array, " m"],
    unit: Leaf | None,
    code: StatusCode,
) -> WithStatus[Minimum]:
    def of_channel(y: Array) -> WithStatus[Minimum]:
        objective = OnParts.of(parts, parameters, cost, y, weights, unit)
        return minimise(objective, first_failure(code, objective.check()), False)

    found, codes = jax.vmap(of_channel, -1, -1)(y)
    return WithStatus(found, merge_channel_codes(codes))
