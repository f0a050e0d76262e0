"""The function that a solve returns."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._costs.base import Cost, Separable, family_of
from .._data.covariates import Names
from .._data.reader import Data
from .._data.scaling import to_user_unit
from .._inputs.batch import batch_shape, each_member
from .._inputs.clock import Clock
from .._inputs.function import PeriodicFunction
from .._inputs.known import as_view, is_known, namespace
from .._jax.arrays import Leaf, nan_unless, real_dtype
from .._jax.module import assemble
from .._jax.padding import padded_size
from .._jax.status import WithStatus
from .._measurements.blocks import Block, Lattice, total_size
from .._model.mean import (
    Filters,
    coefficients_of,
    effects_of,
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
from .queries import evaluate, pointwise, query_padding, trim
from .status import Status, Verb
from .summary import effect_lines, one_line, period_text, table


class Spline(PeriodicFunction):
    """A reconstruction f = Σ a_m (h₀ ∗ ν_m) + Σ b_n p_n, as `representer` returns it.

    Attributes:
        fitted: ν(f) + X β, in the shape of y. It is NaN where a covariate is not finite.
        effect_names: The names of the covariates, if they had any.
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
    effect_names: Names = eqx.field(static=True)
    _solved: SolvedModel
    _clock: Clock
    # What the solved model does not show: λ in the user's units, the number of active rows, and
    # a Poisson or logistic cost, from which a plot takes the link function.
    _lam: Float[Leaf, "..."]
    _n_active: Int[Leaf, "..."]
    _glm_cost: Separable | None

    @property
    def ok(self) -> Bool[Leaf, "..."]:
        """Whether the solve succeeded. If it did not, all values are NaN."""
        return self.status.code == 0

    @property
    def coefficients(self) -> Inexact[Leaf, "..."]:
        """The paper's a, one for each measurement. Bounds add kernels, which are not listed."""

        def of_one(f: Spline) -> Leaf:
            return f._in_user_unit(trim(evaluate(coefficients_of, f._solved), count_of(f)), 1)

        return each_member(of_one, self)

    @property
    def null_coefficients(self) -> Array:
        """The paper's b, for 1, √2 cos and √2 sin at each null frequency, from the lowest up."""
        return each_member(lambda f: evaluate(null_coefficients_of, f._solved), self)

    @property
    def effects(self) -> Array:
        """β, the coefficients of the covariates, of shape `(P,)` or `(P, C)`."""
        return each_member(lambda f: evaluate(effects_of, f._solved), self)

    @property
    def roughness(self) -> Float[Leaf, "..."]:
        """‖Lf‖² on the unit circle, for each channel."""
        return each_member(lambda f: f._in_user_unit(evaluate(roughness_of, f._solved), 2), self)

    @property
    def error_estimate(self) -> Array:
        """An estimate of the largest error in f that `Spectral`'s truncation causes; else zero."""
        return each_member(lambda f: evaluate(error_estimate_of, f._solved), self)

    def _in_user_unit(self, values: Array, power: int) -> Leaf:
        return to_user_unit(values, self._solved.model.unit, power)

    def _pointwise(
        self,
        program: Callable[..., WithStatus[Array]],
        filters: Filters,
        *queries: Leaf,
        **static: int,
    ) -> Array:
        # A filter that is no polynomial sums over all the knots for each query.
        is_local = all(as_polynomial(operator) is not None for operator in filters)
        solved = solved_model(self) if is_local else tightly_padded_model(self)
        return pointwise(
            functools.partial(evaluate, program, solved, filters, **static),
            (solved.code, filters),
            *queries,
            size_for=query_padding(is_local and solved.design.is_local),
        )

    def _values(self, phase: Float[Leaf, "*q"], derivative: int, filters: Filters = ()) -> Array:
        return self._pointwise(values_of, filters, phase, derivative=derivative)

    def _integrals(
        self, start: Float[Leaf, "*q"], width: Float[Leaf, "*q"], filters: Filters = ()
    ) -> Array:
        return self._pointwise(integrals_of, filters, start, width)

    def _fourier(self, k: Float[Leaf, "*q"], filters: Filters = ()) -> Array:
        program = functools.partial(evaluate, fourier_of, tightly_padded_model(self), filters)
        size_for = functools.partial(padded_size, smallest=8)
        return pointwise(program, (self._solved.code, filters), k, size_for=size_for)

    def _grid(self, n: int) -> Array:
        return self._measure(Lattice(n, np.zeros((), real_dtype())))

    def _measure(self, block: Block) -> Array:
        return evaluate(measurements_of, tightly_padded_model(self), block)

    def _derivative(self, n: int) -> PeriodicFunction:
        return Transformed(self, ())._derivative(n)

    def _filtered(self, operator: Operator) -> PeriodicFunction:
        return Transformed(self, ())._filtered(operator)

    def __repr__(self) -> str:
        def rows() -> dict[str, object]:
            return {
                "operator": self._solved.design.operator,
                "period": period_text(self._clock),
                "lam": f"{float(self._lam):.4g}",
                **(effect_lines(self.effect_names, self.effects) if has_covariates(self) else {}),
            }

        return describe("Spline", "of", self, rows if is_known(self) else None)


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
        return Transformed(self.spline, (*self.filters, jax.tree.map(as_view, operator)))


def as_spline(
    solved: SolvedModel,
    padded_fitted: Array,
    solver: Solver,
    clock: Clock,
    lam: Leaf,
    data: Data | None,
    verb: Verb,
    cost: Cost | None = None,
) -> Spline:
    """The public form of a solved model. Without `data`, no row of it is padding."""
    count = n_active = len(padded_fitted if data is None else data.y)
    if data is not None:
        is_active = data.weights > 0
        n_active = is_active.sum() if is_active.ndim else is_active.astype(np.int32) * count
    fitted, names = trim(padded_fitted, count), None
    if data is not None and data.covariates is not None:
        values, names = data.covariates
        is_finite = namespace(values).isfinite(values).all(axis=1)
        if not (is_known(is_finite) and is_finite.all()):
            fitted = nan_unless(is_finite, fitted)
    return assemble(
        Spline,
        fitted=fitted,
        effect_names=names,
        solver=solver,
        status=assemble(Status, code=solved.code, _verb=verb),
        _solved=solved,
        _clock=clock,
        _lam=lam,
        _n_active=namespace(n_active).asarray(n_active, np.int32),
        _glm_cost=cost if family_of(cost).glm else None,
    )


def describe(
    kind: str, preposition: str, spline: Spline, rows: Callable[[], dict[str, object]] | None
) -> str:
    """A fit's repr: a table that starts with `rows`, or one line if it is traced or a batch."""
    count, status = count_of(spline), spline.status
    if rows is None or batch_shape(spline):
        return one_line(f"{kind} of {count} rows, by {spline.solver}", status.code)
    lines = rows() | {"solver": spline.solver} | ({"not ok": status.message} if status.code else {})
    return table(f"{kind} {preposition}", int(spline._n_active), count, lines.items())


def solved_model(spline: Spline) -> SolvedModel:
    if batch_shape(spline):
        raise ValueError("this is a batch of fits; take one with fits[i], or use jax.vmap")
    return spline._solved


def tightly_padded_model(spline: Spline) -> SolvedModel:
    """The solved model with little padding, for a program that does much work for each row."""
    solved, size = solved_model(spline), padded_size(count_of(spline))
    is_generous = solved.design.is_local and size < total_size(solved.design.blocks)
    return shortened(solved, size) if is_generous and solved.model.bounds is None else solved


def has_covariates(spline: Spline) -> bool:
    return spline._solved.model.covariate_units is not None


def glm_cost_of(spline: Spline) -> Separable | None:
    """The cost of the fit, if it is of counts or outcomes."""
    return spline._glm_cost


def count_of(spline: Spline) -> int:
    """The number of measurements, in each member of a batch."""
    return spline.fitted.shape[spline._solved.code.ndim]
