"""Warnings for a known time series whose parts are in doubt, or that contradicts its model."""

import itertools

import jax
import numpy as np
from jaxtyping import Float

from .._api.contradictions import NOISELESS, code_for_array, unequal_channels, warn_of_report
from .._api.dispersion import is_overdispersed, pearson_residuals
from .._costs.likelihoods import Logistic, Poisson
from .._diagnostics.serial import serial_dependence
from .._inputs.warning import warn
from .._jax.arrays import epsilon, real_dtype
from .model.interface import TREND, WHITE
from .modelling import MOST_COLUMNS, Assumed, Posed
from .readings import Readings
from .result import Decomposition
from .search.decomposing import Decomposed
from .search.rounds import LEAST_WHITE
from .search.scoring import SLOW_TREND

# In cycles over the span: the fewest that a trend cannot follow, and that set two periods apart.
_BEYOND_TREND, _RESOLVED = 1.5, 0.5
# In log-odds.
_CERTAIN = 15.0
# Residuals within this many roundings are those of exact data.
_ROUNDINGS = 8


def warn_of_doubts(
    fit: Decomposition,
    found: Decomposed,
    posed: Posed,
    assumed: Assumed,
    data: Readings,
    given_y: object,
) -> None:
    _warn_of_confounding(posed, assumed.trend is not None)
    if posed.model.is_free[TREND] and found.fitted.found.parameters[TREND] == SLOW_TREND:
        warn(
            "the data wander more smoothly than red noise does. The most likely trend would follow "
            "them and run away in gaps and forecasts, so it was kept slow, and the red noise holds "
            "the rest. Bands in gaps and forecasts may be far too narrow; give js.Trend(scale) to "
            "choose, or thin out the data"
        )
    if posed.model.leniency > 1:
        warn(
            f"a cycle needs more Fourier modes than {MOST_COLUMNS} columns hold, so the fit may be "
            f"off by {float(fit.error_estimate):.2g}; give it a smoother operator or a "
            "smaller scale"
        )
    if posed.model.is_free[WHITE] and real_dtype() == np.float32:
        _warn_of_rounding(found, posed)
    if found.calibration is not None:
        warn_of_report(found.calibration.report, fit.cost, fit.cost is assumed.cost)
        _warn_of_drag(found, assumed)
    if isinstance(fit.cost, Logistic) and posed.searches:
        _warn_of_separation(found, posed)
    if data.y.ndim > 1:
        _warn_of_channels(found, posed, fit.cost is not None, given_y)
    if assumed.red_noise is None and posed.searches:
        _warn_of_red_noise(found, posed, assumed, data)


def _warn_of_confounding(posed: Posed, has_trend: bool) -> None:
    periods = np.array([float(clock.period) for clock in posed.frame.clocks])
    span = float(posed.frame.span)
    turns = np.abs(posed.spacing.folded(1 / periods)) * span
    for period, count in zip(periods, turns, strict=True):
        is_aliased = count < 0.99 * span / period
        if is_aliased and count < (_BEYOND_TREND if has_trend else _RESOLVED):
            warn(
                f"the times are {posed.spacing.step:g} apart, and so meet the period {period:g} at "
                "nearly the same phase. The data cannot tell that cycle from the trend; drop it, "
                "or add data at other times"
            )
            return
        if has_trend and count < _BEYOND_TREND:
            warn(
                f"the data span {count:.2g} of the period {period:g}, and cannot tell that cycle "
                "from the trend. Their sum holds within the data, but each alone and the forecast "
                "rest on the priors; add data, or give trend=False"
            )
            return
    for i, j in itertools.combinations(range(len(periods)), 2):
        if abs(turns[i] - turns[j]) < _RESOLVED < min(turns[i], turns[j]):
            warn(
                f"at these times, the periods {periods[i]:.8g} and {periods[j]:.8g} keep in step, "
                "so the data cannot tell their cycles apart; drop one, or add data"
            )
            return


def _warn_of_rounding(found: Decomposed, posed: Posed) -> None:
    """The white noise is at least eps, for data of size 1. It shows if no other noise hides it."""
    conditioned, leverages, _ = jax.device_get(found.fitted)
    counts = conditioned.precisions > 0
    precisions, left_out = conditioned.precisions[counts], _left_out_residuals(found)[counts]
    is_at_floor = np.median(precisions * (1 - leverages[counts])) > 0.2 / epsilon()
    unit, level = float(posed.units.unit), np.abs(posed.units.baseline).max()
    if is_at_floor and np.median(np.abs(left_out)) > epsilon() * (_ROUNDINGS + level / unit / 16):
        least = epsilon() ** 0.5 * unit
        warn(
            f"float32 finds no noise below {least:.2g} in these data, and they have less, so "
            "noise_variance is too large and the bands are too wide; enable float64"
        )


def _warn_of_drag(found: Decomposed, assumed: Assumed) -> None:
    counts = np.asarray(found.fitted.found.precisions) > 0
    share = 1 - np.asarray(found.fitted.leverages)[counts].mean()
    if assumed.red_noise is not None and share < LEAST_WHITE / 4:
        warn(
            "the cost acts on the white noise alone, which is so small that the red noise follows "
            "any outlier; leave out noise_variance, or give a larger one"
        )


def _warn_of_separation(found: Decomposed, posed: Posed) -> None:
    log_odds = np.asarray(found.fitted.found.fitted)[np.asarray(posed.model.noise.weights) > 0]
    if np.median(np.abs(log_odds)) > _CERTAIN:
        warn(
            "the fit is all but certain of most outcomes, as when they change only a few times. "
            "The data then bound neither the log-odds nor the parts' variances; give those"
        )


def _left_out_residuals(found: Decomposed) -> Float[np.ndarray, "m c"]:
    """Unlike the plain ones, these stay as the white noise vanishes."""
    conditioned, leverages, _ = found.fitted
    precisions = np.asarray(conditioned.precisions, np.float64)
    with np.errstate(all="ignore"):
        diagonal = precisions * np.maximum(1 - np.asarray(leverages), epsilon())
        return np.asarray(conditioned.a) / diagonal[:, None]


def _warn_of_channels(found: Decomposed, posed: Posed, is_robust: bool, given_y: object) -> None:
    counts = np.asarray(found.fitted.found.precisions) > 0
    y, residuals = np.asarray(posed.model.y)[counts], _left_out_residuals(found)[counts]
    if pair := unequal_channels(y, residuals, np.ones(len(y)), is_robust, lambda: len(y) / 2):
        (loud, _), (quiet, _) = pair
        warn(
            f"the channels share their parameters, but channel {loud} is far noisier "
            f"than channel {quiet}. With your other arguments, this fits each alone: "
            f"jax.vmap(lambda y: js.decompose(t, y, periods), in_axes=1)({code_for_array(given_y)})"
        )


def _warn_of_red_noise(found: Decomposed, posed: Posed, assumed: Assumed, data: Readings) -> None:
    """For a model without it."""
    cost, count = assumed.cost, len(data.y)
    conditioned, leverages, _ = found.fitted
    fitted, precisions = (
        np.asarray(x)[:count] for x in (conditioned.fitted, conditioned.precisions)
    )
    counts, residuals = precisions > 0, np.asarray(posed.model.y)[:count] - fitted
    if isinstance(cost, Poisson | Logistic):
        residuals = pearson_residuals(cost, np.asarray(data.y), fitted[:, 0], np.arange(count))
        residuals = residuals * np.sqrt(np.minimum(data.weights, 1))
        n_spare = max(counts.sum() - float(np.sum(np.asarray(leverages))), 1)
        dispersion = np.sum(residuals[counts] ** 2) / n_spare
        if isinstance(cost, Poisson) and is_overdispersed(dispersion, n_spare):
            warn(
                f"y varies about {dispersion:.3g} times as much as Poisson allows, so the bands "
                "are too narrow; give red_noise=True, which takes up the excess"
            )
            return
    elif assumed.is_likelihood or np.abs(residuals[counts]).mean() < NOISELESS:
        return
    else:
        residuals = residuals * np.sqrt(precisions)[:, None]
    residuals = np.where(counts, residuals.T, np.nan).T
    t, period = np.asarray(data.t, np.float64), float(posed.frame.clocks[0].period)
    if finding := serial_dependence(t, residuals.__getitem__, period):
        remedy = "trend" if finding == "show a trend" and assumed.trend is None else "red_noise"
        warn(f"the residuals {finding}, so the bands are too narrow; give {remedy}=True")
