"""Quantiles of the entries that count, in one sort. `jnp.nanquantile` compiles a dozen kernels."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .arrays import as_real
from .reductions import total


def quantiles(
    values: Float[Array, " m"],
    counts: Bool[Array, " m"],
    levels: tuple[float, ...],
    is_nearest: bool = False,
) -> Float[Array, " q"]:
    """Interpolated linearly, unless the nearest entry is asked for. NaN if no entry counts."""
    in_order = jax.lax.sort(jnp.where(counts, values, np.nan), is_stable=False)
    place = as_real(levels) * jnp.maximum(total(as_real(counts)) - 1, 0)
    below, above = (in_order[f(place).astype(np.int32)] for f in (jnp.floor, jnp.ceil))
    share = place - jnp.floor(place)
    return jnp.where(share <= 0.5, below, above) if is_nearest else below + share * (above - below)
