"""Pictures of functions on the torus."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._inputs.batch import batch_shape
from ..torus import FourierSeries, Posterior, Spline
from ._canvas import axes_or_new

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A field is drawn with at least this many points along each axis, and its std with this many.
_FIELD_POINTS, _STD_POINTS = 256, 128


def image(
    fit: FourierSeries, *, std: bool = False, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """A function on the torus, with a colour bar. A complex one is drawn as its magnitude.

    A fit to `FourierSamples` or `Linear` measurements is drawn as `fit.image()`, in grey, with its
    first axis downwards. Any other is drawn over one period from the origin, with its first axis to
    the right. In three dimensions it is the slice at x₃ = 0, and in one it is a line.

    Args:
        fit: A result of `js.torus`, with one channel.
        std: Whether to draw a posterior's standard deviation instead.
        ax: Matplotlib axes.
        **style: For Matplotlib's `imshow`, such as `cmap` or `vmax`.

    Example:
        >>> f = js.torus.GaussianBridge(js.torus.Laplacian()).sample(jax.random.key(0), (64, 64))
        >>> js.plot.image(f).get_xlabel()
        '$x_1$'
    """
    if not isinstance(fit, Posterior if std else FourierSeries):
        wanted = "js.torus.Posterior, from mmse or smooth" if std else "result of js.torus"
        raise ValueError(f"fit must be a {wanted}, but is a {type(fit).__name__}")
    if batch_shape(fit):
        raise ValueError("fit is a batch; draw one member, such as fit[0]")
    if isinstance(fit, Spline) and not fit.ok:
        raise ValueError(f"the fit failed: {fit.status.message}")

    is_image, period = isinstance(fit, Spline) and fit._is_image, np.asarray(fit.period)
    if is_image:
        phases = [(np.arange(n) - n // 2) / n for n in fit.shape[:2]]
    else:
        counts = [max(n, _STD_POINTS if std else _FIELD_POINTS) for n in fit.shape[:2]]
        phases = [(np.arange(n) + 0.5) / n for n in counts]
    plane = np.stack(np.meshgrid(*phases, indexing="ij"), axis=-1)
    x = np.pad(plane, [(0, 0)] * len(phases) + [(0, len(period) - len(phases))]) * period
    values = np.asarray(fit.std(x) if std and isinstance(fit, Posterior) else fit(x))
    if values.ndim > len(phases):
        raise ValueError("fit has channels; draw one of them, as in ax.imshow(fit.image()[..., 0])")
    label = "standard deviation" if std else "magnitude" if np.iscomplexobj(values) else ""
    values, ax = np.abs(values) if np.iscomplexobj(values) else values, axes_or_new(ax)

    if len(phases) == 1:
        ax.plot(x[:, 0], values, **style)
        ax.set(xlabel="$x$", ylabel=label)
        return ax
    if is_image:
        drawn = ax.imshow(values, cmap=style.pop("cmap", "gray"), **style)
        ax.set(xticks=[], yticks=[])
    else:
        aspect = "equal" if period[0] == period[1] else "auto"
        layout: dict[str, Any] = {
            "origin": "lower",
            "extent": (0, period[0], 0, period[1]),
            "aspect": aspect,
        }
        drawn = ax.imshow(values.T, **layout | style)
        ax.set(xlabel="$x_1$", ylabel="$x_2$")
    ax.figure.colorbar(drawn, ax=ax, label=label)
    return ax
