"""The main job: a fit whose amount of smoothing and noise level are found from the data."""

import functools

import jax
import numpy as np
from jaxtyping import Array

from .._core.arrays import Leaf, real_dtype
from .._core.status import Answer, nan_if_failed
from .._core.types import Numbers, Scalar, Times
from .._costs.base import Cost, Residual, Separable
from .._inputs.callables import Wrapped
from .._inputs.clock import Clock, Period
from .._inputs.function import clock_of
from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_nonnegative, is_zero, require
from .._measurements.base import Measurements
from .._measurements.blocks import Block
from .._measurements.combined import as_measurements
from .._model.model import Model
from .._operators.algebra import D, Operator, require_operator
from .._selection.criteria import StatedErrors
from .._selection.gaussian import CriterionName, Goal
from .._selection.robust import with_scale
from .._selection.smoothed import Smoothed
from .._selection.smoothing import smooth_model
from .._solvers.interface import Term
from .bridge import GaussianBridge
from .compiled import jit_without_copies, run
from .cost_checks import as_cost, is_quadratic, model_for_cost
from .data import as_data, as_weights, observe, per_measurement, with_errors
from .modelling import make_model
from .padding import pad, trim
from .posterior import Posterior
from .spline import Spline, as_spline

CUBIC = D**2
_CRITERIA = ("reml", "gcv", "loo")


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
) -> Posterior:
    """Fits a periodic curve, with error bands, and finds how much to smooth.

    The result's mean is `representer(operator, t, y, lam=fit.lam, weights=fit.weights,
    cost=fit.cost, period=period)`.

    Args:
        t: Positions, which may be dates, or any measurements.
        y: The data, of shape `(M,)` or `(M, C)`; channels share one λ. NaN means missing.
        period: In the unit of t, or a timedelta for dates.
        yerr: Absolute standard errors. Scatter beyond them is estimated and added in quadrature.
        weights: Relative precisions, which divide the noise variance. Zero removes a point.
        operator: L. The default gives the periodic cubic spline.
        lam: λ, if it is not to be searched for.
        cost: One of `js.costs`, for outliers, counts or labels. `Huber()` finds its δ from the
            data. With `Poisson` or `Logistic`, the fit is the log-rate or the log-odds.
        criterion: "reml", the marginal likelihood; "gcv"; or "loo", leave-one-out.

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
    count, y = len(measurements), as_data(y, measurements)
    weights = _without_missing(as_weights(weights, count), y)
    errors, is_valid = None, clock.is_valid
    if yerr is not None:
        weights, errors, holds = with_errors(weights, per_measurement(yerr, count, "yerr"))
        is_valid = is_valid & holds
    goal, lam = Goal(criterion, lam is not None), as_nonnegative(1.0 if lam is None else lam, "lam")
    if errors is not None and is_zero(lam):
        raise ValueError("lam is 0, which leaves no room for the noise that yerr states; drop one")
    given = operator, observe(measurements, y, weights, clock), y, weights, lam, np.zeros(())
    if cost is None or is_quadratic(cost):
        # Added scatter changes the ratios of unequal errors.
        keeps_weights = errors is None or errors.relative_precision.ndim == 0
        cost, model = (
            None,
            make_model(
                *given, is_valid=is_valid, may_pad=is_known(errors), keeps_weights=keeps_weights
            ),
        )
    else:
        cost = _suitable(cost, given[1], y, errors, criterion)
        model = model_for_cost(
            with_scale(cost, 1.0), *given, solver=None, is_valid=is_valid, may_pad=is_known(errors)
        )
    arguments = _padded(errors, len(model.y)), None if cost is None else Wrapped(cost)
    (found, fitted), solver = run(model, lambda model: _smooth(model, *arguments, goal=goal))
    mean = as_spline(found.solved, trim(fitted, count), solver, clock)
    return _as_posterior(found, mean, operator, weights, errors, cost)


@functools.partial(jit_without_copies, static_argnames=("goal",))
def _smooth(
    model: Model[Term], errors: StatedErrors | None, cost: Wrapped | None, *, goal: Goal
) -> Answer[tuple[Smoothed, Array]]:
    solved, chosen, approximation = smooth_model(model, errors, cost, goal)
    found = Smoothed(solved, *nan_if_failed((chosen, approximation), solved.code))
    return Answer((found, solved.fitted()), solved.code)


def _as_posterior(
    found: Smoothed,
    mean: Spline,
    operator: Operator,
    weights: Leaf,
    errors: StatedErrors | None,
    cost: Separable | None,
) -> Posterior:
    approximation = found.approximation
    numbers = found.hyperparameters, found.solved.model.lam, approximation.sigma
    chosen, lam, sigma = jax.tree.map(np.asarray, numbers) if is_known(numbers) else numbers
    xp = namespace(weights, chosen)
    lam = xp.where(xp.isnan(chosen.lam), np.nan, lam).astype(real_dtype())
    if errors is not None:
        weights = errors.weights(weights, chosen.scatter.astype(weights.dtype))
    if approximation.noise_variance is None:
        noise = chosen.scale * chosen.lam / xp.where(weights > 0, weights, 1)
        noise = xp.where(weights > 0, noise, np.inf)
    else:
        noise = trim(approximation.noise_variance, len(mean.fitted))
    prior = GaussianBridge(operator, 0.0, scale=chosen.scale, period=clock_of(mean))
    cost = cost if sigma is None else with_scale(cost, sigma)
    return Posterior(
        mean, prior, lam, noise, cost, weights, approximation._replace(noise_variance=None)
    )


def _suitable(
    cost: object, blocks: tuple[Block, ...], y: Leaf, errors: StatedErrors | None, criterion: str
) -> Separable:
    as_cost(cost, blocks, y)
    if not isinstance(cost, Separable):
        raise ValueError(
            "cost is a plain function, which only representer takes; for smooth, subclass "
            "js.costs.Separable or js.costs.Residual"
        )
    if isinstance(cost, Residual):
        return cost
    name = type(cost).__name__
    if errors is not None:
        raise ValueError(f"yerr cannot be given with {name}, which fixes the noise itself")
    if criterion != "reml":
        raise ValueError(f'criterion is {criterion!r}, but {name} takes only "reml"')
    if y.ndim > 1:
        raise ValueError(
            f"y has channels, but with {name} each would have its own band; use jax.vmap"
        )
    return cost


def _without_missing(weights: Leaf, y: Leaf) -> Leaf:
    xp = namespace(y)
    is_nan = xp.isnan(y).reshape(len(y), -1)
    if is_known(y) and not is_nan.any():
        return weights
    is_missing = is_nan.all(axis=1)
    remedy = "channels share their measurements, so make the whole row NaN, or fit them one by one"
    require(
        ~is_nan | is_missing[:, None] | (weights == 0).reshape(-1, 1),
        y.reshape(len(y), -1),
        "y",
        remedy,
    )
    if is_known(y) and is_missing.all():
        raise ValueError("y is all NaN; at least one value is needed")
    return namespace(y, weights).where(is_missing, 0, weights)


def _padded(errors: StatedErrors | None, count: int) -> StatedErrors | None:
    if errors is None:
        return None
    variance, precision = (x.astype(real_dtype()) for x in errors)
    is_short = precision.ndim and len(precision) < count
    return StatedErrors(variance, pad(precision, count, 0) if is_short else precision)
