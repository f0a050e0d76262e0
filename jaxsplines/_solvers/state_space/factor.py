"""The state-space solver's system: filter the lanes, close the ring, and go back."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from ..._core.arrays import as_real, divide, epsilon, real_dtype, root
from ..._core.status import Code, unless
from ..._measurements.blocks import Points
from ..._operators.base import null_harmonics, null_size
from ..interface import Factor, Solution, shares
from .dynamics import Dynamics
from .ring import Closure, Stretch, close, rest_of_ring
from .small import Algebra, Matrix, Packed
from .sweeps import Events, Sweeper

if TYPE_CHECKING:
    from .solver import StateSpaceDesign
else:
    StateSpaceDesign = Any

# A lane starts from its first datum, if there is one among this many events.
_LOOKAHEAD = 8


class StateSpaceFactor(Factor):
    """Nothing is stored: redoing the covariances beside the means is faster than reading them."""

    design: StateSpaceDesign
    weights: Float[Array, "..."]
    lam: Float[Array, ""]
    gamma2: Float[Array, ""] | None
    common_weight: Float[Array, ""] | None = None

    @property
    def _dynamics(self) -> Dynamics:
        return self.design.dynamics_for(self.gamma2 is not None)

    @property
    def _sweeper(self) -> Sweeper:
        dynamics = self._dynamics
        algebra = Algebra(dynamics.size, self.design.track.layout.lanes)
        n_plain = self._n_null if dynamics.is_polynomial else 0
        return Sweeper(dynamics, algebra, self.lam, n_plain, self.common_weight)

    @property
    def _n_null(self) -> int:
        """The number of the state's last entries that integrate against null modes."""
        return 0 if self.gamma2 is None else null_size(self.design.operator)

    def _events(self, y: Array, force: Array | None = None, kicks: Any = None) -> Events:
        track, weights = self.design.track, self.weights
        if self.common_weight is not None:
            weights = track.layout.places() < track.layout.size
        return Events(track.gaps, track.sensors, weights, y, force, kicks)

    def _filter(self, events: Events, null_mean: Any = None) -> tuple[list[Stretch], Any]:
        """Each lane and, if there are several, the rest of the ring after it."""
        sweeper, lanes = self._sweeper, self.design.track.layout.lanes
        level = self._first_levels(events)
        lane, memory = sweeper.forward(events, sweeper.algebra.vector(lambda i: 0 if i else level))
        following = jnp.roll(level, -1) if lanes else level
        b = lane.b - sweeper.algebra.vector(lambda i: 0 if i else following)
        lane = lane._replace(b=b).packed(lanes)
        if null_mean is not None:
            lane = lane._replace(b=lane.b - null_mean)
        return [lane, rest_of_ring(lane, self._n_null)] if lanes else [lane], memory

    def _first_levels(self, events: Events) -> Array:
        """Starting near the data keeps a large mean from cancelling in the sums of squares."""
        is_value = events.sensors.reads(0) & (events.weights.astype(bool))
        y, is_value = (x[0] if x.ndim > 1 else x for x in (events.y, is_value))
        first = jnp.argmax(is_value[..., :_LOOKAHEAD], axis=-1, keepdims=True)
        level = jnp.take_along_axis(jnp.where(is_value, y, 0), first, axis=-1)[..., 0]
        return jax.lax.stop_gradient(level)

    def _close(self, ring: list[Stretch]) -> tuple[Closure, Array]:
        return close(ring, self._n_null, shares(self.gamma2))

    def _sweep(self, events: Events, null_mean: Any = None) -> Solution:
        sweeper = self._sweeper
        ring, memory = self._filter(events, null_mean)
        size, ends = (
            sweeper.algebra.size,
            jnp.moveaxis(self._close(ring)[0].solution(), -1, 0)[:, None],
        )
        x, mu = (sweeper.algebra.from_array(part) for part in (ends[:size], ends[size : 2 * size]))
        a, fitted, states, costates = sweeper.backward(events, memory, x, mu)
        return Solution(a, fitted, (states, costates), unless(jnp.isfinite(ends), Code.SINGULAR))

    def solve(self, y: Array, force: Array | None = None) -> Solution:
        return self.design.with_idle_windows(self._sweep(self._events(y, force)))

    def evidence(self, y: Array) -> tuple[Array, Array]:
        ring = self._filter(self._events(y))[0]
        if len(ring) > 1:
            ring = jax.tree.map(lambda x: x[..., 0], ring)
        closure, log_det = self._close(ring)
        misfit = sum(stretch.misfit for stretch in ring) - jnp.sum(closure.rhs * closure.solution())
        return log_det + sum(
            stretch.log_det for stretch in ring
        ) - self._log_det_without_data(), misfit

    def _log_det_without_data(self) -> Array:
        """The closure's determinant for the prior alone, which normalises the likelihood."""
        operator, base = self.design.operator, self.design.dynamics
        if base.is_polynomial:
            return jnp.log(base.intensity)
        dynamics = base.integrating_null_space(null_harmonics(operator))
        F, Q = dynamics.over(as_real(1), is_packed=True)
        algebra = Algebra(dynamics.size, (), is_packed=True)
        whole = Stretch(F, algebra.zeros(1), Q, algebra.zeros(), algebra.zeros(1), 0, 0)
        return close([whole], null_size(operator), shares(as_real(np.inf)))[1]

    def _at_events(self) -> tuple[Array, Array, Array]:
        events = self._events(jnp.zeros_like(self.weights))
        ring, memory = self._filter(events)
        boundary = self._close(ring)[0].inverse(2 * self._dynamics.size)
        return self._sweeper.variances(events, memory, jnp.moveaxis(boundary, (-2, -1), (0, 1)))

    def influence(self) -> tuple[Array, Array]:
        return self._at_events()[1:]

    def _with_queries(self, queries: Points) -> tuple["StateSpaceFactor", slice]:
        """The same system with the queries as measurements of no weight, and their rows."""
        weights = jnp.pad(self.design.restore(self.weights), (0, queries.size))
        design = self.design.extended(queries)
        factor = StateSpaceFactor(design, design.arrange(weights), self.lam, self.gamma2)
        return factor, slice(len(weights) - queries.size, None)

    def variance(self, queries: Points) -> Float[Array, " q"]:
        factor, rows = self._with_queries(queries)
        return factor.design.restore(factor._at_events()[0])[rows]

    def covariance(self, queries: Points) -> Float[Array, "q q"]:
        factor, rows = self._with_queries(queries)
        design, zeros = factor.design, jnp.zeros_like(factor.weights)

        def column(index: Array) -> Array:
            force = design.arrange(
                as_real(jnp.arange(rows.start + queries.size) == rows.start + index)
            )
            return design.restore(factor._sweep(factor._events(zeros, force)).fitted)[rows]

        at_once = max(1, min(queries.size, 2**18 // zeros.size))
        return jax.lax.map(column, jnp.arange(queries.size), batch_size=at_once)

    def draw(self, key: PRNGKeyArray, queries: Points, count: int) -> Float[Array, "count q"]:
        factor, rows = self._with_queries(queries)

        def one(key: PRNGKeyArray) -> Array:
            return factor.design.restore(factor._randomised(key).fitted)[rows]

        at_once = max(1, min(count, 2**20 // factor.weights.size))
        return jax.lax.map(one, jax.random.split(key, count), batch_size=at_once)

    def _randomised(self, key: PRNGKeyArray) -> Solution:
        """The fit to noise in the data and in every term of the penalty is an exact draw."""
        data_key, state_key, null_key = jax.random.split(key, 3)
        algebra, gaps, dtype = self._sweeper.algebra, self.design.track.gaps, real_dtype()
        y = root(divide(self.lam, self.weights)) * jax.random.normal(data_key, gaps.shape, dtype)
        noise = jax.random.normal(state_key, (algebra.size, *gaps.shape), dtype)
        kicks = _correlated(
            self._dynamics.over(gaps, is_packed=True)[1].to_array(gaps.shape), noise
        )
        return self._sweep(self._events(y, kicks=tuple(kicks)), self._null_mean(null_key))

    def _null_mean(self, key: PRNGKeyArray) -> Matrix:
        """A draw of the null modes' prior, taken from the integrators as the first lane ends."""
        if self.gamma2 is None:
            return None
        size, lanes = self._dynamics.size, self.design.track.layout.lanes
        is_null = np.arange(size) >= size - null_size(self.design.operator)
        draw = jnp.where(is_null, jax.random.normal(key, (size,), real_dtype()), 0) * divide(
            1, root(self.gamma2)
        )
        return Packed(
            jnp.pad(draw[:, None, None], ((0, 0), (0, 0), (0, lanes[0] - 1)))
            if lanes
            else draw[:, None]
        )


def _correlated(Q: Float[Array, "n n *g"], noise: Float[Array, "n *g"]) -> Float[Array, "n *g"]:
    """Noise of covariance Q, by a Cholesky factor that skips what rounding has left of a pivot."""
    total, remainder = jnp.zeros_like(noise), Q
    for j in range(len(Q)):
        pivot = jnp.where(remainder[j, j] > 16 * epsilon() * Q[j, j], remainder[j, j], 0)
        column = divide(remainder[j], root(pivot)[None])
        total, remainder = (
            total + column * noise[j][None],
            remainder - column[:, None] * column[None],
        )
    return total
