"""Choosing λ, the prior's scale and the scatter beyond stated errors, for Gaussian noise.

Without stated errors, the scale follows from λ, which a criterion chooses. With them, REML chooses
λ and the scatter together, and another criterion may then choose λ again at that scatter.
"""

from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from .._jax.arrays import along_first_axis, as_real, epsilon, matmul, real_dtype, safe_divide
from .._jax.linalg import inverse_root
from .._jax.reductions import max_abs, total
from .._jax.series import scale_rows
from .._jax.status import OK, WithStatus, first_failure
from .._jax.weights import shrink_negligible_rows
from .._measurements.blocks import has_free_constant
from .._model.likelihood import RowTotals
from .._model.model import Model, each_column, flat_dimensions
from .._solvers.interface import Design
from .criteria import (
    CrossValidation,
    Reml,
    RemlInScaleAndScatter,
    RemlOfSummary,
    RemlWithScatter,
    StatedErrors,
)
from .lam_range import geometric_mean_weight, largest_ordinary_weight, log_lam_range
from .search import Box, Trial, best_trial, guess_from

CriterionName: TypeAlias = Literal["reml", "gcv", "loo"]

# The starts of a search along log λ, or along log(1 + scatter) if λ is given. For D² and 100
# points, λ grows about threefold from one start to the next: finer than a criterion's basins.
_LAM_STARTS, _SCATTER_STARTS = 36, 9
# A datum within this many of its own error bars of zero is noise, however large it is.
_NOISE_BOUND = 6


class Hyperparameters(NamedTuple):
    """The prior has covariance scale · h, and the noise has variance scale · λ / w.

    Attributes:
        scatter: The variance added to yerr², as a multiple of `StatedErrors.variance`.
    """

    lam: Float[Array, ""]
    scale: Float[Array, ""]
    scatter: Float[Array, ""]


class Goal(NamedTuple):
    """What `smooth` was asked for, which is static."""

    criterion: CriterionName
    lam_is_given: bool


def choose_hyperparameters(
    model: Model[Design],
    errors: StatedErrors | None,
    goal: Goal,
    may_interpolate: Bool[Array, ""] | None = None,
) -> WithStatus[Hyperparameters]:
    """The best hyperparameters for the goal. `may_interpolate` is as in `log_lam_range`."""
    model, errors = _with_weights_in_range(model, errors)
    model, floor, unit = _standardised(model, errors)
    if errors is None:
        best = _best_lam(model, floor, goal, None, may_interpolate)
        lam = model.lam if goal.lam_is_given else jnp.exp(best.x[0])
        scale, scatter, code = best.derived, as_real(0), best.code
    else:
        errors = errors._replace(variance=errors.variance / unit**2)
        (lam, scatter), code = _best_scatter(model, errors, goal.lam_is_given, may_interpolate)
        noise = errors.variance * (1 + scatter)
        if not goal.lam_is_given and goal.criterion != "reml":
            scattered = model.replace(weights=errors.weights(model.weights, scatter))
            best = _best_lam(scattered, floor, goal, noise, may_interpolate)
            lam, code = jnp.exp(best.x[0]), first_failure(code, best.code)
        scale = noise / lam
    scale = jnp.maximum(scale * unit**2, np.finfo(real_dtype()).tiny)
    return WithStatus(Hyperparameters(lam, scale, scatter), first_failure(model.code, code))


def _best_lam(
    model: Model[Design],
    floor: Float[Array, ""],
    goal: Goal,
    noise: Float[Array, ""] | None,
    may_interpolate: Bool[Array, ""] | None,
) -> Trial:
    """The goal's criterion at its best log λ, or at the model's λ if that is kept."""
    totals = RowTotals.of(model.weights)
    if goal.criterion == "reml":
        criterion = Reml(model, totals, floor)
    else:
        criterion = CrossValidation(model, totals, floor, goal.criterion == "gcv")
    if goal.lam_is_given:
        return criterion(as_real(np.zeros(0)), is_on_grid=False)
    low, high = (end[None] for end in log_lam_range(model, noise, may_interpolate))
    box = Box.gridded(low, high, (_LAM_STARTS,))
    if goal.criterion == "reml":
        box = box._replace(guess=_guess(*jax.lax.stop_gradient((model, totals, floor, box))))
    return best_trial(criterion, box)


def _guess(
    model: Model[Design], totals: RowTotals, floor: Float[Array, ""], box: Box
) -> Float[Array, " d"] | None:
    """REML's log λ from the solver's summary, if it has one, or NaN if that is not accurate."""
    if model.gamma2 is not None or model.covariates is not None:
        return None
    y = model.y.reshape(len(model.y), -1)
    if (summary := model.term.likelihood_summary(model.weights, y)) is None:
        return None
    residual_dof = y.shape[1] * (totals.n_active - flat_dimensions(model))
    guess = guess_from(RemlOfSummary(summary, residual_dof, floor), box)
    return jnp.where(summary.is_accurate, guess, np.nan)


def _best_scatter(
    model: Model[Design],
    errors: StatedErrors,
    lam_is_given: bool,
    may_interpolate: Bool[Array, ""] | None,
) -> WithStatus[tuple[Array, Array]]:
    """λ and the scatter by REML, which searches over the inflation, log(1 + scatter)."""
    most = largest_inflation(model, errors)
    if lam_is_given:
        box = Box.gridded(jnp.zeros_like(most[None]), most[None], (_SCATTER_STARTS,))
        best = best_trial(RemlWithScatter(model, errors), box)
        return WithStatus((model.lam, jnp.expm1(best.x[0])), best.code)

    def range_at(inflation: Array) -> tuple[Array, Array]:
        scattered = model.replace(weights=errors.weights(model.weights, jnp.expm1(inflation)))
        low, high = log_lam_range(scattered, errors.variance * jnp.exp(inflation), may_interpolate)
        return low - inflation, high - inflation

    # Three lines of starts, from the stated weights to equal ones, each with its own range of λ.
    inflations = most * as_real(np.linspace(0, 1, 3))
    low, high = jax.vmap(range_at)(inflations)
    steps = low[None] + as_real(np.linspace(0, 1, _LAM_STARTS))[:, None] * (high - low)[None]
    box = Box(
        low=jnp.stack([low.min(), as_real(0)]),
        high=jnp.stack([high.max(), most]),
        starts=jnp.stack([steps, jnp.broadcast_to(inflations, steps.shape)], axis=-1),
        widest=as_real(np.array([1, 0.5])),
    )
    best = best_trial(RemlInScaleAndScatter(model, errors), box)
    return WithStatus((jnp.exp(best.x[0] + best.x[1]), jnp.expm1(best.x[1])), best.code)


def largest_inflation(model: Model[Design], errors: StatedErrors) -> Float[Array, ""]:
    """An inflation at which the noise alone has several times the variance of the data."""
    deviations = jnp.abs(scale_rows(jnp.sqrt(model.weights), model.y))
    is_noise = deviations < _NOISE_BOUND * jnp.sqrt(errors.variance)
    y = jnp.where(is_noise, shrink_negligible_rows(model.y, model.weights), model.y)
    mean_square = total(y**2) / total(as_real(model.weights > 0))
    largest_weight = max_abs(safe_divide(model.weights, errors.relative_precision))
    inflation = jnp.log1p(4 * mean_square * largest_weight / errors.variance)
    below_overflow = 0.9 * float(np.log(np.finfo(y.dtype).max))
    return jax.lax.stop_gradient(1 + jnp.minimum(inflation, below_overflow))


def _with_weights_in_range(
    model: Model[Design], errors: StatedErrors | None
) -> tuple[Model[Design], StatedErrors | None]:
    """The model with its largest weights capped, for the search alone.

    The rounding error of a likelihood grows with the largest weight, long after the fit has come
    to interpolate that row. Without error bars, the cap applies only if at most 3 rows or 2 % of
    them exceed it, since more would set the level of the noise.
    """
    if model.term.active_weights_equal:
        return model, errors
    largest_ratio = 0.01 / epsilon()
    if errors is not None:
        precision = jnp.minimum(errors.relative_precision, largest_ratio)
        weights = safe_divide(model.weights, errors.relative_precision) * precision
        return model.replace(weights=weights), errors._replace(relative_precision=precision)
    cap = largest_ratio * geometric_mean_weight(model.weights)
    n_above, count = (total(as_real(model.weights > bound)) for bound in (cap, 0))
    cap = jnp.where(n_above <= jnp.maximum(count / 50, 3), cap, np.inf)
    return model.replace(weights=jnp.minimum(model.weights, cap)), None


def _standardised(
    model: Model[Design], errors: StatedErrors | None
) -> tuple[Model[Design], Array, Array]:
    """The model with data of size 1, its `rounding_floor`, and what the data were divided by.

    The criteria do not depend on the data's mean, if constants are in the null space, nor on any
    combination of the covariates. Both are removed first, to keep the digits of the rest.
    """
    design, y = model.term, model.y

    def size_of(y: Array) -> Array:
        return max_abs(
            y if design.active_weights_equal else shrink_negligible_rows(y, model.weights)
        )

    def centred(rows: Array) -> Array:
        if not has_free_constant(design.operator, design.blocks):
            return rows
        mean = safe_divide(
            each_column(lambda x: total(model.weights * x), rows), total(model.weights)
        )
        return _in_active_rows(rows - mean[None], model.weights)

    magnitude, y = size_of(y), centred(y)
    if model.covariates is not None:
        columns = centred(_in_active_rows(model.covariates, model.weights))
        y -= matmul(columns, _least_squares(*jax.lax.stop_gradient((columns, y, model.weights))))
    unit = jnp.maximum(size_of(y), epsilon() * magnitude)
    unit = unit if errors is None else jnp.maximum(unit, jnp.sqrt(max_abs(errors.variance)))
    unit = jnp.where(unit > 0, unit, 1)
    model = model.replace(y=y / unit)
    return model, rounding_floor(model, jnp.maximum(magnitude / unit, 1)), unit


def _in_active_rows(rows: Float[Array, "m ..."], weights: Float[Array, " m"]) -> Array:
    return jnp.where(along_first_axis(weights > 0, rows), rows, 0)


def _least_squares(
    columns: Float[Array, "m p"], y: Float[Array, "m ..."], weights: Float[Array, " m"]
) -> Float[Array, "p ..."]:
    """The coefficients of a weighted regression, or zeros if it is singular."""
    weighted = scale_rows(weights, columns).T
    (root, _), code = inverse_root(matmul(weighted, columns))
    return jnp.where(code == OK, matmul(root, matmul(root.T, matmul(weighted, y))), 0)


def rounding_floor(model: Model[Design], magnitude: ArrayLike) -> Float[Array, ""]:
    """The weighted sum of squared residuals that rounding alone explains, for data of size 1.

    It has a term for the solver's rounding, and one for that of the data when, before their mean
    was removed, they had this magnitude.
    """
    weights = model.weights
    if not model.term.active_weights_equal:
        weights = jnp.minimum(weights, largest_ordinary_weight(weights))
    squares = scale_rows(jnp.sqrt(jax.lax.stop_gradient(weights)), model.y) ** 2
    squares = jnp.sum(squares, axis=1) if model.has_channels else squares
    return total(epsilon() * squares + weights * (epsilon() * magnitude) ** 2 / 16)
