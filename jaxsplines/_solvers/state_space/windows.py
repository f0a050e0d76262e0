"""Where windows end, and whether they overlap. They must not, since they share one integrator."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._jax.arrays import Leaf, epsilon
from ..._jax.status import Code, StatusCode, fail_unless


def _next_starts(xp: ModuleType, start: Leaf, is_active: Leaf) -> tuple[Leaf, Leaf]:
    """For each window, the start of the next active one, and the distance to that start."""
    order = xp.argsort(xp.where(is_active, start, np.inf))
    next_rank = xp.argsort(order) + 1
    wraps = next_rank >= xp.sum(is_active)
    following = start[order[xp.where(wraps, 0, next_rank)]]
    return following, xp.where(wraps, following - start + 1, following - start)


def _rounding_allowance(width: Leaf) -> Leaf:
    """The overlap that rounding alone can cause, even for times some periods away from zero."""
    return 8 * epsilon() + 1e-11 * width


def windows_overlap(xp: ModuleType, start: Leaf, width: Leaf, is_active: Leaf) -> Leaf:
    """Whether any two active windows overlap. `xp` is NumPy or `jax.numpy`."""
    distance = _next_starts(xp, start, is_active)[1]
    return xp.any(is_active & (width > distance + _rounding_allowance(width)))


def window_ends(start: Array, width: Array, is_active: Array) -> tuple[Array, Array, StatusCode]:
    """The phase of each window's end, its length between the rounded ends, and a status code."""
    following, distance = _next_starts(jnp, jax.lax.stop_gradient(start), is_active)
    end = start + width
    wraps = end > 1
    stop = jnp.where(wraps, end - 1, end)
    # An end that meets the next start must not fall after it, not even by rounding.
    meets = is_active & (jax.lax.stop_gradient(width) >= distance - _rounding_allowance(width))
    stop = jnp.where(meets, following + (stop - jax.lax.stop_gradient(stop)), stop)
    wraps = jnp.where(meets, following <= start, wraps)
    length = jnp.where(wraps, stop - start + 1, stop - start)
    fails = windows_overlap(jnp, start, width, is_active) | jnp.any(is_active & (length <= 0))
    length = jnp.where(is_active & (length > 0), length, 1)
    return stop, length, fail_unless(~fails, Code.UNSUITED_SOLVER)
