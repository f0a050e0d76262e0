"""What the search over many variances is given, and what a trial of it returns."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from ..._jax.module import LightModule
from ..._jax.status import OK, Code, StatusCode


class Scored(NamedTuple):
    """A deviance, whose gradient in the log of the parameters is `traces` - `energies`.

    Attributes:
        derived: Any arrays that the caller wants at the optimum.
    """

    parameters: Float[Array, " d"]
    deviance: Float[Array, ""]
    traces: Float[Array, " d"]
    energies: Float[Array, " d"]
    information: Float[Array, "d d"]
    derived: PyTree
    code: StatusCode

    @property
    def gradient(self) -> Float[Array, " d"]:
        return self.traces - self.energies

    @property
    def is_sound(self) -> Bool[Array, ""]:
        """A truncated value is kept, so that the search cannot settle on the near side of it."""
        return jnp.logical_or(self.code == OK, self.code == Code.TRUNCATED.value)


class Optimum(NamedTuple):
    """The trial at which a search ended, and whether it held the trend's scale at `SLOW_TREND`."""

    scored: Scored
    is_trend_limited: Bool[Array, ""]


class Deviance(LightModule):
    """-2 log p(y). Its leaves are arrays, and the optimum is differentiable in them."""

    @abc.abstractmethod
    def __call__(self, parameters: Float[Array, " d"]) -> Scored: ...

    @abc.abstractmethod
    def sketched(self) -> "Deviance | None":
        """A far cheaper one with nearly the same optimum, if there is one."""


class Region(NamedTuple):
    """Where to search. A parameter that is not free keeps its start.

    Attributes:
        second_start: With a stiff trend, a long memory and sharp cycles.
        is_warm: Whether `start` is an earlier optimum.
        is_trend_limited: Whether that optimum had its trend held at `SLOW_TREND`, where it stays.
        most_dof: Summed over channels. A trend with more is as quick as the slowest cycle.
        tolerance: The gain in deviance that is not worth a step.
        rounding: What the deviance may be wrong by.
    """

    start: Float[Array, " d"]
    second_start: Float[Array, " d"]
    is_warm: Bool[Array, ""]
    is_trend_limited: Bool[Array, ""]
    low: Float[Array, " d"]
    high: Float[Array, " d"]
    is_free: Bool[Array, " d"]
    most_dof: Float[Array, ""]
    tolerance: Float[Array, ""]
    rounding: Float[Array, ""]
