"""FFTs between Fourier coefficients and a regular grid, in any number of dimensions.

An array of coefficients is *centred*: along an axis of length n, index i holds k = i - n // 2.
"""

import itertools
import math
from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import jaxlib.version
from jaxtyping import Array, Complex, Inexact

from .._jax.arrays import as_complex
from .._jax.devices import default_platform

Shape: TypeAlias = tuple[int, ...]

# On a CPU, these releases split a multi-row FFT over the thread pool that it is running on. If all
# the threads do so at once, they deadlock. An FFT of one row is not split.
_MAY_DEADLOCK = (0, 11, 1) <= jaxlib.version.__version_info__ < (0, 12, 0)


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
        return _irfftn(c[..., c.shape[-1] // 2 :], sizes) * math.prod(sizes)
    values = _ifftn(c) * math.prod(sizes)
    return values.real if is_real else values


def sums_of_grid(values: Inexact[Array, "..."], modes: Shape) -> Complex[Array, "..."]:
    """Σ values_p exp(-j 2π k · p / sizes) for these modes: the adjoint of `on_grid`."""
    uses_half = not jnp.iscomplexobj(values) and all(n % 2 for n in modes)
    sums = _rfftn(values) if uses_half else _fftn(as_complex(values))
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


def _goes_by_rows(x: Array) -> bool:
    return _MAY_DEADLOCK and x.ndim > 1 and default_platform() == "cpu"


def _by_rows(transform: Callable[[Array], Array], x: Array, axes: range) -> Array:
    for axis in axes:
        rows = jnp.moveaxis(x, axis, -1)
        x = jax.lax.map(transform, rows.reshape(-1, rows.shape[-1]))
        x = jnp.moveaxis(x.reshape(*rows.shape[:-1], -1), -1, axis)
    return x


def _fftn(x: Array) -> Array:
    return _by_rows(jnp.fft.fft, x, range(x.ndim)) if _goes_by_rows(x) else jnp.fft.fftn(x)


def _ifftn(x: Array) -> Array:
    return _by_rows(jnp.fft.ifft, x, range(x.ndim)) if _goes_by_rows(x) else jnp.fft.ifftn(x)


def _rfftn(x: Array) -> Array:
    if not _goes_by_rows(x):
        return jnp.fft.rfftn(x)
    return _by_rows(jnp.fft.fft, _by_rows(jnp.fft.rfft, x, range(-1, 0)), range(x.ndim - 1))


def _irfftn(x: Array, sizes: Shape) -> Array:
    if not _goes_by_rows(x):
        return jnp.fft.irfftn(x, sizes, range(x.ndim))
    x = _by_rows(jnp.fft.ifft, x, range(x.ndim - 1))
    return _by_rows(lambda row: jnp.fft.irfft(row, sizes[-1]), x, range(-1, 0))
