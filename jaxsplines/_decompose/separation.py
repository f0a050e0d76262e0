"""Counts and outcomes whose likelihood has no maximum, because a column separates them.

If every count is zero where a flag is set, the flag's most likely effect is minus infinity, and so
is the level if all counts are zero. For such a column, Jeffreys's prior is the same as half an
event spread over those rows (Firth 1993, Biometrika 80, 27). That gives a finite effect and a
usable band. Other data are left as they are.
"""

import numpy as np
from jaxtyping import Bool, Float

from .._costs.families import Family
from .._data.reader import Data
from .._inputs.known import namespace
from .._jax.arrays import Leaf


def with_half_events(data: Data, family: Family) -> Data:
    """The data, with half an event in each set of rows that a covariate or the level separates."""
    if not (family.is_count or family.is_binary):
        return data
    y, columns = data.y, np.zeros((len(data.y), 0))
    columns = columns if data.covariates is None else data.covariates.values
    xp = namespace(y, columns, data.weights, family.exposure)
    exposure = xp.where(data.weights > 0, xp.asarray(family.exposure), 0)
    sizes = data.weights * exposure

    def half_events(has_event: Bool[Leaf, " m"]) -> Float[Leaf, " m"]:
        rows = _separated(columns, has_event & (sizes > 0), sizes > 0)
        totals = xp.sum(xp.where(rows, sizes[:, None], 0), axis=0, keepdims=True)
        return exposure * xp.max(xp.where(rows, 0.5 / xp.maximum(totals, 1e-30), 0), axis=1)

    if family.is_count:
        return data._replace(y=y + half_events(y > 0))
    return data._replace(
        y=y + xp.minimum(half_events(y > 0), 0.5) - xp.minimum(half_events(y < 1), 0.5)
    )


def _separated(
    columns: Float[Leaf, "m p"], has_event: Bool[Leaf, " m"], is_active: Bool[Leaf, " m"]
) -> Bool[Leaf, "m sets"]:
    """For the level and each column, the active rows whose rate it can take to zero by itself.

    A column can if all the events have its lowest value, or all its highest.
    """
    xp = namespace(columns, has_event, is_active)
    signed = xp.concatenate([columns, -columns], axis=1)
    lowest = xp.min(xp.where(is_active[:, None], signed, np.inf), axis=0, keepdims=True)
    rows = is_active[:, None] & xp.pad(signed > lowest, ((0, 0), (1, 0)), constant_values=True)
    return rows & ~xp.any(rows & has_event[:, None], axis=0, keepdims=True)
