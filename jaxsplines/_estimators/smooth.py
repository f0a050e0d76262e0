"""The main job: a fit whose amount of smoothing and noise level are found from the data."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import Leaf, is_known, namespace, real_dtype
from .._core.clock import Clock
from .._core.inputs import as_nonnegative, is_zero, require
from .._core.padding import pad
from .._core.status import detach_if_failed, first_failure, nan_if_failed
from .._measurements.blocks import split_rows
from .._measurements.combined import as_measurements
from .._operators.base import Operator, require_operator
from .._operators.polynomial import D
from .bridge import GaussianBridge
from .criteria import CRITERIA, Choice, Errors, check_spare, choose, with_scatter
from .observations import as_data, as_weights, observe, per_measurement
from .posterior import Posterior
from .problem import Request, make_request, set_up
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
        cost: One of `js.costs`, for outliers, counts or labels.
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
    request = make_request(
        operator,
        observe(measurements, y, weights, clock),
        lam,
        np.zeros(()),
        solver=None,
        is_valid=is_valid,
        also_known=errors,
    )
    padded = None if errors is None else _padded(errors, request.observations.count)
    choice, solver = run(
        request, lambda r: _choose(r, padded, criterion, keeps_lam), lambda c: c.code
    )
    choice = jax.device_get(choice) if is_known(choice) else choice

    observations = request.observations
    if errors is not None and padded is not None:
        weights = with_scatter(weights, errors.sharpness, choice.scatter.astype(weights.dtype))
        scattered = with_scatter(observations.weights, padded.sharpness, choice.scatter)
        observations = dataclasses.replace(observations, weights=scattered)
    request = dataclasses.replace(
        request, observations=observations, lam=choice.lam, solver=solver, code=choice.code
    )
    xp = namespace(weights, choice)
    noise = xp.where(
        weights > 0, choice.scale * choice.lam / xp.where(weights > 0, weights, 1), np.inf
    )
    prior = GaussianBridge(operator, 0.0, scale=choice.scale, period=clock)
    return Posterior(
        quadratic_spline(request, clock, count), prior, choice.lam, noise, None, weights
    )


@jax.jit(static_argnums=(2, 3))
def _choose(request: Request, errors: Errors | None, criterion: str, keeps_lam: bool) -> Choice:
    problem = set_up(request)
    if errors is not None and errors.sharpness.ndim:
        blocks = request.observations.blocks
        parts = split_rows(errors.sharpness, [block.count for block in blocks])
        rows = [
            jnp.tile(part, block.size // block.count)
            for block, part in zip(blocks, parts, strict=True)
        ]
        errors = errors._replace(sharpness=problem.design.arrange(jnp.concatenate(rows)))
    code = first_failure(problem.code, check_spare(problem, errors))
    problem, errors = detach_if_failed((problem, errors), code)
    choice = choose(problem, criterion, errors, keeps_lam)
    return Choice(*nan_if_failed(choice[:3], code), code)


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
    return Errors(
        variance,
        pad(sharpness, count, 0) if sharpness.ndim and len(sharpness) < count else sharpness,
    )
