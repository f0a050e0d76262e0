"""Chebyshev interpolation."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from .arrays import Leaf, as_real, matmul, real_dtype


def nodes(count: int) -> Float[np.ndarray, " count"]:
    """Chebyshev's points, between -1 and 1."""
    return chebyshev.chebpts1(count).astype(real_dtype())


def to_powers(count: int) -> Float[np.ndarray, "degree power"]:
    """The coefficients of Chebyshev's first polynomials, from the constant term up."""
    rows = map(chebyshev.cheb2poly, np.eye(count))
    return np.array([np.pad(row, (0, count - len(row))) for row in rows])


def interpolate(values: Float[Leaf, " count"], x: Float[Array, "*x"]) -> Float[Array, "*x"]:
    """The polynomial with these values at the nodes, by Clenshaw's recurrence."""
    count = len(values)
    inverse = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1))
    series = matmul(as_real(inverse), values)
    last, before = jnp.zeros_like(x), jnp.zeros_like(x)
    for degree in range(count - 1, 0, -1):
        last, before = series[degree] + 2 * x * last - before, last
    return series[0] + x * last - before
