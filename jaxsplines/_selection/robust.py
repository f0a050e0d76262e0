"""λ, the noise level and error bands for a cost of the residual.

With ψ = rho' / 2 and c the mean of ψ', a fit at λ is also the quadratic fit at λ / c to the
pseudo-data z + ψ(y - z) / c. These have no outliers, and their variance is what the fit's error
depends on, so the Gaussian criteria and bands hold for them. They depend on the fit, and so the
choice and the fit take turns.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import Leaf, as_real, divide, epsilon, real_dtype, root
from .._core.control import cond, scan
from .._core.quantiles import quantiles
from .._core.reductions import largest, total
from .._core.series import by_row
from .._core.status import OK, Code, StatusCode, as_array_code, first_failure, unless, worst
from .._costs.base import Residual, residual_slope
from .._costs.robust import Huber
from .._inputs.callables import Wrapped
from .._model.model import Model
from .._model.newton import is_still, minimise
from .._model.objective import Termwise
from .._model.solved import condition
from .._model.uncertainty import leverages_of
from .._solvers.interface import Design
from .criteria import StatedErrors
from .gaussian import Goal, Hyperparameters, choose
from .lam_range import moderated
from .outliers import Neighbours, OutlierReport
from .smoothed import GaussianApproximation, Smoothed

_Cost = TypeVar("_Cost")

_MOST_ROUNDS = 12
_SETTLED = 0.02
_MEDIAN_OF_NORMAL = 0.6745
# Huber's δ, in standard deviations, at which Gaussian noise costs 5 % more than least squares.
_EFFICIENT = 1.345
# sigma is at least this share of the large residuals that are no outliers.
_LOUD_SHARE = 0.7
_REACH = 4
_NOISELESS = 1e-4


class Calibration(NamedTuple):
    """The noise's robust standard deviation at the mean weight, and the mean of ψ'."""

    sigma: Float[Array, ""]
    gain: Float[Array, ""]
    report: OutlierReport


class _Layout(NamedTuple):
    """What the rounds need of the data themselves. No sigma is below `least`."""

    tamed: Array
    middle: Array
    neighbours: Neighbours
    spread: Float[Array, ""]
    least: Float[Array, ""]


def with_scale(cost: _Cost, sigma: Leaf | float) -> _Cost | Huber:
    """The cost, with a δ for this noise if it is a Huber cost that lacks one."""
    return Huber(_EFFICIENT * sigma) if isinstance(cost, Huber) and cost.delta is None else cost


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
    cost, layout = wrapped.unwrap(), _layout(model)

    def weights_at(chosen: Hyperparameters) -> Array:
        return model.weights if errors is None else errors.weights(model.weights, chosen.scatter)

    def take_turns(last: _Round) -> _Round:
        old = last.calibration
        gaussian = model.replace(y=last.pseudo_data, lam=model.lam / old.gain)
        # Without noise, only a fit that smooths all the same can keep from following an outlier.
        is_exact = old.sigma < _NOISELESS * layout.spread
        has_outlier = (
            largest(by_row(as_real(model.weights > 0), model.y - last.z)) > layout.spread / 10
        )
        chosen, code = choose(gaussian, errors, goal, ~(is_exact & has_outlier))
        weights = weights_at(chosen)
        gaussian = gaussian.replace(weights=weights, lam=chosen.lam)
        residuals, shrinkage = _studentised(gaussian, model.y)
        new = _calibrate(gaussian, cost, residuals, layout)
        plausible = 3 * divide(root(divide(chosen.scale * chosen.lam, weights)), shrinkage)
        lam = model.lam if goal.keeps_lam else chosen.lam * new.gain
        robust = model.replace(weights=weights, lam=lam)

        def fit(y: Array, pseudo_data: Array) -> tuple[Array, Array, Array, StatusCode]:
            objective = Termwise.of(robust, with_scale(cost, model.in_unit(new.sigma)), y)
            (a, z, *_), code = minimise(objective, objective.check(), False)
            pull = divide(lam * a, weights * new.gain)
            # An outlier far from other points drags the fit along, and must not lower λ by that.
            surprise, most = divide(pull, shrinkage**2), jnp.maximum(plausible, 2 * jnp.abs(pull))
            dragged = surprise - jnp.clip(surprise, -most, most)
            return jnp.where(code == OK, z + pull - dragged, pseudo_data), a, z, code

        pseudo_data, a, z, codes = model.each_channel(fit, model.y, last.pseudo_data)
        ratios = chosen.lam / last.chosen.lam, new.sigma / old.sigma, new.gain / old.gain
        is_settled = jnp.all(jnp.abs(jnp.stack(ratios) - 1) < _SETTLED) | (model.code != OK)
        code = as_array_code(first_failure(code, worst(codes)))
        return _Round(pseudo_data, chosen, new, lam, a, z, code, is_settled)

    def maybe(last: _Round, _: None) -> tuple[_Round, None]:
        return cond(last.is_settled, lambda last: last, take_turns, last), None

    # A scan, unlike a while loop, has reverse-mode derivatives.
    end = scan(maybe, _first_round(model, cost, goal, layout), length=_MOST_ROUNDS)[0]

    # At the cost's own λ, these weights give the noise that was chosen for the pseudo-data.
    gaussian = model.replace(lam=end.lam).failing_with(end.code)
    weights = weights_at(end.chosen) * (end.lam / end.chosen.lam)
    weights = jnp.where(gaussian.code == OK, weights, model.weights)
    pseudo_data = end.z + by_row(divide(gaussian.lam, weights), end.a)
    solved = condition(gaussian.replace(y=pseudo_data, weights=weights))
    fitted = by_row(as_real(weights > 0), solved.solution.fitted)
    holds = is_still(fitted, end.z, largest(pseudo_data))
    solved = solved.replace(code=first_failure(solved.code, unless(holds, Code.NOT_CONVERGED)))
    approximation = GaussianApproximation(excess=model.y - pseudo_data, sigma=end.calibration.sigma)
    return Smoothed(solved, end.chosen, approximation, end.calibration.report)


def _layout(model: Model[Design]) -> _Layout:
    y, counts = model.y.reshape(len(model.y), -1), model.weights > 0
    levels = jax.vmap(lambda y: quantiles(y, counts, (0.1, 0.3, 0.5, 0.7, 0.9), True), 1, 1)(y)
    low, lower, middle, higher, high = (x[None] for x in jnp.nan_to_num(levels))
    # Over a tenth of the data may be outliers, all to one side.
    reach = jnp.where(higher > lower, _REACH * (higher - lower), np.inf)
    low, high = jnp.maximum(low, lower - reach), jnp.minimum(high, higher + reach)
    # Clipped hard at first: a spike would ask for a small λ, at which the fit would follow it.
    tamed = jnp.where(counts[:, None], jnp.clip(y, low, high), 0)
    # The Gaussian criteria find no noise below this, and Newton's iteration could not resolve it.
    spread = jnp.where(high > low, high - low, jnp.minimum(largest(y - middle), 1 / epsilon()))
    least = jnp.maximum(epsilon() ** 0.5 / 16 * largest(spread), 4 * epsilon() * largest(tamed))
    least = jnp.maximum(least, float(np.finfo(real_dtype()).tiny) ** 0.5)
    neighbours = Neighbours.of(model.term, y, counts, levels)
    tamed, middle = (jnp.broadcast_to(x, y.shape).reshape(model.y.shape) for x in (tamed, middle))
    return _Layout(tamed, middle, neighbours, largest(spread), least)


def _first_round(model: Model[Design], cost: Residual, goal: Goal, layout: _Layout) -> _Round:
    start, one, no = layout.tamed, as_real(1), jnp.asarray(False)
    # The first gain matters only to a λ that is kept.
    calibration, zeros = Calibration(one, one, OutlierReport(no, no)), jnp.zeros_like(start)
    if goal.keeps_lam:
        calibration = _calibrate(model, cost, model.y - layout.middle, layout)
    unset = Hyperparameters(as_real(np.inf), one, as_real(0))
    return _Round(
        start, unset, calibration, one, zeros, zeros, as_array_code(OK), jnp.asarray(False)
    )


def _studentised(gaussian: Model[Design], y: Array) -> tuple[Array, Array]:
    """Residuals as large as the noise, and √(1 - leverage). Plain ones would drag δ down with λ."""
    solved = condition(gaussian)
    slope = leverages_of(solved).value.of_coefficients
    shrinkage = root(divide(gaussian.lam * slope, gaussian.weights))
    left_out = y - gaussian.y + by_row(divide(1, slope), solved.solution.coefficients)
    return by_row(shrinkage, left_out), shrinkage


def _calibrate(
    model: Model[Design], cost: Residual, residuals: Array, layout: _Layout
) -> Calibration:
    r = residuals.reshape(model.weights.size, -1)
    weights = jnp.broadcast_to(model.weights.reshape(-1, 1), r.shape).reshape(-1)
    is_active = weights > 0
    r, count = jnp.where(is_active, r.reshape(-1), 0), total(as_real(is_active))
    shares = moderated(weights)
    weights, shares = (w * divide(count, total(shares)) for w in (weights, shares))

    # ψ' may be a spike, so it is averaged over a window, which narrows for a quantile in a tail.
    tail = jnp.minimum(total(as_real(r > 0)), total(as_real(r < 0)))
    within = jnp.minimum(jnp.maximum(jnp.minimum(0.7 * count**0.8, 2 * tail), 4), count / 2)
    sizes = jax.lax.sort(jnp.where(is_active, jnp.abs(r) * root(weights), np.inf), is_stable=False)
    last = jnp.maximum(count - 1, 0)
    ranks = jnp.stack([jnp.floor(last / 2), jnp.ceil(last / 2), within]).astype(np.int32)
    sizes = sizes[ranks]
    by_median = (sizes[0] + sizes[1]) / (2 * _MEDIAN_OF_NORMAL)
    sigma, scaled = jnp.maximum(by_median, layout.least), r * root(weights)
    loud, has_feature = layout.neighbours.loudness(
        scaled.reshape(model.weights.size, -1), sigma, total(as_real(model.weights > 0))
    )
    raised = jnp.maximum(sigma, _LOUD_SHARE * loud)
    width = jnp.maximum(sizes[2], jnp.where(raised > by_median, raised / 4, 0))
    scaled_cost = with_scale(cost, model.in_unit(raised))

    def psi(r: Array) -> Array:
        return residual_slope(scaled_cost, r, model.unit) / 2

    gain = divide(total(shares * (psi(r + width) - psi(r - width))), 2 * width * count)
    is_assumed = (raised > 3 * by_median) & (largest(r) > _EFFICIENT * raised)
    return Calibration(raised, jnp.where(gain > 0, gain, 1), OutlierReport(is_assumed, has_feature))
