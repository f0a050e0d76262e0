"""What kernels and solvers need of an operator L: its response, spectrum and null space.

Users subclass operators, so the methods that only the library needs are private. Other modules
call them through the functions of this module.
"""

import abc
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._jax.arrays import Leaf, as_complex, as_real, safe_divide, squared_modulus
from .._jax.module import PublicModule, require_not_overridden
from .._jax.types import Numbers
from .polynomial import both_signs


class ShiftInvariant(PublicModule):
    """A linear shift-invariant operator, defined by its frequency response."""

    if TYPE_CHECKING:
        order: ClassVar[Leaf]
        null_frequencies: ClassVar[tuple[int, ...]]
    else:
        order: eqx.AbstractVar[Leaf | float]
        null_frequencies = ()

    @abc.abstractmethod
    def response(self, k: Numbers) -> Array:
        """L̂[k], the factor by which L multiplies exp(j 2π k t / period)."""

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        require_not_overridden(cls, "response", "subclass js.Operator, or use js.Multiplier")

    def __str__(self) -> str:
        return type(self).__name__

    def _squared_response(self, k: Float[Array, "*k"]) -> Float[Array, "*k"]:
        return squared_modulus(response(self, k))

    def _has_formula(self) -> bool:
        return False

    def _continued(self, z: Complex[Leaf, "*z"]) -> Complex[Array, "*z"]:
        raise NotImplementedError(f"{self} has no formula at complex frequencies")

    def _asymptote(self, log_omega: Complex[Array, "*z"]) -> Complex[Array, "*z"]:
        # Without a sum of different orders, `continued` is constant to rounding this far out.
        return self._continued(jnp.full_like(log_omega, 1e18))

    def _is_valid(self) -> Leaf | bool:
        return True


def response(operator: ShiftInvariant, k: Float[Leaf, "*k"]) -> Complex[Array, "*k"]:
    """L̂[k] as a complex array of k's shape, whatever a user's method returns."""
    k = as_real(k)
    if has_formula(operator):
        return jnp.broadcast_to(as_complex(operator.response(k)), k.shape)
    # A user's expression, such as k**1.5, need not hold for negative k.
    values = jnp.broadcast_to(as_complex(operator.response(jnp.abs(k))), k.shape)
    return jnp.where(k < 0, values.conj(), values)


def null_harmonics(operator: ShiftInvariant) -> tuple[int, ...]:
    """The null frequencies that are not negative."""
    return tuple(sorted({abs(k) for k in operator.null_frequencies}))


def has_valid_parameters(operator: ShiftInvariant) -> Leaf | bool:
    """Whether the parameters are in range. Traced ones could not be checked by the constructor."""
    return operator._is_valid()


def has_formula(operator: ShiftInvariant) -> bool:
    """Whether the response has a closed form at complex frequencies. A user's response has not."""
    return operator._has_formula()


def continued(operator: ShiftInvariant, z: Complex[Leaf, "*z"]) -> Complex[Array, "*z"]:
    """The analytic continuation of L̂(z) / (2πz)^order to Re z > 0, if `has_formula`.

    Kernels integrate it along a contour, to sum their high frequencies.
    """
    return operator._continued(z)


def asymptote(operator: ShiftInvariant, log_omega: Complex[Array, "*z"]) -> Complex[Array, "*z"]:
    """`continued` at very large z, given log ω = log 2πz, since z itself may overflow.

    It still varies there only for a sum of terms with close orders, such as D^2.01 + D².
    """
    return operator._asymptote(log_omega)


def is_null(operator: ShiftInvariant, k: Float[Leaf, "*k"]) -> Array:
    mask = jnp.zeros(k.shape, bool)
    for frequency in null_harmonics(operator):
        mask |= jnp.abs(k) == frequency
    return mask


def squared_response(operator: ShiftInvariant, k: Float[Leaf, "*k"]) -> Float[Array, "*k"]:
    """|L̂[k]|², which is exactly zero on the null space."""
    at_null = is_null(operator, k)
    # A user's response may have no derivative at its zeros, so it is evaluated elsewhere.
    safe_k = jnp.where(at_null, max(null_harmonics(operator), default=0) + 1, k)
    return jnp.where(at_null, 0, operator._squared_response(as_real(safe_k)))


def spectrum(operator: ShiftInvariant, k: Float[Leaf, "*k"]) -> Float[Array, "*k"]:
    """ĥ₀[k] = 1 / |L̂[k]|², and zero on the null space."""
    return safe_divide(1, squared_response(operator, k))


def null_size(operator: ShiftInvariant) -> int:
    """N₀, the dimension of the null space."""
    return len(both_signs(operator.null_frequencies))
