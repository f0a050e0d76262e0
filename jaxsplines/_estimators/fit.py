"""A solved problem, and the compiled questions that can be put to it."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core.arrays import Leaf, as_real
from .._core.series import by_row
from .._core.status import detach_if_failed, first_failure, nan_if_failed
from .._measurements.blocks import Block, Points, Windows
from .._measurements.modes import decode
from .._operators.base import null_harmonics
from .._solvers.interface import Solution
from .problem import Problem, Request, set_up


class Fit(eqx.Module):
    """A problem with its solution, whose channels, if it has any, are on the last axis."""

    problem: Problem
    solution: Solution
    code: Int[Array, ""]

    @staticmethod
    def of(problem: Problem, solution: Solution, *codes: Any) -> "Fit":
        return Fit(problem, solution, first_failure(problem.code, *codes, jnp.max(solution.code)))

    def ask(self, question: Any, *arguments: Any) -> Any:
        """`question(design, solution, *arguments)` for each channel, and NaN if the fit failed."""
        problem, arguments = self.problem, detach_if_failed(arguments, self.code)
        answer = problem.each_channel(
            lambda one: question(problem.design, one, *arguments), self.solution
        )
        return nan_if_failed(answer, self.code)

    def plus_level(self, values: Array, of_one: Any) -> Array:
        """Adds the constant that was taken from the data, given the answer for the constant 1."""
        if self.problem.level is None:
            return values
        level = jnp.broadcast_to(self.problem.level, values.shape).astype(values.dtype)
        return values + by_row(jnp.broadcast_to(of_one, len(values)).astype(values.dtype), level)

    def fitted(self) -> Array:
        rows = self.ask(lambda design, solution: design.restore(solution.fitted))
        return decode(self.problem.design.blocks, self.plus_level(rows, 1))


def solve_quadratic(problem: Problem) -> Fit:
    factor = problem.factor()
    return Fit.of(problem, problem.each_channel(factor.solve, problem.y))


@jax.jit
def fit_quadratic(request: Request) -> tuple[Fit, Array]:
    fit = solve_quadratic(set_up(request))
    return fit, fit.fitted()


@jax.jit
def fitted_quadratic(request: Request) -> tuple[Int[Array, ""], Array]:
    """The fitted values alone, for which a solver need not keep its states."""
    fit, fitted = fit_quadratic(request)
    return fit.code, fitted


@jax.jit
def measure(fit: Fit, block: Block) -> Array:
    values = fit.ask(
        lambda design, solution, block: design.measure(solution, block), block.cleaned()
    )
    values = fit.plus_level(values, block.response(np.zeros(1, values.dtype))[:, 0].real)
    return jnp.where(block.is_usable().reshape((-1,) + (1,) * (values.ndim - 1)), values, np.nan)


@functools.partial(jax.jit, static_argnames="derivative")
def values(
    context: tuple[Fit, tuple[Any, ...]], phase: Float[Leaf, " q"], derivative: int
) -> Array:
    fit, filters = context
    return measure(fit, Points(phase, derivative, filters=filters))


@jax.jit
def integrals(
    context: tuple[Fit, tuple[Any, ...]], start: Float[Leaf, " q"], width: Float[Leaf, " q"]
) -> Array:
    fit, filters = context
    # An empty window is given a width, so that only its factor is zero.
    size = jnp.where(width == 0, 1e-6, jnp.where(width < 0, -width, width))
    return by_row(
        width,
        measure(fit, Windows(jnp.where(width < 0, start + width, start), size, filters=filters)),
    )


@jax.jit
def fourier(context: tuple[Fit, tuple[Any, ...]], k: Float[Leaf, " q"]) -> Array:
    fit, filters = context
    found = fit.plus_level(
        fit.ask(lambda design, solution, k: design.fourier(solution, k), as_real(k)), k == 0
    )
    return by_row(Points(k, filters=filters).gain(k), found)


@jax.jit
def coefficients(fit: Fit) -> Array:
    rows = fit.ask(lambda design, solution: design.restore(solution.coefficients))
    return decode(fit.problem.design.blocks, rows, "coefficients")


def _null_coefficients(design: Any, solution: Solution) -> Array:
    harmonics = null_harmonics(design.operator)
    if not harmonics:
        return as_real(jnp.zeros(0))
    found = design.fourier(solution, as_real(np.array(harmonics)))
    pairs = [
        [c.real] if k == 0 else [2**0.5 * c.real, -(2**0.5) * c.imag]
        for k, c in zip(harmonics, found, strict=True)
    ]
    return jnp.stack([b for pair in pairs for b in pair])


@jax.jit
def null_coefficients(fit: Fit) -> Array:
    b = fit.ask(_null_coefficients)
    return fit.plus_level(b, jnp.arange(len(b)) == 0)


@jax.jit
def roughness(fit: Fit) -> Array:
    return fit.ask(lambda design, solution: design.roughness(solution))


@jax.jit
def error_estimate(fit: Fit) -> Array:
    def estimate(solution: Solution) -> Array:
        return as_real(0) if solution.error is None else solution.error

    return fit.problem.each_channel(estimate, fit.solution)
