"""Rows of next to no weight. They may hold a fill value, which must not set any size."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import epsilon, safe_divide
from .reductions import total


def light_weight(weights: Float[Array, "*m"]) -> Float[Array, ""]:
    """Below it a row is light."""
    return total(jax.lax.stop_gradient(weights)) * (epsilon() ** 0.5 / weights.size)


def discounted(y: Float[Array, "m ..."], weights: Float[Array, " m"]) -> Float[Array, "m ..."]:
    """y, with each light row shrunk until its noise is that of a row that is just not light."""
    share = jnp.minimum(safe_divide(jax.lax.stop_gradient(weights), light_weight(weights)), 1)
    return jax.lax.stop_gradient(y) * jnp.sqrt(share).reshape(-1, *(1,) * (y.ndim - 1))
