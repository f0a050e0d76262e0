"""Non-uniform FFTs in one to three dimensions, by gridding with a Kaiser-Bessel kernel.

Each point is spread over a cube of cells of a grid twice as fine as the modes need. An FFT of the
grid, divided by the kernel's transform, gives the sums (Dutt and Rokhlin 1993). As in FINUFFT
(Barnett, Magland and af Klinteberg 2019), the kernel is a polynomial in each cell. So JAX can
differentiate both transforms as they stand, to any order. Points go through in chunks, which bounds
the memory, and each cube is one window of a scatter or a gather.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact, Int

from .._jax.arrays import as_real, horner, real_dtype
from .._jax.control import scan
from .._jax.loops import ENTRIES_AT_ONCE, in_chunks, in_equal_chunks, sum_in_chunks, take
from .grids import Shape, fast_length, on_grid, sums_of_grid

# The kernel's shape parameter β for each cell of its width, which is best for a grid twice as fine.
_BETA_PER_CELL = 2.3
# A grid of more cells than this does not fit a cache. Points are then sorted into this many bins
# along each axis, which makes spreading four times as fast.
_LARGEST_CACHED, _N_BINS = 2**22, 32


def _width(ndim: int) -> int:
    """The kernel's width in cells. Each cell gains a digit, which in one dimension is cheap."""
    return 8 if real_dtype() == np.float32 else 14 if ndim == 1 else 12


def accuracy(ndim: int) -> float:
    """The relative error of a transform."""
    return 10.0 ** (1 - _width(ndim))


def _grid_shape(modes: Shape) -> Shape:
    return tuple(fast_length(2 * max(n, _width(len(modes)))) for n in modes)


def sums(
    phase: Float[Array, "m d"], strengths: Inexact[Array, " m"], modes: Shape
) -> Complex[Array, "..."]:
    """Σ strengths · exp(-j 2π k · phase) for these modes: the transform of type 1."""
    return _sums_of_spread(_spread(phase, strengths, modes), modes)


def sums_of_two(
    phase: Float[Array, "m d"], first: Float[Array, " m"], second: Float[Array, " m"], modes: Shape
) -> tuple[Complex[Array, "..."], Complex[Array, "..."]]:
    """`sums` of two real vectors. As one complex vector, they are spread in the time of one."""
    grid = _spread(phase, jax.lax.complex(first, second), modes)
    return _sums_of_spread(grid.real, modes), _sums_of_spread(grid.imag, modes)


def _sums_of_spread(grid: Inexact[Array, "..."], modes: Shape) -> Complex[Array, "..."]:
    return _deconvolved(sums_of_grid(grid, modes), grid.shape)


def _spread(
    phase: Float[Array, "m d"], strengths: Inexact[Array, " m"], modes: Shape
) -> Inexact[Array, "..."]:
    sizes, width, axes = _grid_shape(modes), _width(len(modes)), tuple(range(len(modes)))
    dimensions = jax.lax.ScatterDimensionNumbers(tuple(i + 1 for i in axes), (), axes)

    @jax.checkpoint
    def add_chunk(grid: Array, rows: tuple[Array, Array]) -> tuple[Array, None]:
        corners, cubes = _cubes(rows[0], sizes)
        cubes = cubes.astype(grid.dtype) * jnp.expand_dims(rows[1], dimensions.update_window_dims)
        return jax.lax.scatter_add(grid, corners, cubes, dimensions, mode="promise_in_bounds"), None

    def grid_of(rows: tuple[Array, Array]) -> Array:
        empty = jnp.zeros([n + width for n in sizes], strengths.dtype)
        # Without the barrier, XLA would spread each group straight onto the sum of those before it.
        return jax.lax.optimization_barrier(scan(add_chunk, empty, in_equal_chunks(rows, chunk))[0])

    chunk, group = ENTRIES_AT_ONCE // _memory_of_point(len(modes)), len(phase)
    if real_dtype() == np.float32:
        # One running sum of a million points at a few places would be 0.3 % off. So each group of
        # points has its own grid, and is just large enough to make that cheap.
        group = max(chunk, 4 * math.prod(sizes) // width ** len(modes))
    if math.prod(sizes) > _LARGEST_CACHED and len(phase) > chunk:
        bins = (phase % 1 * _N_BINS).astype(np.int32).T
        phase, strengths = take(
            (phase, strengths), jnp.argsort(functools.reduce(lambda a, b: a * _N_BINS + b, bins))
        )
    grid = sum_in_chunks(grid_of, (phase, strengths), group)
    # The grid has a margin, so that no cube wraps. The margin belongs to the first cells.
    for axis, size in enumerate(sizes):
        grid, margin = jnp.split(grid, [size], axis)
        grid += jnp.pad(margin, [(0, size - width if i == axis else 0) for i in axes])
    return grid


def values(
    phase: Float[Array, "m d"], c: Complex[Array, "..."], is_real: bool
) -> Inexact[Array, " m"]:
    """Σ c_k exp(j 2π k · phase) at each point: the transform of type 2, adjoint to `sums`."""
    sizes, width, axes = _grid_shape(c.shape), _width(c.ndim), tuple(range(c.ndim))
    dimensions = jax.lax.GatherDimensionNumbers(tuple(i + 1 for i in axes), (), axes)
    grid = jnp.pad(on_grid(_deconvolved(c, sizes), sizes, is_real), (0, width), mode="wrap")

    def interpolate(phase: Array) -> Array:
        corners, cubes = _cubes(phase, sizes)
        cells = jax.lax.gather(grid, corners, dimensions, cubes.shape[1:], mode="promise_in_bounds")
        return jnp.sum((cells * cubes.astype(grid.dtype)).reshape(len(phase), -1), axis=1)

    return in_chunks(interpolate, phase, _memory_of_point(c.ndim))


def _memory_of_point(ndim: int) -> int:
    """The numbers held for each point of a chunk: its cube, and temporaries of that size."""
    return 8 * _width(ndim) ** ndim


def _cubes(phase: Float[Array, "m d"], sizes: Shape) -> tuple[Int[Array, "m d"], Array]:
    """The first corner of each point's cube of cells, and the kernel's values in the cube."""
    width, lengths = _width(len(sizes)), np.array([sizes], np.int32)
    place = (phase - jnp.round(phase)) * as_real(lengths)
    cell = jnp.floor(place)
    offset = 2 * (place - cell)[..., None] - 1
    coefficients = _kernel_polynomials(width).astype(real_dtype())[:, None, None]
    kernel = horner(list(coefficients[::-1]), offset)
    # Without the barrier, XLA would evaluate the polynomials again in each cell of the cube.
    kernel = jax.lax.optimization_barrier(kernel)
    cubes = kernel[:, 0]
    for axis in range(1, len(sizes)):
        cubes = cubes[..., None] * jnp.expand_dims(kernel[:, axis], range(1, axis + 1))
    return (cell.astype(np.int32) - (width // 2 - 1)) % lengths, cubes


@functools.cache
def _kernel_polynomials(width: int) -> Float[np.ndarray, "power cell"]:
    """I₀(β √(1 - z²)) / I₀(β) in each cell, as a polynomial in the point's offset, from -1 to 1."""
    beta, offsets = _BETA_PER_CELL * width, np.polynomial.chebyshev.chebpts1(width + 1)
    z = (2 * np.arange(width) + 1 - width - offsets[:, None]) / width
    return np.linalg.solve(np.vander(offsets), np.i0(beta * np.sqrt(1 - z**2)) / np.i0(beta))


def _deconvolved(c: Complex[Array, "*k"], sizes: Shape) -> Complex[Array, "*k"]:
    """Coefficients divided by the kernel's Fourier transform."""
    width = _width(c.ndim)
    beta = _BETA_PER_CELL * width
    for axis, (n, size) in enumerate(zip(c.shape, sizes, strict=True)):
        root = np.sqrt(beta**2 - (math.pi * width * (np.arange(n) - n // 2) / size) ** 2)
        factors = (np.i0(beta) * root / (width * np.sinh(root))).astype(c.dtype)
        c *= jax.lax.broadcast_in_dim(factors, c.shape, [axis])
    return c
