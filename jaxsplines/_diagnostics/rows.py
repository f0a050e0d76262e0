"""Warnings about rows that are not measurements: copies, fill values, and pairs that disagree."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from .warning import warn

# Two rows are near within this share of the mean gap, as one pair in a hundred is by chance.
_NEAR = 0.01
# Near copies are suspected only if they lower the estimated noise by more than this factor.
SUSPECT_NOISE_RATIO = 20
# One or two tiled cycles make at most this share of the rows near another row.
_MAX_TILED_SHARE = 0.67
# Averaging the samples at k and -k may discard this share of their energy without a warning.
_MAX_DISCARDED_SHARE = 0.1
# Noise exceeds this multiple of its expected energy at most once in 1,000, even in a single pair.
_NOISE_ENERGY_FACTOR = 7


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
    if n_near > _MAX_TILED_SHARE * len(rows) and t is not None:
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


def warn_of_complex_signal(
    k: Float[np.ndarray, " m"],
    y: Inexact[np.ndarray, "m ..."],
    weights: Float[np.ndarray, " m"],
    noise_variance: Float[np.ndarray, " m"],
) -> None:
    """Warns if the Fourier samples at k and -k are far from conjugate. A real fit averages them.

    `noise_variance` is the E|n|² that the user stated for each row, or else zero.
    """
    _, rows, mirrors = np.intersect1d(k, -k, return_indices=True)
    rows, mirrors = rows[k[rows] > 0], mirrors[k[rows] > 0]
    if len(rows) == 0 or not np.any(y[rows]) | np.any(y[mirrors]):
        return
    pair = np.stack([y[rows], y[mirrors].conj()]).reshape(2, len(rows), -1)
    size, weights = np.abs(pair).max(), np.minimum(weights[rows], weights[mirrors])
    pair, weights = pair / size, weights / weights.max()
    misfit = weights @ np.abs(pair[0] - pair[1]) ** 2
    energy = 2 * weights @ np.sum(np.abs(pair) ** 2, axis=0)
    expected_misfit = weights @ (noise_variance[rows] + noise_variance[mirrors]) / size / size
    exceeds_noise = misfit > _NOISE_ENERGY_FACTOR * expected_misfit
    discarded = np.max(misfit[exceeds_noise] / energy[exceeds_noise], initial=0)
    if discarded > _MAX_DISCARDED_SHARE:
        warn(
            "y at k and at -k are far from conjugate, but the signal is taken to be real, so they "
            f"are averaged, which discards {discarded:.0%} of their energy. If that is not noise, "
            "fit the real and the imaginary part of the signal as two channels: "
            "(y[k] + conj(y[-k])) / 2 and (y[k] - conj(y[-k])) / 2j"
        )
