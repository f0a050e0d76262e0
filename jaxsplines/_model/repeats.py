"""Repeated measurements at λ = 0, where they would make the system singular."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.arrays import epsilon, safe_divide
from .._jax.series import scale_rows
from .._measurements.blocks import Block, Points, Windows

# Phases this close are one: reducing t + period seldom gives the very phase of t.
_ROUNDINGS = {4: 2, 8: 256}


def merge_repeats(
    blocks: tuple[Block, ...], y: Float[Array, "m ..."], weights: Float[Array, " m"]
) -> tuple[Array, Array, Array]:
    """Gives the first of each set of repeats their weighted mean, which is the limit λ → 0.

    Also each datum less the mean of the others in its set, and NaN where there are none.
    """
    residuals = jnp.full_like(y, np.nan)
    kinds: dict[tuple[type, int], list[tuple[Block, np.ndarray]]] = {}
    stop = 0
    for block in blocks:
        stop += block.size
        if isinstance(block, Points | Windows) and (len(blocks) == 1 or not block.filters):
            kinds.setdefault((type(block), block.order), []).append(
                (block, np.arange(stop - block.size, stop))
            )
    for members in kinds.values():
        rows = np.concatenate([rows for _, rows in members])
        sites = jnp.concatenate([_sites(block) for block, _ in members], axis=1)
        leader = _leaders(jax.lax.stop_gradient(sites), weights[rows] > 0)
        total = jnp.zeros_like(weights[rows]).at[leader].add(weights[rows])
        sums = jnp.zeros_like(y[rows]).at[leader].add(scale_rows(weights[rows], y[rows]))
        rest = jnp.where(weights[rows] > 0, total[leader] - weights[rows], 0)
        others = scale_rows(safe_divide(1, rest), sums[leader] - scale_rows(weights[rows], y[rows]))
        has_others = (rest > 0).reshape(-1, *(1,) * (y.ndim - 1))
        residuals = residuals.at[rows].set(jnp.where(has_others, y[rows] - others, np.nan))
        y, weights = (
            y.at[rows].set(scale_rows(safe_divide(1, total), sums)),
            weights.at[rows].set(total),
        )
    return y, weights, residuals


def _sites(block: Block) -> Float[Array, "2 m"]:
    if isinstance(block, Windows):
        return jnp.stack([block.start, block.width])
    assert isinstance(block, Points)
    return jnp.stack([block.phase, jnp.zeros_like(block.phase)])


def _leaders(sites: Float[Array, "2 m"], is_active: Array) -> Array:
    """For each measurement, the index of the first, around the circle, that it repeats."""
    tolerance = _ROUNDINGS[sites.dtype.itemsize] * epsilon()
    phase = jnp.where(sites[0] >= 1 - tolerance, sites[0] - 1, sites[0])
    sites = jnp.stack([sites[1], jnp.where(is_active, phase, 2)])
    order = jnp.lexsort(sites).astype(np.int32)
    is_new = jnp.any(jnp.abs(jnp.diff(sites[:, order], axis=1)) > tolerance, axis=0)
    place = jnp.arange(len(order), dtype=np.int32)
    first = jax.lax.cummax(jnp.where(jnp.pad(is_new, (1, 0)), place, 0))
    return place.at[order].set(order[first])
