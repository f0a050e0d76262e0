"""Functions with finitely many Fourier modes."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .arrays import Leaf, as_complex, as_real, complex_dtype, is_known, matmul, turn
from .clock import Clock
from .function import PeriodicFunction
from .inputs import as_numbers, require
from .linalg import in_chunks
from .padding import pointwise


class FourierSeries(PeriodicFunction):
    """The real function Σ c[k] exp(j 2π k t / period) over |k| ≤ K, with c[-k] = conj(c[k]).

    Args:
        coefficients: c[k] for k = 0..K, of shape `(K + 1,)` or `(K + 1, C)`.
        period: In the unit of t.

    Example:
        >>> cosine = js.FourierSeries([0, 0.5], period=24)
        >>> float(cosine(12))
        -1.0
    """

    coefficients: Complex[Leaf, "..."]
    _clock: Clock

    def __init__(self, coefficients: Any, period: Any = 1.0):
        c = as_numbers(coefficients, "coefficients", allow_complex=True)
        if c.ndim not in (1, 2) or len(c) == 0:
            raise ValueError(f"coefficients must have shape (K + 1,) or (K + 1, C), not {c.shape}")
        if is_known(c):
            require(np.isfinite(c), c, "coefficients", "they must be finite")
            is_real = np.abs(c[:1].imag) <= 1e-6 * np.abs(c).max()
            require(is_real, c[:1], "coefficients", "the mean of a real function is real")
        self.coefficients = c.astype(complex_dtype())
        self._clock = Clock.of(period)

    @property
    def _frequencies(self) -> Float[Array, " k"]:
        return as_real(jnp.arange(len(self.coefficients)))

    def _scaled(self, factors: Inexact[Array, " k"]) -> "FourierSeries":
        scaled = by_row(as_complex(factors), as_complex(self.coefficients))
        return eqx.tree_at(lambda f: f.coefficients, self, scaled)

    def _values(self, phase: Float[Leaf, "*q"], derivative: int) -> Array:
        return pointwise(lambda c, phase: _values(c, phase, derivative), self.coefficients, phase)

    def _integrals(self, start: Float[Leaf, "*q"], width: Float[Leaf, "*q"]) -> Array:
        return pointwise(_integrals, self.coefficients, start, width)

    def _fourier(self, k: Float[Leaf, "*q"]) -> Array:
        return pointwise(look_up, self.coefficients, k)

    def _grid(self, n: int) -> Array:
        return values_on_grid(as_complex(self.coefficients), n)

    def _derivative(self, n: int) -> "FourierSeries":
        return self._scaled(
            (2j * np.pi * as_complex(self._frequencies / as_real(self.period))) ** n
        )

    def _filtered(self, operator: Any) -> "FourierSeries":
        return self._scaled(operator.response(self._frequencies))

    def _measure(self, block: Any) -> Array:
        return block.measure_series(as_complex(self.coefficients))


def by_row(factors: Inexact[Leaf, " n"], rows: Inexact[Leaf, "n ..."]) -> Inexact[Array, "n ..."]:
    """Multiplies each row, whether or not it has channels."""
    return jnp.reshape(factors, (-1,) + (1,) * (rows.ndim - 1)) * rows


def one_sided(coefficients: Complex[Leaf, "k ..."]) -> Complex[Array, "k ..."]:
    """Doubles all but the mean, so that a real part stands for the negative frequencies."""
    return by_row(as_complex(jnp.where(jnp.arange(len(coefficients)) == 0, 1, 2)), coefficients)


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
        coarse = turn(phase[:, None] * as_real(n_fine * jnp.arange(n_coarse))[None])
        fine = turn(phase[:, None] * as_real(jnp.arange(n_fine))[None])
        partial = matmul(coarse, table).reshape(len(phase), n_fine, -1)
        return jnp.sum(partial * fine[..., None], axis=1).real

    return in_chunks(values, jnp.asarray(phase), table.shape[1]).reshape(len(phase), *channels)


def values_on_grid(coefficients: Complex[Array, "k ..."], n: int) -> Float[Array, "n ..."]:
    widths = [(0, -len(coefficients) % n)] + [(0, 0)] * (coefficients.ndim - 1)
    folded = jnp.pad(one_sided(coefficients), widths).reshape(-1, n, *coefficients.shape[1:])
    return n * jnp.fft.ifft(folded.sum(axis=0), axis=0).real


@eqx.filter_jit
def look_up(coefficients: Complex[Leaf, "k ..."], k: Float[Leaf, " q"]) -> Complex[Array, "q ..."]:
    """The coefficients at frequencies of either sign, and zero past the last."""
    index = jnp.minimum(jnp.abs(k), len(coefficients)).astype(np.int32)
    found = jnp.take(coefficients, index, axis=0, mode="fill", fill_value=0)
    return found.real.astype(found.dtype) + by_row(
        1j * as_complex(jnp.sign(k)), as_complex(found.imag)
    )


@eqx.filter_jit
def _values(coefficients: Leaf, phase: Leaf, derivative: int) -> Array:
    factors = (2j * np.pi * as_complex(jnp.arange(len(coefficients)))) ** derivative
    return sum_series(by_row(factors, coefficients), phase)


@eqx.filter_jit
def _integrals(coefficients: Leaf, start: Leaf, width: Leaf) -> Array:
    k = as_real(jnp.arange(len(coefficients)))[None]

    def integrals(window: tuple[Array, Array]) -> Array:
        start, width = (column[:, None] for column in window)
        waves = as_complex(width * jnp.sinc(k * width)) * turn(k * (start + width / 2))
        return matmul(waves, one_sided(coefficients)).real

    return in_chunks(integrals, (start, width), len(coefficients))
