"""The matrix S of `solver.py`, which is balanced, factored by LU, and refined once in each solve.

Only the factorisation sees it whole. Products and derivatives go by its blocks, which saves a batch
most of its memory.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int, PyTree

from ..._jax.arrays import concatenate_small, matmul
from ..._jax.control import linear_solve


class Blocks(NamedTuple):
    """S is [[W G + `diagonal`, W P], [`data` Pᵀ, -`prior`]]."""

    gram: Float[Array, "m m"]
    basis: Float[Array, "m b"]
    weights: Float[Array, " m"]
    diagonal: Float[Array, " m"]
    data: Float[Array, " b"]
    prior: Float[Array, " b"]

    def matrix(self) -> Float[Array, "n n"]:
        zeros = jnp.zeros(2 * self.data.shape, self.data.dtype)
        whole = jnp.block([[self.gram, self.basis], [self.basis.T, zeros]])
        diagonal = jnp.concatenate([self.diagonal, -self.prior])
        return jnp.concatenate([self.weights, self.data])[:, None] * whole + jnp.diag(diagonal)

    def times(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        a, b = x[: len(self.gram)], x[len(self.gram) :]
        first = self.weights * (matmul(self.gram, a) + matmul(self.basis, b)) + self.diagonal * a
        return concatenate_small(first, self.data * matmul(a, self.basis) - self.prior * b)


class Whole(NamedTuple):
    """An S without that structure."""

    entries: Float[Array, "n n"]

    def matrix(self) -> Float[Array, "n n"]:
        return self.entries

    def times(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        return matmul(self.entries, x)


class Factors(NamedTuple):
    """L U is S with its rows and columns scaled, and then its rows put in this order."""

    lu: Float[Array, "n n"]
    order: Int[Array, " n"]
    rows: Float[Array, " n"]
    columns: Float[Array, " n"]

    @staticmethod
    def of(blocks: Blocks | Whole, rows: Array, columns: Array) -> "Factors":
        blocks, rows, columns = jax.lax.stop_gradient((blocks, rows, columns))
        lu, _, order = jax.lax.linalg.lu(rows[:, None] * blocks.matrix() * columns[None])
        return Factors(lu, order, rows, columns)

    def solve(self, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
        ordered = (self.rows * rhs).at[self.order].get(unique_indices=True)
        half = solve_triangular(self.lu, ordered, lower=True, unit_diagonal=True)
        return self.columns * solve_triangular(self.lu, half)

    def solve_transposed(self, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
        half = solve_triangular(self.lu, self.columns * rhs, trans=1)
        ordered = solve_triangular(self.lu, half, trans=1, lower=True, unit_diagonal=True)
        return self.rows * jnp.zeros_like(rhs).at[self.order].set(ordered, unique_indices=True)


class System(NamedTuple):
    blocks: Blocks | Whole
    factors: Factors

    def solve(self, rhs: Float[Array, " n"]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
        """The solution after one step of refinement, and that step, which shows its error."""
        x = self.solve_roughly(rhs)
        step = self.factors.solve(jax.lax.stop_gradient(rhs - self.blocks.times(x)))
        return x + step, step

    def solve_roughly(self, rhs: Float[Array, " n"]) -> Float[Array, " n"]:
        return linear_solve(
            self.blocks.times,
            rhs,
            solve=lambda _, rhs: self.factors.solve(rhs),
            transpose_solve=lambda _, rhs: self.factors.solve_transposed(rhs),
        )


@jax.custom_jvp
def log_det(system: System) -> Float[Array, ""]:
    """log |det S|, from the factors that are at hand."""
    lu, _, rows, columns = system.factors
    return jnp.sum(jnp.log(jnp.abs(jnp.diag(lu))) - jnp.log(rows * columns))


@log_det.defjvp
def _log_det_jvp(primals: tuple[System], tangents: PyTree) -> tuple[Array, Array]:
    (system,), change = primals, tangents[0].blocks
    rows, columns = system.factors.rows, system.factors.columns
    # The inverse is taken in balanced units, where its entries are in range.
    transposed_inverse = jax.vmap(system.solve_roughly)(jnp.diag(1 / rows)) / columns[None]
    change = jax.jvp(lambda blocks: blocks.matrix(), (system.blocks,), (change,))[1]
    return log_det(system), jnp.sum(transposed_inverse * (rows[:, None] * change * columns[None]))
