"""The main job: a fit whose amount of smoothing and noise level are found from the data."""

import functools

import jax
import numpy as np
from jaxtyping import Array

from .._costs.base import Cost, Residual, Separable
from .._costs.likelihoods import Poisson
from .._data.reader import Readings, read
from .._data.scaling import over, times
from .._inputs.callables import Wrapped
from .._inputs.clock import Clock, Period
from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_nonnegative, is_zero
from .._inputs.placement import keeps_device
from .._jax.arrays import Leaf, real_dtype
from .._jax.padding import pad
from .._jax.status import WithStatus, nan_if_failed
from .._jax.types import Numbers, Scalar, Times
from .._measurements.base import Measurements, kinds_of_times
from .._measurements.combined import as_measurements
from .._model.model import Model
from .._model.uncertainty import Scale
from .._operators.algebra import D, Operator, require_operator
from .._selection.calibration import with_scale
from .._selection.criteria import StatedErrors
from .._selection.gaussian import CriterionName, Goal
from .._selection.smoothed import Smoothed
from .._selection.smoothing import smooth_model
from .._solvers.interface import Solver, Term
from .bridge import GaussianBridge
from .compiled import jit_without_copies, run
from .contradictions import warn_of_channels, warn_of_outliers
from .cost_checks import as_cost, as_separable, is_quadratic, model_for_cost
from .dispersion import warn_of_dispersion
from .modelling import make_model
from .near_copies import warn_of_near_copies
from .padding import trim
from .posterior import Posterior
from .spline import AsGiven, as_spline
from .status import messages_of
from .time_series import warn_of_time_series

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
) -> Posterior:
    """Fits a periodic curve, with error bands, and finds how much to smooth.

    The result's mean is `representer(operator, t, y, lam=fit.lam, weights=fit.weights,
    cost=fit.cost, period=period)`.

    Args:
        t: Positions, which may be dates, or any measurements. NaN means missing.
        y: The data, of shape `(M,)` or `(M, C)`; channels share one λ. NaN means missing.
        period: In the unit of t, or a timedelta for dates.
        yerr: Absolute standard errors. Scatter beyond them is estimated and added in quadrature.
        weights: Relative precisions, which divide the noise variance. Zero removes a point.
        operator: L. The default gives the periodic cubic spline.
        lam: λ, if it is not to be searched for.
        cost: One of `js.costs`, for outliers, counts or labels. `Huber()` finds its δ from the
            data. With `Poisson` or `Logistic`, the fit is the log-rate or the log-odds.
        criterion: "reml", the marginal likelihood; "gcv"; or "loo", leave-one-out.
        solver: One of `js.solvers`. By default, the fastest that is right.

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
    goal, lam = Goal(criterion, lam is not None), as_nonnegative(1.0 if lam is None else lam, "lam")
    if yerr is not None and is_zero(lam):
        raise ValueError("lam is 0, which leaves no room for the noise that yerr states; drop one")
    cost = None if is_quadratic(cost) else cost
    is_robust = isinstance(cost, Residual)
    data = read(
        measurements,
        y,
        yerr,
        weights,
        clock,
        is_robust=is_robust,
        finds_noise=is_robust or cost is None,
        # Outcomes that are all but certain repeat themselves without being copies.
        drops_copies=not goal.keeps_lam and (cost is None or isinstance(cost, Residual | Poisson)),
        cross_validates=criterion != "reml",
    )
    if cost is not None:
        cost = as_separable(cost, data.blocks, data.y, {"yerr": yerr})
        if criterion != "reml" and not is_robust:
            raise ValueError(
                f'criterion is {criterion!r}, but {type(cost).__name__} takes only "reml"'
            )
    clock = clock.of_fit(kinds_of_times(measurements), t)
    wrapped = None if cost is None else as_cost(cost, data.blocks, data.y)

    def fit_to(data: Readings) -> tuple[Posterior, Smoothed]:
        model = _model_of(data, operator, lam if goal.keeps_lam else None, wrapped, solver)
        arguments = _padded(data.errors, len(model.y)), wrapped
        (found, fitted), used = run(
            model, lambda model: _smooth(model, *arguments, goal=goal), messages_of("smooth")
        )
        return _as_posterior(found, fitted, used, data, operator, cost, clock), found

    def refit(weights: Leaf) -> Posterior:
        return fit_to(data._replace(weights=weights))[0]

    fit, found = fit_to(data)
    if is_known(fit.mean.fitted, data):
        warn_of_channels(data, fit, y)
        warn_of_outliers(data, found.outliers, fit, has_own_scale=with_scale(cost, 1.0) is cost)
        warn_of_dispersion(data, fit, refit)
        warn_of_time_series(measurements, data, fit, goal.keeps_lam)
        if not goal.keeps_lam:
            warn_of_near_copies(measurements, data, fit, refit)
    return fit


def _model_of(
    data: Readings, operator: Operator, lam: Leaf | None, cost: Wrapped | None, solver: object
) -> Model[Term]:
    lam = np.ones(()) if lam is None else over(lam, data.unit_of_weights)
    given = operator, data.blocks, data.y, data.weights, lam, np.zeros(())
    shared = {"unit": data.unit, "is_valid": data.is_valid, "may_pad": is_known(data.errors)}
    if cost is not None:
        return model_for_cost(with_scale(cost.unwrap(), 1.0), *given, solver=solver, **shared)
    # Added scatter changes the ratios of unequal errors.
    keeps_weights = data.errors is None or data.errors.relative_precision.ndim == 0
    return make_model(*given, solver=solver, keeps_weights=keeps_weights, **shared)


@functools.partial(jit_without_copies, static_argnames=("goal",))
def _smooth(
    model: Model[Term], errors: StatedErrors | None, cost: Wrapped | None, *, goal: Goal
) -> WithStatus[tuple[Smoothed, Array]]:
    solved, chosen, approximation, outliers = smooth_model(model, errors, cost, goal)
    found = Smoothed(solved, *nan_if_failed((chosen, approximation), solved.code), outliers)
    return WithStatus((found, solved.fitted()), solved.code)


def _as_posterior(
    found: Smoothed,
    fitted: Array,
    solver: Solver,
    data: Readings,
    operator: Operator,
    cost: Separable | None,
    clock: Clock,
) -> Posterior:
    """Everything goes back to the units of the data and of the weights."""
    approximation, weights, count = found.approximation, data.weights, len(data.y)
    numbers = found.hyperparameters, found.solved.model.lam, approximation.sigma
    chosen, lam, sigma = jax.tree.map(np.asarray, numbers) if is_known(numbers) else numbers
    xp = namespace(weights, chosen)
    lam = times(
        xp.where(xp.isnan(chosen.lam), np.nan, lam).astype(real_dtype()), data.unit_of_weights
    )
    if data.errors is not None:
        weights = data.errors.weights(weights, chosen.scatter.astype(weights.dtype))
    if approximation.noise_variance is None:
        own = weights.max() if data.has_one_noise else weights
        noise = times(chosen.scale * chosen.lam / xp.where(own > 0, own, 1), data.unit, 2)
        noise = xp.where(own > 0, noise, np.inf)
    else:
        noise = trim(approximation.noise_variance, count)
    scale = times(chosen.scale, data.unit, 2)
    if xp is np:  # Even float64 does not hold the square of every y.
        scale = np.clip(scale, np.finfo(scale.dtype).tiny, np.finfo(scale.dtype).max)
    given = AsGiven.of(lam, weights, count, cost)
    return Posterior(
        as_spline(found.solved, trim(fitted, count), solver, clock, given, "smooth"),
        GaussianBridge(operator, 0.0, scale=scale, period=clock),
        lam,
        noise,
        cost if sigma is None else with_scale(cost, times(sigma, data.unit)),
        times(weights, data.unit_of_weights),
        Scale(chosen.scale, data.unit),
        approximation._replace(noise_variance=None),
    )


def _padded(errors: StatedErrors | None, count: int) -> StatedErrors | None:
    if errors is None:
        return None
    variance, precision = (x.astype(real_dtype()) for x in errors)
    is_short = precision.ndim and len(precision) < count
    return StatedErrors(variance, pad(precision, count, 0) if is_short else precision)
