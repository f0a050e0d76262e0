"""Versions of known, active rows in which the noise is closer to independent and Gaussian.

Other noise can pass for a period. Outliers, tied values, and repeated readings that share their
noise all raise the evidence of any folding that puts them side by side.
"""

from statistics import NormalDist

import numpy as np
from jaxtyping import Bool, Float
from numpy.lib.stride_tricks import sliding_window_view

from .regression import harmonic_fit
from .scan import FrequencyGrid, row_weights
from .series import Rows, standardise

# Times within this share of the shortest period have one phase at every period, and form a visit.
_VISIT = 0.01
# Ranks are used if this share of all pairs of values are equal, as where nearly half are zero.
_TIED_PAIRS = 0.2
# In robust standard deviations: Huber's threshold for 95 % efficiency, and the least outlier.
_CLIPPED, _OUTLYING = 1.35, 4.0
# The rows in a running median, which then ignores up to four outliers in a run.
_WINDOW = 9


def visit_means(rows: Rows, grid: FrequencyGrid) -> Rows:
    """One row for each visit, in order of time: the weighted mean of its rows."""
    visit = np.unique(np.round(rows.t * grid.high / _VISIT), return_inverse=True)[1]
    errors = np.ones(len(visit)) if rows.yerr is None else np.asarray(rows.yerr, np.float64)
    unit = np.median(errors)
    weights = np.clip(errors / unit, 1e-100, 1e100) ** -2
    totals = np.bincount(visit, weights)
    columns = rows.t, *np.atleast_2d(rows.y.T)
    t, *y = (np.bincount(visit, weights / totals[visit] * column) for column in columns)
    y = np.transpose(y).reshape(len(t), *rows.y.shape[1:])
    yerr = None if rows.yerr is None else unit / np.sqrt(totals)
    return Rows(t, y, yerr, np.ones(len(t), bool), rows.is_valid)


def has_many_repeats(rows: Rows, visits: Rows, grid: FrequencyGrid) -> bool:
    """Whether a tenth of the rows repeat a visit. Visits that fill half the span are no repeats."""
    is_dense = len(visits.t) > grid.span * grid.high / _VISIT / 2
    return len(visits.t) <= 0.9 * len(rows.t) and not is_dense


def normal_scores(rows: Rows) -> Rows | None:
    """The ranks, with ties broken at random, as Gaussian quantiles; None if ties are rare."""
    count = len(rows.t)
    channels = rows.y.reshape(count, -1).T
    sizes = (np.unique(channel, return_counts=True)[1] for channel in channels)
    if max(np.sum(n * (n - 1)) for n in sizes) < _TIED_PAIRS * count**2:
        return None
    shuffle = np.random.default_rng(0).permutation(count)
    ranks = np.transpose([np.argsort(np.lexsort((shuffle, channel))) for channel in channels])
    quantiles = np.array([NormalDist().inv_cdf((rank + 0.5) / count) for rank in range(count)])
    return rows._replace(y=quantiles[ranks].reshape(rows.y.shape), yerr=None)


def robust_std(residuals: Float[np.ndarray, "m c"]) -> Float[np.ndarray, " c"]:
    """The standard deviation from the median size of the residuals that are not zero."""
    sizes = np.ma.masked_equal(np.abs(residuals), 0)
    return np.ma.median(sizes, axis=0).filled(0) / NormalDist().inv_cdf(0.75)


def clipped(rows: Rows, centre: np.ndarray) -> Rows:
    """The rows pulled in towards a centre, which are Huber's pseudo-observations."""
    y = rows.y.reshape(len(rows.t), -1)
    limit = _CLIPPED * robust_std(y - centre)
    return rows._replace(y=np.clip(y, centre - limit, centre + limit).reshape(rows.y.shape))


def running_median(rows: Rows) -> Float[np.ndarray, "m c"]:
    """The median of each row and its neighbours in time."""
    order = np.argsort(rows.t, stable=True)
    y = np.pad(rows.y.reshape(len(order), -1)[order], [(_WINDOW // 2,) * 2, (0, 0)], "reflect")
    return np.median(sliding_window_view(y, _WINDOW, axis=0), axis=-1)[np.argsort(order)]


def robust_residuals(rows: Rows, frequency: float) -> Float[np.ndarray, "m c"]:
    """The weighted residuals of a cycle that is fitted with Huber's cost.

    It fits the pseudo-observations about the last fit, again and again (Huber 1981, section 7.8).
    Each round can move the fit by the clipping limit, so a few reach any but the sharpest peaks.
    """
    y = rows.y.reshape(len(rows.t), -1)
    fitted, weights = np.median(y, axis=0), np.ones(len(y))
    for _ in range(8):
        pseudo = clipped(rows, fitted)
        series = standardise(pseudo)
        residuals = series.y.reshape(y.shape) - harmonic_fit(series, frequency)
        fitted = pseudo.y.reshape(y.shape) - residuals * np.exp(series.log_unit)
        weights = row_weights(series)
    return (y - fitted) * np.sqrt(weights)[:, None]


def is_inlier(residuals: Float[np.ndarray, "m c"]) -> Bool[np.ndarray, " m"]:
    """Whether a row is no outlier in any channel. All are kept if half would go, or few be left."""
    residuals = residuals - np.median(residuals, axis=0)
    is_kept = np.all(np.abs(residuals) <= _OUTLYING * robust_std(residuals), axis=1)
    return is_kept | (is_kept.sum() <= max(len(is_kept), _WINDOW + 1) / 2)


def log_likelihood_of_outliers(rows: Rows, is_kept: Bool[np.ndarray, " m"]) -> float:
    """The log probability of this split of the rows, and of the outliers' values.

    Their density is uniform over a range that is set by the data's robust spread, so that a far
    outlier is no cheaper to explain than a near one.
    """
    y = rows.y.reshape(len(is_kept), -1)
    widths = np.maximum(4 * _OUTLYING * robust_std(y - np.median(y, axis=0)), np.finfo(float).tiny)
    counts = np.array([is_kept.sum(), (~is_kept).sum()])
    return float(counts @ np.log((counts + 1) / len(y)) - counts[1] * np.log(widths).sum())
