"""The part of a kernel's tail that a series in 1 / k cannot describe, such as a box blur's ripple.

The symbol less its fitted series is summed over the modes from the cut-off to
`LAST_CORRECTED_MODE`. One FFT gives that sum on a fine grid of lags, and a cubic through four grid
points gives it between them. If the series describes the symbol, the sum is zero to rounding.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.arrays import as_real
from .._jax.loops import take
from .symbol import LAST_CORRECTED_MODE, Symbol

# Four grid points for each period of the last mode.
_GRID_SIZE = 4 * LAST_CORRECTED_MODE


def remainder(
    symbol: Symbol,
    cutoff: int,
    lag: Float[Array, "*lag"],
    growths: list[int],
    table_index: Int[Array, "*lag"],
) -> Float[Array, "*lag"]:
    """Σ (σ - its series)(k) (j 2π k)ⁿ exp(j 2π k lag), for n = `growths[table_index]`."""
    k = as_real(jnp.arange(cutoff + 1, LAST_CORRECTED_MODE + 1))
    missed = jnp.stack([symbol.series_residual(k, cutoff, growth) for growth in growths])
    tables = jnp.fft.irfft(jnp.pad(missed, ((0, 0), (cutoff + 1, 0))), _GRID_SIZE, norm="forward")
    cell = jnp.floor(jax.lax.stop_gradient(lag) * _GRID_SIZE)
    x = lag * _GRID_SIZE - cell
    before, left, right, after = (
        take(
            tables.reshape(-1), table_index * _GRID_SIZE + (cell.astype(np.int32) + i) % _GRID_SIZE
        )
        for i in (-1, 0, 1, 2)
    )
    inner = (1 + x) * (2 - x) / 2 * ((1 - x) * left + x * right)
    return inner - x * (1 - x) / 6 * ((2 - x) * before + (1 + x) * after)


def relative_interpolation_error(k: Float[Array, " k"]) -> Float[Array, " k"]:
    """The error of `remainder` in each mode: Lagrange's bound for a cubic, or 1 if omitted."""
    return jnp.where(k > LAST_CORRECTED_MODE, 1, 3 / 128 * (2 * np.pi * k / _GRID_SIZE) ** 4)
