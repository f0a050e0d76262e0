"""A solved time series, and the questions that its parts put to it, in the user's units."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._api.padding import trim
from .._api.precision import in_precision
from .._api.status import messages_of, run_with_retries
from .._data.covariates import Table, covariates_at
from .._inputs.batch import Batchable, batch_shape, each_member
from .._inputs.known import is_known, namespace
from .._inputs.placement import on_device_of
from .._jax.arrays import Leaf, as_complex, matmul, phasor, real_dtype, safe_sqrt
from .._jax.control import varying_alike
from .._jax.padding import LONG, pad, padded_size
from .._jax.series import frequencies
from .._jax.status import OK, WithStatus, detach_if_failed, first_failure, nan_if_failed
from .._jax.types import Times
from .frame import Frame, precise
from .model.interface import Conditioned, Included, Parts, Rows
from .model.single_cycle import SingleCycle
from .modelling import conversion
from .units import Units, line_columns


class Solved(Batchable):
    """`dof` has the degrees of freedom that each parameter scales."""

    parts: Parts
    found: Conditioned
    dof: Float[Array, "... d"]
    frame: Frame
    units: Units
    code: Int[Leaf, "..."]
    has_trend: bool = eqx.field(static=True)
    has_channels: bool = eqx.field(static=True)

    def _batch_shape(self) -> tuple[int, ...]:
        return np.shape(self.code)

    def including(
        self, trend: bool = False, red_noise: bool = False, cycles: int | slice = slice(0)
    ) -> Included:
        chosen = np.zeros(len(self.frame.clocks), bool)
        chosen[cycles] = True
        return Included(np.asarray(trend), np.asarray(red_noise), chosen)

    def rows_at(self, t: Times, table: Table | None) -> Rows:
        times, count = self.frame.clocks[0].read(t), self.frame.spreads.shape[-1]
        covariates = covariates_at(table, count, self.frame.names, times.shape, batch_shape(self))
        return self.frame.rows(times, covariates)

    def rows_of_part(self, t: Times, is_trend: bool) -> Rows:
        """The model's covariates are centred, and its trend holds what their means contribute."""
        rows = self.frame.rows(self.frame.clocks[0].read(t), np.zeros(self.frame.spreads.shape[-1]))
        return (
            rows
            if is_trend
            else rows._replace(covariates=np.zeros(rows.covariates.shape, real_dtype()))
        )

    def mean(self, rows: Rows, included: Included) -> Array:
        return each_member(lambda one, rows: one._pointwise(_mean_of, rows, included), self, rows)

    def std(self, rows: Rows, included: Included) -> Array:
        question = _std_of if included.trend or included.red_noise else _std_of_cycles
        return each_member(lambda one, rows: one._pointwise(question, rows, included), self, rows)

    def _pointwise(
        self, question: Callable[..., WithStatus[Array]], rows: Rows, included: Included
    ) -> Array:
        shape, count = rows.time.shape, rows.time.size
        rows = jax.tree.map(lambda x: x.reshape(count, *x.shape[len(shape) :]), rows)
        if is_known(self.code, rows) or count == 0:
            size = padded_size(count, first_sizes=(1024, 8192, LONG) if self._is_local else ())
            rows = jax.tree.map(
                lambda x: pad(x, size) if is_known(x) else np.zeros((size, *x.shape[1:])), rows
            )
        return trim(self.ask(question, rows, included), count, shape)

    @property
    def _is_local(self) -> bool:
        return not isinstance(self.parts, SingleCycle) or self.parts.design.is_local

    def ask(
        self, question: Callable[..., WithStatus[Array]], *arguments: PyTree, **static: int
    ) -> Array:
        """For one member of a batch."""
        if (dtype := self.dof.dtype) != real_dtype():
            return in_precision(dtype, functools.partial(self.ask, question, **static), *arguments)
        solved, arguments = varying_alike((self, arguments))

        def attempt(one: Solved) -> WithStatus[Array]:
            return question(one, *arguments, **static)

        return on_device_of(
            run_with_retries(solved, attempt, _widened, messages_of("decompose"))[0], self.code
        )

    def checked(self, values: Leaf) -> Leaf:
        """NaN for the members that have failed."""
        xp, code = namespace(values, self.code), self.code
        code = np.asarray(code) if xp is np else jnp.asarray(code)
        return xp.where(
            (code == OK).reshape(code.shape + (1,) * (values.ndim - code.ndim)), values, np.nan
        )

    def parameter(self, place: int) -> Leaf:
        """In the user's units."""
        factor = conversion(self.frame, self.units, len(self.frame.clocks))
        value = precise(self.found.parameters, factor)[..., place]
        value = namespace(value).where(namespace(value).isfinite(value), value, 1)
        factor = precise(factor, value)[..., place]
        return self.checked(value / factor / factor)

    def degrees_of_freedom(self, place: int, n_flat: int) -> Leaf:
        return self.checked(precise(self.dof)[..., place] + n_flat)

    def by_channel(self, values: Array) -> Array:
        return values if self.has_channels else values[..., 0]


def _widened(solved: Solved, _: object) -> Solved | None:
    parts = solved.parts
    if not isinstance(parts, SingleCycle) or (design := parts.design.widened()) is None:
        return None
    return eqx.tree_at(lambda one: one.parts, solved, parts.replace(design=design))


def _answer(solved: Solved, values: Array, rows: Rows, code: Array | int) -> WithStatus[Array]:
    is_finite = rows.is_finite().reshape(-1, *(1,) * (values.ndim - 1))
    values = nan_if_failed(jnp.where(is_finite, values, np.nan), first_failure(solved.code, code))
    return WithStatus(
        values, code if isinstance(code, int) else jnp.where(solved.code == OK, code, 0)
    )


@jax.jit
def _mean_of(solved: Solved, rows: Rows, included: Included) -> WithStatus[Array]:
    asked = detach_if_failed(rows.cleaned(), solved.code)
    values, code = solved.parts.mean(solved.found, asked, included)
    columns = line_columns(asked, solved.has_trend)
    baseline = jnp.where(included.trend, matmul(columns, solved.units.baseline), 0)
    return _answer(solved, solved.by_channel(solved.units.unit * values + baseline), rows, code)


@jax.jit
def _std_of(solved: Solved, rows: Rows, included: Included) -> WithStatus[Array]:
    asked = detach_if_failed(rows.cleaned(), solved.code)
    variance, code = solved.parts.variance(solved.found, asked, included)
    return _answer(solved, solved.units.unit * safe_sqrt(variance), rows, code)


@jax.jit
def _std_of_cycles(solved: Solved, rows: Rows, included: Included) -> WithStatus[Array]:
    asked = detach_if_failed(rows.cleaned(), solved.code)
    variance, code = solved.parts.variance_of_cycles(solved.found, asked, included)
    return _answer(solved, solved.units.unit * safe_sqrt(variance), rows, code)


@jax.jit(static_argnames="cycle")
def fourier_of(solved: Solved, *, cycle: int) -> WithStatus[Array]:
    """With phases that count from t = 0 again."""
    found = solved.parts.fourier(solved.found, cycle)
    shift = phasor(-frequencies(len(found)) * solved.frame.first_phases[cycle])
    found = found * (as_complex(solved.units.unit) * shift)[:, None]
    return WithStatus(nan_if_failed(solved.by_channel(found), solved.code))


@jax.jit
def effects_of(solved: Solved) -> WithStatus[Array]:
    baseline = solved.units.baseline[1 + solved.has_trend :]
    effects = (solved.units.unit * solved.found.effects + baseline) / solved.frame.spreads[:, None]
    return WithStatus(nan_if_failed(solved.by_channel(effects), solved.code))


@jax.jit
def effects_std_of(solved: Solved) -> WithStatus[Array]:
    deviations = safe_sqrt(solved.parts.variance_of_effects(solved.found))
    return WithStatus(
        nan_if_failed(solved.units.unit * deviations / solved.frame.spreads, solved.code)
    )
