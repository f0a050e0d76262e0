"""Small pieces of linear algebra that several solvers share."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from .arrays import concatenate_small, epsilon, matmul, safe_divide, safe_sqrt
from .control import fori_loop, scan
from .reductions import total
from .status import Code, WithStatus, fail_unless

# A pivot below this many roundings of its diagonal entry has too few digits.
_LEAST_PIVOT = 100


def inverse_root(normal: Float[Array, "n n"]) -> WithStatus[tuple[Float[Array, "n n"], Array]]:
    """T with T Tᵀ the inverse of a positive definite matrix, and that matrix's log det."""
    lower = jnp.linalg.cholesky(normal)
    pivots = jnp.diag(lower) ** 2
    has_digits = pivots > _LEAST_PIVOT * epsilon() * jnp.diag(normal)
    inverse = solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)
    return WithStatus((inverse.T, total(jnp.log(pivots))), fail_unless(has_digits, Code.SINGULAR))


def semidefinite_root(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """R with R Rᵀ = covariance, by a pivoted Cholesky that needs no jitter at any rank."""
    size = len(covariance)
    negligible = 4 * epsilon() * jnp.max(jnp.diag(covariance), initial=0)

    def eliminate(state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        factor, remaining = state
        pivot = jnp.argmax(remaining)
        column = covariance[pivot] - matmul(factor[:, pivot], factor)
        column = safe_divide(
            column, safe_sqrt(jnp.where(remaining[pivot] > negligible, remaining[pivot], 0))
        )
        # Rounding must not let a row take more variance than it has left.
        bound = safe_sqrt(remaining) * (1 + 1e3 * epsilon()) + safe_sqrt(negligible)
        column = jnp.clip(column, -bound, bound)
        return (factor.at[index].set(column), (remaining - column**2).at[pivot].set(0)), None

    start = jnp.zeros_like(covariance), jnp.diag(covariance)
    return scan(eliminate, start, jnp.arange(size))[0][0].T


@jax.custom_jvp
def invert_small(
    matrix: Float[Array, "n n *lanes"],
) -> tuple[Float[Array, "n n *lanes"], Float[Array, "*lanes"]]:
    """The inverse and log |det|, by Gauss-Jordan elimination with partial pivoting.

    It is one short loop for all lanes. LAPACK would be called once for each, and its pivots take
    longer to compile.
    """
    size, lanes = len(matrix), matrix.shape[2:]
    spread = (1,) * len(lanes)
    rows = np.arange(size, dtype=np.int32).reshape(size, 1, *spread)
    identity = np.eye(size, dtype=matrix.dtype).reshape(size, size, *spread)

    def eliminate(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        table, log_det = state

        def line(array: Array, axis: int) -> Array:
            return jax.lax.dynamic_index_in_dim(array, j, axis, allow_negative_indices=False)

        sizes = jnp.where(rows >= j, jnp.abs(line(table, 1)), -1)
        is_best = rows == jax.lax.argmax(sizes, 0, np.int32)[None]
        best = jnp.sum(jnp.where(is_best, table, 0), axis=0, keepdims=True)
        others, pivot = jnp.where(is_best, line(table, 0), table), line(best, 1)
        table = jnp.where(rows == j, best / pivot, others - line(others, 1) * (best / pivot))
        return table, log_det + jnp.log(jnp.abs(pivot[0, 0]))

    table = concatenate_small(matrix, jnp.broadcast_to(identity, matrix.shape), 1)
    start = table, jnp.zeros(lanes, matrix.dtype)
    table, log_det = fori_loop(np.int32(0), np.int32(size), eliminate, start)
    return table[:, size:], log_det


@invert_small.defjvp
def _invert_small_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inverse, log_det = invert_small(*primals)
    change = jnp.sum(inverse[:, :, None] * tangents[0][None], axis=1)
    of_inverse = -jnp.sum(change[:, :, None] * inverse[None], axis=1)
    return (inverse, log_det), (of_inverse, jnp.sum(inverse.swapaxes(0, 1) * tangents[0], (0, 1)))
