"""Fourier samples of an image, through each coil's sensitivity.

They are samples of a series whose coefficients are the pixels, so their normal operator is Toeplitz
in the pixels (Fessler et al. 2005, "Toeplitz-based iterative image reconstruction for MRI with
correction for magnetic field inhomogeneity").
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._fourier.grids import Shape, on_grid, sums_of_grid
from ..._jax.arrays import Leaf, as_complex, as_real, squared_modulus
from ..._jax.loops import sum_over
from ..._jax.status import OK, Code, StatusCode, fail_unless
from .._band import Band, resized, sums_of_image, to_image
from .base import ForwardOperator, NormalOperator
from .samples import AtPoints, Toeplitz


class AtFrequencies(ForwardOperator):
    """Fourier samples of each coil's image.

    Attributes:
        points: They sum a series with the pixels for its coefficients, at the phases -k / shape.
        sensitivities: One image for each coil, or None.
    """

    points: AtPoints
    sensitivities: Complex[Leaf, "coil ..."] | None
    shape: Shape = eqx.field(static=True)

    def __call__(self, c: Array) -> Array:
        images = _coil_images(c, self.shape, self.sensitivities)
        z = jax.lax.map(self.points, images)
        return z[0] if self.sensitivities is None else z.T

    def adjoint(self, z: Array, modes: Shape) -> Array:
        images = jax.lax.map(lambda z: self.points.adjoint(z, self.shape), z.reshape(len(z), -1).T)
        return _combine_coils(images, modes, self.sensitivities)

    def normal(self, weights: Array, modes: Shape) -> NormalOperator:
        mean_weight = jnp.sum(weights) / jnp.maximum(as_real(jnp.count_nonzero(weights)), 1)
        toeplitz = self.points.normal(weights, self.shape)
        return _ToeplitzInPixels(toeplitz, self.sensitivities, mean_weight, self.shape)

    def largest_array(self, band: Band) -> int:
        n_coils = 1 if self.sensitivities is None else len(self.sensitivities)
        return max(self.points.largest_array(band), n_coils * 2 ** len(band.shape) * band.size)

    def check(self, modes: Shape) -> StatusCode:
        maps = self.sensitivities
        return OK if maps is None else fail_unless(jnp.isfinite(maps), Code.NOT_FINITE)

    @property
    def is_near_diagonal(self) -> bool:
        return True


class _ToeplitzInPixels(NormalOperator):
    toeplitz: Toeplitz
    sensitivities: Complex[Leaf, "coil ..."] | None
    mean_weight: Float[Array, ""]
    shape: Shape = eqx.field(static=True)

    def __call__(self, c: Array) -> Array:
        images = jax.vmap(self.toeplitz)(_coil_images(c, self.shape, self.sensitivities))
        return _combine_coils(images, c.shape, self.sensitivities)

    def diagonal(self, modes: Shape) -> Array:
        """T. Chan's circulant preconditioner, which is the exact diagonal, with a floor.

        It is the transform of the moments times the coils' autocorrelation. The floor is one sample
        in each cell of k-space; without it, what no sample measures would be amplified the most.
        """
        moments, sizes = self.toeplitz.moments, self.toeplitz.density.shape
        maps = _coil_images(as_complex(np.ones((1,) * len(modes))), self.shape, self.sensitivities)
        power = sum_over(lambda s: squared_modulus(on_grid(s, sizes, False)), maps)
        correlation = sums_of_grid(power, moments.shape) / math.prod(sizes)
        diagonal = to_image(moments.conj() * correlation, self.shape, False)
        floor = self.mean_weight * jnp.sum(squared_modulus(maps)) * math.prod(self.shape)
        return jnp.maximum(resized(diagonal.real, modes), floor)


def _coil_images(c: Array, shape: Shape, sensitivities: Leaf | None) -> Complex[Array, "coil ..."]:
    """What each coil sees, divided by the number of pixels."""
    image = to_image(c, shape, False)[None] / math.prod(shape)
    return image if sensitivities is None else as_complex(sensitivities) * image


def _combine_coils(images: Array, modes: Shape, sensitivities: Leaf | None) -> Array:
    """The adjoint of `_coil_images`."""
    images = images if sensitivities is None else as_complex(sensitivities).conj() * images
    return sums_of_image(jnp.sum(images, axis=0), modes) / images[0].size
