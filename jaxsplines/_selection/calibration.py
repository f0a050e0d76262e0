"""The scale of a robust cost, and the mean slope of its influence ψ = rho' / 2, from residuals."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._costs.base import Residual, residual_slope
from .._costs.robust import Huber
from .._jax.arrays import Leaf, as_real, epsilon, real_dtype, safe_divide, safe_sqrt
from .._jax.quantiles import quantiles
from .._jax.reductions import max_abs, total
from .lam_range import moderated
from .outliers import Neighbours, OutlierReport

_Cost = TypeVar("_Cost")

_MEDIAN_OF_NORMAL = 0.6745
# Huber's δ, in standard deviations, at which Gaussian noise costs 5 % more than least squares.
_EFFICIENT = 1.345
# sigma is at least this share of the large residuals that are no outliers.
_LOUD_SHARE = 0.7
_REACH = 4


class Calibration(NamedTuple):
    """The noise's robust standard deviation at the mean weight, and the mean of ψ'."""

    sigma: Float[Array, ""]
    gain: Float[Array, ""]
    report: OutlierReport


class Layout(NamedTuple):
    """What the rounds need of the data themselves. No sigma is below `least`."""

    tamed: Array
    middle: Array
    neighbours: Neighbours
    spread: Float[Array, ""]
    least: Float[Array, ""]
    unit: Leaf | None


def with_scale(cost: _Cost, sigma: Leaf | float) -> _Cost | Huber:
    """The cost, with a δ for this noise if it is a Huber cost that lacks one."""
    return Huber(_EFFICIENT * sigma) if isinstance(cost, Huber) and cost.delta is None else cost


def layout_of(
    data: Float[Array, "m ..."],
    counts: Bool[Array, " m"],
    positions: Float[Array, " m"] | None,
    unit: Leaf | None,
) -> Layout:
    y = data.reshape(len(data), -1)
    levels = jax.vmap(lambda y: quantiles(y, counts, (0.1, 0.3, 0.5, 0.7, 0.9), True), 1, 1)(y)
    low, lower, middle, higher, high = (x[None] for x in jnp.nan_to_num(levels))
    # Over a tenth of the data may be outliers, all to one side.
    reach = jnp.where(higher > lower, _REACH * (higher - lower), np.inf)
    low, high = jnp.maximum(low, lower - reach), jnp.minimum(high, higher + reach)
    # Clipped hard at first: a spike would ask for a small λ, at which the fit would follow it.
    tamed = jnp.where(counts[:, None], jnp.clip(y, low, high), 0)
    # The Gaussian criteria find no noise below this, and Newton's iteration could not resolve it.
    spread = jnp.where(high > low, high - low, jnp.minimum(max_abs(y - middle), 1 / epsilon()))
    least = jnp.maximum(epsilon() ** 0.5 / 16 * max_abs(spread), 4 * epsilon() * max_abs(tamed))
    least = jnp.maximum(least, float(np.finfo(real_dtype()).tiny) ** 0.5)
    neighbours = Neighbours.of(positions, y, counts, levels)
    tamed, middle = (jnp.broadcast_to(x, y.shape).reshape(data.shape) for x in (tamed, middle))
    return Layout(tamed, middle, neighbours, max_abs(spread), least, unit)


def calibrate(
    cost: Residual,
    residuals: Float[Array, "m ..."],
    weights: Float[Array, " m"],
    layout: Layout,
    shrinkage: Float[Array, " m"] | None = None,
) -> Calibration:
    """From studentised residuals. The gain is for `shrinkage` times them, if that is given."""
    r, n_rows = residuals.reshape(len(weights), -1), total(as_real(weights > 0))
    shape = r.shape
    weights = jnp.broadcast_to(weights[:, None], shape).reshape(-1)
    is_active = weights > 0
    r, count = jnp.where(is_active, r.reshape(-1), 0), total(as_real(is_active))
    shares = moderated(weights)
    weights, shares = (w * safe_divide(count, total(shares)) for w in (weights, shares))

    # ψ' may be a spike, so it is averaged over a window, which narrows for a quantile in a tail.
    tail = jnp.minimum(total(as_real(r > 0)), total(as_real(r < 0)))
    within = jnp.minimum(jnp.maximum(jnp.minimum(0.7 * count**0.8, 2 * tail), 4), count / 2)
    sizes = jax.lax.sort(
        jnp.where(is_active, jnp.abs(r) * safe_sqrt(weights), np.inf), is_stable=False
    )
    last = jnp.maximum(count - 1, 0)
    ranks = jnp.stack([jnp.floor(last / 2), jnp.ceil(last / 2), within]).astype(np.int32)
    sizes = sizes[ranks]
    by_median = (sizes[0] + sizes[1]) / (2 * _MEDIAN_OF_NORMAL)
    sigma, scaled = jnp.maximum(by_median, layout.least), r * safe_sqrt(weights)
    loud, has_feature = layout.neighbours.loudness(scaled.reshape(shape), sigma, n_rows)
    raised = jnp.maximum(sigma, _LOUD_SHARE * loud)
    width = jnp.maximum(sizes[2], jnp.where(raised > by_median, raised / 4, 0))
    scaled_cost = with_scale(cost, raised if layout.unit is None else raised * layout.unit)

    def psi(r: Array) -> Array:
        return residual_slope(scaled_cost, r, layout.unit) / 2

    seen = r if shrinkage is None else (shrinkage[:, None] * r.reshape(shape)).reshape(-1)
    gain = safe_divide(total(shares * (psi(seen + width) - psi(seen - width))), 2 * width * count)
    is_assumed = (raised > 3 * by_median) & (max_abs(r) > _EFFICIENT * raised)
    return Calibration(raised, jnp.where(gain > 0, gain, 1), OutlierReport(is_assumed, has_feature))
