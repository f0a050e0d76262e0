"""The compiled program of a fit on the torus: it checks traced input, chooses λ, and solves."""

import functools
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._data.scaling import unit_for
from .._inputs.callables import Wrapped
from .._inputs.known import jit_on_views
from .._jax.arrays import (
    Leaf,
    along_first_axis,
    as_complex,
    as_real,
    in_working_precision,
    safe_divide,
    safe_sqrt,
)
from .._jax.control import varying_alike
from .._jax.reductions import max_abs
from .._jax.status import (
    OK,
    Code,
    StatusCode,
    WithStatus,
    as_array_code,
    fail_unless,
    first_failure,
    merge_channel_codes,
    zeros_if_failed,
)
from ._arrays import dot, each, times, weighted
from ._band import resized
from ._cost import CostFit, solve_with_cost
from ._likelihood import Likelihood
from ._operators import Operator
from ._problem import Problem, checked_data
from ._search import Caveats, search
from ._system import LinearSolution, solve
from ._truncation import Truncation, check_truncation, truncation, with_shell

# What is estimated besides f. "all" includes the operator.
Estimated: TypeAlias = Literal["nothing", "noise", "noise and lam", "all"]


class Inputs(NamedTuple):
    """A problem on the unit torus.

    Attributes:
        y: The data less `baseline`, with a channel axis even if the user's have none.
        baseline: A constant for each channel of samples, which was taken out before rounding.
        has_free_constant: Whether adding a constant to f costs nothing. If so, the least-squares
            constant is taken out of y, which keeps its digits. None skips that.
        is_usable: The rows that have a position.
    """

    problem: Problem
    y: Inexact[Leaf, "channel m ..."]
    baseline: Float[Leaf, " channel"] | None
    has_free_constant: Bool[Leaf, ""] | None
    is_usable: Bool[Leaf, " m"]
    cost: Wrapped | None


class Outputs(NamedTuple):
    """The parts of a fit. If it failed, the coefficients are zero.

    Attributes:
        operator: L, if it was learned.
        noise_std: That of each real part of the noise in a row of weight 1, if it was estimated.
        caveats: Those of the search for λ, if there was one.
        truncation: It is None if the user gave the band.
        code: It is here too, since `run_with_retries` returns only the value.
    """

    coefficients: Inexact[Array, "channel ..."]
    fitted: Inexact[Array, "channel m ..."]
    n_steps: Int[Array, ""]
    log_lam: Float[Array, ""]
    operator: Operator | None
    noise_std: Float[Array, ""] | None
    caveats: Caveats | None
    truncation: Truncation | None
    code: Int[Array, ""]


class _Fit(NamedTuple):
    """The solution for each channel, and the problem with any estimated λ and operator."""

    problem: Problem
    solved: LinearSolution
    fitted: Inexact[Array, "channel m ..."]
    truncations: Truncation | None
    code: StatusCode
    caveats: Caveats | None = None


@functools.partial(jit_on_views, static_argnums=(1,))
def fit(inputs: Inputs, estimated: Estimated) -> WithStatus[Outputs]:
    inputs = varying_alike(inputs)
    problem = inputs.problem.checked()
    y, code = checked_data(inputs.y, problem.weights)
    code = first_failure(problem.code, code)
    y, unit, noise_std = zeros_if_failed(y, code), as_real(1), None
    of_constant = problem.forward.of_constant(len(problem.band.modes))
    offsets = jnp.zeros(len(y), y.dtype)
    if inputs.has_free_constant is not None:
        offsets = jnp.where(
            inputs.has_free_constant, each(lambda y: _offset(problem, of_constant, y), y), 0
        )
        y -= _constant_data(offsets, of_constant, y)
    if estimated != "nothing":
        code = first_failure(code, fail_unless(_n_free(problem, y) > 0, Code.TOO_FEW))
        # The estimates need sums of squares, and so y in a unit near its size.
        y = jax.vmap(weighted, (None, 0))(as_real(problem.weights > 0), y)
        unit = as_real(unit_for(max_abs(y)))
        y = times(1 / unit, y)

    if inputs.cost is None:
        solution = _least_squares(problem, y, code, estimated)
    else:
        solution = _with_cost(problem, y, code, inputs.cost)
    problem, solved, fitted, estimates, code, caveats = solution
    code = first_failure(code, merge_channel_codes(solved.code))
    if (estimate := jax.tree.map(lambda x: jnp.max(x, axis=0), estimates)) is not None:
        code = first_failure(code, check_truncation(problem, estimate))
    if estimated != "nothing":
        penalty = dot(solved.u, times(problem.penalty()[None], solved.u))
        variance = safe_divide(problem.sum_of_squares(y - fitted) + penalty, _n_free(problem, y))
        noise_std = unit * safe_sqrt(variance)

    coefficients, fitted = times(unit, each(problem.band.to_fourier, solved.u)), times(unit, fitted)
    if inputs.baseline is not None:
        offsets += safe_divide(as_real(inputs.baseline), of_constant)
    if inputs.baseline is not None or inputs.has_free_constant is not None:
        means = along_first_axis(as_complex(offsets), coefficients)
        coefficients += resized(means, coefficients.shape)
        fitted += _constant_data(offsets, of_constant, y)
    has_value = jnp.expand_dims(inputs.is_usable & (code == OK), (0, *range(2, y.ndim)))
    outputs = Outputs(
        zeros_if_failed(coefficients, code),
        jnp.where(has_value, fitted, np.nan),
        jnp.max(solved.n_steps),
        problem.log_lam,
        problem.operator if estimated == "all" else None,
        noise_std,
        caveats,
        estimate and estimate._replace(error=unit * estimate.error),
        as_array_code(code),
    )
    return WithStatus(outputs, outputs.code)


def _offset(problem: Problem, of_constant: Array, y: Inexact[Array, "m ..."]) -> Inexact[Array, ""]:
    """The constant f that fits y best. The fit does not depend on it, so it needs no derivative."""
    column = weighted(problem.weights, jnp.broadcast_to(of_constant, y.shape))
    column, of_constant, y = jax.lax.stop_gradient((column, of_constant, y))
    offset = dot(column, y)
    if not problem.band.is_real:
        offset = jax.lax.complex(offset, dot(1j * column, y))
    return times(
        safe_divide(1, dot(column, jnp.broadcast_to(of_constant, y.shape))), offset
    ).astype(y.dtype)


def _constant_data(offsets: Inexact[Array, " channel"], of_constant: Array, y: Array) -> Array:
    return along_first_axis(offsets, y) * jnp.broadcast_to(of_constant, y.shape)


def _n_free(problem: Problem, y: Inexact[Array, "channel m ..."]) -> Float[Array, ""]:
    """The real data, less the real unknowns that have no penalty."""
    n_data = jnp.count_nonzero(problem.weights) * y[0, 0].size * (1 if problem.has_real_data else 2)
    n_null = jnp.count_nonzero(problem.operator._on(problem.band).is_null) * problem.band.n_parts
    return as_real(len(y) * (n_data - n_null))


def _least_squares(problem: Problem, y: Array, code: StatusCode, estimated: Estimated) -> _Fit:
    """The data enter by their sums, which cover the shell too if the band is to be checked."""
    band, searches = problem.band, estimated in ("noise and lam", "all")
    wide_normal = wide_b = None
    weighted_y, wide = jax.vmap(weighted, (None, 0))(problem.weights, y), band.doubled()
    if problem.is_truncated:
        normals, wide_b = each(lambda z: with_shell(problem, z), weighted_y)
        wide_normal = jax.tree.map(lambda x: x[0], normals)  # All channels have the same.
        normal, b = wide_normal.within(band.modes), resized(wide_b, (len(y), *band.modes))
    else:
        normal, b = problem.normal(), each(problem.adjoint, weighted_y)
    code = first_failure(code, problem.check_null_space(normal))
    caveats = None
    if searches:
        sums = normal, y, b, problem.sum_of_squares(y), _n_free(problem, y)
        least_order = _least_order(problem) if estimated == "all" else None
        problem, code, caveats = search(Likelihood(problem, *sums, least_order), code)
    system = problem.system(normal)

    def solve_channel(b: Array, y: Array) -> LinearSolution:
        return solve(system, b, data_residual=Partial(Problem.data_residual, problem, y))

    solved, estimates = each(solve_channel, b, y), None
    fitted = each(problem.measure, solved.u)
    if wide_normal is not None:

        def estimate(u: Array, b: Array, residuals: Array) -> Truncation:
            residual_sums = b - wide_normal.of_unknowns(wide, resized(u, wide.modes))
            arguments = problem, wide_normal, u, residual_sums, residuals if searches else None
            return truncation(*jax.lax.stop_gradient(arguments))

        estimates = each(estimate, solved.u, wide_b, y - fitted)
    return _Fit(problem, solved, fitted, estimates, code, caveats)


def _least_order(problem: Problem) -> float:
    """With the order d / 2 + a, a band of width K is off by about K^(-2a)."""
    if not problem.forward.is_pointwise:  # Images are rougher than any continuous field.
        return 0.25
    return len(problem.band.modes) / 2 + (1 if problem.is_truncated else 0.5)


def _with_cost(problem: Problem, y: Array, code: StatusCode, cost: Wrapped) -> _Fit:
    code = first_failure(code, problem.check_null_space(problem.normal()))
    cost_fits = each(
        lambda y: solve_with_cost(problem, in_working_precision(cost).unwrap(), y, code), y
    )

    def estimate(cost_fit: CostFit) -> Truncation:
        local, cost_fit = jax.lax.stop_gradient((problem, cost_fit))
        local = local.replace(weights=cost_fit.curvature)
        normal, residual_sums = with_shell(local, cost_fit.weighted_residuals)
        return truncation(local, normal, cost_fit.solved.u, residual_sums, None)

    estimates = each(estimate, cost_fits) if problem.is_truncated else None
    return _Fit(problem, cost_fits.solved, cost_fits.fitted, estimates, code)
