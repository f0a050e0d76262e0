"""The fitted parts of a time series."""

import operator
from collections.abc import Callable
from functools import reduce
from typing import ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, Float, PyTree

from .._api.fourier_series import unchecked_series
from .._api.spline import as_spline
from .._api.summary import one_line
from .._inputs.batch import Batchable, batch_shape, each_member
from .._inputs.clock import Clock
from .._inputs.function import PeriodicFunction, clock_of, filtered, measured
from .._inputs.known import is_known
from .._inputs.placement import keeps_device
from .._jax.arrays import Leaf
from .._jax.types import Times
from .._operators.algebra import Operator
from .._operators.base import null_harmonics
from .model.interface import FIRST_CYCLE, RED, TIMESCALE, TREND, Included, Rows
from .model.single_cycle import SingleCycle
from .solution import SolvedSeries, fourier_of


class _StateComponent(Batchable):
    """A part that is a component of the Kalman filter's state."""

    _is_trend: ClassVar[bool]
    _solved: SolvedSeries

    def _batch_shape(self) -> tuple[int, ...]:
        return batch_shape(self._solved)

    def _query(self, t: Times) -> tuple[Rows, Included]:
        included = self._solved.including(self._is_trend, not self._is_trend)
        return self._solved.rows_of_part(t, self._is_trend), included

    @keeps_device
    def __call__(self, t: Times) -> Array:
        return self._solved.mean(*self._query(t))

    @keeps_device
    def std(self, t: Times) -> Array:
        """The standard deviation, at times of any shape."""
        return self._solved.std(*self._query(t))


class FittedTrend(_StateComponent):
    """The trend, with the series's level. Outside the data it goes straight on."""

    _is_trend: ClassVar[bool] = True

    @property
    def scale(self) -> Float[Leaf, "..."]:
        """As for `Trend`; zero for a constant."""
        return self._solved.parameter(TREND)

    @property
    def dof(self) -> Float[Leaf, "..."]:
        """The effective degrees of freedom, of which the level and the slope are one each."""
        return self._solved.degrees_of_freedom(TREND, 1 + self._solved.has_trend)

    def __repr__(self) -> str:
        return _described(self, "scale", "dof")


class FittedRedNoise(_StateComponent):
    """The correlated noise, which dies away outside the data. It is zero if it was left out."""

    _is_trend: ClassVar[bool] = False

    @property
    def variance(self) -> Float[Leaf, "..."]:
        """As for `RedNoise`."""
        return self._solved.parameter(RED)

    @property
    def timescale(self) -> Float[Leaf, "..."]:
        """In the unit of t, or in days for dates."""
        return self._solved.parameter(TIMESCALE)

    @property
    def dof(self) -> Float[Leaf, "..."]:
        """The effective degrees of freedom."""
        return self._solved.degrees_of_freedom(RED, 0)

    def __repr__(self) -> str:
        return _described(self, "variance", "timescale", "dof")


class _Sum(PeriodicFunction):
    """A sum of functions of one period."""

    _terms: tuple[PeriodicFunction, ...]

    @property
    def _clock(self) -> Clock:
        return clock_of(self._terms[0])

    def _summed(self, of_term: Callable[[PeriodicFunction], Array]) -> Array:
        return reduce(operator.add, map(of_term, self._terms))

    def _values(self, phase: Float[Leaf, "*q"], derivative: int) -> Array:
        return self._summed(lambda f: f._values(phase, derivative))

    def _integrals(self, start: Float[Leaf, "*q"], width: Float[Leaf, "*q"]) -> Array:
        return self._summed(lambda f: f._integrals(start, width))

    def _fourier(self, k: Float[Leaf, "*q"]) -> Array:
        return self._summed(lambda f: f._fourier(k))

    def _measure(self, block: PyTree) -> Array:
        return self._summed(lambda f: measured(f, block))

    def _derivative(self, n: int) -> PeriodicFunction:
        return _Sum(tuple(f.derivative(n) for f in self._terms))

    def _filtered(self, operator: PyTree) -> PeriodicFunction:
        return _Sum(tuple(filtered(f, operator) for f in self._terms))


class FittedCycle(_Sum):
    """A cycle, whose mean over a period is zero.

    Attributes:
        operator: L.
    """

    operator: Operator
    _solved: SolvedSeries
    _index: int = eqx.field(static=True)

    @keeps_device
    def std(self, t: Times) -> Array:
        """The standard deviation, at times of any shape."""
        return self._solved.std(
            self._solved.rows_of_part(t, False), self._solved.including(cycles=self._index)
        )

    @property
    def scale(self) -> Float[Leaf, "..."]:
        """As for `Cycle`."""
        return self._solved.parameter(FIRST_CYCLE + self._index)

    @property
    def dof(self) -> Float[Leaf, "..."]:
        """The effective degrees of freedom."""
        n_flat = 2 * sum(k > 0 for k in null_harmonics(self.operator))
        return self._solved.degrees_of_freedom(FIRST_CYCLE + self._index, n_flat)

    def __repr__(self) -> str:
        return _described(self, "period", "scale", "dof")


def fitted_cycle(solved: SolvedSeries, operator: Operator, index: int) -> FittedCycle:
    """A Fourier series, plus a spline if the cycle was solved exactly."""

    def terms(one: SolvedSeries) -> tuple[PeriodicFunction, ...]:
        clock = one.frame.clocks[index]
        series = unchecked_series(one.evaluate(fourier_of, cycle=index), clock)
        if not isinstance(one.parts, SingleCycle):
            return (series,)
        model = _spline_of(one)
        spline = as_spline(
            model,
            model.solution.fitted,
            one.parts.solver,
            clock,
            model.model.lam,
            None,
            "decompose",
        )
        return (spline, series) if len(series.coefficients) > 1 else (spline,)

    functions = each_member(terms, solved)
    # `vmap` has rounded the periods to the working precision, so the exact ones are put back.
    functions = tuple(
        eqx.tree_at(lambda f: f._clock, f, solved.frame.clocks[index]) for f in functions
    )
    return FittedCycle(functions, operator, solved, index)


@jax.jit
def _spline_of(solved: SolvedSeries) -> PyTree:
    assert isinstance(solved.parts, SingleCycle)
    spline = solved.parts.spline(solved.posterior, solved.code)
    solution = jax.tree.map(solved.by_channel, spline.solution)
    model = spline.model.replace(y=solution.fitted, unit=solved.units.unit)
    return spline.replace(model=model, solution=solution)


def _described(part: _StateComponent | FittedCycle, *names: str) -> str:
    kind = type(part).__name__
    if batch_shape(part):
        return one_line(kind, part._solved.code)
    if not is_known(part):
        return f"{kind}(traced)"
    return f"{kind}({', '.join(f'{name}={float(getattr(part, name)):.4g}' for name in names)})"
