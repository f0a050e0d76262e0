"""Choosing λ and the noise level of a quadratic fit: by REML, GCV or leave-one-out."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import as_real, divide, epsilon, real_dtype
from .._core.status import Code, unless
from .._operators.base import null_size
from .belief import evidence
from .lam_range import log_lam_range
from .problem import Problem
from .search import minimise

CRITERIA = ("reml", "gcv", "loo")
_GRID = 36
_LARGEST_SIDE_BY_SIDE = 512


class Errors(NamedTuple):
    """Stated errors. Before any scatter is added, the noise variances are `variance` / w.

    Attributes:
        sharpness: `variance` / yerr², in the design's layout.
    """

    variance: Float[Array, ""]
    sharpness: Float[Array, "..."]


class Choice(NamedTuple):
    """The prior has covariance scale · h, and the noise has variance scale · λ / w.

    Attributes:
        scatter: The variance added to yerr², as a multiple of `Errors.variance`.
    """

    lam: Float[Array, ""]
    scale: Float[Array, ""]
    scatter: Float[Array, ""]
    code: Any


class Given(NamedTuple):
    """A problem whose data are of size 1, and the sum of squares below which they are rounding."""

    problem: Problem
    floor: Float[Array, ""]
    errors: Errors | None


def with_scatter(weights: Any, sharpness: Any, scatter: Any) -> Any:
    """The weights once a variance is added to every yerr², scaled to stay near their size."""
    return weights * (1 + scatter) / (1 + scatter * sharpness)


def choose(problem: Problem, criterion: str, errors: Errors | None, keeps_lam: bool) -> Choice:
    """Searches for λ, unless the problem's is kept, and for the scatter beyond stated errors."""
    given, unit = normalised(problem, errors)
    side_by_side = problem.weights.size <= _LARGEST_SIDE_BY_SIDE
    low, high = (end[None] for end in log_lam_range(problem))
    lam, scatter = problem.lam, as_real(0)

    if given.errors is not None:
        squares = jnp.sum(given.problem.y**2) / as_real(jnp.sum(problem.weights > 0))
        most = jax.lax.stop_gradient(
            1 + jnp.log1p(4 * squares * problem.weights.max() / given.errors.variance)
        )[None]
        if keeps_lam:
            found = minimise(
                reml_with_errors, given, jnp.zeros_like(most), most, (9,), side_by_side
            )
        else:
            box = jnp.append(low, as_real(0)), jnp.concatenate([high, most])
            found = minimise(reml_with_errors, given, *box, (_GRID, 3), side_by_side)
            lam = jnp.exp(found[0])
        scatter = jnp.expm1(found[-1])
        if criterion != "reml" and not keeps_lam:
            weights = with_scatter(problem.weights, given.errors.sharpness, scatter)
            scattered = given._replace(problem=given.problem.replace(weights=weights))
            lam = jnp.exp(
                minimise(_SCORES[criterion], scattered, low, high, (_GRID,), side_by_side)[0]
            )
        scale = given.errors.variance * (1 + scatter) / lam
    elif keeps_lam:
        scale = _SCORES[criterion](given, as_real(jnp.zeros(0)), False)[1][0]
    else:
        log_lam, scale = minimise(_SCORES[criterion], given, low, high, (_GRID,), side_by_side)
        lam = jnp.exp(log_lam)

    scale = jnp.maximum(scale * unit**2, np.finfo(real_dtype()).tiny)
    return Choice(lam, scale, scatter, problem.code)


def check_spare(problem: Problem, errors: Errors | None) -> Any:
    """Without stated errors, the noise shows only in what the null space cannot fit."""
    has_spare = jnp.sum(problem.weights > 0) > null_size(problem.design.operator)
    return unless(has_spare | (errors is not None), Code.TOO_FEW)


def normalised(problem: Problem, errors: Errors | None) -> tuple[Given, Float[Array, ""]]:
    """The data without their unit and, where that changes nothing, without their mean."""
    design, y = problem.design, problem.y
    weights = problem.weights[..., None] if problem.has_channels else problem.weights
    magnitude = jnp.max(jnp.abs(y))
    if 0 in design.operator.null_frequencies and all(
        block.keeps_constants for block in design.blocks
    ):
        axes = tuple(range(problem.weights.ndim))
        mean = divide(jnp.sum(weights * y, axes, keepdims=True), jnp.sum(weights))
        y = jnp.where(weights > 0, y - mean, 0)
    unit = jax.lax.stop_gradient(jnp.maximum(jnp.max(jnp.abs(y)), epsilon() * magnitude))
    unit = jnp.where(unit > 0, unit, 1)
    y = y / unit
    resolution = epsilon() * jnp.maximum(magnitude / unit, 1)
    floor = epsilon() * jnp.sum(weights * y**2) + jnp.sum(weights) * resolution**2 / 16
    errors = None if errors is None else errors._replace(variance=errors.variance / unit**2)
    return Given(problem.replace(y=y), floor, errors), unit


def _at(problem: Problem, log_lam: Float[Array, " n"]) -> tuple[Problem, Array]:
    """The problem at a trial λ, if there is one, and a slight preference for smoother fits.

    That settles plateaus, on which rounding would otherwise pick λ.
    """
    if len(log_lam) == 0:
        return problem, as_real(0)
    return problem.replace(lam=jnp.exp(log_lam[0])), -max(1e-7, 1e4 * epsilon()) * log_lam[0]


def reml(given: Given, x: Float[Array, " d"], is_scouting: Any) -> tuple[Array, Array]:
    """-2 log of the marginal likelihood at its best scale; and x with that scale."""
    problem, preference = _at(given.problem, x)
    log_det, misfit, n_data, n_flat = evidence(problem)
    scale = (jnp.maximum(misfit, 0) + divide(given.floor, problem.lam)) / (n_data - n_flat)
    return log_det + (n_data - n_flat) * jnp.log(scale) + preference, jnp.append(x, scale)


def reml_with_errors(given: Given, x: Float[Array, " d"], is_scouting: Any) -> tuple[Array, Array]:
    """The same in (log λ, log(1 + scatter)). A scout rates the best noise level for its weights."""
    assert given.errors is not None
    problem, preference = _at(given.problem, x[:-1])
    weights = with_scatter(problem.weights, given.errors.sharpness, jnp.expm1(x[-1]))
    log_det, misfit, n_data, n_flat = evidence(problem.replace(weights=weights))
    count, least = n_data - n_flat, given.errors.variance / problem.lam
    best = jnp.log(jnp.maximum(divide(misfit, count * least), 1))
    inflation = jnp.where(is_scouting, best, x[-1])
    scale = least * jnp.exp(inflation)
    value = log_det + count * jnp.log(scale) + misfit / scale + preference
    return value + max(1e-7, 1e4 * epsilon()) * inflation, x.at[-1].set(inflation)


def cross_validation(
    given: Given, x: Float[Array, " d"], is_scouting: Any, *, is_generalised: bool
) -> tuple[Array, Array]:
    """n log of the score, and x with the scale. Residuals are λ a / w, so λ cancels from both."""
    problem, preference = _at(given.problem, x)
    factor, weights = problem.factor(), problem.weights
    slope = factor.influence()[1]
    solution = problem.each_channel(factor.solve, problem.y)
    freedom = jnp.sum(divide(slope, weights))
    a = (solution.coefficients / freedom).reshape(*weights.shape, -1)
    squares, count = jnp.sum(a**2, axis=-1), as_real(jnp.sum(weights > 0))
    generalised = jnp.sum(divide(squares, weights))
    score = (
        count**2 * generalised
        if is_generalised
        else jnp.sum(weights * divide(squares, (slope / freedom) ** 2))
    )
    value = count * jnp.log(score + given.floor) + preference
    scale = generalised * freedom / a.shape[-1] + divide(given.floor, count * problem.lam)
    is_sound = (freedom > 0) & jnp.all(solution.code != Code.SINGULAR)
    return jnp.where(is_sound, value, np.inf), jnp.append(x, scale)


_SCORES = {
    "reml": reml,
    "gcv": functools.partial(cross_validation, is_generalised=True),
    "loo": functools.partial(cross_validation, is_generalised=False),
}
