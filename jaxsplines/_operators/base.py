"""What kernels and solvers ask of an operator. `algebra.py` adds the arithmetic."""

import abc
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from .._jax.arrays import Leaf, as_complex, as_real, squared_modulus
from .._jax.final import require_not_overridden
from .._jax.module import PublicModule
from .._jax.types import Numbers


class ShiftInvariant(PublicModule):
    """An operator, known by its frequency response alone."""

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

    def _energy(self, k: Float[Array, "*k"]) -> Float[Array, "*k"]:
        return squared_modulus(response(self, k))

    def _has_formula(self) -> bool:
        return False

    def _continued(self, z: Complex[Leaf, "*z"]) -> Complex[Array, "*z"]:
        raise NotImplementedError(f"{self} has no formula at complex frequencies")

    def _asymptote(self, logarithm: Complex[Array, "*z"]) -> Complex[Array, "*z"]:
        return self._continued(jnp.full_like(logarithm, 1e18))

    def _is_valid(self) -> Leaf | bool:
        """Whether traced parameters are in range."""
        return True


def response(operator: ShiftInvariant, k: Float[Leaf, "*k"]) -> Complex[Array, "*k"]:
    """L̂[k] as a complex array of k's shape, whatever a user's method returns."""
    k = as_real(k)
    if has_formula(operator):
        return jnp.broadcast_to(as_complex(operator.response(k)), k.shape)
    # A user's expression, such as k**1.5, need not hold for negative k.
    values = jnp.broadcast_to(as_complex(operator.response(jnp.abs(k))), k.shape)
    return jnp.where(k < 0, values.conj(), values)


def squared_response(operator: ShiftInvariant, k: Float[Leaf, "*k"]) -> Float[Array, "*k"]:
    return operator._energy(as_real(k))


def null_harmonics(operator: ShiftInvariant) -> tuple[int, ...]:
    """The null frequencies that are not negative."""
    return tuple(sorted({abs(k) for k in operator.null_frequencies}))


def has_valid_parameters(operator: ShiftInvariant) -> Leaf | bool:
    return operator._is_valid()


def has_formula(operator: ShiftInvariant) -> bool:
    """Whether the response is known at complex frequencies."""
    return operator._has_formula()


def continued(operator: ShiftInvariant, z: Complex[Leaf, "*z"]) -> Complex[Array, "*z"]:
    """L̂(z) / (2πz)^order at complex z right of the origin, for an operator with a formula."""
    return operator._continued(z)


def asymptote(operator: ShiftInvariant, logarithm: Complex[Array, "*z"]) -> Complex[Array, "*z"]:
    """`continued`, given log 2πz, so far out that only a sum of fractional powers still varies."""
    return operator._asymptote(logarithm)
