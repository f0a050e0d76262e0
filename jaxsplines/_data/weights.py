"""Weights, error bars and noise variances, each as a typical size times relative precisions.

Their range may be vast: a placeholder row may have an error bar of 1e30, and a constraint one of
1e-30. Neither kind may set the typical size, so that is a geometric mean which leaves them out.
"""

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._inputs.known import namespace
from .._inputs.numbers import require
from .._jax.arrays import Leaf

# A weight is significant if it exceeds this share of the largest weight. Since a weight is one over
# a variance, that admits error bars up to 1,000 times the smallest error bar.
_SIGNIFICANT_SHARE = 1e-6
# In the mean precision, no error bar counts as more than this many times smaller than is typical.
_MAX_PRECISION_RATIO = 100


def significant_rows(weights: Float[Leaf, "*m"]) -> Bool[Leaf, "*m"]:
    """The rows whose weight is significant beside the largest.

    If those are at most 2 % of the rows, or three, they are constraints, and all rows are taken.
    """
    is_active = weights > 0
    if weights.ndim == 0:
        return is_active
    xp = namespace(weights)
    is_significant = weights > _SIGNIFICANT_SHARE * xp.max(weights)
    n_significant, n_active = (xp.count_nonzero(rows) for rows in (is_significant, is_active))
    return xp.where(n_significant > xp.maximum(n_active // 50, 3), is_significant, is_active)


def typical_weight(weights: Float[Leaf, "*m"]) -> Float[Leaf, ""]:
    """The geometric mean of the weights that are finite and significant."""
    return _geometric_mean(weights, significant_rows(weights) & (weights < np.inf))


def root_precisions(
    weights: Float[Leaf, "*w"], yerr: Float[Leaf, "*e"] | None
) -> Float[Leaf, "..."]:
    """√w / yerr as a share of its largest value, without a derivative."""
    xp = namespace(weights, yerr)
    if xp is not np:
        weights, yerr = jax.lax.stop_gradient((weights, yerr))
    with np.errstate(all="ignore"):
        roots = xp.sqrt(weights)
        roots = roots if yerr is None or yerr.ndim == 0 else xp.where(yerr > 0, roots / yerr, 0)
        return xp.asarray(roots / xp.max(roots))


def split_error_bars(
    yerr: Float[Leaf, "*m"], is_active: Bool[Leaf, "..."], ceiling: Leaf | float = np.inf
) -> tuple[Float[Leaf, ""], Float[Leaf, "*m"]]:
    """A typical error bar σ, and σ² / yerr², whose mean is about 1. It is 0 in inactive rows.

    Args:
        ceiling: Error bars above it are placeholders, unless all are.
    """
    xp = namespace(yerr, is_active, ceiling)
    ceiling = xp.maximum(ceiling, xp.min(xp.where(is_active, yerr, np.inf)))
    yerr = xp.where(is_active, yerr, 1)
    middle = _geometric_mean(xp.minimum(yerr, ceiling), is_active)
    middle = middle if xp is np else jax.lax.stop_gradient(middle)
    ratios = xp.where(is_active, 1 / (yerr / middle), 0)
    count = xp.sum(is_active.astype(ratios.dtype))
    total = xp.sum(xp.minimum(ratios, _MAX_PRECISION_RATIO) ** 2)
    factor = xp.where(total > 0, count, 1) / xp.where(total > 0, total, 1)
    return xp.asarray(middle * xp.sqrt(factor)), xp.asarray(factor * ratios**2)


def split_noise_variance(noise: Float[Leaf, "*m"]) -> tuple[Leaf, Leaf, Leaf]:
    """A typical variance, the weights relative to it, and whether traced variances are valid."""
    xp = namespace(noise)
    require(noise >= 0, noise, "noise_variance", "it must be zero or positive")
    is_active = noise < np.inf
    if noise.ndim == 0:
        return xp.where(is_active, noise, 1), xp.asarray(is_active, noise.dtype), noise >= 0
    is_exact = xp.all((noise == 0) | ~is_active)
    remedy = "zero cannot be mixed with positive variances; use a small one"
    require((noise > 0) | is_exact, noise, "noise_variance", remedy)
    yerr = xp.sqrt(xp.where(is_active & (noise > 0), noise, 1))
    # These are exact variances, so only an error bar a million times the smallest is a placeholder.
    is_significant = significant_rows(xp.where(is_active, 1 / yerr, 0))
    typical, weights = split_error_bars(yerr, is_active, xp.max(xp.where(is_significant, yerr, 0)))
    variance = xp.where(xp.any(is_active), xp.where(is_exact, 0, typical**2), 1)
    return variance, weights, xp.all(noise >= 0) & (is_exact | xp.all(noise > 0))


def _geometric_mean(values: Float[Leaf, "*m"], where: Bool[Leaf, "*m"]) -> Float[Leaf, ""]:
    xp = namespace(values, where)
    count = xp.maximum(xp.sum(where.astype(values.dtype)), 1)
    return xp.exp(xp.sum(xp.log(xp.where(where, values, 1))) / count)
