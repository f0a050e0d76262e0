"""A cost on a prepared design: what Newton's iteration needs to know of a problem.

Slopes and curvatures are those of F / 2, so that the quadratic cost's curvature is its weights.
"""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._costs.base import (
    Residual,
    Separable,
    anchor_of,
    elementwise_derivative,
    is_in_domain,
    is_uniform,
    residual_slope,
)
from .._jax.arrays import Leaf, epsilon
from .._jax.module import LightModule
from .._jax.quantiles import quantiles
from .._jax.reductions import all_true, max_abs
from .._jax.status import Code, StatusCode, fail_unless, first_failure
from .._solvers.interface import Design, Solution
from .model import Model, factorise

_SAMPLED = 128


class Objective(LightModule):
    """F(y, z) + λ aᵀz, where z = ν(f). Its minimum has slope(z) + λ a = 0."""

    lam: Float[Array, ""]
    weights: Float[Array, " n"]

    @property
    def is_active(self) -> Array:
        return self.weights > 0

    @property
    def always_has_minimum(self) -> bool:
        return False

    @abc.abstractmethod
    def start(self) -> tuple[Array, Array]:
        """Where F is about least, and where to begin."""

    @abc.abstractmethod
    def slope(self, z: Array) -> Array:
        """NaN outside the domain of F."""

    @abc.abstractmethod
    def curvature(self, z: Array) -> Array: ...

    @abc.abstractmethod
    def diagonal(self, curvature: Array) -> Array: ...

    @abc.abstractmethod
    def stiffened(self, curvature: Array, extra: Array) -> Array:
        """The curvature with more on its diagonal."""

    @abc.abstractmethod
    def is_convex(self, curvature: Array) -> Bool[Array, ""]: ...

    @abc.abstractmethod
    def leeway(self, z: Array, curvature: Array, shift: Array) -> Array:
        """How much the slope can change if z moves by `shift`."""

    @abc.abstractmethod
    def solve(self, curvature: Array, lam: Array, y: Array, force: Array) -> Solution:
        """The f for which a = curvature (y - ν(f)) / λ + force."""

    @abc.abstractmethod
    def read(self, solution: Solution) -> tuple[Array, Array]:
        """a and ν(f), laid out like z."""


class SumOfTerms(Objective):
    """A separable cost, for data that are multiples of `unit`."""

    cost: Separable
    y: Float[Array, " m"]
    unit: Float[Leaf, "..."] | None

    @property
    def always_has_minimum(self) -> bool:
        return isinstance(self.cost, Residual)

    def start(self) -> tuple[Array, Array]:
        anchor = anchor_of(self.cost, self.y)
        if not isinstance(self.cost, Residual):
            return anchor, anchor
        # A wild value would throw the first fit so far that rounding spoilt the way back.
        stride = -(-anchor.size // _SAMPLED) | 1
        sample = jax.lax.stop_gradient(anchor[::stride])
        low, high = quantiles(sample, self.is_active[::stride], (0.25, 0.75), is_nearest=True)
        return anchor, jnp.fmin(jnp.fmax(anchor, low - 8 * (high - low)), high + 8 * (high - low))

    def tamed(self, z: Array) -> Array:
        """z, but safely in the domain at measurements that do not count."""
        return jnp.where(self.is_active, z, jax.lax.stop_gradient(anchor_of(self.cost, self.y)))

    def slope(self, z: Array) -> Array:
        if isinstance(self.cost, Residual):
            slope = -residual_slope(self.cost, self.y - self.tamed(z), self.unit)
        else:
            value, slope = elementwise_derivative(
                lambda z: self.cost.term(self.y, z), self.tamed(z)
            )
            slope = jnp.where(jnp.isfinite(value), slope, np.nan)
        return jnp.where(self.is_active, self.weights * slope / 2, 0)

    def curvature(self, z: Array) -> Array:
        return elementwise_derivative(self.slope, z)[1]

    def diagonal(self, curvature: Array) -> Array:
        return curvature

    def stiffened(self, curvature: Array, extra: Array) -> Array:
        return jnp.maximum(curvature, 0) + extra

    def is_convex(self, curvature: Array) -> Bool[Array, ""]:
        return all_true(curvature >= -(epsilon() ** 0.5) * max_abs(curvature))

    def leeway(self, z: Array, curvature: Array, shift: Array) -> Array:
        return jnp.abs(self.slope(z + shift) - self.slope(z))


def in_domain(cost: Separable, y: Float[Array, " m"], weights: Float[Array, " m"]) -> Array:
    """The zeros that stand for removed data may be outside the domain, as no real datum is."""
    return (
        y if isinstance(cost, Residual) else jnp.where(weights > 0, y, y[jnp.argmax(weights > 0)])
    )


class Termwise(SumOfTerms):
    """One channel of a separable cost, on a solver.

    Vectors are in the design's order if the cost is uniform, else in the measurements' order.
    """

    model: Model[Design]

    @staticmethod
    def of(model: Model[Design], cost: Separable, y: Array) -> "Termwise":
        """For the channel y of the model's data."""
        model, weights = model.replace(y=y), model.weights
        if not is_uniform(cost):
            y, weights = model.term.restore(y), model.term.restore(weights)
        return Termwise(model.lam, weights, cost, in_domain(cost, y, weights), model.unit, model)

    def check(self) -> StatusCode:
        """What is wrong with the model, or with the cost on its data."""
        holds = is_in_domain(self.cost, self.y, self.is_active)
        return first_failure(self.model.code, fail_unless(holds, Code.OUTSIDE_DOMAIN))

    def arrange(self, vector: Array) -> Array:
        return vector if is_uniform(self.cost) else self.model.term.arrange(vector)

    def restore(self, arranged: Array) -> Array:
        return arranged if is_uniform(self.cost) else self.model.term.restore(arranged)

    def solve(self, curvature: Array, lam: Array, y: Array, force: Array) -> Solution:
        factor = factorise(self.model.replace(weights=self.arrange(curvature), lam=lam))
        return factor.solve(self.arrange(y), self.arrange(force))

    def read(self, solution: Solution) -> tuple[Array, Array]:
        a, z = self.restore(solution.coefficients), self.restore(solution.fitted)
        return jnp.where(self.is_active, a, 0), jnp.where(self.is_active, z, 0)
