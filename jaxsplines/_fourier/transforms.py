"""The matrix Φ of a block's measurements of the first modes, applied without being formed.

Its columns are those of `features`: the cosines of frequencies 0..K, and then the sines.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .._jax.arrays import as_complex, as_real, matmul
from .._jax.chebyshev import interpolate, nodes
from .._jax.control import cond, in_all_members, varying_alike
from .._jax.loops import ENTRIES_AT_ONCE, in_chunks, sum_over
from .._jax.series import frequencies, split_waves, sum_split_series
from .._kernels.gram import features
from .._measurements.blocks import Block, Points, Windows
from . import nufft

# Up to this many entries of Φ, multiplying by it costs less than compiling a non-uniform FFT.
_LARGEST_DIRECT = 2**18
# The Chebyshev nodes in a window's width. They are used only where the argument of sinc varies by
# at most a radian either way, over which 12 nodes reach about 1e-12.
_N_WIDTHS = 12


class Transform(eqx.Module):
    @abc.abstractmethod
    def apply(self, coefficients: Complex[Array, " k"]) -> Float[Array, " m"]:
        """The measurements of a series."""

    @abc.abstractmethod
    def sums(self, rows: Float[Array, " m"], count: int) -> Complex[Array, " k"]:
        """Σ rows · conj(ν(e_k)), for the first `count` frequencies."""

    @abc.abstractmethod
    def normal(self, weights: Float[Array, " m"], count: int) -> Float[Array, "b b"]:
        """Φᵀ W Φ."""

    @abc.abstractmethod
    def diagonal(self, matrix: Float[Array, "b b"]) -> Float[Array, " m"]:
        """The diagonal of Φ A Φᵀ."""


def transform_of(block: Block, count: int, is_active: Bool[Array, " m"] | bool = True) -> Transform:
    """The fastest transform for this block and `count` frequencies."""
    if block.size * count > _LARGEST_DIRECT:
        if isinstance(block, Points):
            return Scattered(block, None)
        if isinstance(block, Windows):
            return Windowed.of(block, count, is_active)
    if isinstance(block, Points):
        return FewPoints(block, split_waves(block.phase, count), count)
    return Direct(block)


class Direct(Transform):
    """Products from any block's response, in O(M K) for a vector and O(M K²) for a matrix."""

    block: Block

    def apply(self, coefficients: Array) -> Array:
        return self.block.measure_series(coefficients)

    def sums(self, rows: Array, count: int) -> Array:
        def at(k: Array) -> Array:
            return matmul(as_complex(rows), self.block.response(k).conj())

        return in_chunks(at, frequencies(count), len(rows))

    def normal(self, weights: Array, count: int) -> Array:
        def of_rows(block: Block, weights: Array) -> Array:
            columns = features(block, frequencies(count))
            return matmul(columns.T * weights[None], columns)

        return self.block.sum_in_chunks(of_rows, weights, ENTRIES_AT_ONCE // count)

    def diagonal(self, matrix: Array) -> Array:
        def of_rows(block: Block) -> Array:
            columns = features(block, frequencies(len(matrix) // 2))
            return jnp.sum(matmul(columns, matrix) * columns, axis=1)

        return self.block.in_chunks(of_rows, len(matrix))


class FewPoints(Direct):
    """`Direct` for samples. Most of its time would go to exponentials, so it keeps their factors.

    Attributes:
        waves: `split_waves` for the first `count` frequencies.
    """

    block: Points
    waves: tuple[Complex[Array, "m coarse"], Complex[Array, "m fine"]]
    count: int = eqx.field(static=True)

    def _factors(self, count: int) -> tuple[Array, Array, Array]:
        """The coarse and the fine waves for `count` frequencies, and their gains."""
        k, block = frequencies(count), self.block
        waves = self.waves if count == self.count else split_waves(block.phase, count)
        return *waves, block.slope(k) * block.gain(k)

    def apply(self, coefficients: Array) -> Array:
        coarse, fine, gain = self._factors(len(coefficients))
        return sum_split_series(gain * coefficients, coarse, fine)

    def sums(self, rows: Array, count: int) -> Array:
        coarse, fine, gain = self._factors(count)
        sums = matmul(coarse.T * as_complex(rows)[None], fine).reshape(-1)[:count]
        return (gain * sums).conj()

    def normal(self, weights: Array, count: int) -> Array:
        coarse, fine, gain = self._factors(count)
        waves = (coarse.T[:, None] * fine.T[None]).reshape(-1, len(weights))[:count]
        waves *= gain.at[1:].multiply(2**0.5)[:, None]
        rows = jnp.concatenate([waves.real, waves.imag])
        return matmul(rows * weights[None], rows.T)


class Scattered(Transform):
    """Products by non-uniform FFTs, for which ν(e_k) must be a gain times exp(j 2π k phase).

    The measurements are the points, or, if there is a `width`, windows of it centred on them.
    """

    points: Points
    width: Float[Array, ""] | None

    @property
    def phase(self) -> Float[Array, " m"]:
        return as_real(self.points.phase)

    def _gain(self, count: int) -> Array:
        k, points = frequencies(count), self.points
        unfiltered = points.slope(k) if self.width is None else as_complex(jnp.sinc(k * self.width))
        return unfiltered * points.gain(k)

    def apply(self, coefficients: Array) -> Array:
        return nufft.values(self.phase, self._gain(len(coefficients)) * coefficients)

    def sums(self, rows: Array, count: int) -> Array:
        return self._gain(count).conj() * nufft.sums(count, self.phase, rows)

    def normal(self, weights: Array, count: int) -> Array:
        return _toeplitz(self._gain(count), nufft.sums(2 * count - 1, self.phase, weights).conj())

    def diagonal(self, matrix: Array) -> Array:
        # It is a series of twice the bandwidth: sum the matrix along its diagonals.
        gain = self._gain(len(matrix) // 2)
        moments = as_complex(jnp.zeros(2 * len(gain) - 1))
        gain, moments, matrix = varying_alike((gain, moments, matrix))
        (series,) = jax.vjp(lambda moments: _toeplitz(gain, moments), moments)[1](matrix)
        return nufft.values(self.phase, series.at[1:].multiply(0.5))


def _toeplitz(gain: Complex[Array, " k"], moments: Complex[Array, " q"]) -> Float[Array, "b b"]:
    """Φᵀ W Φ from the moments Σ w exp(j 2π q phase), for q from 0 to 2K.

    In complex exponentials the matrix is Toeplitz, so one non-uniform FFT gives all its entries.
    """
    count = len(gain)
    gain = gain.at[0].set(as_complex(gain[0].real * 0.5**0.5))

    def hankel(entries: Array) -> Array:
        starts = jnp.arange(count)
        return jax.vmap(lambda k: jax.lax.dynamic_slice_in_dim(entries, k, count))(starts)

    two_sided = jnp.concatenate([moments[count - 1 : 0 : -1].conj(), moments[:count]])
    difference = gain[:, None] * gain.conj()[None] * hankel(two_sided)[:, ::-1]
    total = gain[:, None] * gain[None] * hankel(moments)
    plus, minus = difference + total, difference - total
    return jnp.block([[plus.real, -minus.imag], [plus.imag, minus.real]])


class Windowed(Transform):
    """Products for windows, whose widths lie within `radius` of `middle`.

    If they differ by at most 2 / (π K) (`is_close`), the products are interpolated between
    Chebyshev nodes in the width, with one `Scattered` for each. Otherwise they are `Direct`,
    and so are those of the other members of a batch.
    """

    block: Windows
    middle: Float[Array, ""]
    radius: Float[Array, ""]
    is_close: Bool[Array, ""]

    @staticmethod
    def of(block: Windows, count: int, is_active: Bool[Array, " m"] | bool) -> "Windowed":
        width = jax.lax.stop_gradient(as_real(block.width))
        # `Windows.cleaned` gives unusable windows the width 0.5, which must not set the range.
        width = jnp.where(is_active | (width != 0.5), width, jnp.min(width))
        low, high = jnp.min(width), jnp.max(width)
        # Equal widths still need a range, for the derivative in them.
        radius = jnp.maximum((high - low) / 2, 0.1 / count)
        return Windowed(block, (low + high) / 2, radius, np.pi * count * radius <= 1)

    def _interpolated_or_direct(
        self, term: Callable[[Transform, Array], Array], direct: Callable[..., Array]
    ) -> Array:
        x = (as_real(self.block.width) - self.middle) / self.radius
        x = jnp.where(jnp.abs(x) < 2, x, 0)

        def at_node(node: tuple[Array, Array]) -> Array:
            centres = Points(as_real(self.block.centre), filters=self.block.filters)
            transform = Scattered(centres, self.middle + self.radius * node[0])
            return term(transform, interpolate(node[1], x))

        items = as_real(nodes(_N_WIDTHS)), as_real(np.eye(_N_WIDTHS))
        is_close = in_all_members(self.is_close)
        return cond(is_close, lambda: sum_over(at_node, items), lambda: direct(Direct(self.block)))

    def apply(self, coefficients: Array) -> Array:
        return self._interpolated_or_direct(
            lambda transform, lagrange: lagrange * transform.apply(coefficients),
            lambda transform: transform.apply(coefficients),
        )

    def sums(self, rows: Array, count: int) -> Array:
        return self._interpolated_or_direct(
            lambda transform, lagrange: transform.sums(lagrange * rows, count),
            lambda transform: transform.sums(rows, count),
        )

    def normal(self, weights: Array, count: int) -> Array:
        return self._interpolated_or_direct(
            lambda transform, lagrange: transform.normal(lagrange * weights, count),
            lambda transform: transform.normal(weights, count),
        )

    def diagonal(self, matrix: Array) -> Array:
        return self._interpolated_or_direct(
            lambda transform, lagrange: lagrange * transform.diagonal(matrix),
            lambda transform: transform.diagonal(matrix),
        )
