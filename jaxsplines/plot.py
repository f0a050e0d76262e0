"""Pictures of fits and searches. Each draws on `ax`, or on a new figure, and returns the axes.

They need Matplotlib: `pip install "jaxsplines[plot]"`.
"""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from ._core.types import Durations, Numbers, Scalar, Times
from ._frontend.posterior import Posterior
from ._inputs.clock import as_times
from ._inputs.function import PeriodicFunction, clock_of
from ._inputs.numbers import as_numbers, as_scalar, require
from ._learning.learn import Training

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["curve", "fit", "learning_curve", "periodogram"]

_RESOLUTION = 1024
_DATA = {"color": "0.35", "marker": ".", "markersize": 4, "linestyle": "none", "zorder": 1.5}


def fit(
    fit: Posterior | PeriodicFunction,
    t: Times | None = None,
    y: Numbers | None = None,
    *,
    yerr: Numbers | None = None,
    level: Scalar | None = 0.95,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """One period of a fit, with its band and the data folded onto it.

    Args:
        fit: A `Posterior`, or a `Spline` or other function, which has no band.
        t: The data's positions or dates, over any number of cycles.
        y: Their values.
        yerr: Their error bars.
        level: The probability that the band holds the signal at one position. None for no band.
        ax: Matplotlib axes.
        **style: For the fit's line, such as `color` or `label`.

    Example:
        >>> t, y = [0.1, 1.4, 2.7], [1.0, 0.0, -1.0]
        >>> post = js.mmse(js.GaussianBridge(js.D), t, y, noise_variance=0.01)
        >>> js.plot.fit(post, t, y).get_xlabel()
        'time modulo 1'
    """
    function = _as_function(fit)
    clock, period = clock_of(function), float(function.period)
    if (t is None) != (y is None):
        raise ValueError("t and y must be given together")
    grid = np.linspace(0, period, _RESOLUTION)
    values = np.asarray(function(grid)).reshape(_RESOLUTION, -1)
    reach = None
    if isinstance(fit, Posterior) and level is not None:
        share = as_scalar(level, "level")
        require((share > 0) & (share < 1), share, "level", "it must lie between 0 and 1")
        reach = NormalDist().inv_cdf((1 + float(share)) / 2) * np.asarray(fit.std(grid))
    phase = data = bars = None
    if t is not None:
        phase, data = np.atleast_1d(clock.phase(clock.read(t))), np.atleast_1d(as_numbers(y, "y"))
        if phase.ndim != 1 or len(data) != len(phase) or data.size != len(phase) * values.shape[1]:
            raise ValueError(
                f"y has shape {data.shape}, but t has {phase.shape} and the fit has "
                f"{values.shape[1]} channel(s); they must agree"
            )
        bars = None if yerr is None else as_numbers(yerr, "yerr")

    ax = _axes(ax)
    unit, unit_name = _time_unit(period) if clock.is_dated else (1.0, "")
    for channel, mean in enumerate(values.T):
        color = ax.plot(grid / unit, mean, **style)[0].get_color()
        if reach is not None:
            ax.fill_between(grid / unit, mean - reach, mean + reach, color=color, alpha=0.25, lw=0)
        if phase is not None and data is not None:
            dots: dict[str, Any] = _DATA if values.shape[1] == 1 else _DATA | {"color": color}
            column = data.reshape(len(phase), values.shape[1])[:, channel]
            ax.errorbar(phase * period / unit, column, bars, elinewidth=0.6, **dots)
    ax.set(xlim=(0, period / unit), xlabel=f"time modulo {period / unit:.7g}{unit_name}")
    return ax


def curve(
    fit: Posterior | PeriodicFunction,
    points: Numbers | None = None,
    *,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """A fit with two channels as a closed curve in the plane, with equal scales on both axes.

    Args:
        fit: A `Posterior`, a `Spline` or another function.
        points: The data, of shape `(M, 2)`.
        ax: Matplotlib axes.
        **style: For the curve's line.

    Example:
        >>> circle = js.FourierSeries([[0, 0], [0.5, -0.5j]])
        >>> len(js.plot.curve(circle).lines)
        1
    """
    function = _as_function(fit)
    values = np.asarray(function(np.linspace(0, float(function.period), _RESOLUTION)))
    if values.shape[1:] != (2,):
        raise ValueError(f"fit must have two channels, but has {values[0].size}; use js.plot.fit")
    dots = None if points is None else as_numbers(points, "points")
    if dots is not None and dots.shape[1:] != (2,):
        raise ValueError(f"points must have shape (M, 2), but has {dots.shape}")
    ax = _axes(ax)
    ax.plot(*values.T, **style)
    if dots is not None:
        ax.plot(*dots.T, **_DATA)
    ax.set_aspect("equal")
    return ax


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
    if trials.ndim != 1 or trials.size == 0 or trials.shape != values.shape:
        raise ValueError(
            "periods and log_evidence must be vectors of one length, but have shapes "
            f"{trials.shape} and {values.shape}"
        )
    unit, unit_name = _time_unit(trials.max()) if is_dated else (1.0, "")
    order = np.argsort(trials)
    trials, values = trials[order] / unit, values[order]
    ax = _axes(ax)
    color = ax.plot(trials, values, **style)[0].get_color()
    if np.isfinite(values).any():
        best = np.nanargmax(values)
        peak = trials[best], values[best]
        ax.plot(*peak, "o", color=color)
        ax.annotate(f"{peak[0]:.6g}", peak, (6, 0), textcoords="offset points", va="center")
    if trials[-1] > 20 * trials[0]:
        ax.set_xscale("log")
    ax.set(xlabel="period" + " in" * is_dated + unit_name, ylabel="log evidence")
    return ax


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
    ax = _axes(ax)
    color = ax.plot(steps, total / np.where(count > 0, count, np.nan), **style)[0].get_color()
    ax.plot(steps, losses, color=color, alpha=0.25, linewidth=0.8)
    finite = losses[is_finite]
    if finite.size and 0 < 10 * finite.min() < finite.max():
        ax.set_yscale("log")
    ax.set(xlabel="step", ylabel="loss")
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('js.plot needs Matplotlib: pip install "jaxsplines[plot]"') from error
    return pyplot.subplots(layout="constrained")[1]


def _as_function(fit: object) -> PeriodicFunction:
    function = fit.mean if isinstance(fit, Posterior) else fit
    if not isinstance(function, PeriodicFunction):
        raise ValueError(f"fit must be a Posterior, a Spline or a FourierSeries, but is {fit!r}")
    if np.ndim(function.period):
        raise ValueError("fit is a batch; take one with jax.tree.map(lambda x: x[i], fit)")
    return function


def _time_unit(days: float) -> tuple[float, str]:
    """The longest unit, in days, of which a duration holds more than two."""
    for unit, name in ((1.0, " days"), (1 / 24, " hours"), (1 / 1440, " minutes")):
        if days > 2 * unit:
            return unit, name
    return 1 / 86400, " seconds"
