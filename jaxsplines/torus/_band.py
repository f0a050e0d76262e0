"""Bands of Fourier modes on the unit torus, and the images that sample them.

Arrays of coefficients are centred as in `_fourier/grids.py`, and `modes` is always their shape.

The unknowns of a complex f are its coefficients c. Those of a real f are its Hartley coefficients
Re c - Im c, which are real. That change of basis is unitary, and pairs only k with -k, so a penalty
on each |c_k|² stays diagonal.
"""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact

from .._fourier.grids import Shape, on_grid, sums_of_grid
from .._jax.arrays import complex_dtype, real_dtype

# A Hartley coefficient h_k adds this times h_k to c_k, and its conjugate times h_k to c₋ₖ.
_HARTLEY = 0.5 - 0.5j


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Band:
    """The modes of the real or complex images of this shape."""

    shape: Shape
    is_real: bool

    @property
    def modes(self) -> Shape:
        """The shape of the coefficients. A real f has -k with each k, and so odd lengths."""
        return tuple(n - 1 + n % 2 for n in self.shape) if self.is_real else self.shape

    @property
    def size(self) -> int:
        return math.prod(self.modes)

    @property
    def dtype(self) -> np.dtype:
        """The type of f and of its unknowns."""
        return real_dtype() if self.is_real else complex_dtype()

    @property
    def n_parts(self) -> int:
        """The real numbers in one unknown."""
        return 1 if self.is_real else 2

    def doubled(self) -> "Band":
        """The band that reaches twice the frequency."""
        return Band(tuple(2 * n - 1 for n in self.modes), self.is_real)

    def lowest(self, count: int) -> "Band":
        """The lowest modes, at most `count`, with equal lengths where this band allows."""
        modes = [1] * len(self.shape)
        while True:
            wider = [min(n + 2, most) for n, most in zip(modes, self.modes, strict=True)]
            if wider == modes or math.prod(wider) > count:
                return Band(tuple(modes), self.is_real)
            modes = wider

    def mask_in(self, modes: Shape) -> Bool[Array, "..."]:
        """Which entries of a wider array of coefficients are in this band."""
        return resized(jnp.ones(self.modes, bool), modes)

    def to_fourier(self, unknowns: Inexact[Array, "*k"]) -> Complex[Array, "*k"]:
        if not self.is_real:
            return unknowns
        mirrored = jnp.flip(unknowns)
        return jax.lax.complex(unknowns + mirrored, mirrored - unknowns) / 2

    def from_fourier(self, c: Complex[Array, "*k"]) -> Inexact[Array, "*k"]:
        """The adjoint of `to_fourier`, and so its inverse."""
        return (c.real - c.imag + jnp.flip(c.real + c.imag)) / 2 if self.is_real else c

    def matrix_from_fourier(self, matrix: Complex[Array, "n n"]) -> Inexact[Array, "n n"]:
        """A Hermitian form in the flattened coefficients, as one in the unknowns."""
        if not self.is_real:
            return matrix
        right = _HARTLEY * matrix + _HARTLEY.conjugate() * matrix[:, ::-1]
        return (_HARTLEY.conjugate() * right + _HARTLEY * right[::-1]).real

    def diagonal_from_fourier(self, diagonal: Float[Array, "*k"]) -> Float[Array, "*k"]:
        """The same for a form that is diagonal."""
        return (diagonal + jnp.flip(diagonal)) / 2 if self.is_real else diagonal


def frequencies(modes: Shape) -> Float[Array, "... d"]:
    """The k of each entry of a centred array."""
    axes = (jnp.arange(n, dtype=real_dtype()) - n // 2 for n in modes)
    return jnp.stack(jnp.meshgrid(*axes, indexing="ij"), axis=-1)


def frequency_list(modes: Shape) -> np.ndarray:
    """The same as whole numbers, in a row for each mode."""
    return np.indices(modes).reshape(len(modes), -1).T - np.array(modes) // 2


def resized(centred: Array, modes: Shape) -> Array:
    """A centred array, cropped or padded with zeros."""
    widths = [
        (new // 2 - old // 2, (new - 1) // 2 - (old - 1) // 2, 0)
        for old, new in zip(centred.shape, modes, strict=True)
    ]
    return jax.lax.pad(centred, np.zeros((), centred.dtype), widths)


def to_image(c: Complex[Array, "..."], shape: Shape, is_real: bool) -> Inexact[Array, "..."]:
    """The centred image of a series: its pixel p lies at (p - n // 2) / n."""
    return jnp.fft.fftshift(on_grid(c, shape, is_real))


def sums_of_image(image: Inexact[Array, "..."], modes: Shape) -> Complex[Array, "..."]:
    """The adjoint of `to_image`."""
    return sums_of_grid(jnp.fft.ifftshift(image), modes)
