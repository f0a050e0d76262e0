"""Costs for counts and for outcomes, in which f is a log-rate or a log-odds."""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs.numbers import as_numbers, require, require_one_or_each, without_spare_axis
from .._jax.arrays import Leaf, as_real, positive_field
from .._jax.types import Numbers
from .base import Separable
from .families import Counts, Family, Outcomes

# From this count on, two terms of Stirling's series give log y! to the rounding of float64.
_STIRLING_FROM = 200


class Poisson(Separable):
    """2 (exposure · exp(z) - y z), for counts y. The rate for a unit of exposure is exp(f).

    Args:
        exposure: How long each count was collected for: a scalar, or one for each measurement.

    Example:
        >>> cost = js.costs.Poisson(exposure=10.0)
        >>> f = js.representer(js.D, [0.1, 0.4, 0.7], [0, 20, 70], lam=1e6, cost=cost)
        >>> round(math.exp(f(0.0)), 2)
        3.0
    """

    exposure: Float[Leaf, "..."] = positive_field()
    _domain: ClassVar[str] = "a count must not be negative, and must be 0 where the exposure is 0"

    def __init__(self, exposure: Numbers = 1.0):
        self.exposure = without_spare_axis(as_numbers(exposure, "exposure"), 1).copy()
        holds = (self.exposure >= 0) & (self.exposure < np.inf)
        require(holds, self.exposure, "exposure", "it must be finite and not negative")

    def term(self, y: Numbers, z: Numbers) -> Array:
        exposure, z = as_real(self.exposure), as_real(z)
        return 2 * (exposure * jnp.exp(jnp.where(exposure > 0, z, 0)) - as_real(y) * z)

    @property
    def _family(self) -> Family:
        return Counts(self.exposure)

    @property
    def _is_uniform(self) -> bool:
        return self.exposure.ndim == 0

    def _anchor(self, y: Array) -> Array:
        return jnp.log((y + 0.5) / jnp.where(self.exposure > 0, self.exposure, 1))

    def _excess(self, y: Array, z: Array) -> Array:
        u = jnp.where(self.exposure > 0, z - self._anchor(y), 0)
        return 2 * y * (jnp.expm1(u) - u) + jnp.expm1(u)

    def _log_likelihood_at_anchor(self, y: Array) -> Array:
        # Stirling's series, where the terms of the plain formula would cancel.
        n = jnp.maximum(y, _STIRLING_FROM)
        series = (
            n * jnp.log1p(0.5 / n) - jnp.log(2 * np.pi * n) / 2 - (1 - 1 / (30 * n**2)) / (12 * n)
        )
        plain = y * jnp.log(y + 0.5) - y - jax.lax.lgamma(y + 1)
        return jnp.where(self.exposure > 0, jnp.where(y > _STIRLING_FROM, series, plain) - 0.5, 0)

    def _admits(self, y: Leaf) -> Leaf | bool:
        return (y == 0) | ((y > 0) & (self.exposure > 0))

    def _is_valid(self) -> Array:
        return jnp.all((self.exposure >= 0) & (self.exposure < np.inf))

    def _require_complete(self, count: int) -> None:
        require_one_or_each(self.exposure, count, "exposure")


class Logistic(Separable):
    """2 (log(1 + exp(z)) - y z), for outcomes y of 0 or 1. The probability of 1 is sigmoid(f).

    For k successes in n trials, give y = k / n and a weight of n.

    Example:
        >>> t, y = [0.1, 0.3, 0.6, 0.8], [1, 1, 0, 1]
        >>> f = js.representer(js.D, t, y, lam=1e4, cost=js.costs.Logistic())
        >>> round(float(jax.nn.sigmoid(f(0.0))), 2)
        0.75
    """

    _domain: ClassVar[str] = "an outcome must be between 0 and 1"

    def term(self, y: Numbers, z: Numbers) -> Array:
        # In this form a small slope is not lost to rounding, which would look like convergence.
        y, z = as_real(y), as_real(z)
        is_high = z > 0
        tail = jnp.log1p(jnp.exp(jnp.where(is_high, -z, z)))
        return 2 * (jnp.where(is_high, 1 - y, -y) * z + tail)

    @property
    def _family(self) -> Family:
        return Outcomes()

    @property
    def _is_uniform(self) -> bool:
        return True

    def _anchor(self, y: Array) -> Array:
        return jnp.log((y + 0.5) / (1.5 - y))

    def _admits(self, y: Leaf) -> Leaf | bool:
        return (y >= 0) & (y <= 1)
