"""What every periodic function offers."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .arrays import Leaf, namespace, real_dtype
from .clock import Clock
from .inputs import as_count, as_frequencies


class PeriodicFunction(eqx.Module):
    """A real periodic function. If it has channels, they are the last axis of every result."""

    if TYPE_CHECKING:
        _clock: ClassVar[Any]
    else:
        _clock: eqx.AbstractVar[Clock]

    @property
    def period(self) -> Float[Leaf, ""]:
        """The period, in days if it was given as a timedelta."""
        return self._clock.period

    def __call__(self, t: Any) -> Array:
        """The values at positions of any shape."""
        return self._values(self._clock.query_phase(self._clock.read(t)), 0)

    def derivative(self, n: int = 1) -> "PeriodicFunction":
        """The n-th derivative with respect to t, as a function."""
        return self._derivative(as_count(n, "n"))

    def integral(self, a: Any, b: Any) -> Array:
        """The integral from a to b, which may be any number of periods apart."""
        a, b = self._clock.read(a, "a"), self._clock.read(b, "b")
        xp = namespace(a, b, self.period)
        start, width = xp.broadcast_arrays(self._clock.query_phase(a), self._clock.cycles(b - a))
        return rescaled(self._integrals(start, width.astype(real_dtype())), self.period, 1)

    def fourier(self, k: Any) -> Array:
        """The coefficients of exp(j 2π k t / period), for whole k of any shape and sign."""
        return self._fourier(as_frequencies(k).astype(real_dtype()))

    def grid(self, n: int) -> Array:
        """The values at m · period / n, for m from 0 to n - 1."""
        return self._grid(as_count(n, "n", 1))

    def _grid(self, n: int) -> Array:
        return self._values((np.arange(n) / n).astype(real_dtype()), 0)

    @abc.abstractmethod
    def _values(self, phase: Float[Leaf, "*q"], derivative: int) -> Array:
        """A derivative with respect to the phase."""

    @abc.abstractmethod
    def _integrals(self, start: Float[Leaf, "*q"], width: Float[Leaf, "*q"]) -> Array:
        """Integrals with respect to the phase."""

    @abc.abstractmethod
    def _fourier(self, k: Float[Leaf, "*q"]) -> Array: ...

    @abc.abstractmethod
    def _derivative(self, n: int) -> "PeriodicFunction": ...

    @abc.abstractmethod
    def _filtered(self, operator: Any) -> "PeriodicFunction": ...

    @abc.abstractmethod
    def _measure(self, block: Any) -> Array:
        """The real measurements of one block."""


def rescaled(values: Array, period: Leaf, power: int) -> Array:
    """values · period^power, which compiles nothing if both are known."""
    if power == 0:
        return values
    if namespace(values, period) is np:
        factor = np.asarray(period, np.float64) ** power
        return jax.device_put((np.asarray(values) * factor).astype(values.dtype))
    return values * (jax.numpy.asarray(period) ** power).astype(values.dtype)
