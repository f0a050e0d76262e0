"""What the fitted tail misses of a response that is no series in 1 / k, such as a box blur's.

The difference between the symbol and its fit is summed over the modes from the cut-off to `REACH`.
One FFT gives that sum on a fine grid of lags, and a cubic through four grid points gives it between
them. For a response that the fit describes, it is zero to rounding.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._jax.arrays import as_real
from .._jax.loops import take
from .symbol import REACH, Symbol

# Four grid points for each period of the last mode.
_GRID_SIZE = 4 * REACH


def remainder(
    symbol: Symbol,
    cutoff: int,
    lag: Float[Array, "*lag"],
    growths: list[int],
    table_index: Int[Array, "*lag"],
) -> Float[Array, "*lag"]:
    """Σ (σ - its fit)(k) (j 2π k)ⁿ exp(j 2π k lag), for n = `growths[table_index]`."""
    k = as_real(jnp.arange(cutoff + 1, REACH + 1))
    missed = jnp.stack([symbol.missed_by_fit(k, cutoff, growth) for growth in growths])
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


def share_left_over(k: Float[Array, " k"]) -> Float[Array, " k"]:
    """The share of a mode that `remainder` misses too: Lagrange's bound on the cubic's error."""
    return jnp.where(k > REACH, 1, 3 / 128 * (2 * np.pi * k / _GRID_SIZE) ** 4)
