"""The evidence for each of many periods."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import Leaf, as_real, is_known, namespace, real_dtype
from .._core.clock import Clock, as_durations
from .._core.inputs import require
from .._core.padding import pad, padded_size
from .._core.status import raise_if_failed
from .._kernels.continuity import require_order
from .._measurements.local import Samples
from .._operators.base import Operator, require_operator
from .._operators.polynomial import D
from .evidence import Data, log_evidence
from .series import Series, as_series, progress_bar
from .shortlist import MOST_FREQUENCIES

CUBIC = D**2
_POINTS_AT_ONCE = 4096
_MATRIX_ENTRIES_AT_ONCE = 2**22


def periodogram(
    t: Any,
    y: Any,
    periods: Any,
    *,
    yerr: Any = None,
    operator: Operator = CUBIC,
    progress: bool = True,
) -> Array:
    """The log evidence for each period: the marginal likelihood of a spline on the folded data.

    It is close to `smooth(t, y, period, yerr=yerr).log_likelihood`. It works under `jit` and
    `vmap`, where bad input gives NaN, and it has first derivatives.

    Args:
        t: Times or dates, in any order.
        y: The data, of shape `(M,)` or `(M, C)`. NaN means missing.
        periods: Of any shape, in the unit of t, or timedeltas for dates.
        yerr: Absolute standard errors. Scatter beyond them is estimated for each period.
        operator: L.
        progress: Whether a run of over three seconds shows a bar.

    Example:
        >>> t = np.random.default_rng(0).uniform(0, 30, 50)
        >>> int(js.periodogram(t, np.sin(2 * np.pi * t / 3), [2.0, 3.0, 6.0]).argmax())
        1
    """
    operator, samples = checked(operator), Samples(t)
    periods, is_dated = as_durations(periods, "periods")
    Clock(np.ones(()), is_dated).require_kind(samples._is_dated, "t")
    if periods.size > MOST_FREQUENCIES:
        raise ValueError(
            f"periods has {periods.size} entries, past the limit of {MOST_FREQUENCIES:.0e}; use "
            "js.find_period, or give them in parts"
        )
    require(
        (periods > 0) & (periods < np.inf), periods, "periods", "it must be positive and finite"
    )
    series = as_series(samples, y, yerr)
    if periods.size == 0:
        return jnp.zeros(periods.shape, real_dtype())
    if is_known(series, periods, operator):
        values = Judge(operator, series).rate(1 / periods.ravel(), progress)[0]
        return jax.device_put(values.reshape(periods.shape).astype(real_dtype()))
    return _traced(operator, series, periods.ravel(), not is_known(samples)).reshape(periods.shape)


def checked(operator: Operator) -> Operator:
    """The operator as a polynomial if it is one, which cannot be told once it is traced."""
    require_operator(operator)
    require_order(operator, 0)
    polynomial = operator._as_polynomial()
    return operator if polynomial is None else polynomial


class Judge:
    """Rates any number of known frequencies with one program, whose sizes are padded."""

    def __init__(self, operator: Operator, series: Series):
        size = padded_size(len(series.t), smallest=32)
        self.operator, self.batch_size = operator, _batch_size(operator, size)
        self.span = float(np.ptp(series.t)) or 1.0
        self.t = pad(series.t, size, 0)
        parts = {name: pad(getattr(series, name), size, 0) for name in ("y", "noise", "counts")}
        self.data = jax.device_put(_data(series._replace(**parts)))

    def rate(self, frequencies: Float[np.ndarray, " k"], progress: bool = False) -> tuple[Any, Any]:
        """The log evidence, and its slope in the frequency. Phases are reduced in float64."""
        found, drift = [], (self.t / self.span).astype(real_dtype())
        for first in progress_bar(range(0, len(frequencies), self.batch_size), "ranking", progress):
            cycles = np.outer(pad(frequencies[first:][: self.batch_size], self.batch_size), self.t)
            phases = (cycles - np.floor(cycles)).astype(real_dtype())
            found.append(jax.device_get(_with_slopes(self.operator, self.data, phases, drift)))
        values, slopes, codes = (
            np.concatenate(x)[: len(frequencies)] for x in zip(*found, strict=True)
        )
        if codes.all():
            raise_if_failed(codes[0])
        return values.astype(np.float64), slopes.astype(np.float64) * self.span


@jax.jit
def _with_slopes(operator: Operator, data: Data, phases: Array, drift: Array) -> tuple[Array, ...]:
    def one(phase: Array) -> tuple[Array, ...]:
        return jax.jvp(lambda p: log_evidence(operator, data, p), (phase,), (drift,), has_aux=True)

    return jax.vmap(one)(phases)


def _traced(operator: Operator, series: Series, periods: Leaf, has_traced_times: bool) -> Array:
    data = _data(series)

    def from_phase(phase: Array) -> Array:
        return log_evidence(operator, data, phase)[0]

    def from_period(period: Array) -> Array:
        clock, t = Clock(period, False), as_real(series.t)
        # Traced times were rounded before their middle was taken from them.
        reach = jnp.max(jnp.abs(t)) + (jnp.abs(series.middle) if has_traced_times else 0)
        is_valid = data.is_valid & clock.is_valid & clock.resolves(reach)
        return log_evidence(operator, data._replace(is_valid=is_valid), clock.phase(t))[0]

    batch_size = _batch_size(operator, len(series.t))
    if is_known(series.t, periods):
        return _in_batches(from_phase, as_real(np.outer(1 / periods, series.t) % 1), batch_size)
    return _in_batches(from_period, as_real(periods), batch_size)


def _in_batches(function: Any, rows: Array, batch_size: int) -> Array:
    """Padding the last batch spares it a program of its own."""
    batch_size = min(batch_size, len(rows))
    index = np.minimum(np.arange(len(rows) + -len(rows) % batch_size), len(rows) - 1)
    batches = rows[index.reshape(-1, batch_size)]
    return jax.lax.map(jax.checkpoint(jax.vmap(function)), batches).reshape(-1)[: len(rows)]


def _data(series: Series) -> Data:
    y, noise, unit = (x.astype(real_dtype()) for x in (series.y, series.noise, series.unit))
    return Data(y, noise, series.counts, unit, namespace(series).asarray(series.is_valid))


def _batch_size(operator: Operator, size: int) -> int:
    batch_size = max(1, min(64, _POINTS_AT_ONCE // size))
    if operator._as_polynomial() is None:
        return max(1, min(batch_size, _MATRIX_ENTRIES_AT_ONCE // size**2))
    return batch_size
