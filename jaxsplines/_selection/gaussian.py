"""Choosing λ and the noise level of a Gaussian model."""

from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.arrays import as_real, epsilon, real_dtype, safe_divide
from .._jax.reductions import max_abs, total
from .._jax.series import scale_rows
from .._jax.status import OK, Code, StatusCode, WithStatus, fail_unless, first_failure
from .._jax.weights import discounted
from .._model.likelihood import RowTotals
from .._model.model import Model, flat_dimensions
from .._solvers.interface import Design
from .criteria import CondensedReml, CrossValidation, Reml, StatedErrors
from .lam_range import log_lam_range, ordinary_weight, typical_weight
from .scatter import lam_and_scatter, scatter_at_lam
from .search import Box, Trial, best_trial, guess_by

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
) -> WithStatus[Hyperparameters]:
    """Searches for λ, unless the model's is kept, and for the scatter beyond stated errors."""
    model, errors = _with_weights_in_range(model, errors)
    model, floor, unit = _standardised(model, errors)
    if errors is not None:
        errors = errors._replace(variance=errors.variance / unit**2)
    lam, scatter, code = model.lam, as_real(0), OK

    def by_criterion(model: Model[Design], noise: Array | None = None) -> Trial:
        arguments = model, RowTotals.of(model.weights), floor
        is_reml, is_gcv = (goal.criterion == name for name in ("reml", "gcv"))
        criterion = Reml(*arguments) if is_reml else CrossValidation(*arguments, is_gcv)
        if goal.keeps_lam:
            return criterion(as_real(np.zeros(0)), False)
        low, high = (end[None] for end in log_lam_range(model, noise, may_interpolate))
        box = Box.gridded(low, high, (_STARTS,))
        if isinstance(criterion, Reml):
            box = box._replace(guess=_scouted(*jax.lax.stop_gradient((criterion, box))))
        return best_trial(criterion, box)

    if errors is None:
        found = by_criterion(model)
        lam, scale = lam if goal.keeps_lam else jnp.exp(found.x[0]), found.derived
        code = found.code
    else:
        (lam, scatter), code = (
            scatter_at_lam(model, errors)
            if goal.keeps_lam
            else lam_and_scatter(model, errors, _STARTS, may_interpolate)
        )
        noise = errors.variance * (1 + scatter)
        if not goal.keeps_lam and goal.criterion != "reml":
            found = by_criterion(
                model.replace(weights=errors.weights(model.weights, scatter)), noise
            )
            lam, code = jnp.exp(found.x[0]), first_failure(code, found.code)
        scale = noise / lam

    scale = jnp.maximum(scale * unit**2, np.finfo(real_dtype()).tiny)
    return WithStatus(Hyperparameters(lam, scale, scatter), first_failure(model.code, code))


def _scouted(reml: Reml, box: Box) -> Float[Array, " d"] | None:
    """A guess at log λ from condensed data, or NaN if they hide something."""
    model = reml.model
    y = model.y.reshape(len(model.y), -1)
    data = model.term.condensed(model.weights, y) if model.gamma2 is None else None
    if data is None:
        return None
    n_spare = y.shape[1] * (reml.totals.n_active - flat_dimensions(model))
    guess = guess_by(CondensedReml(data, n_spare, reml.floor), box)
    return jnp.where(data.is_faithful, guess, np.nan)


def check_spare(model: Model[Design], errors: StatedErrors | None) -> StatusCode:
    """Without stated errors, the noise shows only in what the flat priors cannot fit."""
    if errors is not None:
        return OK
    return fail_unless(total(as_real(model.weights > 0)) > flat_dimensions(model), Code.TOO_FEW)


def _with_weights_in_range(
    model: Model[Design], errors: StatedErrors | None
) -> tuple[Model[Design], StatedErrors | None]:
    """A likelihood's rounding grows with the heaviest weight, which has long since pinned the fit.

    So the search caps the precision of error bars, and of a few weights: many would set the noise.
    """
    if model.term.has_one_weight:
        return model, errors
    most = 0.01 / epsilon()
    if errors is not None:
        precision = jnp.minimum(errors.relative_precision, most)
        weights = safe_divide(model.weights, errors.relative_precision) * precision
        return model.replace(weights=weights), errors._replace(relative_precision=precision)
    cap = most * typical_weight(model.weights)
    n_heavy, count = (total(as_real(model.weights > bound)) for bound in (cap, 0))
    cap = jnp.where(n_heavy <= jnp.maximum(count / 50, 3), cap, np.inf)
    return model.replace(weights=jnp.minimum(model.weights, cap)), None


def _standardised(
    model: Model[Design], errors: StatedErrors | None
) -> tuple[Model[Design], Array, Array]:
    """The data without their unit and, where that changes nothing, without their mean.

    Also the sum of squares below which they are rounding, and the unit.
    """
    design, y = model.term, model.y
    weights = model.weights[:, None] if model.has_channels else model.weights

    def size_of(y: Array) -> Array:
        return max_abs(y if design.has_one_weight else discounted(y, model.weights))

    magnitude = size_of(y)
    if 0 in design.operator.null_frequencies and all(b.keeps_constants for b in design.blocks):
        mean = safe_divide(
            model.each_channel(lambda y: total(model.weights * y), y), total(model.weights)
        )
        y = jnp.where(weights > 0, y - mean[None], 0)
    unit = jnp.maximum(size_of(y), epsilon() * magnitude)
    unit = unit if errors is None else jnp.maximum(unit, jnp.sqrt(max_abs(errors.variance)))
    unit = jnp.where(unit > 0, unit, 1)
    model = model.replace(y=y / unit)
    return model, rounding_floor(model, jnp.maximum(magnitude / unit, 1)), unit


def rounding_floor(model: Model[Design], magnitude: ArrayLike) -> Float[Array, ""]:
    """For data of size 1 that were rounded when they had this magnitude."""
    weights = model.weights
    if not model.term.has_one_weight:
        weights = jnp.minimum(weights, ordinary_weight(weights))
    squares = scale_rows(jnp.sqrt(jax.lax.stop_gradient(weights)), model.y) ** 2
    squares = jnp.sum(squares, axis=1) if model.has_channels else squares
    return total(epsilon() * squares + weights * (epsilon() * magnitude) ** 2 / 16)
