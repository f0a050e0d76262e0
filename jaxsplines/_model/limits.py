"""Inequality constraints low ≤ z ≤ high in Newton's iteration, by a primal-dual method.

Let d be the distance of a row's z from a limit, less a small margin δ. With a Lagrange multiplier
u, a slack s and a penalty parameter ρ, the conditions are

    s = d + u / ρ ≥ 0,        u ≥ 0,        s u = 0.

They are those of the penalty ρ min(d, 0)² / 2. ρ is chosen to make u / ρ < δ, so that the limit
itself holds. Newton's method on that penalty stalls if many rows barely touch their limits. So
s u = 0 is relaxed to s u = τ, and τ falls with each step (Wright 1997, Primal-Dual Interior-Point
Methods). Linearised, and with s eliminated, the conditions give the new multiplier

    u′ = (s + τ / u - d) / (s / u + 1 / ρ),

which is linear in z. So each step sees the limits as a quadratic cost, which any solver can take.
The limits do not shorten the step in z; each s and u is kept positive by itself.

Derivatives are those of the last quadratic cost, in which τ is negligible. ρ and δ are powers of
two, so that a small change in the problem leaves them as they are.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.arrays import as_real, epsilon, safe_divide
from .._jax.control import select
from .._jax.reductions import max_abs, total

# The largest margin δ, as a share of the range of z. The margin biases z by about its own size.
_MARGIN = 2.5e-4
# The centring parameter: τ is this share of the mean of s u.
_CENTRING = 0.03
# Each slack and multiplier keeps at least this share of its value in a step (the fraction-to-the-
# boundary rule). With a smaller share, the active set oscillates.
_LEAST_SHARE = 0.25
# The iteration has converged once a step moves z by less than this share of δ.
_TOLERANCE = 0.01


class Multipliers(NamedTuple):
    """The state of the iteration. u and ρ are zero until z first passes a limit.

    Attributes:
        s: The slacks of the lower and of the upper limit of each row.
        u: Their multipliers.
        margin: δ.
        size: The magnitude of z, which sets its rounding.
        first_size: The same before the limits acted, and at most the size of the data.
        first_violation: How far z was then past its limits.
    """

    s: Float[Array, "2 k ..."]
    u: Float[Array, "2 k ..."]
    tau: Float[Array, "..."]
    rho: Float[Array, "..."]
    margin: Float[Array, "..."]
    size: Float[Array, "..."]
    first_size: Float[Array, "..."]
    first_violation: Float[Array, "..."]


class DataScale(NamedTuple):
    """What scales the first multipliers. The data may be in another unit than the limited rows.

    Attributes:
        curvature: The sum of the cost's curvatures.
        fitted: The largest |z| in the data's rows.
        start: The same at the start, where z is near the data.
    """

    curvature: Float[Array, ""]
    fitted: Float[Array, ""]
    start: Float[Array, ""]


class Limits(NamedTuple):
    """Limits on these rows of z, which are all in the same unit. They may be infinite.

    Attributes:
        least_precision: λ times the least |L̂[k]|² off the null space.
    """

    rows: Int[Array, " k"]
    low: Float[Array, "..."]
    high: Float[Array, "..."]
    least_precision: Float[Array, ""]
    state: Multipliers

    @staticmethod
    def of(rows: Array, low: Array, high: Array | float, least_precision: Array) -> "Limits":
        zero, shape = as_real(0), (2, len(rows))
        state = Multipliers(jnp.full(shape, zero + 1), jnp.full(shape, zero), *[zero] * 6)
        return Limits(rows, as_real(low), as_real(high), least_precision, state)

    def with_limited_rows(self, mask: Bool[Array, " n"]) -> Bool[Array, " n"]:
        """The mask, with the rows that have a finite limit added."""
        return mask.at[self.rows].max((self.low > -np.inf) | (self.high < np.inf))

    def slope(self, z: Float[Array, " n"]) -> Float[Array, " n"]:
        """The gradient of the quadratic cost that stands for the limits."""
        of_low, of_high = self._new_multipliers(z[self.rows])
        return jnp.zeros_like(z).at[self.rows].set(of_high - of_low, unique_indices=True)

    def after_step(
        self, z: Float[Array, " n"], dz: Float[Array, " n"], length: Array, data: DataScale
    ) -> tuple[Multipliers, Bool[Array, ""]]:
        """The state for z + length · dz, and whether it has converged; if so, it is the old one."""
        old, z, dz = self.state, z[self.rows], dz[self.rows]
        new_z, has_started = z + length * dz, old.rho > 0
        violation = max_abs(jnp.minimum(self._distances(new_z), 0))
        s, u = select(
            has_started, self._stepped(z, dz, length), self._first(new_z, violation, data)
        )
        duality_gap = total(s * u)
        tau = _CENTRING * duality_gap / total(as_real(u > 0))

        inside = jnp.clip(new_z, self.low, self.high)
        # If the solution is zero, the unconstrained fit gives the scale of the tolerance.
        first = jnp.minimum(max_abs(new_z), data.start), violation
        first_size, first_violation = select(
            has_started, (old.first_size, old.first_violation), first
        )
        size = jnp.maximum(first_size, max_abs(inside))
        # For a constant z, δ is four times the rounding that `newton.py` allows, or 1e-8 if more.
        least_margin = max(64 * epsilon(), 1e-8) * size
        margin = _power_of_two(jnp.maximum(_MARGIN * jnp.ptp(inside), least_margin), old.margin)
        rho = _power_of_two(5 * max_abs(u) / margin, old.rho)  # So u / ρ < 0.8 δ.

        is_still = max_abs(dz) <= _TOLERANCE * old.margin + least_margin / 4
        # Where there are no data, z may rest midway between two limits until τ is far smaller. The
        # duality gap bounds λ ‖L(f - the solution)‖², which rules that out.
        is_near = duality_gap <= _TOLERANCE * self.least_precision * (old.margin / _MARGIN) ** 2
        is_converged = (violation == 0) & (~has_started | is_still & is_near)
        new = Multipliers(s, u, tau, rho, margin, size, first_size, first_violation)
        return select(is_converged, old, new), is_converged

    def _distances(self, z: Float[Array, " k"]) -> Float[Array, "2 k"]:
        """From the lower and from the upper limit, positive inside."""
        return jnp.stack([z - self.low, self.high - z])

    def _new_multipliers(
        self, z: Float[Array, " k"], change: Float[Array, "2 k"] | float = 0.0
    ) -> Float[Array, "2 k"]:
        """u′, after a change in the distances that may be too small to add to z."""
        s, u, tau, rho, margin = self.state[:5]
        d = jnp.where(u > 0, self._distances(z), 0) - margin
        return u / (s + safe_divide(u, rho)) * ((s + safe_divide(tau, u) - d) - change)

    def _first(self, z: Array, violation: Array, data: DataScale) -> tuple[Array, Array]:
        """s and u, with equal products, that give the limits about the curvature of the data."""
        distances, size = self._distances(z), max_abs(z)
        unit_ratio = jnp.where((size > 0) & (data.fitted > 0), data.fitted / size, 1)
        product = data.curvature * (unit_ratio * violation) ** 2 / len(z)
        s = jnp.where(distances < np.inf, jnp.maximum(distances, 0) + violation, 1)
        return s, jnp.where(distances < np.inf, product / s, 0)

    def _stepped(self, z: Array, dz: Array, length: Array) -> tuple[Array, Array]:
        """s and u, moved as far toward Newton's values as z was, but no further than to them."""

        def toward(old: Array, new: Array) -> Array:
            return jnp.maximum(old + jnp.minimum(length, 1) * (new - old), _LEAST_SHARE * old)

        s, u, tau = self.state[:3]
        new_u = self._new_multipliers(z, jnp.stack([dz, -dz]))
        return toward(s, s + safe_divide(tau - s * new_u, u)), toward(u, new_u)


def _power_of_two(most: Array, old: Array) -> Array:
    """One between `most` / 4 and `most`. The old one is kept if it is, so as not to alternate."""
    return jnp.where((most / 4 < old) & (old <= most), old, jnp.exp2(jnp.floor(jnp.log2(most))))
