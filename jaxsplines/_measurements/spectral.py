"""Measurements defined in the Fourier domain."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._inputs.clock import Clock, Period
from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_frequencies, as_numbers, require
from .._jax.arrays import Leaf, as_complex, as_real, complex_dtype, real_dtype
from .._jax.series import coefficients_at
from .._jax.types import Numbers
from .base import BuiltIn, Measurements
from .blocks import Block, Responses
from .modes import Modes


class FourierSamples(BuiltIn):
    """The complex Fourier coefficients of f at whole frequencies k.

    As f is real, k and -k are one measurement: giving one or both gives the same result. For
    k ≠ 0 the real and the imaginary part each carry half the noise variance.

    Example:
        >>> js.FourierSamples([1, -1])(js.FourierSeries([0, 2j])).imag.tolist()
        [2.0, -2.0]
    """

    k: Float[Leaf, "..."]

    def __init__(self, k: Numbers):
        whole = as_frequencies(k)
        if whole.ndim > 1:
            raise ValueError(f"k must be a vector, but has shape {whole.shape}")
        self.k = namespace(whole).atleast_1d(whole)

    def __len__(self) -> int:
        return self.k.shape[-1]

    def _blocks(self, clock: Clock) -> tuple[Block, ...]:
        return (Modes(self.k.astype(real_dtype())),)


class Functionals(Measurements):
    """The inner products ⟨ν_m, f⟩ over the unit circle, with any real band-limited ν_m.

    Args:
        coefficients: The Fourier coefficients of each ν_m for k = 0..K, of shape `(M, K + 1)`.

    Example:
        >>> js.Functionals([[0, 0.5]])(js.FourierSeries([3, 0.5])).tolist()
        [0.5]
    """

    coefficients: Complex[Leaf, "..."]

    def __init__(self, coefficients: Numbers):
        c = as_numbers(coefficients, "coefficients", allow_complex=True)
        if c.ndim != 2 or c.shape[1] == 0:
            raise ValueError(f"coefficients must have shape (M, K + 1), not {c.shape}")
        if is_known(c):
            is_complex = np.abs(c[:, :1].imag) > 1e-6 * np.abs(c).max(axis=1, keepdims=True)
            require(~is_complex, c[:, :1], "coefficients", "the mean of a real functional is real")
        self.coefficients = c.astype(complex_dtype())

    def response(self, k: Numbers, period: Period = 1.0) -> Array:
        return coefficients_at(as_complex(self.coefficients).T, -jnp.atleast_1d(as_real(k))).T

    def __len__(self) -> int:
        return self.coefficients.shape[-2]

    def _blocks(self, clock: Clock) -> tuple[Block, ...]:
        period = clock.period.astype(real_dtype())
        return (Responses(self, period, len(self), self.coefficients.shape[-1] - 1),)

    def _require_usable(self, is_active: Leaf | bool, remedy: str) -> None:
        if is_known(self, is_active):
            holds = np.isfinite(self.coefficients) | np.logical_not(is_active).reshape(-1, 1)
            require(holds, self.coefficients, "coefficients", "they must be finite")
