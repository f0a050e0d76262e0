"""Sums of the modes k = 0..K of a real function, whose negative modes are their conjugates."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .arrays import Leaf, as_complex, as_real, matmul, phasor, real_dtype
from .loops import in_chunks


def scale_rows(
    factors: Inexact[Leaf, " n"], rows: Inexact[Leaf, "n ..."]
) -> Inexact[Array, "n ..."]:
    """Multiplies each row, whether or not it has channels."""
    return jnp.reshape(factors, (-1,) + (1,) * (rows.ndim - 1)) * rows


def one_sided(coefficients: Complex[Leaf, "k ..."]) -> Complex[Array, "k ..."]:
    """Doubles all but the mean, so that a real part stands for the negative frequencies."""
    return scale_rows(as_complex(jnp.where(jnp.arange(len(coefficients)) == 0, 1, 2)), coefficients)


def sum_series(
    coefficients: Complex[Leaf, "k ..."], phase: Float[Leaf, " q"]
) -> Float[Array, "q ..."]:
    """The values of a series. With k = coarse + fine, few exponentials are needed."""
    count, channels = len(coefficients), coefficients.shape[1:]
    n_fine = math.isqrt(count - 1) + 1
    n_coarse = -(-count // n_fine)
    table = one_sided(coefficients).reshape(count, -1)
    table = jnp.pad(table, ((0, n_coarse * n_fine - count), (0, 0))).reshape(n_coarse, -1)

    def values(phase: Array) -> Array:
        coarse = phasor(phase[:, None] * as_real(n_fine * jnp.arange(n_coarse))[None])
        fine = phasor(phase[:, None] * as_real(jnp.arange(n_fine))[None])
        # XLA would compute them again for each channel, and for each member of a batch.
        fine = jax.lax.optimization_barrier(fine)
        partial = matmul(coarse, table).reshape(len(phase), n_fine, -1)
        return jnp.sum(partial * fine[..., None], axis=1).real

    return in_chunks(values, jnp.asarray(phase), table.shape[1]).reshape(len(phase), *channels)


def values_on_grid(coefficients: Complex[Array, "k ..."], n: int) -> Float[Array, "n ..."]:
    widths = [(0, -len(coefficients) % n)] + [(0, 0)] * (coefficients.ndim - 1)
    folded = jnp.pad(one_sided(coefficients), widths).reshape(-1, n, *coefficients.shape[1:])
    return n * jnp.fft.ifft(folded.sum(axis=0), axis=0).real


@jax.jit
def coefficients_at(
    coefficients: Complex[Leaf, "k ..."], k: Float[Leaf, " q"]
) -> Complex[Array, "q ..."]:
    """The coefficients at frequencies of either sign, and zero past the last."""
    index = jnp.minimum(jnp.abs(k), len(coefficients)).astype(np.int32)
    found = jnp.take(coefficients, index, axis=0, mode="fill", fill_value=0)
    return found.real.astype(found.dtype) + scale_rows(
        1j * as_complex(jnp.sign(k)), as_complex(found.imag)
    )


def frequencies(count: int) -> Float[Array, " count"]:
    return jax.lax.iota(real_dtype(), count)
