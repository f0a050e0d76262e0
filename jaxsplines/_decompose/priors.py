"""The priors that a user may give each part of a time series. A parameter of None is estimated."""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._api.smooth import CUBIC
from .._api.solver_choice import require_order
from .._inputs.clock import Clock, Period, as_durations
from .._inputs.known import is_known
from .._inputs.numbers import as_count, as_positive
from .._jax.arrays import Leaf, positive_field
from .._jax.types import Duration, Durations, Scalar
from .._operators.algebra import Operator, require_operator

_Part = TypeVar("_Part", "Trend", "RedNoise")


class Cycle(eqx.Module):
    """A periodic part: `GaussianBridge(operator, 0, scale=scale, period=period)`, less its mean.

    Args:
        period: In the unit of t, or a timedelta for dates.
        operator: L.
        scale: The factor on its covariance. The larger it is, the less the cycle is smoothed.
        n_modes: The Fourier modes to start from, 64 by default. Outside `jit` more are taken until
            those left out do not matter.

    Example:
        >>> float(js.Cycle(datetime.timedelta(weeks=1), js.D).period)
        7.0
    """

    _clock: Clock
    operator: Operator
    n_modes: int | None = eqx.field(static=True)
    scale: Float[Leaf, "..."] | None = positive_field()

    def __init__(
        self,
        period: Period,
        operator: Operator = CUBIC,
        scale: Scalar | None = None,
        *,
        n_modes: int | None = None,
    ):
        require_operator(operator)
        require_order(operator, 0)
        self._clock, self.operator = Clock.of(period), operator
        self.scale = None if scale is None else as_positive(scale, "scale")
        self.n_modes = None if n_modes is None else as_count(n_modes, "n_modes", 4)

    @property
    def period(self) -> Float[Leaf, "..."]:
        """The period, in days if it was given as a timedelta."""
        return self._clock.period


class Trend(eqx.Module):
    """The natural cubic spline: its second derivative is white noise, and its line is free.

    Args:
        scale: The intensity of that noise, in y² per t³. Dates count days.

    Example:
        >>> float(js.Trend(scale=1e-3).scale)
        0.001
    """

    scale: Float[Leaf, "..."] | None = positive_field()

    def __init__(self, scale: Scalar | None = None):
        self.scale = None if scale is None else as_positive(scale, "scale")


class RedNoise(eqx.Module):
    """Noise of covariance `variance · exp(-|Δt| / timescale)`: AR(1), at any spacing.

    Args:
        variance: In the square of y's unit.
        timescale: In the unit of t. For dates it is a timedelta, or a number of days.

    Example:
        >>> float(js.RedNoise(timescale=datetime.timedelta(hours=6)).timescale)
        0.25
    """

    _is_dated: bool = eqx.field(static=True)
    variance: Float[Leaf, "..."] | None = positive_field()
    timescale: Float[Leaf, "..."] | None = positive_field()

    def __init__(self, variance: Scalar | None = None, timescale: Duration | None = None):
        self.variance = None if variance is None else as_positive(variance, "variance")
        days, self._is_dated = (
            (None, False) if timescale is None else as_durations(timescale, "timescale")
        )
        self.timescale = None if days is None else as_positive(days, "timescale")


Periods: TypeAlias = Durations | Cycle | Sequence[Duration | Cycle]


def clock_of_cycle(cycle: Cycle) -> Clock:
    return cycle._clock


def as_cycles(periods: Periods) -> tuple[Cycle, ...]:
    is_many = isinstance(periods, Sequence) or len(getattr(periods, "shape", ())) > 0
    entries = list(periods) if is_many and not isinstance(periods, str) else [periods]  # pyright: ignore[reportArgumentType]
    if not entries:
        raise ValueError("periods is empty; give at least one")
    names = [f"periods[{j}]" for j in range(len(entries))] if is_many else ["periods"]
    cycles = tuple(
        one if isinstance(one, Cycle) else Cycle(Clock.of(one, name))
        for one, name in zip(entries, names, strict=False)
    )
    known = [(j, float(cycle.period)) for j, cycle in enumerate(cycles) if is_known(cycle.period)]
    for index, (j, period) in enumerate(known):
        for i, other in known[:index]:
            if abs(period / other - 1) < 1e-9:
                raise ValueError(
                    f"periods[{j}] repeats periods[{i}], {period:g}, and no data could tell the "
                    "two cycles apart; drop one"
                )
    return cycles


def as_part(value: object, kind: type[_Part], name: str) -> _Part | None:
    if isinstance(value, bool | np.bool_):
        return kind() if value else None
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be True, False or js.{kind.__name__}(...), but is {value!r}")
    return value


def require_like_times(red_noise: RedNoise | None, is_dated: bool) -> None:
    if red_noise is not None and red_noise._is_dated and not is_dated:
        raise ValueError("the timescale is a timedelta, so t must hold dates, not numbers")
