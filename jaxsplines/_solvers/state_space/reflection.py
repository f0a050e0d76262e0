"""Reflecting a polynomial's unstable roots in the imaginary axis, which leaves |L̂|² as it is."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax.arrays import as_real, matmul
from ..._jax.control import scan

# A root is very unstable if it lies to the right of a line Re r = const; others grow little in a
# period. Of these lines, which miss the null modes at Re r = 0, the farthest from any root is used.
_LINES = (0.7, 1.3, 2.1)
# Newton's steps for the matrix sign. With determinant scaling it converges in far fewer.
_ITERATIONS = 24


def root_bound(monic: Float[Array, " n"]) -> Float[Array, ""]:
    """At least 1, and at least half the modulus of every root (Fujiwara's bound)."""
    degree = len(monic) - 1
    sizes = jnp.abs(jax.lax.stop_gradient(monic[:-1])) ** as_real(1 / np.arange(degree, 0, -1))
    return jnp.max(sizes, initial=1)


def companion(monic: Float[Array, " n"]) -> Float[Array, "degree degree"]:
    return as_real(jnp.eye(len(monic) - 1, k=1)).at[-1].set(-monic[:-1])


@jax.jit
def reflected(monic: Float[Array, " n"]) -> Float[Array, " n"]:
    """The monic polynomial with each very unstable root r replaced by -r.

    With M the companion matrix and S = sign(M - line · I), the new roots are the eigenvalues
    of -M S. No root is computed, so the result is differentiable even where roots are repeated.
    """
    degree = len(monic) - 1
    if degree == 0:
        return monic
    radius = root_bound(monic)
    powers = radius ** as_real(np.arange(degree, -1, -1))
    matrix, identity = companion(monic / powers), as_real(jnp.eye(degree))
    signs = jax.vmap(lambda line: _sign(jax.lax.stop_gradient(matrix) - line / radius * identity))(
        as_real(np.array(_LINES))
    )
    sizes = jnp.sum(signs**2, axis=(1, 2))
    line = as_real(np.array(_LINES))[jnp.argmin(jnp.where(jnp.isfinite(sizes), sizes, np.inf))]
    sign = _sign(matrix - line / radius * identity)
    mirrored = _characteristic(-matmul(matrix, sign)) * powers
    return jnp.where(jnp.trace(sign) < 1 - degree, monic, mirrored)


def _sign(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The matrix sign, by Newton's iteration with determinant scaling (Higham, 2008, ch. 5)."""

    def newton(x: Array, _: None) -> tuple[Array, None]:
        x = x * jnp.exp(-jnp.linalg.slogdet(jax.lax.stop_gradient(x))[1] / len(x))
        return (x + jnp.linalg.inv(x)) / 2, None

    return scan(newton, matrix, length=_ITERATIONS)[0]


def _characteristic(matrix: Float[Array, "n n"]) -> Float[Array, " terms"]:
    """The characteristic polynomial, from the constant term up, by Faddeev and LeVerrier."""
    coefficients, product = [as_real(1)], jnp.zeros_like(matrix)
    for n in range(1, len(matrix) + 1):
        product = matmul(matrix, product + coefficients[0] * as_real(jnp.eye(len(matrix))))
        coefficients.insert(0, -jnp.trace(product) / n)
    return jnp.stack(coefficients)
