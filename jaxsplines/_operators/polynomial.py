"""Arithmetic on the coefficients of polynomials in D, which run from the constant term up."""

import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._inputs.known import namespace
from .._inputs.numbers import as_count
from .._jax.arrays import Leaf
from .._jax.types import Numbers

# A response this many roundings from zero, relative to its terms, is zero.
_ROUNDINGS = 16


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


def vanishes(c: Leaf, frequencies: Sequence[int], rounding: float) -> Leaf:
    xp = namespace(c)
    powers = (2j * np.pi * np.array(frequencies, float)[:, None]) ** np.arange(len(c))
    size = xp.hypot(xp.sum(powers.real * c[None], axis=1), xp.sum(powers.imag * c[None], axis=1))
    return size <= _ROUNDINGS * rounding * xp.sum(np.abs(powers) * xp.abs(c)[None], axis=1)


def find_null_frequencies(c: np.ndarray, rounding: float) -> tuple[int, ...]:
    nearest = sorted({round(abs(root.imag) / (2 * np.pi)) for root in np.roots(c[::-1])})
    return both_signs(
        [k for k, holds in zip(nearest, vanishes(c, nearest, rounding), strict=True) if holds]
    )


def both_signs(frequencies: Numbers, name: str = "null_frequencies") -> tuple[int, ...]:
    sizes = [as_count(abs(k), f"each of {name}") for k in np.asarray(frequencies, object).ravel()]
    return tuple(sorted({sign * size for size in sizes for sign in (-1, 1)}))
