"""A solution between its knots, from the state before each gap and the costate after it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._core.arrays import matmul, turn
from .dynamics import Dynamics
from .small import Algebra, Matrix, dot
from .track import Track


class Path(eqx.Module):
    dynamics: Dynamics
    track: Track
    states: tuple[Array, ...]
    costates: tuple[Array, ...]

    def _vectors(self, entries: tuple[Array, ...], place: Array, dynamics: Dynamics) -> Matrix:
        """The entries at these knots, lengthened by zeros to vectors of `dynamics`'s state."""
        picked = [self.track.layout.pick(entry, place) for entry in entries]
        return Algebra(dynamics.size, place.shape).vector(
            lambda i: picked[i] if i < len(picked) else 0
        )

    def _locate(
        self, phase: Float[Array, " q"]
    ) -> tuple[Int[Array, " q"], Float[Array, " q"], Array]:
        """The knot before each phase, the distance from it, and the turns from the first knot."""
        knots = self.track.knots
        turns = jnp.floor(jax.lax.stop_gradient(phase - knots[0]))
        place = jnp.maximum(jnp.searchsorted(knots, phase - turns, side="right") - 1, 0)
        return place, phase - turns - knots[place], turns

    def _advance(
        self, dynamics: Dynamics, place: Array, distance: Array | None
    ) -> tuple[Matrix, Matrix]:
        """The state and the costate at a distance past each knot, or at the next knot.

        Integrators start from zero at the knot.
        """
        following = (place + 1) % len(self.track.knots)
        gap = self.track.layout.pick(self.track.gaps, following)
        x = self._vectors(self.states, place, dynamics)
        mu = self._vectors(self.costates, following, dynamics)
        if distance is not None:
            mu = dynamics.over(gap - distance)[0].T @ mu
        F, Q = dynamics.over(gap if distance is None else distance)
        return F @ x + Q @ mu, mu

    def values(self, phase: Float[Array, " q"], derivative: int) -> Float[Array, " q"]:
        dynamics = self.dynamics
        x, mu = self._advance(dynamics, *self._locate(phase)[:2])
        if derivative < dynamics.degree:
            return x[derivative, 0]
        # Between knots, x′ = A x + intensity · e eᵀ μ and μ′ = -Aᵀ μ.
        A, last = dynamics.generator(), dynamics.degree - 1
        x, mu = (vector.to_array(phase.shape)[:, 0] for vector in (x, mu))
        for _ in range(derivative - last):
            x, mu = matmul(A, x).at[last].add(dynamics.intensity * mu[last]), -matmul(A.T, mu)
        return x[last]

    def _over_gaps(self, frequency: Any) -> tuple[Array, Array]:
        """The last two entries of the state when one more integrator has crossed each gap."""
        probing = self.dynamics.integrating(frequency)
        x = self._advance(probing, jnp.arange(len(self.track.knots), dtype=np.int32), None)[0]
        return x[probing.size - 2, 0], x[probing.size - 1, 0]

    def integrals(self, start: Float[Array, " q"], width: Float[Array, " q"]) -> Float[Array, " q"]:
        running = jnp.pad(jnp.cumsum(self._over_gaps(None)[1]), (1, 0))
        probing = self.dynamics.integrating(None)
        place, distance, turns = self._locate(jnp.concatenate([start, start + width]))
        partial = self._advance(probing, place, distance)[0][probing.size - 1, 0]
        whole, past, part = (
            x[len(start) :] - x[: len(start)] for x in (turns, running[place], partial)
        )
        return whole * running[-1] + past + part

    def roughness(self) -> Float[Array, ""]:
        """‖Lf‖², the energy of the noise that drives the path across each gap."""
        place = jnp.arange(len(self.track.knots), dtype=np.int32)
        mu = self._vectors(self.costates, place, self.dynamics)
        Q = self.dynamics.over(self.track.layout.join(self.track.gaps))[1]
        return jnp.sum(dot(mu, Q @ mu))

    def mean(self) -> Float[Array, ""]:
        return jnp.sum(self._over_gaps(None)[1])

    def fourier(self, k: Float[Array, ""]) -> Complex[Array, ""]:
        """One coefficient by integration, which is exact however near k is to the null space."""
        cosine, sine = self._over_gaps(k)
        ends = jnp.roll(self.track.knots, -1)
        return jnp.sum(jax.lax.complex(cosine, -sine) * turn(-k * ends)) * 0.5**0.5
