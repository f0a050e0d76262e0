"""Standardising a series for a search: y minus a regression on given columns, over its spread.

A model with flat priors on those columns gives the same fit for any such regression and any unit.
These keep the most digits, and let the search start from values that suit data of size 1.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._data.scaling import extent_of, precise
from .._data.weights import typical_weight
from .._inputs.known import is_known, namespace
from .._jax.arrays import Leaf, epsilon, matmul, real_dtype

# In the data's unit. A row with a larger error bar says nothing, and its square would overflow.
_LARGEST_ERROR = 1e15


class Units(NamedTuple):
    """y = columns @ `baseline` + `unit` · (standardised y), and w = `weight` · (standardised w)."""

    baseline: Float[Leaf, "... b c"]
    unit: Float[Leaf, "..."]
    weight: Float[Leaf, "..."]


class Standardised(NamedTuple):
    """`stated_variance` is the square of the standardised error bars, or zero without any."""

    y: Float[Leaf, "m c"]
    weights: Float[Leaf, " m"]
    stated_variance: Float[Leaf, " m"]
    units: Units


def unstandardised(
    y: Float[Leaf, " m"], weights: Float[Leaf, " m"], n_columns: int
) -> Standardised:
    """The data as they are, for a likelihood such as Poisson's, which fixes their scale."""
    one = np.ones((), real_dtype())
    units = Units(np.zeros((n_columns, 1), real_dtype()), one, one)
    return Standardised(y[:, None], weights, np.zeros(len(y)), units)


def standardise(
    y: Float[Leaf, "m ..."],
    weights: Float[Leaf, " m"],
    yerr: Float[Leaf, "..."] | None,
    columns: Float[Leaf, "m b"],
    is_robust: bool,
) -> Standardised:
    """The first column is the constant. If `is_robust`, the baseline is the median alone."""
    arrays = y.reshape(len(y), -1), columns, weights, np.zeros(()) if yerr is None else yerr
    xp, has_errors = namespace(arrays), yerr is not None
    y, columns, weights, errors = (precise(x, arrays) for x in arrays)
    is_active = (weights > 0) & (weights < np.inf)
    is_active &= xp.isfinite(y).all(axis=1) & xp.isfinite(columns).all(axis=1)
    columns, errors = xp.where(is_active[:, None], columns, 0), xp.where(is_active, errors, 0)
    active = xp.where(is_active[:, None], y, 0), columns, xp.where(is_active, weights, 0), errors
    with np.errstate(over="ignore", under="ignore"):
        active = active if xp is np else jax.lax.stop_gradient(active)
        units = _units(*active, has_errors, is_robust)
        baseline, unit, weight = (precise(x, arrays) for x in units)
        y = (y - _product(columns, baseline)) / unit
        stated_variance = xp.minimum(errors / unit / xp.sqrt(weight), _LARGEST_ERROR) ** 2
        return Standardised(y, weights / weight, stated_variance, units)


def _units(
    y: Leaf, columns: Leaf, weights: Leaf, yerr: Leaf, has_errors: bool, is_robust: bool
) -> Units:
    xp, limits = namespace(y), np.finfo(real_dtype())
    weight = typical_weight(weights).astype(real_dtype())
    typical_error = _median(yerr[:, None], yerr > 0)[0, 0] if has_errors else 0.0
    # The regression's weights: an imprecise row has less, but a very precise one has no more.
    shares = xp.where(yerr > typical_error, typical_error / xp.where(yerr > 0, yerr, 1), 1) ** 2
    shares = shares * xp.minimum(weights / weight, 1)
    shares = shares / xp.maximum(xp.sum(shares), limits.tiny)
    size = xp.maximum(xp.max(xp.abs(y) * xp.sqrt(shares)[:, None]), limits.tiny)
    rounding = np.finfo(float).eps if xp is np else epsilon()
    y = y / size
    if is_robust:
        median = _median(y, weights > 0)
        baseline = xp.pad(median, ((0, columns.shape[1] - 1), (0, 0)))
        spread = extent_of(y - median, shares, is_robust=True).spread / 2
    else:
        weighted = (shares[:, None] * columns).T
        ridge = rounding**0.75 * xp.eye(len(weighted), dtype=y.dtype)
        baseline = xp.linalg.solve(_product(weighted, columns) + ridge, _product(weighted, y))
        spread = xp.sqrt(xp.mean(_product(shares, (y - _product(columns, baseline)) ** 2)))
    # With this floor, the least noise that a search can find is the rounding of the data's level.
    spread = xp.maximum(spread, rounding**0.5 / 4 * xp.max(xp.abs(baseline[0])))
    unit = xp.maximum(size * spread, typical_error / xp.sqrt(weight))
    unit = xp.where((unit > limits.tiny) & (unit < limits.max), unit, 1)
    baseline = xp.nan_to_num(size * baseline, posinf=0, neginf=0)
    return Units(*(xp.asarray(x).astype(real_dtype()) for x in (baseline, unit, weight)))


def _median(columns: Float[Leaf, "m c"], where: Bool[Leaf, " m"]) -> Float[Leaf, "1 c"]:
    """The upper median of the chosen rows, or zero if there are none."""
    xp = namespace(columns, where)
    in_order = xp.sort(xp.where(where[:, None], columns, np.inf), axis=0)
    return xp.where(xp.any(where), in_order[xp.count_nonzero(where) // 2][None], 0)


def _product(a: Leaf, b: Leaf) -> Leaf:
    if not is_known(a, b):
        return matmul(a, b)
    with np.errstate(invalid="ignore"):
        return a @ b
