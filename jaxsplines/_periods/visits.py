"""Rows at nearly one time. They agree at every period, so noise that they share seems a signal."""

import numpy as np
from jaxtyping import Float, Int

from .rows import FEWEST_POINTS, Rows
from .series import Series
from .shortlist import FrequencyGrid

# As a share of the shortest period: times this close are one visit.
_VISIT = 0.01
# As a share of the rows.
_MANY_REPEATS = 0.1


def visit_numbers(t: Float[np.ndarray, " m"], grid: FrequencyGrid) -> Int[np.ndarray, " m"]:
    return np.unique(np.round(t * grid.high / _VISIT), return_inverse=True)[1]


def has_many_repeats(t: Float[np.ndarray, " m"], grid: FrequencyGrid) -> bool:
    """Sampling that is dense throughout has no visits, only noise that may be red."""
    count = visit_numbers(t, grid).max() + 1
    is_dense = count > np.ptp(t) * grid.high / _VISIT / 2
    return bool(FEWEST_POINTS <= count <= (1 - _MANY_REPEATS) * len(t) and not is_dense)


def visit_means(data: Series | Rows, visit: Int[np.ndarray, " n"]) -> Rows:
    """One row for each visit. `visit` numbers the rows that count, from 0 without a gap."""
    kept = data.counts
    stated = None if data.yerr is None else np.broadcast_to(data.yerr, kept.shape)[kept]
    unit = 1.0 if stated is None else max(float(np.median(stated)), 1e-300)
    weights = np.ones(len(visit)) if stated is None else np.clip(stated / unit, 1e-100, 1e100) ** -2
    totals = np.bincount(visit, weights)
    shares = weights / totals[visit]
    columns = data.t[kept], *np.atleast_2d(data.y[kept].T)
    t, *y = (np.bincount(visit, shares * column) for column in columns)
    y = np.transpose(y).reshape(len(t), *data.y.shape[1:])
    yerr = None if stated is None else unit * totals**-0.5
    return Rows(t, y, yerr, np.ones(len(t), bool), data.is_valid)
