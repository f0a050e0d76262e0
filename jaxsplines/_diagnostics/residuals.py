"""Warnings about the sizes of residuals: channels that differ in their noise, and outliers."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .warning import warn

# Residuals below this share of the data's spread are negligible, and draw no warning.
NOISELESS = 1e-3
# The standard errors at which a test here rejects, for a false alarm about once in 100,000 fits.
SIGNIFICANT = 4.5
# A smaller ratio of two channels' noise does little harm to the fit, however significant it is.
_HARMFUL_NOISE_RATIO = 3.0
# A residual is large past this many median absolute residuals, which is 2.5 standard deviations.
_LARGE = 3.7
# The likelihood ratio, as χ² with one degree of freedom, that chance exceeds once in 5,000 fits.
_CLUSTERED = 3.7**2


def has_noise(residuals: Float[np.ndarray, "m ..."], y: Float[np.ndarray, "m ..."]) -> bool:
    """Whether the residuals of any channel are more than negligible."""
    y = np.asarray(y, np.float64)
    spread = np.abs(y - y.mean(axis=0)).mean(axis=0)
    return bool(np.any((np.abs(residuals).mean(axis=0) > NOISELESS * spread) & (spread > 0)))


def warn_of_unequal_channels(
    y: Float[np.ndarray, "m c"],
    residuals: Float[np.ndarray, "m c"],
    weights: Float[np.ndarray, " m"],
    residual_dof: Callable[[], float],
    is_robust: bool,
    fit_each: str,
) -> None:
    """Warns if one channel is far noisier than another, which is then smoothed too much.

    Args:
        residual_dof: Computes the residuals' degrees of freedom, if they are needed.
        is_robust: Whether to compare medians, since the cost expects outliers.
        fit_each: The code that fits each channel alone.
    """
    root_weights = np.sqrt(weights / weights.max())[:, None]
    spread = np.mean(np.abs(y - y.mean(axis=0)) * root_weights, axis=0)
    sizes = np.abs(residuals) * root_weights
    noise = np.median(sizes, axis=0) if is_robust else sizes.mean(axis=0)
    most, least = int(noise.argmax()), int(noise.argmin())
    if noise[most] <= max(NOISELESS * spread[most], _HARMFUL_NOISE_RATIO * noise[least]):
        return
    # Of the log of the ratio of two medians, or of two means, of absolute Gaussian residuals.
    standard_error = (1.8 if is_robust else 1.2) / max(residual_dof(), 1) ** 0.5
    by_chance = (SIGNIFICANT + np.log10(len(noise))) * standard_error
    if noise[least] < noise[most] * np.exp(-by_chance):
        warn(
            f"the channels share one noise level, but the residuals of channel {most} are about "
            f"{noise[most]:.3g} and those of channel {least} about {noise[least]:.3g}. With your "
            f"other arguments, and y of shape (M, C), this fits each alone: {fit_each}"
        )


def outliers_cluster(residuals: Float[np.ndarray, "m c"], phase: Float[np.ndarray, " m"]) -> bool:
    """Whether large residuals of one sign are neighbours far more often than chance allows."""
    # Rows at one phase are shuffled, so that a run of bad days does not count as a cluster.
    shuffled = np.random.default_rng(0).permutation(len(phase))
    residuals = residuals[shuffled[np.argsort(phase[shuffled], stable=True)]]
    is_large = np.abs(residuals) > _LARGE * np.median(np.abs(residuals), axis=0)
    signs = np.sign(residuals) * is_large
    pairs = signs * np.roll(signs, 1, axis=0)
    by_chance = sum(np.sum(np.sum(signs == sign, axis=0) ** 2) for sign in (-1, 1)) / len(phase)
    # Where the noise is merely larger, neighbours of opposite signs are as common as the others.
    expected, count = max(by_chance, 2 * np.sum(pairs < 0)), np.sum(pairs > 0)
    if count < max(4, 2 * expected):
        return False
    return bool(2 * (count * np.log(count / expected) - count + expected) > _CLUSTERED)


def warn_of_outliers(has_cluster: bool, assumed_cost: str | None) -> None:
    """Warns if a robust cost may have discarded signal, or if its scale had to be assumed.

    Args:
        has_cluster: Whether neighbouring residuals lie far to one side of the fit.
        assumed_cost: The cost, if the median residual could not give its scale.
    """
    if has_cluster:
        warn(
            "several neighbouring points lie far to one side of the fit, and were taken for "
            "outliers. If they are signal, give the cost a larger scale, or leave the cost out."
        )
    elif assumed_cost is not None:
        warn(
            "most residuals are zero, or far smaller than the others, so their median does not "
            f"show the noise. The cost was taken to be {assumed_cost}; give delta to choose it."
        )


def warn_of_frequent_extreme(y: Float[np.ndarray, "m ..."], delta: float) -> bool:
    """Warns if the lowest or the highest y is so frequent that Huber's δ spans all the others.

    Returns whether it has warned.
    """
    for value in (y.min(), y.max()):
        others = y[y != value]
        width = np.ptp(others) if 0 < len(others) < y.size - 1 else 0
        if 0 < width < min(2 * delta, np.abs(others - value).min(initial=np.inf) / 3):
            warn(
                f"y is {value:.6g} too often for the cost to ignore, and that is far from all its "
                "other values. If it marks missing data, make it NaN."
            )
            return True
    return False
