"""Inequality constraints low ≤ z ≤ high in Newton's iteration, by a quadratic penalty.

With a stiffness ρ and a margin δ, F / 2 gains the term

    ρ / 2 · Σ dist(z_m, [low + δ, high - δ])²,

so a row that presses on a limit with the force μ ends up μ / ρ inside the margin. The first step
has no penalty. ρ then grows with each step, until no row is past its limit (the path-following
method of Hintermüller and Kunisch 2006, SIAM Journal on Optimization 17, 159).

ρ and δ are powers of two. A small change in the problem then leaves them as they are, so the
derivative at fixed ρ and δ is that of the result.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.arrays import as_real, epsilon
from .._jax.module import Record
from .._jax.reductions import all_true, max_abs, total

# The most that δ may be, as a share of the range of z. It is also the error that δ causes in z.
_MARGIN = 2.5e-4
# What each step multiplies ρ by. With more, one Newton step would not keep up with the path.
_STIFFENING = 4


class Penalty(NamedTuple):
    """ρ, δ, and the largest magnitude that the limited rows have had, which sets their rounding."""

    stiffness: Float[Array, "..."]
    margin: Float[Array, "..."]
    size: Float[Array, "..."]


class Limits(Record):
    """Limits on some rows of z, which all have one unit. A limit may be infinite."""

    rows: Bool[Array, " n"]
    low: Float[Array, "..."]
    high: Float[Array, "..."]
    penalty: Penalty

    @staticmethod
    def of(rows: Bool[Array, " n"], low: Array, high: Array | float = np.inf) -> "Limits":
        return Limits(rows, as_real(low), as_real(high), Penalty(*as_real(np.zeros(3))))

    def slope(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        """The gradient of the penalty."""
        low, high = self.low + self.penalty.margin, self.high - self.penalty.margin
        excess = jnp.where(z < low, z - low, 0) + jnp.where(z > high, z - high, 0)
        return jnp.where(self.rows, self.penalty.stiffness * excess, 0)

    def are_met(self, z: Float[Array, " n"]) -> Bool[Array, ""]:
        return all_true(~self.rows | ((z >= self.low) & (z <= self.high)))

    def next_penalty(
        self, z: Float[Array, " n"], data_stiffness: Array, data_size: Array, may_stiffen: Array
    ) -> Penalty:
        """The penalty for the step from z.

        The first ρ makes the limited rows together as stiff as the data are.

        Args:
            data_stiffness: The sum of the cost's curvatures.
            data_size: The largest magnitude of z in the data's rows, which may have another unit.
        """
        stiffness, margin, size = self.penalty
        own_size = max_abs(jnp.where(self.rows, z, 0))
        gain = jnp.where((own_size > 0) & (data_size > 0), data_size / own_size, 1)
        first = _power_of_two(data_stiffness * gain**2 / total(as_real(self.rows)))
        stiffness = jnp.where(may_stiffen & ~self.are_met(z), _STIFFENING * stiffness, stiffness)

        inside = jnp.clip(z, self.low, self.high)
        inside = jnp.where(self.rows, inside, inside[jnp.argmax(self.rows)])
        size = jnp.maximum(size, jnp.maximum(own_size, max_abs(inside)))
        # The second term is for a z that is constant. It is above the tolerance of the iteration.
        widest = _MARGIN * jnp.ptp(inside) + max(64 * epsilon(), 1e-8) * size
        # δ is kept while it is near enough, so that it cannot alternate between two values.
        margin = jnp.where(
            (widest / 4 < margin) & (margin <= widest), margin, _power_of_two(widest)
        )
        return Penalty(jnp.where(stiffness > 0, stiffness, first), margin, size)


def _power_of_two(x: Array) -> Array:
    """The largest that is at most x, or zero."""
    return jnp.exp2(jnp.floor(jnp.log2(x)))
