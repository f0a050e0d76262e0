"""What `decompose` makes of its data: which rows count, and their noise."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._costs.base import Residual, Separable
from .._costs.likelihoods import Poisson
from .._data.checks import as_data, per_measurement, require_in_range
from .._data.covariates import Covariates, Table, read_covariates
from .._data.duplicates import repeated_rows, without_copies
from .._data.fill_values import root_weights, without_fill_values
from .._data.reader import without_missing
from .._data.scaling import bulk_of
from .._inputs.known import namespace
from .._inputs.numbers import as_nonnegative, as_numbers, require, without_spare_axis
from .._inputs.units import in_unit_of
from .._jax.arrays import Leaf
from .._jax.types import Numbers, Times
from .._measurements.base import Measurements, require_usable
from .._measurements.local import Samples

_REMOVAL = "a weight of 0, or be NaN"


class Readings(NamedTuple):
    """Checked data. A row's noise has the variance (`yerr`² + `white`) / its weight.

    Attributes:
        white: None if it is to be found.
        has_one_noise: Whether all rows that count were given the same.
    """

    t: Float[Leaf, " m"]
    y: Float[Leaf, "m ..."]
    covariates: Covariates
    weights: Float[Leaf, " m"]
    yerr: Float[Leaf, "..."]
    white: Float[Leaf, ""] | None
    is_valid: Bool[Leaf, ""]
    has_one_noise: bool


def as_samples(t: Samples | Times) -> Samples:
    if isinstance(t, Measurements) and not (isinstance(t, Samples) and t.derivative == 0):
        raise ValueError("t must hold times; only js.smooth takes other measurements than samples")
    return t if isinstance(t, Samples) else Samples(t)


def read(
    samples: Samples,
    y: Numbers,
    table: Table | None,
    noise_variance: Numbers | None,
    yerr: Numbers | None,
    weights: Numbers | None,
    cost: object,
) -> Readings:
    count, data = len(samples), as_data(y, samples)
    if data.dtype.kind == "c":
        raise ValueError("y is complex; give its parts as two channels")
    if isinstance(cost, Separable) and not isinstance(cost, Residual):
        data = without_spare_axis(data, 1)
    covariates = read_covariates(table, count)
    stated, white = _stated_noise(y, yerr, noise_variance, count)
    xp = namespace(samples, covariates.values, stated)
    is_missing = xp.isnan(samples.t) | xp.isnan(covariates.values).any(axis=1) | (stated == np.inf)
    own = without_missing(weights, data, is_missing)
    own = namespace(own).broadcast_to(own, count)
    require_usable(samples, own > 0, _REMOVAL)
    is_idle = (own == 0)[:, None]
    require(
        namespace(covariates.values).isfinite(covariates.values) | is_idle,
        covariates.values,
        "covariates",
        f"it must be finite, or have {_REMOVAL}",
    )
    holds = (stated > 0) | (own == 0) | (yerr is None)
    require(
        holds if stated.ndim else holds.all(),
        stated,
        "yerr",
        "it must be positive, or have a weight of 0",
    )
    require_in_range(data, own, bulk_of(data, own), _REMOVAL)

    if isinstance(cost, Residual):
        own = without_fill_values(
            own, data, root_weights(own, None if yerr is None else stated), count // 20
        )
    if white is None and (cost is None or isinstance(cost, Residual | Poisson)):
        own = _without_copies(own, samples.t, data, covariates.values)
    has_one_noise = (
        weights is None or as_numbers(weights, "weights").ndim == 0
    ) and stated.ndim == 0
    return Readings(samples.t, data, covariates, own, stated, white, holds.all(), has_one_noise)


def _stated_noise(
    y: Numbers, yerr: Numbers | None, noise_variance: Numbers | None, count: int
) -> tuple[Leaf, Leaf | None]:
    stated = (
        np.zeros(())
        if yerr is None
        else per_measurement(in_unit_of(y, yerr, "yerr"), count, "yerr")
    )
    if noise_variance is None:
        return stated, None
    white = as_numbers(in_unit_of(y, noise_variance, "noise_variance", power=2), "noise_variance")
    if white.ndim:
        raise ValueError(
            f"noise_variance has shape {white.shape}, but must be a scalar; for one a row, give "
            "their roots as yerr, and noise_variance=0"
        )
    return stated, as_nonnegative(white, "noise_variance")


def _without_copies(weights: Leaf, t: Leaf, y: Leaf, covariates: Leaf) -> Leaf:
    if covariates.size:
        y = namespace(y, covariates).concatenate([y.reshape(len(y), -1), covariates], axis=1)
    return without_copies(weights, repeated_rows(t, y, weights > 0), "give the noise_variance")
