"""The operands of `squared_distance`, whose values and coefficients always have a channel axis.

A failed fit gives zeros here. Its NaN is put back at the very end, so that it reaches no gradient.
"""

import functools
from typing import TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from .._api.fourier_series import FourierSeries
from .._api.spline import Spline, Transformed, tightly_padded_model
from .._data.scaling import multiply_by_unit, unit_for
from .._inputs.known import is_known, namespace
from .._jax.arrays import Leaf, as_complex, as_real, complex_dtype, real_dtype
from .._jax.series import coefficients_at, scale_rows, sum_series
from .._kernels.truncation import truncation
from .._measurements.blocks import Block, Points, split_rows
from .._model.mean import values_of
from .._model.solved import SolvedModel
from .._operators.algebra import (
    Operator,
    Polynomial,
    Product,
    as_polynomial,
    polynomial_coefficients,
)
from .._solvers.interface import Design
from .._solvers.spectral.factor import SpectralDesign
from .._solvers.state_space.factor import StateSpaceDesign


class FiniteSeries(eqx.Module):
    coefficients: Complex[Leaf, "..."]

    @property
    def channels(self) -> tuple[int, ...]:
        return self.coefficients.shape[1:]

    @property
    def band(self) -> int:
        return len(self.coefficients) - 1

    @property
    def magnitude(self) -> Float[Leaf, "*c"]:
        return _largest(self.coefficients)

    def divided_by(self, unit: Float[Leaf, "*c"]) -> "FiniteSeries":
        return FiniteSeries(multiply_by_unit(self.coefficients, 1 / unit).astype(complex_dtype()))

    def fourier(self, k: Float[Leaf, " k"]) -> Complex[Array, "k c"]:
        return coefficients_at(as_complex(self.coefficients), k).reshape(len(k), -1)

    def values(self, phase: Float[Array, " q"]) -> Float[Array, "q c"]:
        return sum_series(as_complex(self.coefficients), phase).reshape(len(phase), -1)


class FilteredSpline(eqx.Module):
    """A spline with operators applied. Past `band`, its modes are those of Σ a_m h₀ ∗ ν_m."""

    solved: SolvedModel
    filters: tuple[Operator, ...]

    @property
    def design(self) -> Design:
        return self.solved.design

    @property
    def channels(self) -> tuple[int, ...]:
        return self.solved.model.y.shape[1:]

    @property
    def band(self) -> int:
        return self.design.band(Points(np.zeros(1), filters=self.filters))

    @property
    def magnitude(self) -> Float[Leaf, "*c"]:
        """A rough size of the values, from the data and the filters' gains."""
        model = self.solved.model
        size = multiply_by_unit(_largest(model.y), model.unit)
        size = size if model.baseline is None else size + abs(model.baseline)
        return functools.reduce(multiply_by_unit, map(_unit_of_filter, self.filters), size)

    def divided_by(self, unit: Float[Leaf, "*c"]) -> "FilteredSpline":
        model, gains = self.solved.model, list(map(_unit_of_filter, self.filters))
        pairs = zip(self.filters, gains, strict=True)
        filters = tuple(one if gain is None else one * (1 / gain) for one, gain in pairs)
        factor = functools.reduce(multiply_by_unit, gains, 1 / unit)
        model_unit = multiply_by_unit(factor, model.unit).astype(real_dtype())
        baseline = model.baseline
        if baseline is not None:
            baseline = multiply_by_unit(baseline, factor).astype(real_dtype())
        model = model.replace(unit=model_unit, baseline=baseline)
        return FilteredSpline(self.solved.replace(model=model), filters)

    @property
    def is_piecewise(self) -> bool:
        """Whether a value costs O(1), and the function is smooth between its knots."""
        are_local = all(as_polynomial(operator) is not None for operator in self.filters)
        return isinstance(self.design, StateSpaceDesign) and are_local

    def _zero_if_failed(self, answer: Array) -> Array:
        return jnp.where(self.solved.code == 0, answer, 0).reshape(len(answer), -1)

    def fourier(self, k: Float[Leaf, " k"]) -> Complex[Array, "k c"]:
        # `evaluate` detaches its arguments, so `vmap` would repeat the work on k for each fit.
        series = self.solved.evaluate(lambda one: self.design.fourier(one, as_real(k))).value
        gain, series = self.gain(k), self.solved.plus_constant(series, lambda: k == 0)
        return scale_rows(gain, self._zero_if_failed(series))

    def gain(self, k: Float[Leaf, " k"]) -> Complex[Array, " k"]:
        return Points(k, filters=self.filters).gain(k)

    def values(self, phase: Float[Array, " q"]) -> Float[Array, "q c"]:
        return self._zero_if_failed(values_of(self.solved, self.filters, phase, derivative=0).value)

    def blocks_with_weights(self) -> list[tuple[Block, Float[Array, "m c"]]]:
        blocks = self.design.blocks
        a = self.solved.rows(lambda one: one.coefficients)
        parts = split_rows(self._zero_if_failed(a), [block.size for block in blocks])
        return list(zip(blocks, parts, strict=True))

    def is_square_integrable(self) -> Array:
        """Whether the coefficients fall faster than 1 / √k. Those of h₀ fall as k^(-2 order)."""
        blocks = [b.after(self.filters) for b in self.design.blocks if b.order is not None]
        growths = [as_real(b.order) + sum(as_real(f.order) for f in b.filters) for b in blocks]
        decay = 2 * as_real(self.design.operator.order)
        return jnp.all(jnp.array([decay - growth > 0.5 for growth in growths], bool))

    def truncation(self, other: "FilteredSpline", cutoff: int) -> Float[Array, ""]:
        """The relative error in the inner product of the two tails."""
        product = Product(self.design.operator, other.design.operator)
        # Each spline's filters act on the other's blocks, as in `_tail_product`.
        left = tuple(block.after(other.filters) for block in self.design.blocks)
        right = tuple(block.after(self.filters) for block in other.design.blocks)
        return truncation(product, left, right, cutoff)


Operand: TypeAlias = FiniteSeries | FilteredSpline


def in_common_unit(f: Operand, g: Operand) -> tuple[tuple[Operand, Operand], Leaf | None]:
    """Both as multiples of a unit in which their squares fit the precision, and that unit."""
    sizes = f.magnitude, g.magnitude
    size = namespace(sizes).fmax(*(x if f.channels == g.channels else x.max() for x in sizes))
    unit = unit_for(size)
    return ((f, g) if unit is None else (f.divided_by(unit), g.divided_by(unit))), unit


def _largest(rows: Inexact[Leaf, "m ..."]) -> Float[Leaf, "..."]:
    xp = namespace(rows)
    return xp.abs(xp.asarray(rows)).max(axis=0)


def _unit_of_filter(operator: Operator) -> Leaf | None:
    """The size of a known polynomial. A derivative's has a power of the period, and may be huge."""
    if not (isinstance(operator, Polynomial) and is_known(operator)):
        return None
    return unit_for(np.abs(polynomial_coefficients(operator)).max())


def as_operand(f: object, name: str) -> Operand:
    if isinstance(f, FourierSeries):
        return FiniteSeries(f.coefficients)
    if not isinstance(f, Spline | Transformed):
        raise ValueError(
            f"{name} must be a FourierSeries or a Spline, such as a posterior's mean, but is "
            f"a {type(f).__name__}. For any other function, compare values from its grid method"
        )
    spline, filters = (f, ()) if isinstance(f, Spline) else (f.spline, f.filters)
    solved = tightly_padded_model(spline)
    if isinstance(solved.design, SpectralDesign):  # Its fits have no modes past the cut-off.
        return FiniteSeries(f.fourier(np.arange(solved.design.cutoff + 1)))
    return FilteredSpline(solved, filters)
