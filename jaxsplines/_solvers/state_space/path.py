"""The solution between its knots.

A gap of length Δ has endpoints (x, μ); see `elements.py`. At a distance d into it, the costate is
F(Δ - d)ᵀ μ, and the state is F(d) x + Q(d) F(Δ - d)ᵀ μ. Near the end of a wide gap those two terms
cancel, so there the gap's last state x′ replaces x, and d - Δ replaces d in F(d) and Q(d).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._jax.arrays import matmul, phasor
from ..._jax.loops import take
from .dynamics import Dynamics
from .elements import Endpoints
from .events import SortedMeasurements
from .small import Algebra, Matrix, dot


class Path(NamedTuple):
    """The fitted function. `ends_of` gives (x, μ) and x′ for some gaps, or for None for all."""

    dynamics: Dynamics
    measurements: SortedMeasurements
    ends_of: Callable[[Int[Array, " q"] | None], tuple[Endpoints, Array]]

    def values(self, phase: Float[Array, " q"], derivatives: range) -> list[Float[Array, " q"]]:
        """These derivatives of f at each phase."""
        dynamics, at = self.dynamics, self.measurements.locate(phase)
        (x, mu), last_x = self.ends_of(at.gap)
        uses_end = at.is_near_end(dynamics.fastest_rate)
        ends = Endpoints(jnp.where(uses_end[:, None, None], last_x, x), mu)
        x, mu = _advance(dynamics, ends, jnp.where(uses_end, -at.until, at.since), at.until)
        values = [x[n, 0] for n in range(dynamics.degree)]
        if derivatives.stop > dynamics.degree:
            # Between knots, x′ = M x + intensity · e eᵀ μ and μ′ = -Mᵀ μ; see `dynamics.py`.
            M, last = dynamics.generator(), dynamics.degree - 1
            x, mu = (vector.to_array(phase.shape)[:, 0] for vector in (x, mu))
            while len(values) < derivatives.stop:
                x, mu = matmul(M, x).at[last].add(dynamics.intensity * mu[last]), -matmul(M.T, mu)
                values.append(x[last])
        return [values[n] for n in derivatives]

    def integrals(self, start: Float[Array, " q"], width: Float[Array, " q"]) -> Float[Array, " q"]:
        """The integral of f over each window."""
        at = self.measurements.locate(jnp.concatenate([start, start + width]))
        all_ends = self.ends_of(None)[0]
        # One integrator crosses every gap, and then goes part of the way into the queries' gaps.
        gaps, count = self.measurements.gaps(self._every_gap), len(self.measurements.knots)
        ends = jax.tree.map(lambda x: jnp.concatenate([x, take(x, at.gap)]), all_ends)
        with_integrator = self.dynamics.integrating(None)
        since, until = jnp.concatenate([gaps, at.since]), jnp.pad(at.until, (count, 0))
        areas = _advance(with_integrator, ends, since, until)[0][with_integrator.size - 1, 0]
        cumulative = jnp.pad(jnp.cumsum(areas[:count]), (1, 0))
        n_periods, of_whole_gaps, of_part_gaps = (
            x[len(start) :] - x[: len(start)] for x in (at.turns, cumulative[at.gap], areas[count:])
        )
        return n_periods * cumulative[-1] + of_whole_gaps + of_part_gaps

    def roughness(self) -> Float[Array, ""]:
        """‖Lf‖², the energy Σ μᵀ Q μ of the noise that drives the path across each gap."""
        algebra = Algebra(self.dynamics.size, self.measurements.knots.shape)
        mu = algebra.load(self.ends_of(None)[0].mu)
        ((_, Q),) = self.dynamics.over(algebra, self.measurements.gaps(self._every_gap))
        return jnp.sum(dot(mu, Q @ mu))

    def mean(self) -> Float[Array, ""]:
        return jnp.sum(self._across_gaps(self.ends_of(None)[0], None)[1])

    def fourier(self, k: Float[Array, " k"]) -> Complex[Array, " k"]:
        """Fourier coefficients by integration, which is exact even near the null space."""
        all_ends = self.ends_of(None)[0]

        def coefficient(k: Array) -> Array:
            cosine, sine = self._across_gaps(all_ends, k)
            terms = jax.lax.complex(cosine, -sine) * phasor(-k * self.measurements.knots)
            return jnp.sum(terms) * 0.5**0.5

        return jax.lax.map(coefficient, k)

    @property
    def _every_gap(self) -> Int[Array, " n"]:
        return jnp.arange(len(self.measurements.knots), dtype=np.int32)

    def _across_gaps(self, all_ends: Endpoints, frequency: Array | None) -> tuple[Array, Array]:
        """The last two entries of the state when one more integrator has crossed each gap."""
        with_integrator = self.dynamics.integrating(frequency)
        x = _advance(with_integrator, all_ends, self.measurements.gaps(self._every_gap), None)[0]
        return x[with_integrator.size - 2, 0], x[with_integrator.size - 1, 0]


def _advance(
    dynamics: Dynamics, ends: Endpoints, since: Array, until: Array | None
) -> tuple[Matrix, Matrix]:
    """The state and the costate inside gaps, or at their far ends. New integrators start at 0."""
    algebra = Algebra(dynamics.size, since.shape)

    def vector(stored: Array, count: int) -> Matrix:
        return algebra.vector(lambda i: stored[:, i, 0] if i < count else 0)

    x, mu = vector(ends.x, dynamics.degree), vector(ends.mu, ends.mu.shape[1])
    if until is None:
        ((F, Q),) = dynamics.over(algebra, since)
    else:
        (F, Q), (F_remaining, _) = dynamics.over(algebra, since, until)
        mu = F_remaining.T @ mu
    return F @ x + Q @ mu, mu
