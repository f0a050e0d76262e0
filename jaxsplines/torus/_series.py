"""Functions on the torus, held as their Fourier coefficients."""

import functools
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from .._api.queries import pointwise
from .._fourier import gridding
from .._fourier.grids import Shape, on_grid
from .._inputs.batch import Batchable, each_member
from .._inputs.clock import Clock
from .._inputs.known import namespace
from .._inputs.numbers import as_frequencies, as_numbers, require
from .._inputs.placement import keeps_device
from .._jax.arrays import Leaf, as_complex, nan_unless, real_dtype
from .._jax.module import Record
from .._jax.status import nan_if_failed
from .._jax.types import Count, Numbers
from ._arguments import as_queries, as_shape, clock_for, without_nan
from ._arrays import each
from ._band import Band, resized, sums_of_image, to_image


class Coefficients(Record):
    """The centred coefficients of each channel. Unless `code` is 0, all results are NaN."""

    c: Complex[Leaf, "..."]
    code: Int[Leaf, "..."]
    band: Band
    has_channels: bool = eqx.field(static=True)

    def map(self, function: Callable[[Array], Array]) -> Array:
        """A function of each channel's coefficients, with any channels on the last axis."""
        values = each(function, as_complex(self.c))
        values = jnp.moveaxis(values, 0, -1) if self.has_channels else values[0]
        return nan_if_failed(values, self.code)


class FourierSeries(Batchable):
    """f(x) = Σ c_k exp(j 2π k · x / period): a fit, or a draw from a prior.

    If it has channels, they are the last axis of every result. A batch of them from `vmap` has a
    length, can be indexed, and answers with its own axis first.

    Example:
        >>> prior = js.torus.GaussianBridge(js.torus.Matern(2, 10.0))
        >>> f = prior.sample(jax.random.key(0), (33, 33))
        >>> f([[0.1, 0.2], [0.3, 0.4]]).shape, f.grid((100, 50)).shape
        ((2,), (100, 50))
    """

    _coefficients: Coefficients
    _clock: Clock

    @property
    def shape(self) -> Shape:
        """The shape of the image, which gives the band."""
        return self._coefficients.band.shape

    @property
    def period(self) -> Float[Leaf, "..."]:
        """The period of each axis."""
        return self._clock.period[..., 0, :]

    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self._coefficients.code)

    @keeps_device
    def __call__(self, x: Numbers) -> Array:
        """The values at positions of shape `(..., d)`."""
        return self._at_points(x, lambda f, phase: values_at(f._coefficients, phase))

    def image(self) -> Array:
        """The values at the pixels, of which p lies at (p - n // 2) / n periods."""
        return each_member(lambda f: _image(f._coefficients), self)

    def grid(self, shape: Count | Sequence[Count]) -> Array:
        """The values at p · period / shape, for p from 0 to shape - 1."""
        sizes = as_shape(shape, len(self.shape))
        return each_member(lambda f: _grid(f._coefficients, sizes), self)

    @keeps_device
    def fourier(self, k: Numbers) -> Array:
        """c_k, for whole k of shape `(..., d)`. It is zero outside the band."""
        whole = as_queries(as_frequencies(k), len(self.shape), "k").astype(real_dtype())
        return each_member(lambda f: _fourier(f._coefficients, whole), self)

    def _at_points(self, x: Numbers, function: Callable[[Self, Leaf], Array]) -> Array:
        """`function(member, rows of phases)`, in the shape of x, and NaN where x is not finite."""
        points = as_queries(as_numbers(x, "x"), len(self.shape), "x")

        def of_member(f: Self) -> Array:
            phase = f._clock.phase_or_nan(points.reshape(-1, len(self.shape))).reshape(points.shape)
            return pointwise(lambda _, rows: function(f, rows), f, phase[..., 0], phase)

        return each_member(of_member, self)

    def __repr__(self) -> str:
        return f"FourierSeries of shape {self.shape}"


def series_of_image(value: object) -> FourierSeries:
    """The series of period 1 that passes through the pixels of a centred image.

    Unlike a fit, that of a real image keeps the highest mode of an even axis.
    """
    image = as_numbers(value, "the image", allow_complex=True)
    band = Band(as_shape(image.shape), image.dtype.kind != "c")
    require(namespace(image).isfinite(image), image, "the image", "it must be finite")
    return FourierSeries(
        _interpolate(image.astype(band.dtype), band), clock_for(np.ones(()), image.ndim)
    )


@jax.jit
def _interpolate(image: Inexact[Leaf, "..."], band: Band) -> Coefficients:
    c = sums_of_image(as_complex(image), band.shape) / image.size
    if band.is_real:  # Half of the highest mode of an even axis goes to its mirror image.
        c = resized(c, tuple(n | 1 for n in band.shape))
        c = (c + jnp.flip(c).conj()) / 2
    return Coefficients(c[None], jnp.zeros((), np.int32), band, False)


@jax.jit
def values_at(series: Coefficients, phase: Float[Leaf, "q d"]) -> Array:
    phase, is_usable = without_nan(phase)
    return nan_unless(
        is_usable, series.map(lambda c: gridding.values(phase, c, series.band.is_real))
    )


@jax.jit
def _image(series: Coefficients) -> Array:
    return series.map(lambda c: to_image(c, series.band.shape, series.band.is_real))


@functools.partial(jax.jit, static_argnums=1)
def _grid(series: Coefficients, sizes: Shape) -> Array:
    return series.map(lambda c: on_grid(c, sizes, series.band.is_real))


@jax.jit
def _fourier(series: Coefficients, k: Float[Leaf, "... d"]) -> Array:
    def of_channel(c: Array) -> Array:
        index = tuple(
            jnp.clip(k[..., i] + n // 2, -1, n).astype(np.int32) for i, n in enumerate(c.shape)
        )
        return c.at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)

    return series.map(of_channel)
