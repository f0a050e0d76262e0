"""The function that a solve returns."""

import dataclasses
import functools
import weakref
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from .._core.arrays import Leaf, is_known, namespace, real_dtype
from .._core.clock import Clock
from .._core.function import PeriodicFunction
from .._core.padding import pointwise, trim
from .._core.status import Code, Status, raise_if_failed
from .._measurements.blocks import Block, Lattice
from .._operators.base import Operator
from .._operators.polynomial import Power
from .._solvers.interface import Solver
from . import fit as ask
from .fit import Fit
from .problem import Request

# Past this size, a solve outside `jit` finds the fitted values and leaves the rest until asked.
_LARGEST_EAGER = 2**16
_finished: dict[int, Fit] = {}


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
    _source: Fit | Request
    _clock: Clock
    _count: int = eqx.field(static=True)

    @property
    def ok(self) -> Bool[Leaf, "..."]:
        """Whether the solve succeeded. If it did not, all values are NaN."""
        return self.status.code == 0

    @property
    def coefficients(self) -> Array:
        """The paper's a, one for each measurement."""
        return self._each(lambda f: trim(ask.coefficients(f._fit), f._count))

    @property
    def null_coefficients(self) -> Array:
        """The paper's b, for 1, √2 cos and √2 sin at each null frequency, from the lowest up."""
        return self._each(lambda f: ask.null_coefficients(f._fit))

    @property
    def roughness(self) -> Array:
        """‖Lf‖² on the unit circle, for each channel."""
        return self._each(lambda f: ask.roughness(f._fit))

    @property
    def error_estimate(self) -> Array:
        """An estimate of the largest error in f that `Spectral`'s truncation causes; else zero."""
        return self._each(lambda f: ask.error_estimate(f._fit))

    def _each(self, question: Callable[["Spline"], Any]) -> Any:
        """Puts a question to each member of a batch that `vmap` has returned."""
        if self.status.code.ndim == 0:
            return question(self)
        return jax.vmap(lambda member: member._each(question))(self)

    @property
    def _fit(self) -> Fit:
        if self.status.code.ndim:
            raise ValueError(
                "this is a batch of fits; map over it, as in jax.vmap(lambda f: f(t))(fits)"
            )
        if isinstance(self._source, Fit):
            return self._source
        if id(self) in _finished:
            return _finished[id(self)]
        fit = ask.fit_quadratic(self._source)[0]
        if is_known(fit):
            _finished[id(self)] = fit
            weakref.finalize(self, _finished.pop, id(self), None)
        return fit

    def _values(
        self, phase: Float[Leaf, "*q"], derivative: int, filters: tuple[Operator, ...] = ()
    ) -> Array:
        return pointwise(
            functools.partial(ask.values, derivative=derivative), (self._fit, filters), phase
        )

    def _integrals(
        self, start: Float[Leaf, "*q"], width: Float[Leaf, "*q"], filters: tuple[Operator, ...] = ()
    ) -> Array:
        return pointwise(ask.integrals, (self._fit, filters), start, width)

    def _fourier(self, k: Float[Leaf, "*q"], filters: tuple[Operator, ...] = ()) -> Array:
        return pointwise(ask.fourier, (self._fit, filters), k, smallest=8)

    def _grid(self, n: int) -> Array:
        return self._measure(Lattice(n, np.zeros((), real_dtype())))

    def _measure(self, block: Block) -> Array:
        return ask.measure(self._fit, block)

    def _derivative(self, n: int) -> PeriodicFunction:
        return Transformed(self, ())._derivative(n)

    def _filtered(self, operator: Operator) -> PeriodicFunction:
        return Transformed(self, (operator,))

    def __repr__(self) -> str:
        if not is_known(self) or self.status.code.ndim:
            return f"Spline of {self._count} measurements, by {self.solver}"
        source = self._source.problem if isinstance(self._source, Fit) else self._source
        operator = source.operator if isinstance(source, Request) else source.design.operator
        rows = {
            "operator": operator,
            "period": f"{float(self.period):.8g}" + " days" * self._clock.is_dated,
            "lam": f"{float(source.lam):.4g}",
            "solver": self.solver,
        }
        return summary(f"Spline of {self._count} measurements", rows, self.status)


def summary(title: str, rows: dict[str, Any], status: Status) -> str:
    rows = rows if int(status.code) == Code.OK else rows | {"not ok": status.message}
    width = max(map(len, rows))
    return "\n".join([title, *(f"  {name:<{width}}  {value}" for name, value in rows.items())])


class Transformed(PeriodicFunction):
    """A spline after operators. At a knot where it jumps, either side's value may be returned."""

    spline: Spline
    filters: tuple[Operator, ...]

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


def run(
    request: Request, solve: Callable[[Request], Any], read_code: Callable[[Any], Any]
) -> tuple[Any, Solver]:
    """`solve(request)`. If its outcome is known, too few modes are raised and a failure raises."""
    while True:
        result = solve(request)
        code = read_code(result)
        if not (is_known(code) and int(code) == Code.TRUNCATED and (finer := request.refined())):
            raise_if_failed(code)
            return result, request.solver
        request = finer


def as_spline(fit: Fit, fitted: Array, solver: Solver, clock: Clock, count: int) -> Spline:
    return Spline(trim(fitted, count), solver, Status(fit.code), fit, clock, count)


def quadratic_spline(request: Request, clock: Clock, count: int) -> Spline:
    if count > _LARGEST_EAGER and request.solver._is_cheap_to_repeat and is_known(request):
        (code, fitted), solver = run(request, ask.fitted_quadratic, lambda result: result[0])
        return Spline(
            fitted, solver, Status(code), dataclasses.replace(request, solver=solver), clock, count
        )
    (fit, fitted), solver = run(request, ask.fit_quadratic, lambda result: result[0].code)
    return as_spline(fit, fitted, solver, clock, count)
