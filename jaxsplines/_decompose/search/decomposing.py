"""All that `decompose` computes, as one program: check, search, and condition on the data."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._costs.base import Residual
from ..._inputs.callables import Wrapped
from ..._jax.arrays import Leaf, as_real
from ..._jax.autodiff import isolated
from ..._jax.module import LightModule
from ..._jax.reductions import max_abs, total
from ..._jax.status import (
    OK,
    Code,
    StatusCode,
    WithStatus,
    as_array_code,
    fail_unless,
    first_failure,
)
from ..._kernels.continuity import check_continuous
from ..._measurements.blocks import Points
from ..._model.newton import in_working_precision
from ..._selection.calibration import Calibration
from ..model.interface import TIMESCALE, Parts, Truncation, Unprepared
from .deviances import Fitted, Gaussian, Laplace, WhiteNoise
from .optimum import optimum
from .region import region_for
from .rounds import fit_robustly

# As for `Spectral`: the largest error allowed in the fit, as a share of the range of its values.
_TOLERANCE = 1e-3
_LIKELIHOOD_TOLERANCE = 0.1
# Data that are predicted this well have no noise, and so a likelihood that only rounding bounds.
_NOISELESS = 1e-3


class SeriesModel(LightModule):
    """The data, and all that is assumed of them.

    Attributes:
        parameters: A free one holds its start, or NaN.
        turns: How many periods of each cycle the data span.
        unit: What y was divided by.
        leniency: A factor on what truncation may cost.
        code: What is wrong with the input, if anything.
        is_trend_limited: If `parameters` are those of an earlier result, that result's flag.
    """

    parts: Unprepared
    y: Float[Leaf, "m c"]
    noise: WhiteNoise
    parameters: Float[Leaf, " d"]
    is_free: Bool[Leaf, " d"]
    cost: Wrapped | None
    turns: Float[Leaf, " cycle"]
    unit: Float[Leaf, ""]
    leniency: Float[Leaf, ""]
    code: StatusCode
    is_trend_limited: Bool[Leaf, ""] = eqx.field(default_factory=lambda: np.zeros((), bool))


class Decomposed(NamedTuple):
    """The posterior at the chosen parameters.

    Attributes:
        excess: What the omitted modes change, as multiples of what is tolerated.
        error: An estimate of what truncation has cost the fit.
        is_trend_limited: Whether the most likely trend would have run away in gaps and forecasts,
            so that the search held its scale at `SLOW_TREND`.
    """

    parts: Parts
    fitted: Fitted
    deviance: WithStatus[Float[Array, "..."]]
    excess: Float[Array, "... cycle doubling"]
    error: Float[Array, "..."]
    calibration: Calibration | None
    is_trend_limited: Bool[Array, "..."]
    code: Int[Array, "..."]


def decompose_model(model: SeriesModel, searches: bool) -> Decomposed:
    """`searches` is False if no parameter is free."""
    return isolated(
        lambda model: _decomposed(_checked(model), searches), model, lambda found: found.code == OK
    )


def _decomposed(model: SeriesModel, searches: bool) -> Decomposed:
    weights, cost = model.noise.weights, model.cost
    parts, of_parts = model.parts.prepare(weights > 0)
    count = total(as_real(weights > 0))
    of_count = fail_unless(
        count > parts.n_flat if searches else count >= parts.n_flat, Code.TOO_FEW
    )
    code = first_failure(of_count, model.code, of_parts)
    is_likelihood = cost is not None and not isinstance(cost.unwrap(), Residual)
    turns = jax.lax.stop_gradient(jnp.min(model.turns))
    is_trend_limited = jnp.asarray(model.is_trend_limited)
    region = region_for(
        parts, model.parameters, model.is_free, is_trend_limited, count, turns, not is_likelihood
    )
    region = region._replace(
        is_free=region.is_free & (code == OK), most_dof=model.y.shape[1] * region.most_dof
    )

    deviance, calibration = Gaussian(parts, model.y, model.noise), None
    if cost is not None and is_likelihood:
        deviance = Laplace(parts, model.y[:, 0], weights, cost)
    if cost is not None and isinstance(deviance, Gaussian):
        # Outliers are told from features by their neighbours in the slowest cycle.
        phase = model.parts.rows.phases[:, jnp.argmin(model.turns)] % 1
        arguments = deviance, cost.unwrap(), region, phase, model.unit
        (scored, is_trend_limited), calibration = fit_robustly(*arguments, searches)
    elif searches:
        scored, is_trend_limited = optimum(deviance, region)
    else:
        scored = deviance(region.start)

    truncation, error = _truncation(*jax.lax.stop_gradient((parts, scored.derived)))
    is_noiseless = _left_out_variance(scored.derived) < _NOISELESS**2
    excess = jnp.maximum(truncation.of_values, jnp.where(is_noiseless, 0, truncation.of_likelihood))
    of_likelihood = fail_unless(truncation.of_likelihood[:, 0] <= model.leniency, Code.TRUNCATED)
    is_finite = jnp.isfinite(scored.deviance)
    code = first_failure(
        code,
        scored.code,
        fail_unless(is_finite, Code.SINGULAR),
        fail_unless(excess[:, 0] <= model.leniency, Code.TRUNCATED),
    )
    return Decomposed(
        parts,
        scored.derived,
        WithStatus(scored.deviance, of_likelihood),
        excess,
        error,
        calibration,
        is_trend_limited,
        as_array_code(code),
    )


def _checked(model: SeriesModel) -> SeriesModel:
    """With the status of what was traced, and with numbers that are finite."""
    rows, (weights, stated), parameters = model.parts.rows, model.noise, as_real(model.parameters)
    counts, is_finite = (weights > 0) & (weights < np.inf), jnp.isfinite(model.y)
    is_in_range = (parameters >= 0) & (parameters < np.inf) | model.is_free
    code = first_failure(
        model.code,
        fail_unless((weights >= 0) & (weights < np.inf), Code.BAD_PARAMETER),
        fail_unless(is_in_range & ~(parameters[TIMESCALE] == 0), Code.BAD_PARAMETER),
        fail_unless(jnp.all(is_finite, axis=1) & rows.is_finite() | ~counts, Code.NOT_FINITE),
        *(check_continuous(one, (Points(rows.time),)) for one in model.parts.operators),
    )
    return model.replace(
        parts=model.parts.replace(rows=rows.cleaned()),
        y=jnp.where(counts[:, None] & is_finite, model.y, 0),
        noise=WhiteNoise(jnp.where(counts, weights, 0), jnp.where(counts, stated, 0)),
        parameters=jnp.where(is_in_range, parameters, 1),
        cost=None if model.cost is None else in_working_precision(model.cost),
        code=code,
    )


def _truncation(parts: Parts, fitted: Fitted) -> tuple[Truncation, Float[Array, ""]]:
    found = fitted.found
    of_values, of_likelihood = parts.truncation(found)
    counts = found.precisions[:, None] > 0
    middle = jnp.sum(jnp.where(counts, found.fitted, 0), axis=0) / total(as_real(counts))
    # The data have a size of 1, and a fit that is all but flat is not held to its own range.
    extent = jnp.maximum(2 * max_abs(jnp.where(counts, found.fitted - middle[None], 0)), 0.1)
    error = jnp.linalg.norm(of_values[:, 0])
    shares = of_values * len(of_values) ** 0.5 / (_TOLERANCE * extent)
    return Truncation(shares, of_likelihood / _LIKELIHOOD_TOLERANCE), error


def _left_out_variance(fitted: Fitted) -> Float[Array, ""]:
    """One over the mean of P's diagonal."""
    precisions = fitted.found.precisions
    return total(as_real(precisions > 0)) / total(precisions * (1 - fitted.leverages))
