"""The user's measurements, data and weights: checked, and in the form the solvers take."""

from typing import Any

import numpy as np
from jaxtyping import Float, Inexact

from .._core.arrays import Leaf, complex_dtype, is_known, own_copy, real_dtype
from .._core.clock import Clock
from .._core.inputs import as_numbers, require
from .._core.module import LightModule
from .._core.padding import LARGEST_PADDED, pad, padded_size
from .._measurements.base import Measurements
from .._measurements.blocks import Block
from .._measurements.modes import Modes, has_modes

_LEAVE_OUT = "it must be finite, or have a weight of 0"


class Observations(LightModule):
    """One datum for each measurement, and one weight for each or for all.

    Attributes:
        level: A constant taken from y before it was rounded to float32, to be added to the fit.
    """

    blocks: tuple[Block, ...]
    y: Inexact[Leaf, "..."]
    weights: Float[Leaf, "..."]
    level: Float[Leaf, "..."] | None = None

    @property
    def count(self) -> int:
        return sum(block.count for block in self.blocks)

    def centred(self) -> "Observations":
        """Known float64 data less their level, if float32 would otherwise lose digits to it."""
        can_shift = all(block.keeps_constants for block in self.blocks)
        if not (can_shift and real_dtype() == np.float32 and is_known(self.y, self.weights)):
            return self
        active = self.y[np.broadcast_to(np.asarray(self.weights) > 0, self.count)]
        if len(active) == 0:
            return self
        # The median, so that an outlier cannot take the other data's digits.
        level = np.asarray(np.median(active[:: 1 + len(active) // 1024], axis=0), np.float32)
        return Observations(self.blocks, self.y - level, self.weights, level)

    def padded(self) -> "Observations":
        """Known observations lengthened by weights of zero, to a size that is likely compiled."""
        size, last = padded_size(self.count), self.blocks[-1]
        longer = (
            last.padded(last.size + size - self.count)
            if self.count <= size <= LARGEST_PADDED
            else None
        )
        if longer is None:
            return self
        weights = pad(np.broadcast_to(self.weights, self.count), size, 0)
        return Observations((*self.blocks[:-1], longer), pad(self.y, size, 0), weights, self.level)

    def in_working_precision(self) -> "Observations":
        """Known data are copied, so that the caller's later changes cannot reach a result."""
        y = own_copy(self.y, complex_dtype() if self.y.dtype.kind == "c" else real_dtype())
        return Observations(self.blocks, y, own_copy(self.weights, real_dtype()), self.level)


def observe(measurements: Measurements, y: Leaf, weights: Leaf, clock: Clock) -> Observations:
    """`y` and `weights` come from `as_data` and `as_weights`."""
    is_active = weights > 0
    measurements._require_usable(is_active)
    if is_known(y, weights) and not np.isfinite(y).all():
        is_idle = np.reshape(~is_active, (-1,) + (1,) * (y.ndim - 1))
        require(np.isfinite(y) | is_idle, y, "y", _LEAVE_OUT)
    blocks = measurements._blocks(clock)
    if y.dtype.kind == "c":
        _require_real_where_measurements_are(blocks, y)
    return Observations(blocks, y, weights)


def as_data(y: Any, measurements: Measurements) -> Leaf:
    y, count = as_numbers(y, "y", allow_complex=True), len(measurements)
    if y.ndim == 0 and count == 1:
        y = y.reshape(1)
    if y.ndim not in (1, 2):
        raise ValueError(
            f"y must have shape (M,) or (M, C), but has {y.shape}; use jax.vmap for more"
        )
    if len(y) != count:
        raise ValueError(
            f"y has length {len(y)}, but there are {count} measurements; they must agree"
        )
    if y.size == 0:
        raise ValueError("y is empty; at least one measurement is needed")
    return y


def per_measurement(value: Any, count: int, name: str) -> Leaf:
    array = as_numbers(value, name)
    if array.shape not in ((), (count,)):
        raise ValueError(
            f"{name} has shape {array.shape}, but there are {count} measurements; give a scalar, "
            "or a vector of that length"
        )
    # Results keep these, so they must not be the caller's own array.
    return array.copy() if isinstance(array, np.ndarray) else array


def as_weights(weights: Any, count: int) -> Leaf:
    if weights is None:
        return np.ones(())
    weights = per_measurement(weights, count, "weights")
    require(
        (weights >= 0) & (weights < np.inf),
        weights,
        "weights",
        "they must be finite and not negative",
    )
    return weights


def _require_real_where_measurements_are(blocks: tuple[Block, ...], y: Leaf) -> None:
    if not has_modes(blocks):
        raise ValueError(
            "y is complex, but the measurements are real; give its parts as two channels"
        )
    if is_known(y):
        is_complex = np.concatenate([np.full(b.count, isinstance(b, Modes)) for b in blocks])
        allowed = is_complex.reshape((-1,) + (1,) * (y.ndim - 1)) | ~(np.abs(y.imag) > 0)
        require(allowed, y, "y", "that measurement is real")
