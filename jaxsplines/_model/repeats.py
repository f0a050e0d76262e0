"""Repeated measurements, which make the system singular at λ = 0 unless they are merged."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import (
    along_first_axis,
    epsilon,
    safe_divide,
)
from .._jax.series import scale_rows
from .._measurements.blocks import Block

# Phases within this many rounding errors are one position, for floats of 4 and of 8 bytes. The
# phase of t + n periods has about n rounding errors, and float32 can allow for only a couple.
_SAME_PHASE = {4: 2, 8: 256}


def merge_repeats(
    blocks: tuple[Block, ...], y: Float[Array, "m ..."], weights: Float[Array, " m"]
) -> tuple[Array, Array, Array]:
    """Merges each set of repeated measurements into its first row.

    The first of each set gets their weighted mean and total weight, which is the limit λ → 0.
    Returns y, the weights, and each datum less the mean of its repeats, or NaN if it has none.
    """
    residuals = jnp.full_like(y, np.nan)
    for rows, first in repeated_rows(blocks, weights):
        w, weighted = weights[rows], scale_rows(weights[rows], y[rows])
        total = jnp.zeros_like(w).at[first].add(w)
        sums = jnp.zeros_like(weighted).at[first].add(weighted)
        weight_of_others = jnp.where(w > 0, total[first] - w, 0)
        mean_of_others = scale_rows(safe_divide(1, weight_of_others), sums[first] - weighted)
        has_others = along_first_axis(weight_of_others > 0, y)
        residuals = residuals.at[rows].set(jnp.where(has_others, y[rows] - mean_of_others, np.nan))
        y = y.at[rows].set(scale_rows(safe_divide(1, total), sums))
        weights = weights.at[rows].set(total)
    return y, weights, residuals


def repeated_rows(
    blocks: tuple[Block, ...], weights: Float[Array, " m"]
) -> Iterator[tuple[np.ndarray, Array]]:
    """For each kind of measurement, yields its rows and their `_first_at_site`."""
    kinds: dict[tuple[type, int | None], list[tuple[np.ndarray, Array]]] = {}
    stop = 0
    for block in blocks:
        stop += block.size
        if (sites := block.extents()) is not None and (len(blocks) == 1 or not block.filters):
            rows = np.arange(stop - block.size, stop)
            kinds.setdefault((type(block), block.order), []).append((rows, sites))
    for members in kinds.values():
        rows = np.concatenate([rows for rows, _ in members])
        sites = jnp.concatenate([sites for _, sites in members], axis=1)
        yield rows, _first_at_site(jax.lax.stop_gradient(sites), weights[rows] > 0)


def _first_at_site(sites: Float[Array, "2 m"], is_active: Bool[Array, " m"]) -> Int[Array, " m"]:
    """For each measurement, the index of the first, around the circle, with its start and width."""
    tolerance = _SAME_PHASE[sites.dtype.itemsize] * epsilon()
    phase = jnp.where(sites[0] >= 1 - tolerance, sites[0] - 1, sites[0])
    sites = jnp.stack([sites[1], jnp.where(is_active, phase, 2)])  # Inactive rows sort last.
    order = jnp.lexsort(sites).astype(np.int32)
    is_new = jnp.any(jnp.abs(jnp.diff(sites[:, order], axis=1)) > tolerance, axis=0)
    place = jnp.arange(len(order), dtype=np.int32)
    first = jax.lax.cummax(jnp.where(jnp.pad(is_new, (1, 0)), place, 0))
    return place.at[order].set(order[first])
