"""λ, the noise level and error bands for a cost of the residual.

With ψ = rho' / 2 and c the mean of ψ', a fit at λ is also the quadratic fit at λ / c to the
pseudo-data z + ψ(y - z) / c. These have no outliers, and their variance is what the fit's error
depends on, so the Gaussian criteria and bands hold for them. They depend on the fit, and so the
choice and the fit take turns.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._costs.base import Residual
from .._inputs.callables import Wrapped
from .._jax.arrays import as_real, safe_divide, safe_sqrt
from .._jax.control import cond, scan
from .._jax.reductions import max_abs
from .._jax.series import scale_rows
from .._jax.status import (
    OK,
    Code,
    StatusCode,
    as_array_code,
    fail_unless,
    first_failure,
    merge_channel_codes,
)
from .._model.model import Model
from .._model.newton import is_still, minimise
from .._model.objective import Termwise
from .._model.solved import condition
from .._model.uncertainty import leverages_of
from .._solvers.interface import Design
from .calibration import Calibration, Layout, calibrate, layout_of, with_scale
from .criteria import StatedErrors
from .gaussian import Goal, Hyperparameters, choose
from .outliers import OutlierReport, phases_of
from .smoothed import GaussianApproximation, Smoothed

_MOST_ROUNDS = 12
_SETTLED = 0.02
_NOISELESS = 1e-4


class _Round(NamedTuple):
    """The last choice, and the robust fit (a, z) at it, with the cost's own λ."""

    pseudo_data: Array
    chosen: Hyperparameters
    calibration: Calibration
    lam: Array
    a: Array
    z: Array
    code: Array
    is_settled: Array


def smooth_robustly(
    model: Model[Design], errors: StatedErrors | None, wrapped: Wrapped, goal: Goal
) -> Smoothed:
    """The Gaussian model of the pseudo-data, once the choice and the fit agree."""
    cost = wrapped.unwrap()
    layout = layout_of(model.y, model.weights > 0, phases_of(model.term), model.unit)

    def weights_at(chosen: Hyperparameters) -> Array:
        return model.weights if errors is None else errors.weights(model.weights, chosen.scatter)

    def take_turns(last: _Round) -> _Round:
        old = last.calibration
        gaussian = model.replace(y=last.pseudo_data, lam=model.lam / old.gain)
        # Without noise, only a fit that smooths all the same can keep from following an outlier.
        is_exact = old.sigma < _NOISELESS * layout.spread
        has_outlier = (
            max_abs(scale_rows(as_real(model.weights > 0), model.y - last.z)) > layout.spread / 10
        )
        chosen, code = choose(gaussian, errors, goal, ~(is_exact & has_outlier))
        weights = weights_at(chosen)
        gaussian = gaussian.replace(weights=weights, lam=chosen.lam)
        residuals, shrinkage = _studentised(gaussian, model.y)
        new = calibrate(cost, residuals, weights, layout)
        plausible = 3 * safe_divide(
            safe_sqrt(safe_divide(chosen.scale * chosen.lam, weights)), shrinkage
        )
        lam = model.lam if goal.keeps_lam else chosen.lam * new.gain
        robust = model.replace(weights=weights, lam=lam)

        def fit(y: Array, pseudo_data: Array) -> tuple[Array, Array, Array, StatusCode]:
            objective = Termwise.of(robust, with_scale(cost, model.in_unit(new.sigma)), y)
            (a, z, *_), code = minimise(objective, objective.check(), False)
            pull = safe_divide(lam * a, weights * new.gain)
            # An outlier far from other points drags the fit along, and must not lower λ by that.
            surprise, most = (
                safe_divide(pull, shrinkage**2),
                jnp.maximum(plausible, 2 * jnp.abs(pull)),
            )
            dragged = surprise - jnp.clip(surprise, -most, most)
            return jnp.where(code == OK, z + pull - dragged, pseudo_data), a, z, code

        pseudo_data, a, z, codes = model.each_channel(fit, model.y, last.pseudo_data)
        ratios = chosen.lam / last.chosen.lam, new.sigma / old.sigma, new.gain / old.gain
        is_settled = jnp.all(jnp.abs(jnp.stack(ratios) - 1) < _SETTLED) | (model.code != OK)
        code = as_array_code(first_failure(code, merge_channel_codes(codes)))
        return _Round(pseudo_data, chosen, new, lam, a, z, code, is_settled)

    def maybe(last: _Round, _: None) -> tuple[_Round, None]:
        return cond(last.is_settled, lambda last: last, take_turns, last), None

    # A scan, unlike a while loop, has reverse-mode derivatives.
    end = scan(maybe, _first_round(model, cost, goal, layout), length=_MOST_ROUNDS)[0]

    # At the cost's own λ, these weights give the noise that was chosen for the pseudo-data.
    gaussian = model.replace(lam=end.lam).failing_with(end.code)
    weights = weights_at(end.chosen) * (end.lam / end.chosen.lam)
    weights = jnp.where(gaussian.code == OK, weights, model.weights)
    pseudo_data = end.z + scale_rows(safe_divide(gaussian.lam, weights), end.a)
    solved = condition(gaussian.replace(y=pseudo_data, weights=weights))
    fitted = scale_rows(as_real(weights > 0), solved.solution.fitted)
    holds = is_still(fitted, end.z, max_abs(pseudo_data))
    solved = solved.replace(code=first_failure(solved.code, fail_unless(holds, Code.NOT_CONVERGED)))
    approximation = GaussianApproximation(excess=model.y - pseudo_data, sigma=end.calibration.sigma)
    return Smoothed(solved, end.chosen, approximation, end.calibration.report)


def _first_round(model: Model[Design], cost: Residual, goal: Goal, layout: Layout) -> _Round:
    start, one, no = layout.tamed, as_real(1), jnp.asarray(False)
    # The first gain matters only to a λ that is kept.
    calibration, zeros = Calibration(one, one, OutlierReport(no, no)), jnp.zeros_like(start)
    if goal.keeps_lam:
        calibration = calibrate(cost, model.y - layout.middle, model.weights, layout)
    unset = Hyperparameters(as_real(np.inf), one, as_real(0))
    return _Round(
        start, unset, calibration, one, zeros, zeros, as_array_code(OK), jnp.asarray(False)
    )


def _studentised(gaussian: Model[Design], y: Array) -> tuple[Array, Array]:
    """Residuals as large as the noise, and √(1 - leverage). Plain ones would drag δ down with λ."""
    solved = condition(gaussian)
    slope = leverages_of(solved).value.of_coefficients
    shrinkage = safe_sqrt(safe_divide(gaussian.lam * slope, gaussian.weights))
    left_out = y - gaussian.y + scale_rows(safe_divide(1, slope), solved.solution.coefficients)
    return scale_rows(shrinkage, left_out), shrinkage
