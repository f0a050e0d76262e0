"""A cost on a prepared design: what Newton's iteration needs to know of a problem.

Slopes and curvatures are those of F / 2, so that the quadratic cost's curvature is its weights.
"""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import epsilon
from .._solvers.interface import Design, Solution
from .base import Residual, Separable, along_ones

_SAMPLED = 128


class Objective(eqx.Module):
    """F(y, z) + λ aᵀz, where z = ν(f). Its minimum has slope(z) + λ a = 0."""

    lam: eqx.AbstractVar[Array]
    weights: eqx.AbstractVar[Array]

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


class Termwise(Objective):
    """One channel of a separable cost.

    Vectors are in the design's layout if the cost is uniform, else in the measurements' order.
    """

    design: Design
    cost: Separable
    y: Float[Array, "*m"]
    weights: Float[Array, "*m"]
    lam: Float[Array, ""]
    gamma2: Float[Array, ""] | None

    @staticmethod
    def of(
        design: Design, cost: Separable, y: Array, weights: Array, lam: Array, gamma2: Array | None
    ) -> "Termwise":
        if not cost._is_uniform:
            y, weights = design.restore(y), design.restore(weights)
        if not isinstance(cost, Residual):
            # The zeros that stand for removed data may be outside the domain, as no real datum is.
            y = jnp.where(weights > 0, y, y.reshape(-1)[jnp.argmax(weights > 0)])
        return Termwise(design=design, cost=cost, y=y, weights=weights, lam=lam, gamma2=gamma2)

    def arrange(self, vector: Array) -> Array:
        return vector if self.cost._is_uniform else self.design.arrange(vector)

    def restore(self, arranged: Array) -> Array:
        return arranged if self.cost._is_uniform else self.design.restore(arranged)

    @property
    def always_has_minimum(self) -> bool:
        return isinstance(self.cost, Residual)

    def start(self) -> tuple[Array, Array]:
        anchor = self.cost._start(self.y)
        if not isinstance(self.cost, Residual):
            return anchor, anchor
        # A wild value would throw the first fit so far that rounding spoilt the way back.
        stride = -(-anchor.size // _SAMPLED) | 1
        sample = jnp.where(self.is_active, anchor, np.nan).reshape(-1)[::stride]
        low, high = jnp.nanquantile(sample, np.array([0.25, 0.75], sample.dtype), method="nearest")
        return anchor, jnp.fmin(jnp.fmax(anchor, low - 8 * (high - low)), high + 8 * (high - low))

    def tamed(self, z: Array) -> Array:
        """z, but safely in the domain at measurements that do not count."""
        return jnp.where(self.is_active, z, jax.lax.stop_gradient(self.cost._start(self.y)))

    def slope(self, z: Array) -> Array:
        value, slope = along_ones(lambda z: self.cost.term(self.y, z), self.tamed(z))
        if not isinstance(self.cost, Residual):
            slope = jnp.where(jnp.isfinite(value), slope, np.nan)
        return jnp.where(self.is_active, self.weights * slope / 2, 0)

    def curvature(self, z: Array) -> Array:
        return along_ones(self.slope, z)[1]

    def diagonal(self, curvature: Array) -> Array:
        return curvature

    def stiffened(self, curvature: Array, extra: Array) -> Array:
        return jnp.maximum(curvature, 0) + extra

    def is_convex(self, curvature: Array) -> Bool[Array, ""]:
        return jnp.min(curvature) >= -(epsilon() ** 0.5) * jnp.max(curvature)

    def leeway(self, z: Array, curvature: Array, shift: Array) -> Array:
        return jnp.abs(self.slope(z + shift) - self.slope(z))

    def solve(self, curvature: Array, lam: Array, y: Array, force: Array) -> Solution:
        factor = self.design.factor(self.arrange(curvature), lam, self.gamma2)
        return factor.solve(self.arrange(y), self.arrange(force))

    def read(self, solution: Solution) -> tuple[Array, Array]:
        a, z = self.restore(solution.coefficients), self.restore(solution.fitted)
        return jnp.where(self.is_active, a, 0), jnp.where(self.is_active, z, 0)


def largest(vector: Any) -> Float[Array, ""]:
    return jnp.max(jnp.abs(vector))
