"""Matérn's operator, of any real order."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_positive
from .._jax.arrays import Leaf, as_complex, positive_field
from .._jax.types import Numbers, Scalar
from .algebra import Differential, Operator, Polynomial, known_integer


class Matern(Operator):
    """(D + rate · I)^order, for which |L̂[k]|² = (rate² + (2πk)²)^order.

    Its Gaussian bridge is the Matérn process of smoothness `order - 1/2`, made periodic.

    Args:
        order: Any positive number. An `int` is static: it keeps the linear-time solver under
            `jit`, and is not learned. A `float` is a parameter, with a gradient.
        rate: The inverse of the correlation length, in periods.

    Example:
        >>> float(abs(js.Matern(2, 3.0).response(0)))
        9.0
    """

    rate: Float[Leaf, ""] = positive_field()
    # One of these two holds the order, and the other is None.
    real_order: Float[Leaf, ""] | None = positive_field()
    whole_order: int | None = eqx.field(static=True, default=None)

    def __init__(self, order: Scalar, rate: Scalar):
        checked = as_positive(order, "order")
        is_whole = isinstance(order, int | np.integer)
        self.whole_order = int(checked) if is_whole else None
        self.real_order = None if is_whole else checked
        self.rate = as_positive(rate, "rate")

    @property
    def order(self) -> Leaf | int:
        return self.whole_order if self.real_order is None else self.real_order

    def response(self, k: Numbers) -> Array:
        base = as_complex(self.rate) + 2j * np.pi * as_complex(k)
        if self.real_order is None:
            return base**self.order
        return jnp.exp(as_complex(self.order) * jnp.log(base))

    def _has_formula(self) -> bool:
        return True

    def _continued(self, z: Complex[Leaf, "*z"]) -> Complex[Array, "*z"]:
        # L̂(z) / (2πz)^order = (j (1 + rate / (j 2π z)))^order.
        logarithm = 0.5j * np.pi + jnp.log(1 + as_complex(self.rate) / (2j * np.pi * z))
        return jnp.exp(as_complex(self.order) * logarithm)

    def _as_polynomial(self) -> Polynomial | None:
        n = known_integer(self.order)
        if n is None:
            return None
        terms = [math.comb(n, i) * self.rate ** (n - i) for i in range(n + 1)]
        coefficients = namespace(self.rate).stack(terms)
        if not is_known(self.rate):  # The polynomial must be invalid if the rate is.
            coefficients = jnp.where(self.rate > 0, coefficients, np.nan)
        return Differential(coefficients)

    def _is_valid(self) -> Leaf | bool:
        return (self.order > 0) & (self.order < np.inf) & (self.rate > 0) & (self.rate < np.inf)

    def __str__(self) -> str:
        if not is_known(self):
            return "Matern"
        return f"Matern({float(self.order):.6g}, {float(self.rate):.6g})"
