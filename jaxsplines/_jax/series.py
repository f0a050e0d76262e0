"""Fourier series of real functions, stored as their coefficients c[k] for k = 0..K.

Since c[-k] is the conjugate of c[k], f(x) = Re(c[0] + 2 Σ c[k] exp(j 2π k x)), summed over k ≥ 1.
Any axes after the first are channels.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .arrays import Leaf, along_first_axis, as_complex, matmul, phasor, real_dtype
from .loops import in_chunks


def scale_rows(
    factors: Inexact[Leaf, " n"], rows: Inexact[Leaf, "n ..."]
) -> Inexact[Array, "n ..."]:
    """Multiplies each row by its factor, whether or not the rows have channels."""
    return along_first_axis(jnp.asarray(factors), rows) * rows


def one_sided(coefficients: Complex[Leaf, "k ..."]) -> Complex[Array, "k ..."]:
    """The coefficients with all but c[0] doubled, which accounts for the negative frequencies."""
    return scale_rows(as_complex(jnp.where(jnp.arange(len(coefficients)) == 0, 1, 2)), coefficients)


def split_waves(
    phase: Float[Leaf, " q"], count: int
) -> tuple[Complex[Array, "q coarse"], Complex[Array, "q fine"]]:
    """Two factors whose products, in order, are exp(j 2π k phase) for at least `count` of the k.

    Each k is split into a multiple of about √K and a remainder, k = coarse + fine. A phase then
    needs only two exponentials, and about √K powers of each.
    """
    n_fine = math.isqrt(count - 1) + 1
    n_coarse = -(-count // n_fine)
    # Without the barriers, XLA recomputes these for each use.
    coarse, fine = jax.lax.optimization_barrier((phasor(n_fine * phase), phasor(phase)))
    return jax.lax.optimization_barrier((_powers(coarse, n_coarse), _powers(fine, n_fine)))


def _powers(z: Complex[Array, " q"], count: int) -> Complex[Array, "q count"]:
    """z⁰, z¹, z², ..., by repeated squaring."""
    powers, exponents = jnp.ones((len(z), count), z.dtype), np.arange(count)
    for bit in range((count - 1).bit_length()):
        powers *= jnp.where((exponents[None] >> bit) % 2 == 1, z[:, None], 1)
        z *= z
    return powers


def sum_split_series(
    coefficients: Complex[Leaf, "k ..."],
    coarse: Complex[Array, "q coarse"],
    fine: Complex[Array, "q fine"],
) -> Float[Array, "q ..."]:
    """The values of a series, from the `split_waves` of some phases."""
    count, (n_phases, n_coarse), n_fine = len(coefficients), coarse.shape, fine.shape[1]
    table = one_sided(coefficients).reshape(count, -1)
    table = jnp.pad(table, ((0, n_coarse * n_fine - count), (0, 0))).reshape(n_coarse, -1)
    partial = matmul(coarse, table).reshape(n_phases, n_fine, table.shape[1] // n_fine)
    values = jnp.sum(partial * fine[..., None], axis=1).real
    return values.reshape(n_phases, *coefficients.shape[1:])


def sum_series(
    coefficients: Complex[Leaf, "k ..."], phase: Float[Leaf, " q"]
) -> Float[Array, "q ..."]:
    """The values of a series at these phases."""
    count = len(coefficients)
    return in_chunks(
        lambda phase: sum_split_series(coefficients, *split_waves(phase, count)),
        jnp.asarray(phase),
        coefficients.size // math.isqrt(count),
    )


def values_on_grid(coefficients: Complex[Array, "k ..."], n: int) -> Float[Array, "n ..."]:
    """The values of a series at the phases m / n, by an FFT of the modes summed by k mod n."""
    widths = [(0, -len(coefficients) % n)] + [(0, 0)] * (coefficients.ndim - 1)
    aliased = jnp.pad(one_sided(coefficients), widths).reshape(-1, n, *coefficients.shape[1:])
    return n * jnp.fft.ifft(aliased.sum(axis=0), axis=0).real


@jax.jit
def coefficients_at(
    coefficients: Complex[Leaf, "k ..."], k: Float[Leaf, " q"]
) -> Complex[Array, "q ..."]:
    """The coefficients c[k] at frequencies of either sign. They are zero where |k| > K."""
    index = jnp.minimum(jnp.abs(k), len(coefficients)).astype(np.int32)
    at_abs_k = jnp.take(coefficients, index, axis=0, mode="fill", fill_value=0)
    real = at_abs_k.real.astype(at_abs_k.dtype)
    return real + scale_rows(1j * as_complex(jnp.sign(k)), as_complex(at_abs_k.imag))


def frequencies(count: int) -> Float[Array, " count"]:
    return jax.lax.iota(real_dtype(), count)
