"""A user's linear function of the image, with the adjoint that JAX derives."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from ..._fourier.grids import Shape
from ..._inputs.callables import Wrapped
from ..._jax.arrays import as_complex, as_real, complex_dtype, epsilon, real_dtype, squared_modulus
from ..._jax.control import varying_alike
from ..._jax.loops import sum_over
from ..._jax.reductions import max_abs
from ..._jax.status import Code, StatusCode, fail_unless
from .._arrays import weighted, white_noise
from .._band import Band, sums_of_image, to_image
from .base import ForwardOperator, NormalOperator

# The diagonal of a general ΦᴴWΦ is the mean over this many random probes, and so errs by a quarter.
_DIAGONAL_PROBES = 16
# A value above those of any camera, at which the function must still be linear.
_LARGE = 2.0**24


class OfImage(ForwardOperator):
    """A user's linear function of the image, whose result is flattened."""

    function: Wrapped
    shape: Shape = eqx.field(static=True)
    is_image_real: bool = eqx.field(static=True)
    has_real_data: bool = eqx.field(static=True)

    def _of_image(self, image: Array) -> Array:
        z = self.function(image).reshape(-1)
        return as_real(z) if self.has_real_data else as_complex(z)

    def _random_image(self, seed: int) -> Array:
        noise = white_noise(jax.random.key(seed), self.shape, self.is_image_real)
        return varying_alike((noise, self))[0]

    def __call__(self, c: Array) -> Array:
        return self._of_image(to_image(c, self.shape, self.is_image_real))

    def adjoint(self, z: Array, modes: Shape) -> Array:
        origin = jnp.zeros(self.shape, real_dtype() if self.is_image_real else complex_dtype())
        origin, z, _ = varying_alike((origin, z, self))
        (transposed,) = jax.vjp(self._of_image, origin)[1](z.conj())
        return sums_of_image(transposed.conj(), modes)

    def normal(self, weights: Array, modes: Shape) -> NormalOperator:
        return _OfImageNormal(self, weights)

    def largest_array(self, band: Band) -> int:
        return 2 * band.size

    def check(self, modes: Shape) -> StatusCode:
        """It must add, and scale far enough up to show a saturation."""
        u, v = self._random_image(0), self._random_image(1)
        factor = -0.7 if self.is_image_real else -0.7 + 0.6j
        images = jnp.stack([u, v, _LARGE * (u + factor * v)])
        of_u, of_v, of_both = jax.lax.map(self._of_image, images)
        error = of_u + factor * of_v - of_both / _LARGE
        return fail_unless(
            jnp.abs(error) <= epsilon() ** 0.5 * max_abs(of_both) / _LARGE, Code.NOT_LINEAR
        )

    @property
    def takes_real_signals(self) -> bool:
        return self.is_image_real


class _OfImageNormal(NormalOperator):
    forward: OfImage
    weights: Float[Array, " m"]

    def __call__(self, c: Array) -> Array:
        return self.forward.adjoint(weighted(self.weights, self.forward(c)), c.shape)

    def diagonal(self, modes: Shape) -> Array:
        """The mean of |Φᴴ √W ξ|² over white noise ξ."""
        is_real = self.forward.has_real_data

        def of_probe(key: PRNGKeyArray) -> Array:
            noise = weighted(jnp.sqrt(self.weights), white_noise(key, self.weights.shape, is_real))
            return squared_modulus(self.forward.adjoint(noise, modes))

        keys = jax.random.split(jax.random.key(0), _DIAGONAL_PROBES)
        return sum_over(of_probe, keys) / (_DIAGONAL_PROBES * (1 if is_real else 2))
