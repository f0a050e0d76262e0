"""What `smooth` makes of its data: which rows count, their weights, and the units of both."""

from typing import NamedTuple

import numpy as np

from .._inputs.clock import Clock
from .._inputs.known import is_known, namespace
from .._inputs.numbers import require, without_spare_axis
from .._inputs.units import in_unit_of
from .._jax.arrays import Leaf
from .._jax.types import Numbers
from .._measurements.base import Measurements, lacks_position
from .._measurements.blocks import Block
from .._selection.criteria import StatedErrors
from .checks import as_data, as_error_bars, as_weights, observe, per_measurement, require_in_range
from .duplicates import copied_rows, without_copies
from .fill_values import root_weights, without_fill_values
from .scaling import bulk_of, over, unit_of_data, unit_of_weights


class Readings(NamedTuple):
    """Checked data.

    Attributes:
        weights: Zero where a row does not count. They follow yerr, and are multiples of
            `unit_of_weights`.
        errors: In multiples of `unit`.
        unit: What y is to be divided by.
        is_valid: Whether the traced period and yerr are in range.
        has_one_noise: Whether the rows differ in weight only because copies have none.
    """

    blocks: tuple[Block, ...]
    y: Leaf
    weights: Leaf
    errors: StatedErrors | None
    unit: Leaf | None
    unit_of_weights: Leaf | None
    is_valid: Leaf
    has_one_noise: bool = False


def read(
    measurements: Measurements,
    y: Numbers,
    yerr: Numbers | None,
    weights: Numbers | None,
    clock: Clock,
    *,
    is_robust: bool,
    finds_noise: bool,
    drops_copies: bool,
    cross_validates: bool,
) -> Readings:
    """`finds_noise` is False for a cost that is a likelihood, for which no unit is free."""
    count, data = len(measurements), as_data(y, measurements)
    data = data if finds_noise else without_spare_axis(data, 1)
    w = without_missing(weights, data, lacks_position(measurements))
    blocks = observe(measurements, data, w, clock, "a weight of 0, or be NaN")
    stated = None if yerr is None else per_measurement(in_unit_of(y, yerr, "yerr"), count, "yerr")
    roots, xp = root_weights(w, stated), namespace(w, stated)
    bulk = bulk_of(data, xp.where(w > 0, xp.fmax(roots, 1e-15) ** 2, 0), is_robust=is_robust)
    require_in_range(data, w, bulk, "a weight of 0, or be NaN")
    has_one_noise = w.ndim == 0 and (stated is None or stated.ndim == 0)
    if is_robust or cross_validates:
        w = without_fill_values(w, data, roots, 0 if cross_validates else count // 20)
    if drops_copies:
        counted = w if stated is None else namespace(w, stated).where(stated == np.inf, 0, w)
        w = without_copies(
            w,
            copied_rows(measurements, blocks, data, counted),
            "give js.smooth a lam, or use js.mmse",
        )
    if not finds_noise:
        return Readings(blocks, data, w, None, None, None, clock.is_valid)

    weight = None if weights is None else unit_of_weights(w)
    if stated is None:
        w, unit = over(w, weight), unit_of_data(bulk)
        return Readings(blocks, data, w, None, unit, weight, clock.is_valid, has_one_noise)
    deviation, precision, is_valid = as_error_bars(stated, w, bulk)
    # The noise has the variance (yerr² + τ²) / w, which a unit of the weights must not change.
    deviation = over(deviation, None if weight is None else weight**0.5)
    unit = unit_of_data(bulk, deviation)
    errors = StatedErrors(over(deviation, unit) ** 2, precision)
    w = over(w, weight) * precision
    return Readings(blocks, data, w, errors, unit, weight, clock.is_valid & is_valid, has_one_noise)


def without_missing(weights: Numbers | None, y: Leaf, lacks_position: Leaf) -> Leaf:
    is_nan = namespace(y).isnan(y).reshape(len(y), -1)
    if is_known(y, lacks_position) and not (is_nan.any() or lacks_position.any()):
        return as_weights(weights, len(y))
    is_missing = is_nan.all(axis=1) | lacks_position
    own = as_weights(weights, len(y), is_missing)
    remedy = "channels share their measurements, so make the whole row NaN, or fit them one by one"
    require(~is_nan | (own == 0).reshape(-1, 1), y.reshape(len(y), -1), "y", remedy)
    if is_known(is_missing) and is_missing.all():
        cause = "y is all NaN" if is_nan.all() else "no row has both a position t and a value y"
        raise ValueError(f"{cause}; at least one is needed")
    return own
