"""Whether a fit's residuals drift, or are correlated in time.

Residuals u are averaged over blocks of 1, 4, 16, ... rows in time order, and the products p of
neighbouring blocks give z = Σ p / √(Σ p²), which holds however the noise varies in size.

A periodic shape that the fit misses does the same to neighbours in time, as they are neighbours in
phase too. So a finding must survive taking from each residual its neighbour in phase from another
cycle.
"""

from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int

Finding = Literal["show a trend", "are correlated in time"]

_MOST_ROWS, _FEWEST_BLOCKS = 2048, 8
# As shares of the residuals' variance: what adds enough to the variance of a mean to matter.
_PLAIN_CORRELATION, _PLAIN_TREND = 0.15, 0.02


class _InTimeOrder(NamedTuple):
    """`other` is each row's neighbour in phase from another cycle, or -1."""

    t: Float[np.ndarray, " n"]
    u: Float[np.ndarray, "n c"]
    other: Int[np.ndarray, " n"]


def serial_dependence(
    t: Float[np.ndarray, " m"],
    residuals_at: Callable[[Int[np.ndarray, " n"]], Float[np.ndarray, "n ..."]],
    period: float | None,
    may_miss_shape: bool = False,
    significance: float = 4.0,
) -> Finding | None:
    """`residuals_at` gives NaN for rows that do not count. A long series is only sampled.

    If the fit `may_miss_shape`, rows that no other cycle can vouch for are left out. A finding
    needs `significance` standard errors, and half as many against the other cycles.
    """
    with np.errstate(all="ignore"):
        for view, rows in enumerate(_views(t)):
            found = _in_time_order(t[rows], residuals_at(rows), period, may_miss_shape)
            if found is None:
                continue
            if view == 0 and _drifts(found, significance):
                return "show a trend"
            if _correlates(found, significance):
                return "are correlated in time"
    return None


def _views(t: np.ndarray) -> Iterator[np.ndarray]:
    """Rows from the whole span, and of a long series all those of a short spell; shuffled."""
    rng = np.random.default_rng(0)
    if len(t) <= _MOST_ROWS:
        yield rng.permutation(len(t))
        return
    yield (rows := rng.choice(len(t), _MOST_ROWS, replace=False))
    times = np.sort(t[rows])
    start, stop = times[_MOST_ROWS // 4 :][[0, min(_MOST_ROWS**2 // len(t) + 1, _MOST_ROWS // 2)]]
    yield rng.permutation(np.flatnonzero((t >= start) & (t <= stop)))[: 2 * _MOST_ROWS]


def _in_time_order(
    t: np.ndarray, residuals: np.ndarray, period: float | None, may_miss_shape: bool
) -> _InTimeOrder | None:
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
    other = np.full(len(t), -1) if period is None else _from_other_cycles(t / period, order)
    return _InTimeOrder(t, np.where((other < 0)[:, None] & may_miss_shape, 0, u), other)


def _from_other_cycles(cycles: np.ndarray, shuffled: np.ndarray) -> np.ndarray:
    around = np.argsort(shuffled)
    around = around[np.argsort(np.round(cycles[around] % 1, 9), stable=True)]
    other, ahead = np.full(len(cycles), -1), np.append(around, around[:4])
    for step in (4, 3, 2, 1):
        neighbour = ahead[step:][: len(around)]
        is_apart = np.abs(cycles[neighbour] - cycles[around]) > 0.9
        other[around[is_apart]] = neighbour[is_apart]
    return other


def _less_others(values: np.ndarray, other: np.ndarray) -> np.ndarray:
    return values - np.where((other >= 0)[:, None], values[other], 0)


def _drifts(rows: _InTimeOrder, significance: float) -> bool:
    def slope_of(u: np.ndarray, t: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Its z, and its share of the variance."""
        t = t / np.linalg.norm(t)
        slope = np.sum(t * u, axis=0, keepdims=True)
        error = np.linalg.norm(t * (u - t * slope), axis=0)
        return np.abs(slope[0]) / error, slope[0] ** 2 / np.sum(u**2, axis=0)

    t = (rows.t - rows.t.mean())[:, None]
    z, share = slope_of(rows.u, t)
    # The error is itself an estimate, and the channels are so many tries.
    is_plain = (z > significance * (1 + 12 / len(t)) + np.log10(len(z))) & (share > _PLAIN_TREND)
    if not is_plain.any():
        return False
    confirmed = slope_of(*(_less_others(x, rows.other) for x in (rows.u, t)))[0] > significance
    return bool(np.any(is_plain & confirmed))


def _correlates(rows: _InTimeOrder, significance: float) -> bool:
    means, contrasts, size = rows.u, _less_others(rows.u, rows.other), 1
    variance = np.sum(means**2) / len(means)
    while len(means) >= _FEWEST_BLOCKS:
        products, controlled = (np.sum(means[:-1] * x[1:], axis=1) for x in (means, contrasts))
        if (
            products.sum() > significance * np.linalg.norm(products)
            and size * products.mean() > _PLAIN_CORRELATION * variance
            and controlled.sum() > significance / 2 * np.linalg.norm(controlled)
        ):
            return True
        means, contrasts = (
            x[: len(x) // 4 * 4].reshape(-1, 4, x.shape[1]).mean(axis=1) for x in (means, contrasts)
        )
        size *= 4
    return False
