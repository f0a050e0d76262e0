"""Warnings for known data that plainly contradict the model that `smooth` has fitted."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._costs.base import Separable
from .._costs.robust import Huber, LogCosh
from .._data.reader import Readings
from .._inputs.numbers import has_mask
from .._inputs.warning import warn
from .._measurements.blocks import Points
from .._selection.outliers import OutlierReport
from .._solvers.state_space.ordering import known_order
from .posterior import Posterior

_PLAIN_NOISE_RATIO = 3.0
# Residuals of this share of a channel's spread are no noise to speak of.
NOISELESS = 1e-3
# How many standard errors make a finding more than chance.
SIGNIFICANT = 4.5
# In median residuals: 2.5 standard deviations.
_FAR = 3.7
_CLUSTERED = 3.7


def is_noise(residuals: Float[np.ndarray, "m ..."], y: Float[np.ndarray, "m ..."]) -> bool:
    """Whether they are more than a trifle, in any channel."""
    y = np.asarray(y, np.float64)
    spread = np.abs(y - y.mean(axis=0)).mean(axis=0)
    return bool(np.any((np.abs(residuals).mean(axis=0) > NOISELESS * spread) & (spread > 0)))


def warn_of_channels(data: Readings, fit: Posterior, given: object) -> None:
    """Channels share one noise level, so a quiet one is smoothed too much and gets a wide band."""
    if data.y.ndim == 1 or data.y.shape[1] == 1:
        return
    weights = np.broadcast_to(fit.weights, len(data.y))
    y, fitted = (np.asarray(x)[weights > 0] for x in (data.y, fit.mean.fitted))
    arguments = y, y - fitted, weights[weights > 0], fit.cost is not None
    if pair := unequal_channels(*arguments, lambda: len(y) - float(fit.dof)):
        (loud, most), (quiet, least) = pair
        warn(
            f"the channels share one noise level, but the residuals of channel {loud} are about "
            f"{most:.3g} and those of channel {quiet} about {least:.3g}. With your "
            "other arguments, and y of shape (M, C), this fits each alone: "
            f"jax.vmap(lambda y: js.smooth(t, y, period), in_axes=1)({code_for_array(given)})"
        )


def unequal_channels(
    y: Float[np.ndarray, "m c"],
    residuals: Float[np.ndarray, "m c"],
    weights: Float[np.ndarray, " m"],
    is_robust: bool,
    n_spare: Callable[[], float],
) -> tuple[tuple[int, float], tuple[int, float]] | None:
    """The loudest channel and the quietest, each with its noise, if they plainly differ."""
    root_weights = np.sqrt(weights / weights.max())[:, None]
    spread = np.mean(np.abs(y - y.mean(axis=0)) * root_weights, axis=0)
    sizes = np.abs(residuals) * root_weights
    noise = np.median(sizes, axis=0) if is_robust else sizes.mean(axis=0)
    loud, quiet = int(noise.argmax()), int(noise.argmin())
    if noise[loud] <= max(NOISELESS * spread[loud], _PLAIN_NOISE_RATIO * noise[quiet]):
        return None
    standard_error = (1.8 if is_robust else 1.2) / max(n_spare(), 1) ** 0.5
    by_chance = (SIGNIFICANT + np.log10(len(noise))) * standard_error
    if not noise[quiet] < noise[loud] * np.exp(-by_chance):
        return None
    return (loud, float(noise[loud])), (quiet, float(noise[quiet]))


def code_for_array(y: object) -> str:
    """The code that makes an array of the user's y, and keeps its missing values."""
    if hasattr(y, "iloc"):
        return "y.to_numpy(float, na_value=np.nan)"
    return "np.asarray(y.astype(float).filled(np.nan))" if has_mask(y) else "np.asarray(y)"


def warn_of_outliers(
    data: Readings, report: OutlierReport | None, fit: Posterior, has_own_scale: bool
) -> None:
    if report is None or not isinstance(fit.cost, Huber | LogCosh):
        return
    if not has_own_scale and (fill := _overwhelming_value(data, fit)) is not None:
        warn(
            f"y is {fill:.6g} too often for the cost to ignore, and that is far from all its other "
            "values. If it marks missing data, make it NaN."
        )
    else:
        has_feature = np.asarray(report.has_feature or _outliers_cluster(data, fit))
        warn_of_report(report._replace(has_feature=has_feature), fit.cost, has_own_scale)


def warn_of_report(report: OutlierReport, cost: Separable | None, has_own_scale: bool) -> None:
    if not isinstance(cost, Huber | LogCosh):
        return
    if report.has_feature:
        warn(
            "several neighbouring points lie far to one side of the fit, and were taken for "
            "outliers. If they are signal, give the cost a larger scale, or leave the cost out."
        )
    elif report.is_scale_assumed and not has_own_scale:
        warn(
            "most residuals are zero, or far smaller than the others, so their median does not "
            f"show the noise. The cost was taken to be {cost}; give delta to choose it."
        )


def _outliers_cluster(data: Readings, fit: Posterior) -> bool:
    """Whether far more large residuals have a like neighbour than if they were scattered."""
    block, *others = data.blocks
    if others or not isinstance(block, Points):
        return False
    weights = np.broadcast_to(fit.weights, len(data.y))
    # Rows at one phase are shuffled, or a spell of bad days would cluster.
    rows = np.random.default_rng(0).permutation(np.flatnonzero(weights > 0))
    order = known_order(np.asarray(block.phase)[rows])
    rows = rows if order is None else rows[order]
    residuals = np.asarray(data.y - np.asarray(fit.mean.fitted))[rows].reshape(len(rows), -1)
    residuals *= np.sqrt(weights[rows] / weights.max())[:, None]
    signs = np.sign(residuals) * (np.abs(residuals) > _FAR * np.median(np.abs(residuals), axis=0))
    pairs = signs * np.roll(signs, 1, axis=0)
    by_chance = sum(np.sum(np.sum(signs == sign, axis=0) ** 2) for sign in (-1, 1)) / len(rows)
    # Where the noise is larger, unlike neighbours are as common as like ones.
    expected, count = max(by_chance, 2 * np.sum(pairs < 0)), np.sum(pairs > 0)
    if count < max(4, 2 * expected):
        return False
    # The likelihood ratio of a Poisson count.
    return bool(2 * (count * np.log(count / expected) - count + expected) > _CLUSTERED**2)


def _overwhelming_value(data: Readings, fit: Posterior) -> float | None:
    """The lowest or the highest y, if it has raised δ to the size of all the others."""
    if not isinstance(fit.cost, Huber) or fit.cost.delta is None:
        return None
    y = np.asarray(data.y).real[np.broadcast_to(data.weights, len(data.y)) > 0]
    for value in (y.min(), y.max()):
        others = y[y != value]
        width = np.ptp(others) if 0 < len(others) < y.size - 1 else 0
        if 0 < width < min(2 * fit.cost.delta, np.abs(others - value).min(initial=np.inf) / 3):
            return float(value)
    return None
