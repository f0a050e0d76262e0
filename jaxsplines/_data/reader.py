"""The one reader of users' data, for every function that fits.

It turns what the user holds into arrays, checks the values that are known, and gives a weight of
zero to each row that is missing. A row with a positive weight is *active*. Traced values cannot be
checked here; the compiled program reports them by a status.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Bool, Float, Inexact

from .._diagnostics.rows import warn_of_complex_signal
from .._inputs.clock import Clock
from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_numbers, owned, require, require_one_or_each, without_spare_axis
from .._inputs.units import in_unit_of
from .._jax.arrays import Leaf, along_first_axis, real_dtype
from .._jax.types import Numbers
from .._measurements.base import Measurements, Rows, blocks_of, lacks_position, require_usable
from .._measurements.blocks import Block, split_rows
from .._measurements.modes import Modes, has_modes
from .covariates import Covariates, Table, read_covariates
from .scaling import Extent, extent_of

_Rows = TypeVar("_Rows", bound=Rows, covariant=True)

_OUT_OF_RANGE = "this precision cannot hold it, so change its unit, or enable float64"


class MissingRows(NamedTuple):
    """How a function lets its user leave a row out, for the reader and for its messages.

    Attributes:
        remedy: Completes "it must be finite", for a position, a covariate or a y.
        nan_is_missing: Whether a NaN leaves its row out, rather than being an error.
        yerr_remedy: Completes "it must be positive", for an error bar.
    """

    remedy: str
    nan_is_missing: bool = False
    yerr_remedy: str = ", or have a weight of 0"


BY_WEIGHT = MissingRows(", or have a weight of 0")
BY_NOISE_VARIANCE = MissingRows(", or have a noise_variance of inf")
BY_WEIGHT_OR_NAN = MissingRows(", or have a weight of 0, or be NaN", True)
BY_NAN = MissingRows(", or NaN to leave it out", True, ", or inf to leave its point out")


class Data(NamedTuple, Generic[_Rows]):
    """Checked data, in the user's order and units.

    Attributes:
        weights: Zero for the rows that are left out. One number may stand for all rows.
        yerr: The error bars, in the unit of y. One number may stand for all rows.
        extent: The size of y in the active rows, for each channel.
    """

    measurements: _Rows
    y: Inexact[Leaf, "m ..."]
    weights: Float[Leaf, "..."]
    yerr: Float[Leaf, "..."] | None
    covariates: Covariates | None
    extent: Extent

    @property
    def has_valid_yerr(self) -> Bool[Leaf, ""]:
        """Whether error bars that were traced are positive in all active rows."""
        return np.True_ if self.yerr is None else ((self.yerr > 0) | (self.weights == 0)).all()

    def blocks(
        self: "Data[Measurements]", clock: Clock, noise_variance: Leaf | float = 0.0
    ) -> tuple[Block, ...]:
        """The measurements on the unit circle."""
        blocks = blocks_of(self.measurements, clock)
        if self.y.dtype.kind == "c":
            _require_complex_measurements(blocks, self.y)
        if has_modes(blocks) and is_known(blocks, self.y, self.weights, noise_variance):
            _compare_conjugates(blocks, self.y, self.weights, noise_variance)
        return blocks


def read(
    measurements: _Rows,
    y: Numbers,
    weights: Numbers | None = None,
    yerr: Numbers | None = None,
    covariates: Table | None = None,
    *,
    missing: MissingRows = BY_WEIGHT,
    takes_channels: bool = True,
    checks_working_range: bool = True,
) -> Data[_Rows]:
    """Reads and checks the data of one fit.

    Args:
        takes_channels: If False, a y of shape `(M, 1)` is read as a vector.
        checks_working_range: Whether y must be within the range of the working precision, and not
            only of float64.
    """
    count = len(measurements)
    values = _as_y(y, count)
    values = values if takes_channels else without_spare_axis(values, 1)
    table = None if covariates is None else read_covariates(covariates, count)
    errors = None if yerr is None else per_row(in_unit_of(y, yerr, "yerr"), count, "yerr")
    if missing.nan_is_missing:
        row_weights = _weights_without_missing(weights, measurements, values, errors, table)
    else:
        row_weights = as_weights(weights, count)

    is_active = row_weights > 0
    require_usable(measurements, is_active, missing.remedy)
    if table is not None:
        is_finite = namespace(table.values).isfinite(table.values)
        remedy = "it must be finite" + missing.remedy
        require(is_finite | ~is_active.reshape(-1, 1), table.values, "covariates", remedy)
    if errors is not None:
        holds, remedy = (errors > 0) | ~is_active, "it must be positive" + missing.yerr_remedy
        require(holds if errors.ndim else holds.all(), errors, "yerr", remedy)
    extent = extent_of(values, row_weights, each_channel=True)
    _require_in_range(
        values,
        is_active,
        extent,
        missing.remedy,
        real_dtype() if checks_working_range else np.dtype(np.float64),
    )
    if errors is not None and errors.ndim and not is_known(errors):
        # Only now, since traced weights would have kept the known values from being checked.
        row_weights = namespace(errors).where(errors == np.inf, 0, row_weights)
    return Data(measurements, values, row_weights, errors, table, extent)


def _as_y(y: Numbers, count: int) -> Inexact[Leaf, "m ..."]:
    values = as_numbers(y, "y", allow_complex=True)
    values = values.reshape(1) if values.ndim == 0 and count == 1 else without_spare_axis(values, 2)
    if values.ndim not in (1, 2):
        raise ValueError(
            f"y must have shape (M,) or (M, C), but has {values.shape}; use jax.vmap for more"
        )
    if len(values) != count:
        raise ValueError(
            f"y has length {len(values)}, but there are {count} measurements; they must agree"
        )
    if values.size == 0:
        raise ValueError("y is empty; at least one measurement is needed")
    return values


def per_row(value: Numbers, count: int, name: str) -> Float[Leaf, "..."]:
    """An argument that is one number, or has one for each row."""
    array = without_spare_axis(as_numbers(value, name), 1)
    require_one_or_each(array, count, name)
    return owned(array)


def as_weights(
    weights: Numbers | None, count: int, is_missing: Bool[Leaf, "..."] = np.False_
) -> Float[Leaf, "..."]:
    """The user's weights, with zero for missing rows, whatever was given for those."""
    if weights is None:
        values = np.array(1.0)
    else:
        values = per_row(weights, count, "weights")
        holds = (values >= 0) & (values < np.inf)
        holds = holds | is_missing if values.ndim and is_known(is_missing) else holds
        require(holds, values, "weights", "they must be finite and not negative")
    if is_missing is np.False_ or (is_known(is_missing) and not is_missing.any()):
        return values
    return namespace(values, is_missing).where(is_missing, 0, values)


def _weights_without_missing(
    weights: Numbers | None,
    measurements: Rows,
    y: Leaf,
    yerr: Leaf | None,
    covariates: Covariates | None,
) -> Leaf:
    """A row is missing if its position, its y or a covariate is NaN, or if its yerr is infinite."""
    is_nan, lacks_input = namespace(y).isnan(y).reshape(len(y), -1), lacks_position(measurements)
    if covariates is not None:
        lacks_input = lacks_input | namespace(covariates).isnan(covariates.values).any(axis=1)
    if yerr is not None and is_known(yerr):
        lacks_input = lacks_input | (yerr == np.inf)
    if is_known(y, lacks_input) and not (is_nan.any() or lacks_input.any()):
        return as_weights(weights, len(y))
    is_missing = is_nan.all(axis=1) | lacks_input
    values = as_weights(weights, len(y), is_missing)
    remedy = "channels share their measurements, so make the whole row NaN, or fit them one by one"
    require(~is_nan | (values == 0).reshape(-1, 1), y.reshape(len(y), -1), "y", remedy)
    if is_known(is_missing) and is_missing.all():
        cause = "y is all NaN" if is_nan.all() else "no row has both a position t and a value y"
        if yerr is not None and is_known(yerr) and (yerr == np.inf).any():
            cause = "no row has a position t, a value y and a finite yerr"
        if covariates is not None and is_known(covariates):
            lacks = np.isnan(covariates.values) | is_nan.all(axis=1, keepdims=True)
            if not is_nan.all() and lacks.any(axis=1).all():
                name = covariates.name(int(np.isnan(covariates.values).sum(axis=0).argmax()))
                cause = f"no row has both y and every covariate ({name} has the most NaN)"
        raise ValueError(f"{cause}; at least one is needed")
    return values


def _require_in_range(
    y: Leaf, is_active: Leaf, extent: Extent, remedy: str, dtype: np.dtype
) -> None:
    """Raises if a known value in an active row is not a number of this precision."""
    if not is_known(extent.largest):
        return
    limits, largest = np.finfo(dtype), extent.largest.max()
    if not largest <= limits.max:
        is_ignored = ~along_first_axis(is_active, y)
        require(np.isfinite(y) | is_ignored, y, "y", "it must be finite" + remedy)
        require((np.abs(y) <= limits.max) | is_ignored, y, "y", _OUT_OF_RANGE)
    if 0 < largest < limits.tiny:
        raise ValueError(f"y is at most {largest:.3g}; {_OUT_OF_RANGE}")


def _require_complex_measurements(blocks: tuple[Block, ...], y: Leaf) -> None:
    if not has_modes(blocks):
        raise ValueError(
            "y is complex, but the measurements are real; give its parts as two channels, or "
            "use js.torus"
        )
    if is_known(y):
        is_complex = np.concatenate([np.full(block.count, block.is_complex) for block in blocks])
        allowed = along_first_axis(is_complex, y) | ~(np.abs(y.imag) > 0)
        require(allowed, y, "y", "that measurement is real")


def _compare_conjugates(
    blocks: tuple[Block, ...], y: Leaf, weights: Leaf, noise: Leaf | float
) -> None:
    """Compares the samples of each filtered block, and those of all unfiltered ones together."""
    counts = [block.count for block in blocks]
    weights, noise = (np.broadcast_to(x, len(y)) for x in (weights, noise))
    parts = (split_rows(x, counts) for x in (y, weights, noise))
    groups = {}
    for i, (block, *columns) in enumerate(zip(blocks, *parts, strict=True)):
        if isinstance(block, Modes):
            groups.setdefault(i if block.filters else None, []).append((block.k, *columns))
    for group in groups.values():
        k, values, row_weights, row_noise = map(np.concatenate, zip(*group, strict=True))
        warn_of_complex_signal(*(x[row_weights > 0] for x in (k, values, row_weights, row_noise)))
