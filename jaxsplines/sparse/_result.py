"""The function that a sparse fit returns."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact, Int

from .._api.fourier_series import unchecked_series
from .._api.queries import pointwise, query_padding
from .._api.status import Status
from .._api.summary import one_line, period_text, table
from .._inputs.batch import batch_shape, each_member
from .._inputs.clock import Clock
from .._inputs.function import PeriodicFunction
from .._inputs.known import is_known, namespace
from .._inputs.placement import keeps_device, placed_like
from .._jax.arrays import Leaf, complex_dtype
from .._jax.status import nan_if_failed
from .._jax.types import Times
from .._measurements.blocks import Block
from .._measurements.local import Samples
from .._operators.algebra import D, I, Operator, Power
from .._operators.base import null_harmonics
from .._theory.splines import sum_of_green_functions
from ._problem import PhaseFunction


class SparseSpline(PeriodicFunction):
    """A function with few knots: `js.l_spline(L, knots, jumps, period=period)` plus its null part.

    Attributes:
        knots: They ascend in [0, period). Unused slots come last, and hold 0.
        jumps: L f = Σ jumps · δ((t - knots) / period). Unused slots hold 0.
        n_knots: The number of slots in use.
        null_coefficients: For 1, √2 cos and √2 sin at each null frequency, from the lowest up.
        fitted: ν(f), in the shape of y.
        lam: λ.
        gap: The duality gap, which bounds how far the objective is above its minimum, and also
            Σ w |fitted - the exact fitted|².
        status: Why it is not `ok`, in `status.message`.

    Example:
        >>> f = js.sparse.representer(js.D, [0.1, 0.3, 0.6, 0.8], [0, 0, 1, 1], lam=0.2)
        >>> int(f.n_knots), round(float(f.knots[0]), 2), round(float(f.jumps[0]), 2)
        (2, 0.45, 0.8)
    """

    knots: Float[Leaf, "..."]
    jumps: Float[Leaf, "..."]
    n_knots: Int[Leaf, "..."]
    null_coefficients: Float[Leaf, "..."]
    fitted: Inexact[Leaf, "..."]
    lam: Float[Leaf, "..."]
    gap: Float[Leaf, "..."]
    status: Status
    _operator: Operator
    _clock: Clock
    _phases: Float[Leaf, "..."]
    _certificate: PhaseFunction
    # If f is piecewise constant or linear, its values come from this, without a sum over knots.
    _piecewise: PhaseFunction | None
    _n_active: Int[Leaf, "..."]

    @property
    def ok(self) -> Bool[Leaf, "..."]:
        """Whether the fit is certified to be a minimiser. If it is not, all values are NaN."""
        return self.status.code == 0

    @keeps_device
    def certificate(self, t: Times) -> Array:
        """η(t), which shows the fit optimal: |η| ≤ 1, and η is the jump's sign at each knot."""
        phase = self._clock.read_phase(t)
        return each_member(lambda f, phase: f._at(f._certificate, phase), self, phase)

    def _at(self, function: PhaseFunction, phase: Float[Leaf, "*q"]) -> Array:
        inputs = function, self.status.code
        size_for = query_padding(self._piecewise is not None)
        return pointwise(functools.partial(_evaluate, *inputs), inputs, phase, size_for=size_for)

    def _as_sum(self) -> "_Sum":
        """The L-spline and the null part."""
        phases, jumps, b = self._phases, self.jumps, self.null_coefficients
        if is_known(self):
            count = max(int(self.n_knots), 1)
            phases, jumps, b = np.asarray(phases)[:count], np.asarray(jumps)[:count], np.asarray(b)
        xp, harmonics = namespace(self), null_harmonics(self._operator)
        phases, jumps = (xp.where(self.ok, x, 0) for x in (phases, jumps))
        # This matrix turns the coefficients of cosines and sines into complex ones.
        to_series = np.zeros((max(harmonics, default=0) + 1, len(b)), complex_dtype())
        rows = sorted([*harmonics, *filter(None, harmonics)])
        parts = [c for k in harmonics for c in ([0.5**0.5, -1j * 0.5**0.5] if k else [1])]
        to_series[rows, range(len(b))] = parts
        series = xp.sum(to_series * b.astype(complex_dtype())[None], axis=1)
        # Spikes are no L-spline, but they are D + I applied to a spline of one order more.
        is_spikes = self._operator.order == 0
        operator = (D + I) @ self._operator if is_spikes else self._operator
        spline = sum_of_green_functions(
            operator, Samples(phases), jumps, Clock.of(1.0), must_cancel=False
        )
        terms = (D + I)(spline) if is_spikes else spline, unchecked_series(series, Clock.of(1.0))
        return _Sum(terms, self.status.code, self._clock)

    def _values(self, phase: Float[Leaf, "*q"], derivative: int) -> Array:
        if self._operator.order == 0:
            raise ValueError(
                "a fit with js.I is a set of spikes, which has no values; read its knots and jumps"
            )
        if self._piecewise is not None and derivative == 0:
            return self._at(self._piecewise, phase)
        return self._as_sum()._values(phase, derivative)

    def _integrals(self, start: Float[Leaf, "*q"], width: Float[Leaf, "*q"]) -> Array:
        return self._as_sum()._integrals(start, width)

    def _fourier(self, k: Float[Leaf, "*q"]) -> Array:
        return self._as_sum()._fourier(k)

    def _derivative(self, n: int) -> PeriodicFunction:
        return self._as_sum()._derivative(n)

    def _filtered(self, operator: Operator) -> PeriodicFunction:
        return self._as_sum()._filtered(operator)

    def _measure(self, block: Block) -> Array:
        return self._as_sum()._measure(block)

    def __repr__(self) -> str:
        count = self.fitted.shape[self.status.code.ndim]
        if batch_shape(self) or not is_known(self):
            return one_line(f"SparseSpline of {count} rows", self.status.code)
        rows = {
            "operator": self._operator,
            "period": period_text(self._clock),
            "lam": f"{float(self.lam):.4g}",
        }
        if self.ok:
            rows |= {"knots": int(self.n_knots), "duality gap": f"{float(self.gap):.2g}"}
        else:
            rows |= {"not ok": self.status.message}
        return table("SparseSpline of", int(self._n_active), count, rows.items())


@jax.jit
def _evaluate(function: PhaseFunction, code: Int[Leaf, ""], phase: Float[Leaf, " q"]) -> Array:
    return nan_if_failed(function(jnp.asarray(phase)), code)


class _Sum(PeriodicFunction):
    """A sum of two functions of the phase, whose own periods are 1. A failed fit's is NaN."""

    terms: tuple[PeriodicFunction, PeriodicFunction]
    code: Int[Leaf, "..."]
    _clock: Clock

    def _values(self, phase: Float[Leaf, "*q"], derivative: int) -> Array:
        return self._add([f._values(phase, derivative) for f in self.terms])

    def _integrals(self, start: Float[Leaf, "*q"], width: Float[Leaf, "*q"]) -> Array:
        return self._add([f._integrals(start, width) for f in self.terms])

    def _fourier(self, k: Float[Leaf, "*q"]) -> Array:
        return self._add([f._fourier(k) for f in self.terms])

    def _derivative(self, n: int) -> "_Sum":
        return self._filtered(Power(namespace(self.period).asarray(self.period) ** -n, n))

    def _filtered(self, operator: Operator) -> "_Sum":
        return _Sum(
            (self.terms[0]._filtered(operator), self.terms[1]._filtered(operator)),
            self.code,
            self._clock,
        )

    def _measure(self, block: Block) -> Array:
        return self._add([f._measure(block) for f in self.terms])

    def _add(self, terms: list[Array]) -> Array:
        """NumPy adds known terms, since JAX would compile a program for each shape."""
        xp = namespace(terms, self.code)
        total = xp.where(self.code == 0, xp.add(*terms), np.nan)
        return placed_like(total, terms[0]) if xp is np else total
