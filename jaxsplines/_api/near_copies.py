"""Copies that were rounded on their way, and so pass for repeats with next to no noise.

So would true repeats of a signal that is sampled too thinly, and the fit is left as it is.
"""

from collections.abc import Callable

import numpy as np

from .._costs.likelihoods import Logistic, Poisson
from .._data.reader import Readings
from .._inputs.warning import warn
from .._jax.arrays import Leaf
from .._measurements.base import Measurements
from .._measurements.blocks import Points
from .._measurements.local import Samples
from .posterior import Posterior

# Rows are near if they are this share of the mean gap apart, as one pair in a hundred is by chance.
_NEAR = 0.01
_PLAINLY_QUIETER = 20
_MOST_TILED = 0.67


def warn_of_near_copies(
    measurements: Measurements, data: Readings, fit: Posterior, refit: Callable[[Leaf], Posterior]
) -> None:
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
    n_near = is_near.sum()
    if n_near > _MOST_TILED * count and isinstance(measurements, Samples):
        # Those are the cycles of a regular series, unless they are near in time as well.
        gaps = np.diff(np.sort(np.asarray(measurements.t)[rows]))
        n_near = np.sum(gaps < float(fit.period) * _NEAR / count)
    if n_near < max(4, 0.04 * count):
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
