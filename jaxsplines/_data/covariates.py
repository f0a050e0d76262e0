"""Covariates as people hold them: an array, a column, or a table whose names are kept."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_numbers, require
from .._jax.arrays import Leaf
from .._jax.types import Numbers

Table: TypeAlias = Numbers | Mapping[str, Numbers]
Names: TypeAlias = tuple[str, ...] | None


class Covariates(NamedTuple):
    values: Float[Leaf, "m p"]
    names: Names

    def name(self, column: int) -> str:
        return (
            f"covariates[:, {column}]"
            if self.names is None
            else f"covariates[{self.names[column]!r}]"
        )


def _columns(table: Any) -> dict[str, Any] | None:
    """By name, for a dict or for a data frame of any library."""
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


def _side_by_side(columns: Mapping[str, Numbers], shape: tuple[int, ...], is_whole: bool) -> Leaf:
    found = [_as_column(column, f"covariates[{name!r}]") for name, column in columns.items()]
    for name, column in zip(columns, found, strict=True):
        if column.shape != shape and (is_whole or column.size != 1):
            raise ValueError(f"covariates[{name!r}] has shape {column.shape}, but t has {shape}")
    xp = namespace(found)
    found = [xp.broadcast_to(x if x.shape == shape else x.reshape(()), shape) for x in found]
    return xp.stack(found, axis=-1) if found else np.zeros((*shape, 0))


def read_covariates(table: Table | None, count: int) -> Covariates:
    if table is None:
        return Covariates(np.zeros((count, 0)), None)
    if (columns := _columns(table)) is not None:
        return Covariates(_side_by_side(columns, (count,), True), tuple(columns))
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
    """For queries of this shape. An array may have a batch's axes too; one row serves for all."""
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
        values = _side_by_side({name: columns[name] for name in names or columns}, shape, False)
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
    columns: Float[Leaf, "m b"],
    counts: Bool[Leaf, " m"],
    covariates: Covariates,
    least: float,
) -> None:
    """The columns are the line's, and then the covariates', each of which is centred and scaled."""
    n_line = columns.shape[1] - covariates.values.shape[1]
    if (
        not is_known(columns, counts)
        or counts.sum() < columns.shape[1]
        or n_line == columns.shape[1]
    ):
        return
    upper = np.linalg.qr(columns[counts] / counts.sum() ** 0.5, mode="r")
    for column in range(n_line, len(upper)):
        if abs(upper[column, column]) > least:
            continue
        shares = np.linalg.solve(upper[:column, :column], upper[:column, column])
        others = [covariates.name(int(i)) for i in np.flatnonzero(np.abs(shares[n_line:]) > 1e-3)]
        others += ["the time, which the trend holds"] * int(n_line == 2 and abs(shares[1]) > 1e-3)
        cause = (
            f"is collinear with {' and '.join(others)}"
            if others
            else "is constant, as the level is"
        )
        raise ValueError(
            f"{covariates.name(column - n_line)} {cause}, so its effect cannot be found; drop it"
        )
