"""Covariates as people hold them: an array, a column, or a table whose names are kept."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._inputs.known import detached, is_known, namespace
from .._inputs.numbers import as_numbers, require
from .._jax.arrays import Leaf, epsilon
from .._jax.types import Numbers
from .double_word import DoubleWord, shifted_and_scaled, value_at

Table: TypeAlias = Numbers | Mapping[str, Numbers]
Names: TypeAlias = tuple[str, ...] | None

# How messages name a model's constant term.
INTERCEPT = "an intercept"


class Covariates(NamedTuple):
    """The matrix X, and the names of its columns if they had any."""

    values: Float[Leaf, "m p"]
    names: Names

    def name(self, column: int) -> str:
        return (
            f"covariates[:, {column}]"
            if self.names is None
            else f"covariates[{self.names[column]!r}]"
        )


class CovariateScaling(NamedTuple):
    """What gives each covariate a mean of 0 and a variance of 1 in the active rows.

    Attributes:
        centres: The means. `high` is one active row's value, and `low` the mean minus that.
        spreads: The standard deviations, or 1 for a constant.
    """

    centres: DoubleWord
    spreads: Float[Leaf, "... p"]

    @staticmethod
    def of(values: Float[Leaf, "m p"], is_active: Bool[Leaf, " m"]) -> "CovariateScaling":
        values, row = detached(values), namespace(is_active).argmax(is_active)
        first = DoubleWord(*(value_at(part, row) for part in DoubleWord.of(values)))
        offsets = CovariateScaling(first, np.ones(())).apply(values)
        means, spreads = _mean_and_std(offsets, is_active[:, None])
        return CovariateScaling(DoubleWord(first.high, first.low + means), spreads)

    def apply(self, values: Float[Leaf, "... p"]) -> Float[Leaf, "... p"]:
        centres, spreads = jax.tree.map(
            lambda x: x.reshape((1,) * (values.ndim - x.ndim) + x.shape), self
        )
        return shifted_and_scaled(values, centres, spreads).high


def _mean_and_std(columns: Leaf, where: Leaf) -> tuple[Leaf, Leaf]:
    """Of each column's finite entries in these rows, without squares that could overflow."""
    xp = namespace(columns, where)
    where = where & xp.isfinite(columns)
    count = xp.maximum(xp.sum(where.astype(columns.dtype), axis=0, keepdims=True), 1)
    mean = xp.sum(xp.where(where, columns, 0) / count, axis=0, keepdims=True)
    deviations = xp.where(where, columns, mean) - mean
    size = xp.max(xp.abs(deviations), axis=0, keepdims=True)
    size = xp.where(size > 0, size, 1)
    std = size * xp.sqrt(xp.sum((deviations / size) ** 2, axis=0, keepdims=True) / count)
    return mean[0], xp.where(std > 0, std, 1)[0]


def _columns(table: Any) -> dict[str, Any] | None:
    """The columns by name, if this is a dict or a data frame of any library."""
    if isinstance(table, Mapping):
        keys = list(table)
    elif hasattr(table, "columns"):
        keys = list(getattr(table, "column_names", table.columns))
    else:
        return None
    if len(set(map(str, keys))) < len(keys):
        raise ValueError(f"covariates repeats a name among {keys}; give each column its own")
    return {str(key): table[key] for key in keys}


def _as_column(values: Table, name: str) -> Leaf:
    if str(getattr(values, "dtype", "")).lower() in ("category", "str", "string"):
        raise ValueError(
            f"{name} holds categories or text; give a column of 0 and 1 for each kind but one, as "
            "pandas.get_dummies(..., drop_first=True) does"
        )
    return as_numbers(values, name)


def _stacked(columns: Mapping[str, Numbers], shape: tuple[int, ...], broadcasts: bool) -> Leaf:
    """The columns on a last axis. If it `broadcasts`, one number may stand for a whole column."""
    arrays = [_as_column(column, f"covariates[{name!r}]") for name, column in columns.items()]
    for name, column in zip(columns, arrays, strict=True):
        if column.shape != shape and not (broadcasts and column.size == 1):
            raise ValueError(f"covariates[{name!r}] has shape {column.shape}, but t has {shape}")
    xp = namespace(arrays)
    arrays = [xp.broadcast_to(x if x.shape == shape else x.reshape(()), shape) for x in arrays]
    return xp.stack(arrays, axis=-1) if arrays else np.zeros((*shape, 0))


def read_covariates(table: Table, count: int) -> Covariates:
    if (columns := _columns(table)) is not None:
        return Covariates(_stacked(columns, (count,), broadcasts=False), tuple(columns))
    values, name = _as_column(table, "covariates"), getattr(table, "name", None)
    if values.ndim not in (1, 2) or len(values) != count:
        raise ValueError(
            f"covariates has shape {values.shape}, but there are {count} measurements; give the "
            "shape (M,) or (M, P)"
        )
    if values.ndim == 2:
        return Covariates(values, None)
    return Covariates(values[:, None], (name,) if isinstance(name, str) else None)


def covariates_at(
    table: Table | None,
    count: int,
    names: Names,
    shape: tuple[int, ...],
    batch: tuple[int, ...] = (),
    may_be_missing: bool = False,
) -> Float[Leaf, "*q p"]:
    """The covariates at queries of this shape, for a fit that has `count` of them.

    An array may also start with the axes of a batch of fits. A single row serves for all queries.
    """
    if count == 0:
        if table is not None:
            raise ValueError("covariates are given, but the fit has none; leave them out")
        return np.zeros((*shape, 0))
    if table is None:
        raise ValueError(
            f"covariates are missing: the fit has {count if names is None else list(names)}; give "
            "their values at t, or call one part, such as fit.trend(t)"
        )
    if (
        names
        and set(names) <= set(map(str, getattr(table, "keys", tuple)()))
        and _columns(table) is None
    ):
        table = dict(table.items())  # pyright: ignore  # A row of a data frame.
    if (columns := _columns(table)) is not None:
        if missing := [name for name in names or () if name not in columns]:
            raise ValueError(f"covariates lacks {missing}; the fit needs {list(names or ())}")
        values = _stacked({name: columns[name] for name in names or columns}, shape, True)
    else:
        values, name = _as_column(table, "covariates"), getattr(table, "name", None)
        if names and count == 1 and isinstance(name, str) and name != names[0]:
            raise ValueError(f"covariates is named {name!r}, but the fit needs {list(names)}")
    if count == 1 and values.shape in ((), shape, batch + shape):
        values = values[..., None]
    if values.shape not in [(*rows, count) for rows in ((), (1,), shape, batch + shape)]:
        raise ValueError(
            f"covariates has shape {values.shape}, but t has {shape} and the fit has {count} "
            f"covariate(s); give the shape {(*shape, count)}"
        )
    if not may_be_missing:
        is_finite = namespace(values).isfinite(values)
        require(is_finite, values, "covariates", "a prediction needs them all")
    return values.reshape(count) if values.size == count else values


def require_independent(
    columns: Float[Leaf, "m b"],
    is_active: Bool[Leaf, " m"],
    covariates: Covariates,
    terms: Sequence[str],
) -> None:
    """Raises, naming the columns, if a known covariate is collinear with those before it.

    Args:
        columns: The model's other terms that have flat priors, and then the scaled covariates.
        terms: What to call each of those terms.
    """
    if len(terms) == columns.shape[1] or not is_known(columns, is_active):
        return
    if is_active.sum() < columns.shape[1]:
        return  # The fit reports that there are too few rows.
    columns = np.asarray(columns[is_active], np.float64)
    norms = np.linalg.norm(columns, axis=0)
    upper = np.linalg.qr(columns / np.where(norms > 0, norms, 1), mode="r")
    names = [covariates.name(i) for i in range(covariates.values.shape[1])]
    for column, name in enumerate(names, len(terms)):
        # The normal equations square this, and must keep three digits of it.
        if abs(upper[column, column]) > 30 * epsilon() ** 0.5:
            continue
        shares = np.linalg.lstsq(upper[:column, :column], upper[:column, column], rcond=None)[0]
        involved = itertools.compress([*terms, *names], np.abs(shares) > 1e-3)
        if others := [other for other in dict.fromkeys(involved) if other != INTERCEPT]:
            cause = f"is collinear with {' and '.join(others)}"
        else:
            cause = (
                f"is constant, and the fit already has {INTERCEPT}"
                if INTERCEPT in terms
                else "is zero"
            )
        remedy = (
            "drop it, or if it is a power or a product, centre its factors" if others else "drop it"
        )
        raise ValueError(f"{name} {cause}, so its effect cannot be found; {remedy}")
