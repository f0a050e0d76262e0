"""Small pieces of linear algebra that several solvers share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_solve
from jaxtyping import Array, Float

from .arrays import divide, epsilon, matmul, root

_ENTRIES_AT_ONCE = 2**21


def semidefinite_root(covariance: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """R with R Rᵀ = covariance, by a pivoted Cholesky that needs no jitter at any rank."""
    size = len(covariance)
    negligible = 4 * epsilon() * jnp.max(jnp.diag(covariance), initial=0)

    def eliminate(state: tuple[Array, Array], index: Array) -> tuple[tuple[Array, Array], None]:
        factor, remaining = state
        pivot = jnp.argmax(remaining)
        column = covariance[pivot] - matmul(factor[:, pivot], factor)
        column = divide(column, root(jnp.where(remaining[pivot] > negligible, remaining[pivot], 0)))
        # Rounding must not let a row take more variance than it has left.
        bound = root(remaining) * (1 + 1e3 * epsilon()) + root(negligible)
        column = jnp.clip(column, -bound, bound)
        return (factor.at[index].set(column), (remaining - column**2).at[pivot].set(0)), None

    start = jnp.zeros_like(covariance), jnp.diag(covariance)
    return jax.lax.scan(eliminate, start, jnp.arange(size))[0][0].T


def solve_small(matrix: Float[Array, "n n"], rhs: Float[Array, " n"]) -> Float[Array, " n"]:
    """A solve whose substitutions are spelled out: in a batch, LAPACK's calls would cost more."""
    lu, pivots, permutation = jax.lax.linalg.lu(jax.lax.stop_gradient(matrix))
    size = len(rhs)

    def substitute(_: Any, rhs: Array) -> Array:
        x = list(rhs[permutation])
        for i in range(size):
            x[i] -= sum(lu[i, j] * x[j] for j in range(i))
        for i in reversed(range(size)):
            x[i] = (x[i] - sum(lu[i, j] * x[j] for j in range(i + 1, size))) / lu[i, i]
        return jnp.stack(x)

    return jax.lax.custom_linear_solve(
        lambda x: matmul(matrix, x),
        rhs,
        substitute,
        lambda _, b: lu_solve((lu, pivots), b, trans=1),
    )


def in_chunks(function: Callable[[Any], Array], rows: Any, width: int) -> Array:
    """`function(rows)` a few rows at a time, where each row needs `width` numbers of memory."""
    count = len(jax.tree.leaves(rows)[0])
    chunk = max(1, _ENTRIES_AT_ONCE // max(width, 1))
    if count <= chunk:
        return function(rows)
    n_chunks = -(-count // chunk)
    chunk = -(-count // n_chunks)

    def split(leaf: Array) -> Array:
        widths = [(0, n_chunks * chunk - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, widths, mode="edge").reshape(n_chunks, chunk, *leaf.shape[1:])

    result = jax.lax.map(jax.checkpoint(function), jax.tree.map(split, rows))
    return result.reshape(n_chunks * chunk, *result.shape[2:])[:count]
