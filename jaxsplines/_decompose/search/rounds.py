"""A sum of parts under a cost of the residual, by way of pseudo-data as in `../robust.py`.

The fit minimises Σ precision · rho(y - z) / c plus the parts' penalties, where c is the mean of ψ'.
If the white noise is given, c is left out. REML on the pseudo-data and this fit take turns.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._costs.base import Residual
from ..._jax.arrays import Leaf, as_real, safe_divide, safe_sqrt
from ..._jax.control import cond, scan
from ..._jax.reductions import max_abs, total
from ..._jax.status import OK, Code, as_array_code, fail_unless, first_failure
from ..._model.newton import is_still
from ..._selection.calibration import Calibration, calibrate, layout_of, with_scale
from ..._selection.outliers import OutlierReport
from ..model.interface import WHITE
from ..model.peak import peak_of_channels
from .deviances import Gaussian
from .optimum import optimum
from .scored import Optimum, Region

_MOST_ROUNDS = 16
# Changes in the cost's scale from round to round.
_SETTLED, _ADRIFT = 0.01, 0.3
# In spreads of the data: where the first round clips them.
_FIRST_REACH = 1.0
# A white noise this many times the robust scale has been raised by outliers.
_LOOSE = 1.5
# The cost acts on the white noise alone, and an outlier drags the other parts the further the less
# of it there is. So it keeps this share of the variance of a left-out residual.
LEAST_WHITE = 0.3


class _Round(NamedTuple):
    """`z` is the fit at these parameters, and `floor` the least white noise for the next.

    Attributes:
        pace: The share of the way to a new scale that was taken; negative on the way down.
    """

    pseudo_data: Float[Array, "m c"]
    z: Float[Array, "m c"]
    parameters: Float[Array, " d"]
    is_trend_limited: Array
    calibration: Calibration
    floor: Float[Array, ""]
    code: Array
    change: Float[Array, ""]
    pace: Float[Array, ""]


def fit_robustly(
    gaussian: Gaussian,
    cost: Residual,
    region: Region,
    phase: Float[Array, " m"],
    unit: Leaf | None,
    searches: bool,
) -> tuple[Optimum, Calibration]:
    """The Gaussian model of the pseudo-data, once its parameters and the fit agree."""
    parts, y, noise = gaussian.parts, gaussian.y, gaussian.noise
    layout = layout_of(y, noise.weights > 0, phase, unit)
    count = total(as_real(noise.weights > 0))

    def for_pseudo_data(pseudo_data: Array, gain: Array) -> Gaussian:
        weights = noise.weights * jnp.where(region.is_free[WHITE], 1, gain)
        return gaussian.replace(y=pseudo_data, noise=noise._replace(weights=weights))

    def take_turns(last: _Round) -> _Round:
        deviance = for_pseudo_data(last.pseudo_data, last.calibration.gain)
        low = region.low.at[WHITE].max(last.floor)
        is_warm = region.is_warm | (last.calibration.sigma < np.inf)
        start = jnp.where(region.is_free, jnp.maximum(last.parameters, low), region.start)
        warm = region._replace(
            start=start, is_warm=is_warm, is_trend_limited=last.is_trend_limited, low=low
        )
        chosen, is_trend_limited = (
            optimum(deviance, warm) if searches else (deviance(start), last.is_trend_limited)
        )
        found, leverages, _ = chosen.derived
        shrinkage = safe_sqrt(jnp.where(found.precisions > 0, 1 - leverages, 0))
        left_out = (
            y - last.pseudo_data + safe_divide(found.a, (found.precisions * shrinkage**2)[:, None])
        )
        share = jnp.sum(shrinkage**2) / count
        # The scale must suit the white noise as it will be, once it is raised to its floor.
        lift = jnp.where(
            region.is_free[WHITE], safe_sqrt(jnp.maximum(safe_divide(LEAST_WHITE, share), 1)), 1
        )
        shrinkage = jnp.minimum(lift * shrinkage, 1)
        new = calibrate(cost, shrinkage[:, None] * left_out, found.precisions, layout, shrinkage)
        new, pace = _damped(new, last)

        floor = jax.lax.stop_gradient(safe_divide(LEAST_WHITE * chosen.parameters[WHITE], share))
        parameters = chosen.parameters.at[WHITE].max(jnp.where(region.is_free[WHITE], floor, 0))
        precisions = for_pseudo_data(y, new.gain).noise.precisions(parameters)
        # Outliers that the last round let through must not hold up the next round's noise.
        excess = jax.lax.stop_gradient(count / (total(precisions) * (_LOOSE * new.sigma) ** 2))
        floor /= jnp.maximum(excess, 1)
        scaled = with_scale(cost, new.sigma if unit is None else new.sigma * unit)
        arguments = parts, parameters, scaled, y, precisions / new.gain, unit
        (a, z, *_), code = peak_of_channels(*arguments, chosen.code)
        pseudo_data = jnp.where(
            code == OK, z + safe_divide(a, precisions[:, None]), last.pseudo_data
        )
        ratios = jnp.stack([new.sigma / last.calibration.sigma, new.gain / last.calibration.gain])
        is_falling = searches & (parameters[WHITE] < last.parameters[WHITE] / 2) & (excess > 1)
        change = jnp.maximum(max_abs(ratios - 1), jnp.where(is_falling, 2 * _SETTLED, 0))
        change = jnp.where(code == OK, change, 0)
        return _Round(
            pseudo_data,
            z,
            parameters,
            is_trend_limited,
            new,
            floor,
            as_array_code(code),
            change,
            pace,
        )

    def maybe(last: _Round, _: None) -> tuple[_Round, None]:
        return cond(last.change < _SETTLED, lambda last: last, take_turns, last), None

    no, reach = jnp.asarray(False), _FIRST_REACH * layout.spread
    clipped = jnp.clip(y, layout.tamed - reach, layout.tamed + reach)
    first = _Round(
        jnp.where(layout.neighbours.recurring(y - clipped, count), y, clipped),
        y,
        region.start,
        region.is_trend_limited,
        Calibration(as_real(np.inf), as_real(1), OutlierReport(no, no)),
        as_real(0),
        as_array_code(OK),
        as_real(1),
        as_real(0),
    )
    # A scan, unlike a while loop, has reverse-mode derivatives.
    end = scan(maybe, first, length=_MOST_ROUNDS)[0]
    scored = for_pseudo_data(end.pseudo_data, end.calibration.gain)(end.parameters)
    fitted = jnp.where(noise.weights[:, None] > 0, scored.derived.found.fitted, 0)
    holds = is_still(fitted, end.z, max_abs(end.pseudo_data)) & (end.change < _ADRIFT)
    code = first_failure(end.code, scored.code, fail_unless(holds, Code.NOT_CONVERGED))
    return Optimum(scored._replace(code=code), end.is_trend_limited), end.calibration


def _damped(new: Calibration, last: _Round) -> tuple[Calibration, Float[Array, ""]]:
    """A run of outliers may raise the scale, and then be no run. So each turn halves the pace."""
    is_first = last.calibration.sigma == np.inf
    old = jax.tree.map(lambda a, b: jnp.where(is_first, a, b), new, last.calibration)
    way = jnp.sign(jax.lax.stop_gradient(new.sigma - old.sigma))
    pace = jnp.where(last.pace == 0, 1, jnp.abs(last.pace)) * jnp.where(way * last.pace < 0, 0.5, 1)
    sigma, gain = (a * (b / a) ** pace for a, b in zip(old[:2], new[:2], strict=True))
    return Calibration(sigma, gain, new.report), way * pace
