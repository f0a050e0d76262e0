"""A solved time series, and the compiled programs that evaluate it in the user's units."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._api.queries import evaluate, pointwise, query_padding
from .._api.status import messages_of
from .._data.covariates import Table, covariates_at
from .._data.scaling import precise
from .._inputs.batch import Batchable, batch_shape, each_member
from .._inputs.known import namespace
from .._jax.arrays import Leaf, as_complex, matmul, nan_unless, phasor, real_dtype, safe_sqrt
from .._jax.series import frequencies
from .._jax.status import (
    OK,
    WithStatus,
    detach_if_failed,
    nan_if_failed,
    query_result,
)
from .._jax.types import Times
from .frame import Frame, line_columns, root_of_scaling
from .model.interface import Included, Parts, PartsPosterior, Rows
from .model.single_cycle import SingleCycle
from .standardise import Units


class SolvedSeries(Batchable):
    """The posterior in standardised units, with what converts it to the user's.

    Attributes:
        dof: The degrees of freedom of the part that each parameter scales.
    """

    parts: Parts
    posterior: PartsPosterior
    dof: Float[Array, "... d"]
    frame: Frame
    units: Units
    code: Int[Leaf, "..."]
    has_trend: bool = eqx.field(static=True)
    has_channels: bool = eqx.field(static=True)

    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.code)

    @property
    def dtype(self) -> np.dtype:
        return self.dof.dtype

    def widened(self) -> "SolvedSeries | None":
        parts = self.parts
        if not isinstance(parts, SingleCycle) or (design := parts.design.widened()) is None:
            return None
        return eqx.tree_at(lambda one: one.parts, self, parts.replace(design=design))

    def including(
        self, trend: bool = False, red_noise: bool = False, cycles: int | slice = slice(0)
    ) -> Included:
        is_included = np.zeros(len(self.frame.clocks), bool)
        is_included[cycles] = True
        return Included(np.asarray(trend), np.asarray(red_noise), is_included)

    def rows_at(self, t: Times, table: Table | None) -> Rows:
        times, count = self.frame.clocks[0].read(t), self.frame.covariate_scaling.spreads.shape[-1]
        covariates = covariates_at(table, count, self.frame.names, times.shape, batch_shape(self))
        return self.frame.rows(times, covariates)

    def rows_of_part(self, t: Times, is_trend: bool) -> Rows:
        """The rows at which to evaluate one part, without the covariates' effects.

        The model's covariates are centred, so its trend holds the effect of their means. The user's
        trend is therefore taken at covariates of zero, and any other part at their means.
        """
        rows = self.frame.rows(
            self.frame.clocks[0].read(t), np.zeros(self.frame.covariate_scaling.spreads.shape[-1])
        )
        if is_trend:
            return rows
        return rows._replace(covariates=np.zeros(rows.covariates.shape, real_dtype()))

    def mean(self, rows: Rows, included: Included) -> Array:
        return self._at_rows(_mean_of, rows, included)

    def std(self, rows: Rows, included: Included) -> Array:
        has_state = bool(included.trend or included.red_noise)
        return self._at_rows(_std_of, rows, included, has_state=has_state)

    def _at_rows(
        self,
        program: Callable[..., WithStatus[Array]],
        rows: Rows,
        included: Included,
        **static: bool,
    ) -> Array:
        def of_one(one: SolvedSeries, rows: Rows) -> Array:
            is_cheap = not isinstance(one.parts, SingleCycle) or one.parts.design.is_local
            return pointwise(
                lambda *arrays: one.evaluate(program, Rows(*arrays), included, **static),
                one.code,
                *rows,
                size_for=query_padding(is_cheap),
            )

        return each_member(of_one, self, rows)

    def evaluate(
        self, program: Callable[..., WithStatus[Array]], *arguments: PyTree, **static: int
    ) -> Array:
        """`program(self, *arguments)`, for a single fit."""
        program = functools.partial(program, **static)
        return evaluate(program, self, *arguments, messages=messages_of("decompose"))

    def nan_where_failed(self, values: Leaf) -> Leaf:
        xp = namespace(values, self.code)
        is_ok = xp.asarray(self.code) == OK
        is_ok = is_ok.reshape(is_ok.shape + (1,) * (values.ndim - is_ok.ndim))
        return xp.where(is_ok, values, np.nan)

    def parameter(self, index: int) -> Leaf:
        """One of the variances, or the timescale, in the user's units."""
        factor = root_of_scaling(self.frame, self.units)
        value = precise(self.posterior.parameters, factor)[..., index]
        value = namespace(value).where(namespace(value).isfinite(value), value, 1)
        factor = precise(factor, value)[..., index]
        return self.nan_where_failed(value / factor / factor)

    def degrees_of_freedom(self, index: int, n_flat: int) -> Leaf:
        return self.nan_where_failed(precise(self.dof)[..., index] + n_flat)

    def by_channel(self, values: Array) -> Array:
        """Without the axis of channels, if the user's y had none."""
        return values if self.has_channels else values[..., 0]


@jax.jit
def _mean_of(solved: SolvedSeries, rows: Rows, included: Included) -> WithStatus[Array]:
    queries = detach_if_failed(rows.cleaned(), solved.code)
    values, code = solved.parts.mean(solved.posterior, queries, included)
    baseline = matmul(line_columns(queries, solved.has_trend), solved.units.baseline)
    values = solved.units.unit * values + jnp.where(included.trend, baseline, 0)
    return query_result(nan_unless(rows.is_finite(), solved.by_channel(values)), solved.code, code)


@jax.jit(static_argnames="has_state")
def _std_of(
    solved: SolvedSeries, rows: Rows, included: Included, *, has_state: bool
) -> WithStatus[Array]:
    """`has_state` says if the trend or the red noise is included, which needs the filter."""
    queries = detach_if_failed(rows.cleaned(), solved.code)
    variance_of = solved.parts.variance if has_state else solved.parts.variance_of_cycles
    variance, code = variance_of(solved.posterior, queries, included)
    return query_result(
        nan_unless(rows.is_finite(), solved.units.unit * safe_sqrt(variance)), solved.code, code
    )


@jax.jit(static_argnames="cycle")
def fourier_of(solved: SolvedSeries, *, cycle: int) -> WithStatus[Array]:
    """A cycle's Fourier coefficients, for phases that count from t = 0."""
    coefficients = solved.parts.fourier(solved.posterior, cycle)
    shift = phasor(-frequencies(len(coefficients)) * solved.frame.first_phases[cycle])
    coefficients = coefficients * (as_complex(solved.units.unit) * shift)[:, None]
    return WithStatus(nan_if_failed(solved.by_channel(coefficients), solved.code))


@jax.jit
def effects_of(solved: SolvedSeries) -> WithStatus[Array]:
    baseline = solved.units.baseline[1 + solved.has_trend :]
    effects = solved.units.unit * solved.posterior.effects + baseline
    effects = solved.by_channel(effects / solved.frame.covariate_scaling.spreads[:, None])
    return WithStatus(nan_if_failed(effects, solved.code))


@jax.jit
def effects_std_of(solved: SolvedSeries) -> WithStatus[Array]:
    std = solved.units.unit * safe_sqrt(solved.parts.variance_of_effects(solved.posterior))
    return WithStatus(nan_if_failed(std / solved.frame.covariate_scaling.spreads, solved.code))
