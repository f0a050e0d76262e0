"""The marginal likelihood of folded data, at its best amplitude and noise level.

It is the search of `smooth`, with its criteria. Ranking needs the maximum only to a tenth, for many
foldings side by side, so there are fewer starts and a coarser finish.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._api.modelling import make_model
from .._inputs.known import namespace
from .._jax.arrays import Leaf, as_real, epsilon
from .._jax.reductions import total
from .._jax.status import StatusCode, WithStatus, detach_if_failed, first_failure, nan_if_failed
from .._measurements.blocks import Points
from .._model.likelihood import RowTotals
from .._model.model import Model
from .._model.prepare import prepare
from .._operators.algebra import Operator, null_harmonics
from .._selection.criteria import Reml, RemlWithScatter, StatedErrors, tie_break
from .._selection.gaussian import rounding_floor
from .._selection.lam_range import log_lam_range
from .._selection.scatter import largest_inflation
from .._selection.search import Box, Criterion, Trial, search
from .._selection.smoothing import arranged_errors
from .._solvers.interface import Design
from .series import Series

_STARTS = 20
# The last stencil is this share of the first.
_FINEST = 0.2
# Few are needed, unless the scatter lies far below its start, as very unequal errors allow.
_MOST_ROUNDS = 30
# In log(1 + scatter). With it, those rounds reach that far however many the points are.
_LEAST_STRIDE = 0.4
# The noise variance that sets the weights of the starts, where the data have a size of 1.
_FIRST_NOISE = 0.1


class Data(NamedTuple):
    """The parts of a `Series` that do not depend on the period, in the working precision."""

    y: Float[Leaf, "m ..."]
    weights: Float[Leaf, " m"]
    errors: StatedErrors | None
    is_valid: Bool[Leaf, ""]


class ProperNullSpace(RemlWithScatter):
    """A flat prior on a sinusoid would reward, without bound, the periods that hide it.

    So such null modes get a variance of 1, the square of the data's size.
    """

    def completed(self, model: Model[Design], scale: Array) -> Model[Design]:
        return model.replace(gamma2=scale)


def log_evidence(operator: Operator, data: Data, phase: Float[Leaf, " m"]) -> Array:
    """log p(y) in the series's unit, with its first derivatives. NaN if it cannot be found."""
    criterion, box, finest, code = _posed(operator, data, phase, None)
    # At a maximum, the parameters' own movement adds nothing to the first derivative.
    best = search(*jax.lax.stop_gradient((criterion, box, finest)), _MOST_ROUNDS)
    return nan_if_failed(-_deviance(criterion(best.x, False)) / 2, first_failure(code, best.code))


def change_of_unit(operator: Operator, series: Series) -> Float[Leaf, ""]:
    """What log p(y) gains in the data's own unit. It is large, so float32 must not see it early."""
    n_flat = len(null_harmonics(operator)) if _has_flat_prior(operator) else 0
    n_spare = namespace(series).sum(series.counts.astype(series.y.dtype)) - n_flat
    return -series.y[0].size * (n_spare * series.log_unit + series.log_shrinkage)


def best_evidence(
    operator: Operator, data: Data, phase: Array, order: Array, settled: Array
) -> WithStatus[tuple[Array, Array]]:
    """The same without derivatives, and the two parameters that give it.

    Args:
        order: Sorts the phases.
        settled: Parameters to use, or NaN to search for them.
    """
    criterion, box, finest, code = _posed(operator, data, phase, order)
    best = search(criterion, box, finest, _MOST_ROUNDS, settled[: len(box.low)])
    code = first_failure(code, best.code)
    value = nan_if_failed(-_deviance(best) / 2, code)
    return WithStatus((value, jnp.pad(best.x, (0, 2 - len(best.x)))), code)


def _has_flat_prior(operator: Operator) -> bool:
    return null_harmonics(operator) in ((), (0,))


def _deviance(trial: Trial) -> Array:
    """The trial's value without its tie-breaks."""
    return trial.value - tie_break(trial.x[0], jnp.sum(trial.x[1:]))


def _posed(
    operator: Operator, data: Data, phase: Leaf, order: Array | None
) -> tuple[Criterion, Box, Array, StatusCode]:
    """The search for one folding, its last stencil's half-width, and the input's status."""
    is_flat = _has_flat_prior(operator)
    given = make_model(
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
    if order is not None:  # Then the front end has made the phases and checked the data.
        hints = given.term.hints._replace(has_constant_sites=True, has_constant_data=True)
        given = given.replace(term=given.term.replace(order=order, hints=hints))
    model = prepare(given)
    errors = detach_if_failed(data.errors, model.code)
    if errors is not None:
        errors = arranged_errors(errors, given.term.blocks, model.term)
    elif not is_flat:
        errors = StatedErrors(as_real(64 * epsilon() ** 1.5), as_real(1))
    return *_criterion(model, errors, is_flat), model.code


def _criterion(
    model: Model[Design], errors: StatedErrors | None, is_flat: bool
) -> tuple[Criterion, Box, Array]:
    low, high = (end[None] for end in log_lam_range(model))
    box = Box.gridded(low, high, (_STARTS,), 1.0)
    if errors is None:
        criterion = Reml(model, RowTotals.of(model.weights), rounding_floor(model, 1.0))
        return criterion, box, _FINEST * box.widest
    level = jnp.log1p(_FIRST_NOISE / errors.variance)
    spread = jnp.clip(3 / jnp.sqrt(total(as_real(model.weights > 0))), 0.05, 0.7)
    finest = _FINEST * jnp.append(box.widest, spread)
    box = Box(
        jnp.pad(low, (0, 1)),
        jnp.append(high, jnp.maximum(largest_inflation(model, errors), 2)),
        jnp.concatenate([box.starts, jnp.full_like(box.starts, level)], axis=-1),
        jnp.append(box.widest, jnp.maximum(spread, _LEAST_STRIDE)),
    )
    return (RemlWithScatter if is_flat else ProperNullSpace)(model, errors), box, finest
