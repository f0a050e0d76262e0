"""A model with its solution, and the solves for the quadratic cost."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int, PyTree

from .._jax.arrays import Leaf, as_real, matmul, safe_divide
from .._jax.autodiff import with_derivatives_of
from .._jax.devices import grouped_under_vmap
from .._jax.module import Record
from .._jax.series import scale_rows
from .._jax.status import (
    OK,
    StatusCode,
    WithStatus,
    as_array_code,
    first_failure,
    merge_channel_codes,
    query_result,
)
from .._kernels.gram import has_exact_tail
from .._measurements.blocks import Points
from .._measurements.modes import decode
from .._solvers.interface import Design, Solution
from .covariates import SolutionWithEffects
from .model import Model, factorise


class SolvedModel(Record):
    """A prepared model with its solution, whose channels, if it has any, are on the last axis.

    Attributes:
        code: The first failure among the input, a search for λ, and the solve.
        kept: The part of the factorisation that variances reuse; see `Factor.solve_and_keep`.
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

    @property
    def dtype(self) -> np.dtype:
        return self.model.weights.dtype

    def evaluate(
        self, function: Callable[..., WithStatus[Array]], *arguments: PyTree
    ) -> WithStatus[Array]:
        """Evaluates `function(solution, *arguments)`, which is linear in y, for each channel.

        The result is in the unit of y, and is NaN if the fit or the evaluation has failed.
        """
        solution, arguments = self.design.guard_gradient(self.solution, arguments, self.code)
        value, codes = self.model.each_channel(lambda one: function(one, *arguments), solution)
        return query_result(self.model.in_unit(value), self.code, merge_channel_codes(codes))

    def rows(self, of_solution: Callable[[Solution], Array]) -> Array:
        """Takes a vector from each channel's solution, and puts it in the measurements' order."""
        return self.evaluate(lambda one: WithStatus(self.design.restore(of_solution(one)))).value

    def plus_constant(self, values: Array, of_one: Callable[[], ArrayLike]) -> Array:
        """Adds the constant by which the user's f exceeds the solver's, if there is one.

        It is the baseline plus the x₀ᵀβ of `covariates.py`. `of_one` gives the values for f = 1.
        """
        constant, units = self.model.baseline, self.model.covariate_units
        if units is not None:
            assert isinstance(self.solution, SolutionWithEffects)
            effects = jnp.where(self.code == OK, self.solution.effects, 0)
            at_zero = self.model.in_unit(matmul(as_real(units.origin), effects))
            constant = at_zero if constant is None else at_zero + constant
        if constant is None:
            return values
        constant = jnp.broadcast_to(constant, values.shape).astype(values.dtype)
        return values + scale_rows(jnp.asarray(of_one(), values.dtype), constant)

    def fitted(self) -> Array:
        """ν(f) + X β, laid out as the user gave y."""
        rows, baseline = self.rows(lambda one: one.fitted), self.model.baseline
        if baseline is not None:
            rows += jnp.broadcast_to(baseline, rows.shape)
        return decode(self.design.blocks, rows)

    def checked(self) -> "SolvedModel":
        """The same fit, failed if rounding has spoilt it, or if its values cannot be computed."""
        design, model = self.design, self.model
        codes = [self.code]
        if design.needs_final_check:
            of_channels = model.each_channel(factorise(model).check_solution, self.solution)
            codes.append(merge_channel_codes(of_channels))
        if not has_exact_tail(design.operator, design.blocks):
            code = self.evaluate(design.predict, Points(as_real(np.zeros(1)))).code
            # With an order of ½ or less, f has no values at points, and so none to check.
            codes.append(jnp.where(as_real(design.operator.order) > 0.5, as_array_code(code), 0))
        return self.replace(code=as_array_code(first_failure(*codes)))

    def for_mean_only(self) -> "SolvedModel":
        """Drops all that no function in `mean.py` reads."""
        model, solution = self.model, self.solution
        return self.replace(
            model=model.replace(
                term=self.design.for_mean_only(),
                weights=model.weights[:0],
                repeat_residuals=None,
                covariates=None,
                removed=None,
            ),
            solution=solution.without_fitted(),
        )

    def unitless(self) -> "SolvedModel":
        """The fit without its unit, for results that could overflow in the unit of y."""
        return self.replace(model=self.model.replace(unit=None))

    def widened(self) -> "SolvedModel | None":
        """The same fit, to be evaluated with more Fourier modes; None if no more are allowed."""
        design = self.design.widened()
        return None if design is None else self.replace(model=self.model.replace(term=design))


def solve(model: Model[Design]) -> SolvedModel:
    """Solves for the posterior mean, which is the minimiser for the quadratic cost."""
    group_size = model.term.group_size
    if model.removed is None and group_size is None:
        return SolvedModel.of(model, _solution(model))

    def in_groups(model: Model[Design]) -> Solution:
        if group_size is None:
            return _solution(model)
        system = model.term.replace(code=OK), model.weights, model.lam, model.gamma2
        return grouped_under_vmap(_solution, model, group_size, whole_if_unbatched=system)

    def equivalent(is_perturbed: Model[Design]) -> Callable[[Model[Design]], Solution]:
        return (
            _solution_with_removed_rows
            if is_perturbed.removed and is_perturbed.removed.weights
            else _solution
        )

    return SolvedModel.of(model, with_derivatives_of(equivalent, in_groups, model))


def _solution(model: Model[Design]) -> Solution:
    return model.each_channel(factorise(model).solve, model.y)


def _solution_with_removed_rows(model: Model[Design]) -> Solution:
    """The same solution, with a derivative in the weights that are zero.

    A row of small weight w acts as the force w (y - ν(f)) / λ, to first order in w.
    """
    assert model.removed is not None
    residuals = model.removed.y - _solution(model).fitted
    force = scale_rows(safe_divide(model.removed.weights, model.lam), residuals)
    return model.each_channel(factorise(model).solve, model.y, force)


def condition(model: Model[Design], force: Array | None = None) -> SolvedModel:
    """Solves for the posterior mean, and keeps what variances need of the factorisation."""
    solve_and_keep = factorise(model).solve_and_keep
    if model.has_channels:
        solve_and_keep = jax.vmap(solve_and_keep, -1, (-1, None))
    solution, kept = solve_and_keep(model.y, force)
    return SolvedModel.of(model, solution, kept=kept)


@jax.jit(static_argnums=1)
def shortened(solved: SolvedModel, size: int) -> SolvedModel:
    """Drops the padding past `size` rows, and the factorisation that was kept."""
    design, short = solved.design.shortened(solved.solution, size)
    model, count = solved.model, len(short.coefficients)
    y, weights, covariates = jax.tree.map(
        lambda rows: rows[:count], (model.y, model.weights, model.covariates)
    )
    model = model.replace(term=design, y=y, weights=weights, covariates=covariates)
    # `short` has no field for the effects of covariates, which must be kept.
    solution = solved.solution.replace(
        coefficients=short.coefficients, fitted=short.fitted, state=short.state
    )
    return SolvedModel(model, solution, solved.code)
