"""Costs of the residual r = y - z."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs.numbers import as_positive, as_scalar, require
from .._jax.arrays import Leaf, as_real, positive_field
from .._jax.module import assemble
from .._jax.types import Numbers, Scalar
from .base import Residual
from .families import Family, Gaussian, OfResiduals, Robust

# Huber's δ, in standard deviations, that is 95 % as efficient as least squares in Gaussian noise.
HUBER_CONSTANT = 1.345


class Quadratic(Residual):
    """r², the default. It takes one linear solve.

    Example:
        >>> float(js.costs.Quadratic()([3.0, 1.0], [0.0, 0.0]))
        10.0
    """

    def rho(self, r: Numbers) -> Array:
        return as_real(r) ** 2

    @property
    def _family(self) -> Family:
        # A subclass may have replaced `rho`.
        return Gaussian() if type(self) is Quadratic else OfResiduals()


class Huber(Residual):
    """r² up to δ, and then 2δ|r| - δ², so that no outlier pulls harder than a residual of δ.

    Args:
        delta: δ, in the unit of y. `smooth` finds it from the data if it is left out.

    Example:
        >>> float(js.costs.Huber(1.0)([0.5, 10.0], [0.0, 0.0]))
        19.25
    """

    delta: Float[Leaf, "..."] | None = positive_field()

    def __init__(self, delta: Scalar | None = None):
        self.delta = None if delta is None else as_positive(delta, "delta")

    def rho(self, r: Numbers) -> Array:
        self._require_complete(1)
        r, delta = as_real(r), as_real(self.delta)
        is_inside = jnp.abs(r) <= delta
        return jnp.where(is_inside, jnp.where(is_inside, r, 0) ** 2, delta * (2 * abs(r) - delta))

    @property
    def _family(self) -> Family:
        return Robust()

    def _with_scale(self, sigma: Leaf | float) -> Residual:
        if self.delta is not None:
            return self
        delta = as_positive(HUBER_CONSTANT * sigma, "delta")
        return assemble(type(self), **vars(self) | {"delta": delta})

    def _require_complete(self, count: int) -> None:
        if self.delta is None:
            raise ValueError("Huber has no delta; give one, or let js.smooth find it")


class LogCosh(Residual):
    """2 s² log cosh(r / s): like Huber's cost, but with derivatives of every order.

    Args:
        scale: s, in the unit of y.

    Example:
        >>> round(float(js.costs.LogCosh(100.0)(2.0, 0.0)), 2)
        4.0
    """

    scale: Float[Leaf, "..."] = positive_field()

    def __init__(self, scale: Scalar):
        self.scale = as_positive(scale, "scale")

    def rho(self, r: Numbers) -> Array:
        scale = as_real(self.scale)
        return 2 * scale * (scale * _log_cosh(as_real(r) / scale))

    @property
    def _family(self) -> Family:
        return Robust()


class Quantile(Residual):
    """2 (q r + s log(1 + exp(-r / s))): twice the pinball loss, with its corner rounded.

    A share q of the data lies below the fit.

    Args:
        q: Strictly between 0 and 1.
        smoothing: s, in the unit of y. Keep it well below the noise: the fit is the quantile of
            the data plus logistic noise of this scale.

    Example:
        >>> cost = js.costs.Quantile(0.9, smoothing=1e-3)
        >>> round(float(cost(1.0, 0.0)), 3), round(float(cost(-1.0, 0.0)), 3)
        (1.8, 0.2)
    """

    q: Float[Leaf, "..."]
    smoothing: Float[Leaf, "..."] = positive_field()

    def __init__(self, q: Scalar, smoothing: Scalar):
        self.q = as_scalar(q, "q")
        require((self.q > 0) & (self.q < 1), self.q, "q", "it must be strictly between 0 and 1")
        self.smoothing = as_positive(smoothing, "smoothing")

    def rho(self, r: Numbers) -> Array:
        r, width = as_real(r), 2 * as_real(self.smoothing)
        return (2 * as_real(self.q) - 1) * r + width * (_log_cosh(r / width) + float(np.log(2)))

    def _is_valid(self) -> Array:
        return super()._is_valid() & (self.q > 0) & (self.q < 1)


@jax.custom_jvp
def _log_cosh(x: Array) -> Array:
    """log cosh x, without overflow for a large x or cancellation for a small one."""
    size = jnp.abs(x)
    near = jnp.log1p(2 * jnp.sinh(jnp.minimum(size, 1) / 2) ** 2)
    return jnp.where(size < 1, near, size + jnp.log1p(jnp.expm1(-2 * size) / 2))


_log_cosh.defjvps(lambda tangent, _, x: jnp.tanh(x) * tangent)
