"""Rows that mark a missing value by a huge y and a huge error bar, such as 99 ± 99.

REML weighs them rightly. But they are not noise of their stated size, and cross-validation, which
counts every row alike, and a robust scale, which ranks them, would both be decided by them.
"""

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact

from .._inputs.known import is_known, namespace
from .._inputs.warning import warn
from .._jax.arrays import Leaf
from .scaling import weighty_rows

_FAR = 10


def root_weights(weights: Float[Leaf, "*w"], yerr: Float[Leaf, "*e"] | None) -> Float[Leaf, "..."]:
    """√w / yerr, as shares of the largest. A faulty yerr gives 0, and is refused later."""
    xp = namespace(weights, yerr)
    if xp is not np:
        weights, yerr = jax.lax.stop_gradient((weights, yerr))
    with np.errstate(all="ignore"):
        roots = xp.sqrt(weights)
        roots = roots if yerr is None or yerr.ndim == 0 else xp.where(yerr > 0, roots / yerr, 0)
        return xp.asarray(roots / xp.max(roots))


def without_fill_values(
    weights: Leaf, y: Inexact[Leaf, "m ..."], roots: Float[Leaf, "..."], n_harmless: int
) -> Leaf:
    """The weights, with a zero for each such row if there are more than `n_harmless`."""
    if roots.ndim == 0:
        return weights
    with np.errstate(all="ignore"):
        is_fill = _fill_rows(y.reshape(len(y), -1)[:, 0].real, roots)
    is_fill &= is_fill.sum() > n_harmless
    if is_known(is_fill):
        if not is_fill.any():
            return weights
        warn(
            f"{is_fill.sum()} row(s), the first at index {is_fill.argmax()}, have next to no "
            "weight and a y far from all the others. They are taken for missing values, and left "
            "out. To say so, make their y NaN."
        )
    return namespace(weights, is_fill).where(is_fill, 0, weights)


def _fill_rows(y: Float[Leaf, " m"], roots: Float[Leaf, " m"]) -> Bool[Leaf, " m"]:
    """One or two values beyond a wide gap in y, whose error bars reach back across it."""
    xp = namespace(y, roots)

    def ends(values: Leaf, rows: Leaf) -> tuple[Leaf, Leaf]:
        return xp.min(xp.where(rows, values, np.inf)), xp.max(xp.where(rows, values, -np.inf))

    low, high = ends(y, weighty_rows(roots**2))
    distance, reach = xp.where(roots > 0, xp.abs(y - (low + high) / 2), 0), _FAR * (high - low)
    is_far = distance > reach
    has_gap = 3 * ends(distance, ~is_far)[1] < ends(distance, is_far)[0]
    lowest, highest = ends(y, is_far)
    are_marks = xp.all(~is_far | (y == lowest) | (y == highest))
    return is_far & has_gap & are_marks & (distance * roots < reach)
