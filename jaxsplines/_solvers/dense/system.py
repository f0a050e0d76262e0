"""The matrix S of `solver.py`: equilibrated, factored by LU, and solved with iterative refinement.

Only the factorisation forms S. Products and derivatives use its four blocks, which saves most of
the memory under `vmap`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, PyTree

from ..._jax.arrays import concatenate_small, matmul
from ..._jax.control import linear_solve


class Partitioned(NamedTuple):
    """S = [[W G + diag(diagonal), W P], [diag(data) Pᵀ, -diag(prior)]].

    `data` is 1 / (1 + ρ), and `prior` is ρ / (1 + ρ).
    """

    gram: Float[Array, "m m"]
    basis: Float[Array, "m b"]
    weights: Float[Array, " m"]
    diagonal: Float[Array, " m"]
    data: Float[Array, " b"]
    prior: Float[Array, " b"]

    def matrix(self) -> Float[Array, "n n"]:
        zeros = jnp.zeros(2 * self.data.shape, self.data.dtype)
        unscaled = jnp.block([[self.gram, self.basis], [self.basis.T, zeros]])
        diagonal = jnp.concatenate([self.diagonal, -self.prior])
        return jnp.concatenate([self.weights, self.data])[:, None] * unscaled + jnp.diag(diagonal)

    def times(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        a, b = x[: len(self.gram)], x[len(self.gram) :]
        first = self.weights * (matmul(self.gram, a) + matmul(self.basis, b)) + self.diagonal * a
        return concatenate_small(first, self.data * matmul(a, self.basis) - self.prior * b)


class Whole(NamedTuple):
    """An S that is given by all its entries."""

    entries: Float[Array, "n n"]

    def matrix(self) -> Float[Array, "n n"]:
        return self.entries

    def times(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        return matmul(self.entries, x)


class LUFactors(NamedTuple):
    """The LU factors of S, after its rows and columns are scaled and its rows put in `order`."""

    lu: Float[Array, "n n"]
    order: Int[Array, " n"]
    rows: Float[Array, " n"]
    columns: Float[Array, " n"]

    @staticmethod
    def of(equations: Partitioned | Whole, rows: Array, columns: Array) -> "LUFactors":
        equations, rows, columns = jax.lax.stop_gradient((equations, rows, columns))
        lu, _, order = jax.lax.linalg.lu(rows[:, None] * equations.matrix() * columns[None])
        return LUFactors(lu, order, rows, columns)

    def solve(self, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
        ordered = (self.rows * rhs).at[self.order].get(unique_indices=True)
        half = solve_triangular(self.lu, ordered, lower=True, unit_diagonal=True)
        return self.columns * solve_triangular(self.lu, half)

    def solve_transposed(self, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
        half = solve_triangular(self.lu, self.columns * rhs, trans=1)
        ordered = solve_triangular(self.lu, half, trans=1, lower=True, unit_diagonal=True)
        return self.rows * jnp.zeros_like(rhs).at[self.order].set(ordered, unique_indices=True)


class System(NamedTuple):
    """S and its factors, which are not differentiated: derivatives are implicit."""

    equations: Partitioned | Whole
    factors: LUFactors

    def solve(self, rhs: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The solution after iterative refinement, and the last step, which estimates its error."""
        x = step = self.solve_unrefined(rhs)
        # With weights far above λ, as under bounds, a step in float32 may gain only one digit.
        for _ in range(1 if rhs.dtype.itemsize == 8 else 3):
            step = self.factors.solve(jax.lax.stop_gradient(rhs - self.equations.times(x)))
            x += step
        return x, step

    def solve_unrefined(self, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
        return linear_solve(
            self.equations.times,
            rhs,
            solve=lambda _, rhs: self.factors.solve(rhs),
            transpose_solve=lambda _, rhs: self.factors.solve_transposed(rhs),
        )


@jax.custom_jvp
def log_det(system: System) -> Float[Array, ""]:
    """log |det S| from the LU factors. Its derivative is the trace of S⁻¹ dS."""
    lu, _, rows, columns = system.factors
    return jnp.sum(jnp.log(jnp.abs(jnp.diag(lu))) - jnp.log(rows * columns))


@log_det.defjvp
def _log_det_jvp(primals: tuple[System], tangents: PyTree) -> tuple[Array, Array]:
    (system,), change = primals, tangents[0].equations
    rows, columns = system.factors.rows, system.factors.columns
    # The inverse is taken in equilibrated units, where its entries are in range.
    transposed_inverse = jax.vmap(system.solve_unrefined)(jnp.diag(1 / rows)) / columns[None]
    change = jax.jvp(lambda equations: equations.matrix(), (system.equations,), (change,))[1]
    return log_det(system), jnp.sum(transposed_inverse * (rows[:, None] * change * columns[None]))
