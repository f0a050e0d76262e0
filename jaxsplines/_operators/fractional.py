"""Operators of any real order: D^s and Matérn's."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.arrays import Leaf, as_complex, as_real, is_known, namespace, positive_field, turn
from .._core.inputs import as_positive
from .base import Operator


class Fractional(Operator):
    """D^s, whose response is (j 2π k)^s."""

    order: Float[Leaf, ""] = positive_field()
    null_frequencies = (0,)

    def __init__(self, order: Any):
        self.order = as_positive(order, "the power of D")

    def response(self, k: Any) -> Array:
        k, order = as_real(k), as_real(self.order)
        size = jnp.exp(order * jnp.log(2 * np.pi * jnp.abs(jnp.where(k == 0, 1, k))))
        quarter = turn(order / 4)
        return as_complex(size * jnp.abs(jnp.sign(k))) * jnp.where(k > 0, quarter, quarter.conj())

    def _continued(self, z: Complex[Leaf, "*z"]) -> Complex[Array, "*z"]:
        return jnp.broadcast_to(turn(as_real(self.order) / 4), z.shape)

    def _as_polynomial(self) -> Any:
        degree = _whole(self.order)
        return None if degree is None else _polynomials().D ** degree

    def _is_valid(self) -> Any:
        return (self.order > 0) & (self.order < np.inf)

    def __pow__(self, exponent: Any) -> Operator:
        return Fractional(self.order * as_positive(exponent, "the power of D"))

    def __str__(self) -> str:
        return f"D**{float(self.order):.8g}" if is_known(self) else "D**s"


class Matern(Operator):
    """(D + rate · I)^order, for which |L̂[k]|² = (rate² + (2πk)²)^order.

    Its bridge is the Matérn process of smoothness `order - 1/2`, wrapped around the circle.

    Args:
        order: Any positive number. An `int` is structure: it keeps the linear-time solver under
            `jit`, and is not learned. A `float` is a parameter, with a gradient.
        rate: The inverse of the correlation length, in periods.

    Example:
        >>> float(abs(js.Matern(2, 3.0).response(0)))
        9.0
    """

    rate: Float[Leaf, ""] = positive_field()
    real_order: Float[Leaf, ""] | None = positive_field()
    whole_order: int | None = eqx.field(static=True, default=None)

    def __init__(self, order: Any, rate: Any):
        checked = as_positive(order, "order")
        is_whole = isinstance(order, int | np.integer)
        self.whole_order = int(order) if is_whole else None
        self.real_order = None if is_whole else checked
        self.rate = as_positive(rate, "rate")

    @property
    def order(self) -> Any:
        return self.whole_order if self.real_order is None else self.real_order

    def response(self, k: Any) -> Array:
        base = as_complex(self.rate) + 2j * np.pi * as_complex(k)
        if self.real_order is None:
            return base**self.order
        return jnp.exp(as_complex(self.order) * jnp.log(base))

    def _continued(self, z: Complex[Leaf, "*z"]) -> Complex[Array, "*z"]:
        logarithm = 0.5j * np.pi + jnp.log(1 + as_complex(self.rate) / (2j * np.pi * z))
        return jnp.exp(as_complex(self.order) * logarithm)

    def _as_polynomial(self) -> Any:
        n = _whole(self.order)
        if n is None:
            return None
        terms = [math.comb(n, i) * self.rate ** (n - i) for i in range(n + 1)]
        coefficients = namespace(self.rate).stack(terms)
        if not is_known(self.rate):
            coefficients = jnp.where(self.rate > 0, coefficients, np.nan)
        return _polynomials().Differential(coefficients)

    def _is_valid(self) -> Any:
        return (self.order > 0) & (self.order < np.inf) & (self.rate > 0) & (self.rate < np.inf)

    def __str__(self) -> str:
        if not is_known(self):
            return "Matern"
        return f"Matern({float(self.order):.6g}, {float(self.rate):.6g})"


def _whole(order: Any) -> int | None:
    return int(order) if is_known(order) and float(order).is_integer() else None


def _polynomials() -> Any:
    # Real powers of D are built by the polynomials, which therefore import this module.
    from . import polynomial

    return polynomial
