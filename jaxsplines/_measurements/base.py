"""The base class of measurements."""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._inputs.batch import each_member
from .._inputs.clock import Clock, Period
from .._inputs.function import PeriodicFunction, clock_of, measured
from .._jax.arrays import Leaf, as_real, real_dtype
from .._jax.module import PublicModule, require_not_overridden
from .._jax.types import Numbers
from .blocks import Block, Responses
from .modes import decode, has_modes


class Rows(PublicModule):
    """What the reader of data asks of measurements, on the circle or on the torus."""

    @abc.abstractmethod
    def __len__(self) -> int: ...

    def _require_usable(self, is_active: Leaf | bool, remedy: str) -> None:
        """Raises if a known, active measurement is not well defined."""

    def _is_missing(self) -> Leaf:
        """Where a position is NaN: one answer for each measurement, or for all."""
        return np.False_


class Measurements(Rows):
    """M linear measurements ν of a periodic function. `measurements(f)` is ν(f).

    To define real measurements, write `response`. Solvers then sum its Fourier series, and check
    what they leave out against their tolerance.

    Example:
        >>> class Differences(js.Measurements):
        ...     t: jax.Array
        ...     def response(self, k, period):
        ...         return jnp.exp(2j * jnp.pi * jnp.outer(self.t / period, k)) - 1
        >>> Differences(jnp.array([0.5]))(js.FourierSeries([0, 0.5])).round(3).tolist()
        [-2.0]
    """

    @abc.abstractmethod
    def response(self, k: Array, period: Leaf) -> Array:
        """The measurements of exp(j 2π k t / period) for a vector k: shape `(M, len(k))`."""

    def __call__(self, f: PeriodicFunction) -> Array:
        if not isinstance(f, PeriodicFunction):
            raise ValueError(f"measurements apply to a FourierSeries or a Spline, not to {f!r}")
        return each_member(self._of_one, f)

    def _of_one(self, f: PeriodicFunction) -> Array:
        blocks = self._blocks(clock_of(f))
        parts = [measured(f, block) for block in blocks]
        return decode(blocks, parts[0] if len(parts) == 1 else jnp.concatenate(parts))

    def __len__(self) -> int:
        k, period = jax.ShapeDtypeStruct((2,), real_dtype()), jax.ShapeDtypeStruct((), real_dtype())
        shape = jax.eval_shape(lambda k, period: self.response(k, period), k, period).shape
        if len(shape) != 2 or shape[1] != 2:
            raise ValueError(f"response must have shape (M, len(k)), but has {shape} for two k")
        return shape[0]

    def _blocks(self, clock: Clock) -> tuple[Block, ...]:
        return (Responses(self, clock.period.astype(real_dtype()), len(self), None),)

    def _kinds(self) -> set[str]:
        """The kinds of times that were given."""
        return set()


class BuiltIn(Measurements):
    """Measurements whose blocks have exact formulas."""

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        require_not_overridden(cls, "response", "subclass js.Measurements, or use js.Filtered")

    @abc.abstractmethod
    def _blocks(self, clock: Clock) -> tuple[Block, ...]: ...

    @abc.abstractmethod
    def __len__(self) -> int: ...

    def response(self, k: Numbers, period: Period = 1.0) -> Array:
        blocks, k = self._blocks(Clock.of(period)), jnp.atleast_1d(as_real(k))
        rows = jnp.concatenate([block.response(k) for block in blocks])
        if not has_modes(blocks):
            return rows
        return decode(blocks, rows.real) + 1j * decode(blocks, rows.imag)


def blocks_of(measurements: Measurements, clock: Clock) -> tuple[Block, ...]:
    return measurements._blocks(clock)


def require_usable(measurements: Rows, is_active: Leaf | bool, remedy: str = "") -> None:
    """Raises unless each known, active measurement is well defined. `remedy` ends the message."""
    measurements._require_usable(is_active, remedy)


def lacks_position(measurements: Rows) -> Leaf:
    return measurements._is_missing()


def kinds_of_times(measurements: Measurements) -> set[str]:
    return measurements._kinds()
