"""`smooth`: a fit whose amount of smoothing and noise level are estimated from the data.

1. `_data/` checks the data, leaves out suspect rows, and finds units for y and the weights.
2. `modelling.py` chooses the solver, which sorts and pads the rows.
3. `_selection/smoothing.py` is the one compiled program. It chooses λ and conditions on the data.
4. `_as_posterior` returns to the user's units, and `diagnose.py` compares the fit with the data.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from .._costs.base import Cost, Separable, family_of, lacks_scale, with_scale
from .._costs.families import Family
from .._data.covariates import Table
from .._data.reader import BY_WEIGHT_OR_NAN, Data, read
from .._data.scaling import (
    divide_by_unit,
    extent_of,
    multiply_by_unit,
    unit_of_data,
    unit_of_weights,
)
from .._data.suspect_rows import fingerprints, without_copies, without_fill_values
from .._data.weights import root_precisions, split_error_bars
from .._inputs.callables import Wrapped
from .._inputs.clock import Clock, Period
from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_nonnegative, is_zero
from .._inputs.placement import keeps_device
from .._jax.arrays import Leaf, epsilon, real_dtype
from .._jax.padding import pad
from .._jax.status import WithStatus, nan_if_failed
from .._jax.types import Numbers, Scalar, Times
from .._measurements.base import Measurements, kinds_of_times
from .._measurements.combined import as_measurements
from .._measurements.local import Samples
from .._model.model import Model
from .._model.uncertainty import Scale
from .._operators.algebra import D, Operator, require_operator
from .._selection.criteria import StatedErrors
from .._selection.gaussian import CriterionName, Goal
from .._selection.smoothing import Smoothed, smooth_model
from .._solvers.interface import Solver, Term
from .bridge import GaussianBridge
from .costs import require_searchable, wrap_cost
from .diagnose import diagnose
from .modelling import make_model
from .posterior import Posterior
from .queries import trim
from .running import run_model
from .spline import as_spline
from .status import messages_of
from .zero_copy import jit_without_copies

CUBIC = D**2
_CRITERIA = ("reml", "gcv", "loo")


@keeps_device
def smooth(
    t: Measurements | Times,
    y: Numbers,
    period: Period,
    *,
    yerr: Numbers | None = None,
    weights: Numbers | None = None,
    operator: Operator = CUBIC,
    lam: Scalar | None = None,
    cost: Cost | None = None,
    criterion: CriterionName = "reml",
    solver: Solver | None = None,
    covariates: Table | None = None,
) -> Posterior:
    """Fits a periodic curve, with error bands, and finds how much to smooth.

    The result's mean is `representer(operator, t, y, lam=fit.lam, weights=fit.weights,
    cost=fit.cost, period=period, covariates=covariates)`.

    Args:
        t: Positions, which may be dates, or any measurements. NaN means missing.
        y: The data, of shape `(M,)` or `(M, C)`; channels share one λ. NaN means missing.
        period: In the unit of t, or a timedelta for dates.
        yerr: Absolute standard errors. Scatter beyond them is estimated and added in quadrature.
        weights: Relative precisions, which divide the noise variance. Zero removes a point.
        operator: L. The default gives the periodic cubic spline.
        lam: λ, if it is not to be searched for.
        cost: One of `js.costs`, for outliers, counts or labels. `Huber()` finds its δ from the
            data. With `Poisson` or `Logistic`, the fit is on the scale of the cost's link.
        criterion: "reml", the marginal likelihood; "gcv"; or "loo", leave-one-out.
        solver: One of `js.solvers`. By default, the fastest that suits the problem.
        covariates: X, as for `representer`. A NaN leaves its row out.

    Warns:
        DataWarning: For copied rows, fill values, channels that differ in their noise, counts
            that are too scattered, outliers that may be signal, and a time series whose residuals
            drift or are correlated, which needs `decompose`.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> t = rng.uniform(0, 100, 200)
        >>> fit = js.smooth(t, np.sin(2 * np.pi * t / 7) + 0.1 * rng.normal(size=200), period=7)
        >>> round(float(fit(1.75)), 1), round(float(fit.noise_variance**0.5), 1)
        (1.0, 0.1)
    """
    require_operator(operator)
    if criterion not in _CRITERIA:
        raise ValueError(f"criterion is {criterion!r}; it must be one of {_CRITERIA}")
    measurements, clock = as_measurements(t), Clock.of(period)
    goal = Goal(criterion, lam_is_given=lam is not None)
    lam = as_nonnegative(1.0 if lam is None else lam, "lam")  # The search replaces this 1.
    if yerr is not None and is_zero(lam):
        raise ValueError("lam is 0, which leaves no room for the noise that yerr states; drop one")
    family = family_of(cost)

    data = read(
        measurements,
        y,
        weights,
        yerr,
        covariates,
        missing=BY_WEIGHT_OR_NAN,
        takes_channels=not family.is_likelihood,
    )
    blocks = data.blocks(clock)
    has_one_noise = data.weights.ndim == 0 and (data.yerr is None or data.yerr.ndim == 0)
    if family.is_residual or criterion != "reml":
        data = without_fill_values(data, criterion != "reml")
    if family.has_noisy_repeats and not goal.lam_is_given:
        data = without_copies(data, "give js.smooth a lam, or use js.mmse", fingerprints(blocks))

    separable = wrapped = None
    if not family.is_quadratic:
        wrapped = wrap_cost(cost, blocks, data.y)
        separable = require_searchable(cost, data.y, {"yerr": yerr})
        if criterion != "reml" and family.is_likelihood:
            raise ValueError(
                f'criterion is {criterion!r}, but {type(cost).__name__} takes only "reml"'
            )
    days = measurements.t if isinstance(measurements, Samples) else None
    clock = clock.for_fit(kinds_of_times(measurements), t, days)

    def fit_to(data: Data) -> tuple[Posterior, Smoothed]:
        scaled = _scaled(data, family, has_weights=weights is not None)
        model = make_model(
            operator,
            blocks,
            data.y,
            scaled.weights,
            divide_by_unit(lam, scaled.weight_unit) if goal.lam_is_given else lam,
            np.zeros(()),
            covariates=data.covariates,
            cost=None if wrapped is None else with_scale(wrapped.unwrap(), 1.0),
            solver=solver,
            unit=scaled.unit,
            is_valid=clock.is_valid & data.has_valid_yerr,
            may_pad=is_known(scaled.errors),
            # With unequal yerr, the search for the added scatter changes the weights.
            keeps_weights=scaled.errors is None or scaled.errors.relative_precision.ndim == 0,
            leaves_one_out=criterion == "loo",
        )
        errors = _padded(scaled.errors, len(model.y))
        (smoothed, fitted), used_solver = run_model(
            model, lambda model: _smooth(model, errors, wrapped, goal=goal), messages_of("smooth")
        )
        posterior = _as_posterior(
            smoothed, fitted, used_solver, data, scaled, has_one_noise, operator, separable, clock
        )
        return posterior, smoothed

    def refit(weights: Leaf) -> Posterior:
        return fit_to(data._replace(weights=weights))[0]

    fit, smoothed = fit_to(data)
    if is_known(fit.status.code, fit.lam, data):
        diagnose(
            fit, data, blocks, smoothed.outliers, refit, y, lacks_scale(cost), goal.lam_is_given
        )
    return fit


class _Scaled(NamedTuple):
    """The weights and error bars as the search takes them, within the precision's range.

    Attributes:
        weights: The user's weights times the error bars' relative precisions, over `weight_unit`.
        errors: The error bars, over `unit`.
        unit: What y is divided by.
    """

    weights: Leaf
    errors: StatedErrors | None = None
    unit: Leaf | None = None
    weight_unit: Leaf | None = None


def _scaled(data: Data, family: Family, has_weights: bool) -> _Scaled:
    if family.is_likelihood:
        return _Scaled(data.weights)
    xp, yerr, is_active = namespace(data.weights, data.yerr), data.yerr, data.weights > 0
    # The floor keeps a row active if the square of its precision would underflow.
    precisions = xp.where(is_active, xp.fmax(root_precisions(data.weights, yerr), 1e-15) ** 2, 0)
    extent = extent_of(data.y, precisions, is_robust=family.is_residual)
    weight_unit = unit_of_weights(data.weights) if has_weights else None
    weights = divide_by_unit(data.weights, weight_unit)
    if yerr is None:
        return _Scaled(weights, None, unit_of_data(extent), weight_unit)
    is_usable = (yerr > 0) & (yerr < np.inf)
    # So far below the data's rounding, all error bars mean the same.
    yerr = namespace(yerr, extent).maximum(yerr, epsilon() ** 2 * extent.magnitude)
    is_usable = is_usable & is_active if yerr.ndim else is_usable
    typical, precision = split_error_bars(yerr, is_usable, extent.spread)
    # The noise has the variance (yerr² + τ²) / w, which the unit of the weights must not change.
    typical = divide_by_unit(typical, None if weight_unit is None else weight_unit**0.5)
    unit = unit_of_data(extent, typical)
    errors = StatedErrors(divide_by_unit(typical, unit) ** 2, precision)
    return _Scaled(weights * precision, errors, unit, weight_unit)


def _padded(errors: StatedErrors | None, size: int) -> StatedErrors | None:
    if errors is None:
        return None
    variance, precision = (x.astype(real_dtype()) for x in errors)
    is_short = precision.ndim and len(precision) < size
    return StatedErrors(variance, pad(precision, size, 0) if is_short else precision)


@jit_without_copies
def _smooth(
    model: Model[Term], errors: StatedErrors | None, cost: Wrapped | None, *, goal: Goal
) -> WithStatus[tuple[Smoothed, Array]]:
    solved, chosen, approximation, outliers = smooth_model(model, errors, cost, goal)
    solved = solved.checked()
    smoothed = Smoothed(solved, *nan_if_failed((chosen, approximation), solved.code), outliers)
    return WithStatus((smoothed, solved.fitted()), solved.code)


def _as_posterior(
    smoothed: Smoothed,
    fitted: Array,
    solver: Solver,
    data: Data,
    scaled: _Scaled,
    has_one_noise: bool,
    operator: Operator,
    cost: Separable | None,
    clock: Clock,
) -> Posterior:
    """The public result, with everything back in the user's units of y and of the weights."""
    (weights, errors, unit, weight_unit), approximation = scaled, smoothed.approximation
    numbers = smoothed.hyperparameters, smoothed.solved.model.lam, approximation.sigma
    chosen, lam, sigma = jax.tree.map(np.asarray, numbers) if is_known(numbers) else numbers
    xp = namespace(weights, chosen)
    lam = xp.where(xp.isnan(chosen.lam), np.nan, lam).astype(real_dtype())
    lam = multiply_by_unit(lam, weight_unit)
    if errors is not None:
        weights = errors.weights(weights, chosen.scatter.astype(weights.dtype))
    if approximation.noise_variance is None:
        w = weights.max() if has_one_noise else weights
        noise = multiply_by_unit(chosen.scale * chosen.lam / xp.where(w > 0, w, 1), unit, 2)
        noise = xp.where(w > 0, noise, np.inf)
    else:
        noise = trim(approximation.noise_variance, len(data.y))
    scale = multiply_by_unit(chosen.scale, unit, 2)
    if xp is np:  # Even float64 does not hold the square of every y.
        scale = np.clip(scale, np.finfo(scale.dtype).tiny, np.finfo(scale.dtype).max)
    data = data._replace(weights=weights)
    return Posterior(
        as_spline(smoothed.solved, fitted, solver, clock, lam, data, "smooth", cost),
        GaussianBridge(operator, 0.0, scale=scale, period=clock),
        lam,
        noise,
        cost if sigma is None else with_scale(cost, multiply_by_unit(sigma, unit)),
        multiply_by_unit(weights, weight_unit),
        Scale(chosen.scale, unit),
        approximation._replace(noise_variance=None),
    )
