"""The compiled program of a sparse fit: it checks traced input, searches, and differentiates."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from .._inputs.known import jit_on_views
from .._jax.arrays import Leaf, as_real, epsilon
from .._jax.control import varying_alike
from .._jax.devices import sequential_under_vmap
from .._jax.status import (
    OK,
    Code,
    StatusCode,
    WithStatus,
    as_array_code,
    detach_if_failed,
    fail_unless,
    first_failure,
    nan_if_failed,
    zeros_if_failed,
)
from .._measurements.blocks import Block, split_rows
from .._measurements.modes import decode, encode
from .._model.null_space import check_null_space, null_basis
from .._model.prepare import active_rows
from .._operators.algebra import Polynomial, polynomial_coefficients
from .._operators.base import has_valid_parameters, null_harmonics, null_size
from ._anywhere import Anywhere
from ._at_samples import AtSamples
from ._atoms import Atoms, Green
from ._path import best_point, lam_scale
from ._peaks import Arcs
from ._problem import PathPoint, PhaseFunction, Piecewise, Problem


class Inputs(NamedTuple):
    """A problem on the unit circle, with y = (the user's y - `baseline`) / `unit`.

    Attributes:
        greens: One for each block, or none if the knots lie at the samples.
        lam: None if it is to be found.
        resolution: Phases that are this close differ only by rounding.
        code: The status of the traced period.
    """

    operator: Polynomial
    blocks: tuple[Block, ...]
    greens: tuple[WithStatus[Green], ...]
    y: Inexact[Leaf, " m"]
    weights: Float[Leaf, " m"]
    lam: Float[Leaf, ""] | None
    resolution: Float[Leaf, ""]
    baseline: Float[Leaf, ""] | None
    unit: Float[Leaf, ""] | None
    period: Float[Leaf, ""]
    code: Int[Leaf, ""]


class Outputs(NamedTuple):
    """The parts of a `SparseSpline`. `lam` and `gap` are in the units of the inputs.

    `code` is repeated here, because `run_with_retries` returns only the value.
    """

    phases: Float[Array, " slot"]
    knots: Float[Array, " slot"]
    jumps: Float[Array, " slot"]
    null_coefficients: Float[Array, " null"]
    fitted: Inexact[Array, " m"]
    lam: Float[Array, ""]
    gap: Float[Array, ""]
    n_knots: Int[Array, ""]
    n_active: Int[Array, ""]
    certificate: PhaseFunction
    piecewise: Piecewise | None
    code: Int[Array, ""]


@functools.partial(jit_on_views, static_argnums=(1,))
def fit(inputs: Inputs, max_knots: int) -> WithStatus[Outputs]:
    inputs = varying_alike(inputs)
    (blocks, y, weights, lam), input_code = _checked(inputs)
    operator = inputs.operator

    def search(arguments: tuple[Problem, Array | None]) -> PathPoint:
        problem, lam = arguments[0].for_search(), arguments[1]
        if lam is None:
            return best_point(problem, operator.order, null_size(operator))
        return problem.minimise(lam, problem.without_knots()[0])

    problem = _problem(inputs, blocks, y, weights, max_knots)
    point = sequential_under_vmap(search, jax.lax.stop_gradient((problem, lam)))
    code = as_array_code(first_failure(input_code, point.code))

    # A failed member of a batch must pass no NaN to the gradient in what the members share.
    y, weights, lam = detach_if_failed((problem.y, problem.weights, lam), code)
    problem = problem.replace(y=y, weights=weights)
    if lam is None:
        scale = lam_scale(problem)
        lam = point.lam * (scale / jax.lax.stop_gradient(scale))
    optimality = point.optimality._replace(
        max_eta=jnp.where(code == OK, point.optimality.max_eta, 1)
    )
    solution = problem.solution(
        PathPoint(lam, zeros_if_failed(point.state, code), optimality, code)
    )

    unit = 1 if inputs.unit is None else as_real(inputs.unit)
    baseline = 0 if inputs.baseline is None else as_real(inputs.baseline)
    b = unit * solution.null_coefficients
    b = b if inputs.baseline is None else b.at[0].add(baseline)
    period = as_real(inputs.period)
    knots = jnp.minimum(solution.knots * period, period * (1 - epsilon() / 2))
    fitted = decode(blocks, unit * solution.fitted + baseline)
    n_knots = jnp.count_nonzero(solution.jumps).astype(np.int32)
    if (piecewise := solution.piecewise) is not None:
        piecewise = piecewise.replace(values=unit * piecewise.values + baseline)
    numbers = solution.knots, knots, unit * solution.jumps, b, fitted, lam, point.optimality.gap
    n_active = jnp.count_nonzero(inputs.weights > 0).astype(np.int32)
    outputs = Outputs(
        *nan_if_failed(numbers, code), n_knots, n_active, solution.certificate, piecewise, code
    )
    return WithStatus(outputs, code)


def _checked(inputs: Inputs) -> WithStatus[tuple[tuple[Block, ...], Array, Array, Array | None]]:
    """The blocks, real rows of y, their weights and λ, with placeholders for any that are bad."""
    (y, weights, data_code), lam = active_rows(inputs.y, inputs.weights), inputs.lam
    is_lam_valid = True if lam is None else (lam > 0) & (lam < np.inf)
    codes: list[StatusCode] = [
        inputs.code,
        fail_unless((weights == inputs.weights) & is_lam_valid, Code.BAD_PARAMETER),
        fail_unless(has_valid_parameters(inputs.operator), Code.BAD_OPERATOR),
        *(green.code for green in inputs.greens),
        data_code,
    ]
    blocks, y, weights = encode(inputs.blocks, y, weights)
    masks = split_rows(weights > 0, [block.size for block in blocks])
    codes += [block.check(mask) for block, mask in zip(blocks, masks, strict=True)]
    codes += [
        green.value.check(block, mask)
        for green, block, mask in zip(inputs.greens, blocks, masks, strict=False)
    ]
    blocks = tuple(block.cleaned() for block in blocks)
    code = first_failure(*codes, check_null_space(inputs.operator, blocks, weights > 0, None))
    # With y = 0 the search ends at once.
    y, weights = jnp.where(code == OK, y, 0), jnp.where(code == OK, weights, 1)
    return WithStatus(
        (blocks, y, weights, None if lam is None else jnp.where(is_lam_valid, lam, 1)), code
    )


def _problem(
    inputs: Inputs, blocks: tuple[Block, ...], y: Array, weights: Array, max_knots: int
) -> Problem:
    operator, resolution = inputs.operator, jax.lax.stop_gradient(inputs.resolution)
    if not inputs.greens:
        phase = jnp.concatenate([as_real(block.positions()) for block in blocks])
        factor = as_real(polynomial_coefficients(operator)[-1])
        return AtSamples.of(operator.order, factor, phase, y, weights, resolution)
    atoms = Atoms(blocks, tuple(green.value for green in inputs.greens), null_harmonics(operator))
    arcs = Arcs.of(atoms, resolution + 2 * epsilon())
    return Anywhere(y, weights, atoms, null_basis(atoms.harmonics, blocks), arcs, max_knots)
