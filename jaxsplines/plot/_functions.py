"""Pictures of a fit: over one period, and as a closed curve."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._api.posterior import Posterior
from .._api.spline import Spline, glm_cost_of, has_covariates
from .._costs.base import Separable, family_of
from .._data.covariates import Table, covariates_at
from .._diagnostics.warning import warn
from .._inputs.batch import batch_shape
from .._inputs.dates import in_days
from .._inputs.function import PeriodicFunction, clock_of
from .._inputs.numbers import as_numbers, require, without_spare_axis
from .._inputs.units import in_unit_of
from .._jax.types import Numbers, Scalar, Times
from ..sparse import SparseSpline
from ._canvas import GREY, RESOLUTION, axes_or_new, band_multiple, dot_style, draw_band, draw_data
from ._links import band_ceiling, exposure_of, inverse_link, quantity_of
from ._names import as_text, column_names, draw_legend, line_labels, name_of
from ._time_axis import axis_unit, mark_period

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A line is also evaluated at the data's phases, if there are at most this many.
_MAX_KNOTS = 2**14
# A step is drawn from this far before its knot to this far after: far less than a pixel, and more
# than the rounding of a phase in float32.
_HALF_STEP = 1e-6


def fit(
    fit: Posterior | PeriodicFunction,
    t: Times | None = None,
    y: Numbers | None = None,
    *,
    yerr: Numbers | None = None,
    covariates: Table | None = None,
    level: Scalar | None = 0.95,
    ax: "Axes | None" = None,
    **style: Any,
) -> "Axes":
    """One period of a fit, with its band and the data folded onto it.

    A fit to counts or outcomes is drawn as a rate or a probability; only a `Spline` without data
    stays on its log scale. Dates show as hours, weekdays or months, and columns give their names.

    Args:
        fit: A `Posterior`, or a `Spline` or other function, which has no band. The knots of a
            `SparseSpline` are marked on the horizontal axis.
        t: The data's positions or dates, over any number of cycles. A missing one hides its point.
        y: Their values.
        yerr: Their error bars.
        covariates: Their covariates, if the fit has any. The data are drawn without the effects.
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
    cost = fit.cost if isinstance(fit, Posterior) else None
    if isinstance(fit, Spline) and y is not None:
        cost = glm_cost_of(fit)
    if (t is None) != (y is None):
        raise ValueError("t and y must be given together")
    if covariates is not None and y is None:
        raise ValueError("covariates are those of the data; give t and y too")
    times = None if t is None else in_days(t, "t")
    phase = None if times is None else np.asarray(clock.phase(clock.read(times)))
    knots = _knots_of(function) / period
    grid = np.union1d(_grid(phase), _around(knots)) * period
    values = np.asarray(function(grid), np.float64).reshape(len(grid), -1)
    band, n_channels = None, values.shape[1]
    if isinstance(fit, Posterior) and (multiple := band_multiple(level)) is not None:
        half_width = multiple * np.asarray(fit.std(grid))[:, None]
        band = inverse_link(cost, np.stack([values - half_width, values + half_width]))
    data = None if phase is None or y is None else _fold(phase, y, yerr, cost, n_channels)
    if data is not None:
        data = _without_effects(data, function, covariates, cost)
    if data is not None and isinstance(fit, Posterior):
        data = _without_fill_values(data, np.asarray(fit.weights))
    values, names = inverse_link(cost, values), column_names(y)
    ceiling = band_ceiling(cost, values, values if data is None else data.y)
    labels = line_labels(names, style.pop("label", None), n_channels)

    ax, unit, lines = axes_or_new(ax), axis_unit(clock)[0], []
    for channel, label in enumerate(labels):
        lines += ax.plot(grid / unit, values[:, channel], label=label, **style)
        color = lines[-1].get_color()
        if band is not None:
            draw_band(ax, grid / unit, band[..., channel], color, ceiling)
        if data is not None:
            dots = dot_style(int(np.isfinite(data.y).sum()), GREY if n_channels == 1 else color)
            draw_data(ax, data.phase * period / unit, data.y[:, channel], data.bars, dots)
    if len(knots):  # They are marked on the axis, where they hide no data.
        marks = {"marker": "|", "linestyle": "", "markersize": 12, "color": lines[0].get_color()}
        ax.plot(knots * period / unit, 0 * knots, transform=ax.get_xaxis_transform(), **marks)
    mark_period(ax, clock, times, name_of(t))
    if not ax.get_ylabel() and (quantity := quantity_of(cost, name_of(y))):
        ax.set_ylabel(quantity, **as_text(quantity))
    if len(names) > 1:
        draw_legend(ax, lines)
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
        points: The data, of shape `(M, 2)` or `(M, 1, 2)`. Named columns label the axes.
        ax: Matplotlib axes.
        **style: For the curve's line.

    Example:
        >>> circle = js.FourierSeries([[0, 0], [0.5, -0.5j]])
        >>> len(js.plot.curve(circle).lines)
        1
    """
    function = _as_function(fit)
    values = np.asarray(function(np.linspace(0, float(function.period), RESOLUTION)))
    if values.shape[1:] != (2,):
        raise ValueError(f"fit must have two channels, but has {values[0].size}; use js.plot.fit")
    dots = None if points is None else without_spare_axis(as_numbers(points, "points"), 2)
    if dots is not None and dots.shape[1:] != (2,):
        raise ValueError(f"points must have shape (M, 2), but has {dots.shape}")
    ax = axes_or_new(ax)
    ax.plot(*values.T, **style)
    if dots is not None:
        ax.plot(*dots.T, **dot_style(len(dots), GREY))
    if names := column_names(points):
        ax.set_xlabel(names[0], **as_text(names[0]))
        ax.set_ylabel(names[1], **as_text(names[1]))
    ax.set_aspect("equal")
    return ax


class _Folded(NamedTuple):
    """Data on the scale of the fit's line, with NaN in y for the points that are not drawn."""

    phase: Float[np.ndarray, " m"]
    y: Float[np.ndarray, "m c"]
    bars: Float[np.ndarray, "2 m"] | None


def _grid(phase: Float[np.ndarray, "..."] | None) -> Float[np.ndarray, " n"]:
    """Even steps and the data's phases, since a rough fit has its peaks at the data."""
    grid = np.linspace(0, 1, RESOLUTION)
    knots = np.empty(0) if phase is None else np.unique(phase[np.isfinite(phase)])
    return np.union1d(grid, knots) if len(knots) <= _MAX_KNOTS else grid


def _knots_of(function: PeriodicFunction) -> Float[np.ndarray, " n"]:
    """The knots that a fit has chosen, if it is sparse."""
    if not (isinstance(function, SparseSpline) and function.ok):
        return np.empty(0)
    return np.asarray(function.knots, np.float64)[: int(function.n_knots)]


def _around(phase: Float[np.ndarray, " n"]) -> Float[np.ndarray, " twice_n"]:
    """Phases just before and after these, so that a step is drawn upright."""
    return np.clip(np.concatenate([phase - _HALF_STEP, phase + _HALF_STEP]), 0, 1)


def _fold(
    phase: Float[np.ndarray, "..."],
    y: Numbers,
    yerr: Numbers | None,
    cost: Separable | None,
    n_channels: int,
) -> _Folded:
    phase = np.atleast_1d(without_spare_axis(phase, 1))
    data, count = np.atleast_1d(as_numbers(y, "y")), len(phase)
    if phase.ndim != 1 or len(data) != count or data.size != count * n_channels:
        raise ValueError(
            f"y has shape {data.shape}, but t has {phase.shape} and the fit has "
            f"{n_channels} channel(s); they must agree"
        )
    exposure, is_drawn, bars = exposure_of(cost, count), np.isfinite(phase), None
    background = np.reshape(family_of(cost).background, (-1, 1))
    data = (data.reshape(count, n_channels) - background) / exposure[:, None]
    if yerr is not None:
        bars = as_numbers(in_unit_of(y, yerr, "yerr"), "yerr")
        bars = bars[:, 0] if bars.shape == (count, 1) else bars
        if bars.shape not in ((), (1,), (count,), (2, 1), (2, count)):
            raise ValueError(
                f"yerr has shape {bars.shape}, but there are {count} points; give a scalar, or a "
                "vector of that length"
            )
        is_missing = ~is_drawn | np.isnan(data).all(axis=1)
        is_usable = ~(bars < 0) | (is_missing if bars.shape[-1:] == (count,) else False)
        require(is_usable, bars, "yerr", "it must not be negative")
        bars = np.broadcast_to(bars, (2, count)) / exposure
        is_drawn &= ~np.isinf(bars).any(axis=0)
        bars = np.where(is_drawn & ~is_missing, bars, np.nan)
    return _Folded(phase, np.where(is_drawn[:, None], data, np.nan), bars)


def _without_effects(
    data: _Folded, function: PeriodicFunction, covariates: Table | None, cost: Separable | None
) -> _Folded:
    """The data as they would be with covariates of zero, which is where the fit's line is."""
    effects, names = np.zeros(0), None
    if isinstance(function, Spline) and has_covariates(function):
        if covariates is None:
            raise ValueError("the fit has covariates; give them too, or leave out t and y")
        effects, names = np.asarray(function.effects, np.float64), function.effect_names
    values = covariates_at(covariates, len(effects), names, data.phase.shape, may_be_missing=True)
    if len(effects) == 0:
        return data
    shift, family = values @ effects.reshape(len(effects), -1), family_of(cost)
    if not family.is_likelihood or family.has_identity_link:
        return data._replace(y=data.y - shift)
    if not family.is_count:
        raise ValueError(f"the effects cannot be taken out of data under {cost}; leave out t and y")
    bars = None if data.bars is None else data.bars * np.exp(-shift[..., 0])
    return data._replace(y=data.y * np.exp(-shift), bars=bars)


def _without_fill_values(data: _Folded, weights: Float[np.ndarray, " w"]) -> _Folded:
    """Hides the rows of zero weight that lie so far out that they would flatten the picture."""
    if len(weights) != len(data.y) or not np.isfinite(used := data.y[weights > 0]).any():
        return data
    low, high = np.nanmin(used), np.nanmax(used)
    is_far = np.abs(data.y - (low + high) / 2) > 3 * (high - low)
    return data._replace(y=np.where(is_far, np.nan, data.y))


def _as_function(fit: object) -> PeriodicFunction:
    function = fit.mean if isinstance(fit, Posterior) else fit
    if not isinstance(function, PeriodicFunction):
        raise ValueError(
            f"fit must be a Posterior, a Spline or a FourierSeries, but is a {type(fit).__name__}; "
            "for a Decomposition, use js.plot.components"
        )
    if shape := batch_shape(function):
        index = ", ".join("ijklmn"[: len(shape)])
        raise ValueError(f"fit is a batch of shape {shape}; draw one at a time, as fit[{index}]")
    if isinstance(function, Spline | SparseSpline) and not function.ok:
        warn(f"the fit failed, so it has no line to draw: {function.status.message}")
    return function
