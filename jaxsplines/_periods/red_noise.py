"""The evidence for a period beside a trend and red noise: the model of `decompose`.

Fitting all its parameters takes tens of passes over the data, so frequencies are ranked with the
noise held fixed. One pass then whitens a cycle's columns Z. With the line projected out,
ZᵀZ = U Λ Uᵀ, b = UᵀZᵀy and q = yᵀy, a cycle of scale s raises the log evidence by

    -½ Σ log(1 + s Λ) - (n / 2) log(1 - Σ s b² / (1 + s Λ) / q),

where the overall size of the noise has been profiled out. All of this runs in float64.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._api.padding import pad
from .._data.covariates import read_covariates
from .._decompose.decompose import solve
from .._decompose.folding import Spacing, waves_for
from .._decompose.frame import Frame
from .._decompose.model.filtered import Filtered
from .._decompose.model.interface import FIRST_CYCLE, RED, TREND
from .._decompose.modelling import Assumed, pose
from .._decompose.priors import Cycle, RedNoise, Trend, clock_of_cycle
from .._decompose.readings import Readings
from .._decompose.search.decomposing import SeriesModel
from .._jax.status import OK
from .._operators.algebra import D, Operator, null_harmonics
from .blas import one_blas_thread
from .judge import Judge, Rating
from .progress import progress_bar
from .series import Series

_MODES, _ROUNDING = 32, 1e-14
_SCALES = np.exp(np.arange(-6, 45, 0.05))


class Joint(NamedTuple):
    """A fit of all the parameters, whose log evidence is -inf if it failed.

    Attributes:
        slope: The trend's first slope, in standard errors, for the channel where that is largest.
        detrended: The data less the trend.
    """

    log_evidence: float
    parameters: Float[np.ndarray, " d"]
    slope: float
    detrended: Float[np.ndarray, "m c"]


class RedModel:
    """A series with a trend, red noise, and one cycle of any frequency."""

    def __init__(self, operator: Operator, series: Series):
        if any(null_harmonics(operator)):  # A flat prior would reward the periods that hide it.
            operator = D ** round(float(operator.order))
        count, cycle = len(series.t), Cycle(1.0, operator, n_modes=_MODES)
        yerr = np.zeros(()) if series.yerr is None else series.yerr
        none = read_covariates(None, count)
        data = Readings(series.t, series.y, none, np.ones(count), yerr, None, np.True_, False)
        with jax.enable_x64(True):
            frame = Frame.of((clock_of_cycle(cycle),), data.t, *none, series.counts, True)
            posed = pose(Assumed((cycle,), Trend(), RedNoise(), None), data, frame)
            parts = posed.model.parts
            waves = waves_for(parts.operators, [np.ones(())], (_MODES,), Spacing(None, np.inf))
        # These modes are the model, so that every frequency has the same program. Nothing is
        # forecast, so the trend may be as quick as it likes.
        self._model = posed.model.replace(
            parts=parts.replace(waves=waves, sketch=None),
            leniency=np.asarray(np.inf),
            turns=np.full(1, np.inf),
        )
        of_units = (count - 2) * (np.log(posed.units.unit) + series.log_unit) + np.log(frame.span)
        self._change_of_unit = -series.y[0].size * float(of_units + series.log_shrinkage)
        self.series, self._unit = series, float(posed.units.unit)

    def at(self, frequency: float) -> SeriesModel:
        parts = self._model.parts
        phases = pad(frequency * self.series.t % 1, len(parts.rows.time), 0)[:, None]
        return self._model.replace(parts=parts.replace(rows=parts.rows._replace(phases=phases)))

    def fit(self, frequency: float | None, is_white: bool = False) -> Joint:
        """None leaves out the cycle. If it `is_white`, the trend is a line, with no red noise."""
        model = self.at(frequency or 0.0)
        absent = [FIRST_CYCLE] * (frequency is None) + [TREND, RED] * is_white
        is_absent = np.isin(np.arange(len(model.is_free)), absent)
        model = model.replace(
            parameters=np.where(is_absent, 0, model.parameters), is_free=model.is_free & ~is_absent
        )
        with jax.enable_x64(True), jax.debug_nans(False):
            found = jax.device_get(solve(model, searches=True))
        conditioned, count = found.fitted.found, len(self.series.t)
        coefficients, root, states = conditioned.kept
        detrended = np.asarray(model.y).copy()
        detrended[found.parts.timeline.order] -= states[: len(detrended), 0]
        value = self._change_of_unit - float(found.deviance.value) / 2
        return Joint(
            value if found.code == OK else -np.inf,
            conditioned.parameters,
            float(np.abs(coefficients[1]).max() / np.linalg.norm(root[1])),
            detrended[:count] * self._unit,
        )


class RedJudge(Judge):
    """Rates frequencies in the noise of one fit, against no cycle at all."""

    def __init__(self, model: RedModel, noise: Joint):
        self._model, self._parameters = model, noise.parameters.copy()
        self._parameters[FIRST_CYCLE] = 1
        self.span, self.size, self.batch_size = (
            float(np.ptp(model.series.t)),
            len(noise.detrended),
            1,
        )
        line, innovations = np.split(self._whitened(0.0)[1][: self.size], [2], axis=1)
        innovations = innovations - line @ np.linalg.lstsq(line, innovations)[0]
        self.series = model.series._replace(y=innovations, yerr=None)

    def _whitened(self, frequency: float) -> tuple[np.ndarray, np.ndarray]:
        with jax.enable_x64(True):
            return jax.device_get(_whiten(self._model.at(frequency), self._parameters))

    def _gain(self, frequency: float) -> float:
        gram, size = self._whitened(frequency)[0], 2 * _MODES
        rounding = _ROUNDING * np.trace(gram[2 : 2 + size, 2 : 2 + size])
        gram = gram[2:, 2:] - gram[2:, :2] @ np.linalg.lstsq(gram[:2, :2], gram[:2, 2:])[0]
        values, vectors = np.linalg.eigh(gram[:size, :size])
        values, pulls = np.maximum(values, 0), vectors.T @ gram[:size, size:]
        scales = _SCALES[:, None] / max(values[-1], 1e-12)
        shrinkage = scales / (1 + scales * values[None])
        # Less what rounding in ZᵀZ could add, or a cycle that interpolates would leave nothing.
        explained = (shrinkage - rounding * shrinkage**2) @ np.sum(pulls**2, axis=1)
        left = np.maximum(1 - explained / max(np.trace(gram[size:, size:]), 1e-300), 1e-12)
        gains = -np.log1p(scales * values[None]).sum(axis=1) - (self.size - 2) * np.log(left)
        return pulls.shape[1] * float(gains.max()) / 2

    def rate(self, frequencies: np.ndarray, progress: bool = False) -> Rating:
        rows = progress_bar(range(len(frequencies)), "ranking in red noise", progress)
        with one_blas_thread():
            gains = np.array([self._gain(frequencies[row]) for row in rows])
        return Rating(gains, np.zeros((len(gains), 2)))

    def slopes(self, frequencies: np.ndarray, parameters: np.ndarray) -> np.ndarray:
        step = 1e-4 / self.span
        ahead, behind = (self.rate(frequencies + sign * step).log_evidence for sign in (1, -1))
        return (ahead - behind) / (2 * step)


@jax.jit
def _whiten(model: SeriesModel, parameters: Array) -> tuple[Array, Array]:
    parts = model.parts.prepare(model.noise.weights > 0).value
    assert isinstance(parts, Filtered)
    return parts.whitened(parameters, model.noise.precisions(parameters), model.y)
