"""The warning that data given to `smooth` are a time series, not one cycle in independent noise."""

import numpy as np

from .._costs.base import Residual
from .._costs.likelihoods import Logistic, Poisson
from .._data.reader import Readings
from .._diagnostics.serial import serial_dependence
from .._inputs.dates import DATES, ZONED
from .._inputs.warning import warn
from .._measurements.base import Measurements, kinds_of_times
from .._measurements.local import Samples
from .contradictions import is_noise
from .dispersion import pearson_residuals
from .posterior import Posterior

# In periods. Over a shorter span, positions that are not dates may be places on a closed curve.
_ONE_CYCLE = 1.3
# A cycle with more degrees of freedom than both of these follows its data row by row.
_MOST_DOF, _SHARE_OF_ROWS = 40, 0.15
_REMEDY = "js.decompose(t, y, period) fits a trend and correlated noise beside the cycle"


def warn_of_time_series(
    measurements: Measurements, data: Readings, fit: Posterior, keeps_lam: bool
) -> None:
    if not isinstance(measurements, Samples) or measurements.derivative:
        return
    if not (fit.cost is None or isinstance(fit.cost, Residual | Poisson | Logistic)):
        return
    t, period = np.asarray(measurements.t, np.float64), float(fit.period)
    weights = np.broadcast_to(data.weights, len(t))
    sample = np.arange(0, len(t), 1 + len(t) // 1024)
    if not len(sample := sample[weights[sample] > 0]):
        return
    is_one_cycle = np.ptp(t[sample]) < _ONE_CYCLE * period
    if is_one_cycle and (keeps_lam or not kinds_of_times(measurements) & {DATES, ZONED}):
        return
    y, fitted = np.asarray(data.y), np.asarray(fit.mean.fitted)
    precisions = weights if data.errors is None else np.broadcast_to(fit.weights, len(t))

    def residuals_at(rows: np.ndarray) -> np.ndarray:
        found = y[rows] - fitted[rows]
        if isinstance(fit.cost, Poisson | Logistic):
            found = pearson_residuals(fit.cost, y, fitted, rows)
        return np.where(weights[rows] > 0, found.T * np.sqrt(precisions[rows]), np.nan).T

    if is_one_cycle and len(t) > _MOST_DOF:
        dof, count = float(fit.dof), int(np.count_nonzero(weights))
        is_rough = dof > max(_MOST_DOF, _SHARE_OF_ROWS * _telling_rows(fit, count))
        if is_rough and is_noise(np.asarray(fit.loo_residuals)[sample], y[sample]):
            warn(
                f"the dates span about one cycle, which takes {dof:.0f} degrees of freedom for "
                f"{count} rows. What happened only once is then taken to repeat; {_REMEDY}"
            )
            return
    if is_noise(y[sample] - fitted[sample], y[sample]) and (
        finding := serial_dependence(t, residuals_at, period, keeps_lam)
    ):
        warn(
            f"the residuals {finding}, so the cycle may be biased and its band is too narrow; "
            + _REMEDY
        )


def _telling_rows(fit: Posterior, count: int) -> float:
    """A count or an outcome that the fit holds all but certain takes no freedom to follow."""
    if not isinstance(fit.cost, Poisson | Logistic):
        return count
    # An outcome at even odds has a variance of 4 on the scale of f.
    return float(np.sum(4 / np.maximum(np.asarray(fit.noise_variance), 4)))
