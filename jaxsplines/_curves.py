"""Positions for the points of a closed curve."""

import jax
import numpy as np
from jaxtyping import Float

from ._data.reader import as_weights
from ._data.scaling import divide_by_unit, unit_for
from ._inputs.known import namespace
from ._inputs.numbers import as_numbers, require, without_spare_axis
from ._jax.arrays import Leaf
from ._jax.types import Numbers


def chord_length(points: Numbers, weights: Numbers | None = None) -> Float[Leaf, " m"]:
    """The fraction of a closed polygon's perimeter that lies before each of its points.

    This is the chord-length parametrisation. Use it as `t`, with a period of 1. It does not change
    if the curve is moved, rotated or scaled.

    Args:
        points: Of shape `(M, C)`, in order around the curve. The last is joined to the first.
        weights: Only zeros matter: those points are skipped, as are points that hold a NaN.

    Returns:
        Positions that rise from 0 to at most 1. A skipped point has that of the point before it.

    Example:
        >>> js.chord_length([[0, 0], [3, 0], [3, 1], [0, 1]]).tolist()
        [0.0, 0.375, 0.5, 0.875]
    """
    rows = without_spare_axis(as_numbers(points, "points"), 2)
    if rows.ndim != 2 or 0 in rows.shape:
        raise ValueError(
            f"points must have shape (M, C), a row for each point, but has {rows.shape}; "
            "use jax.vmap for many curves"
        )
    is_weighted = as_weights(weights, len(rows)) > 0
    xp = namespace(rows, is_weighted)
    is_active = is_weighted & ~xp.isnan(rows).any(axis=1)
    require(~xp.isinf(rows) | ~is_active[:, None], rows, "points", "it must be finite, or NaN")

    # A skipped point is moved onto the active point before it, or else onto the first active one.
    index = xp.where(is_active, xp.arange(len(rows)), xp.argmax(is_active))
    index = np.maximum.accumulate(index) if xp is np else jax.lax.cummax(index)
    rows = xp.where(is_active[:, None], rows, 0)[index]
    unit = unit_for(xp.max(xp.abs(rows)))  # The squares could overflow or underflow without it.
    rows = divide_by_unit(rows, unit)
    squared_chords = xp.sum((xp.roll(rows, -1, axis=0) - rows) ** 2, axis=1)
    # The inner `where` keeps the gradient finite where two points coincide.
    chords = xp.where(
        squared_chords == 0, 0, xp.sqrt(xp.where(squared_chords == 0, 1, squared_chords))
    )
    arc_length = xp.cumsum(xp.pad(chords, (1, 0)))
    return arc_length[:-1] / xp.where(arc_length[-1] == 0, 1, arc_length[-1])
