"""A convex cost of the residual whose shape is learned."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_positive
from .._jax.arrays import Leaf, as_real, real_dtype
from .._jax.types import Numbers, Scalar
from .base import Residual

# Saved models hold only the fields, so these constants and the fields' order must never change.
_KNOTS = (0.0, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0)
# The curvature stays within a factor exp(12) of its value at r = 0, so it cannot round to 0.
_LOG_RANGE = 12.0


class Learned(Residual):
    """A trainable cost of r = y - z, which starts near r².

    Its second derivative is positive and piecewise linear, with knots at 0, ±1/2, ±1, ±2, ... ±16
    times `scale`, and constant beyond them. So for every value of its parameters it is strictly
    convex, and is r² close to r = 0. Each side can flatten by itself, as Huber's cost does, to
    resist outliers or skewed noise.

    Args:
        key: A JAX random key, for a small departure from r².
        scale: The size of a typical residual, outliers aside. It is trained too.

    Example:
        >>> cost = js.costs.Learned(jax.random.key(0))
        >>> round(float(cost(2.0, 0.0)))
        4
    """

    _log_scale: Float[Leaf, "..."]
    # The change in the log of the curvature from each knot to the next one out, for r ≥ 0 and for
    # r < 0. Beyond the residuals seen in training these stay near zero.
    _log_changes: Float[Leaf, "..."]

    def __init__(self, key: PRNGKeyArray, scale: Scalar = 1.0):
        scale = as_positive(scale, "scale")
        self._log_scale = as_real(namespace(scale).log(scale))
        self._log_changes = 0.005 * jax.random.normal(key, (2, len(_KNOTS) - 1), real_dtype())

    @property
    def scale(self) -> Float[Array, "..."]:
        """The unit of the knots."""
        return jnp.exp(as_real(self._log_scale))

    def rho(self, r: Numbers) -> Array:
        u = as_real(r) / self.scale
        is_negative = u < 0
        # Unlike `abs`, this has the right second derivative at zero.
        size = jnp.where(is_negative, -u, u)
        piece = sum((size >= knot).astype(np.int32) for knot in _KNOTS[1:])
        start, value, slope, curvature, rise = (
            table[is_negative.astype(np.int32), piece] for table in self._pieces()
        )
        d = size - start
        return self.scale * (
            self.scale * (value + d * (slope + d * (curvature / 2 + d * rise / 6)))
        )

    def _pieces(self) -> tuple[Array, ...]:
        """Each knot, with the cost's value and first three derivatives there, for each side."""
        knots = as_real(np.array([_KNOTS, _KNOTS]))
        widths = jnp.diff(knots)
        logarithm = _running_sum(as_real(self._log_changes))
        curvature = 2 * jnp.exp(_LOG_RANGE * jnp.tanh(logarithm / _LOG_RANGE))
        inner, outer = curvature[:, :-1], curvature[:, 1:]
        slope = _running_sum(widths * (inner + outer) / 2)
        value = _running_sum(widths * (slope[:, :-1] + widths * (2 * inner + outer) / 6))
        return knots, value, slope, curvature, jnp.pad((outer - inner) / widths, ((0, 0), (0, 1)))

    def _is_valid(self) -> Array:
        is_finite = jnp.all(jnp.isfinite(self._log_changes))
        return is_finite & (self.scale > 0) & (self.scale < np.inf)

    def __str__(self) -> str:
        is_plain = is_known(self) and np.ndim(self._log_scale) == 0
        return f"Learned(scale={np.exp(self._log_scale):.4g})" if is_plain else "Learned"


def _running_sum(steps: Float[Array, "2 n"]) -> Float[Array, "2 n+1"]:
    return jnp.cumsum(jnp.pad(steps, ((0, 0), (1, 0))), axis=1)
