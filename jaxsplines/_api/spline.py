"""The function that a solve returns."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._costs.likelihoods import Logistic, Poisson
from .._data.scaling import in_unit
from .._inputs.batch import batch_shape, each_member
from .._inputs.clock import Clock
from .._inputs.function import PeriodicFunction
from .._inputs.known import is_known, namespace
from .._jax.arrays import Leaf, real_dtype
from .._jax.padding import padded_size
from .._jax.status import WithStatus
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
from .padding import pointwise, trim
from .status import Status, Verb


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
    _as_given: "AsGiven"

    @property
    def ok(self) -> Bool[Leaf, "..."]:
        """Whether the solve succeeded. If it did not, all values are NaN."""
        return self.status.code == 0

    @property
    def coefficients(self) -> Inexact[Leaf, "..."]:
        """The paper's a, one for each measurement."""
        return each_member(
            lambda f: f._in_unit(trim(ask(coefficients_of, f._solved), len(f.fitted)), 1), self
        )

    @property
    def null_coefficients(self) -> Array:
        """The paper's b, for 1, √2 cos and √2 sin at each null frequency, from the lowest up."""
        return each_member(lambda f: ask(null_coefficients_of, f._solved), self)

    @property
    def roughness(self) -> Float[Leaf, "..."]:
        """‖Lf‖² on the unit circle, for each channel."""
        return each_member(lambda f: f._in_unit(ask(roughness_of, f._solved), 2), self)

    @property
    def error_estimate(self) -> Array:
        """An estimate of the largest error in f that `Spectral`'s truncation causes; else zero."""
        return each_member(lambda f: ask(error_estimate_of, f._solved), self)

    def _in_unit(self, values: Array, power: int) -> Leaf:
        return in_unit(values, self._solved.model.unit, power)

    def _pointwise(
        self,
        question: Callable[..., WithStatus[Array]],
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
        if not is_known(self) or batch_shape(self):
            return brief("Spline", self)
        rows = {
            "operator": self._solved.design.operator,
            "period": f"{float(self.period):.8g}" + " days" * self._clock.is_dated,
            "lam": f"{float(self._as_given.lam):.4g}",
            "solver": self.solver,
        }
        return summary("Spline of", self, rows)


class AsGiven(NamedTuple):
    """What the solved model no longer shows: λ in the unit of the weights, and how many count.

    Attributes:
        likelihood: The cost, if it makes f a log-rate or a log-odds.
    """

    lam: Float[Leaf, "..."]
    n_used: Int[Leaf, "..."]
    likelihood: Poisson | Logistic | None = None

    @staticmethod
    def of(lam: Leaf, weights: Leaf, count: int, cost: object = None) -> "AsGiven":
        xp = namespace(weights)
        n_used = xp.count_nonzero(weights > 0) * (1 if weights.ndim else count)
        likelihood = cost if isinstance(cost, Poisson | Logistic) else None
        return AsGiven(lam, xp.asarray(n_used, np.int32), likelihood)


def brief(kind: str, spline: Spline) -> str:
    """For a batch, or a traced fit."""
    text, shape = f"{kind} of {count_of(spline)} rows, by {spline.solver}", batch_shape(spline)
    if shape:
        text = f"Batch of {' × '.join(map(str, shape))}, each a {text}"
    if is_known(spline) and (n_failed := np.count_nonzero(spline.status.code)):
        text += f"; {n_failed} not ok"
    return text


def summary(title: str, spline: Spline, rows: dict[str, object]) -> str:
    n_used = int(spline._as_given.n_used)
    title += f" {n_used} measurement" + "s" * (n_used != 1)
    if n_left_out := count_of(spline) - n_used:
        title += f" ({n_left_out} left out)"
    rows = rows if int(spline.status.code) == 0 else rows | {"not ok": spline.status.message}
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


def with_fitted(solved: SolvedModel) -> WithStatus[tuple[SolvedModel, Array]]:
    """What the program of a fit returns."""
    return WithStatus((solved, solved.fitted()), solved.code)


def as_spline(
    solved: SolvedModel, fitted: Array, solver: Solver, clock: Clock, given: AsGiven, verb: Verb
) -> Spline:
    return Spline(fitted, solver, Status(solved.code, verb), solved, clock, given)


def solved_model(spline: Spline) -> SolvedModel:
    if batch_shape(spline):
        raise ValueError("this is a batch of fits; take one with fits[i], or use jax.vmap")
    return spline._solved


def lean_model(spline: Spline) -> SolvedModel:
    """For a question that does much work for each row, and so cannot afford generous padding."""
    solved, size = solved_model(spline), padded_size(count_of(spline))
    is_generous = solved.design.is_local and size < total_size(solved.design.blocks)
    return shortened(solved, size) if is_generous else solved


def likelihood_cost_of(spline: Spline) -> Poisson | Logistic | None:
    return spline._as_given.likelihood


def count_of(spline: Spline) -> int:
    """The number of measurements, in each member of a batch."""
    return spline.fitted.shape[spline.status.code.ndim]
