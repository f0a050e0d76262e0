"""FFTs between Fourier coefficients and a regular grid, in any number of dimensions.

An array of coefficients is *centred*: along an axis of length n, index i holds k = i - n // 2.
"""

import itertools
import math
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Inexact

from .._jax.arrays import as_complex

Shape: TypeAlias = tuple[int, ...]


def fast_length(least: int) -> int:
    """The first length from `least` on with no prime factor above 5, for which FFTs are fastest."""
    # Such a length divides a power of 2 · 3 · 5.
    return next(n for n in itertools.count(least) if pow(30, n.bit_length(), n) == 0)


def on_grid(c: Complex[Array, "..."], sizes: Shape, is_real: bool) -> Inexact[Array, "..."]:
    """Σ c_k exp(j 2π k · p / sizes) for each p from 0 to sizes - 1.

    If `is_real`, c₋ₖ must be the conjugate of c_k, and the FFT takes half the time.
    """
    uses_half = is_real and c.shape[-1] <= sizes[-1]
    for axis in range(c.ndim - uses_half):
        c = _in_fft_order(c, axis, sizes[axis])
    if uses_half:
        return jnp.fft.irfftn(c[..., c.shape[-1] // 2 :], sizes, range(c.ndim)) * math.prod(sizes)
    values = jnp.fft.ifftn(c) * math.prod(sizes)
    return values.real if is_real else values


def sums_of_grid(values: Inexact[Array, "..."], modes: Shape) -> Complex[Array, "..."]:
    """Σ values_p exp(-j 2π k · p / sizes) for these modes: the adjoint of `on_grid`."""
    uses_half = not jnp.iscomplexobj(values) and all(n % 2 for n in modes)
    sums = jnp.fft.rfftn(values) if uses_half else jnp.fft.fftn(as_complex(values))
    if uses_half:
        sums = sums[..., : modes[-1] // 2 + 1]
    for axis in range(sums.ndim - uses_half):
        n, size = modes[axis], sums.shape[axis]
        ends = (size - n // 2, size), (0, n - n // 2)
        sums = jnp.concatenate([jax.lax.slice_in_dim(sums, *end, axis=axis) for end in ends], axis)
    return jnp.concatenate([jnp.flip(sums[..., 1:]).conj(), sums], -1) if uses_half else sums


def _in_fft_order(c: Array, axis: int, size: int) -> Array:
    """One axis with frequency k at index k mod size. Modes that alias are added."""
    n = c.shape[axis]
    negative, others = jnp.split(c, [n // 2], axis)
    gap = jnp.zeros((*c.shape[:axis], -n % size, *c.shape[axis + 1 :]), c.dtype)
    c = jnp.concatenate([others, gap, negative], axis)
    return c.reshape(*c.shape[:axis], -1, size, *c.shape[axis + 1 :]).sum(axis) if n > size else c
