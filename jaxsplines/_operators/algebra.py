"""Operators, and the classes of their sums, products, powers and adjoints.

The arithmetic of each class builds the others, so they share a module. A polynomial in D is
recognised as one (`as_polynomial`), since only those have a linear-time solver.
"""

import abc
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._inputs.function import PeriodicFunction, filtered
from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_count, as_numbers, as_positive, as_scalar, require
from .._jax.arrays import Leaf, as_complex, as_real, epsilon, phasor, positive_field
from .._jax.control import polyval
from .._jax.module import assemble
from .._jax.types import Numbers, Scalar
from .base import ShiftInvariant, asymptote, continued, has_formula, null_harmonics, response
from .nulls import require_true_null_space
from .polynomial import (
    ZERO_TOLERANCE,
    both_signs,
    divide_polynomials,
    find_null_frequencies,
    multiply_polynomials,
    null_factor,
    vanishes,
)

# The null frequencies of a sum that is not a polynomial are looked for up to this k. That is above
# the harmonics that people leave unpenalised, and cheap enough to do at each `+`.
_HIGHEST_NULL_OF_SUM = 1024
# Where two responses without formulas are compared. An order of 6 does not yet overflow float32.
# These are primes, so that a term with a delay does not cancel another at all of them by chance.
_HIGH_FREQUENCIES = (199999, 224737, 249989, 262139)


class Operator(ShiftInvariant):
    """A real, linear, shift-invariant operator L, acting on the phase `t / period`.

    Operators combine with `+`, `-`, `@`, a scalar `*` and `**`. To define one, write
    `response`, and set `order` and, if there are any, `null_frequencies`. `response` is called
    with k ≥ 0, since L̂[-k] = conj(L̂[k]). A null frequency that is wrongly listed or left out
    raises an error.

    Attributes:
        order: The power s with which |L̂[k]| grows like |k|^s.
        null_frequencies: The k, of both signs, at which L̂[k] = 0 (Proposition 1).

    Example:
        >>> class Tension(js.Operator):
        ...     stiffness: jax.Array
        ...     order = 2
        ...     null_frequencies = (0,)
        ...     def response(self, k):
        ...         return k * jnp.sqrt(k**2 + self.stiffness) * 1j
        >>> f = js.representer(Tension(jnp.array(4.0)), [0.1, 0.4, 0.8], [1, 2, 0], lam=0.0)
        >>> round(float(f(0.4)), 3)
        2.0
    """

    # Makes `array * operator` reach `__rmul__`.
    __array_ufunc__ = None

    def adjoint(self) -> "Operator":
        """L*, whose response is the conjugate of L's."""
        return Adjoint(self)

    def __call__(self, f: PeriodicFunction) -> PeriodicFunction:
        """The function L f."""
        return filtered(f, self)

    def __add__(self, other: "Operator") -> "Operator":
        return _add(self, other)

    def __sub__(self, other: "Operator") -> "Operator":
        return _add(self, -other)

    def __neg__(self) -> "Operator":
        return -1.0 * self

    def __mul__(self, factor: Scalar) -> "Operator":
        if isinstance(factor, Operator):
            raise ValueError("operators compose with @; * takes a scalar")
        scalar = as_scalar(factor, "an operator's factor")
        require(abs(scalar) < np.inf, scalar, "an operator's factor", "it must be finite")
        return _compose(Power(scalar, 0), self)

    def __rmul__(self, factor: Scalar) -> "Operator":
        return self * factor

    def __truediv__(self, divisor: Scalar) -> "Operator":
        return self * (1 / as_scalar(divisor, "an operator's divisor"))

    def __matmul__(self, other: "Operator") -> "Operator":
        return _compose(self, other)

    def __pow__(self, exponent: Scalar) -> "Operator":
        count = as_count(exponent, "the power of an operator other than D")
        return functools.reduce(_compose, [self] * count) if count else I

    def _as_polynomial(self) -> "Polynomial | None":
        return None


class Polynomial(Operator):
    """The operator Σ c[n] Dⁿ.

    It is the product of `null_factor`, which has a simple zero at each null frequency, and of a
    second polynomial, the cofactor.
    """

    @abc.abstractmethod
    def _coefficients(self) -> Float[Leaf, " n"]:
        """The coefficients c, from the constant term up."""

    def _cofactor(self) -> Float[Leaf, " n"]:
        return divide_polynomials(self._coefficients(), null_factor(null_harmonics(self)))

    def response(self, k: Numbers) -> Array:
        k = as_real(k)
        result = polyval(as_complex(self._cofactor())[::-1], 2j * np.pi * as_complex(k))
        for null in null_harmonics(self):
            if null:  # Written as a product, D² + (2π null)² is exactly zero at k = ±null.
                result *= as_complex(4 * np.pi**2 * (null - k) * (null + k))
            else:
                result *= 2j * np.pi * as_complex(k)
        return result

    def _has_formula(self) -> bool:
        return True

    def _continued(self, z: Complex[Leaf, "*z"]) -> Complex[Array, "*z"]:
        # `polyval` takes the highest power first, so this is Σ c[n] (j 2π z)^(n - order).
        return 1j**self.order * polyval(as_complex(self._coefficients()), 1 / (2j * np.pi * z))

    def _as_polynomial(self) -> "Polynomial":
        return self

    def adjoint(self) -> "Polynomial":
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
    """The monomial factor · Dⁿ. It has its own class since solvers have closed forms for it."""

    factor: Float[Leaf, ""]
    order: int = eqx.field(static=True)

    @property
    def null_frequencies(self) -> tuple[int, ...]:
        return (0,) if self.order else ()

    def _coefficients(self) -> Float[Leaf, " n"]:
        return self.factor * np.eye(self.order + 1)[-1]

    def _squared_response(self, k: Float[Array, "*k"]) -> Float[Array, "*k"]:
        return (as_real(self.factor) * (2 * np.pi * k) ** self.order) ** 2

    def _is_valid(self) -> Leaf | bool:
        return jnp.isfinite(self.factor) & (self.factor != 0)

    def adjoint(self) -> "Power":
        return Power(self.factor * (-1.0) ** self.order, self.order)

    def __pow__(self, exponent: Scalar) -> Operator:
        if isinstance(exponent, int | np.integer):
            count = as_count(exponent, "the power of D")
            return assemble(Power, factor=self.factor**count, order=self.order * count)
        real_exponent = as_scalar(exponent, "the power of D")
        require(
            self.factor > 0, self.factor, "the factor of D", "only a positive one has real powers"
        )
        if self.order == 0:
            return Power(self.factor**real_exponent, 0)
        power = Fractional(self.order * real_exponent)
        has_unit_factor = is_known(self.factor) and self.factor == 1
        return power if has_unit_factor else self.factor**real_exponent * power


class Differential(Polynomial):
    """The operator Σ c[n] Dⁿ.

    Args:
        coefficients: c, from the constant term up.
        null_frequencies: The k at which the response vanishes. They are computed, up to rounding,
            from known coefficients. With traced ones, list them here; the default is then none.

    Example:
        >>> js.Differential([4 * math.pi**2, 0, 1]).null_frequencies
        (-1, 1)
    """

    coefficients: Float[Leaf, " n"]
    null_frequencies: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, coefficients: Numbers, null_frequencies: Numbers | None = None):
        c = as_numbers(coefficients, "coefficients")
        if c.ndim != 1 or len(c) == 0:
            raise ValueError(f"coefficients must be a vector, but have shape {c.shape}")
        declared = both_signs(() if null_frequencies is None else null_frequencies)
        if is_known(c):
            require(np.isfinite(c), c, "coefficients", "they must be finite")
            if not c.any():
                raise ValueError("coefficients are all zero, which leaves no operator")
            c = np.trim_zeros(c, "b").copy()
            is_float32 = np.asarray(coefficients).dtype == np.float32
            eps = float(np.finfo(np.float32 if is_float32 else np.float64).eps)
            zeros = find_null_frequencies(c, eps)
            if not np.all(vanishes(c, declared, epsilon())):
                raise ValueError(
                    f"null_frequencies are {declared}, but the response vanishes at {zeros}"
                )
            declared = both_signs(declared + zeros)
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

    def _is_valid(self) -> Leaf | bool:
        c = as_real(self.coefficients)
        # The null frequencies may have been computed from float32 coefficients.
        are_null = vanishes(c, self.null_frequencies, float(np.finfo(np.float32).eps))
        return jnp.all(jnp.isfinite(c)) & (c[-1] != 0) & jnp.all(are_null)


class Fractional(Operator):
    """The fractional derivative D^s, whose response is (j 2π k)^s."""

    order: Float[Leaf, ""] = positive_field()
    null_frequencies = (0,)

    def __init__(self, order: Scalar):
        self.order = as_positive(order, "the power of D")

    def response(self, k: Numbers) -> Array:
        k, order = as_real(k), as_real(self.order)
        modulus = jnp.exp(order * jnp.log(2 * np.pi * jnp.abs(jnp.where(k == 0, 1, k))))
        rotation = phasor(order / 4)
        modulus = as_complex(modulus * jnp.abs(jnp.sign(k)))
        return modulus * jnp.where(k > 0, rotation, rotation.conj())

    def _has_formula(self) -> bool:
        return True

    def _continued(self, z: Complex[Leaf, "*z"]) -> Complex[Array, "*z"]:
        return jnp.broadcast_to(phasor(as_real(self.order) / 4), z.shape)

    def _as_polynomial(self) -> Polynomial | None:
        degree = known_integer(self.order)
        return None if degree is None else Power(np.ones(()), degree)

    def _is_valid(self) -> Leaf | bool:
        return (self.order > 0) & (self.order < np.inf)

    def __pow__(self, exponent: Scalar) -> Operator:
        return Fractional(self.order * as_positive(exponent, "the power of D"))

    def __str__(self) -> str:
        return f"D**{float(self.order):.8g}" if is_known(self) else "D**s"


class Sum(Operator):
    """`left + right`, where at least one is not a polynomial in D."""

    left: Operator
    right: Operator
    null_frequencies: tuple[int, ...] = eqx.field(static=True)

    @property
    def order(self) -> Leaf | float:
        orders = self.left.order, self.right.order
        return max(orders) if is_known(orders) else jnp.maximum(*map(as_real, orders))

    def response(self, k: Numbers) -> Array:
        return response(self.left, as_real(k)) + response(self.right, as_real(k))

    def _has_formula(self) -> bool:
        return has_formula(self.left) and has_formula(self.right)

    def _continued(self, z: Complex[Leaf, "*z"]) -> Complex[Array, "*z"]:
        terms = continued(self.left, z), continued(self.right, z)
        return self._add_scaled(*terms, jnp.log(2 * np.pi * z))

    def _asymptote(self, log_omega: Complex[Array, "*z"]) -> Complex[Array, "*z"]:
        terms = asymptote(self.left, log_omega), asymptote(self.right, log_omega)
        return self._add_scaled(*terms, log_omega)

    def _add_scaled(self, left: Array, right: Array, log_omega: Array) -> Array:
        """The sum divided by ω^order, from terms that are each divided by ω^(their own order)."""
        powers = [as_complex(x.order) - as_complex(self.order) for x in (self.left, self.right)]
        return left * jnp.exp(powers[0] * log_omega) + right * jnp.exp(powers[1] * log_omega)

    def _is_valid(self) -> Leaf | bool:
        return self.left._is_valid() & self.right._is_valid() & ~self._loses_order()

    def _loses_order(self) -> Array:
        """Whether the leading terms cancel, so that the response grows more slowly than `order`."""
        if self._has_formula():
            z, tolerance = as_complex([1e18]), ZERO_TOLERANCE * epsilon()
            left, right = continued(self.left, z), continued(self.right, z)
        else:
            k, tolerance = as_real(_HIGH_FREQUENCIES), _HIGH_FREQUENCIES[0] ** -0.5
            left, right = response(self.left, k), response(self.right, k)
        cancels = jnp.all(jnp.abs(left + right) < tolerance * jnp.abs(left))
        return cancels & (as_real(self.left.order) == as_real(self.right.order))

    def __str__(self) -> str:
        return f"({self.left} + {self.right})"


class Product(Operator):
    """The composition `left @ right`, whose response is the product of theirs."""

    left: Operator
    right: Operator

    @property
    def order(self) -> Leaf | float:
        return self.left.order + self.right.order

    @property
    def null_frequencies(self) -> tuple[int, ...]:
        return both_signs([*self.left.null_frequencies, *self.right.null_frequencies])

    def response(self, k: Numbers) -> Array:
        return response(self.left, as_real(k)) * response(self.right, as_real(k))

    def _has_formula(self) -> bool:
        return has_formula(self.left) and has_formula(self.right)

    def _continued(self, z: Complex[Leaf, "*z"]) -> Complex[Array, "*z"]:
        return continued(self.left, z) * continued(self.right, z)

    def _asymptote(self, log_omega: Complex[Array, "*z"]) -> Complex[Array, "*z"]:
        return asymptote(self.left, log_omega) * asymptote(self.right, log_omega)

    def _as_polynomial(self) -> Polynomial | None:
        left, right = self.left._as_polynomial(), self.right._as_polynomial()
        if left is None or right is None:
            return None
        if isinstance(left, Power) and isinstance(right, Power):
            return Power(left.factor * right.factor, left.order + right.order)
        coefficients = multiply_polynomials(left._coefficients(), right._coefficients())
        return Differential(coefficients, self.null_frequencies)

    def _is_valid(self) -> Leaf | bool:
        return self.left._is_valid() & self.right._is_valid()

    def __str__(self) -> str:
        return f"({self.left}) @ ({self.right})"


class Adjoint(Operator):
    """The adjoint of an operator, whose response is the conjugate of that operator's."""

    operator: Operator

    @property
    def order(self) -> Leaf | float:
        return self.operator.order

    @property
    def null_frequencies(self) -> tuple[int, ...]:
        return self.operator.null_frequencies

    def response(self, k: Numbers) -> Array:
        return response(self.operator, as_real(k)).conj()

    def adjoint(self) -> Operator:
        return self.operator

    def _has_formula(self) -> bool:
        return has_formula(self.operator)

    def _continued(self, z: Complex[Leaf, "*z"]) -> Complex[Array, "*z"]:
        return continued(self.operator, z.conj()).conj()

    def _asymptote(self, log_omega: Complex[Array, "*z"]) -> Complex[Array, "*z"]:
        return asymptote(self.operator, log_omega.conj()).conj()

    def _as_polynomial(self) -> Polynomial | None:
        polynomial = self.operator._as_polynomial()
        return None if polynomial is None else polynomial.adjoint()

    def _is_valid(self) -> Leaf | bool:
        return self.operator._is_valid()

    def __str__(self) -> str:
        return f"({self.operator}).adjoint()"


D: Operator = Power(np.float64(1), 1)
I: Operator = Power(np.float64(1), 0)


def require_operator(operator: object, name: str = "operator") -> None:
    if not isinstance(operator, Operator):
        raise ValueError(f"{name} must be an operator such as js.D**2, but is {operator!r}")
    require_true_null_space(operator)


def as_polynomial(operator: Operator) -> Polynomial | None:
    """The same operator as a polynomial in D, or None if it is not one or has a traced order."""
    return operator._as_polynomial()


def polynomial_coefficients(polynomial: Polynomial) -> Float[Leaf, " n"]:
    return polynomial._coefficients()


def cofactor(polynomial: Polynomial) -> Float[Leaf, " n"]:
    """The coefficients of the polynomial divided by its `null_factor`."""
    return polynomial._cofactor()


def known_integer(order: Leaf | int) -> int | None:
    """The order as an int, or None if it is fractional or traced."""
    return int(order) if is_known(order) and float(order).is_integer() else None


def _add(left: Operator, right: object) -> Operator:
    if not isinstance(right, Operator):
        raise ValueError(f"an operator adds only to operators; write {right!r} * js.I")
    shared = both_signs([k for k in null_harmonics(left) if k in null_harmonics(right)])
    a, b = left._as_polynomial(), right._as_polynomial()
    if a is None or b is None:
        total = Sum(left, right, both_signs(shared + _cancelling_frequencies(left, right)))
        with jax.ensure_compile_time_eval():
            if is_known(loses_order := is_known(total) and total._loses_order()) and loses_order:
                raise ValueError(
                    f"the leading terms of {total} cancel, so its order is not known; give its "
                    "response and its order to js.Multiplier"
                )
        return total
    xp, order = namespace(a, b), max(a.order, b.order)
    first, second = (xp.pad(term._coefficients(), (0, order - term.order)) for term in (a, b))
    return Differential(first + second, shared)


def _compose(left: Operator, right: object) -> Operator:
    if not isinstance(right, Operator):
        raise ValueError("@ composes two operators; to apply one to a function, write L(f)")
    product = Product(left, right)
    # Only these are multiplied out. Other products keep their factors, so that learning the
    # parameters of one does not move the zeros of the other.
    if isinstance(left, Power) and isinstance(right, Power | Differential):
        return product._as_polynomial() or product
    return product


def _cancelling_frequencies(left: Operator, right: Operator) -> tuple[int, ...]:
    """The k ≥ 0 at which two responses add up to zero. None are found if either is traced."""
    if not is_known(left, right):
        return ()
    k = np.arange(_HIGHEST_NULL_OF_SUM + 1.0)
    with jax.ensure_compile_time_eval():
        a, b = np.asarray(response(left, k)), np.asarray(response(right, k))
    tolerance = ZERO_TOLERANCE * epsilon() * (np.abs(a) + np.abs(b))
    cancels = np.isfinite(a + b) & (np.abs(a + b) <= tolerance)
    return tuple(np.flatnonzero(cancels).tolist())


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
