"""y less what the flat priors would take anyway, in a unit in which it has a size of 1."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._data.scaling import bulk_of, geometric_mean, weighty_rows
from .._inputs.known import is_known, namespace
from .._inputs.numbers import is_zero
from .._jax.arrays import Leaf, epsilon, real_dtype
from .frame import precise
from .model.interface import Rows
from .readings import Readings
from .search.deviances import WhiteNoise

# In the data's unit. Past this error a row tells nothing, and its square would overflow.
_LARGEST_ERROR = 1e15


class Units(NamedTuple):
    """y = `line_columns` @ `baseline` + `unit` · the model's y; its weights are over `weight`."""

    baseline: Float[Leaf, "... b c"]
    unit: Float[Leaf, "..."]
    weight: Float[Leaf, "..."]


def line_columns(rows: Rows, has_trend: bool) -> Float[Leaf, "m b"]:
    """The constant, the time if there is a trend, and the covariates."""
    xp, time = namespace(rows), precise(rows.time, rows) + rows.rounding
    return xp.concatenate(
        [xp.stack([xp.ones_like(time), time][: 1 + has_trend], axis=1), rows.covariates], axis=1
    )


def as_they_are(data: Readings, n_columns: int) -> tuple[Leaf, WhiteNoise, Units]:
    """For a likelihood, which leaves no unit free."""
    one = np.ones((), real_dtype())
    noise = WhiteNoise(data.weights, np.zeros(len(data.y)))
    return data.y[:, None], noise, Units(np.zeros((n_columns, 1), real_dtype()), one, one)


def standardised(
    data: Readings, columns: Float[Leaf, "m b"], is_robust: bool
) -> tuple[Leaf, WhiteNoise, Units]:
    given = data.y.reshape(len(data.y), -1), columns, data.weights, data.yerr
    xp = namespace(given)
    y, columns, weights, yerr = (precise(x, given) for x in given)
    counts = (
        (weights > 0)
        & (weights < np.inf)
        & xp.isfinite(y).all(axis=1)
        & xp.isfinite(columns).all(axis=1)
    )
    columns, yerr = xp.where(counts[:, None], columns, 0), xp.where(counts, yerr, 0)
    fixed = xp.where(counts[:, None], y, 0), columns, xp.where(counts, weights, 0), yerr
    with np.errstate(over="ignore", under="ignore"):
        units = _units(
            *(fixed if xp is np else jax.lax.stop_gradient(fixed)),
            not is_zero(data.yerr.max()),
            is_robust,
        )
        baseline, unit, weight = (precise(x, given) for x in units)
        y = (y - xp.sum(columns[:, :, None] * baseline[None], axis=1)) / unit
        stated = xp.minimum(yerr / unit / xp.sqrt(weight), _LARGEST_ERROR) ** 2
        return y, WhiteNoise(weights / weight, stated), units


def _units(
    y: Leaf, columns: Leaf, weights: Leaf, yerr: Leaf, has_errors: bool, is_robust: bool
) -> Units:
    """Any such units give the same result. These keep the most digits."""
    xp, limits, counts = namespace(y), np.finfo(real_dtype()), weights > 0
    weight = geometric_mean(weights, counts & weighty_rows(weights)).astype(real_dtype())
    typical_error = _median(yerr[:, None], yerr > 0)[0, 0] if has_errors else 0.0
    trust = (
        xp.minimum(weights / weight, 1)
        * xp.where(yerr > typical_error, typical_error / xp.where(yerr > 0, yerr, 1), 1) ** 2
    )
    trust = trust / xp.maximum(xp.sum(trust), limits.tiny)
    size = xp.maximum(xp.max(xp.abs(y) * xp.sqrt(trust)[:, None]), limits.tiny)
    rounding = epsilon() if xp is not np else np.finfo(float).eps
    y = y / size
    if is_robust:
        middle = _median(y, counts)
        baseline = xp.pad(middle, ((0, columns.shape[1] - 1), (0, 0)))
        spread = bulk_of(y - middle, trust, is_robust=True).spread / 2
    else:
        weighted = (trust[:, None] * columns).T
        normal = _product(weighted, columns) + rounding**0.75 * xp.eye(len(weighted), dtype=y.dtype)
        baseline = xp.linalg.solve(normal, _product(weighted, y))
        spread = xp.sqrt(
            xp.mean(xp.sum(trust[:, None] * (y - _product(columns, baseline)) ** 2, axis=0))
        )
    # The least noise that is then found is the level's own rounding.
    spread = xp.maximum(spread, rounding**0.5 / 4 * xp.max(xp.abs(baseline[0])))
    unit = xp.maximum(size * spread, typical_error / xp.sqrt(weight))
    unit = xp.where((unit > limits.tiny) & (unit < limits.max), unit, 1)
    baseline = xp.nan_to_num(size * baseline, posinf=0, neginf=0)
    return Units(*(xp.asarray(x).astype(real_dtype()) for x in (baseline, unit, weight)))


def _median(columns: Leaf, counts: Leaf) -> Leaf:
    """As a row; zero if no entry counts."""
    xp = namespace(columns, counts)
    in_order = xp.sort(xp.where(counts[:, None], columns, np.inf), axis=0)
    return xp.where(xp.any(counts), in_order[xp.count_nonzero(counts) // 2][None], 0)


def _product(a: Leaf, b: Leaf) -> Leaf:
    return a @ b if is_known(a, b) else jax.numpy.matmul(a, b, precision="highest")
