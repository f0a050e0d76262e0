"""The axes, and the marks for bands and data."""

from statistics import NormalDist
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from .._inputs.numbers import as_scalar, require
from .._jax.types import Scalar

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

GREY = "0.35"
# The points on a line, which are about one for each pixel across a figure.
RESOLUTION = 1024
# More dots than this fade and shrink, so that the cloud shows its density.
_MAX_OPAQUE_DOTS = 200
# More dots than this are rasterised, to keep a PDF or SVG small.
_MAX_VECTOR_DOTS = 5000


def axes_or_new(ax: "Axes | None") -> "Axes":
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def new_panels(count: int) -> "list[Axes]":
    return list(_pyplot().subplots(count, figsize=(8, 1.9 * count), layout="constrained")[1])


def _pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError('js.plot needs Matplotlib: pip install "jaxsplines[plot]"') from error
    return pyplot


def band_multiple(level: Scalar | None) -> float | None:
    """The half-width, in standard deviations, of a normal band with this probability."""
    if level is None:
        return None
    share = as_scalar(level, "level")
    require((share > 0) & (share < 1), share, "level", "it must lie between 0 and 1")
    return NormalDist().inv_cdf((1 + float(share)) / 2)


def dot_style(count: int, color: "ColorType") -> dict[str, Any]:
    sparsity = min(1, _MAX_OPAQUE_DOTS / max(count, 1))
    return {
        "color": color,
        "alpha": max(sparsity**0.45, 0.02),
        "marker": "o",
        "markersize": max(3.2 * sparsity**0.12, 1.2),
        "markeredgewidth": 0,
        "linestyle": "none",
        "zorder": 0.8,  # Under bands and lines.
        "rasterized": count > _MAX_VECTOR_DOTS,
    }


def draw_band(
    ax: "Axes",
    x: Float[np.ndarray, " n"],
    edges: Float[np.ndarray, "2 n"],
    color: "ColorType",
    ceiling: float,
) -> None:
    """What lies above the ceiling is drawn, but does not set the limits of the axes."""
    limits = ax.dataLim.frozen()
    ax.fill_between(x, *np.minimum(edges, 1e3 * ceiling), color=color, alpha=0.35, linewidth=0)
    if np.any(edges > ceiling):
        ax.dataLim.set(limits)
        ax.update_datalim(np.stack([np.tile(x, 2), np.minimum(edges, ceiling).ravel()], axis=1))
        ax.autoscale_view()


def draw_data(
    ax: "Axes",
    x: Float[np.ndarray, " m"],
    y: Float[np.ndarray, " m"],
    bars: Float[np.ndarray, "2 m"] | None,
    style: dict[str, Any],
) -> None:
    """A placeholder for an error bar, such as 99, spans the axes but does not set their limits."""
    is_drawn = np.isfinite(x + y)
    if bars is not None and is_drawn.any():
        longest = bars.max(axis=0)
        usual = np.median(np.nan_to_num(longest[is_drawn]))
        is_placeholder = is_drawn & (longest > np.ptp(y[is_drawn]) + 10 * usual)
        bars = np.where(is_placeholder, np.nan, bars)
        for place in x[is_placeholder]:
            shared = {name: style[name] for name in ("color", "alpha", "zorder")}
            ax.axvline(place, linewidth=0.6, **shared)
    ax.errorbar(x, y, bars, elinewidth=0.6, **style)
