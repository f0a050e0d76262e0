"""The solved form of a model."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, PyTree

from .._jax.arrays import Leaf
from .._jax.module import LightModule
from .._jax.series import scale_rows
from .._jax.status import (
    OK,
    StatusCode,
    WithStatus,
    as_array_code,
    first_failure,
    merge_channel_codes,
    nan_if_failed,
)
from .._measurements.modes import decode
from .._solvers.interface import Design, Solution
from .model import Model, factorise

_Value = TypeVar("_Value")


class SolvedModel(LightModule):
    """A prepared model with its solution, whose channels, if it has any, are on the last axis.

    Attributes:
        code: The first failure of the input, of a search and of the solve.
        kept: What the solver keeps of its factor, for variances.
    """

    model: Model[Design]
    solution: Solution
    code: Int[Leaf, "..."]
    kept: PyTree = None

    @staticmethod
    def of(
        model: Model[Design], solution: Solution, *codes: StatusCode, kept: PyTree = None
    ) -> "SolvedModel":
        code = first_failure(model.code, *codes, merge_channel_codes(solution.code))
        return SolvedModel(model, solution, as_array_code(code), kept)

    @property
    def design(self) -> Design:
        return self.model.term

    def ask(
        self, question: Callable[..., WithStatus[Array]], *arguments: PyTree
    ) -> WithStatus[Array]:
        """`question(solution, *arguments)` for each channel, where that is linear in y."""
        solution, arguments = self.design.isolated(self.solution, arguments, self.code)
        value, codes = self.model.each_channel(lambda one: question(one, *arguments), solution)
        return self.answer(self.model.in_unit(value), merge_channel_codes(codes))

    def answer(self, value: _Value, code: StatusCode = OK) -> WithStatus[_Value]:
        """NaN if the fit or the question failed. The code is the question's own."""
        own = code if isinstance(code, int) else jnp.where(self.code == OK, code, 0)
        return WithStatus(nan_if_failed(value, first_failure(self.code, code)), own)

    def rows(self, of_solution: Callable[[Solution], Array]) -> Array:
        """A vector of each channel's solution, in the measurements' order."""
        return self.ask(lambda one: WithStatus(self.design.restore(of_solution(one)))).value

    def plus_baseline(self, values: Array, of_one: ArrayLike) -> Array:
        """Adds the constant that was taken from the data, given the answer for the constant 1."""
        if self.model.baseline is None:
            return values
        baseline = jnp.broadcast_to(self.model.baseline, values.shape).astype(values.dtype)
        return values + scale_rows(
            jnp.broadcast_to(of_one, len(values)).astype(values.dtype), baseline
        )

    def fitted(self) -> Array:
        return decode(self.design.blocks, self.plus_baseline(self.rows(lambda one: one.fitted), 1))

    def for_mean_only(self) -> "SolvedModel":
        """Without the long vectors that no question in `mean.py` reads."""
        model, solution = self.model, self.solution
        return self.replace(
            model=model.replace(weights=model.weights[:0], repeat_residuals=None),
            solution=solution.replace(fitted=solution.fitted[:0]),
        )

    def unitless(self) -> "SolvedModel":
        """For a question whose answer may be past the precision's range in the data's own unit."""
        return self.replace(model=self.model.replace(unit=None))

    def widened(self) -> "SolvedModel | None":
        design = self.design.widened()
        return None if design is None else self.replace(model=self.model.replace(term=design))


def solve(model: Model[Design]) -> SolvedModel:
    """The posterior mean, which is the minimiser for the quadratic cost."""
    return SolvedModel.of(model, model.each_channel(factorise(model).solve, model.y))


def condition(model: Model[Design], force: Array | None = None) -> SolvedModel:
    """The posterior: its mean, and what variances need."""
    solve_and_keep = factorise(model).solve_and_keep
    if model.has_channels:
        solve_and_keep = jax.vmap(solve_and_keep, -1, (-1, None))
    solution, kept = solve_and_keep(model.y, force)
    return SolvedModel.of(model, solution, kept=kept)


@jax.jit(static_argnums=1)
def shortened(solved: SolvedModel, size: int) -> SolvedModel:
    """Without the padding past this many rows, and without what was kept for variances."""
    design, solution = solved.design.shortened(solved.solution, size)
    y, weights = (x[: len(solution.coefficients)] for x in (solved.model.y, solved.model.weights))
    return SolvedModel(
        solved.model.replace(term=design, y=y, weights=weights), solution, solved.code
    )
