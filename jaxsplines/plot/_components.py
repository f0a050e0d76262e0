"""A picture of a time series, with a panel for each part."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from .._costs.base import family_of
from .._decompose.components import FittedCycle, FittedRedNoise, FittedTrend
from .._decompose.result import Decomposition
from .._inputs.batch import batch_shape
from .._inputs.dates import in_days
from .._inputs.function import clock_of
from .._inputs.numbers import as_numbers, without_spare_axis
from .._jax.types import Numbers, Scalar, Times
from ._canvas import GREY, RESOLUTION, band_multiple, dot_style, draw_band, new_panels
from ._links import exposure_of, inverse_link, quantity_of
from ._names import as_text, column_names, draw_legend, line_labels, name_of
from ._time_axis import axis_unit, mark_period, mark_span

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def components(
    fit: Decomposition,
    t: Times,
    y: Numbers,
    *,
    level: Scalar | None = 0.95,
    axes: "Sequence[Axes] | np.ndarray | None" = None,
    **style: Any,
) -> "list[Axes]":
    """The data and their fit, and under them each part of a decomposition with its band.

    The dots beside the trend and each cycle are the data less the other parts, but with their
    noise. For counts and outcomes, the parts are on the log scale, and have no dots.

    Args:
        fit: What `decompose` returned.
        t: The times that it was given.
        y: The data that it was given.
        level: The probability that a band holds its part at one time. None for no bands.
        axes: Matplotlib axes, for the data, the trend, each cycle, and then any covariates and any
            red noise.
        **style: For the lines.

    Example:
        >>> rng, day = np.random.default_rng(0), np.arange(200.0)
        >>> y = day / 50 + np.cos(2 * np.pi * day / 7) + 0.1 * rng.normal(size=200)
        >>> [ax.get_ylabel() for ax in js.plot.components(js.decompose(day, y, 7), day, y)]
        ['data', 'trend', 'cycle', 'red noise']
    """
    if not isinstance(fit, Decomposition):
        raise ValueError(f"fit must be what js.decompose returns, but is a {type(fit).__name__}")
    if shape := batch_shape(fit):
        raise ValueError(f"fit is a batch of shape {shape}; draw one at a time, as fit[i]")
    if not fit.ok:
        raise ValueError(f"the fit failed, so it has no parts to draw: {fit.status.message}")
    times, cycles, data = in_days(t, "t"), fit.cycles, np.atleast_1d(as_numbers(y, "y"))
    days = np.asarray(without_spare_axis(clock_of(cycles[0]).read(times), 1), np.float64)
    fitted = _by_channel(fit.fitted)
    if days.shape != fitted.shape[:1] or data.size != fitted.size:
        raise ValueError(
            f"t has shape {days.shape} and y {data.shape}, but the fit has {len(fitted)} rows and "
            f"{fitted.shape[1]} channel(s); give the data that were fitted"
        )
    data = data.reshape(fitted.shape) / exposure_of(fit.cost, len(days))[:, None]
    rows = np.argsort(days)[: np.isfinite(days).sum()]
    days, data, fitted = days[rows], data[rows], fitted[rows]
    trend, red = _by_channel(fit.trend(days)), _by_channel(fit.red_noise(days))
    cycle_values = [_by_channel(cycle(days)) for cycle in cycles]
    is_additive = not family_of(fit.cost).is_likelihood
    noise = data - fitted + red if is_additive else np.full_like(data, np.nan)

    has_covariates, has_red_noise = len(fit.effects) > 0, bool(fit.red_noise.variance > 0)
    count = 2 + len(cycles) + has_covariates + has_red_noise
    panels = new_panels(count) if axes is None else list(np.ravel(np.array(axes, object)))
    if len(panels) != count:
        raise ValueError(f"axes has {len(panels)} entries, but this fit needs {count}")
    time_panels, multiple = [*panels[:2], *panels[2 + len(cycles) :]], band_multiple(level)
    origin, unit = mark_span(time_panels, times, name_of(t))
    grid = np.linspace(days[0], days[-1], RESOLUTION)
    x, grid_x = (days - origin) / unit, (grid - origin) / unit
    labels = line_labels(column_names(y), style.pop("label", None), data.shape[1])
    thin = {"linewidth": 0.7} | style

    name = quantity_of(fit.cost, name_of(y)) or "data"
    _draw(panels[0], name, x, inverse_link(fit.cost, fitted), None, thin)
    _scatter(panels[0], x, data)
    lines = panels[0].lines[-2 * len(labels) : -len(labels)]
    for line, label in zip(lines, labels, strict=True):
        line.set_label(label)
    if len(column_names(y)) > 1:
        draw_legend(panels[0], list(lines))
    _draw(panels[1], "trend", grid_x, *_with_band(fit.trend, grid, multiple), style)
    _scatter(panels[1], x, trend + noise)
    for ax, cycle, values in zip(panels[2:], cycles, cycle_values, strict=False):
        clock = clock_of(cycle)
        length, phase = float(cycle.period) / axis_unit(clock)[0], np.linspace(0, 1, RESOLUTION)
        curve = _with_band(cycle, phase * cycle.period, multiple)
        _draw(ax, "cycle", phase * length, *curve, style)
        _scatter(ax, np.asarray(clock.phase(days)) * length, values + noise)
        mark_period(ax, clock, times, name_of(t))
    if has_covariates:
        rest = fitted - trend - red - sum(cycle_values)
        _draw(time_panels[2], "covariates", x, rest, None, thin)
    if has_red_noise:
        is_short = len(days) <= RESOLUTION
        places = np.union1d(grid, days) if is_short else days
        curve = _with_band(fit.red_noise, places, multiple if is_short else None)
        _draw(panels[-1], "red noise", (places - origin) / unit, *curve, thin)
    return panels


def _by_channel(values: Numbers) -> Float[np.ndarray, "n c"]:
    array = np.asarray(values, np.float64)
    return array.reshape(len(array), -1)


def _with_band(
    part: FittedTrend | FittedCycle | FittedRedNoise, t: np.ndarray, multiple: float | None
) -> tuple[Float[np.ndarray, "n c"], Float[np.ndarray, " n"] | None]:
    return _by_channel(part(t)), None if multiple is None else multiple * np.asarray(part.std(t))


def _draw(
    ax: "Axes",
    name: str,
    x: Float[np.ndarray, " n"],
    values: Float[np.ndarray, "n c"],
    half_width: Float[np.ndarray, " n"] | None,
    style: dict[str, Any],
) -> None:
    for line in values.T:
        color = ax.plot(x, line, **style)[0].get_color()
        if half_width is not None:
            draw_band(ax, x, np.stack([line - half_width, line + half_width]), color, np.inf)
    ax.set_ylabel(name, **as_text(name))


def _scatter(ax: "Axes", x: Float[np.ndarray, " m"], values: Float[np.ndarray, "m c"]) -> None:
    """Draws grey dots, or for several channels dots in the colours of the lines just drawn."""
    colors = [line.get_color() for line in ax.lines[-values.shape[1] :]]
    for dots, color in zip(values.T, colors if len(colors) > 1 else [GREY], strict=True):
        ax.plot(x, dots, **dot_style(values.size, color))
