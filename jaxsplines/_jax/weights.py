"""Rows of negligible weight.

Users often mask a row by giving it a huge error bar. Its y may then be a fill value such as 1e30,
which must not enter any estimate of the scale of the data.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .arrays import along_first_axis, epsilon, safe_divide
from .reductions import total


def negligible_weight(weights: Float[Array, "*m"]) -> Float[Array, ""]:
    """The weight below which a row is negligible: √ε times the mean weight."""
    return total(jax.lax.stop_gradient(weights)) * (epsilon() ** 0.5 / weights.size)


def shrink_negligible_rows(
    y: Float[Array, "m ..."], weights: Float[Array, " m"]
) -> Float[Array, "m ..."]:
    """y for estimates of scale: a negligible row, of weight w, is multiplied by √(w / threshold).

    Its noise is then that of a row whose weight is at the threshold. The result has no derivative.
    """
    ratio = jnp.minimum(safe_divide(jax.lax.stop_gradient(weights), negligible_weight(weights)), 1)
    return jax.lax.stop_gradient(y) * along_first_axis(jnp.sqrt(ratio), y)
