"""The user's measurements, data and weights: checked, and in the form the solvers take."""

from typing import NamedTuple

import jax
import numpy as np

from .._api.bridge import GaussianBridge, clock_of_prior
from .._inputs.clock import Clock
from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_numbers, owned, require, without_spare_axis
from .._jax.arrays import Leaf, epsilon, real_dtype
from .._jax.types import Numbers
from .._measurements.base import Measurements, blocks_of, require_usable
from .._measurements.blocks import Block
from .._measurements.modes import Modes, has_modes
from .._selection.criteria import StatedErrors
from .scaling import Bulk, bulk_of, geometric_mean, weighty_rows

# How the user can leave a measurement out, for error messages.
ZERO_WEIGHT, INFINITE_NOISE = "a weight of 0", "a noise_variance of inf"

_OUT_OF_RANGE = "this precision cannot hold it, so change its unit, or enable float64"
# An error bar this many times smaller than most does not set the size of the weights.
_UNUSUAL = 100


def observe(
    measurements: Measurements,
    y: Leaf,
    weights: Leaf,
    clock: Clock,
    removal: str = ZERO_WEIGHT,
) -> tuple[Block, ...]:
    """The measurements on the unit circle, for what `as_data` and `as_weights` have returned."""
    require_usable(measurements, weights > 0, removal)
    blocks = blocks_of(measurements, clock)
    if y.dtype.kind == "c":
        _require_real_where_measurements_are(blocks, y)
    return blocks


def require_in_range(y: Leaf, weights: Leaf, bulk: Bulk, removal: str = ZERO_WEIGHT) -> None:
    """Raises if a known datum that counts is not a number of the working precision."""
    limits = np.finfo(real_dtype())
    if not is_known(y, weights):
        return
    bulk = bulk if is_known(bulk) else bulk_of(y, weights)
    if not np.all(bulk.largest <= limits.max):
        is_idle = np.reshape(weights <= 0, (-1,) + (1,) * (y.ndim - 1))
        require(np.isfinite(y) | is_idle, y, "y", f"it must be finite, or have {removal}")
        require((np.abs(y) <= limits.max) | is_idle, y, "y", _OUT_OF_RANGE)
    if 0 < np.max(bulk.largest) < limits.tiny:
        raise ValueError(f"y is at most {np.max(bulk.largest):.3g}; {_OUT_OF_RANGE}")


def as_data(y: Numbers, measurements: Measurements) -> Leaf:
    data, count = as_numbers(y, "y", allow_complex=True), len(measurements)
    data = data.reshape(1) if data.ndim == 0 and count == 1 else without_spare_axis(data, 2)
    if data.ndim not in (1, 2):
        raise ValueError(
            f"y must have shape (M,) or (M, C), but has {data.shape}; use jax.vmap for more"
        )
    if len(data) != count:
        raise ValueError(
            f"y has length {len(data)}, but there are {count} measurements; they must agree"
        )
    if data.size == 0:
        raise ValueError("y is empty; at least one measurement is needed")
    return data


def per_measurement(value: Numbers, count: int, name: str) -> Leaf:
    array = without_spare_axis(as_numbers(value, name), 1)
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} has shape {array.shape}, but there are {count} measurements; give a scalar, "
            "or a vector of that length"
        )
    return owned(array)


def as_weights(weights: Numbers | None, count: int, is_missing: Leaf = np.False_) -> Leaf:
    """Zero for missing rows, whatever was given for them."""
    own = np.ones(()) if weights is None else per_measurement(weights, count, "weights")
    holds = (own >= 0) & (own < np.inf)
    holds = holds | is_missing if own.ndim and is_known(is_missing) else holds
    require(holds, own, "weights", "they must be finite and not negative")
    if is_known(is_missing) and not is_missing.any():
        return own
    return namespace(own, is_missing).where(is_missing, 0, own)


def _require_real_where_measurements_are(blocks: tuple[Block, ...], y: Leaf) -> None:
    if not has_modes(blocks):
        raise ValueError(
            "y is complex, but the measurements are real; give its parts as two channels"
        )
    if is_known(y):
        is_complex = np.concatenate([np.full(b.count, isinstance(b, Modes)) for b in blocks])
        allowed = is_complex.reshape((-1,) + (1,) * (y.ndim - 1)) | ~(np.abs(y.imag) > 0)
        require(allowed, y, "y", "that measurement is real")


def _noise_as_weights(noise: Leaf) -> tuple[Leaf, Leaf, Leaf]:
    """A typical variance, the weights relative to it, and whether the variances are valid."""
    xp = namespace(noise)
    require(noise >= 0, noise, "noise_variance", "it must be zero or positive")
    counts = noise < np.inf
    if noise.ndim == 0:
        return xp.where(counts, noise, 1), xp.asarray(counts, noise.dtype), noise >= 0
    is_exact = xp.all((noise == 0) | ~counts)
    remedy = "zero cannot be mixed with positive variances; use a small one"
    require((noise > 0) | is_exact, noise, "noise_variance", remedy)
    is_noisy = counts & (noise > 0)
    deviations = xp.sqrt(xp.where(is_noisy, noise, 1))
    is_weighty = weighty_rows(xp.where(counts, 1 / deviations, 0))
    deviation, precision = _typical(deviations, counts, xp.max(xp.where(is_weighty, deviations, 0)))
    lam = xp.where(xp.any(counts), xp.where(is_exact, 0, deviation**2), 1)
    return lam, precision, xp.all(noise >= 0) & (is_exact | xp.all(noise > 0))


def _typical(deviations: Leaf, counts: Leaf, ceiling: Leaf | float) -> tuple[Leaf, Leaf]:
    """A typical deviation, and each precision relative to it, which average 1 but for odd ones.

    Args:
        ceiling: Deviations above it are placeholders, unless all are.
    """
    xp = namespace(deviations, counts, ceiling)
    ceiling = xp.maximum(ceiling, xp.min(xp.where(counts, deviations, np.inf)))
    deviations = xp.where(counts, deviations, 1)
    middle = geometric_mean(xp.minimum(deviations, ceiling), counts)
    middle = middle if xp is np else jax.lax.stop_gradient(middle)
    ratios = xp.where(counts, 1 / (deviations / middle), 0)
    count = xp.sum(counts.astype(ratios.dtype))
    total = xp.sum(xp.minimum(ratios, _UNUSUAL) ** 2)
    factor = xp.where(total > 0, count, 1) / xp.where(total > 0, total, 1)
    return xp.asarray(middle * xp.sqrt(factor)), xp.asarray(factor * ratios**2)


def noise_under(prior: GaussianBridge, noise: Leaf) -> tuple[Leaf, Leaf, Leaf]:
    """The posterior mean's λ and weights, and whether the prior and the noise are valid."""
    typical, weights, is_valid = _noise_as_weights(noise)
    xp = namespace(typical, prior.scale)
    is_valid = (
        is_valid & clock_of_prior(prior).is_valid & (prior.scale > 0) & (prior.scale < np.inf)
    )
    return xp.asarray(typical / xp.where(prior.scale > 0, prior.scale, 1)), weights, is_valid


class ErrorBars(NamedTuple):
    """yerr² = `deviation`² / `relative_precision`, which is 0 for a row that does not count."""

    deviation: Leaf
    relative_precision: Leaf
    is_valid: Leaf


def as_error_bars(yerr: Leaf, weights: Leaf, bulk: Bulk | None = None) -> ErrorBars:
    holds = (yerr > 0) | (weights == 0)
    remedy = "it must be positive, or have a weight of 0"
    require(holds if yerr.ndim else holds.all(), yerr, "yerr", remedy)
    xp, counts = namespace(weights, yerr, bulk), (yerr > 0) & (yerr < np.inf)
    counts = counts & (weights > 0) if yerr.ndim else counts
    if bulk is not None:  # So far below the data's rounding, all error bars mean the same.
        yerr = xp.maximum(yerr, epsilon() ** 2 * bulk.magnitude)
    return ErrorBars(
        *_typical(yerr, counts, np.inf if bulk is None else bulk.spread), xp.all(holds)
    )


def with_errors(weights: Leaf, yerr: Leaf) -> tuple[Leaf, StatedErrors, Leaf]:
    """Weights of the same size as before that also follow yerr, and whether yerr is valid."""
    deviation, precision, is_valid = as_error_bars(yerr, weights)
    return weights * precision, StatedErrors(deviation**2, precision), is_valid
