"""The compiled program of a fit on the torus: it checks traced input, chooses λ, and solves."""

import functools
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._inputs.callables import Wrapped
from .._inputs.known import jit_on_views
from .._jax.arrays import Leaf, as_complex, as_real, safe_divide
from .._jax.control import varying_alike
from .._jax.reductions import max_abs
from .._jax.status import (
    OK,
    Code,
    StatusCode,
    WithStatus,
    as_array_code,
    detach_if_failed,
    fail_unless,
    first_failure,
    merge_channel_codes,
    zeros_if_failed,
)
from .._model.newton import in_working_precision
from ._band import resized
from ._cost import solve_with_cost
from ._forward import Normal, weighted
from ._operators import Operator
from ._problem import Design, checked_data, each
from ._reml import Likelihood, search
from ._system import dot, solve, times
from ._truncation import Truncation, check_truncation, truncation

# What is estimated from the data besides f. Each includes those before it.
Unknown: TypeAlias = Literal["nothing", "noise", "lam", "operator"]


class Inputs(NamedTuple):
    """A problem on the unit torus.

    Attributes:
        y: The data less `baseline`, with a channel axis even if the user's have none.
        baseline: A constant for each channel, which is taken out only if the fit is free to add it.
        is_usable: The rows that have a position.
    """

    design: Design
    y: Inexact[Leaf, "channel m ..."]
    baseline: Inexact[Leaf, " channel"] | None
    is_usable: Bool[Leaf, " m"]
    cost: Wrapped | None


class Outputs(NamedTuple):
    """The parts of a fit. If it failed, the coefficients are zero.

    Attributes:
        operator: L, if it was learned.
        variance: That of each real part of the noise in a row of weight 1, if it was estimated.
        truncation: It is None if the user gave the band.
        code: It is here too, since the retry loop keeps the code of a `WithStatus` to itself.
    """

    coefficients: Inexact[Array, "channel ..."]
    fitted: Inexact[Array, "channel m ..."]
    n_steps: Int[Array, ""]
    log_lam: Float[Array, ""]
    operator: Operator | None
    variance: Float[Array, ""] | None
    truncation: Truncation | None
    code: Int[Array, ""]


@functools.partial(jit_on_views, static_argnums=(1, 2))
def fit(inputs: Inputs, unknown: Unknown, is_truncated: bool) -> WithStatus[Outputs]:
    inputs = varying_alike(inputs)
    design = inputs.design.checked()
    normal = design.normal()
    y, code = checked_data(inputs.y, design.weights)
    code = first_failure(design.code, design.check_null_space(normal), code)
    y, n_free, variance = zeros_if_failed(y, code), _n_free(design, y), None
    searches = unknown in ("lam", "operator")
    if unknown != "nothing":
        code = first_failure(code, fail_unless(n_free > 0, Code.TOO_FEW))

    if inputs.cost is None:
        curvature = None
        b = each(design.right_hand_side, y)
        if searches:
            design, code = _search(design, normal, y, b, n_free, unknown == "operator", code)
        system = design.system(normal)
        solved = each(lambda b: solve(system, b), b)
        fitted = each(design.measure, solved.u)
        pull = each(functools.partial(weighted, design.weights), y - fitted)
        if unknown != "nothing":
            penalty = dot(solved.u, times(system.penalty[None], solved.u))
            variance = safe_divide(dot(y - fitted, pull) + penalty, n_free)
    else:
        cost = in_working_precision(inputs.cost).unwrap()
        solved, fitted, pull, curvature = each(lambda y: solve_with_cost(design, cost, y, code), y)
    code, estimate = first_failure(code, merge_channel_codes(solved.code)), None

    if is_truncated:

        def of_channel(u: Array, pull: Array, curvature: Array | None) -> Truncation:
            local = design if curvature is None else design.replace(weights=curvature)
            matrix = local.system(normal if curvature is None else local.normal())
            return truncation(*jax.lax.stop_gradient((local, matrix, u, pull)), searches)

        estimates = each(of_channel, solved.u, pull, curvature)
        estimate = jax.tree.map(jnp.max, estimates)
        code = first_failure(code, check_truncation(design, estimate))

    coefficients = each(design.band.to_fourier, solved.u)
    if (baseline := inputs.baseline) is not None:
        gain = detach_if_failed(design.forward, code).of_constant()
        means = safe_divide(as_complex(baseline), gain).reshape(-1, *(1,) * len(design.band.modes))
        coefficients += resized(means, coefficients.shape)
        fitted += jnp.asarray(baseline)[:, None]
    has_value = jnp.expand_dims(inputs.is_usable & (code == OK), (0, *range(2, y.ndim)))
    outputs = Outputs(
        zeros_if_failed(coefficients, code),
        jnp.where(has_value, fitted, np.nan),
        jnp.max(solved.n_steps),
        design.log_lam,
        design.operator if unknown == "operator" else None,
        variance,
        estimate,
        as_array_code(code),
    )
    return WithStatus(outputs, outputs.code)


def _n_free(design: Design, y: Inexact[Array, "channel m ..."]) -> Float[Array, ""]:
    """The real data, less the real unknowns that have no penalty."""
    n_data = jnp.count_nonzero(design.weights) * y[0, 0].size * (1 if design.has_real_data else 2)
    n_null = jnp.count_nonzero(design.operator._on(design.band).is_null) * design.band.n_parts
    return as_real(len(y) * (n_data - n_null))


def _search(
    design: Design,
    normal: Normal,
    y: Array,
    b: Array,
    n_free: Array,
    learns_operator: bool,
    code: StatusCode,
) -> WithStatus[Design]:
    """REML does not depend on the unit of y, so it gets one in which no square overflows."""
    factor = safe_divide(1, max_abs(b) / jnp.sqrt(jnp.sum(design.weights)))
    factor = jax.lax.stop_gradient(jnp.where(factor > 0, factor, 1))
    scaled = times(factor, y)
    sum_of_squares = dot(scaled, each(functools.partial(weighted, design.weights), scaled))
    return search(
        Likelihood(design, normal, times(factor, b), sum_of_squares, n_free, learns_operator), code
    )
