"""The evidence for each of many periods."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._api.smooth import CUBIC
from .._inputs.clock import Clock
from .._inputs.known import is_known
from .._inputs.numbers import require
from .._inputs.placement import keeps_device
from .._jax.arrays import Leaf, as_real, real_dtype
from .._jax.status import Code, detach_if_failed, fail_unless
from .._jax.types import Durations, Numbers, Times
from .._operators.algebra import Operator
from .evidence import (
    WeightedData,
    WhiteEvidence,
    batch_size,
    change_of_unit,
    checked_operator,
    log_evidence,
)
from .scan import MAX_FREQUENCIES
from .series import Rows, read_periods, read_rows, read_times, standardise


@keeps_device
def periodogram(
    t: Times,
    y: Numbers,
    periods: Durations,
    *,
    yerr: Numbers | None = None,
    operator: Operator = CUBIC,
    progress: bool = True,
) -> Array:
    """The log evidence for each period: the marginal likelihood of a spline on the folded data.

    It is close to `smooth(t, y, period, yerr=yerr).log_likelihood`. It works under `jit` and
    `vmap`, where bad input gives NaN, and it has first derivatives.

    Args:
        t: Times or dates, in any order. A missing one removes its point.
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
    operator, samples = checked_operator(operator), read_times(t)
    trials = read_periods(periods, samples, "periods")
    if trials.size > MAX_FREQUENCIES:
        raise ValueError(
            f"periods has {trials.size} entries, past the limit of {MAX_FREQUENCIES:.0e}; use "
            "js.find_period, or give them in parts"
        )
    require((trials > 0) & (trials < np.inf), trials, "periods", "it must be positive and finite")
    rows = read_rows(samples, y, yerr)
    if trials.size == 0:
        return jnp.zeros(trials.shape, real_dtype())
    if is_known(rows, trials, operator):
        values = WhiteEvidence(operator, rows, progress)(1 / trials.ravel())
        return jax.device_put(values.reshape(trials.shape).astype(real_dtype()))
    return _traced_periodogram(operator, rows, trials.ravel()).reshape(trials.shape)


def _traced_periodogram(operator: Operator, rows: Rows, periods: Leaf) -> Array:
    series = standardise(rows)
    data = WeightedData.of(series)
    code = fail_unless(jnp.asarray(series.is_valid), Code.BAD_PARAMETER)
    change = detach_if_failed(as_real(change_of_unit(operator, series)), code)

    def from_phase(phase: Array) -> Array:
        return log_evidence(operator, data, phase) + change

    def from_period(period: Array) -> Array:
        clock, t = Clock(period, False), jnp.where(series.is_active, as_real(series.t), 0)
        # Traced times were rounded before their mean was taken from them.
        largest_time = jnp.max(jnp.abs(t)) + (0 if is_known(rows.t) else jnp.abs(series.mean_time))
        is_valid = data.is_valid & clock.is_valid & clock.resolves(largest_time)
        return log_evidence(operator, data._replace(is_valid=is_valid), clock.phase(t)) + change

    size = batch_size(operator, len(series.t))
    if is_known(series.t, periods):
        return _in_batches(from_phase, as_real(np.outer(1 / periods, series.t) % 1), size)
    return _in_batches(from_period, as_real(periods), size)


def _in_batches(function: Callable[[Array], Array], items: Array, size: int) -> Array:
    """The function of each item. The last batch is padded, so that it needs no second program."""
    size = min(size, len(items))
    index = np.minimum(np.arange(len(items) + -len(items) % size), len(items) - 1)
    batches = items[index.reshape(-1, size)]
    return jax.lax.map(jax.checkpoint(jax.vmap(function)), batches).reshape(-1)[: len(items)]
