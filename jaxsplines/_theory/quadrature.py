"""The integral of the square of a function that is smooth between its knots, in linear time."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.arrays import as_real, matmul
from .._jax.loops import in_chunks
from .._operators.algebra import Polynomial, polynomial_coefficients


def integrate_between_knots(
    function: Callable[[Array], Array], knots: Float[Array, " m"], degree: int, band: int
) -> Float[Array, " c"]:
    """∫ function² over the circle, by Gauss's rule on each piece.

    It is exact to rounding if, between knots, the function is a sum of polynomials of this degree
    times exponentials whose rates are at most 2π · band.
    """
    # On pieces this short, no exponential turns by more than a radian or so.
    mesh = as_real(jnp.arange(5 * band + 1)) / (5 * band)
    edges = jnp.sort(jnp.concatenate([knots - jnp.floor(knots), mesh]))
    nodes, weights = (as_real(x) for x in np.polynomial.legendre.leggauss(degree + 6))

    def over(pieces: tuple[Array, Array]) -> Array:
        start, width = (column[:, None] for column in pieces)
        values = function((start + width * (nodes[None] + 1) / 2).reshape(-1))
        return width * matmul(weights / 2, values.reshape(len(start), len(nodes), -1) ** 2)

    return jnp.sum(in_chunks(over, (edges[:-1], jnp.diff(edges)), 8 * len(nodes)), axis=0)


def fastest_rate(polynomial: Polynomial) -> Float[Array, ""]:
    """Fujiwara's bound on the size of the roots of a polynomial in D."""
    c = jax.lax.stop_gradient(as_real(polynomial_coefficients(polynomial)))
    powers = as_real(1 / np.arange(polynomial.order, 0, -1))
    return 2 * jnp.max(jnp.abs(c[:-1] / c[-1]) ** powers)
