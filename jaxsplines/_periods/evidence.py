"""The evidence for a period in white noise: a spline's marginal likelihood on the folded data.

It is maximised over λ and the noise by the search of `smooth`, with the same criteria. Comparing
periods needs that maximum only to about a tenth, so there are fewer starts and a coarser finish.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._api.modelling import make_model
from .._api.status import Status
from .._data.weights import split_error_bars
from .._inputs.known import is_known, jit_on_views, namespace
from .._jax.arrays import Leaf, as_real, epsilon, real_dtype
from .._jax.devices import runs_long_loops_well
from .._jax.loops import scan_first
from .._jax.padding import pad, padded_size
from .._jax.reductions import total
from .._jax.status import (
    Code,
    StatusCode,
    WithStatus,
    as_array_code,
    detach_if_failed,
    first_failure,
    nan_if_failed,
)
from .._measurements.blocks import Points
from .._model.likelihood import RowTotals
from .._model.model import Model
from .._model.prepare import prepare
from .._operators.algebra import Operator, as_polynomial, require_operator
from .._operators.base import null_harmonics
from .._selection.criteria import Reml, RemlWithScatter, StatedErrors, tie_break
from .._selection.gaussian import largest_inflation, rounding_floor
from .._selection.lam_range import log_lam_range
from .._selection.search import Box, Criterion, Trial, search
from .._selection.smoothing import arranged_errors
from .._solvers.interface import Design
from .scan import with_progress
from .series import Rows, Series, standardise

# The starts in log λ, and the last stencil's width as a share of the first. With them the search
# usually ends within 0.01 of the maximum.
_STARTS, _FINEST = 20, 0.2
# With very unequal errors the scatter can lie far below its start. This many rounds reach it, with
# steps in log(1 + scatter) that may be at least this long.
_MAX_ROUNDS, _LEAST_STEP = 30, 0.4
# The noise variance that sets the weights of the starts, where the data have a size of 1.
_FIRST_NOISE = 0.1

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


class WeightedData(NamedTuple):
    """The parts of a `Series` that do not depend on the period, in the working precision."""

    y: Float[Leaf, "m ..."]
    weights: Float[Leaf, " m"]
    errors: StatedErrors | None
    is_valid: Bool[Leaf, ""]

    @staticmethod
    def of(series: Series) -> "WeightedData":
        xp = namespace(series)
        weights, errors = series.is_active.astype(series.y.dtype), None
        if series.yerr is not None:
            # Error bars below the data's own rounding would leave the range of the precision.
            yerr = xp.where(series.is_active, xp.maximum(series.yerr, 8 * epsilon() ** 0.75), 1)
            typical, weights = split_error_bars(yerr, series.is_active)
            errors = StatedErrors(typical**2, weights)
        data = WeightedData(series.y, weights, errors, xp.asarray(series.is_valid))
        return jax.tree.map(lambda x: x if x.dtype == bool else x.astype(real_dtype()), data)


class WhiteEvidence:
    """The log evidence of known rows, in their own unit, as a function of frequencies.

    Args:
        least_size: The rows are padded to at least this many, so that subsets of one data set
            share its compiled program.
    """

    def __init__(self, operator: Operator, rows: Rows, progress: bool, least_size: int = 0):
        self.operator, self.rows, self.progress = operator, rows, progress
        self.series = standardise(rows)
        self.size = padded_size(max(len(self.series.t), least_size), smallest=32)
        self._data = jax.device_put(
            jax.tree.map(
                lambda x: pad(x, self.size, 0) if x.ndim else x, WeightedData.of(self.series)
            )
        )

    def of(self, rows: Rows) -> "WhiteEvidence":
        """The evidence of other rows, which are no more than these."""
        return WhiteEvidence(self.operator, rows, self.progress, self.size)

    def __call__(self, frequencies: Float[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
        """NaN where a frequency fails. At zero all rows share a phase, so there is no cycle."""
        t, n_slots = pad(self.series.t, self.size, 0), batch_size(self.operator, self.size)
        batches = []
        for first in with_progress(range(0, len(frequencies), n_slots), "ranking", self.progress):
            cycles = np.outer(frequencies[first:][:n_slots], t)  # In float64.
            phases, count = (cycles - np.floor(cycles)).astype(real_dtype()), len(cycles)
            orders = np.argsort(phases, stable=True).astype(np.int32)
            foldings = pad(phases, n_slots), pad(orders, n_slots)
            results = _evidence_of_batch(self.operator, self._data, np.int32(count), foldings)
            batches.append([x[:count] for x in jax.device_get(results)])
        values, codes = map(np.concatenate, zip(*batches, strict=True))
        if codes.all():
            if codes[0] == Code.BAD_OPERATOR.value:
                raise ValueError(str(Status(np.asarray(codes[0])).message))
            raise ValueError(_MESSAGES.get(Code(codes[0]), _NO_EVIDENCE))
        return values.astype(np.float64) + change_of_unit(self.operator, self.series)


def checked_operator(operator: Operator) -> Operator:
    """The operator as a polynomial if it is one, which cannot be told once it is traced."""
    require_operator(operator)
    if is_known(operator.order) and not operator.order > 0.5:
        raise ValueError(
            f"operator has order {float(operator.order):g}, but samples need an order above 0.5; "
            "use a smoother one, such as js.D"
        )
    polynomial = as_polynomial(operator)
    return operator if polynomial is None else polynomial


def batch_size(operator: Operator, n_rows: int) -> int:
    """The periods to take at once: up to 4,096 rows in all, or 2²² entries of dense matrices."""
    most = 64 if as_polynomial(operator) is not None else min(64, 2**22 // n_rows**2)
    return max(1, min(most, 4096 // n_rows))


def change_of_unit(operator: Operator, series: Series) -> Float[Leaf, ""]:
    """What log p(y) gains in the data's own unit. It is large, so float32 must not see it early."""
    n_flat = len(null_harmonics(operator)) if _has_flat_prior(operator) else 0
    residual_dof = namespace(series).sum(series.is_active.astype(series.y.dtype)) - n_flat
    return -series.y[0].size * (residual_dof * series.log_unit + series.log_divisors)


def log_evidence(operator: Operator, data: WeightedData, phase: Float[Leaf, " m"]) -> Array:
    """log p(y) in the series's unit, with its first derivatives. NaN if it cannot be found."""
    criterion, box, finest, code = _search_problem(operator, data, phase, None)
    # At a maximum, the parameters' own movement adds nothing to the first derivative.
    best = search(*jax.lax.stop_gradient((criterion, box, finest)), _MAX_ROUNDS)
    return _evidence_of_trial(criterion(best.x, False), first_failure(code, best.code))


@jit_on_views
def _evidence_of_batch(
    operator: Operator, data: WeightedData, count: Array, foldings: tuple[Array, Array]
) -> WithStatus[Array]:
    """`log_evidence` without derivatives, for the first `count` pairs (phases, their order)."""

    def evidence(folding: tuple[Array, Array]) -> WithStatus[Array]:
        criterion, box, finest, code = _search_problem(operator, data, *folding)
        best = search(criterion, box, finest, _MAX_ROUNDS)
        code = first_failure(code, best.code)
        return WithStatus(_evidence_of_trial(best, code), as_array_code(code))

    # Where a whole loop becomes one kernel, it compiles a third faster than a batch, and can stop.
    if runs_long_loops_well():
        return scan_first(count, lambda _, folding: (None, evidence(folding)), None, foldings)[1]
    return jax.vmap(evidence)(foldings)


def _evidence_of_trial(trial: Trial, code: StatusCode) -> Array:
    deviance = trial.value - tie_break(trial.x[0], jnp.sum(trial.x[1:]))
    return nan_if_failed(-deviance / 2, code)


class _ProperNullSpace(RemlWithScatter):
    """REML in which the operator's null modes have a variance of 1, the data's size squared.

    A flat prior on a sinusoid would reward, without bound, the periods that fold it to one phase.
    """

    def completed(self, model: Model[Design], scale: Array) -> Model[Design]:
        return model.replace(gamma2=scale)


def _has_flat_prior(operator: Operator) -> bool:
    return null_harmonics(operator) in ((), (0,))


def _search_problem(
    operator: Operator, data: WeightedData, phase: Leaf, order: Array | None
) -> tuple[Criterion, Box, Array, StatusCode]:
    """For one folding: the criterion, its box, the last stencil's half-width, and any bad input."""
    is_flat = _has_flat_prior(operator)
    unprepared = make_model(
        operator,
        (Points(phase),),
        data.y,
        data.weights,
        np.ones(()),
        np.asarray(0.0 if is_flat else 1.0),
        is_valid=data.is_valid,
        may_pad=False,
        may_centre=False,
        keeps_weights=False,
    )
    if order is not None:  # Then the phases were made and the data were checked on the host.
        hints = unprepared.term.hints._replace(has_known_positions=True, has_known_finite_data=True)
        unprepared = unprepared.replace(term=unprepared.term.replace(order=order, hints=hints))
    model = prepare(unprepared)
    errors = detach_if_failed(data.errors, model.code)
    if errors is not None:
        errors = arranged_errors(errors, unprepared.term.blocks, model.term)
    elif not is_flat:  # The scale cannot be profiled out, so all the noise is searched as scatter.
        errors = StatedErrors(as_real(64 * epsilon() ** 1.5), as_real(1))

    low, high = (end[None] for end in log_lam_range(model))
    box = Box.gridded(low, high, (_STARTS,), 1.0)
    if errors is None:
        criterion = Reml(model, RowTotals.of(model.weights), rounding_floor(model, 1.0))
        return criterion, box, _FINEST * box.widest, model.code

    # The second parameter is log(1 + scatter), whose standard error is about √(2 / rows).
    first_scatter = jnp.log1p(_FIRST_NOISE / errors.variance)
    width = jnp.clip(3 / jnp.sqrt(total(as_real(model.weights > 0))), 0.05, 0.7)
    finest = _FINEST * jnp.append(box.widest, width)
    box = Box(
        jnp.pad(low, (0, 1)),
        jnp.append(high, jnp.maximum(largest_inflation(model, errors), 2)),
        jnp.concatenate([box.starts, jnp.full_like(box.starts, first_scatter)], axis=-1),
        jnp.append(box.widest, jnp.maximum(width, _LEAST_STEP)),
    )
    criterion = (RemlWithScatter if is_flat else _ProperNullSpace)(model, errors)
    return criterion, box, finest, model.code
