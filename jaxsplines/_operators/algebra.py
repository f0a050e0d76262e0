"""Sums, products and adjoints of operators. Polynomials stay polynomials."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._core.arrays import Leaf, as_complex, as_real, epsilon, is_known, namespace
from .._core.inputs import require
from .base import Operator, both_signs, response
from .polynomial import Differential, I, Polynomial, Power, multiply_polynomials

# The zeros of a sum that is not a polynomial are sought up to this frequency.
_HIGHEST_SOUGHT = 1024


class Sum(Operator):
    left: Operator
    right: Operator
    null_frequencies: tuple[int, ...] = eqx.field(static=True)

    @property
    def order(self) -> Any:
        orders = self.left.order, self.right.order
        return max(orders) if is_known(orders) else jnp.maximum(*map(as_real, orders))

    def response(self, k: Any) -> Array:
        return response(self.left, as_real(k)) + response(self.right, as_real(k))

    def _continued(self, z: Complex[Leaf, "*z"]) -> Complex[Array, "*z"] | None:
        total = jnp.zeros_like(z)
        for term in (self.left, self.right):
            if (reduced := term._continued(z)) is None:
                return None
            lag = as_complex(term.order) - as_complex(self.order)
            total += reduced * jnp.exp(lag * jnp.log(2 * np.pi * z))
        return total

    def _is_valid(self) -> Any:
        return self.left._is_valid() & self.right._is_valid()

    def __str__(self) -> str:
        return f"({self.left} + {self.right})"


class Product(Operator):
    left: Operator
    right: Operator

    @property
    def order(self) -> Any:
        return self.left.order + self.right.order

    @property
    def null_frequencies(self) -> tuple[int, ...]:
        return both_signs(self.left.null_frequencies + self.right.null_frequencies)

    def response(self, k: Any) -> Array:
        return response(self.left, as_real(k)) * response(self.right, as_real(k))

    def _continued(self, z: Complex[Leaf, "*z"]) -> Complex[Array, "*z"] | None:
        left, right = self.left._continued(z), self.right._continued(z)
        return None if left is None or right is None else left * right

    def _as_polynomial(self) -> Polynomial | None:
        left, right = self.left._as_polynomial(), self.right._as_polynomial()
        if left is None or right is None:
            return None
        if isinstance(left, Power) and isinstance(right, Power):
            return Power(left.factor * right.factor, left.order + right.order)
        coefficients = multiply_polynomials(left._coefficients(), right._coefficients())
        return Differential(coefficients, self.null_frequencies)

    def _is_valid(self) -> Any:
        return self.left._is_valid() & self.right._is_valid()

    def __str__(self) -> str:
        return f"({self.left}) @ ({self.right})"


class Adjoint(Operator):
    operator: Operator

    @property
    def order(self) -> Any:
        return self.operator.order

    @property
    def null_frequencies(self) -> tuple[int, ...]:
        return self.operator.null_frequencies

    def response(self, k: Any) -> Array:
        return response(self.operator, as_real(k)).conj()

    def adjoint(self) -> Operator:
        return self.operator

    def _continued(self, z: Complex[Leaf, "*z"]) -> Complex[Array, "*z"] | None:
        mirrored = self.operator._continued(z.conj())
        return None if mirrored is None else mirrored.conj()

    def _as_polynomial(self) -> Any:
        polynomial = self.operator._as_polynomial()
        return None if polynomial is None else polynomial.adjoint()

    def _is_valid(self) -> Any:
        return self.operator._is_valid()

    def __str__(self) -> str:
        return f"({self.operator}).adjoint()"


def add(left: Operator, right: Any) -> Operator:
    if not isinstance(right, Operator):
        raise ValueError(f"an operator adds only to operators; write {right!r} * js.I")
    shared = both_signs([k for k in left.null_frequencies if k in right.null_frequencies])
    a, b = left._as_polynomial(), right._as_polynomial()
    if a is None or b is None:
        return Sum(left, right, both_signs(shared + _cancellations(left, right)))
    xp, order = namespace(a, b), max(a.order, b.order)
    first, second = (xp.pad(term._coefficients(), (0, order - term.order)) for term in (a, b))
    return Differential(first + second, shared)


def scale(operator: Operator, factor: Leaf) -> Operator:
    require(abs(factor) < np.inf, factor, "an operator's factor", "it must be finite")
    return compose(Power(factor, 0), operator)


def compose(left: Operator, right: Any) -> Operator:
    if not isinstance(right, Operator):
        raise ValueError("@ composes two operators; to apply one to a function, write L(f)")
    product = Product(left, right)
    # Other products keep their factors, so that learning one leaves the other's zeros alone.
    if isinstance(left, Power) and isinstance(right, Power):
        return product._as_polynomial() or product
    if isinstance(left, Power) and isinstance(right, Differential):
        return product._as_polynomial() or product
    return product


def repeat(operator: Operator, count: int) -> Operator:
    return functools.reduce(compose, [operator] * count) if count else I


def _cancellations(left: Operator, right: Operator) -> tuple[int, ...]:
    if not is_known(left, right):
        return ()
    k = np.arange(_HIGHEST_SOUGHT + 1.0)
    with jax.ensure_compile_time_eval():
        a, b = np.asarray(response(left, k)), np.asarray(response(right, k))
    cancels = np.isfinite(a + b) & (np.abs(a + b) <= 16 * epsilon() * (np.abs(a) + np.abs(b)))
    return tuple(np.flatnonzero(cancels).tolist())
