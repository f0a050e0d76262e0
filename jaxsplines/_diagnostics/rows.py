"""Warnings about rows that are not measurements: copies of other rows, and fill values."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from .warning import warn

# Two rows are near within this share of the mean gap, as one pair in a hundred is by chance.
_NEAR = 0.01
# Near copies are suspected only if they lower the estimated noise by more than this factor.
SUSPECT_NOISE_RATIO = 20
# One or two tiled cycles make at most this share of the rows near another row.
_MOST_TILED = 0.67


def warn_of_copies(is_copy: Bool[np.ndarray, " m"], remedy: str) -> None:
    warn(
        f"{is_copy.sum()} row(s), the first at index {is_copy.argmax()}, repeat the position "
        "and the value of another, which noise would not do. They are taken for copies, and "
        f"left out. If they are separate measurements, {remedy}."
    )


def warn_of_fill_values(is_fill: Bool[np.ndarray, " m"]) -> None:
    warn(
        f"{is_fill.sum()} row(s), the first at index {is_fill.argmax()}, have next to no "
        "weight and a y far from all the others. They are taken for missing values, and left "
        "out. To say so, make their y NaN."
    )


def warn_of_near_copies(
    phase: Float[np.ndarray, " m"],
    t: Float[np.ndarray, " m"] | None,
    period: float,
    is_active: Bool[np.ndarray, " m"],
    noise: float,
    noise_without: Callable[[Int[np.ndarray, " n"]], float],
) -> None:
    """Warns of copies that were rounded, and so pass for repeats with almost no noise.

    True repeats of a thinly sampled signal look the same, so the rows stay in the fit.

    Args:
        t: The times, if the measurements are samples in time.
        noise: The standard deviation that the fit has estimated.
        noise_without: Estimates it again without the given rows.
    """
    rows = np.flatnonzero(is_active)
    is_near = np.diff(np.sort(phase[rows])) < _NEAR / len(rows)
    n_near = is_near.sum()
    if n_near > _MOST_TILED * len(rows) and t is not None:
        # These are the cycles of a regular series, unless they are near in time as well.
        n_near = np.sum(np.diff(np.sort(t[rows])) < period * _NEAR / len(rows))
    if n_near < max(4, 4 * _NEAR * len(rows)):
        return
    repeats = rows[np.argsort(phase[rows])[1:][is_near]]
    try:
        other = noise_without(repeats)
    except ValueError:
        return
    if other > SUSPECT_NOISE_RATIO * noise:
        warn(
            f"{len(repeats)} rows, the first at index {repeats.min()}, nearly repeat the position "
            f"and the value of another. With them the noise is {noise:.3g}, and without them "
            f"{other:.3g}. If they are copies, leave them out; if not, nothing is wrong."
        )
