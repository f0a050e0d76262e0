"""The evidence for each of many periods."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._api.padding import pad, padded_size
from .._api.smooth import CUBIC
from .._api.status import Status
from .._data.checks import with_errors
from .._inputs.clock import Clock, as_durations
from .._inputs.known import is_known, jit_on_views, namespace
from .._inputs.numbers import require
from .._inputs.placement import keeps_device
from .._jax.arrays import Leaf, as_real, epsilon, real_dtype
from .._jax.devices import runs_long_loops_well
from .._jax.loops import scan_first
from .._jax.status import Code, WithStatus, as_array_code, detach_if_failed, fail_unless
from .._jax.types import Durations, Numbers, Times
from .._operators.algebra import Operator, as_polynomial, require_operator
from .evidence import Data, best_evidence, change_of_unit, log_evidence
from .judge import Judge, Rating
from .progress import progress_bar
from .rows import as_rows, as_samples, require_like_times
from .series import Series, as_series
from .shortlist import MOST_FREQUENCIES

_POINTS_AT_ONCE = 4096
_MATRIX_ENTRIES_AT_ONCE = 2**22

# A status's own message would name arguments of `representer`.
_ANOTHER_OPERATOR = "use another operator, such as a power of js.D"
_MESSAGES = {
    Code.UNDETERMINED: f"the data do not determine the operator's null space; {_ANOTHER_OPERATOR}",
    Code.TRUNCATED: (
        "the operator's Fourier series converges too slowly; check the order declared for a "
        f"Multiplier, or {_ANOTHER_OPERATOR}"
    ),
}
_NO_EVIDENCE = (
    f"no period has a finite evidence in this precision; enable float64, or {_ANOTHER_OPERATOR}"
)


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
    operator, samples = checked(operator), as_samples(t)
    trials, is_dated = as_durations(periods, "periods")
    require_like_times(samples, is_dated, "periods")
    if trials.size > MOST_FREQUENCIES:
        raise ValueError(
            f"periods has {trials.size} entries, past the limit of {MOST_FREQUENCIES:.0e}; use "
            "js.find_period, or give them in parts"
        )
    require((trials > 0) & (trials < np.inf), trials, "periods", "it must be positive and finite")
    series = as_series(as_rows(samples, y, yerr))
    if trials.size == 0:
        return jnp.zeros(trials.shape, real_dtype())
    if is_known(series, trials, operator):
        values = WhiteJudge(operator, series).rate(1 / trials.ravel(), progress)[0]
        return jax.device_put(values.reshape(trials.shape).astype(real_dtype()))
    return _traced(operator, series, trials.ravel(), not is_known(samples)).reshape(trials.shape)


def checked(operator: Operator) -> Operator:
    """The operator as a polynomial if it is one, which cannot be told once it is traced."""
    require_operator(operator)
    if is_known(operator.order) and not operator.order > 0.5:
        raise ValueError(
            f"operator has order {float(operator.order):g}, but samples need an order above 0.5; "
            "use a smoother one, such as js.D"
        )
    polynomial = as_polynomial(operator)
    return operator if polynomial is None else polynomial


class WhiteJudge(Judge):
    """The evidence of a spline in white noise, from one program whose sizes are padded."""

    def __init__(self, operator: Operator, series: Series, size: int | None = None):
        size = size or padded_size(len(series.t), smallest=32)
        self.operator, self.series, self.batch_size = operator, series, _batch_size(operator, size)
        self.span, self.size = float(np.ptp(series.t)) or 1.0, size
        self.t = pad(series.t, size, 0)
        self.data = jax.device_put(
            jax.tree.map(lambda x: pad(x, size, 0) if x.ndim else x, _data(series))
        )

    def rate(self, frequencies: Float[np.ndarray, " k"], progress: bool = False) -> Rating:
        found = [
            self._rate_batch(frequencies[first:][: self.batch_size], np.full((1, 2), np.nan))
            for first in progress_bar(
                range(0, len(frequencies), self.batch_size), "ranking", progress
            )
        ]
        values, parameters, codes = map(np.concatenate, zip(*found, strict=True))
        if codes.all():
            raise ValueError(_message(Code(codes[0])))
        return Rating(values + change_of_unit(self.operator, self.series), parameters)

    def slopes(
        self, frequencies: Float[np.ndarray, " k"], parameters: Float[np.ndarray, "k 2"]
    ) -> Float[np.ndarray, " k"]:
        step, size = epsilon() ** (1 / 3) / 5 / self.span, self.batch_size
        both, settled = (
            np.append(frequencies + step, frequencies - step),
            np.tile(parameters, (2, 1)),
        )
        found = [
            self._rate_batch(both[first:][:size], settled[first:][:size])[0]
            for first in range(0, len(both), size)
        ]
        ahead, behind = np.split(np.concatenate(found), 2)
        return (ahead - behind) / (2 * step)

    def _rate_batch(self, frequencies: np.ndarray, settled: np.ndarray) -> tuple[np.ndarray, ...]:
        """Phases are reduced in float64."""
        cycles, count = np.outer(frequencies, self.t), len(frequencies)
        phases = (cycles - np.floor(cycles)).astype(real_dtype())
        orders = np.argsort(phases, stable=True).astype(np.int32)
        foldings = [pad(x, self.batch_size) for x in (phases, orders, settled.astype(real_dtype()))]
        (values, parameters), codes = jax.device_get(
            _rate(self.operator, self.data, np.int32(count), *foldings)
        )
        return tuple(x[:count] for x in (values.astype(np.float64), parameters, codes))


@jit_on_views
def _rate(operator: Operator, data: Data, count: Array, *foldings: Array) -> WithStatus:
    """`best_evidence` for at least the first `count` foldings."""

    def rate_one(folding: tuple[Array, ...]) -> WithStatus:
        found, code = best_evidence(operator, data, *folding)
        return WithStatus(found, as_array_code(code))

    # Where a whole loop becomes one kernel, it compiles a third faster than a batch, and can stop.
    if runs_long_loops_well():
        return scan_first(count, lambda _, folding: (None, rate_one(folding)), None, foldings)[1]
    return jax.vmap(rate_one)(foldings)


def _message(code: Code) -> str:
    if code == Code.BAD_OPERATOR:
        return str(Status(np.asarray(code.value)).message)
    return _MESSAGES.get(code, _NO_EVIDENCE)


def _traced(operator: Operator, series: Series, periods: Leaf, has_traced_times: bool) -> Array:
    data, code = _data(series), fail_unless(jnp.asarray(series.is_valid), Code.BAD_PARAMETER)
    change = detach_if_failed(as_real(change_of_unit(operator, series)), code)

    def from_phase(phase: Array) -> Array:
        return log_evidence(operator, data, phase) + change

    def from_period(period: Array) -> Array:
        clock, t = Clock(period, False), jnp.where(series.counts, as_real(series.t), 0)
        # Traced times were rounded before their middle was taken from them.
        reach = jnp.max(jnp.abs(t)) + (jnp.abs(series.middle) if has_traced_times else 0)
        is_valid = data.is_valid & clock.is_valid & clock.resolves(reach)
        return log_evidence(operator, data._replace(is_valid=is_valid), clock.phase(t)) + change

    batch_size = _batch_size(operator, len(series.t))
    if is_known(series.t, periods):
        return _in_batches(from_phase, as_real(np.outer(1 / periods, series.t) % 1), batch_size)
    return _in_batches(from_period, as_real(periods), batch_size)


def _in_batches(function: Callable[[Array], Array], rows: Array, batch_size: int) -> Array:
    """Padding the last batch spares it a program of its own."""
    batch_size = min(batch_size, len(rows))
    index = np.minimum(np.arange(len(rows) + -len(rows) % batch_size), len(rows) - 1)
    batches = rows[index.reshape(-1, batch_size)]
    return jax.lax.map(jax.checkpoint(jax.vmap(function)), batches).reshape(-1)[: len(rows)]


def _data(series: Series) -> Data:
    xp = namespace(series)
    weights, errors = series.counts.astype(series.y.dtype), None
    if series.yerr is not None:
        # Error bars below the data's own rounding would leave the range of the precision.
        yerr = xp.where(series.counts, xp.maximum(series.yerr, 8 * epsilon() ** 0.75), 1)
        weights, errors, _ = with_errors(weights, yerr)
    data = Data(series.y, weights, errors, xp.asarray(series.is_valid))
    return jax.tree.map(lambda x: x if x.dtype == bool else x.astype(real_dtype()), data)


def _batch_size(operator: Operator, size: int) -> int:
    batch_size = max(1, min(64, _POINTS_AT_ONCE // size))
    if as_polynomial(operator) is None:
        return max(1, min(batch_size, _MATRIX_ENTRIES_AT_ONCE // size**2))
    return batch_size
