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
# More dots than this fade and shrink, so that the cloud shows its density.
_CROWD = 200
# More dots than this would swell a vector image.
_MOST_VECTORS = 5000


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


def band_reach(level: Scalar | None) -> float | None:
    """In standard deviations."""
    if level is None:
        return None
    share = as_scalar(level, "level")
    require((share > 0) & (share < 1), share, "level", "it must lie between 0 and 1")
    return NormalDist().inv_cdf((1 + float(share)) / 2)


def dot_style(count: int, color: "ColorType") -> dict[str, Any]:
    """Dots lie under bands and lines."""
    room = min(1, _CROWD / max(count, 1))
    return {
        "color": color,
        "alpha": max(room**0.45, 0.02),
        "marker": "o",
        "markersize": max(3.2 * room**0.12, 1.2),
        "markeredgewidth": 0,
        "linestyle": "none",
        "zorder": 0.8,
        "rasterized": count > _MOST_VECTORS,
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
        is_vast = is_drawn & (longest > np.ptp(y[is_drawn]) + 10 * usual)
        bars = np.where(is_vast, np.nan, bars)
        for place in x[is_vast]:
            shared = {name: style[name] for name in ("color", "alpha", "zorder")}
            ax.axvline(place, linewidth=0.6, **shared)
    ax.errorbar(x, y, bars, elinewidth=0.6, **style)
