"""Chebyshev interpolation and sums in bounded memory, which both FFT solvers use."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from ..._core.arrays import Leaf, as_real, matmul, real_dtype


def nodes(count: int) -> Float[np.ndarray, " count"]:
    """Chebyshev's points, between -1 and 1."""
    return chebyshev.chebpts1(count).astype(real_dtype())


def interpolate(values: Float[Leaf, " count"], x: Float[Array, "*x"]) -> Float[Array, "*x"]:
    """The polynomial with these values at the nodes, by Clenshaw's recurrence."""
    count = len(values)
    inverse = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1))
    series = matmul(as_real(inverse), values)
    last, before = jnp.zeros_like(x), jnp.zeros_like(x)
    for degree in range(count - 1, 0, -1):
        last, before = series[degree] + 2 * x * last - before, last
    return series[0] + x * last - before


def sum_in_chunks(function: Callable[[Any], Array], rows: Any, most: int) -> Array:
    """`function(rows)` for a sum over rows, to which rows of zeros add nothing."""
    count = len(jax.tree.leaves(rows)[0])
    n_chunks = -(-count // max(most, 1))
    if n_chunks == 1:
        return function(rows)
    chunk = -(-count // n_chunks)
    chunks = jax.tree.map(
        lambda leaf: jnp.pad(leaf, (0, n_chunks * chunk - count)).reshape(n_chunks, chunk), rows
    )
    return sum_over(function, chunks)


def sum_over(function: Callable[[Any], Array], items: Any) -> Array:
    """The sum of `function` over the first axis, one term at a time."""
    term = jax.eval_shape(function, jax.tree.map(lambda leaf: leaf[0], items))

    def add(total: Array, item: Any) -> tuple[Array, None]:
        return total + jax.checkpoint(function)(item), None

    return jax.lax.scan(add, jnp.zeros(term.shape, term.dtype), items)[0]
