"""What every periodic function offers."""

import abc
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._core.arrays import Leaf, real_dtype
from .._core.types import Count, Numbers, Times
from .clock import Clock
from .known import namespace
from .numbers import as_count, as_frequencies


class PeriodicFunction(eqx.Module):
    """A real periodic function. If it has channels, they are the last axis of every result."""

    if TYPE_CHECKING:
        _clock: ClassVar[Clock]
    else:
        _clock: eqx.AbstractVar[Clock]

    @property
    def period(self) -> Float[Leaf, ""]:
        """The period, in days if it was given as a timedelta."""
        return self._clock.period

    def __call__(self, t: Times) -> Array:
        """The values at positions of any shape."""
        return self._values(self._clock.query_phase(self._clock.read(t)), 0)

    def derivative(self, n: Count = 1) -> "PeriodicFunction":
        """The n-th derivative with respect to t, as a function."""
        return self._derivative(as_count(n, "n"))

    def integral(self, a: Times, b: Times) -> Array:
        """The integral from a to b, which may be any number of periods apart."""
        clock = self._clock
        low, high = clock.read(a, "a"), clock.read(b, "b")
        xp = namespace(low, high, self.period)
        start, width = xp.broadcast_arrays(clock.query_phase(low), clock.cycles(high - low))
        return rescaled(self._integrals(start, width.astype(real_dtype())), self.period, 1)

    def fourier(self, k: Numbers) -> Array:
        """The coefficients of exp(j 2π k t / period), for whole k of any shape and sign."""
        return self._fourier(as_frequencies(k).astype(real_dtype()))

    def grid(self, n: Count) -> Array:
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
    def _filtered(self, operator: PyTree) -> "PeriodicFunction": ...

    @abc.abstractmethod
    def _measure(self, block: PyTree) -> Array: ...


def clock_of(f: PeriodicFunction) -> Clock:
    return f._clock


def filtered(f: PeriodicFunction, operator: eqx.Module) -> PeriodicFunction:
    """The function after an operator."""
    return f._filtered(operator)


def measured(f: PeriodicFunction, block: eqx.Module) -> Array:
    """The real measurements of one block."""
    return f._measure(block)


def rescaled(values: Array, period: Leaf, power: int) -> Array:
    """values · period^power, which compiles nothing if both are known."""
    if power == 0:
        return values
    if namespace(values, period) is np:
        factor = np.asarray(period, np.float64) ** power
        return jax.device_put((np.asarray(values) * factor).astype(values.dtype))
    return values * (jax.numpy.asarray(period) ** power).astype(values.dtype)
