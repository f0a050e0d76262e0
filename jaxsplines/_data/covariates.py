"""Covariates as people hold them: an array, a column, or a table whose names are kept."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_numbers, require
from .._jax.arrays import Leaf, epsilon
from .._jax.types import Numbers

Table: TypeAlias = Numbers | Mapping[str, Numbers]
Names: TypeAlias = tuple[str, ...] | None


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
    table: Table | None, count: int, names: Names, shape: tuple[int, ...], batch: tuple[int, ...]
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
    require(namespace(values).isfinite(values), values, "covariates", "a prediction needs them all")
    return values.reshape(count) if values.size == count else values


def require_independent(
    columns: Float[Leaf, "m b"], is_active: Bool[Leaf, " m"], covariates: Covariates
) -> None:
    """Raises, naming the columns, if a known covariate is collinear with those before it.

    Args:
        columns: The constant, the time if there is a trend, and then the standardised covariates.
    """
    n_line = columns.shape[1] - covariates.values.shape[1]
    if n_line == columns.shape[1] or not is_known(columns, is_active):
        return
    if is_active.sum() < columns.shape[1]:
        return  # The fit reports that there are too few rows.
    upper = np.linalg.qr(columns[is_active] / is_active.sum() ** 0.5, mode="r")
    for column in range(n_line, len(upper)):
        # The normal equations square this, and must keep three digits of it.
        if abs(upper[column, column]) > 30 * epsilon() ** 0.5:
            continue
        is_involved = (
            np.abs(np.linalg.solve(upper[:column, :column], upper[:column, column])) > 1e-3
        )
        others = [covariates.name(int(i)) for i in np.flatnonzero(is_involved[n_line:])]
        if n_line == 2 and is_involved[1]:
            others.append("the time, which the trend holds")
        cause = (
            f"is collinear with {' and '.join(others)}"
            if others
            else "is constant, as the level is"
        )
        raise ValueError(
            f"{covariates.name(column - n_line)} {cause}, so its effect cannot be found; drop it"
        )
