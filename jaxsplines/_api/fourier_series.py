"""Functions with finitely many Fourier modes."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .._inputs.clock import Clock, Period
from .._inputs.function import PeriodicFunction
from .._inputs.known import is_known, jit_on_views
from .._inputs.numbers import as_numbers, require
from .._jax.arrays import Leaf, as_complex, as_real, complex_dtype, matmul, phasor
from .._jax.loops import in_chunks
from .._jax.module import assemble
from .._jax.series import coefficients_at, one_sided, scale_rows, sum_series, values_on_grid
from .._jax.types import Numbers
from .._measurements.blocks import Block
from .._operators.algebra import Operator
from .._operators.base import response
from .queries import pointwise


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

    def __init__(self, coefficients: Numbers, period: Period = 1.0):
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
        scaled = scale_rows(as_complex(factors), as_complex(self.coefficients))
        return eqx.tree_at(lambda f: f.coefficients, self, scaled)

    def _pointwise(self, function: Callable[..., Array], *queries: Leaf) -> Array:
        return pointwise(
            functools.partial(function, self.coefficients), self.coefficients, *queries
        )

    def _values(self, phase: Float[Leaf, "*q"], derivative: int) -> Array:
        return self._pointwise(lambda c, phase: _values(c, phase, derivative), phase)

    def _integrals(self, start: Float[Leaf, "*q"], width: Float[Leaf, "*q"]) -> Array:
        return self._pointwise(_integrals, start, width)

    def _fourier(self, k: Float[Leaf, "*q"]) -> Array:
        return self._pointwise(coefficients_at, k)

    def _grid(self, n: int) -> Array:
        return values_on_grid(as_complex(self.coefficients), n)

    def _derivative(self, n: int) -> "FourierSeries":
        return self._scaled(
            (2j * np.pi * as_complex(self._frequencies / as_real(self.period))) ** n
        )

    def _filtered(self, operator: Operator) -> "FourierSeries":
        return self._scaled(response(operator, self._frequencies))

    def _measure(self, block: Block) -> Array:
        return block.measure_series(as_complex(self.coefficients))


def unchecked_series(coefficients: Leaf, clock: Clock) -> FourierSeries:
    """A series of coefficients that the library has computed, which are NaN if a fit has failed."""
    return assemble(FourierSeries, coefficients=coefficients, _clock=clock)


@functools.partial(jit_on_views, static_argnums=(2,))
def _values(coefficients: Leaf, phase: Leaf, derivative: int) -> Array:
    factors = (2j * np.pi * as_complex(jnp.arange(len(coefficients)))) ** derivative
    return sum_series(scale_rows(factors, coefficients), phase)


@jit_on_views
def _integrals(coefficients: Leaf, start: Leaf, width: Leaf) -> Array:
    k = as_real(jnp.arange(len(coefficients)))[None]

    def integrals(window: tuple[Array, Array]) -> Array:
        start, width = (column[:, None] for column in window)
        waves = as_complex(width * jnp.sinc(k * width)) * phasor(k * (start + width / 2))
        return matmul(waves, one_sided(coefficients)).real

    return in_chunks(integrals, (start, width), len(coefficients))
