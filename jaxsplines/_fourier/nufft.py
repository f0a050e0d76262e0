"""nufftax's non-uniform FFTs, for real signals on the unit circle.

nufftax's primitives have no second derivatives, so the plain functions beneath them are called. The
derivative in a position is another transform, which is more accurate than differentiating the
spreading kernel. The rules give two derivatives in the positions, and any number in the rest.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Complex, Float, PyTree

from .._jax.arrays import as_complex, real_dtype
from .._jax.loops import in_chunks, sum_in_chunks

# The points in one transform. It holds a spreading kernel for each, so this bounds its memory.
_POINTS_AT_ONCE = 2**16


def _call(
    function: Callable[..., Array], phase: Array, *arguments: Array | int, isign: int
) -> Array:
    angle = 2 * np.pi * jax.lax.stop_gradient(phase - jnp.round(phase))
    accuracy = 1e-13 if real_dtype().itemsize == 8 else 1e-7
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        return function(angle, *arguments, eps=accuracy, isign=isign)


def _type1(count: int, phase: Array, strengths: Array) -> Array:
    """The transform from non-uniform points to the first `count` frequencies."""
    from nufftax.transforms.nufft1 import nufft1d1

    def of_rows(rows: tuple[Array, Array]) -> Array:
        return _call(nufft1d1, *rows, 2 * count - 1, isign=-1)[count - 1 :]

    return sum_in_chunks(of_rows, (phase, strengths), max(_POINTS_AT_ONCE, 8 * count))


def _type2(phase: Array, coefficients: Array) -> Array:
    """The transform from a real series to its values at non-uniform points."""
    from nufftax.transforms.nufft2 import nufft1d2

    two_sided = jnp.concatenate([coefficients[:0:-1].conj(), coefficients])
    # Each chunk repeats the FFT, so a longer series takes more points at once.
    width = min(16, 2**18 // len(coefficients))
    return in_chunks(lambda phase: _call(nufft1d2, phase, two_sided, isign=1).real, phase, width)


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
