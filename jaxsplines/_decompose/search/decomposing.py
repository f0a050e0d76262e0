"""All that `decompose` computes, as one program: check, search, and condition on the data."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._costs.base import family_of
from ..._inputs.callables import Wrapped
from ..._jax.arrays import Leaf, as_real, epsilon, in_working_precision, safe_divide
from ..._jax.autodiff import with_gradient_if_valid
from ..._jax.module import Record
from ..._jax.reductions import max_abs, total
from ..._jax.series import frequencies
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
from ..._operators.base import spectrum
from ..._selection.calibration import Calibration
from ..model.interface import TIMESCALE, Parts, Truncation, Unprepared
from .deviances import Fitted, GaussianDeviance, LaplaceDeviance, WhiteNoise
from .optimum import optimum
from .robust import fit_robustly
from .scoring import Region, negligible_variance

# The most that omitted modes may change the fit, as a share of its range, as for `Spectral`.
_TOLERANCE = 1e-3
# The most that they may change the likelihood: far less than would sway a comparison of models.
_LIKELIHOOD_TOLERANCE = 0.1
# The largest variance of a part, for data of size 1. It only keeps the search from overflowing.
_LARGEST_VARIANCE = 1e12
# The shortest timescale of red noise, in short gaps between times. Beside white noise, the data
# could not tell a shorter one from it. Without white noise, the red must be able to become white.
_SHORTEST_TIMESCALE, _SHORTEST_WITHOUT_WHITE = 0.7, 0.02
# The longest timescale, in spans of the data. Red noise is then a random walk.
_LONGEST_TIMESCALE = 30.0
# A trend may have this many degrees of freedom, however few cycles the data span.
_LEAST_TREND_DOF = 30.0


class SeriesModel(Record):
    """The data of a time series, and all that is assumed of them.

    Attributes:
        parameters: A free one holds its start, or NaN for the default start.
        n_periods: How many periods of each cycle the data span.
        unit: What y was divided by.
        truncation_allowance: The factor by which truncation may exceed its tolerances.
        is_trend_limited: If `parameters` are those of an earlier result, that result's flag.
    """

    parts: Unprepared
    y: Float[Leaf, "m c"]
    noise: WhiteNoise
    parameters: Float[Leaf, " d"]
    is_free: Bool[Leaf, " d"]
    cost: Wrapped | None
    n_periods: Float[Leaf, " cycle"]
    unit: Float[Leaf, ""]
    truncation_allowance: Float[Leaf, ""]
    code: StatusCode
    is_trend_limited: Bool[Leaf, ""] = eqx.field(default_factory=lambda: np.zeros((), bool))


class Decomposed(NamedTuple):
    """The posterior at the chosen parameters.

    Attributes:
        error_ratio: What the omitted modes change, as multiples of what is tolerated.
        error: An estimate of the error that truncation causes in the fit.
        is_trend_limited: Whether the most likely trend would have run away in gaps and forecasts,
            so that the search held its scale at `SLOW_TREND`.
    """

    parts: Parts
    fitted: Fitted
    deviance: WithStatus[Float[Array, "..."]]
    error_ratio: Float[Array, "... cycle doubling"]
    error: Float[Array, "..."]
    calibration: Calibration | None
    is_trend_limited: Bool[Array, "..."]
    code: Int[Array, "..."]


def decompose_model(model: SeriesModel, searches: bool) -> Decomposed:
    """The posterior at the most likely parameters. `searches` is False if none of them is free."""
    return with_gradient_if_valid(
        lambda model: _decomposed(_checked(model), searches), model, lambda fit: fit.code == OK
    )


def _decomposed(model: SeriesModel, searches: bool) -> Decomposed:
    weights, cost = model.noise.weights, model.cost
    parts, parts_code = model.parts.prepare(weights > 0)
    count = total(as_real(weights > 0))
    has_enough = count > parts.n_flat if searches else count >= parts.n_flat
    code = first_failure(fail_unless(has_enough, Code.TOO_FEW), model.code, parts_code)
    is_likelihood = cost is not None and family_of(cost.unwrap()).is_likelihood
    region = _region(model, parts, count, has_white_noise=not is_likelihood)
    region = region._replace(is_free=region.is_free & (code == OK))

    gaussian, calibration = GaussianDeviance(parts, model.y, model.noise), None
    if cost is None:
        best = optimum(gaussian, region, searches)
    elif is_likelihood:
        best = optimum(LaplaceDeviance(parts, model.y[:, 0], weights, cost), region, searches)
    else:
        # Outliers are told from features by their neighbours in the slowest cycle.
        phases = model.parts.rows.phases[:, jnp.argmin(model.n_periods)] % 1
        best, calibration = fit_robustly(
            gaussian, cost.unwrap(), region, phases, model.unit, searches
        )
    scored, fitted = best.scored, best.scored.fitted
    assert fitted is not None

    truncation, error = _truncation(*jax.lax.stop_gradient((parts, fitted)))
    precisions = fitted.posterior.precisions
    left_out_variance = total(as_real(precisions > 0)) / total(precisions * (1 - fitted.leverages))
    allowance = model.truncation_allowance
    has_values = jnp.all(truncation.of_values[:, 0] <= allowance)
    has_likelihood = jnp.all(truncation.of_likelihood[:, 0] <= allowance)
    # Without noise, the likelihood may need more modes than are allowed. Such a fit gets its values
    # first, and is `ok` with those alone.
    is_noiseless = left_out_variance < negligible_variance()
    of_likelihood = jnp.where(is_noiseless & ~has_values, 0, truncation.of_likelihood)
    code = first_failure(
        code,
        scored.code,
        fail_unless(jnp.isfinite(scored.deviance), Code.SINGULAR),
        fail_unless(has_values & (has_likelihood | is_noiseless), Code.TRUNCATED),
    )
    return Decomposed(
        parts,
        fitted,
        WithStatus(scored.deviance, fail_unless(has_likelihood, Code.TRUNCATED)),
        jnp.maximum(truncation.of_values, of_likelihood),
        error,
        calibration,
        best.is_trend_limited,
        as_array_code(code),
    )


def _checked(model: SeriesModel) -> SeriesModel:
    """The model with the status of its values, and with harmless numbers in place of bad ones."""
    rows, (weights, stated), parameters = model.parts.rows, model.noise, as_real(model.parameters)
    is_active, is_finite = (weights > 0) & (weights < np.inf), jnp.isfinite(model.y)
    is_in_range = (parameters >= 0) & (parameters < np.inf) | model.is_free
    code = first_failure(
        model.code,
        fail_unless((weights >= 0) & (weights < np.inf), Code.BAD_PARAMETER),
        fail_unless(is_in_range & ~(parameters[TIMESCALE] == 0), Code.BAD_PARAMETER),
        fail_unless(jnp.all(is_finite, axis=1) & rows.is_finite() | ~is_active, Code.NOT_FINITE),
        *(check_continuous(one, (Points(rows.time),)) for one in model.parts.operators),
    )
    return model.replace(
        parts=model.parts.replace(rows=rows.cleaned()),
        y=jnp.where(is_active[:, None] & is_finite, model.y, 0),
        noise=WhiteNoise(jnp.where(is_active, weights, 0), jnp.where(is_active, stated, 0)),
        parameters=jnp.where(is_in_range, parameters, 1),
        cost=None if model.cost is None else in_working_precision(model.cost),
        code=code,
    )


def _region(
    model: SeriesModel, parts: Parts, count: Float[Array, ""], has_white_noise: bool
) -> Region:
    """The starts and bounds of the search, for `count` data of size 1 over a span of 1.

    Each vector holds the white noise, the trend's scale, the red noise, its timescale, and the
    scale of each cycle.
    """
    gap, operators, n_periods = jax.lax.stop_gradient(
        (parts.short_gap, parts.operators, model.n_periods)
    )
    # The scale at which each cycle has a variance of about 1.
    k = 1 + frequencies(64)
    cycles = [safe_divide(1, 2 * jnp.sum(spectrum(operator, k))) for operator in operators]
    # A trend of the scale noise · (π dof)⁴ / count has about that many degrees of freedom. The
    # first start gives it a third as many as there are data, and the second start three.
    rough, stiff = 0.1 * count**3 * (np.pi / 3) ** 4, 0.03 * (3 * np.pi) ** 4 / count
    first = as_real([0.1, rough, 0.01, 1 / count, *(0.3 * scale for scale in cycles)])
    # From the first start, a sharp cycle that is seen only twice would pass for white noise.
    second = as_real([0.03, stiff, 0.03, 10 / count, *(30 * scale for scale in cycles)])

    least, most = epsilon() / count, _LARGEST_VARIANCE
    shortest = gap * (_SHORTEST_TIMESCALE if has_white_noise else _SHORTEST_WITHOUT_WHITE)
    low = as_real([epsilon(), least, least, shortest, *(least * scale for scale in cycles)])
    high = [most, most * count**3, most, _LONGEST_TIMESCALE, *(most * scale for scale in cycles)]
    high = jnp.minimum(as_real(high), np.finfo(low.dtype).max / 1e6)

    parameters, is_free = model.parameters, model.is_free
    first = jnp.where(parameters > 0, parameters, first)
    rounding = 4 * epsilon() * count
    return Region(
        start=jnp.where(is_free, jnp.clip(first, low, high), parameters),
        second_start=jnp.where(is_free, jnp.clip(second, low, high), parameters),
        is_warm=jnp.any(is_free & (parameters > 0)) | ~jnp.any(is_free),
        is_trend_limited=jnp.asarray(model.is_trend_limited),
        low=low,
        high=high,
        is_free=is_free,
        max_trend_dof=model.y.shape[1] * jnp.maximum(jnp.min(n_periods), _LEAST_TREND_DOF),
        tolerance=jnp.maximum(jnp.clip(1e-7 * count, 1e-5, 1e-2), rounding),
        rounding=rounding,
        stated_noise=jax.lax.stop_gradient(jnp.max(model.noise.stated)),
    )


def _truncation(parts: Parts, fitted: Fitted) -> tuple[Truncation, Float[Array, ""]]:
    """What the omitted modes change, as multiples of the tolerances, and the error in the fit."""
    posterior = fitted.posterior
    of_values, of_likelihood = parts.truncation(posterior)
    is_active = posterior.precisions[:, None] > 0
    mean = jnp.sum(jnp.where(is_active, posterior.fitted, 0), axis=0) / total(as_real(is_active))
    # The data have a size of 1, and a fit that is all but flat is not held to its own range.
    extent = jnp.maximum(2 * max_abs(jnp.where(is_active, posterior.fitted - mean[None], 0)), 0.1)
    # The errors of the cycles add in quadrature.
    error_ratio = of_values * len(of_values) ** 0.5 / (_TOLERANCE * extent)
    error = jnp.linalg.norm(of_values[:, 0])
    return Truncation(error_ratio, of_likelihood / _LIKELIHOOD_TOLERANCE), error
