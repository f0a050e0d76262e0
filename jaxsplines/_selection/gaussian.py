"""Choosing λ and the noise level of a Gaussian model."""

from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.arrays import as_real, divide, epsilon, real_dtype
from .._core.reductions import largest, total
from .._core.status import OK, Answer, Code, StatusCode, first_failure, unless
from .._model.likelihood import RowTotals
from .._model.model import Model, flat_dimensions
from .._solvers.interface import Design
from .criteria import CrossValidation, Reml, RemlWithScatter, StatedErrors
from .lam_range import log_lam_range, ordinary_weight
from .search import Box, Trial, best_trial

CriterionName: TypeAlias = Literal["reml", "gcv", "loo"]

_STARTS = 36


class Hyperparameters(NamedTuple):
    """The prior has covariance scale · h, and the noise has variance scale · λ / w.

    Attributes:
        scatter: The variance added to yerr², as a multiple of `StatedErrors.variance`.
    """

    lam: Float[Array, ""]
    scale: Float[Array, ""]
    scatter: Float[Array, ""]


class Goal(NamedTuple):
    """What `smooth` was asked for, which is static. `keeps_lam` is True if λ was given."""

    criterion: CriterionName
    keeps_lam: bool


def choose(
    model: Model[Design],
    errors: StatedErrors | None,
    goal: Goal,
    may_interpolate: Bool[Array, ""] | None = None,
) -> Answer[Hyperparameters]:
    """Searches for λ, unless the model's is kept, and for the scatter beyond stated errors."""
    model, floor, unit = _standardised(model, errors)
    if errors is not None:
        errors = errors._replace(variance=errors.variance / unit**2)
    lam, scatter, code = model.lam, as_real(0), OK
    ends = log_lam_range(model, errors and errors.variance, may_interpolate)
    low, high = (end[None] for end in ends)

    def by_criterion(model: Model[Design]) -> Trial:
        arguments = model, RowTotals.of(model.weights), floor
        is_reml, is_gcv = (goal.criterion == name for name in ("reml", "gcv"))
        criterion = Reml(*arguments) if is_reml else CrossValidation(*arguments, is_gcv)
        if goal.keeps_lam:
            return criterion(low[:0], False)
        return best_trial(criterion, Box.gridded(low, high, (_STARTS,)))

    if errors is None:
        found = by_criterion(model)
        lam, scale = lam if goal.keeps_lam else jnp.exp(found.x[0]), found.derived
    else:
        most = largest_inflation(model, errors)[None]
        if goal.keeps_lam:
            box = Box.gridded(jnp.zeros_like(most), most, (9,))
        else:
            ends = jnp.pad(low, (0, 1)), jnp.concatenate([high, most])
            box = Box.gridded(*ends, (_STARTS, 3), np.array([np.inf, 0.5]))
        found = best_trial(RemlWithScatter(model, errors), box)
        scatter = jnp.expm1(found.x[-1])
        if not goal.keeps_lam:
            if goal.criterion != "reml":
                scattered = model.replace(weights=errors.weights(model.weights, scatter))
                code, found = found.code, by_criterion(scattered)
            lam = jnp.exp(found.x[0])
        scale = errors.variance * (1 + scatter) / lam

    scale = jnp.maximum(scale * unit**2, np.finfo(real_dtype()).tiny)
    return Answer(Hyperparameters(lam, scale, scatter), first_failure(model.code, code, found.code))


def largest_inflation(model: Model[Design], errors: StatedErrors) -> Float[Array, ""]:
    """A log(1 + scatter) at which the noise alone would explain more than all the data."""
    squares = total(model.y**2) / total(as_real(model.weights > 0))
    heaviest = largest(divide(model.weights, errors.relative_precision))
    return jax.lax.stop_gradient(1 + jnp.log1p(4 * squares * heaviest / errors.variance))


def check_spare(model: Model[Design], errors: StatedErrors | None) -> StatusCode:
    """Without stated errors, the noise shows only in what the flat priors cannot fit."""
    if errors is not None:
        return OK
    return unless(total(as_real(model.weights > 0)) > flat_dimensions(model), Code.TOO_FEW)


def _standardised(
    model: Model[Design], errors: StatedErrors | None
) -> tuple[Model[Design], Array, Array]:
    """The data without their unit and, where that changes nothing, without their mean.

    Also the sum of squares below which they are rounding, and the unit.
    """
    design, y = model.term, model.y
    weights = model.weights[:, None] if model.has_channels else model.weights
    magnitude = largest(y)
    if 0 in design.operator.null_frequencies and all(b.keeps_constants for b in design.blocks):
        mean = divide(
            model.each_channel(lambda y: total(model.weights * y), y), total(model.weights)
        )
        y = jnp.where(weights > 0, y - mean[None], 0)
    unit = jnp.maximum(largest(y), epsilon() * magnitude)
    unit = unit if errors is None else jnp.maximum(unit, jnp.sqrt(largest(errors.variance)))
    unit = jnp.where(unit > 0, unit, 1)
    model = model.replace(y=y / unit)
    return model, rounding_floor(model, jnp.maximum(magnitude / unit, 1)), unit


def rounding_floor(model: Model[Design], magnitude: ArrayLike) -> Float[Array, ""]:
    """For data of size 1 that were rounded when they had this magnitude."""
    squares = jnp.sum(model.y**2, axis=1) if model.has_channels else model.y**2
    weights = jnp.minimum(model.weights, ordinary_weight(model.weights))
    return total(weights * (epsilon() * squares + (epsilon() * magnitude) ** 2 / 16))
