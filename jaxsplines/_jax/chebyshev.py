"""Chebyshev interpolation."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import chebyshev

from .arrays import Leaf, as_real, matmul, real_dtype


def nodes(count: int) -> Float[np.ndarray, " count"]:
    """The Chebyshev points of the first kind, in ascending order between -1 and 1."""
    return chebyshev.chebpts1(count).astype(real_dtype())


def to_series(count: int) -> Float[np.ndarray, "node degree"]:
    """The matrix that takes values at the `nodes` to the coefficients of their Chebyshev series."""
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1)).T


def to_powers(count: int) -> Float[np.ndarray, "degree power"]:
    """The matrix whose row n holds the coefficients of Tₙ, from the constant term up."""
    rows = map(chebyshev.cheb2poly, np.eye(count))
    return np.array([np.pad(row, (0, count - len(row))) for row in rows])


def interpolate(values: Float[Leaf, " count"], x: Float[Array, "*x"]) -> Float[Array, "*x"]:
    """The polynomial that takes `values` at the `nodes`, at x, by Clenshaw's recurrence."""
    count = len(values)
    coefficients = matmul(values, as_real(to_series(count)))
    # bₙ = cₙ + 2x bₙ₊₁ - bₙ₊₂, from the highest degree down.
    b1, b2 = jnp.zeros_like(x), jnp.zeros_like(x)
    for degree in range(count - 1, 0, -1):
        b1, b2 = coefficients[degree] + 2 * x * b1 - b2, b1
    return coefficients[0] + x * b1 - b2
