"""The user's measurements, data and weights: checked, and in the form the solvers take."""

import numpy as np

from .._core.arrays import Leaf
from .._core.types import Numbers
from .._inputs.clock import Clock
from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_numbers, require
from .._measurements.base import Measurements, blocks_of, require_usable
from .._measurements.blocks import Block
from .._measurements.modes import Modes, has_modes
from .._selection.criteria import StatedErrors
from .bridge import GaussianBridge, clock_of_prior


def observe(measurements: Measurements, y: Leaf, weights: Leaf, clock: Clock) -> tuple[Block, ...]:
    """The measurements on the unit circle, for what `as_data` and `as_weights` have returned."""
    require_usable(measurements, weights > 0)
    blocks = blocks_of(measurements, clock)
    if y.dtype.kind == "c":
        _require_real_where_measurements_are(blocks, y)
    return blocks


def as_data(y: Numbers, measurements: Measurements) -> Leaf:
    data, count = as_numbers(y, "y", allow_complex=True), len(measurements)
    if data.ndim == 0 and count == 1:
        data = data.reshape(1)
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
    array = as_numbers(value, name)
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} has shape {array.shape}, but there are {count} measurements; give a scalar, "
            "or a vector of that length"
        )
    # Results keep these, so they must not be the caller's own array.
    return array.copy() if isinstance(array, np.ndarray) else array


def as_weights(weights: Numbers | None, count: int) -> Leaf:
    if weights is None:
        return np.ones(())
    own = per_measurement(weights, count, "weights")
    require((own >= 0) & (own < np.inf), own, "weights", "they must be finite and not negative")
    return own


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
    precision = xp.where(is_noisy, 1 / xp.where(is_noisy, noise, 1), counts.astype(noise.dtype))
    # The harmonic mean, so that the weights average 1.
    total = xp.sum(precision)
    typical = xp.sum(counts.astype(noise.dtype)) / xp.where(total > 0, total, 1)
    lam = xp.where(xp.any(counts), xp.where(is_exact, 0, typical), 1)
    return lam, precision * typical, xp.all(noise >= 0) & (is_exact | xp.all(noise > 0))


def noise_under(prior: GaussianBridge, noise: Leaf) -> tuple[Leaf, Leaf, Leaf]:
    """The posterior mean's λ and weights, and whether the prior and the noise are valid."""
    typical, weights, is_valid = _noise_as_weights(noise)
    xp = namespace(typical, prior.scale)
    is_valid = (
        is_valid & clock_of_prior(prior).is_valid & (prior.scale > 0) & (prior.scale < np.inf)
    )
    return xp.asarray(typical / xp.where(prior.scale > 0, prior.scale, 1)), weights, is_valid


def with_errors(weights: Leaf, yerr: Leaf) -> tuple[Leaf, StatedErrors, Leaf]:
    """Weights of the same size as before that also follow yerr, and whether yerr is valid."""
    xp = namespace(weights, yerr)
    holds = (yerr > 0) | (weights == 0)
    require(
        holds if yerr.ndim else holds.all(),
        yerr,
        "yerr",
        "it must be positive, or have a weight of 0",
    )
    counts = (weights > 0) & (yerr > 0) & (yerr < np.inf)
    precision = xp.where(counts, 1 / xp.where(counts, yerr, 1) ** 2, 0)
    variance = xp.where(
        xp.any(counts),
        xp.sum(counts.astype(yerr.dtype)) / xp.sum(xp.where(xp.any(counts), precision, 1)),
        1,
    )
    return (
        weights * variance * precision,
        StatedErrors(variance, variance * precision),
        xp.all(holds),
    )
