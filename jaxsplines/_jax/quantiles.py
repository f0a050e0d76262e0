"""Quantiles of a masked vector."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .arrays import as_real
from .reductions import total


def quantiles(
    values: Float[Array, " m"],
    is_active: Bool[Array, " m"],
    levels: tuple[float, ...],
    is_nearest: bool = False,
) -> Float[Array, " q"]:
    """The quantiles of the active values at `levels`, or NaN if none is active.

    They are interpolated linearly, or with `is_nearest` are the nearest values. This is one sort,
    where `jnp.nanquantile` compiles a dozen kernels.
    """
    ascending = jax.lax.sort(jnp.where(is_active, values, np.nan), is_stable=False)
    rank = as_real(levels) * jnp.maximum(total(as_real(is_active)) - 1, 0)
    below, above = (ascending[f(rank).astype(np.int32)] for f in (jnp.floor, jnp.ceil))
    fraction = rank - jnp.floor(rank)
    if is_nearest:
        return jnp.where(fraction <= 0.5, below, above)
    return below + fraction * (above - below)
