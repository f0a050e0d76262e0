"""The normal equations A u = b, by conjugate gradients. A = ΦᴴWΦ + S, and S is the penalty.

A small residual does not show that u is right: in a hole it can be a millionth of the error. So:

1. The iteration runs until its error is small by a bound that follows from A ⪰ S, or
   else until its residual is at the level of rounding.
2. The residual is computed anew. Unless it too meets that bound, a step of iterative refinement
   solves for the error that rounding has left (Higham, Accuracy and Stability of Numerical
   Algorithms, chapter 12).
3. If that is too large, refinement goes on with the residual Φᴴ W (y - Φu) - S u, which cancels
   less but passes over the data (Björck 1987, the corrected seminormal equations). The solve fails
   unless the corrections become small.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Inexact, Int, PyTree

from .._jax.arrays import as_real, epsilon, real_dtype, safe_divide
from .._jax.control import linear_solve, or_else, while_loop
from .._jax.module import Record
from .._jax.reductions import max_abs
from .._jax.status import (
    OK,
    Code,
    as_array_code,
    detach_if_failed,
    fail_unless,
    first_failure,
)
from ._arrays import dot, from_real_vector, times, to_real_vector
from ._band import Band, resized
from ._forward.base import NormalOperator, NormalProduct
from ._preconditioner import Preconditioner

# Well-posed problems take tens of steps, and near interpolation about a thousand.
_MAX_STEPS = 3000
# The check for rounding reduces the residual by this factor, which finds the error to a digit.
_CHECK_REDUCTION = 0.03
# A round of refinement from the data reduces it by this one.
_REFINEMENT_REDUCTION = 1e-3
# The weight of the mean in the norm by which errors are judged. It is small, so that a large mean
# cannot hide errors in the other modes, but enough to cover the mean's own rounding.
_SHARE_OF_MEAN = 0.003
# Refinement that gains a digit in each round needs no more rounds than this.
_MAX_ROUNDS = 7


class Tolerance(NamedTuple):
    """Errors in a solution, as shares of its standard deviation.

    Attributes:
        goal: The iteration stops once the error is known to be this small.
        limit: The solve fails if rounding has left more than this.
    """

    goal: float
    limit: float

    @staticmethod
    def of_fit() -> "Tolerance":
        return Tolerance(1e-3, 2e-3) if real_dtype() == np.float32 else Tolerance(1e-8, 1e-6)


class System(Record):
    """A, in the unknowns of the band."""

    band: Band
    normal: NormalProduct
    penalty: Float[Array, "..."]
    preconditioner: Preconditioner

    @staticmethod
    def of(band: Band, normal: NormalOperator, penalty: Array, block: Band) -> "System":
        return System(band, normal, penalty, Preconditioner.of(band, normal, penalty, block))

    def normal_product(self, u: Inexact[Array, "*k"]) -> Inexact[Array, "*k"]:
        """ΦᴴWΦ u."""
        return self.normal.of_unknowns(self.band, u)

    def __call__(self, u: Inexact[Array, "*k"]) -> Inexact[Array, "*k"]:
        return self.normal_product(u) + times(self.penalty, u)


class LinearSolution(NamedTuple):
    """A solution, which is zero if the solve failed."""

    u: Inexact[Array, "..."]
    n_steps: Int[Array, "..."]
    code: Int[Array, "..."]


def solve(
    system: System,
    b: Inexact[Array, "..."],
    tolerance: Tolerance | None = None,
    data_residual: Partial | None = None,
) -> LinearSolution:
    """A⁻¹ b, with the derivative A⁻¹ (db - dA u). A failed solve has the derivative zero.

    Args:
        data_residual: u -> Φᴴ W (y - Φu), if b is Φᴴ W y.
    """
    return _solve(
        system, b, jax.lax.stop_gradient(data_residual), tolerance=tolerance or Tolerance.of_fit()
    )


@eqx.filter_custom_jvp
def _solve(
    system: System, b: Array, data_residual: Partial | None, *, tolerance: Tolerance
) -> LinearSolution:
    return _checked_solve(system, b, tolerance, data_residual)


@_solve.def_jvp
def _solve_jvp(primals: PyTree, tangents: PyTree, *, tolerance: Tolerance) -> PyTree:
    solved, system = _solve(*primals, tolerance=tolerance), primals[0]

    def residual(system: System, b: Array) -> Array:
        system, b = detach_if_failed((system, b), solved.code)
        return b - system(solved.u)

    # `linear_solve` transposes a symmetric matrix, and A is that on real and imaginary parts.
    def from_parts(parts: Array) -> Array:
        return from_real_vector(parts, solved.u)

    def solve_parts(_: object, parts: Array) -> Array:
        # The tangent may have ten times the error, so that it seldom fails if the fit has not.
        change = _checked_solve(
            system, from_parts(parts), tolerance._replace(limit=10 * tolerance.limit)
        )
        return jnp.where(change.code == OK, to_real_vector(change.u), np.nan)

    rhs = jnp.where(
        solved.code == OK, to_real_vector(eqx.filter_jvp(residual, primals[:2], tangents[:2])[1]), 0
    )
    change = linear_solve(
        lambda x: to_real_vector(system(from_parts(x))), rhs, solve_parts, symmetric=True
    )
    no_change = jax.tree.map(lambda _: None, solved)
    return solved, no_change._replace(u=from_parts(jnp.where(solved.code == OK, change, 0)))


class _Round(NamedTuple):
    """The state of iterative refinement. `change` is the last correction, as a share of u."""

    u: Array
    change: Array
    n_rounds: Array
    n_steps: Array
    code: Array


def _checked_solve(
    system: System, b: Array, tolerance: Tolerance, data_residual: Partial | None = None
) -> LinearSolution:
    # With entries of about 1, no square in the iteration overflows or underflows.
    size = max_abs(b)
    b = times(safe_divide(1, size), b)
    # A null mode has no penalty, so use the preconditioner's estimate of its posterior precision.
    precision = 1 / system.preconditioner.diagonal_of_inverse()
    least = jnp.min(jnp.where(system.penalty > 0, system.penalty, precision))
    error_weights = 1 / jnp.sqrt(least) / jnp.sqrt(jnp.maximum(system.penalty, least))

    def is_accurate(u: Array, residual: Array) -> Array:
        """The error e has min S · ‖e‖² ≤ eᴴ A e ≤ rᴴ S⁻¹ r. With free modes it is an estimate."""
        return _norm(times(error_weights, residual)) <= tolerance.goal * _size(u)

    def from_data(u: Array) -> Array:
        assert data_residual is not None
        return times(1 / size, data_residual(times(size, u))) - times(system.penalty, u)

    def refine(old: _Round) -> _Round:
        residual = b - system(old.u)
        if data_residual is not None:
            residual = or_else(old.n_rounds < 2, residual, from_data, old.u)
        reductions = as_real([epsilon(), _CHECK_REDUCTION, _REFINEMENT_REDUCTION])
        end = _conjugate_gradients(
            system, old.u, residual, reductions[jnp.minimum(old.n_rounds, 2)], is_accurate
        )
        code = first_failure(
            fail_unless(end.n_steps < _MAX_STEPS, Code.STALLED),
            fail_unless(end.is_done, Code.SINGULAR),
        )
        change = safe_divide(_norm(end.u - old.u), _size(end.u))
        return _Round(
            end.u, change, old.n_rounds + 1, old.n_steps + end.n_steps, as_array_code(code)
        )

    max_rounds, zero = 2 if data_residual is None else _MAX_ROUNDS, jnp.zeros((), np.int32)
    end = while_loop(
        lambda state: (
            (state.code == OK) & (state.change > tolerance.limit) & (state.n_rounds < max_rounds)
        ),
        refine,
        _Round(
            jnp.zeros_like(b), as_real(1), zero, zero, as_array_code(system.preconditioner.code)
        ),
    )
    code = first_failure(end.code, fail_unless(end.change <= tolerance.limit, Code.SINGULAR))
    return LinearSolution(
        jnp.where(code == OK, times(size, end.u), 0), end.n_steps, as_array_code(code)
    )


def rough_solve(
    system: System, b: Inexact[Array, "..."], reduction: float
) -> Inexact[Array, "..."]:
    """A⁻¹ b to this relative residual, for an estimate. It has no check and no derivative."""
    size = max_abs(b)
    b = times(safe_divide(1, size), b)
    end = _conjugate_gradients(system, jnp.zeros_like(b), b, reduction, lambda u, residual: False)
    return times(size, end.u)


class _Iterate(NamedTuple):
    """The state of conjugate gradients. `r_dot_z` is rᴴ P⁻¹ r, or NaN if A is indefinite."""

    u: Array
    residual: Array
    direction: Array
    r_dot_z: Array
    n_steps: Array
    is_done: Array


def _conjugate_gradients(
    system: System,
    start: Array,
    residual: Array,
    reduction: Array | float,
    is_accurate: Callable[[Array, Array], Array | bool],
) -> _Iterate:
    """Iterates until `is_accurate(u, residual)`, or the residual has fallen by `reduction`."""

    def step(old: _Iterate) -> _Iterate:
        product = system(old.direction)
        curvature = dot(old.direction, product)
        length = old.r_dot_z / jnp.where(curvature > 0, curvature, np.nan)
        u, residual = old.u + times(length, old.direction), old.residual - times(length, product)
        preconditioned = system.preconditioner(residual)
        r_dot_z = dot(residual, preconditioned)
        direction = preconditioned + times(r_dot_z / old.r_dot_z, old.direction)
        is_done = (r_dot_z <= goal) | is_accurate(u, residual)
        return _Iterate(u, residual, direction, r_dot_z, old.n_steps + 1, is_done)

    direction = system.preconditioner(residual)
    r_dot_z = dot(residual, direction)
    goal, is_done = reduction**2 * r_dot_z, (r_dot_z <= 0) | is_accurate(start, residual)
    return while_loop(
        lambda state: ~state.is_done & jnp.isfinite(state.r_dot_z) & (state.n_steps < _MAX_STEPS),
        step,
        _Iterate(start, residual, direction, r_dot_z, jnp.zeros((), np.int32), is_done),
    )


def _size(u: Array) -> Float[Array, ""]:
    """The norm by which errors are judged. A large mean must not excuse errors in the rest."""
    is_mean = resized(jnp.ones((1,) * u.ndim, bool), u.shape)
    return _norm(times(jnp.where(is_mean, as_real(_SHARE_OF_MEAN), 1), u))


def _norm(a: Array) -> Float[Array, ""]:
    return jnp.sqrt(dot(a, a))
