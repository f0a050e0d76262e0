"""Operators that are polynomials in D."""

import abc
import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.arrays import Leaf, as_complex, as_real, epsilon, is_known, namespace
from .._core.inputs import as_count, as_numbers, as_scalar, require
from .base import Operator, both_signs, null_harmonics
from .fractional import Fractional

# A response this many roundings from zero, relative to its terms, is zero.
_ROUNDINGS = 16


class Polynomial(Operator):
    """Σ c[n] Dⁿ, seen as a factor that holds each null frequency once, times a cofactor."""

    @abc.abstractmethod
    def _coefficients(self) -> Float[Leaf, " n"]:
        """c, from the constant term up."""

    def _cofactor(self) -> Float[Leaf, " n"]:
        return divide_polynomials(self._coefficients(), null_factor(null_harmonics(self)))

    def response(self, k: Any) -> Array:
        k = as_real(k)
        result = jnp.polyval(as_complex(self._cofactor())[::-1], 2j * np.pi * as_complex(k))
        for null in null_harmonics(self):
            # In this form the zeros are exact.
            result *= (
                as_complex(4 * np.pi**2 * (null - k) * (null + k))
                if null
                else 2j * np.pi * as_complex(k)
            )
        return result

    def _continued(self, z: Complex[Leaf, "*z"]) -> Complex[Array, "*z"]:
        return 1j**self.order * jnp.polyval(as_complex(self._coefficients()), 1 / (2j * np.pi * z))

    def _as_polynomial(self) -> "Polynomial":
        return self

    def adjoint(self) -> Operator:
        signs = (-1.0) ** np.arange(self.order + 1)
        return Differential(self._coefficients() * signs, self.null_frequencies)

    def __str__(self) -> str:
        if not is_known(self):
            return f"a polynomial of degree {self.order} in D"
        names = ["I", "D", *(f"D**{n}" for n in range(2, self.order + 1))]
        terms = [
            name if c == 1 else f"{c:.6g} * {name}"
            for c, name in zip(np.asarray(self._coefficients()), names, strict=False)
            if c != 0
        ]
        return " + ".join(reversed(terms)).replace("+ -", "- ")


class Power(Polynomial):
    """factor · Dⁿ. Knowing that there are no other terms is what makes D² fastest."""

    factor: Float[Leaf, ""]
    order: int = eqx.field(static=True)

    @property
    def null_frequencies(self) -> tuple[int, ...]:
        return (0,) if self.order else ()

    def _coefficients(self) -> Float[Leaf, " n"]:
        return self.factor * np.eye(self.order + 1)[-1]

    def _is_valid(self) -> Any:
        return jnp.isfinite(self.factor) & (self.factor != 0)

    def adjoint(self) -> Operator:
        return Power(self.factor * (-1.0) ** self.order, self.order)

    def __pow__(self, exponent: Any) -> Operator:
        if isinstance(exponent, int | np.integer):
            count = as_count(exponent, "the power of D")
            return Power(self.factor**count, self.order * count)
        exponent = as_scalar(exponent, "the power of D")
        require(
            self.factor > 0, self.factor, "the factor of D", "only a positive one has real powers"
        )
        if self.order == 0:
            return Power(self.factor**exponent, 0)
        power = Fractional(self.order * exponent)
        is_plain = is_known(self.factor) and self.factor == 1
        return power if is_plain else self.factor**exponent * power


class Differential(Polynomial):
    """The operator Σ c[n] Dⁿ.

    Args:
        coefficients: c, from the constant term up.
        null_frequencies: Where the response vanishes. They are found, up to rounding, from known
            coefficients. Traced coefficients declare them, and have none if they do not.

    Example:
        >>> js.Differential([4 * math.pi**2, 0, 1]).null_frequencies
        (-1, 1)
    """

    coefficients: Float[Leaf, " n"]
    null_frequencies: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, coefficients: Any, null_frequencies: Any = None):
        c = as_numbers(coefficients, "coefficients")
        if c.ndim != 1 or len(c) == 0:
            raise ValueError(f"coefficients must be a vector, but have shape {c.shape}")
        declared = both_signs(() if null_frequencies is None else null_frequencies)
        if is_known(c):
            require(np.isfinite(c), c, "coefficients", "they must be finite")
            if not c.any():
                raise ValueError("coefficients are all zero, which leaves no operator")
            c = np.trim_zeros(c, "b").copy()
            is_single = np.asarray(coefficients).dtype == np.float32
            found = _find_null_frequencies(c, float(np.finfo("f" if is_single else "d").eps))
            if not np.all(_vanishes(c, declared, epsilon())):
                raise ValueError(
                    f"null_frequencies are {declared}, but the response vanishes at {found}"
                )
            declared = both_signs(declared + found)
        if len(declared) >= len(c):
            raise ValueError(
                f"a polynomial of degree {len(c) - 1} cannot vanish at all of {declared}"
            )
        self.coefficients = c
        self.null_frequencies = declared

    @property
    def order(self) -> int:
        return self.coefficients.shape[-1] - 1

    def _coefficients(self) -> Float[Leaf, " n"]:
        return self.coefficients

    def _as_polynomial(self) -> Polynomial:
        if is_known(self) and not np.any(np.asarray(self.coefficients)[:-1]):
            return Power(np.asarray(self.coefficients)[-1], self.order)
        return self

    def _is_valid(self) -> Any:
        c = as_real(self.coefficients)
        # Coefficients may have been found null in float32, and be used in float64.
        vanishes = _vanishes(c, self.null_frequencies, float(np.finfo("f").eps))
        return jnp.all(jnp.isfinite(c)) & (c[-1] != 0) & jnp.all(vanishes)


class Harmonic(Polynomial):
    """The operator that leaves the given harmonics unpenalised, and no others.

    Frequency 0 gives the factor D, and a frequency k the factor D² + (2πk)² I.

    Example:
        >>> js.Harmonic([0, 1, 3]).null_frequencies
        (-3, -1, 0, 1, 3)
    """

    null_frequencies: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, frequencies: Any):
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


def null_factor(harmonics: tuple[int, ...]) -> Float[np.ndarray, " n"]:
    result = np.ones(1)
    for k in harmonics:
        result = np.convolve(result, [(2 * math.pi * k) ** 2, 0, 1] if k else [0, 1])
    return result


def multiply_polynomials(a: Float[Leaf, " a"], b: Float[Leaf, " b"]) -> Float[Leaf, " n"]:
    xp = namespace(a, b)
    return sum(a[n] * xp.pad(b, (n, len(a) - 1 - n)) for n in range(len(a)))


def divide_polynomials(a: Float[Leaf, " a"], monic: Float[np.ndarray, " b"]) -> Float[Leaf, " n"]:
    """The quotient of an exact division."""
    remainder, quotient = list(a), []
    while len(remainder) >= len(monic):
        quotient.insert(0, remainder.pop())
        for n, c in enumerate(monic[-2::-1].tolist(), start=1):
            remainder[-n] = remainder[-n] - c * quotient[0]
    return namespace(a).stack(quotient)


def _vanishes(c: Leaf, frequencies: Any, rounding: float) -> Any:
    xp = namespace(c)
    powers = (2j * np.pi * np.array(frequencies, float)[:, None]) ** np.arange(len(c))
    size = xp.hypot(xp.sum(powers.real * c[None], axis=1), xp.sum(powers.imag * c[None], axis=1))
    return size <= _ROUNDINGS * rounding * xp.sum(np.abs(powers) * xp.abs(c)[None], axis=1)


def _find_null_frequencies(c: np.ndarray, rounding: float) -> tuple[int, ...]:
    nearest = sorted({round(abs(root.imag) / (2 * np.pi)) for root in np.roots(c[::-1])})
    return both_signs(
        [k for k, holds in zip(nearest, _vanishes(c, nearest, rounding), strict=True) if holds]
    )


D: Operator = Power(np.ones(()), 1)
I: Operator = Power(np.ones(()), 0)
