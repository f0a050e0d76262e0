"""Warnings for known data that plainly contradict the model that `smooth` has fitted."""

from collections.abc import Callable

import numpy as np

from .._core.arrays import Leaf
from .._costs.likelihoods import Logistic, Poisson
from .._costs.robust import Huber, LogCosh
from .._inputs.warning import warn
from .._measurements.blocks import Points
from .._selection.outliers import OutlierReport
from .posterior import Posterior
from .smooth_inputs import Readings

_PLAIN_NOISE_RATIO = 3.0
# Residuals of this share of a channel's spread are no noise to speak of.
_NOISELESS = 1e-3
# How many standard errors make a finding more than chance.
SIGNIFICANT = 4.5
# Rows are near if they are this share of the mean gap apart, as one pair in a hundred is by chance.
_NEAR = 0.01
_PLAINLY_QUIETER = 20


def warn_of_channels(data: Readings, fit: Posterior) -> None:
    """Channels share one noise level, so a quiet one is smoothed too much and gets a wide band."""
    if data.y.ndim == 1 or data.y.shape[1] == 1:
        return
    weights = np.broadcast_to(fit.weights, len(data.y))
    y, fitted = (np.asarray(x)[weights > 0] for x in (data.y, fit.mean.fitted))
    root_weights = np.sqrt(weights[weights > 0] / weights.max())[:, None]
    spread = np.mean(np.abs(y - y.mean(axis=0)) * root_weights, axis=0)
    sizes = np.abs(y - fitted) * root_weights
    noise = sizes.mean(axis=0) if fit.cost is None else np.median(sizes, axis=0)
    loud, quiet = noise.argmax(), noise.argmin()
    if noise[loud] <= max(_NOISELESS * spread[loud], _PLAIN_NOISE_RATIO * noise[quiet]):
        return
    standard_error = (1.2 if fit.cost is None else 1.8) / max(len(y) - float(fit.dof), 1) ** 0.5
    by_chance = (SIGNIFICANT + np.log10(len(noise))) * standard_error
    if noise[quiet] < noise[loud] * np.exp(-by_chance):
        warn(
            f"the channels share one noise level, but the residuals of channel {loud} are about "
            f"{noise[loud]:.3g} and those of channel {quiet} about {noise[quiet]:.3g}. To fit each "
            "alone: jax.vmap(lambda y: js.smooth(t, y, period), in_axes=1)(np.asarray(y))"
        )


def warn_of_near_copies(data: Readings, fit: Posterior, refit: Callable[[Leaf], Posterior]) -> None:
    """A copy that was rounded on its way passes for a repeat with next to no noise.

    So would a true repeat of a signal that is sampled too thinly, and the fit is left as it is.
    """
    block, *others = data.blocks
    if others or not isinstance(block, Points) or isinstance(fit.cost, Poisson | Logistic):
        return
    weights, y = np.broadcast_to(data.weights, len(data.y)), np.asarray(data.y)
    rows = np.arange(0, len(y), 1 + len(y) // 1024)
    rows, noise = rows[weights[rows] > 0], _least_noise(fit)
    with np.errstate(all="ignore"):
        if len(rows) == 0 or not _PLAINLY_QUIETER * noise < np.std(y[rows], axis=0).max():
            return
    rows, phase = np.flatnonzero(weights > 0), np.asarray(block.phase)
    count, is_near = len(rows), np.diff(np.sort(phase[rows])) < _NEAR / len(rows)
    # More repeats than that are a design, or the cycles of a regular series.
    if not max(4, 0.04 * count) <= is_near.sum() <= 0.67 * count:
        return
    repeats, weights = rows[np.argsort(phase[rows])[1:][is_near]], weights.copy()
    weights[repeats] = 0
    try:
        other = _least_noise(refit(weights))
    except ValueError:
        return
    if other > _PLAINLY_QUIETER * noise:
        warn(
            f"{len(repeats)} rows, the first at index {repeats.min()}, nearly repeat the position "
            f"and the value of another. With them the noise is {noise:.3g}, and without them "
            f"{other:.3g}. If they are copies, leave them out; if not, nothing is wrong."
        )


def _least_noise(fit: Posterior) -> float:
    return float(np.min(np.asarray(fit.noise_variance))) ** 0.5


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
    elif report.has_feature:
        warn(
            "several neighbouring points lie far to one side of the fit, and were taken for "
            "outliers. If they are signal, give the cost a larger scale, or leave the cost out."
        )
    elif report.is_scale_assumed and not has_own_scale:
        warn(
            "most residuals are zero, or far smaller than the others, so their median does not "
            f"show the noise. The cost was taken to be {fit.cost}; give delta to choose it."
        )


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
