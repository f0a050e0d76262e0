"""Inequality constraints low ≤ z ≤ high in Newton's iteration, by a primal-dual method.

Let d be the distance of a row's z from a limit, less a small margin δ. The limit acts on the row
with a force u, and yields to it with a stiffness ρ:

    s = d + u / ρ ≥ 0,        u ≥ 0,        s u = 0.

This is the penalty ρ min(d, 0)² / 2, and ρ is chosen so that no row gets through the margin.
Newton's method on that penalty stalls if many rows barely touch. So s u = 0 is relaxed to s u = τ,
and τ falls with each step (Wright 1997, Primal-Dual Interior-Point Methods). Linearised, and with
the slack s eliminated, that gives the force

    u′ = (s + τ / u - d) / (s / u + 1 / ρ),

which is linear in z. So each step sees the limits as a quadratic cost, and any solver can take it.
z takes the whole step, and each s and u goes as far as keeps it positive.

ρ and δ are powers of two. A small change in the problem then leaves them as they are, so the
derivative at fixed ρ and δ is that of the result.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import as_real, epsilon, safe_divide
from .._jax.control import select
from .._jax.reductions import max_abs, total

# The most that δ may be, as a share of the range of z. It is about the error that δ causes in z.
_MARGIN = 2.5e-4
# τ is this share of the mean of s u, and a step leaves s and u at least the second share of
# themselves. With smaller shares, rows that barely touch are released and caught again for long.
_CENTRING, _LEAST_SHARE = 0.03, 0.25
# The limits have settled once a step moves z by less than this share of δ.
_SETTLED = 0.01


class Multipliers(NamedTuple):
    """The state of the iteration. The forces are zero until z first passes a limit.

    Attributes:
        slack: s, for the lower and for the upper limit of each row.
        force: u, likewise.
        barrier: τ.
        stiffness: ρ.
        margin: δ.
        size: The magnitude of z, which sets its rounding.
    """

    slack: Float[Array, "2 k ..."]
    force: Float[Array, "2 k ..."]
    barrier: Float[Array, "..."]
    stiffness: Float[Array, "..."]
    margin: Float[Array, "..."]
    size: Float[Array, "..."]


class DataScale(NamedTuple):
    """What sets the first forces. The data's rows may have another unit than the limited ones.

    Attributes:
        curvature: The sum of the cost's curvatures.
        fitted: The largest |z| in the data's rows.
        start: The same at the start, where z is near the data.
    """

    curvature: Float[Array, ""]
    fitted: Float[Array, ""]
    start: Float[Array, ""]


class Limits(NamedTuple):
    """Limits on the rows of z at `index`, which have one unit. A limit may be infinite.

    Attributes:
        least_precision: λ times the least |L̂[k]|² off the null space.
    """

    index: Int[Array, " k"]
    low: Float[Array, "..."]
    high: Float[Array, "..."]
    least_precision: Float[Array, ""]
    state: Multipliers

    @staticmethod
    def of(index: Array, low: Array, high: Array | float, least_precision: Array) -> "Limits":
        zero, shape = as_real(0), (2, len(index))
        state = Multipliers(jnp.full(shape, zero + 1), jnp.full(shape, zero), *[zero] * 4)
        return Limits(index, as_real(low), as_real(high), least_precision, state)

    def _distances(self, z: Float[Array, " n"]) -> Float[Array, "2 k"]:
        """From the lower and from the upper limit, positive inside."""
        return jnp.stack([z[self.index] - self.low, self.high - z[self.index]])

    def _forces(
        self, z: Float[Array, " n"], change: Float[Array, "2 k"] | float = 0.0
    ) -> Float[Array, "2 k"]:
        """u′, after a change in the distances that may be too small to add to z."""
        slack, force, barrier, stiffness, margin, _ = self.state
        distances = jnp.where(force > 0, self._distances(z), 0) - margin
        curvature = force / (slack + safe_divide(force, stiffness))
        return curvature * ((slack + safe_divide(barrier, force) - distances) - change)

    def slope(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        """The gradient of the quadratic cost that stands for the limits."""
        up, down = self._forces(z)
        return jnp.zeros_like(z).at[self.index].set(down - up, unique_indices=True)

    def after_step(
        self, z: Float[Array, " n"], step: Float[Array, " n"], length: Array, data: DataScale
    ) -> tuple[Multipliers, Bool[Array, ""]]:
        """The state after `length` times Newton's step, and whether it has settled, and is kept."""
        state, change, new_z = self.state, step[self.index], z + length * step
        moved, distances = new_z[self.index], self._distances(new_z)
        own_size, is_on, is_finite = max_abs(moved), state.stiffness > 0, distances < np.inf

        def toward(old: Array, new: Array) -> Array:
            return jnp.maximum(old + jnp.minimum(length, 1) * (new - old), _LEAST_SHARE * old)

        new_force = self._forces(z, jnp.stack([change, -change]))
        new_slack = state.slack + safe_divide(state.barrier - state.slack * new_force, state.force)
        slack, force = toward(state.slack, new_slack), toward(state.force, new_force)
        # At first, the limited rows together are about as stiff as the data.
        excess = max_abs(jnp.minimum(distances, 0))
        gain = jnp.where((own_size > 0) & (data.fitted > 0), data.fitted / own_size, 1)
        slack = jnp.where(is_on, slack, jnp.where(is_finite, jnp.maximum(distances, 0) + excess, 1))
        first_barrier = data.curvature * (gain * excess) ** 2 / len(moved)
        force = jnp.where(is_on, force, jnp.where(is_finite, first_barrier / slack, 0))
        gap = total(slack * force)

        inside = jnp.clip(moved, self.low, self.high)
        # The unconstrained fit gives a z that ends up as zero a size, unless it has overshot.
        size = jnp.where(is_on, state.size, jnp.minimum(own_size, data.start))
        size = jnp.maximum(size, max_abs(inside))
        # The second term is for a z that is constant. It is well above rounding.
        margin = _kept_or_below(state.margin, _MARGIN * jnp.ptp(inside) + _least_margin() * size)
        stiffness = _kept_or_below(state.stiffness, 5 * max_abs(force) / margin)
        barrier = _CENTRING * gap / total(as_real(is_finite))

        # In a gap between the data, z may rest midway between two limits until τ is far smaller.
        # Σ s u bounds λ ‖L(f - the solution)‖², which rules that out.
        has_small_gap = gap <= _SETTLED * self.least_precision * (state.margin / _MARGIN) ** 2
        is_still = max_abs(change) <= _SETTLED * state.margin + _least_margin() * size / 4
        is_settled = (excess == 0) & (~is_on | has_small_gap & is_still)
        new = Multipliers(slack, force, barrier, stiffness, margin, size)
        return select(is_settled, state, new), is_settled


def _least_margin() -> float:
    return max(64 * epsilon(), 1e-8)


def _kept_or_below(old: Array, most: Array) -> Array:
    """A power of two from `most` / 4 to `most`: the old one if it is, so as not to alternate."""
    return jnp.where((most / 4 < old) & (old <= most), old, jnp.exp2(jnp.floor(jnp.log2(most))))
