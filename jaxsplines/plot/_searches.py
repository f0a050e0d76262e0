"""Plots of a search for a period, and of the training of a model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._inputs.clock import as_times
from .._inputs.numbers import as_numbers, without_spare_axis
from .._jax.types import Durations, Numbers
from .._learning.learn import Training
from ._canvas import axes_or_new
from ._time_axis import time_unit

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def periodogram(
    periods: Durations, log_evidence: Numbers, *, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """The log evidence against the period, with a mark on the best.

    Args:
        periods: The trial periods, as numbers or timedeltas, in any order.
        log_evidence: What `js.periodogram` returned for them.
        ax: Matplotlib axes.
        **style: For the line.

    Example:
        >>> js.plot.periodogram([1.0, 2.0, 3.0], [-9.0, -2.0, -8.0]).get_ylabel()
        'log evidence'
    """
    trials, is_dated = as_times(periods, "periods")
    values = as_numbers(log_evidence, "log_evidence")
    trials, values = without_spare_axis(trials, 1), without_spare_axis(values, 1)
    if trials.ndim != 1 or trials.size == 0 or trials.shape != values.shape:
        raise ValueError(
            "periods and log_evidence must be vectors of one length, but have shapes "
            f"{trials.shape} and {values.shape}"
        )
    order = np.argsort(trials)[: np.count_nonzero(~np.isnan(trials))]
    if order.size == 0:
        raise ValueError("periods are all missing; at least one is needed")
    unit, unit_name = time_unit(trials[order[-1]]) if is_dated else (1.0, "")
    trials, values = trials[order] / unit, values[order]
    ax = axes_or_new(ax)
    color = ax.plot(trials, values, **style)[0].get_color()
    if trials[-1] > 20 * trials[0]:
        ax.set_xscale("log")
    if np.isfinite(values).any():
        _mark_best(ax, trials, values, color)
    ax.set(xlabel="period" + " in" * is_dated + unit_name, ylabel="log evidence")
    return ax


def _mark_best(ax: "Axes", trials: np.ndarray, values: np.ndarray, color: Any) -> None:
    """Marks the highest value, and writes its period on the side with more room.

    The period has enough digits to differ from the trial periods next to it.
    """
    best = int(np.nanargmax(values))
    peak = float(trials[best]), float(values[best])
    ax.plot(*peak, "o", color=color)
    near = set(trials[max(best - 1, 0) : best + 2])
    digits = next((n for n in range(6, 17) if len({f"{x:.{n}g}" for x in near}) == len(near)), 17)
    low, here, high = ax.xaxis.get_transform().transform(trials[[0, best, -1]])
    shift, side = (6, "left") if here - low <= high - here else (-6, "right")
    text = f"{peak[0]:.{digits}g}"
    ax.annotate(text, peak, (shift, 0), textcoords="offset points", ha=side, va="center")


def learning_curve(result: Training | Numbers, *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """The loss at each step, faintly, under its running mean.

    Args:
        result: What `js.learn` returned, or its `losses`.
        ax: Matplotlib axes.
        **style: For the running mean's line.

    Example:
        >>> js.plot.learning_curve([30.0, 2.0, 1.0]).get_yscale()
        'log'
    """
    losses = as_numbers(getattr(result, "losses", result), "losses")
    if losses.ndim != 1 or losses.size == 0:
        raise ValueError(f"losses must be a vector that is not empty, but has shape {losses.shape}")
    is_finite, steps = np.isfinite(losses), np.arange(len(losses))
    window = np.ones(2 * (len(losses) // 50) + 1)
    total, count = (
        np.convolve(np.where(is_finite, x, 0), window, "same") for x in (losses, is_finite)
    )
    ax = axes_or_new(ax)
    color = ax.plot(steps, total / np.where(count > 0, count, np.nan), **style)[0].get_color()
    ax.plot(steps, losses, color=color, alpha=0.25, linewidth=0.8)
    finite = losses[is_finite]
    if finite.size and 0 < 10 * finite.min() < finite.max():
        ax.set_yscale("log")
    ax.set(xlabel="step", ylabel="loss")
    return ax
