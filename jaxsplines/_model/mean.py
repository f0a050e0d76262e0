"""Evaluating the posterior mean of a solved model. Each function is compiled by itself."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.arrays import Leaf, as_real, nan_unless
from .._jax.series import scale_rows
from .._jax.status import WithStatus
from .._measurements.blocks import Block, Points, Windows
from .._measurements.modes import decode
from .._operators.algebra import Operator
from .._operators.base import null_harmonics
from .._solvers.interface import Solution
from .covariates import SolutionWithEffects
from .solved import SolvedModel

Filters: TypeAlias = tuple[Operator, ...]

# Replaces a width of zero. The integral is still zero, and its derivative in the width, f(start),
# becomes the mean of f over this many periods.
_EMPTY_WINDOW = 1e-6


@jax.jit
def measurements_of(solved: SolvedModel, block: Block) -> WithStatus[Array]:
    """Any measurements of f, with NaN for those whose positions are not usable."""
    values, code = solved.evaluate(solved.design.predict, block.cleaned())
    values = solved.plus_constant(values, block.of_constant)
    return WithStatus(nan_unless(block.is_usable(), values), code)


@jax.jit(static_argnames="derivative")
def values_of(
    solved: SolvedModel, filters: Filters, phase: Float[Leaf, " q"], *, derivative: int
) -> WithStatus[Array]:
    return measurements_of(solved, Points(phase, derivative, filters=filters))


@jax.jit
def integrals_of(
    solved: SolvedModel, filters: Filters, start: Float[Leaf, " q"], width: Float[Leaf, " q"]
) -> WithStatus[Array]:
    """Integrals of the filtered f from `start` to `start + width`. A width may be negative."""
    size = jnp.where(width == 0, _EMPTY_WINDOW, jnp.where(width < 0, -width, width))
    windows = Windows(jnp.where(width < 0, start + width, start), size, filters=filters)
    means, code = measurements_of(solved, windows)
    return WithStatus(scale_rows(width, means), code)


@jax.jit
def fourier_of(solved: SolvedModel, filters: Filters, k: Float[Leaf, " q"]) -> WithStatus[Array]:
    series, code = solved.evaluate(solved.design.fourier, as_real(k))
    gain = Points(k, filters=filters).gain(k)
    return WithStatus(scale_rows(gain, solved.plus_constant(series, lambda: k == 0)), code)


@jax.jit
def coefficients_of(solved: SolvedModel) -> WithStatus[Array]:
    """a, the coefficients of the kernels, in multiples of the model's unit."""
    rows = solved.unitless().rows(lambda one: one.coefficients)
    return WithStatus(decode(solved.design.blocks, rows, "coefficients"))


@jax.jit
def null_coefficients_of(solved: SolvedModel) -> WithStatus[Array]:
    """b, the coefficients of the null modes: 1, and √2 cos and √2 sin at each other harmonic."""
    harmonics = null_harmonics(solved.design.operator)

    def of_channel(solution: Solution) -> WithStatus[Array]:
        if not harmonics:
            return WithStatus(as_real(jnp.zeros(0)))
        series, code = solved.design.fourier(solution, as_real(np.array(harmonics)))
        pairs = [
            [c.real] if k == 0 else [2**0.5 * c.real, -(2**0.5) * c.imag]
            for k, c in zip(harmonics, series, strict=True)
        ]
        return WithStatus(jnp.stack([b for pair in pairs for b in pair]), code)

    b, code = solved.evaluate(of_channel)
    return WithStatus(solved.plus_constant(b, lambda: jnp.arange(len(b)) == 0), code)


@jax.jit
def effects_of(solved: SolvedModel) -> WithStatus[Array]:
    """β for the user's covariates. A model that has none has an empty one."""
    units = solved.model.covariate_units

    def of_channel(solution: Solution) -> WithStatus[Array]:
        if not isinstance(solution, SolutionWithEffects):
            return WithStatus(as_real(jnp.zeros(0)))
        return WithStatus(solution.effects / (1 if units is None else units.spreads))

    return solved.evaluate(of_channel)


@jax.jit
def roughness_of(solved: SolvedModel) -> WithStatus[Array]:
    """‖Lf‖², in multiples of the square of the model's unit."""
    return solved.unitless().evaluate(solved.design.roughness)


@jax.jit
def error_estimate_of(solved: SolvedModel) -> WithStatus[Array]:
    """The solver's bound on the error in f from truncating its series; zero if it is exact."""

    def estimate(solution: Solution) -> Array:
        return as_real(0) if solution.error is None else solution.error

    return WithStatus(solved.model.in_unit(solved.model.each_channel(estimate, solved.solution)))
