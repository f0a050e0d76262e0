"""What every operator offers, and its algebra."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._core.arrays import Leaf, as_complex, as_real, divide, squared_modulus
from .._core.inputs import as_count, as_scalar


class Operator(eqx.Module):
    """A real, linear, shift-invariant operator L, acting on the phase `t / period`.

    Operators combine with `+`, `-`, `@`, a scalar `*` and `**`. To define one, write
    `response`, and set `order` and, if there are any, `null_frequencies`.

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

    if TYPE_CHECKING:
        order: ClassVar[Any]
        null_frequencies: ClassVar[Any]
    else:
        order: eqx.AbstractVar[Any]
        null_frequencies = ()

    # Makes `array * operator` reach `__rmul__`.
    __array_ufunc__ = None

    @abc.abstractmethod
    def response(self, k: Any) -> Array:
        """L̂[k], the factor by which L multiplies exp(j 2π k t / period)."""

    def adjoint(self) -> "Operator":
        """L*, whose response is the conjugate of L's."""
        return _algebra().Adjoint(self)

    def __call__(self, f: Any) -> Any:
        """The function L f."""
        return f._filtered(self)

    def __add__(self, other: "Operator") -> "Operator":
        return _algebra().add(self, other)

    def __sub__(self, other: "Operator") -> "Operator":
        return _algebra().add(self, -other)

    def __neg__(self) -> "Operator":
        return -1.0 * self

    def __mul__(self, factor: Any) -> "Operator":
        if isinstance(factor, Operator):
            raise ValueError("operators compose with @; * takes a scalar")
        return _algebra().scale(self, as_scalar(factor, "an operator's factor"))

    def __rmul__(self, factor: Any) -> "Operator":
        return self * factor

    def __truediv__(self, divisor: Any) -> "Operator":
        return self * (1 / divisor)

    def __matmul__(self, other: "Operator") -> "Operator":
        return _algebra().compose(self, other)

    def __pow__(self, exponent: Any) -> "Operator":
        count = as_count(exponent, "the power of an operator other than D")
        return _algebra().repeat(self, count)

    def __str__(self) -> str:
        return type(self).__name__

    def _continued(self, z: Complex[Leaf, "*z"]) -> Complex[Array, "*z"] | None:
        """L̂(z) / (2πz)^order at complex z right of the origin, if there is a formula for it."""
        return None

    def _as_polynomial(self) -> Any:
        """The same operator as a polynomial in D, or None."""
        return None

    def _is_valid(self) -> Any:
        """Whether traced parameters are in range."""
        return True


def _algebra() -> Any:
    # The algebra builds subclasses of Operator, so it cannot be imported before them.
    from . import algebra

    return algebra


def require_operator(operator: Any, name: str = "operator") -> None:
    if not isinstance(operator, Operator):
        raise ValueError(f"{name} must be an operator such as js.D**2, but is {operator!r}")


def response(operator: Operator, k: Float[Leaf, "*k"]) -> Complex[Array, "*k"]:
    """L̂[k] as a complex array of k's shape, whatever a user's method returns."""
    return jnp.broadcast_to(as_complex(operator.response(as_real(k))), k.shape)


def is_null(operator: Operator, k: Float[Leaf, "*k"]) -> Array:
    found = jnp.zeros(k.shape, bool)
    for frequency in null_harmonics(operator):
        found |= jnp.abs(k) == frequency
    return found


def energy(operator: Operator, k: Float[Leaf, "*k"]) -> Float[Array, "*k"]:
    """|L̂[k]|², which is exactly zero on the null space."""
    null = is_null(operator, k)
    # A user's response may have no derivative at its zeros.
    elsewhere = jnp.where(null, max(null_harmonics(operator), default=0) + 1, k)
    return jnp.where(null, 0, squared_modulus(response(operator, elsewhere)))


def spectrum(operator: Operator, k: Float[Leaf, "*k"]) -> Float[Array, "*k"]:
    """ĥ₀[k]: 1 / |L̂[k]|², and zero on the null space."""
    return divide(1, energy(operator, k))


def null_harmonics(operator: Operator) -> tuple[int, ...]:
    """The null frequencies that are not negative."""
    return tuple(sorted({abs(k) for k in operator.null_frequencies}))


def null_size(operator: Operator) -> int:
    """N₀, the dimension of the null space."""
    return len(both_signs(operator.null_frequencies))


def both_signs(frequencies: Any, name: str = "null_frequencies") -> tuple[int, ...]:
    sizes = [as_count(abs(k), f"each of {name}") for k in np.asarray(frequencies, object).ravel()]
    return tuple(sorted({sign * size for size in sizes for sign in (-1, 1)}))
