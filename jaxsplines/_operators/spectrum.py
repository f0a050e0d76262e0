"""An operator's spectrum ĥ₀[k] = 1 / |L̂[k]|², and its null space."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._jax.arrays import Leaf, safe_divide
from .base import ShiftInvariant, null_harmonics, squared_response
from .polynomial import both_signs


def is_null(operator: ShiftInvariant, k: Float[Leaf, "*k"]) -> Array:
    """Whether each k is one of the operator's null frequencies."""
    mask = jnp.zeros(k.shape, bool)
    for frequency in null_harmonics(operator):
        mask |= jnp.abs(k) == frequency
    return mask


def energy(operator: ShiftInvariant, k: Float[Leaf, "*k"]) -> Float[Array, "*k"]:
    """|L̂[k]|², which is exactly zero on the null space."""
    at_null = is_null(operator, k)
    # A user's response may have no derivative at its zeros, so it is evaluated elsewhere.
    safe_k = jnp.where(at_null, max(null_harmonics(operator), default=0) + 1, k)
    return jnp.where(at_null, 0, squared_response(operator, safe_k))


def spectrum(operator: ShiftInvariant, k: Float[Leaf, "*k"]) -> Float[Array, "*k"]:
    """ĥ₀[k] = 1 / |L̂[k]|², and zero on the null space."""
    return safe_divide(1, energy(operator, k))


def null_size(operator: ShiftInvariant) -> int:
    """N₀, the dimension of the null space."""
    return len(both_signs(operator.null_frequencies))
