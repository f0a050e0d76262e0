"""Counts whose variance is φ times the likelihood's, and so need weights of 1 / φ.

A fit that trusts such counts follows their noise, and so its residuals understate φ. The
differences between neighbours give a first φ, which is then iterated with Pearson's,
Σ (y - mean)² / variance over the spare degrees of freedom.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._costs.likelihoods import Logistic, Poisson
from .._data.reader import Readings
from .._inputs.warning import warn
from .._jax.arrays import Leaf
from .._measurements.blocks import Lattice, Points, Windows
from .._solvers.state_space.ordering import known_order
from .contradictions import SIGNIFICANT
from .posterior import Posterior

_PLAIN_DISPERSION = 2.0
_MOST_REFITS = 6


class _Counts(NamedTuple):
    """The rows that are used.

    Attributes:
        size: The exposure, or the number of trials.
        trust: The weight, up to 1. A larger one may stand for several rows that were equal.
    """

    is_used: Bool[np.ndarray, " m"]
    total: Float[np.ndarray, " n"]
    size: Float[np.ndarray, " n"]
    trust: Float[np.ndarray, " n"] | float

    def moments(self, fit: Posterior) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
        """The mean and the variance for a size of 1."""
        return _moments(fit.cost, np.asarray(fit.mean.fitted)[self.is_used])

    def by_residuals(self, fit: Posterior) -> float:
        mean, variance = self.moments(fit)
        return self._pearson(self.total - self.size * mean, self.size * variance)

    def by_neighbours(self, fit: Posterior, order: Int[np.ndarray, " n"]) -> float:
        rates, spreads = (x[order] / self.size[order] for x in (self.total, self.moments(fit)[1]))
        bends, noise = np.empty((2, len(order)))
        bends[order] = rates - (np.roll(rates, 1) + np.roll(rates, -1)) / 2
        noise[order] = spreads + (np.roll(spreads, 1) + np.roll(spreads, -1)) / 4
        return self._pearson(self.size * bends, self.size**2 * noise)

    def _pearson(self, errors: np.ndarray, variances: np.ndarray) -> float:
        """Rare counts, whose squares have long tails, weigh less."""
        damped = variances + 0.5
        return np.sum(self.trust * errors**2 / damped) / np.sum(variances / damped)


def _moments(cost: object, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    f = np.asarray(fitted, np.float64)
    if isinstance(cost, Poisson):
        return np.exp(f), np.exp(f)
    return (1 + np.tanh(f / 2)) / 2, 1 / (2 + 2 * np.cosh(np.minimum(np.abs(f), 99)))


def pearson_residuals(
    cost: Poisson | Logistic,
    y: Float[np.ndarray, " m"],
    fitted: Float[np.ndarray, " m"],
    rows: Int[np.ndarray, " n"],
) -> Float[np.ndarray, " n"]:
    size = np.broadcast_to(cost.exposure, len(y))[rows] if isinstance(cost, Poisson) else 1
    with np.errstate(all="ignore"):
        mean, variance = _moments(cost, fitted[rows])
        return (y[rows] - size * mean) / np.sqrt(size * variance + 1e-2)


def is_overdispersed(dispersion: float, n_spare: float) -> bool:
    return bool(dispersion > max(_PLAIN_DISPERSION, 1 + SIGNIFICANT * (2 / n_spare) ** 0.5))


def warn_of_dispersion(data: Readings, fit: Posterior, refit: Callable[[Leaf], Posterior]) -> None:
    """`refit` takes other weights."""
    if (counts := _counts_of(data, fit)) is None:
        return
    dispersion, n_spare = counts.by_residuals(fit), len(counts.total)
    if (order := _around_the_circle(data, counts.is_used)) is not None and counts.size.min() > 0:
        dispersion = max(dispersion, counts.by_neighbours(fit, order))
    for _ in range(_MOST_REFITS):
        if not dispersion > 0.8 * _PLAIN_DISPERSION:
            return
        try:
            other = refit(data.weights / dispersion)
        except ValueError:
            break
        last, n_spare = dispersion, max(len(counts.total) - float(other.dof), 1e-3)
        dispersion = counts.by_residuals(other) * len(counts.total) / n_spare
        if abs(dispersion / last - 1) < 0.03:
            break
    if is_overdispersed(dispersion, n_spare):
        is_plain = np.all((data.weights == 1) | (data.weights == 0))
        remedy = "give weights=1 / " if is_plain else "divide the weights by "
        warn(
            f"y varies about {dispersion:.3g} times as much as {type(fit.cost).__name__} allows, "
            f"so the fit follows noise and its band is too narrow; {remedy}{dispersion:.3g}"
        )


def _counts_of(data: Readings, fit: Posterior) -> _Counts | None:
    """None unless the data are counts, or shares of trials."""
    if not isinstance(fit.cost, Poisson | Logistic):
        return None
    weights = np.broadcast_to(data.weights, len(data.y))
    is_used = weights > 0
    y, weights = np.asarray(data.y)[is_used], weights[is_used]
    if isinstance(fit.cost, Logistic):
        return _Counts(is_used, y * weights, weights, 1.0) if np.any(y % 1) else None
    exposure = np.broadcast_to(fit.cost.exposure, len(is_used))[is_used]
    return _Counts(is_used, y, exposure, np.minimum(weights, 1))


def _around_the_circle(
    data: Readings, is_used: Bool[np.ndarray, " m"]
) -> Int[np.ndarray, " n"] | None:
    block, *others = data.blocks
    if others or not isinstance(block, Points | Windows | Lattice):
        return None
    phase = np.arange(block.size) / block.size
    if not isinstance(block, Lattice):
        phase = np.asarray(block.phase if isinstance(block, Points) else block.start)
    order = known_order(phase[is_used])
    return np.arange(is_used.sum()) if order is None else order
