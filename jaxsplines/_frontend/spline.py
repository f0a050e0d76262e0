"""The function that a solve returns."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._core.arrays import Leaf, real_dtype
from .._core.status import Answer, Code
from .._inputs.clock import Clock
from .._inputs.function import PeriodicFunction
from .._inputs.known import is_known, namespace
from .._measurements.blocks import Block, Lattice, total_size
from .._model.mean import (
    Filters,
    coefficients_of,
    error_estimate_of,
    fourier_of,
    integrals_of,
    measurements_of,
    null_coefficients_of,
    roughness_of,
    values_of,
)
from .._model.solved import SolvedModel, shortened
from .._operators.algebra import Operator, Power, as_polynomial
from .._solvers.interface import Solver
from .compiled import ask, query_size
from .padding import padded_size, pointwise, trim
from .status import Status

_Result = TypeVar("_Result")


class Spline(PeriodicFunction):
    """A reconstruction f = Σ a_m (h₀ ∗ ν_m) + Σ b_n p_n, as `representer` returns it.

    Attributes:
        fitted: ν(f), in the shape of y.
        solver: The solver that found it.
        status: Why it is not `ok`, in `status.message`.

    Example:
        >>> f = js.representer(js.D**2, [0.0, 0.25, 0.5], [1.0, 0.0, -1.0], lam=0.0)
        >>> round(float(f(0.5)), 4), bool(f.ok)
        (-1.0, True)
    """

    fitted: Inexact[Array, "..."]
    solver: Solver
    status: Status
    _solved: SolvedModel
    _clock: Clock

    @property
    def ok(self) -> Bool[Leaf, "..."]:
        """Whether the solve succeeded. If it did not, all values are NaN."""
        return self.status.code == 0

    @property
    def coefficients(self) -> Array:
        """The paper's a, one for each measurement."""
        return each_member(
            self, self.status, lambda f: trim(ask(coefficients_of, f._solved), len(f.fitted))
        )

    @property
    def null_coefficients(self) -> Array:
        """The paper's b, for 1, √2 cos and √2 sin at each null frequency, from the lowest up."""
        return self._of_each(null_coefficients_of)

    @property
    def roughness(self) -> Array:
        """‖Lf‖² on the unit circle, for each channel."""
        return self._of_each(roughness_of)

    @property
    def error_estimate(self) -> Array:
        """An estimate of the largest error in f that `Spectral`'s truncation causes; else zero."""
        return self._of_each(error_estimate_of)

    def _of_each(self, question: Callable[[SolvedModel], Answer[Array]]) -> Array:
        return each_member(self._solved, self.status, lambda solved: ask(question, solved))

    def _pointwise(
        self,
        question: Callable[..., Answer[Array]],
        filters: Filters,
        *queries: Leaf,
        **static: int,
    ) -> Array:
        # A filter that is no polynomial sums over all the knots for each query.
        if any(as_polynomial(operator) is None for operator in filters):
            solved, size_for = lean_model(self), padded_size
        else:
            solved = solved_model(self)
            size_for = functools.partial(query_size, solved)
        return pointwise(
            functools.partial(ask, question, solved, filters, **static),
            (solved.code, filters),
            *queries,
            size_for=size_for,
        )

    def _values(self, phase: Float[Leaf, "*q"], derivative: int, filters: Filters = ()) -> Array:
        return self._pointwise(values_of, filters, phase, derivative=derivative)

    def _integrals(
        self, start: Float[Leaf, "*q"], width: Float[Leaf, "*q"], filters: Filters = ()
    ) -> Array:
        return self._pointwise(integrals_of, filters, start, width)

    def _fourier(self, k: Float[Leaf, "*q"], filters: Filters = ()) -> Array:
        question = functools.partial(ask, fourier_of, lean_model(self), filters)
        size_for = functools.partial(padded_size, smallest=8)
        return pointwise(question, (self.status, filters), k, size_for=size_for)

    def _grid(self, n: int) -> Array:
        return self._measure(Lattice(n, np.zeros((), real_dtype())))

    def _measure(self, block: Block) -> Array:
        return ask(measurements_of, lean_model(self), block)

    def _derivative(self, n: int) -> PeriodicFunction:
        return Transformed(self, ())._derivative(n)

    def _filtered(self, operator: Operator) -> PeriodicFunction:
        return Transformed(self, (operator,))

    def __repr__(self) -> str:
        title = f"Spline of {count_of(self)} measurements"
        if not is_known(self) or self.status.code.ndim:
            return f"{title}, by {self.solver}"
        rows = {
            "operator": self._solved.design.operator,
            "period": f"{float(self.period):.8g}" + " days" * self._clock.is_dated,
            "lam": f"{float(self._solved.model.lam):.4g}",
            "solver": self.solver,
        }
        return summary(title, rows, self.status)


def summary(title: str, rows: dict[str, object], status: Status) -> str:
    rows = rows if int(status.code) == Code.OK else rows | {"not ok": status.message}
    width = max(map(len, rows))
    return "\n".join([title, *(f"  {name:<{width}}  {value}" for name, value in rows.items())])


class Transformed(PeriodicFunction):
    """A spline after operators. At a knot where it jumps, either side's value may be returned."""

    spline: Spline
    filters: Filters

    @property
    def _clock(self) -> Clock:
        return self.spline._clock

    def _values(self, phase: Float[Leaf, "*q"], derivative: int) -> Array:
        return self.spline._values(phase, derivative, self.filters)

    def _integrals(self, start: Float[Leaf, "*q"], width: Float[Leaf, "*q"]) -> Array:
        return self.spline._integrals(start, width, self.filters)

    def _fourier(self, k: Float[Leaf, "*q"]) -> Array:
        return self.spline._fourier(k, self.filters)

    def _measure(self, block: Block) -> Array:
        return self.spline._measure(block.after(self.filters))

    def _derivative(self, n: int) -> PeriodicFunction:
        return self._filtered(Power(namespace(self.period).asarray(self.period) ** -n, n))

    def _filtered(self, operator: Operator) -> PeriodicFunction:
        return Transformed(self.spline, (*self.filters, operator))


def with_fitted(solved: SolvedModel) -> Answer[tuple[SolvedModel, Array]]:
    """What the program of a fit returns."""
    return Answer((solved, solved.fitted()), solved.code)


def as_spline(solved: SolvedModel, fitted: Array, solver: Solver, clock: Clock) -> Spline:
    return Spline(fitted, solver, Status(solved.code), solved, clock)


def solved_model(spline: Spline) -> SolvedModel:
    if spline.status.code.ndim:
        raise ValueError(
            "this is a batch of fits; map over it, as in jax.vmap(lambda f: f(t))(fits)"
        )
    return spline._solved


def lean_model(spline: Spline) -> SolvedModel:
    """For a question that does much work for each row, and so cannot afford generous padding."""
    solved, size = solved_model(spline), padded_size(count_of(spline))
    is_generous = solved.design.is_local and size < total_size(solved.design.blocks)
    return shortened(solved, size) if is_generous else solved


def count_of(spline: Spline) -> int:
    """The number of measurements, in each member of a batch."""
    return spline.fitted.shape[spline.status.code.ndim]


def each_member(result: _Result, status: Status, question: Callable[[_Result], Array]) -> Array:
    """Puts a question to each member of a batch that `vmap` has returned, or to a single result."""
    for _ in range(status.code.ndim):
        question = jax.vmap(question)
    return question(result)
