"""Comparing a fit of `decompose` with its known data, by the tests in `_diagnostics`."""

import numpy as np
from jaxtyping import Float, Int

from .._api.diagnose import moments_of
from .._costs.base import family_of, lacks_scale
from .._data.reader import Data
from .._diagnostics import dispersion, forecasts, residuals, time_series
from .._diagnostics.serial import serial_dependence
from .._inputs.numbers import code_for_array
from .._jax.arrays import Leaf, epsilon, real_dtype
from .frame import line_columns
from .model.interface import RED, TREND, WHITE, PartsPosterior
from .problem import MAX_COLUMNS, Problem, Specification
from .result import Decomposition
from .search.decomposing import Decomposed
from .search.robust import LEAST_WHITE


def diagnose(
    fit: Decomposition,
    result: Decomposed,
    problem: Problem,
    specification: Specification,
    t: Float[Leaf, " m"],
    data: Data,
    user_y: object,
) -> None:
    """Warns where the parts cannot be told apart, or where the data plainly contradict the fit."""
    model, family, has_trend = problem.model, family_of(fit.cost), specification.trend is not None
    periods = np.array([float(clock.period) for clock in specification.clocks])
    span, step = float(problem.frame.span), problem.spacing.step
    active = np.flatnonzero(data.weights > 0)
    active = active[np.argsort(t[active], stable=True)]
    # This drops the counts whose precision, which is their rate, has underflowed to zero.
    informative = active[np.asarray(result.fitted.posterior.precisions)[active] > 0]
    if not time_series.warn_of_single_phase(t[informative], periods):
        time_series.warn_of_confounding(periods, span, step, has_trend)
    if result.is_trend_limited:
        time_series.warn_of_limited_trend()
    if model.truncation_allowance > 1:
        time_series.warn_of_truncation(MAX_COLUMNS, float(fit.error_estimate))

    # From here on, arrays hold the informative rows in time order, in standardised units.
    posterior, leverages, _ = result.fitted
    y, fitted, a, precisions, leverages = (
        np.asarray(x)[informative].astype(np.float64)
        for x in (model.y, posterior.fitted, posterior.a, posterior.precisions, leverages)
    )
    # Unlike plain residuals, leave-one-out ones do not vanish as the white noise does.
    loo_precisions = precisions * np.maximum(1 - leverages, epsilon())
    loo_residuals, unit = a / loo_precisions[:, None], float(problem.units.unit)

    if model.is_free[WHITE] and real_dtype() == np.float32:
        level = float(np.abs(problem.units.baseline).max())
        time_series.warn_of_noise_below_float32(loo_precisions, loo_residuals, unit, level)
    if result.calibration is not None:
        if family.resists_outliers:
            report = result.calibration.report
            is_assumed = lacks_scale(specification.cost) and report.is_scale_assumed
            residuals.warn_of_outliers(
                bool(report.has_feature), str(fit.cost) if is_assumed else None
            )
        if specification.red_noise is not None:
            time_series.warn_of_unprotected_red_noise(leverages, LEAST_WHITE / 4)
    if family.is_binary and problem.has_free_parameters:
        time_series.warn_of_separation(fitted)
    if data.y.ndim > 1:
        code = (
            f"jax.vmap(lambda y: js.decompose(t, y, periods), in_axes=1)({code_for_array(user_y)})"
        )
        arrays = unit * y, unit * loo_residuals, np.ones(len(y))
        residuals.warn_of_unequal_channels(*arrays, lambda: len(y) / 2, family.is_residual, code)
    if problem.has_free_parameters and posterior.innovations is not None:
        _diagnose_forecast(posterior, problem, specification, data, active)
    if specification.red_noise is not None or not problem.has_free_parameters:
        return

    if family.glm is not None:
        sizes, moments = (
            np.broadcast_to(family.exposure, len(t))[informative],
            moments_of(family.glm, fitted[:, 0]),
        )
        scaled = dispersion.pearson_residuals(y[:, 0], sizes, moments)
        scaled = scaled * np.sqrt(np.minimum(data.weights[informative], 1))
        if family.is_count and dispersion.warn_of_overdispersed_series(scaled, leverages.sum()):
            return
    elif family.is_likelihood or np.abs(y - fitted).mean() < residuals.NOISELESS:
        return
    else:
        scaled = (y - fitted) * np.sqrt(precisions)[:, None]
    finding = serial_dependence(np.asarray(t)[informative], scaled.__getitem__, periods[0])
    time_series.warn_of_missing_part(finding, has_trend)


def _diagnose_forecast(
    posterior: PartsPosterior,
    problem: Problem,
    specification: Specification,
    data: Data,
    rows: Int[np.ndarray, " n"],
) -> None:
    family, y = family_of(specification.cost), data.y[rows]
    if family.is_count:
        parameters = np.asarray(posterior.parameters, np.float64)
        # The variance of the log-rate, a tenth of the data's span ahead.
        variance = parameters[TREND] * 0.1**3 / 3 + parameters[RED]
        forecasts.warn_of_run_of_zeros(y, rows, float(variance) ** 0.5)
    if family.is_likelihood or specification.trend is None:
        return
    innovations, trend, regression = (
        np.asarray(x, np.float64)[rows] for x in posterior.innovations or ()
    )
    line = line_columns(problem.model.parts.rows, True)[rows, :2] @ problem.units.baseline[:2]
    level = float(problem.units.unit) * trend + line if np.all(y >= 0) else None
    forecasts.warn_of_poor_forecast(innovations, level, regression, rows, family.is_residual)
