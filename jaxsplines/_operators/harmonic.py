"""The operator whose null space is a chosen set of harmonics."""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._jax.arrays import Leaf
from .._jax.types import Numbers
from .algebra import Polynomial, null_harmonics
from .polynomial import both_signs, null_factor


class Harmonic(Polynomial):
    """The operator that leaves the given harmonics unpenalised, and no others.

    Frequency 0 gives the factor D, and a frequency k the factor D² + (2πk)² I.

    Example:
        >>> js.Harmonic([0, 1, 3]).null_frequencies
        (-3, -1, 0, 1, 3)
    """

    null_frequencies: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, frequencies: Numbers):
        self.null_frequencies = both_signs(frequencies, "frequencies")

    @property
    def order(self) -> int:
        return len(self.null_frequencies)

    def _coefficients(self) -> Float[Leaf, " n"]:
        return null_factor(null_harmonics(self))

    def _cofactor(self) -> Float[Leaf, " n"]:
        return np.ones(1)

    def __str__(self) -> str:
        return f"Harmonic({list(null_harmonics(self))})"
