"""A solution between its knots.

A gap of length Δ has ends (x, μ) and a response Z; see `stretch.py`. At a distance d into it, the
costate is F(Δ - d)ᵀ μ, and the state and its posterior covariance are

    U (x, μ)    and    Q(d) + U Z Uᵀ,        with U = [F(d), Q(d) F(Δ - d)ᵀ].
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from ..._jax.arrays import matmul, phasor
from .dynamics import Dynamics
from .layout import take
from .small import Algebra, Matrix, dot
from .stretch import Ends, Response
from .sweeps import Sweeper, swap_steps
from .track import Location, Track


class Path(NamedTuple):
    """`ends` are those of every gap of a single chunk, and else those of every chunk."""

    dynamics: Dynamics
    track: Track
    coefficients: Float[Array, " n"]
    ends: Ends

    def values(self, phase: Float[Array, " q"], derivatives: range) -> list[Float[Array, " q"]]:
        dynamics, at = self.dynamics, self.track.locate(phase)
        x, mu = _advance(dynamics, self._ends_of(at.gap), at.since, at.until)
        found = [x[n, 0] for n in range(dynamics.degree)]
        if derivatives.stop > dynamics.degree:
            # Between knots, x′ = M x + intensity · e eᵀ μ and μ′ = -Mᵀ μ; see `dynamics.py`.
            M, last = dynamics.generator(), dynamics.degree - 1
            x, mu = (vector.to_array(phase.shape)[:, 0] for vector in (x, mu))
            while len(found) < derivatives.stop:
                x, mu = matmul(M, x).at[last].add(dynamics.intensity * mu[last]), -matmul(M.T, mu)
                found.append(x[last])
        return [found[n] for n in derivatives]

    def integrals(self, start: Float[Array, " q"], width: Float[Array, " q"]) -> Float[Array, " q"]:
        at, every = self.track.locate(jnp.concatenate([start, start + width])), self._ends_of(None)
        # One integrator crosses every gap, and then goes part of the way into the queries' gaps.
        gaps, count = self.track.gaps(self._every_gap), len(self.track.knots)
        ends = jax.tree.map(lambda x: jnp.concatenate([x, take(x, at.gap)]), every)
        probing = self.dynamics.integrating(None)
        since, until = jnp.concatenate([gaps, at.since]), jnp.pad(at.until, (count, 0))
        areas = _advance(probing, ends, since, until)[0][probing.size - 1, 0]
        running = jnp.pad(jnp.cumsum(areas[:count]), (1, 0))
        whole, past, part = (
            x[len(start) :] - x[: len(start)] for x in (at.turns, running[at.gap], areas[count:])
        )
        return whole * running[-1] + past + part

    def roughness(self) -> Float[Array, ""]:
        """‖Lf‖², the energy Σ μᵀ Q μ of the noise that drives the path across each gap."""
        algebra = Algebra(self.dynamics.size, self.track.knots.shape)
        mu = algebra.load(self._ends_of(None).mu)
        ((_, Q),) = self.dynamics.over(algebra, self.track.gaps(self._every_gap))
        return jnp.sum(dot(mu, Q @ mu))

    def mean(self) -> Float[Array, ""]:
        return jnp.sum(self._across_gaps(self._ends_of(None), None)[1])

    def fourier(self, k: Float[Array, " k"]) -> Complex[Array, " k"]:
        """Coefficients by integration, which is exact however near k is to the null space."""
        every = self._ends_of(None)

        def one(k: Array) -> Array:
            cosine, sine = self._across_gaps(every, k)
            return (
                jnp.sum(jax.lax.complex(cosine, -sine) * phasor(-k * self.track.knots)) * 0.5**0.5
            )

        return jax.lax.map(one, k)

    @property
    def _every_gap(self) -> Int[Array, " n"]:
        return jnp.arange(len(self.track.knots), dtype=np.int32)

    def _ends_of(self, gaps: Int[Array, " q"] | None) -> Ends:
        """The stored ends of some gaps, or of all."""
        track = self.track
        if track.layout.n_chunks == 1:
            return self.ends if gaps is None else take(self.ends, gaps)

        def replay(chunks: Int[Array, " c"]) -> Ends:
            algebra = Algebra(self.dynamics.size, chunks.shape)
            gaps, (sensors, a) = track.of_chunks(chunks, (track.sensors, self.coefficients))
            ends = algebra.load(take(self.ends, chunks))
            sweeper = Sweeper(self.dynamics, algebra)
            return swap_steps(sweeper.retrace(self.dynamics.tabulate(gaps), sensors, a, ends))

        return track.layout.replayed(replay, gaps)

    def _across_gaps(self, every: Ends, frequency: Array | None) -> tuple[Array, Array]:
        """The last two entries of the state when one more integrator has crossed each gap."""
        probing = self.dynamics.integrating(frequency)
        x = _advance(probing, every, self.track.gaps(self._every_gap), None)[0]
        return x[probing.size - 2, 0], x[probing.size - 1, 0]


def _advance(
    dynamics: Dynamics, ends: Ends, since: Array, until: Array | None
) -> tuple[Matrix, Matrix]:
    """The state and the costate inside gaps, or at their far ends. New integrators start at 0."""
    algebra = Algebra(dynamics.size, since.shape)

    def vector(stored: Array, count: int) -> Matrix:
        return algebra.vector(lambda i: stored[:, i, 0] if i < count else 0)

    x, mu = vector(ends.x, dynamics.degree), vector(ends.mu, ends.mu.shape[1])
    if until is None:
        ((F, Q),) = dynamics.over(algebra, since)
    else:
        (F, Q), (onward, _) = dynamics.over(algebra, since, until)
        mu = onward.T @ mu
    return F @ x + Q @ mu, mu


def variance_in_gaps(
    dynamics: Dynamics, response: Response, at: Location, derivative: int
) -> Float[Array, " q"]:
    """From the stored response of each query's gap."""
    algebra = Algebra(dynamics.size, at.since.shape)
    Z = algebra.load(response)
    (F, Q), (onward, _) = dynamics.over(algebra, at.since, at.until)
    u, v = F.row(derivative).T, onward @ Q.row(derivative).T
    return Q[derivative, derivative] + dot(u, Z.xx @ u + (Z.xm @ v) * 2.0) + dot(v, Z.mm @ v)
