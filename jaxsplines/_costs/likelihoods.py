"""Costs for counts and for outcomes, in which f is a rate, a log-rate or a log-odds."""

from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs.known import is_known
from .._inputs.numbers import as_numbers, require, require_one_or_each, without_spare_axis
from .._jax.arrays import Leaf, as_real, positive_field
from .._jax.types import Numbers
from .base import LinearTerms, Separable
from .families import Counts, Family, LinearCounts, Outcomes

# From this count on, two terms of Stirling's series give log y! to the rounding of float64.
_STIRLING_FROM = 200


class _LogLink(NamedTuple):
    """μ = exposure · exp(z). A row with no exposure has no term."""

    exposure: Leaf
    background = 0.0

    def family(self) -> Family:
        return Counts(self.exposure)

    def term(self, y: Array, z: Array) -> Array:
        exposure = as_real(self.exposure)
        return 2 * (exposure * jnp.exp(jnp.where(exposure > 0, z, 0)) - y * z)

    def z_at(self, mean: Array) -> Array:
        return jnp.log(mean / jnp.where(self.exposure > 0, self.exposure, 1))

    def excess(self, y: Array, z: Array) -> Array:
        u = jnp.where(self.exposure > 0, z - self.z_at(y + 0.5), 0)  # μ = (y + 1/2) exp(u).
        return 2 * y * (jnp.expm1(u) - u) + jnp.expm1(u)

    def has_term(self) -> Leaf | bool:
        return self.exposure > 0

    def linear_terms(self, y: Array, z: Array) -> None:
        return None


class _IdentityLink(NamedTuple):
    """μ = exposure · z + background."""

    exposure: Leaf
    background: Leaf

    def family(self) -> Family:
        return LinearCounts(self.exposure, self.background)

    def mean(self, z: Array) -> Array:
        return as_real(self.exposure) * z + as_real(self.background)

    def term(self, y: Array, z: Array) -> Array:
        return 2 * (self.mean(z) - y * jnp.log(jnp.where(y > 0, self.mean(z), 1)))

    def z_at(self, mean: Array) -> Array:
        return (mean - self.background) / jnp.where(self.exposure > 0, self.exposure, 1)

    def excess(self, y: Array, z: Array) -> Array:
        u = (self.mean(z) - (y + 0.5)) / (y + 0.5)  # μ = (y + 1/2) (1 + u).
        return 2 * y * (u - jnp.log1p(jnp.where(y > 0, u, 0))) + u

    def has_term(self) -> Leaf | bool:
        return True

    def linear_terms(self, y: Array, z: Array) -> LinearTerms:
        """Those of the zero counts, whose curvature in μ is taken to be 1 / (1 + μ)².

        At μ = 0 that is the inverse of the variance of exp(-μ), which is their likelihood.
        """
        is_linear = (y == 0) & (self.exposure > 0)
        mean = jnp.where(is_linear, self.mean(z), 0)
        return LinearTerms(
            jnp.where(is_linear, self.z_at(jnp.zeros_like(y)), -np.inf),
            jnp.where(is_linear, (self.exposure / (1 + mean)) ** 2, 0),
        )


class Poisson(Separable):
    """2 (μ - y log μ), for counts y of mean μ, less any part that does not depend on z.

    With the log link, μ = exposure · exp(z), so f is the logarithm of the rate. With the identity
    link, μ = exposure · z + background, so f is the rate itself, and μ is kept from being negative.
    Blurred counts need the identity link, since a blur acts on the rate.

    Args:
        exposure: How long each count was collected for: a scalar, or one for each measurement.
        link: `"log"` or `"identity"`.
        background: The mean count where f is zero, for the identity link: a scalar, or one for
            each measurement.

    Example:
        >>> cost = js.costs.Poisson(exposure=10.0)
        >>> f = js.representer(js.D, [0.1, 0.4, 0.7], [0, 20, 70], lam=1e6, cost=cost)
        >>> round(math.exp(f(0.0)), 2)
        3.0
    """

    exposure: Float[Leaf, "..."] = positive_field()
    # None with the log link, whose saved files hold the exposure alone.
    background: Float[Leaf, "..."] | None = positive_field()
    _domain: ClassVar[str] = (
        "a count must not be negative, and must be 0 where the exposure is 0 with no background"
    )

    def __init__(
        self,
        exposure: Numbers = 1.0,
        *,
        link: Literal["log", "identity"] = "log",
        background: Numbers = 0.0,
    ):
        if link not in ("log", "identity"):
            raise ValueError(f'link must be "log" or "identity", but is {link!r}')
        self.exposure, background = (
            _as_finite_nonnegative(exposure, "exposure"),
            _as_finite_nonnegative(background, "background"),
        )
        if link == "log" and not (is_known(background) and np.all(background == 0)):
            raise ValueError('background needs link="identity"; with the log link it must be 0')
        self.background = None if link == "log" else background

    @property
    def link(self) -> Literal["log", "identity"]:
        """The function of the rate that f is."""
        return "log" if self.background is None else "identity"

    @property
    def _link(self) -> _LogLink | _IdentityLink:
        if self.background is None:
            return _LogLink(self.exposure)
        return _IdentityLink(self.exposure, self.background)

    def term(self, y: Numbers, z: Numbers) -> Array:
        return self._link.term(as_real(y), as_real(z))

    @property
    def _family(self) -> Family:
        return self._link.family()

    @property
    def _is_uniform(self) -> bool:
        return self.exposure.ndim == 0 and np.ndim(self._link.background) == 0

    def _anchor(self, y: Array) -> Array:
        return self._link.z_at(y + 0.5)

    def _linear_terms(self, y: Array, z: Array) -> LinearTerms | None:
        return self._link.linear_terms(y, z)

    def _excess(self, y: Array, z: Array) -> Array:
        return self._link.excess(y, z)

    def _log_likelihood_at_anchor(self, y: Array) -> Array:
        # Stirling's series, where the terms of the plain formula would cancel.
        n = jnp.maximum(y, _STIRLING_FROM)
        series = (
            n * jnp.log1p(0.5 / n) - jnp.log(2 * np.pi * n) / 2 - (1 - 1 / (30 * n**2)) / (12 * n)
        )
        plain = y * jnp.log(y + 0.5) - y - jax.lax.lgamma(y + 1)
        log_likelihood = jnp.where(y > _STIRLING_FROM, series, plain) - 0.5
        return jnp.where(self._link.has_term(), log_likelihood, 0)

    def _admits(self, y: Leaf) -> Leaf | bool:
        return (y == 0) | ((y > 0) & (self.exposure + self._link.background > 0))

    def _is_valid(self) -> Array:
        sizes = jnp.broadcast_arrays(self.exposure, self._link.background)
        return jnp.all(_is_finite_nonnegative(jnp.stack(sizes)))

    def _require_complete(self, count: int) -> None:
        require_one_or_each(self.exposure, count, "exposure")
        if self.background is not None:
            require_one_or_each(self.background, count, "background")

    def _shown(self) -> dict[str, object]:
        shown = {"exposure": self.exposure, "link": self.link, "background": self.background}
        return {"exposure": self.exposure} if self.background is None else shown


def _is_finite_nonnegative(value: Leaf) -> Leaf:
    return (value >= 0) & (value < np.inf)


def _as_finite_nonnegative(value: Numbers, name: str) -> Leaf:
    size = without_spare_axis(as_numbers(value, name), 1).copy()
    require(_is_finite_nonnegative(size), size, name, "it must be finite and not negative")
    return size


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
