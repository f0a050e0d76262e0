"""Forward operators Φ, from Fourier coefficients to measurements, and their normal operators ΦᴴWΦ.

For samples, ΦᴴWΦ is a convolution of the coefficients: a Toeplitz matrix, whose entries are the
moments Σ w exp(-j 2π q · phase). One non-uniform FFT gives them all, and a product then takes two
plain FFTs, whatever the number of data (Greengard, Rachh and Barnett 2025, "Equispaced Fourier
representations for efficient Gaussian process regression from a billion data points"). Fourier
samples are the same with pixels in place of modes (Fessler et al. 2005, "Toeplitz-based iterative
image reconstruction for MRI with correction for magnetic field inhomogeneity").
"""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, PRNGKeyArray

from .._fourier import gridding
from .._fourier.grids import Shape, fast_length, on_grid, sums_of_grid
from .._inputs.callables import Wrapped
from .._jax.arrays import (
    Leaf,
    as_complex,
    as_real,
    complex_dtype,
    epsilon,
    real_dtype,
    squared_modulus,
)
from .._jax.control import varying_alike
from .._jax.loops import sum_over
from .._jax.module import Record
from .._jax.reductions import max_abs
from .._jax.status import OK, Code, StatusCode, fail_unless, first_failure
from ._arguments import evaluate_response
from ._band import Band, frequencies, resized, sums_of_image, to_image

# The diagonal of a general ΦᴴWΦ is the mean over this many random probes, and so errs by a quarter.
_DIAGONAL_PROBES = 16


class NormalProduct(Record):
    """The product with ΦᴴWΦ, on one band."""

    @abc.abstractmethod
    def __call__(self, c: Complex[Array, "*k"]) -> Complex[Array, "*k"]: ...

    def of_unknowns(self, band: Band, u: Inexact[Array, "*k"]) -> Inexact[Array, "*k"]:
        return band.from_fourier(self(band.to_fourier(u)))


class Normal(NormalProduct):
    """ΦᴴWΦ, with the parts of it that a preconditioner needs."""

    @abc.abstractmethod
    def diagonal(self, modes: Shape) -> Float[Array, "..."]:
        """The diagonal, roughly, for a preconditioner."""

    def entries(self, k: np.ndarray, modes: Shape) -> Complex[Array, "n n"] | None:
        """The rows and columns of these frequencies, if they can be looked up."""
        return None

    def within(self, modes: Shape) -> "Normal":
        """The same on a narrower band. Only that of samples, filtered or not, has one."""
        raise NotImplementedError

    def submatrix(self, band: Band, k: np.ndarray) -> Inexact[Array, "n n"]:
        """The rows and columns of these unknowns. The k ascend; a real f needs each -k too."""
        if (entries := self.entries(k, band.modes)) is not None:
            return band.matrix_from_fourier(entries)
        rows = _flat_index(k, band.modes)

        def column(index: Array) -> Array:
            unit = (jnp.arange(band.size, dtype=np.int32) == index).astype(band.dtype)
            return self.of_unknowns(band, unit.reshape(band.modes)).reshape(-1)[rows]

        return jax.lax.map(column, rows).T


class Forward(Record):
    """Φ. Its results have a row for each measurement, and perhaps a column for each coil."""

    @abc.abstractmethod
    def __call__(self, c: Complex[Array, "..."]) -> Inexact[Array, "m ..."]: ...

    @abc.abstractmethod
    def adjoint(self, z: Inexact[Array, "m ..."], modes: Shape) -> Complex[Array, "..."]: ...

    @abc.abstractmethod
    def normal(
        self, weights: Float[Array, " m"], modes: Shape, others: Shape | None = None
    ) -> Normal:
        """ΦᴴWΦ on these modes. Given fewer `others`, only their rows and columns need be right."""

    def check(self, modes: Shape) -> StatusCode:
        """Whether what was traced, or is a user's function, is as it must be."""
        return OK

    @property
    def takes_real_signals(self) -> bool:
        """Whether it relies on c₋ₖ being the conjugate of c_k."""
        return False

    @property
    def is_pointwise(self) -> bool:
        """Whether these are samples, filtered or not, whose ΦᴴWΦ is Toeplitz in any band."""
        return False

    @property
    def is_near_diagonal(self) -> bool:
        """Whether ΦᴴWΦ couples only neighbouring modes, as for Fourier samples."""
        return False

    def of_constant(self) -> Complex[Array, ""]:
        """What every one of such samples measures of f = 1."""
        return as_complex(1)


class AtPoints(Forward):
    """Samples: Σ c_k exp(j 2π k · phase)."""

    phase: Float[Leaf, "m d"]
    is_real: bool = eqx.field(static=True)

    def __call__(self, c: Array) -> Array:
        return gridding.values(as_real(self.phase), c, self.is_real)

    def adjoint(self, z: Array, modes: Shape) -> Array:
        return gridding.sums(as_real(self.phase), z, modes)

    def normal(self, weights: Array, modes: Shape, others: Shape | None = None) -> "_Toeplitz":
        lags = tuple(n + other - 1 for n, other in zip(modes, others or modes, strict=True))
        return _Toeplitz.of(self.adjoint(weights, lags), jnp.sum(weights), self.is_real)

    @property
    def takes_real_signals(self) -> bool:
        return self.is_real

    @property
    def is_pointwise(self) -> bool:
        return True


class _Toeplitz(Normal):
    """A convolution with the moments, which on a grid is a product with their transform."""

    moments: Complex[Array, "..."]
    density: Float[Array, "..."]
    total_weight: Float[Array, ""]
    is_real: bool = eqx.field(static=True)

    @staticmethod
    def of(moments: Array, total_weight: Array, is_real: bool) -> "_Toeplitz":
        sizes = tuple(map(fast_length, moments.shape))
        return _Toeplitz(
            moments, on_grid(moments, sizes, True) / math.prod(sizes), total_weight, is_real
        )

    def within(self, modes: Shape) -> Normal:
        moments = resized(self.moments, tuple(2 * n - 1 for n in modes))
        return _Toeplitz.of(moments, self.total_weight, self.is_real)

    def __call__(self, c: Array) -> Array:
        values = on_grid(c, self.density.shape, self.is_real)
        return sums_of_grid(self.density.astype(values.dtype) * values, c.shape)

    def diagonal(self, modes: Shape) -> Array:
        return jnp.full(modes, self.total_weight)

    def entries(self, k: np.ndarray, modes: Shape) -> Array:
        index, moments = jnp.asarray(_flat_index(k, self.moments.shape)), self.moments.reshape(-1)
        return moments[index[:, None] - index[None] + moments.size // 2]


class AtFrequencies(Forward):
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

    def normal(self, weights: Array, modes: Shape, others: Shape | None = None) -> Normal:
        typical = jnp.sum(weights) / jnp.maximum(as_real(jnp.count_nonzero(weights)), 1)
        toeplitz = self.points.normal(weights, self.shape)
        return _ToeplitzInPixels(toeplitz, self.sensitivities, typical, self.shape)

    def check(self, modes: Shape) -> StatusCode:
        maps = self.sensitivities
        return OK if maps is None else fail_unless(jnp.isfinite(maps), Code.NOT_FINITE)

    @property
    def is_near_diagonal(self) -> bool:
        return True


class _ToeplitzInPixels(Normal):
    toeplitz: _Toeplitz
    sensitivities: Complex[Leaf, "coil ..."] | None
    typical_weight: Float[Array, ""]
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
        floor = self.typical_weight * jnp.sum(squared_modulus(maps)) * math.prod(self.shape)
        return jnp.maximum(resized(diagonal.real, modes), floor)


def _coil_images(c: Array, shape: Shape, sensitivities: Leaf | None) -> Complex[Array, "coil ..."]:
    """What each coil sees, divided by the number of pixels."""
    image = to_image(c, shape, False)[None] / math.prod(shape)
    return image if sensitivities is None else as_complex(sensitivities) * image


def _combine_coils(images: Array, modes: Shape, sensitivities: Leaf | None) -> Array:
    """The adjoint of `_coil_images`."""
    images = images if sensitivities is None else as_complex(sensitivities).conj() * images
    return sums_of_image(jnp.sum(images, axis=0), modes) / images[0].size


class AfterFilter(Forward):
    inner: Forward
    response: Wrapped
    ndim: int = eqx.field(static=True)

    def _gain(self, modes: Shape) -> Complex[Array, "..."]:
        return evaluate_response(self.response, frequencies(modes))

    def __call__(self, c: Array) -> Array:
        return self.inner(self._gain(c.shape) * c)

    def adjoint(self, z: Array, modes: Shape) -> Array:
        return self._gain(modes).conj() * self.inner.adjoint(z, modes)

    def normal(self, weights: Array, modes: Shape, others: Shape | None = None) -> Normal:
        return _Filtered(self.inner.normal(weights, modes, others), self._gain(modes))

    def check(self, modes: Shape) -> StatusCode:
        gain = self._gain(modes)
        is_valid = jnp.isfinite(gain)
        if self.takes_real_signals:
            is_valid &= jnp.abs(gain - jnp.flip(gain).conj()) <= epsilon() ** 0.5 * max_abs(gain)
        return first_failure(fail_unless(is_valid, Code.BAD_FILTER), self.inner.check(modes))

    @property
    def takes_real_signals(self) -> bool:
        return self.inner.takes_real_signals

    @property
    def is_pointwise(self) -> bool:
        return self.inner.is_pointwise

    @property
    def is_near_diagonal(self) -> bool:
        return self.inner.is_near_diagonal

    def of_constant(self) -> Array:
        return self._gain((1,) * self.ndim).reshape(()) * self.inner.of_constant()


class _Filtered(Normal):
    inner: Normal
    gain: Complex[Array, "..."]

    def __call__(self, c: Array) -> Array:
        return self.gain.conj() * self.inner(self.gain * c)

    def within(self, modes: Shape) -> Normal:
        return _Filtered(self.inner.within(modes), resized(self.gain, modes))

    def diagonal(self, modes: Shape) -> Array:
        return squared_modulus(self.gain) * self.inner.diagonal(modes)

    def entries(self, k: np.ndarray, modes: Shape) -> Array | None:
        gain, inner = self.gain.reshape(-1)[_flat_index(k, modes)], self.inner.entries(k, modes)
        return None if inner is None else gain.conj()[:, None] * inner * gain[None]


class OfImage(Forward):
    """A user's linear function of the image, whose result is flattened.

    Attributes:
        is_real: Whether the image is.
        has_real_data: Whether the result is.
    """

    function: Wrapped
    shape: Shape = eqx.field(static=True)
    is_real: bool = eqx.field(static=True)
    has_real_data: bool = eqx.field(static=True)

    def _of_image(self, image: Array) -> Array:
        z = self.function(image).reshape(-1)
        return as_real(z) if self.has_real_data else as_complex(z)

    def _random_image(self, seed: int) -> Array:
        noise = white_noise(jax.random.key(seed), self.shape, self.is_real)
        return varying_alike((noise, self))[0]

    def __call__(self, c: Array) -> Array:
        return self._of_image(to_image(c, self.shape, self.is_real))

    def adjoint(self, z: Array, modes: Shape) -> Array:
        origin = jnp.zeros(self.shape, real_dtype() if self.is_real else complex_dtype())
        origin, z, _ = varying_alike((origin, z, self))
        (transposed,) = jax.vjp(self._of_image, origin)[1](z.conj())
        return sums_of_image(transposed.conj(), modes)

    def normal(self, weights: Array, modes: Shape, others: Shape | None = None) -> Normal:
        return _OfImageNormal(self, weights)

    def check(self, modes: Shape) -> StatusCode:
        u, v = self._random_image(0), self._random_image(1)
        factor = -0.7 if self.is_real else -0.7 + 0.6j
        of_u, of_v, of_both = jax.lax.map(self._of_image, jnp.stack([u, v, u + factor * v]))
        tolerance = epsilon() ** 0.5 * max_abs(of_both)
        return fail_unless(jnp.abs(of_u + factor * of_v - of_both) <= tolerance, Code.NOT_LINEAR)

    @property
    def takes_real_signals(self) -> bool:
        return self.is_real


class _OfImageNormal(Normal):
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


def weighted(factors: Float[Array, " m"], z: Inexact[Array, "m ..."]) -> Inexact[Array, "m ..."]:
    return jnp.expand_dims(factors, range(1, z.ndim)).astype(z.dtype) * z


def white_noise(key: PRNGKeyArray, shape: Shape, is_real: bool) -> Inexact[Array, "..."]:
    """Gaussian noise whose real part, and any imaginary part, has the variance 1."""
    if is_real:
        return jax.random.normal(key, shape, real_dtype())
    return jax.lax.complex(*jax.random.normal(key, (2, *shape), real_dtype()))


def _flat_index(k: np.ndarray, modes: Shape) -> np.ndarray:
    return np.asarray(np.ravel_multi_index(tuple((k + np.array(modes) // 2).T), modes), np.int32)
