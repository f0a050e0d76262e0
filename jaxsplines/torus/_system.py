"""The normal equations A u = b, with A = ΦᴴWΦ + diag(penalty), by conjugate gradients.

The preconditioner is A itself on a block of the lowest modes, where holes and clusters in the data
couple the modes most, and A's diagonal on the others. A small band is all in the block, and so is
solved in one step.

A small residual does not show that u is right: in a hole it can be a millionth of the error. So:

1. The iteration runs until its error is small by a bound that follows from A ⪰ diag(penalty), or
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

from .._jax.arrays import as_real, epsilon, matmul, real_dtype, safe_divide, squared_modulus
from .._jax.control import linear_solve, or_else, while_loop
from .._jax.linalg import inverse_root
from .._jax.module import Record
from .._jax.reductions import max_abs
from .._jax.status import (
    OK,
    Code,
    StatusCode,
    as_array_code,
    detach_if_failed,
    fail_unless,
    first_failure,
)
from ._band import Band, frequency_list, resized
from ._forward import Normal, NormalProduct

# Well-posed problems take tens of steps, and near interpolation about a thousand.
_MOST_STEPS = 3000
# The factors by which the residual falls in steps 2 and 3. The first finds the error to a digit.
_CHECK_REDUCTION, _REFINEMENT_REDUCTION = 0.03, 1e-3
# Refinement that gains a digit in each round needs no more rounds than this.
_MOST_ROUNDS = 7


class Tolerance(NamedTuple):
    """Errors in a solution, as shares of its root mean square.

    Attributes:
        goal: The iteration stops once the error is known to be this small.
        limit: The solve fails if rounding has left more than this.
    """

    goal: float
    limit: float

    @staticmethod
    def of_fit() -> "Tolerance":
        return Tolerance(1e-3, 2e-3) if real_dtype() == np.float32 else Tolerance(1e-8, 1e-6)


class Preconditioner(Record):
    """P, which is A on the modes of `block`, and A's diagonal on the others.

    Attributes:
        root: R, for which R Rᴴ is the inverse of the block.
        inverse_diagonal: It is zero in the block.
        code: Whether the block is regular in this precision.
    """

    block: Band
    root: Inexact[Array, "n n"]
    inverse_diagonal: Float[Array, "..."]
    code: StatusCode

    @staticmethod
    def of(band: Band, normal: Normal, penalty: Array, block: Band) -> "Preconditioner":
        matrix = normal.submatrix(band, frequency_list(block.modes))
        matrix += jnp.diag(resized(penalty, block.modes).reshape(-1)).astype(matrix.dtype)
        (root, _), code = inverse_root(matrix)
        diagonal = band.diagonal_from_fourier(normal.diagonal(band.modes)) + penalty
        is_in_block = resized(jnp.ones(block.modes, bool), band.modes)
        return Preconditioner(
            block, root, safe_divide(1, jnp.where(is_in_block, 0, diagonal)), code
        )

    def solve_block(self, r: Inexact[Array, "*k"]) -> Inexact[Array, "*k"]:
        """P⁻¹ r in the block, and zero outside it."""
        # On a CPU, XLA multiplies a real matrix by two rows ten times as fast as by one.
        rows = jnp.pad(resized(r, self.block.modes).reshape(1, -1).conj(), ((0, 1), (0, 0)))
        rows = matmul(matmul(rows, self.root).conj(), self.root.T)
        return resized(rows[0].reshape(self.block.modes), r.shape)

    def __call__(self, r: Inexact[Array, "*k"]) -> Inexact[Array, "*k"]:
        """P⁻¹ r."""
        return self.solve_block(r) + times(self.inverse_diagonal, r)

    def diagonal_of_inverse(self) -> Float[Array, "..."]:
        of_block = jnp.sum(squared_modulus(self.root), axis=1).reshape(self.block.modes)
        return resized(of_block, self.inverse_diagonal.shape) + self.inverse_diagonal


class System(Record):
    """A, in the unknowns of the band."""

    band: Band
    normal: NormalProduct
    penalty: Float[Array, "..."]
    preconditioner: Preconditioner

    @staticmethod
    def of(band: Band, normal: Normal, penalty: Array, block: Band) -> "System":
        return System(band, normal, penalty, Preconditioner.of(band, normal, penalty, block))

    def of_data(self, u: Inexact[Array, "*k"]) -> Inexact[Array, "*k"]:
        """ΦᴴWΦ u."""
        return self.normal.of_unknowns(self.band, u)

    def __call__(self, u: Inexact[Array, "*k"]) -> Inexact[Array, "*k"]:
        return self.of_data(u) + times(self.penalty, u)


class Solved(NamedTuple):
    """A solution, which is zero if the solve failed."""

    u: Inexact[Array, "..."]
    n_steps: Int[Array, "..."]
    code: Int[Array, "..."]


def solve(
    system: System,
    b: Inexact[Array, "..."],
    tolerance: Tolerance | None = None,
    data_residual: Partial | None = None,
) -> Solved:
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
) -> Solved:
    return _checked_solve(system, b, tolerance, data_residual)


@_solve.def_jvp
def _solve_jvp(primals: PyTree, tangents: PyTree, *, tolerance: Tolerance) -> PyTree:
    solved, system = _solve(*primals, tolerance=tolerance), primals[0]

    def residual(system: System, b: Array) -> Array:
        system, b = detach_if_failed((system, b), solved.code)
        return b - system(solved.u)

    # `linear_solve` transposes a symmetric matrix, and A is that on real and imaginary parts.
    def to_parts(u: Array) -> Array:
        return u if system.band.is_real else jnp.stack([u.real, u.imag])

    def from_parts(parts: Array) -> Array:
        return parts if system.band.is_real else jax.lax.complex(*parts)

    def solve_parts(_: object, parts: Array) -> Array:
        # A derivative needs a digit less. So one that fails, and is NaN, is rare if u is right.
        change = _checked_solve(
            system, from_parts(parts), tolerance._replace(limit=10 * tolerance.limit)
        )
        return jnp.where(change.code == OK, to_parts(change.u), np.nan)

    rhs = jnp.where(
        solved.code == OK, to_parts(eqx.filter_jvp(residual, primals[:2], tangents[:2])[1]), 0
    )
    change = linear_solve(
        lambda x: to_parts(system(from_parts(x))), rhs, solve_parts, symmetric=True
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
) -> Solved:
    # With entries of about 1, no square in the iteration overflows or underflows.
    size = max_abs(b)
    b = times(safe_divide(1, size), b)
    least = jnp.min(jnp.where(system.penalty > 0, system.penalty, np.inf))
    least = jnp.where(least < np.inf, least, 0)
    error_weights = 1 / jnp.sqrt(least) / jnp.sqrt(jnp.maximum(system.penalty, least))

    def is_accurate(u: Array, residual: Array) -> Array:
        """With S for the penalty, the error e has min S · ‖e‖² ≤ eᴴ A e ≤ rᴴ S⁻¹ r."""
        return _norm(times(error_weights, residual)) <= tolerance.goal * _norm(u)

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
            fail_unless(end.n_steps < _MOST_STEPS, Code.STALLED),
            fail_unless(end.is_done, Code.SINGULAR),
        )
        change = safe_divide(_norm(end.u - old.u), _norm(end.u))
        return _Round(
            end.u, change, old.n_rounds + 1, old.n_steps + end.n_steps, as_array_code(code)
        )

    most_rounds, zero = 2 if data_residual is None else _MOST_ROUNDS, jnp.zeros((), np.int32)
    end = while_loop(
        lambda state: (
            (state.code == OK) & (state.change > tolerance.limit) & (state.n_rounds < most_rounds)
        ),
        refine,
        _Round(
            jnp.zeros_like(b), as_real(1), zero, zero, as_array_code(system.preconditioner.code)
        ),
    )
    code = first_failure(end.code, fail_unless(end.change <= tolerance.limit, Code.SINGULAR))
    return Solved(jnp.where(code == OK, times(size, end.u), 0), end.n_steps, as_array_code(code))


def rough_solve(
    system: System, b: Inexact[Array, "..."], reduction: float
) -> Inexact[Array, "..."]:
    """A⁻¹ b to this relative residual, for an estimate. It has no check and no derivative."""
    size = max_abs(b)
    b = times(safe_divide(1, size), b)
    end = _conjugate_gradients(system, jnp.zeros_like(b), b, reduction, lambda u, residual: False)
    return times(size, end.u)


class _Iterate(NamedTuple):
    """The state of conjugate gradients. `energy` is rᴴ P⁻¹ r, or NaN if A proved indefinite."""

    u: Array
    residual: Array
    direction: Array
    energy: Array
    n_steps: Array
    is_done: Array


def _conjugate_gradients(
    system: System,
    start: Array,
    residual: Array,
    reduction: Array | float,
    is_accurate: Callable[[Array, Array], Array | bool],
) -> _Iterate:
    """_Iterates until `is_accurate(u, residual)`, or the residual has fallen by `reduction`."""

    def step(old: _Iterate) -> _Iterate:
        product = system(old.direction)
        curvature = dot(old.direction, product)
        length = old.energy / jnp.where(curvature > 0, curvature, np.nan)
        u, residual = old.u + times(length, old.direction), old.residual - times(length, product)
        preconditioned = system.preconditioner(residual)
        energy = dot(residual, preconditioned)
        direction = preconditioned + times(energy / old.energy, old.direction)
        is_done = (energy <= goal) | is_accurate(u, residual)
        return _Iterate(u, residual, direction, energy, old.n_steps + 1, is_done)

    direction = system.preconditioner(residual)
    energy = dot(residual, direction)
    goal, is_done = reduction**2 * energy, (energy <= 0) | is_accurate(start, residual)
    return while_loop(
        lambda state: ~state.is_done & jnp.isfinite(state.energy) & (state.n_steps < _MOST_STEPS),
        step,
        _Iterate(start, residual, direction, energy, jnp.zeros((), np.int32), is_done),
    )


def dot(a: Inexact[Array, "*k"], b: Inexact[Array, "*k"]) -> Float[Array, ""]:
    """Re aᴴ b."""
    # JAX 0.12.1 and 0.12.2 may miscompile a sum of longer products; see `tests/releases`.
    a, b = jax.lax.optimization_barrier((a, b))
    return jnp.sum((a.conj() * b).real)


def _norm(a: Array) -> Float[Array, ""]:
    return jnp.sqrt(dot(a, a))


def times(factors: Float[Array, "..."], u: Inexact[Array, "*k"]) -> Inexact[Array, "*k"]:
    """A product of real factors and unknowns that may be complex."""
    return (
        jax.lax.complex(factors * u.real, factors * u.imag) if jnp.iscomplexobj(u) else factors * u
    )
