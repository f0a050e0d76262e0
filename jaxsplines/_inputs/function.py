"""The base class of splines and Fourier series."""

import abc
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .._jax.arrays import Leaf, real_dtype
from .._jax.module import Record
from .._jax.types import Count, Numbers, Times
from .batch import Batchable, each_member
from .clock import Clock
from .dates import DATES, DURATIONS, ZONED, in_days
from .known import namespace
from .numbers import as_count, as_frequencies
from .placement import keeps_device, placed_like


class PeriodicFunction(Batchable):
    """A real periodic function. If it has channels, they are the last axis of every result.

    A batch of them from `vmap` has a length, can be indexed, and answers with its own axis first.
    """

    if TYPE_CHECKING:
        _clock: ClassVar[Clock]
    else:
        _clock: eqx.AbstractVar[Clock]

    @property
    def period(self) -> Float[Leaf, "..."]:
        """The period, in days if it was given as a timedelta."""
        return self._clock.period

    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.period)

    @keeps_device
    def __call__(self, t: Times) -> Array:
        """The values at positions of any shape."""
        phase = self._clock.read_phase(t)
        return each_member(lambda f, phase: f._values(phase, 0), self, phase)

    def derivative(self, n: Count = 1) -> "PeriodicFunction":
        """The n-th derivative with respect to t, as a function."""
        return each_member(lambda f: f._derivative(as_count(n, "n")), self)

    @keeps_device
    def integral(self, a: Times, b: Times) -> Array:
        """The integral from a to b, which may be any number of periods apart."""
        low, high = self._clock.read(a, "a"), self._clock.read(b, "b")
        kinds = {in_days(a, "a").kind, in_days(b, "b").kind} if self._clock.is_dated else set()
        if DURATIONS in kinds and kinds & {DATES, ZONED}:
            raise ValueError("one of a and b is a date, and the other is not; give both one kind")
        low, high = namespace(low, high).broadcast_arrays(low, high)
        (clock, low), (_, high) = map(self._clock.for_each_member, (low, high))
        start, width = clock.phase_or_nan(low), clock.cycles(high - low).astype(real_dtype())
        return each_member(
            lambda f, *ends: rescaled(f._integrals(*ends), f.period, 1), self, start, width
        )

    @keeps_device
    def fourier(self, k: Numbers) -> Array:
        """The coefficients of exp(j 2π k t / period), for whole k of any shape and sign."""
        whole = as_frequencies(k).astype(real_dtype())
        return each_member(lambda f: f._fourier(whole), self)

    def grid(self, n: Count) -> Array:
        """The values at m · period / n, for m from 0 to n - 1."""
        return each_member(lambda f: f._grid(as_count(n, "n", 1)), self)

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
    return each_member(lambda one: one._filtered(operator), f)


def measured(f: PeriodicFunction, block: Record) -> Array:
    """The real measurements of one block."""
    return f._measure(block)


def rescaled(values: Array, period: Leaf, power: int) -> Array:
    """values · period^power, which compiles nothing if both are known."""
    if power == 0:
        return values
    if namespace(values, period) is np:
        factor = np.asarray(period, np.float64) ** power
        return placed_like((np.asarray(values) * factor).astype(values.dtype), values)
    return values * (jax.numpy.asarray(period) ** power).astype(values.dtype)
