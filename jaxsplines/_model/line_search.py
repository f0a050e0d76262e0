"""How far to go along a direction, from slopes alone: values would cancel near the minimum."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.control import while_loop

_MOST_TRIALS = 40
_LONGEST = 8
# A step is taken once the slope is this share of the first, or less.
_FLAT = 0.25


class _Bracket(NamedTuple):
    low: Array
    low_slope: Array
    high: Array
    high_slope: Array
    trial: Array
    tried: Array
    is_done: Array


def step_length(
    slope: Callable[[Array], Array],
    first: Float[Array, ""],
    noise: Float[Array, ""],
    any_will_do: Bool[Array, ""],
) -> Float[Array, ""]:
    """A length near the root of an increasing `slope`, which is NaN past the end of its domain.

    `first` is the slope at 0 and `noise` its rounding error. If `any_will_do`, the length is the
    first of 1, 1/2, 1/4, ... that is in the domain.
    """

    def narrow(old: _Bracket) -> _Bracket:
        found = slope(old.trial)
        is_flat = jnp.abs(found) <= _FLAT * jnp.abs(first) + noise
        is_short = found < 0
        is_done = jnp.isfinite(found) & (any_will_do | is_flat | is_short & (old.trial >= _LONGEST))
        low, low_slope = jnp.where(is_short, jnp.stack([old.trial, found]), jnp.stack(old[:2]))
        high, high_slope = jnp.where(is_short, jnp.stack(old[2:4]), jnp.stack([old.trial, found]))
        share = jnp.fmin(jnp.fmax(low_slope / (low_slope - high_slope), 0.1), 0.9)
        trial = jnp.where(high < np.inf, low + share * (high - low), 2 * low)
        trial = jnp.where(is_done, old.trial, jnp.where(any_will_do, old.trial / 2, trial))
        return _Bracket(low, low_slope, high, high_slope, trial, old.tried + 1, is_done)

    zero = jnp.zeros_like(first)
    start = _Bracket(
        zero, first, zero + np.inf, zero, zero + 1, jnp.zeros((), np.int32), jnp.asarray(False)
    )
    end = while_loop(lambda b: ~b.is_done & (b.tried < _MOST_TRIALS), narrow, start)
    return jnp.where(end.is_done, end.trial, end.low)
