"""Small pieces of linear algebra that several solvers share."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Inexact

from .arrays import concatenate_small, epsilon, matmul, safe_divide, safe_sqrt
from .control import fori_loop, scan
from .reductions import total
from .status import Code, WithStatus, fail_unless

# A Cholesky pivot must exceed this many machine epsilons times its diagonal entry. Cancellation
# leaves a smaller one with under two correct digits, and the matrix is then reported as singular.
_LEAST_PIVOT = 100


def inverse_root(normal: Inexact[Array, "n n"]) -> WithStatus[tuple[Inexact[Array, "n n"], Array]]:
    """For a positive definite A, the upper triangular T with T Tᴴ = A⁻¹, and log det A."""
    lower = jnp.linalg.cholesky(normal)
    pivots = jnp.diag(lower).real ** 2
    is_accurate = pivots > _LEAST_PIVOT * epsilon() * jnp.diag(normal).real
    inverse = solve_triangular(lower, jnp.eye(len(lower), dtype=lower.dtype), lower=True)
    code = fail_unless(is_accurate, Code.SINGULAR)
    return WithStatus((inverse.T.conj(), total(jnp.log(pivots))), code)


def semidefinite_root(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """A matrix R with R Rᵀ = covariance, which may have any rank.

    It is the Cholesky factorisation with diagonal pivoting, which needs no jitter (Higham, Accuracy
    and Stability of Numerical Algorithms, §10.3).
    """
    size = len(covariance)
    # Each row has its own scale, since a harmonic or a slope may vary far less than a value.
    negligible = 4 * epsilon() * jnp.maximum(jnp.diag(covariance), 0)

    def eliminate(state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        factor, remaining = state
        significant = jnp.where(remaining > negligible, remaining, 0)
        pivot = jnp.argmax(significant)
        column = covariance[pivot] - matmul(factor[:, pivot], factor)
        column = safe_divide(column, safe_sqrt(significant[pivot]))
        # In exact arithmetic, an entry's square is at most the variance that remains in its row.
        bound = safe_sqrt(remaining) * (1 + 1e3 * epsilon()) + safe_sqrt(negligible)
        column = jnp.clip(column, -bound, bound)
        return (factor.at[index].set(column), (remaining - column**2).at[pivot].set(0)), None

    start = jnp.zeros_like(covariance), jnp.diag(covariance)
    return scan(eliminate, start, jnp.arange(size))[0][0].T


@jax.custom_jvp
def invert_small(
    matrix: Float[Array, "n n *lanes"],
) -> tuple[Float[Array, "n n *lanes"], Float[Array, "*lanes"]]:
    """The inverse and log |det| of each matrix, by Gauss-Jordan elimination with partial pivoting.

    `lanes` are the axes of the batch, and one short loop serves them all. LAPACK would be called
    once for each matrix, and applying its permutation takes longer to compile.
    """
    size, lanes = len(matrix), matrix.shape[2:]
    unit_axes = (1,) * len(lanes)
    rows = np.arange(size, dtype=np.int32).reshape(size, 1, *unit_axes)
    identity = np.eye(size, dtype=matrix.dtype).reshape(size, size, *unit_axes)

    def eliminate(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        augmented, log_det = state

        def jth(array: Array, axis: int) -> Array:
            return jax.lax.dynamic_index_in_dim(array, j, axis, allow_negative_indices=False)

        magnitudes = jnp.where(rows >= j, jnp.abs(jth(augmented, 1)), -1)
        is_pivot_row = rows == jax.lax.argmax(magnitudes, 0, np.int32)[None]
        pivot_row = jnp.sum(jnp.where(is_pivot_row, augmented, 0), axis=0, keepdims=True)
        swapped, pivot = jnp.where(is_pivot_row, jth(augmented, 0), augmented), jth(pivot_row, 1)
        scaled_row = pivot_row / pivot
        augmented = jnp.where(rows == j, scaled_row, swapped - jth(swapped, 1) * scaled_row)
        return augmented, log_det + jnp.log(jnp.abs(pivot[0, 0]))

    augmented = concatenate_small(matrix, jnp.broadcast_to(identity, matrix.shape), 1)
    start = augmented, jnp.zeros(lanes, matrix.dtype)
    augmented, log_det = fori_loop(np.int32(0), np.int32(size), eliminate, start)
    return augmented[:, size:], log_det


@invert_small.defjvp
def _invert_small_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    inverse, log_det = invert_small(*primals)
    change = jnp.sum(inverse[:, :, None] * tangents[0][None], axis=1)
    of_inverse = -jnp.sum(change[:, :, None] * inverse[None], axis=1)
    return (inverse, log_det), (of_inverse, jnp.sum(inverse.swapaxes(0, 1) * tangents[0], (0, 1)))
