"""Bayesian regression on the first harmonics of a period, in NumPy.

    y = X β + Z c + ε,  with a flat prior on β,  c ~ N(0, σ² s I)  and  ε ~ N(0, σ² I).

Add 1 / s to Z's part of the diagonal of the Gram matrix of [X, Z, y], and let L be its Cholesky
factor. The block of L that belongs to y holds the residual sum of squares q. With n = rows - dim β,
and k columns in Z, each channel then has

    -2 log p(y) = k log s + 2 Σ log L_ii over X and Z + n log(2π σ²) + q / σ².
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .scan import parabola_vertex, row_weights
from .series import Series

# With these, the Gram matrix has under 64 rows, below which LAPACK keeps to one thread.
HARMONICS = 30
# Raising the diagonal by this share keeps the matrix positive definite, whatever its rounding. It
# also keeps the rounding of y, which can have periods of its own, from being fitted.
_RIDGE = 1e-12


class Regression(NamedTuple):
    """The log evidence at the best s and σ², and that s."""

    log_evidence: float
    scale: float


def regress(
    gram: Float[np.ndarray, "p p"],
    n_flat: int,
    n_rows: int,
    n_channels: int,
    largest_scale: float,
    least_noise: float = 0.0,
) -> Regression:
    """Maximises the evidence over s ≤ `largest_scale` and σ² ≥ `least_noise`.

    Args:
        gram: The Gram matrix of [X, Z, y], in which X has `n_flat` columns.
    """
    n_columns, residual_dof = len(gram) - n_channels, n_rows - n_flat
    cycle = np.arange(n_flat, n_columns)
    gram = gram + np.diag(_RIDGE * np.diag(gram) + np.finfo(float).tiny)

    def log_evidence(log_scales: np.ndarray) -> np.ndarray:
        log_scales = np.minimum(log_scales, np.log(largest_scale))
        matrices = np.repeat(gram[None], len(log_scales), axis=0)
        matrices[:, cycle, cycle] += np.exp(-log_scales)[:, None]
        roots = np.linalg.cholesky(matrices)
        pivots = np.diagonal(roots, axis1=1, axis2=2)[:, :n_columns]
        squares = np.sum(roots[:, n_columns:, n_columns:] ** 2, axis=(1, 2)) / n_channels
        noise = np.maximum(squares / residual_dof, least_noise)
        deviance = len(cycle) * log_scales + 2 * np.log(pivots).sum(axis=1)
        deviance += residual_dof * np.log(2 * np.pi * noise) + squares / noise
        return -n_channels * deviance / 2

    if len(cycle) == 0:
        return Regression(float(log_evidence(np.zeros(1))[0]), 0.0)
    # Three grids, each finer than the last. The first reaches down to a cycle that is negligible.
    best, values = np.log(largest_scale) - 14, np.empty(0)
    for offsets in (np.linspace(-14, 14, 8), np.linspace(-2, 2, 5), np.linspace(-0.75, 0.75, 7)):
        values = log_evidence(best + offsets)
        best += offsets[np.argmax(values)]
    value, at = values.max(), int(np.argmax(values))
    if 0 < at < len(values) - 1:  # The top of a parabola keeps the result smooth in the frequency.
        before, here, after = values[at - 1 : at + 2, None]
        value += ((after - before) * parabola_vertex(before, here, after))[0] / 4
    return Regression(float(value), min(float(np.exp(best)), largest_scale))


def omitted_variance(last_variance: float, order: float) -> float:
    """The variance of the harmonics past `HARMONICS`, at s = 1, if they fall as k^(-2 order).

    They act as white noise, so s times this may not exceed the noise's variance. Without that limit
    a few harmonics of vast size would follow any smooth curve, and take it for a cycle.
    """
    return last_variance * HARMONICS / (2 * order - 1)


def harmonic_fit(series: Series, frequency: float) -> Float[np.ndarray, "m c"]:
    """The fitted values of a constant and a cycle, with the spectrum of D², in white noise."""
    y, k = series.y.reshape(len(series.t), -1), np.arange(1, HARMONICS + 1)
    wave = np.exp(2j * np.pi * (frequency * series.t % 1))
    # A sample of the rows determines so few coefficients well enough.
    rows = np.random.default_rng(0).permutation(len(y))[: 2**14]
    harmonics = wave[rows, None] ** k / k**2
    columns = np.column_stack([np.ones(len(rows)), harmonics.real, harmonics.imag, y[rows]])
    gram = columns.T @ (row_weights(series)[rows, None] * columns)
    largest_scale = len(rows) / (omitted_variance(HARMONICS**-4.0, 2) * gram[0, 0])
    n_columns, scale = 1 + 2 * HARMONICS, regress(gram, 1, len(rows), y.shape[1], largest_scale)[1]
    prior = np.diag(np.concatenate([[0], np.full(2 * HARMONICS, 1 / scale)]))
    solution = np.linalg.solve(gram[:n_columns, :n_columns] + prior, gram[:n_columns, n_columns:])
    mean, cosines, sines = np.split(solution, [1, 1 + HARMONICS])
    coefficients = np.vstack([mean, (cosines - 1j * sines) / k[:, None] ** 2])
    return np.polynomial.polynomial.polyval(wave, coefficients).real.T
