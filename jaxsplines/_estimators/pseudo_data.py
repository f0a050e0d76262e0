"""λ, the noise level and error bands for a cost of the residual.

With ψ = rho' / 2 and c the mean of ψ', a fit at λ is also the quadratic fit at λ / c to the
pseudo-data z + ψ(y - z) / c. These have no outliers, and their variance is what the fit's error
depends on, so the Gaussian criteria and bands hold for them. They depend on the fit, and so the
choice and the fit take turns.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.arrays import as_real, divide, epsilon, real_dtype, root
from .._core.status import detach_if_failed
from .._costs.base import Residual, along_ones
from .._costs.robust import Huber
from .belief import Belief
from .criteria import Choice, Errors, choose, with_scatter
from .fit import Fit
from .laplace import with_working_data
from .nonquadratic import minimise_channel
from .problem import Problem

_MOST_ROUNDS = 12
_SETTLED = 0.02
_MEDIAN_OF_NORMAL = 0.6745
# Huber's δ, in standard deviations, at which Gaussian noise costs 5 % more than least squares.
_EFFICIENT = 1.345


class Calibration(NamedTuple):
    """The noise's robust standard deviation at the mean weight, and the mean of ψ'."""

    sigma: Float[Array, ""]
    gain: Float[Array, ""]


def lacks_scale(cost: Any) -> bool:
    return isinstance(cost, Huber) and cost.delta is None


def with_scale(cost: Any, sigma: Any) -> Any:
    return Huber(_EFFICIENT * sigma) if lacks_scale(cost) else cost


def choose_robustly(
    problem: Problem, cost: Residual, criterion: str, errors: Errors | None, keeps_lam: bool
) -> tuple[Choice, Calibration]:
    """The choice for the pseudo-data, whose λ is the cost's divided by the gain."""

    def take_turns(state: Any) -> Any:
        pseudo, before, old, _ = state
        quadratic = problem.replace(y=pseudo, lam=problem.lam / old.gain)
        choice = choose(quadratic, criterion, errors, keeps_lam)
        weights = problem.weights
        if errors is not None:
            weights = with_scatter(weights, errors.sharpness, choice.scatter)
        quadratic = quadratic.replace(weights=weights, lam=choice.lam)
        residuals, shrinkage = _studentised(quadratic, problem.y)
        new = _calibrate(quadratic, cost, residuals)
        plausible = 3 * divide(root(divide(choice.scale * choice.lam, weights)), shrinkage)
        lam = problem.lam if keeps_lam else choice.lam * new.gain
        robust = problem.replace(weights=weights, lam=lam)

        def pseudo_data(y: Array, last: Array) -> Array:
            found, code = minimise_channel(robust, with_scale(cost, new.sigma), y)
            pull = divide(lam * found.solution.coefficients, weights * new.gain)
            # An outlier far from other points drags the fit along, and must not lower λ by that.
            surprise, most = divide(pull, shrinkage**2), jnp.maximum(plausible, 2 * jnp.abs(pull))
            dragged = surprise - jnp.clip(surprise, -most, most)
            return jnp.where(code == 0, found.z + pull - dragged, last)

        ratios = jnp.stack([choice.lam / before.lam, new.sigma / old.sigma, new.gain / old.gain])
        is_settled = jnp.all(jnp.abs(ratios - 1) < _SETTLED) | (problem.code != 0)
        return problem.each_channel(pseudo_data, problem.y, pseudo), choice, new, is_settled

    def maybe(state: Any, _: None) -> tuple[Any, None]:
        return jax.lax.cond(state[-1], lambda state: state, take_turns, state), None

    def tamed(y: Array) -> tuple[Array, Array]:
        # Clipped hard at first: a spike would ask for a small λ, at which the fit would follow it.
        is_active, levels = problem.weights > 0, np.array([0.1, 0.5, 0.9], y.dtype)
        low, middle, high = jnp.nan_to_num(jnp.nanquantile(jnp.where(is_active, y, np.nan), levels))
        return jnp.where(is_active, jnp.clip(y, low, high), 0), y - middle

    start, deviations = problem.each_channel(tamed, problem.y)
    unset = Choice(as_real(np.inf), as_real(1), as_real(0), problem.code)
    first = _calibrate(problem.replace(y=start), cost, deviations)
    state = start, unset, first, jnp.asarray(False)
    # A scan, unlike a while loop, has reverse-mode derivatives.
    return jax.lax.scan(maybe, state, length=_MOST_ROUNDS)[0][1:3]


def _studentised(quadratic: Problem, y: Array) -> tuple[Array, Array]:
    """Residuals as large as the noise, and √(1 - leverage). Plain ones would drag δ down with λ."""
    factor = quadratic.factor()
    slope = factor.influence()[1]
    shrinkage = root(divide(quadratic.lam * slope, quadratic.weights))

    def residuals(pseudo: Array, y: Array) -> Array:
        return (y - pseudo + divide(factor.solve(pseudo).coefficients, slope)) * shrinkage

    return quadratic.each_channel(residuals, quadratic.y, y), shrinkage


def _calibrate(problem: Problem, cost: Residual, residuals: Array) -> Calibration:
    r = residuals.reshape(problem.weights.size, -1)
    weights = jnp.broadcast_to(problem.weights.reshape(-1, 1), r.shape).reshape(-1)
    is_active = weights > 0
    r, count = jnp.where(is_active, r.reshape(-1), 0), as_real(jnp.sum(is_active))
    weights = weights * divide(count, jnp.sum(weights))

    # ψ' may be a spike, so it is averaged over a window, which narrows for a quantile in a tail.
    tail = jnp.minimum(as_real(jnp.sum(r > 0)), as_real(jnp.sum(r < 0)))
    within = jnp.minimum(jnp.maximum(jnp.minimum(0.7 * count**0.8, 2 * tail), 4), count / 2)
    sizes = jnp.sort(jnp.where(is_active, jnp.abs(r) * root(weights), np.inf))
    last = jnp.maximum(count - 1, 0)
    ranks = jnp.stack([jnp.floor(last / 2), jnp.ceil(last / 2), within]).astype(np.int32)
    rounding = epsilon() * jax.lax.stop_gradient(jnp.mean(jnp.abs(problem.y)))
    least = jnp.maximum(rounding, float(np.finfo(real_dtype()).tiny) ** 0.5)
    below, above, width = jnp.maximum(sizes[ranks], least)
    sigma = (below + above) / (2 * _MEDIAN_OF_NORMAL)

    def psi(r: Array) -> Array:
        return along_ones(lambda r: with_scale(cost, sigma).term(r, 0), r)[1] / 2

    gain = divide(jnp.sum(weights * (psi(r + width) - psi(r - width))), 2 * width * count)
    return Calibration(sigma, jnp.where(gain > 0, gain, 1))


@eqx.filter_jit
def pseudo_belief(fit: Fit, lam: Any, scale: Any) -> Belief:
    """The Gaussian model of the pseudo-data at a fit."""
    problem = detach_if_failed(fit.problem.replace(lam=as_real(lam)), fit.code)
    model = with_working_data(problem, fit.solution)
    return Belief(Fit(model, fit.solution, fit.code), scale, excess=problem.y - model.y)
