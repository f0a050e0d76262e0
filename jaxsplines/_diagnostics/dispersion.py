"""Warnings of overdispersion: counts whose variance is φ > 1 times what the likelihood says.

Pearson's estimate of φ is Σ (y - mean)² / variance over the residual degrees of freedom. A fit that
trusts overdispersed counts follows their noise, so that estimate is too low. The second differences
of neighbouring counts give a first φ instead, and refits with weights of 1 / φ refine it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .residuals import SIGNIFICANT
from .warning import warn

# Below this φ, the bands are too narrow by a factor of less than √2, which draws no warning.
_HARMFUL_DISPERSION = 2.0
# φ is reported to about 3 %, which it reaches in fewer refits than this.
_MAX_REFITS, _CONVERGED = 6, 0.03


class Moments(NamedTuple):
    """The fitted mean and variance of each count, for one trial or one unit of exposure."""

    mean: Float[np.ndarray, " m"]
    variance: Float[np.ndarray, " m"]


def pearson_residuals(
    y: Float[np.ndarray, " m"], size: Float[np.ndarray, " m"] | float, moments: Moments
) -> Float[np.ndarray, " m"]:
    """(y - mean) / √variance, for counts with this exposure. A floor keeps rare counts finite."""
    with np.errstate(all="ignore"):
        return (y - size * moments.mean) / np.sqrt(size * moments.variance + 1e-2)


def warn_of_overdispersion(
    totals: Float[np.ndarray, " m"],
    sizes: Float[np.ndarray, " m"],
    weights: Float[np.ndarray, " m"] | float,
    phase: Float[np.ndarray, " m"] | None,
    moments: Moments,
    refit: Callable[[float], tuple[Moments, float]],
    cost_name: str,
    remedy: str,
) -> None:
    """Estimates φ by refitting, and warns if it is significant and harmful.

    Args:
        totals: The counts, or the numbers of successes.
        sizes: The exposures, or the numbers of trials.
        weights: The weight of each row in the estimate of φ.
        phase: The positions on the circle, if the measurements have any.
        refit: Gives the moments and the degrees of freedom of a fit with the weights over φ.
        remedy: The words that, followed by φ, say how to correct the weights.
    """

    def pearson(errors: np.ndarray, variances: np.ndarray) -> float:
        # Rare counts weigh less, since their squares have long tails.
        damped = variances + 0.5
        return np.sum(weights * errors**2 / damped) / np.sum(variances / damped)

    def from_residuals(moments: Moments) -> float:
        return pearson(totals - sizes * moments.mean, sizes * moments.variance)

    dispersion, residual_dof = from_residuals(moments), len(totals)
    if phase is not None and sizes.min() > 0:
        differences, variances = _second_differences(
            totals / sizes, moments.variance / sizes, phase
        )
        dispersion = max(dispersion, pearson(sizes * differences, sizes**2 * variances))
    for _ in range(_MAX_REFITS):
        if not dispersion > 0.8 * _HARMFUL_DISPERSION:
            return
        try:
            moments, dof = refit(dispersion)
        except ValueError:
            break
        previous, residual_dof = dispersion, max(len(totals) - dof, 1e-3)
        dispersion = from_residuals(moments) * len(totals) / residual_dof
        if abs(dispersion / previous - 1) < _CONVERGED:
            break
    if _is_overdispersed(dispersion, residual_dof):
        warn(
            f"y varies about {dispersion:.3g} times as much as {cost_name} allows, so the fit "
            f"follows noise and its band is too narrow; {remedy}{dispersion:.3g}"
        )


def warn_of_overdispersed_series(residuals: Float[np.ndarray, " m"], dof: float) -> bool:
    """Warns if Pearson residuals of counts call for red noise. Returns whether it has warned."""
    residual_dof = max(len(residuals) - dof, 1)
    dispersion = np.sum(residuals**2) / residual_dof
    if not _is_overdispersed(dispersion, residual_dof):
        return False
    warn(
        f"y varies about {dispersion:.3g} times as much as Poisson allows, so the bands are too "
        "narrow; give red_noise=True, which takes up the excess"
    )
    return True


def _is_overdispersed(dispersion: float, residual_dof: float) -> bool:
    return bool(dispersion > max(_HARMFUL_DISPERSION, 1 + SIGNIFICANT * (2 / residual_dof) ** 0.5))


def _second_differences(
    rates: Float[np.ndarray, " m"],
    variances: Float[np.ndarray, " m"],
    phase: Float[np.ndarray, " m"],
) -> Float[np.ndarray, "2 m"]:
    """Each rate minus the mean of its two neighbours on the circle, and the variance of that."""
    order, result = np.argsort(phase, stable=True), np.empty((2, len(phase)))
    rates, variances = rates[order], variances[order]
    result[0, order] = rates - (np.roll(rates, 1) + np.roll(rates, -1)) / 2
    result[1, order] = variances + (np.roll(variances, 1) + np.roll(variances, -1)) / 4
    return result
