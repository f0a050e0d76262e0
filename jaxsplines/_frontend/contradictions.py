"""Warnings for known data that plainly contradict the model that `smooth` has fitted."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._core.arrays import Leaf
from .._costs.likelihoods import Logistic, Poisson
from .._costs.robust import Huber, LogCosh
from .._inputs.warning import warn
from .._measurements.blocks import Lattice, Points, Windows
from .._selection.outliers import OutlierReport
from .posterior import Posterior
from .smooth_inputs import Readings
from .sorting import known_order

_PLAIN_NOISE_RATIO = 3.0
_PLAIN_DISPERSION = 2.0
# How many standard errors make a finding more than chance.
_SIGNIFICANT = 4.5
_MOST_REFITS = 6


def warn_of_channels(data: Readings, fit: Posterior) -> None:
    """Channels share one noise level, so a quiet one is smoothed too much and gets a wide band."""
    if data.y.ndim == 1 or data.y.shape[1] == 1:
        return
    weights = np.broadcast_to(fit.weights, len(data.y))
    y, fitted = (np.asarray(x)[weights > 0] for x in (data.y, fit.mean.fitted))
    spread = np.abs(y - y.mean(axis=0)).mean(axis=0)
    sizes = np.abs(y - fitted) * np.sqrt(weights[weights > 0] / weights.max())[:, None]
    noise = sizes.mean(axis=0) if fit.cost is None else np.median(sizes, axis=0)
    loud, quiet = noise.argmax(), noise.argmin()
    is_audible = (
        noise[loud] > 1e-3 * spread[loud] * sizes.sum() / np.abs(y - fitted).sum()
        if noise[loud]
        else False
    )
    if not (is_audible and noise[loud] > _PLAIN_NOISE_RATIO * noise[quiet]):
        return
    n_spare = max(len(y) - float(fit.dof), 1)
    by_chance = (
        (_SIGNIFICANT + np.log10(len(noise))) * (1.2 if fit.cost is None else 1.8) / n_spare**0.5
    )
    if noise[quiet] < noise[loud] * np.exp(-by_chance):
        warn(
            f"the channels share one noise level, but the residuals of channel {loud} are about "
            f"{noise[loud]:.3g} and those of channel {quiet} about {noise[quiet]:.3g}. To fit each "
            "alone: jax.vmap(lambda y: js.smooth(t, y, period), in_axes=1)(np.asarray(y))"
        )


def warn_of_outliers(report: OutlierReport | None, fit: Posterior, has_own_scale: bool) -> None:
    if report is None or not isinstance(fit.cost, Huber | LogCosh):
        return
    if report.has_feature:
        warn(
            "several neighbouring points lie far to one side of the fit, and were taken for "
            "outliers. If they are signal, give the cost a larger scale, or leave the cost out."
        )
    elif report.is_scale_assumed and not has_own_scale:
        warn(
            "most residuals are zero, or far smaller than the others, so their median does not "
            f"show the noise. The cost was taken to be {fit.cost}; give delta to choose it yourself."
        )


def warn_of_scatter(data: Readings, fit: Posterior, refit: Callable[[Leaf], Posterior]) -> None:
    """Counts whose variance is φ times the likelihood's need weights of 1 / φ.

    A fit that trusts such counts follows their noise, and so its residuals understate φ. The
    differences between neighbours give a first φ, which is then iterated with Pearson's.
    """
    weights = np.broadcast_to(data.weights, len(data.y))
    counts = weights > 0
    y, weights = np.asarray(data.y)[counts], weights[counts]
    if not (isinstance(fit.cost, Poisson) or (isinstance(fit.cost, Logistic) and np.any(y % 1))):
        return

    def moments(fit: Posterior) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The number of trials or the exposure, and the mean and the variance for one of those."""
        f = np.asarray(fit.mean.fitted, np.float64)[counts]
        if isinstance(fit.cost, Logistic):
            return (
                weights,
                (1 + np.tanh(f / 2)) / 2,
                1 / (2 + 2 * np.cosh(np.minimum(np.abs(f), 99))),
            )
        exposure = np.broadcast_to(fit.cost.exposure, len(counts))[counts]
        return exposure, np.exp(f), np.exp(f)

    def dispersion(errors: np.ndarray, variances: np.ndarray) -> float:
        """Pearson's, in which rare counts, whose squares have long tails, weigh less."""
        return np.sum(trust * errors**2 / (variances + 0.5)) / np.sum(variances / (variances + 0.5))

    size, mean, variance = moments(fit)
    # A weight above 1 on a count may stand for several rows that were equal.
    trust, total = (1, y * size) if isinstance(fit.cost, Logistic) else (np.minimum(weights, 1), y)
    found = dispersion(total - size * mean, size * variance)
    if (order := _around_the_circle(data, counts)) is not None and np.all(size > 0):
        rates, spreads = (total / size)[order], (variance / size)[order]
        bends, noise = np.empty((2, len(y)))
        bends[order] = rates - (np.roll(rates, 1) + np.roll(rates, -1)) / 2
        noise[order] = spreads + (np.roll(spreads, 1) + np.roll(spreads, -1)) / 4
        found = max(found, dispersion(size * bends, size**2 * noise))
    n_spare = len(y)
    for _ in range(_MOST_REFITS):
        if not found > 0.8 * _PLAIN_DISPERSION:
            return
        try:
            other = refit(data.weights / found)
        except ValueError:
            break
        (size, mean, variance), n_spare = moments(other), max(len(y) - float(other.dof), 1e-3)
        last, found = found, dispersion(total - size * mean, size * variance) * len(y) / n_spare
        if abs(found / last - 1) < 0.03:
            break
    if found > max(_PLAIN_DISPERSION, 1 + _SIGNIFICANT * (2 / n_spare) ** 0.5):
        remedy = (
            f"give weights=1 / {found:.3g}"
            if np.all(weights == 1)
            else f"divide the weights by {found:.3g}"
        )
        warn(
            f"y varies about {found:.3g} times as much as {type(fit.cost).__name__} allows, so the "
            f"fit follows noise and its band is too narrow; {remedy}"
        )


def _around_the_circle(data: Readings, counts: np.ndarray) -> np.ndarray | None:
    block, *others = data.blocks
    if others or not isinstance(block, Points | Windows | Lattice):
        return None
    phase: Float[np.ndarray, " m"] = np.arange(block.size) / block.size
    if not isinstance(block, Lattice):
        phase = np.asarray(block.phase if isinstance(block, Points) else block.start)
    order = known_order(phase[counts])
    return np.arange(counts.sum()) if order is None else order
