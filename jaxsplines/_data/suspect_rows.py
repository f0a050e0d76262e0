"""Leaving out rows that are not measurements, which would spoil an estimate of the noise.

*Copies* arise when tables are merged. Repeats of one measurement show the noise directly, so if all
agree exactly, the likelihood grows without bound as the noise goes to zero. Equal repeats are taken
for copies if repeats almost never disagree, and if coarse rounding does not explain that, as it
would if neighbouring rows were often equal too.

*Fill values* mark a missing value by a huge y with a huge error bar, such as 99 ± 99. REML weighs
them rightly. But they would decide cross-validation, which counts every row alike, and a robust
scale, which ranks the rows.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact

from .._diagnostics.rows import warn_of_copies, warn_of_fill_values
from .._inputs.known import is_known, namespace
from .._jax.arrays import Leaf, epsilon, real_dtype
from .._measurements.blocks import Block
from .._measurements.local import Grid, Samples
from .reader import Data
from .weights import root_precisions, significant_rows

# Equal repeats are copies only if at most this share of the repeats disagree,
_MAX_DISAGREEING_SHARE = 0.05
# and if rounding would make so many equal with less than this probability.
_BY_CHANCE = 0.01
# A fill value lies more than this many times the range of the other data from their middle.
_FILL_DISTANCE = 10


def without_copies(data: Data, remedy: str, fingerprint: Float[Leaf, " m"] | None = None) -> Data:
    """The data with a weight of zero for each copy of a row but the first.

    `fingerprint` is a number that identical measurements share. If it is a position reduced modulo
    the period, one or two cycles that repeat the first exactly are copies too, since people tile
    data to make a fit periodic. More such cycles are evidence of a signal without noise.
    """
    if isinstance(data.measurements, Grid):
        return data
    y = data.y
    if data.covariates is not None:
        parts = [y.reshape(len(y), -1), data.covariates.values]
        y = namespace(parts).concatenate(parts, axis=1)
    t = data.measurements.t if isinstance(data.measurements, Samples) else fingerprint
    is_copy = _find_copies(t, y, data.weights > 0, fingerprint)
    if is_copy is None:
        return data
    if is_known(is_copy):
        warn_of_copies(is_copy, remedy)
    return _without(data, is_copy)


def fingerprints(blocks: tuple[Block, ...]) -> Float[Leaf, " m"]:
    parts = [block.fingerprints() for block in blocks]
    return parts[0] if len(parts) == 1 else namespace(parts).concatenate(parts)


def without_fill_values(data: Data, cross_validates: bool = False) -> Data:
    """The data with a weight of zero for each fill value.

    A robust cost ignores them by itself while they are at most 5 % of the rows, so then they stay,
    unless the fit `cross_validates`.
    """
    roots = root_precisions(data.weights, data.yerr)
    if roots.ndim == 0:
        return data
    with np.errstate(all="ignore"):
        is_fill = _find_fill_values(data.y.reshape(len(data.y), -1)[:, 0].real, roots)
    is_fill &= is_fill.sum() > (0 if cross_validates else len(data.y) // 20)
    if is_known(is_fill):
        if not is_fill.any():
            return data
        warn_of_fill_values(is_fill)
    return _without(data, is_fill)


def _without(data: Data, is_dropped: Bool[Leaf, " m"]) -> Data:
    weights = namespace(data.weights, is_dropped).where(is_dropped, 0, data.weights)
    return data._replace(weights=weights)


def _find_copies(
    t: Float[Leaf, " m"],
    y: Inexact[Leaf, "m ..."],
    is_active: Bool[Leaf, "..."],
    phase: Float[Leaf, " m"] | None,
) -> Bool[Leaf, " m"] | None:
    """Which rows are copies, or None if it is known that none is."""
    # Reducing t + period seldom gives exactly the phase of t.
    phase, tolerance = (t, 0.0) if phase is None else (phase, max(2 * epsilon(), 1e-10))
    if not (_may_tie(y.reshape(len(y), -1)[:, 0].real, 0) and _may_tie(phase, tolerance)):
        return None
    arrays = t, y, is_active, phase
    if not is_known(arrays):
        return _traced_copies(*jax.lax.stop_gradient(arrays), tolerance)
    with np.errstate(invalid="ignore"):
        is_copy = _copies(*map(np.asarray, arrays), tolerance=tolerance)
    return is_copy if is_copy.any() else None


def _may_tie(values: Float[Leaf, " m"], tolerance: float) -> bool:
    with np.errstate(invalid="ignore"):
        return not is_known(values) or bool(np.any(np.diff(np.sort(values)) <= tolerance))


def _copies(t: Leaf, y: Leaf, is_active: Leaf, phase: Leaf, tolerance: float) -> Bool[Leaf, " m"]:
    """Sorts the rows by phase and then by time, and compares each with the one before it."""
    xp = namespace(t, y, is_active, phase)
    is_active = xp.broadcast_to(is_active, t.shape)
    order = xp.lexsort((t, xp.where(is_active, phase, np.inf)))
    arrays = t, y.reshape(len(t), -1), is_active, phase
    t, y, is_active, phase = (xp.asarray(x)[order] for x in arrays)

    def count(pairs: Leaf) -> Leaf:
        return xp.sum((pairs & is_active[1:]).astype(real_dtype()))

    same_y, same_phase = xp.all(y[1:] == y[:-1], axis=1), xp.diff(phase) <= tolerance
    n_apart = count(~same_phase)
    # How often neighbours at different phases are equal, as rounding makes them.
    chance = xp.where(n_apart > 0, count(same_y & ~same_phase) / xp.maximum(n_apart, 1), 1)

    def copies_among(repeats: Leaf) -> Leaf:
        n_equal, n_unequal = count(repeats & same_y), count(repeats & ~same_y)
        few = _MAX_DISAGREEING_SHARE * (1 - chance) * xp.minimum(n_equal, n_apart)
        are_copies = (n_unequal <= few) & (chance**n_equal < _BY_CHANCE)
        return repeats & same_y & is_active[1:] & are_copies

    same_time = same_phase & (t[1:] == t[:-1])
    n_in_other_cycle = count(same_phase & ~same_time)
    # A single such row is the point that closes a curve.
    is_tiled = (n_in_other_cycle > 1) & (n_in_other_cycle <= 2 * (n_apart + 2))
    is_copy = xp.pad(copies_among(same_time) | copies_among(same_phase) & is_tiled, (1, 0))
    if xp is not np:
        return jnp.zeros_like(is_copy).at[order].set(is_copy, unique_indices=True)
    is_copy[order] = is_copy.copy()
    return is_copy


_traced_copies = jax.jit(_copies, static_argnums=4)


def _find_fill_values(y: Float[Leaf, " m"], roots: Float[Leaf, " m"]) -> Bool[Leaf, " m"]:
    """Rows of very low precision that take at most two values, far beyond a gap in y."""
    xp = namespace(y, roots)

    def bounds(values: Leaf, rows: Leaf) -> tuple[Leaf, Leaf]:
        return xp.min(xp.where(rows, values, np.inf)), xp.max(xp.where(rows, values, -np.inf))

    low, high = bounds(y, significant_rows(roots**2))
    distance = xp.where(roots > 0, xp.abs(y - (low + high) / 2), 0)
    limit = _FILL_DISTANCE * (high - low)
    is_far = distance > limit
    has_gap = 3 * bounds(distance, ~is_far)[1] < bounds(distance, is_far)[0]
    lowest, highest = bounds(y, is_far)
    are_two_values = xp.all(~is_far | (y == lowest) | (y == highest))
    return is_far & has_gap & are_two_values & (distance * roots < limit)
