"""The non-uniform FFTs of `gridding.py`, for real signals on the unit circle.

Here the derivative in a position is another transform. With the circle's many modes, that is more
accurate than the derivative of the gridding kernel. The rules give two derivatives in the
positions, and any number in the rest.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float, PyTree

from .._jax.arrays import as_complex
from . import gridding


def _type1(count: int, phase: Array, strengths: Array) -> Array:
    """The transform from non-uniform points to the first `count` frequencies."""
    points = jax.lax.stop_gradient(phase)[:, None]
    return gridding.sums(points, strengths, (2 * count - 1,))[count - 1 :]


def _type2(phase: Array, coefficients: Array) -> Array:
    """The transform from a real series to its values at non-uniform points."""
    two_sided = jnp.concatenate([coefficients[:0:-1].conj(), coefficients])
    return gridding.values(jax.lax.stop_gradient(phase)[:, None], two_sided, True)


def _j_omega(count: int) -> Array:
    return 2j * np.pi * as_complex(jnp.arange(count))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def sums(
    count: int, phase: Float[Array, " m"], strengths: Float[Array, " m"]
) -> Complex[Array, " k"]:
    """Σ strengths · exp(-j 2π k phase), for the first `count` frequencies."""
    return _type1(count, phase, strengths)


@functools.partial(sums.defjvp, symbolic_zeros=True)
def _sums_jvp(count: int, primals: PyTree, tangents: PyTree) -> PyTree:
    (phase, strengths), (d_phase, d_strengths) = primals, tangents
    # This is zero, but its derivative is what a second differentiation needs.
    shift = phase - jax.lax.stop_gradient(phase)

    def linearised(c: Array) -> Array:
        return _type1(count, phase, c) - _j_omega(count) * _type1(count, phase, c * shift)

    value = sums(count, phase, strengths)
    is_constant = isinstance(d_strengths, SymbolicZero)
    change = jnp.zeros_like(value) if is_constant else linearised(d_strengths)
    if not isinstance(d_phase, SymbolicZero):
        change -= _j_omega(count) * linearised(strengths * d_phase)
    return value, change


@jax.custom_jvp
def values(phase: Float[Array, " m"], coefficients: Complex[Array, " k"]) -> Float[Array, " m"]:
    """The values of the real series with these coefficients for k = 0..K."""
    return _type2(phase, coefficients)


@functools.partial(values.defjvp, symbolic_zeros=True)
def _values_jvp(primals: PyTree, tangents: PyTree) -> PyTree:
    (phase, coefficients), (d_phase, d_series) = primals, tangents
    shift, j_omega = phase - jax.lax.stop_gradient(phase), _j_omega(len(coefficients))

    def linearised(c: Array) -> Array:
        return _type2(phase, c) + shift * _type2(phase, j_omega * c)

    value = values(phase, coefficients)
    change = jnp.zeros_like(value) if isinstance(d_series, SymbolicZero) else linearised(d_series)
    if not isinstance(d_phase, SymbolicZero):
        change += d_phase * linearised(j_omega * coefficients)
    return value, change
