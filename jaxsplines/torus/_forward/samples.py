"""Samples at any points.

Their ΦᴴWΦ is a convolution of the coefficients: a Toeplitz matrix, whose entries are the moments
Σ w exp(-j 2π q · phase). One non-uniform FFT gives them all, and a product then takes two plain
FFTs, whatever the number of data (Greengard, Rachh and Barnett 2025, "Equispaced Fourier
representations for efficient Gaussian process regression from a billion data points").
"""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from ..._fourier import gridding
from ..._fourier.grids import Shape, fast_length, on_grid, sums_of_grid
from ..._jax.arrays import Leaf, as_complex, as_real
from .._band import Band, resized
from .base import ForwardOperator, NormalOperator, flat_index

# From this many points on, the moments and the data go through one pass. With fewer the pass is
# cheap, and two passes let a batch with the same points share its moments and its preconditioner.
_FEWEST_FOR_ONE_PASS = 2**16


class AtPoints(ForwardOperator):
    """Samples: Σ c_k exp(j 2π k · phase)."""

    phase: Float[Leaf, "m d"]
    has_real_data: bool = eqx.field(static=True)

    def __call__(self, c: Array) -> Array:
        return gridding.values(as_real(self.phase), c, self.has_real_data)

    def adjoint(self, z: Array, modes: Shape) -> Array:
        return gridding.sums(as_real(self.phase), z, modes)

    def normal(self, weights: Array, modes: Shape) -> "Toeplitz":
        moments = self.adjoint(weights, tuple(2 * n - 1 for n in modes))
        return Toeplitz.of(moments, jnp.sum(weights), self.has_real_data)

    def with_shell(self, weights: Array, z: Array, band: Band) -> tuple[NormalOperator, Array]:
        wide, lags = band.doubled().modes, tuple(3 * n - 2 for n in band.modes)
        if self.has_real_data and len(z) >= _FEWEST_FOR_ONE_PASS:
            moments, sums = gridding.sums_of_two(as_real(self.phase), weights, z, lags)
        else:
            moments, sums = self.adjoint(weights, lags), self.adjoint(z, wide)
        return Toeplitz.of(moments, jnp.sum(weights), self.has_real_data), resized(sums, wide)

    def largest_array(self, band: Band) -> int:
        """The moments span twice the band, and their grid is twice as fine."""
        return 4 ** len(band.shape) * band.size

    def of_constant(self, ndim: int) -> Array:
        return as_real(1) if self.has_real_data else as_complex(1)

    def thinned_points(self, stride: int) -> Array:
        return as_real(self.phase)[::stride]

    @property
    def takes_real_signals(self) -> bool:
        return self.has_real_data

    @property
    def is_pointwise(self) -> bool:
        return True


class Toeplitz(NormalOperator):
    """A convolution with the moments, which on a grid is a product with their transform."""

    moments: Complex[Array, "..."]
    density: Float[Array, "..."]
    total_weight: Float[Array, ""]
    is_real: bool = eqx.field(static=True)

    @staticmethod
    def of(moments: Array, total_weight: Array, is_real: bool) -> "Toeplitz":
        sizes = tuple(map(fast_length, moments.shape))
        return Toeplitz(
            moments, on_grid(moments, sizes, True) / math.prod(sizes), total_weight, is_real
        )

    def within(self, modes: Shape) -> NormalOperator:
        moments = resized(self.moments, tuple(2 * n - 1 for n in modes))
        return Toeplitz.of(moments, self.total_weight, self.is_real)

    def __call__(self, c: Array) -> Array:
        values = on_grid(c, self.density.shape, self.is_real)
        return sums_of_grid(self.density.astype(values.dtype) * values, c.shape)

    def diagonal(self, modes: Shape) -> Array:
        return jnp.full(modes, self.total_weight)

    def entries(self, k: np.ndarray, modes: Shape) -> Array:
        index, moments = jnp.asarray(flat_index(k, self.moments.shape)), self.moments.reshape(-1)
        return moments[index[:, None] - index[None] + moments.size // 2]
