"""Measurements at points and over windows."""

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._inputs.clock import Clock
from .._inputs.dates import DURATIONS, NUMBERS, Positions, in_days
from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_count, owned, require, without_spare_axis
from .._jax.arrays import Leaf, real_dtype
from .._jax.module import assemble
from .._jax.types import Times
from .base import BuiltIn
from .blocks import Block, Lattice, Points, Windows


class Samples(BuiltIn):
    """The values of f, or of a derivative, at positions t.

    Args:
        t: In any order, with repeats, over any number of cycles.
        derivative: Its order. The derivative is with respect to t, not to the phase.

    Example:
        >>> js.Samples([0.0, 0.5])(js.FourierSeries([0, 0.5])).tolist()
        [1.0, -1.0]
    """

    t: Float[Leaf, "..."]
    derivative: int = eqx.field(static=True)
    _kind: str = eqx.field(static=True)

    def __init__(self, t: Times, derivative: int = 0):
        self.t, self._kind = _as_positions(t, "t")
        self.derivative = as_count(derivative, "derivative")

    def __len__(self) -> int:
        return self.t.shape[-1]

    def _blocks(self, clock: Clock) -> tuple[Block, ...]:
        clock.require_kind(self._kind != NUMBERS, "t")
        unit = (clock.period**-self.derivative).astype(real_dtype()) if self.derivative else None
        return (Points(clock.phase(self.t), self.derivative, unit, _resolved(clock, self.t)),)

    def _require_usable(self, is_active: Leaf | bool, remedy: str) -> None:
        _require_finite(self.t, is_active, "t", remedy)

    def _is_missing(self) -> Leaf:
        return _is_nan(self.t)

    def _kinds(self) -> set[str]:
        return {self._kind}


class Grid(BuiltIn):
    """The values of f at `offset + m * period / n`, for m from 0 to n - 1.

    Example:
        >>> js.Grid(2)(js.FourierSeries([0, 0.5])).tolist()
        [1.0, -1.0]
    """

    n: int = eqx.field(static=True)
    offset: Float[Leaf, ""]
    _kind: str = eqx.field(static=True)

    def __init__(self, n: int, offset: Times = 0.0):
        self.n = as_count(n, "n", 1)
        start, self._kind = in_days(offset, "offset")
        self.offset = owned(start)
        if self.offset.ndim != 0:
            raise ValueError(f"offset must be a scalar, but has shape {self.offset.shape}")
        _require_finite(self.offset, True, "offset", "")

    def __len__(self) -> int:
        return self.n

    def _blocks(self, clock: Clock) -> tuple[Block, ...]:
        if self._kind != NUMBERS:
            clock.require_kind(True, "offset")
        return (Lattice(self.n, clock.phase_or_nan(self.offset)),)

    def _kinds(self) -> set[str]:
        return {self._kind}


class Averages(BuiltIn):
    """The mean of f over each window from `start` to `stop`.

    Windows may overlap, cross the end of the period, and be longer than one.

    Example:
        >>> round(js.Averages([0.0], [1.0])(js.FourierSeries([3, 0.5])).item(), 3)
        3.0
    """

    start: Float[Leaf, "..."]
    stop: Float[Leaf, "..."]
    _kind: str = eqx.field(static=True)

    def __init__(self, start: Times, stop: Times):
        self.start, self._kind = _as_positions(start, "start")
        self.stop, kind = _as_positions(stop, "stop")
        if self.start.shape != self.stop.shape:
            raise ValueError(f"start has {len(self.start)} entries, but stop has {len(self.stop)}")
        if kind != self._kind:
            raise ValueError(
                f"start and stop must both hold dates of one kind, or both hold numbers, but hold "
                f"{self._kind} and {kind}"
            )

    def __len__(self) -> int:
        return self.start.shape[-1]

    def _blocks(self, clock: Clock) -> tuple[Block, ...]:
        clock.require_kind(self._kind != NUMBERS, "start")
        with np.errstate(invalid="ignore"):
            width = clock.cycles(self.stop - self.start).astype(real_dtype())
        return (Windows(clock.phase(self.start), width, _resolved(clock, self.start)),)

    def _require_usable(self, is_active: Leaf | bool, remedy: str) -> None:
        _require_finite(self.start, is_active, "start", remedy)
        _require_finite(self.stop, is_active, "stop", remedy)
        if is_known(self, is_active):
            holds = (np.asarray(self.stop) > np.asarray(self.start)) | np.logical_not(is_active)
            remedy = "it must come after start; add a period to a window that wraps"
            remedy += ", with times of day as timedeltas" * (self._kind == DURATIONS)
            require(holds, self.stop, "stop", remedy)

    def _is_missing(self) -> Leaf:
        return _is_nan(self.start) | _is_nan(self.stop)

    def _kinds(self) -> set[str]:
        return {self._kind}


def samples_at(t: Times) -> Samples:
    """`Samples(t)` without a copy of t, for a caller that uses them at once and drops them."""
    times, kind = _as_positions(t, "t", copies=False)
    return assemble(Samples, t=times, derivative=0, _kind=kind)


def holds_dates(samples: Samples) -> bool:
    return samples._kind != NUMBERS


def _as_positions(value: Times, name: str, copies: bool = True) -> Positions:
    times, kind = in_days(value, name)
    times = without_spare_axis(owned(times) if copies else times, 1)
    if times.ndim > 1:
        raise ValueError(f"{name} must be a vector, but has shape {times.shape}; use jax.vmap")
    return Positions(times.reshape(-1), kind)


def _is_nan(times: Leaf) -> Leaf:
    return namespace(times).isnan(times)


def _resolved(clock: Clock, t: Leaf) -> Leaf | None:
    """Whether the precision resolves each phase, or None if the phases are known."""
    return None if is_known(t, clock.period) else clock.resolves(t)


def _require_finite(values: Leaf, is_active: Leaf | bool, name: str, remedy: str) -> None:
    if is_known(values, is_active) and not np.isfinite(values).all():
        holds = np.isfinite(values) | np.logical_not(is_active)
        require(holds, values, name, "it must be finite" + remedy)
