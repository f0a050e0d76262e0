"""Polynomials in D, as coefficients c from the constant term up, and their null frequencies.

The response of Σ c[n] Dⁿ is L̂[k] = Σ c[n] (j 2π k)ⁿ.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._inputs.known import namespace
from .._inputs.numbers import as_count
from .._jax.arrays import Leaf
from .._jax.types import Numbers

# A response counts as zero if it is below this many ε times the size of its terms. That covers the
# few rounding errors in each term and in their sum.
ZERO_TOLERANCE = 16


def null_factor(harmonics: tuple[int, ...]) -> Float[np.ndarray, " n"]:
    """The product of D for the harmonic 0, and of D² + (2πk)² for each other harmonic k."""
    result = np.ones(1)
    for k in harmonics:
        result = np.convolve(result, [(2 * math.pi * k) ** 2, 0, 1] if k else [0, 1])
    return result


def multiply_polynomials(a: Float[Leaf, " a"], b: Float[Leaf, " b"]) -> Float[Leaf, " n"]:
    xp = namespace(a, b)
    return sum(a[n] * xp.pad(b, (n, len(a) - 1 - n)) for n in range(len(a)))


def divide_polynomials(a: Float[Leaf, " a"], monic: Float[np.ndarray, " b"]) -> Float[Leaf, " n"]:
    """The quotient of a by a monic polynomial that divides it, by long division."""
    remainder, quotient = list(a), []
    while len(remainder) >= len(monic):
        quotient.insert(0, remainder.pop())
        for n, c in enumerate(monic[-2::-1].tolist(), start=1):
            remainder[-n] = remainder[-n] - c * quotient[0]
    return namespace(a).stack(quotient)


def vanishes(c: Leaf, frequencies: Sequence[int], eps: float) -> Leaf:
    """Whether the response is zero at each frequency, if c has a relative precision of `eps`."""
    xp = namespace(c)
    powers = (2j * np.pi * np.array(frequencies, float)[:, None]) ** np.arange(len(c))
    modulus = xp.hypot(xp.sum(powers.real * c[None], axis=1), xp.sum(powers.imag * c[None], axis=1))
    return modulus <= ZERO_TOLERANCE * eps * xp.sum(np.abs(powers) * xp.abs(c)[None], axis=1)


def find_null_frequencies(c: np.ndarray, eps: float) -> tuple[int, ...]:
    """The integers k at which the response is zero. The polynomial's roots give the candidates."""
    candidates = sorted({round(abs(root.imag) / (2 * np.pi)) for root in np.roots(c[::-1])})
    return both_signs(list(itertools.compress(candidates, vanishes(c, candidates, eps))))


def both_signs(frequencies: Numbers, name: str = "null_frequencies") -> tuple[int, ...]:
    """The sorted, distinct integers ±k for each frequency k. An error calls them `name`."""
    harmonics = [
        as_count(abs(k), f"each of {name}") for k in np.asarray(frequencies, object).ravel()
    ]
    return tuple(sorted({sign * k for k in harmonics for sign in (-1, 1)}))
