"""The evidence for a period beside a trend and red noise, in float64.

    y = a + b t + cycle(t) + trend(t) + red(t) + white(t)

As in `decompose`, the line has a flat prior, the trend's second derivative is white noise, and the
red noise is an Ornstein-Uhlenbeck process. The cycle is Z c: its first harmonics, scaled by the
operator's spectrum, with c ~ N(0, s I). The last three terms have a covariance Σ, by which one pass
of `decompose`'s Kalman filter whitens all columns of [1, t, Z, y] (de Jong 1991). Their Gram matrix
then gives the evidence for every s. So a frequency costs one pass, where `decompose` takes tens.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._decompose.model import kalman
from .._decompose.model.interface import WHITE
from .._jax.arrays import matmul
from .._operators.base import null_harmonics, spectrum
from .evidence import WhiteEvidence, change_of_unit
from .regression import HARMONICS, omitted_variance, regress
from .scan import with_progress
from .series import Rows

# The search for the noise ends once no step changes the log evidence by this much.
_TOLERANCE = 0.05
# Its directions: each parameter; all variances together; and the red noise's variance with its
# timescale, which are hard to tell apart when that is long.
_DIRECTIONS = np.array([*np.eye(4), [1, 1, 1, 0], [0, 0, 1, 1]])
# Its bounds, which keep the filter's rounding small. Past e³ spans, red noise is a random walk.
_LARGEST = np.array([40, 40, 40, 3])


class NoiseFit(NamedTuple):
    """The most likely noise beside a cycle, or beside none.

    Attributes:
        parameters: The logarithms of the white noise's variance beyond `yerr`, the trend's scale,
            the red noise's variance and its timescale, in the series's unit and in spans.
    """

    log_evidence: float
    parameters: Float[np.ndarray, " 4"]


class RedNoiseModel:
    """The model above for the rows of a `WhiteEvidence`, with which its evidence is comparable."""

    def __init__(self, white: WhiteEvidence):
        operator, series, self._progress = white.operator, white.series, white.progress
        order = np.argsort(series.t, stable=True)
        t, y = series.t[order], series.y[order].reshape(len(order), -1)
        yerr = np.zeros(len(t)) if series.yerr is None else series.yerr[order]
        self._series = series._replace(t=t, y=y, yerr=None)
        self._least_noise = 0.0 if series.yerr is None else 1.0  # Stated errors cannot shrink.
        self._change_of_unit = float(change_of_unit(operator, series))

        def padded(x: np.ndarray) -> np.ndarray:
            return np.pad(x, [(0, white.size - len(t))] + [(0, 0)] * (x.ndim - 1), mode="edge")

        self._t, self._is_active = padded(t), np.arange(white.size) < len(t)
        self._rows = padded(t / np.ptp(t)), padded(y), padded(yerr**2), self._is_active
        k = np.arange(1.0, HARMONICS + 1)
        # A flat prior on a sinusoid would reward the periods that hide it, so D's spectrum is used.
        variances = k ** (-2 * float(operator.order))
        if not any(null_harmonics(operator)):
            variances = np.maximum(np.asarray(spectrum(operator, k)), np.finfo(np.float32).tiny)
        self._amplitudes = np.sqrt(np.asarray(variances, np.float64))
        self._omitted = omitted_variance(float(self._amplitudes[-1] ** 2), float(operator.order))

    def evidence(
        self, frequencies: Float[np.ndarray, " k"], noise: NoiseFit
    ) -> Float[np.ndarray, " k"]:
        """The log evidence of each frequency, with the noise fixed but for its overall size."""
        steps = with_progress(range(len(frequencies)), "ranking in red noise", self._progress)
        return np.array([self.log_evidence(frequencies[i], noise.parameters) for i in steps])

    def fit(self, frequency: float | None) -> NoiseFit:
        """The noise beside a cycle of this frequency, or beside no cycle for None.

        From the best of a few starts, it steps along each direction in turn. A step that gains is
        doubled, and one that does not is halved and reversed (Rosenbrock 1960).
        """
        variance, n_rows = np.mean(self._series.y**2), len(self._series.t)
        # A trend of scale 400 has a variance of about 1 around its line.
        grid = itertools.product([0.3, 1e-3], [4, 4e3], [0.3, 1e-2], [2 / n_rows, 0.1])
        starts = np.log(np.array(list(grid)) * [variance, variance, variance, 1])
        fits = (NoiseFit(self.log_evidence(frequency, start), start) for start in starts)
        best, steps = max(fits, key=lambda fit: fit.log_evidence), np.full(len(_DIRECTIONS), 1.5)
        # Only data without noise, whose evidence has no maximum, use up these rounds.
        for _ in range(40):
            changes = []
            for i, direction in enumerate(_DIRECTIONS):
                parameters = np.clip(best.parameters + steps[i] * direction, -_LARGEST[0], _LARGEST)
                trial = NoiseFit(self.log_evidence(frequency, parameters), parameters)
                changes.append(trial.log_evidence - best.log_evidence)
                best, steps[i] = (trial, 2 * steps[i]) if changes[-1] > 0 else (best, -steps[i] / 2)
            if np.all(np.abs(changes) < _TOLERANCE):
                break
        return best

    def whitened(self, noise: NoiseFit) -> Rows:
        """The innovations of y less its line, in which a scan sees a cycle against white noise."""
        columns = self._whiten(None, noise.parameters)[2]
        line, y = np.split(np.asarray(columns)[self._is_active], [2], axis=1)
        y = y - line @ np.linalg.lstsq(line, y)[0]
        return Rows(self._series.t, y, None, np.ones(len(y), bool), np.True_)

    def _whiten(self, frequency: float | None, parameters: np.ndarray) -> tuple[Array, ...]:
        phase = None if frequency is None else frequency * self._t % 1
        with jax.enable_x64(True), jax.debug_nans(False):
            return _whiten(parameters, phase, self._amplitudes, *self._rows)

    def log_evidence(self, frequency: float | None, parameters: np.ndarray) -> float:
        """At the best scale of the cycle, and the best overall size of the noise."""
        gram, variances = map(np.asarray, self._whiten(frequency, parameters)[:2])
        if not np.isfinite(gram).all():
            return -np.inf
        (n_rows, n_channels), variances = self._series.y.shape, variances[self._is_active]
        largest_scale = float(np.median(variances)) / self._omitted
        value = regress(gram, 2, n_rows, n_channels, largest_scale, self._least_noise).log_evidence
        return value - n_channels * float(np.log(variances).sum()) / 2 + self._change_of_unit


@jax.jit
def _whiten(
    log_parameters: Float[Array, " 4"],
    phase: Float[Array, " m"] | None,
    amplitudes: Float[Array, " k"],
    t: Float[Array, " m"],
    y: Float[Array, "m c"],
    error_variances: Float[Array, " m"],
    is_active: Bool[Array, " m"],
) -> tuple[Array, Array, Array]:
    """The whitened [1, t, Z, y]: their Gram matrix, the innovations' variances, and the columns.

    The variances multiply to det Σ. The columns are returned only if there is no cycle.
    """
    parameters, cycle = jnp.exp(log_parameters), []
    if phase is not None:
        angles = 2 * np.pi * jnp.outer(phase, jnp.arange(1.0, len(amplitudes) + 1))
        cycle = [amplitudes[None] * jnp.cos(angles), amplitudes[None] * jnp.sin(angles)]
    columns = jnp.column_stack([jnp.ones_like(t), t, *cycle, y])
    precisions = jnp.where(is_active, 1 / (parameters[WHITE] + error_variances), 0)
    steps = kalman.filter_steps(parameters, jnp.diff(t), precisions)[0]
    whitened = kalman.forward(steps, jnp.zeros((3, columns.shape[1])), columns)[1]
    variances = 1 / steps.inverse_std**2
    return matmul(whitened.T, whitened), variances, whitened if phase is None else whitened[:0]
