"""The normal equations A u = b, with A = ΦᴴWΦ + diag(penalty), by conjugate gradients.

The preconditioner is A itself on a block of the lowest modes, where holes and clusters in the data
couple the modes most, and A's diagonal on the others. A small band is all in the block, and so is
solved in one step.

A small residual does not show that u is right: in a hole it can be a millionth of the error. So:

1. The iteration runs until its error is small by a bound that follows from A ⪰ diag(penalty), or
   else until its residual is at the level of rounding.
2. The residual is computed anew. Unless it too meets that bound, a step of iterative refinement
   solves for the error that rounding has left, and the solve fails if that is large (Higham,
   Accuracy and Stability of Numerical Algorithms, chapter 12).
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int, PyTree

from .._jax.arrays import epsilon, matmul, real_dtype, safe_divide, squared_modulus
from .._jax.control import linear_solve, scan, while_loop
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
from ._forward import Normal

# Well-posed problems take tens of steps, and near interpolation about a thousand.
_MOST_STEPS = 3000
# Refinement reduces the residual by this factor, which finds the error to about one digit.
_REFINEMENT = 0.03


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
        half = matmul(resized(r, self.block.modes).reshape(-1).conj(), self.root).conj()
        return resized(matmul(self.root, half).reshape(self.block.modes), r.shape)

    def __call__(self, r: Inexact[Array, "*k"]) -> Inexact[Array, "*k"]:
        """P⁻¹ r."""
        return self.solve_block(r) + times(self.inverse_diagonal, r)

    def diagonal_of_inverse(self) -> Float[Array, "..."]:
        of_block = jnp.sum(squared_modulus(self.root), axis=1).reshape(self.block.modes)
        return resized(of_block, self.inverse_diagonal.shape) + self.inverse_diagonal


class System(Record):
    """A, in the unknowns of the band."""

    band: Band
    normal: Normal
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


def solve(system: System, b: Inexact[Array, "..."], tolerance: Tolerance | None = None) -> Solved:
    """A⁻¹ b, with the derivative A⁻¹ (db - dA u). A failed solve has the derivative zero."""
    return _solve(system, b, tolerance=tolerance or Tolerance.of_fit())


@eqx.filter_custom_jvp
def _solve(system: System, b: Array, *, tolerance: Tolerance) -> Solved:
    return _checked_solve(system, b, tolerance)


@_solve.def_jvp
def _solve_jvp(primals: tuple[System, Array], tangents: PyTree, *, tolerance: Tolerance) -> PyTree:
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

    rhs = jnp.where(solved.code == OK, to_parts(eqx.filter_jvp(residual, primals, tangents)[1]), 0)
    change = linear_solve(
        lambda x: to_parts(system(from_parts(x))), rhs, solve_parts, symmetric=True
    )
    return solved, Solved(from_parts(jnp.where(solved.code == OK, change, 0)), None, None)  # pyright: ignore[reportArgumentType]


def _checked_solve(system: System, b: Array, tolerance: Tolerance) -> Solved:
    # With entries of about 1, no square in the iteration overflows or underflows.
    size = max_abs(b)
    b = times(safe_divide(1, size), b)
    least = jnp.min(jnp.where(system.penalty > 0, system.penalty, np.inf))
    least = jnp.where(least < np.inf, least, 0)
    error_weights = 1 / jnp.sqrt(least) / jnp.sqrt(jnp.maximum(system.penalty, least))

    def is_accurate(u: Array, residual: Array) -> Array:
        """With S for the penalty, the error e has min S · ‖e‖² ≤ eᴴ A e ≤ rᴴ S⁻¹ r."""
        return _norm(times(error_weights, residual)) <= tolerance.goal * _norm(u)

    def improve(u: Array, reduction: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        end = _conjugate_gradients(system, b, u, reduction, is_accurate)
        return end.u, (_norm(end.u - u), end.n_steps, end.is_done)

    reductions = np.array([epsilon(), _REFINEMENT], real_dtype())
    u, (changes, n_steps, are_done) = scan(improve, jnp.zeros_like(b), reductions)
    code = first_failure(
        system.preconditioner.code,
        fail_unless(n_steps < _MOST_STEPS, Code.STALLED),
        fail_unless(are_done.all() & (changes[1] <= tolerance.limit * _norm(u)), Code.SINGULAR),
    )
    return Solved(
        jnp.where(code == OK, times(size, u), 0), n_steps.sum(dtype=np.int32), as_array_code(code)
    )


def rough_solve(
    system: System, b: Inexact[Array, "..."], reduction: float
) -> Inexact[Array, "..."]:
    """A⁻¹ b to this relative residual, for an estimate. It has no check and no derivative."""
    size = max_abs(b)
    b = times(safe_divide(1, size), b)
    return times(
        size, _conjugate_gradients(system, b, jnp.zeros_like(b), reduction, lambda u, r: False).u
    )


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
    b: Array,
    start: Array,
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

    residual = b - system(start)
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
    return jnp.sum((a.conj() * b).real)


def _norm(a: Array) -> Float[Array, ""]:
    return jnp.sqrt(dot(a, a))


def times(factors: Float[Array, "..."], u: Inexact[Array, "*k"]) -> Inexact[Array, "*k"]:
    """A product of real factors and unknowns that may be complex."""
    return (
        jax.lax.complex(factors * u.real, factors * u.imag) if jnp.iscomplexobj(u) else factors * u
    )
