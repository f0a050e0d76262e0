"""Tests of whether a fit's residuals drift, or are correlated in time.

Residuals u are averaged over blocks of 1, 4, 16, ... rows in time order. The products p of
neighbouring blocks give z = Σ p / √(Σ p²), which is standard normal for independent noise, even if
its variance changes from row to row.

A periodic shape that the fit misses also correlates neighbours in time, as they are neighbours in
phase too. So the test is repeated on differences that cancel any periodic shape: each residual
minus its neighbour in phase from another cycle.
"""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, Int

Finding: TypeAlias = Literal["show a trend", "are correlated in time"]

# A longer series is subsampled, so that the test takes a fixed time.
_MAX_ROWS = 2048
# With fewer blocks than this, z is far from normal.
_FEWEST_BLOCKS = 8
# As shares of the residuals' variance. A weaker correlation or trend hardly changes the bands.
_HARMFUL_CORRELATION, _HARMFUL_TREND = 0.15, 0.02


class _Residuals(NamedTuple):
    """Standardised residuals in time order.

    Attributes:
        partner: Each row's neighbour in phase from another cycle, or -1 if it has none.
    """

    t: Float[np.ndarray, " n"]
    u: Float[np.ndarray, "n c"]
    partner: Int[np.ndarray, " n"]

    def minus_partner(self, values: Float[np.ndarray, "n c"]) -> Float[np.ndarray, "n c"]:
        return values - np.where((self.partner >= 0)[:, None], values[self.partner], 0)


def serial_dependence(
    t: Float[np.ndarray, " m"],
    residuals_at: Callable[[Int[np.ndarray, " n"]], Float[np.ndarray, "n ..."]],
    period: float | None,
    may_miss_shape: bool = False,
    significance: float = 4.0,
) -> Finding | None:
    """What the residuals show, or None if they pass for independent noise.

    Args:
        residuals_at: Gives the residuals of some rows, with NaN for rows that were left out.
        may_miss_shape: Whether the fit may be too smooth for the cycle. Rows that have no partner
            in another cycle are then ignored.
        significance: The z-score that a finding needs. In the differences, a correlation needs
            half.
    """
    with np.errstate(all="ignore"):
        for number, rows in enumerate(_subsamples(t)):
            residuals = _in_time_order(t[rows], residuals_at(rows), period, may_miss_shape)
            if residuals is None:
                continue
            if number == 0 and _drifts(residuals, significance):
                return "show a trend"
            if _correlates(residuals, significance):
                return "are correlated in time"
    return None


def _subsamples(t: Float[np.ndarray, " m"]) -> Iterator[Int[np.ndarray, " n"]]:
    """Shuffled rows from the whole span, and then, for a long series, from one short interval."""
    rng = np.random.default_rng(0)
    if len(t) <= _MAX_ROWS:
        yield rng.permutation(len(t))
        return
    yield (rows := rng.choice(len(t), _MAX_ROWS, replace=False))
    times = np.sort(t[rows])
    start, stop = times[_MAX_ROWS // 4 :][[0, min(_MAX_ROWS**2 // len(t) + 1, _MAX_ROWS // 2)]]
    yield rng.permutation(np.flatnonzero((t >= start) & (t <= stop)))[: 2 * _MAX_ROWS]


def _in_time_order(
    t: np.ndarray, residuals: np.ndarray, period: float | None, may_miss_shape: bool
) -> _Residuals | None:
    """The finite residuals, sorted and clipped at their outer 2 %. None if there are too few."""
    if len(t) < _FEWEST_BLOCKS:
        return None
    u = np.asarray(residuals, np.float64).reshape(len(t), -1)
    rows = np.flatnonzero(np.isfinite(t + u.sum(axis=1)))
    if len(rows) < _FEWEST_BLOCKS:
        return None
    order = np.argsort(t[rows], stable=True)
    t, u = t[rows[order]], u[rows[order]]
    u = np.clip(u, *np.sort(u, axis=0)[[len(u) // 50, -1 - len(u) // 50]])
    u = u - u.mean(axis=0)
    u = np.nan_to_num(u / np.abs(u).mean(axis=0))
    partner = np.full(len(t), -1) if period is None else _partners(t / period, order)
    return _Residuals(t, np.where((partner < 0)[:, None] & may_miss_shape, 0, u), partner)


def _partners(cycles: np.ndarray, tie_breaker: np.ndarray) -> np.ndarray:
    """For each row, the first of the next four in phase that lies in another cycle, or -1."""
    by_phase = np.argsort(tie_breaker)
    by_phase = by_phase[np.argsort(np.round(cycles[by_phase] % 1, 9), stable=True)]
    partner, wrapped = np.full(len(cycles), -1), np.append(by_phase, by_phase[:4])
    for step in (4, 3, 2, 1):
        neighbour = wrapped[step:][: len(by_phase)]
        is_apart = np.abs(cycles[neighbour] - cycles[by_phase]) > 0.9
        partner[by_phase[is_apart]] = neighbour[is_apart]
    return partner


def _drifts(residuals: _Residuals, significance: float) -> bool:
    def regress(u: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope over White's standard error, and the share of the variance that it explains."""
        t = t / np.linalg.norm(t)
        slope = np.sum(t * u, axis=0, keepdims=True)
        error = np.linalg.norm(t * (u - t * slope), axis=0)
        return np.abs(slope[0]) / error, slope[0] ** 2 / np.sum(u**2, axis=0)

    t = (residuals.t - residuals.t.mean())[:, None]
    z, share = regress(residuals.u, t)
    # The threshold allows for the error's own uncertainty, and for testing several channels.
    drifts = (z > significance * (1 + 12 / len(t)) + np.log10(len(z))) & (share > _HARMFUL_TREND)
    if not drifts.any():
        return False
    z = regress(residuals.minus_partner(residuals.u), residuals.minus_partner(t))[0]
    return bool(np.any(drifts & (z > significance)))


def _correlates(residuals: _Residuals, significance: float) -> bool:
    means, differences, block_size = residuals.u, residuals.minus_partner(residuals.u), 1
    variance = np.sum(means**2) / len(means)
    while len(means) >= _FEWEST_BLOCKS:
        products, controlled = (np.sum(means[:-1] * x[1:], axis=1) for x in (means, differences))
        if (
            products.sum() > significance * np.linalg.norm(products)
            and block_size * products.mean() > _HARMFUL_CORRELATION * variance
            and controlled.sum() > significance / 2 * np.linalg.norm(controlled)
        ):
            return True
        means, differences = (
            x[: len(x) // 4 * 4].reshape(-1, 4, x.shape[1]).mean(axis=1)
            for x in (means, differences)
        )
        block_size *= 4
    return False
