"""Estimates from residuals of the two numbers that a robust cost rho needs.

- sigma, the noise's standard deviation, is the median absolute residual over 0.6745. It is raised
  where large residuals prove not to be outliers (`outliers.py`).
- c is the mean of ψ', for the influence function ψ = rho' / 2. Since ψ' may be a narrow spike, c is
  the mean of the difference quotient (ψ(r + h) - ψ(r - h)) / 2h, as in Powell's kernel estimate
  (Koenker 2005, Quantile Regression, section 3.4).
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._costs.base import Residual, residual_slope, with_scale
from .._costs.robust import HUBER_CONSTANT
from .._jax.arrays import Leaf, as_real, epsilon, real_dtype, safe_divide, safe_sqrt
from .._jax.reductions import max_abs, quantiles, total
from .lam_range import capped_weights
from .outliers import Neighbours, OutlierReport

# The median of |x| for a standard normal x.
_MEDIAN_OF_NORMAL = 0.6745
# sigma is at least this share of the size of the large residuals that are not outliers. Huber's δ
# is then about their size, so that the fit does not discount them.
_SHARE_OF_CLUSTERED = 0.7
# The furthest that the first fit's data lie beyond their quantiles 0.3 and 0.7, in multiples of the
# distance between those. For normal data that is 4.7 standard deviations from the mean.
_CLIPPING_DISTANCE = 4


class Calibration(NamedTuple):
    """sigma at the mean weight, c, and what the large residuals showed."""

    sigma: Float[Array, ""]
    mean_slope: Float[Array, ""]
    report: OutlierReport


class DataSummary(NamedTuple):
    """What a robust fit needs to know of the data, which is the same in every round.

    Attributes:
        clipped: The data, clipped to their quantiles 0.1 and 0.9, or more tightly. A spike would
            ask for a small λ, at which the fit would follow it, so the first fit is made to these.
        spread: The range of `clipped`, in the channel where that is largest.
        least_sigma: The least noise that the criteria and Newton's method can tell from rounding.
        unit: What the data were divided by. The cost takes residuals in the original unit.
    """

    clipped: Float[Array, "m ..."]
    median: Float[Array, "m ..."]
    neighbours: Neighbours
    spread: Float[Array, ""]
    least_sigma: Float[Array, ""]
    unit: Leaf | None

    def cost_at(self, cost: Residual, sigma: Float[Array, ""]) -> Residual:
        """The cost, with any scale that was left out set for this noise."""
        return cast(Residual, with_scale(cost, sigma if self.unit is None else sigma * self.unit))


def summarise(
    data: Float[Array, "m ..."],
    is_active: Bool[Array, " m"],
    phases: Float[Array, " m"] | None,
    unit: Leaf | None,
) -> DataSummary:
    """The summary of the active rows. `phases` is None if the measurements have no positions."""
    y, shares = data.reshape(len(data), -1), (0.1, 0.3, 0.5, 0.7, 0.9)
    levels = jax.vmap(lambda y: quantiles(y, is_active, shares, True), 1, 1)(y)
    low, lower, median, higher, high = (x[None] for x in jnp.nan_to_num(levels))
    # The outer quantiles are outliers themselves if over a tenth of the data are, all to one side.
    distance = jnp.where(higher > lower, _CLIPPING_DISTANCE * (higher - lower), np.inf)
    low, high = jnp.maximum(low, lower - distance), jnp.minimum(high, higher + distance)
    clipped = jnp.where(is_active[:, None], jnp.clip(y, low, high), 0)
    spread = jnp.where(high > low, high - low, jnp.minimum(max_abs(y - median), 1 / epsilon()))
    spread = max_abs(spread)
    least_sigma = jnp.maximum(epsilon() ** 0.5 / 16 * spread, 4 * epsilon() * max_abs(clipped))
    least_sigma = jnp.maximum(least_sigma, float(np.finfo(real_dtype()).tiny) ** 0.5)
    neighbours = Neighbours.of(phases, y, is_active, levels)
    clipped, median = (jnp.broadcast_to(x, y.shape).reshape(data.shape) for x in (clipped, median))
    return DataSummary(clipped, median, neighbours, spread, least_sigma, unit)


def calibrate(
    cost: Residual,
    residuals: Float[Array, "m ..."],
    weights: Float[Array, " m"],
    summary: DataSummary,
    shrinkage: Float[Array, " m"] | None = None,
) -> Calibration:
    """sigma and c from studentised residuals. c is for `shrinkage` times them, if that is given."""
    n_rows = total(as_real(weights > 0))
    shape = residuals.reshape(len(weights), -1).shape
    weights = jnp.broadcast_to(weights[:, None], shape).reshape(-1)
    is_active = weights > 0
    r, count = jnp.where(is_active, residuals.reshape(-1), 0), total(as_real(is_active))
    capped = capped_weights(weights)
    weights, capped = (w * safe_divide(count, total(capped)) for w in (weights, capped))
    at_mean_weight = r * safe_sqrt(weights)

    # h is the size of the residual of rank 0.7 n^(4/5), the usual rate for a density estimate. The
    # rank is lower if few residuals have one of the signs, as for a quantile far in a tail.
    n_in_tail = jnp.minimum(total(as_real(r > 0)), total(as_real(r < 0)))
    rank = jnp.minimum(jnp.maximum(jnp.minimum(0.7 * count**0.8, 2 * n_in_tail), 4), count / 2)
    sizes = jnp.where(is_active, jnp.abs(at_mean_weight), np.inf)
    middle = jnp.maximum(count - 1, 0) / 2
    ranks = jnp.stack([jnp.floor(middle), jnp.ceil(middle), rank]).astype(np.int32)
    below_median, above_median, h = jax.lax.sort(sizes, is_stable=False)[ranks]

    by_median = (below_median + above_median) / (2 * _MEDIAN_OF_NORMAL)
    sigma = jnp.maximum(by_median, summary.least_sigma)
    clustered, has_feature = summary.neighbours.scale_of_clustered_residuals(
        at_mean_weight.reshape(shape), sigma, n_rows
    )
    sigma = jnp.maximum(sigma, _SHARE_OF_CLUSTERED * clustered)
    # The scale counts as assumed if it is far above the median's, and yet clips some residual.
    is_assumed = (sigma > 3 * by_median) & (max_abs(r) > HUBER_CONSTANT * sigma)

    def psi(r: Array) -> Array:
        return residual_slope(summary.cost_at(cost, sigma), r, summary.unit) / 2

    h = jnp.maximum(h, jnp.where(sigma > by_median, sigma / 4, 0))
    r = r if shrinkage is None else (shrinkage[:, None] * r.reshape(shape)).reshape(-1)
    mean_slope = safe_divide(total(capped * (psi(r + h) - psi(r - h))), 2 * h * count)
    mean_slope = jnp.where(mean_slope > 0, mean_slope, 1)
    return Calibration(sigma, mean_slope, OutlierReport(is_assumed, has_feature))
