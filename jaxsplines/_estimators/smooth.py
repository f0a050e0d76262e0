"""The main job: a fit whose amount of smoothing and noise level are found from the data."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.arrays import Leaf, is_known, namespace, real_dtype
from .._core.clock import Clock
from .._core.inputs import as_nonnegative, is_zero, require
from .._core.padding import pad, trim
from .._core.status import detach_if_failed, first_failure, nan_if_failed
from .._costs.base import Residual, Separable
from .._measurements.blocks import split_rows
from .._measurements.combined import as_measurements
from .._operators.base import Operator, require_operator
from .._operators.polynomial import D
from .bridge import GaussianBridge
from .criteria import CRITERIA, Choice, Errors, check_spare, choose, with_scatter
from .laplace import choose_by_laplace, laplace_belief
from .nonquadratic import (
    as_cost,
    in_working_precision,
    is_quadratic,
    request_for_cost,
    spline_with_cost,
)
from .observations import Observations, as_data, as_weights, observe, per_measurement
from .posterior import Posterior
from .problem import Request, make_request, set_up
from .pseudo_data import choose_robustly, pseudo_belief, with_scale
from .spline import quadratic_spline, run

_CUBIC = D**2


def smooth(
    t: Any,
    y: Any,
    period: Any,
    *,
    yerr: Any = None,
    weights: Any = None,
    operator: Operator = _CUBIC,
    lam: Any = None,
    cost: Any = None,
    criterion: str = "reml",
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
    if criterion not in CRITERIA:
        raise ValueError(f"criterion is {criterion!r}; it must be one of {CRITERIA}")
    measurements, clock = as_measurements(t), Clock.of(period)
    count, y = len(measurements), as_data(y, measurements)
    weights = _without_missing(as_weights(weights, count), y)
    errors, is_valid = None, clock.is_valid
    if yerr is not None:
        weights, errors, holds = _with_errors(weights, per_measurement(yerr, count, "yerr"))
        is_valid = is_valid & holds
    keeps_lam, lam = lam is not None, as_nonnegative(1.0 if lam is None else lam, "lam")
    if errors is not None and is_zero(lam):
        raise ValueError("lam is 0, which leaves no room for the noise that yerr states; drop one")
    observations, flat = observe(measurements, y, weights, clock), np.zeros(())
    options: Any = {"solver": None, "is_valid": is_valid, "also_known": errors}
    if is_quadratic(cost):
        cost, request = None, make_request(operator, observations, lam, flat, **options)
    else:
        _require_suitable(cost, observations, errors, criterion)
        request = request_for_cost(operator, observations, lam, flat, cost, **options)
    padded = None if errors is None else _padded(errors, request.observations.count)
    found, solver = run(
        request, lambda r: _choose(r, padded, cost, criterion, keeps_lam), lambda c: c[0].code
    )
    choice, lam, sigma = jax.device_get(found) if is_known(found) else found

    observations = request.observations
    if errors is not None and padded is not None:
        weights = with_scatter(weights, errors.sharpness, choice.scatter.astype(weights.dtype))
        scattered = with_scatter(observations.weights, padded.sharpness, choice.scatter)
        observations = dataclasses.replace(observations, weights=scattered)
    request = dataclasses.replace(
        request, observations=observations, lam=lam, solver=solver, code=choice.code
    )
    xp = namespace(weights, choice)
    noise = xp.where(
        weights > 0, choice.scale * choice.lam / xp.where(weights > 0, weights, 1), np.inf
    )
    prior = GaussianBridge(operator, 0.0, scale=choice.scale, period=clock)
    if cost is None:
        return Posterior(quadratic_spline(request, clock, count), prior, lam, noise, None, weights)
    cost = with_scale(cost, sigma)
    mean = spline_with_cost(request, cost, clock, count)
    if isinstance(cost, Residual):
        belief = pseudo_belief(mean._fit, choice.lam, choice.scale)
    else:
        belief, noise = laplace_belief(mean._fit, cost)
        noise = trim(noise, count)
    return Posterior(mean, prior, lam, noise, cost, weights, belief)


def _require_suitable(
    cost: Any, observations: Observations, errors: Errors | None, criterion: str
) -> None:
    if not isinstance(as_cost(with_scale(cost, 1.0), observations), Separable):
        raise ValueError(
            "cost is a plain function, which only representer takes; for smooth, subclass "
            "js.costs.Separable or js.costs.Residual"
        )
    if isinstance(cost, Residual):
        return
    name = type(cost).__name__
    if errors is not None:
        raise ValueError(f"yerr cannot be given with {name}, which fixes the noise itself")
    if criterion != "reml":
        raise ValueError(f'criterion is {criterion!r}, but {name} takes only "reml"')
    if observations.y.ndim > 1:
        raise ValueError(
            f"y has channels, but with {name} each would have its own band; use jax.vmap"
        )


@eqx.filter_jit
def _choose(
    request: Request, errors: Errors | None, cost: Separable | None, criterion: str, keeps_lam: bool
) -> tuple[Choice, Array, Array | None]:
    """The choice for a quadratic model, the cost's own λ, and the noise's robust scale."""
    problem, cost = set_up(request), in_working_precision(cost)
    if cost is not None and not isinstance(cost, Residual):
        choice = choose_by_laplace(problem, cost, keeps_lam)
        return _marked(choice, choice.lam, None)
    if errors is not None and errors.sharpness.ndim:
        blocks = request.observations.blocks
        parts = split_rows(errors.sharpness, [block.count for block in blocks])
        rows = [
            jnp.tile(part, block.size // block.count)
            for block, part in zip(blocks, parts, strict=True)
        ]
        errors = errors._replace(sharpness=problem.design.arrange(jnp.concatenate(rows)))
    code = first_failure(problem.code, check_spare(problem, errors))
    problem, errors, cost = detach_if_failed((problem.replace(code=code), errors, cost), code)
    if cost is None:
        choice = choose(problem, criterion, errors, keeps_lam)
        return _marked(choice, choice.lam, None)
    assert isinstance(cost, Residual)
    choice, (sigma, gain) = choose_robustly(problem, cost, criterion, errors, keeps_lam)
    return _marked(choice, problem.lam if keeps_lam else choice.lam * gain, sigma)


def _marked(choice: Choice, lam: Array, sigma: Array | None) -> tuple[Choice, Array, Array | None]:
    marked, lam, sigma = nan_if_failed((choice._replace(code=None), lam, sigma), choice.code)
    return marked._replace(code=choice.code), lam, sigma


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


def _with_errors(weights: Leaf, yerr: Leaf) -> tuple[Leaf, Errors, Any]:
    """Weights of the same size as before that also follow yerr, and whether yerr is valid."""
    xp = namespace(weights, yerr)
    holds = (yerr > 0) | (weights == 0)
    require(
        holds if yerr.ndim else holds.all(),
        yerr,
        "yerr",
        "it must be positive, or have a weight of 0",
    )
    counts = (weights > 0) & (yerr > 0) & (yerr < np.inf)
    precision = xp.where(counts, 1 / xp.where(counts, yerr, 1) ** 2, 0)
    variance = xp.where(
        xp.any(counts),
        xp.sum(counts.astype(yerr.dtype)) / xp.sum(xp.where(xp.any(counts), precision, 1)),
        1,
    )
    return weights * variance * precision, Errors(variance, variance * precision), xp.all(holds)


def _padded(errors: Errors, count: int) -> Errors:
    variance, sharpness = (x.astype(real_dtype()) for x in errors)
    is_short = sharpness.ndim and len(sharpness) < count
    padded: Leaf = pad(sharpness, count, 0) if is_short else sharpness
    return Errors(variance, padded)
