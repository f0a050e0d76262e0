"""The Kalman filter along every lane, and the two ways back: for means, and for variances."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..interface import row_lam
from .dynamics import Dynamics
from .ring import Stretch
from .small import Algebra, Matrix, dot
from .track import Sensors


class Events(NamedTuple):
    """Arranged arrays, or one step of them.

    Attributes:
        gaps: Within a chunk, what `Dynamics.tabulate` makes of them.
        kicks: Added to each entry of the state over each gap, for random draws.
    """

    gaps: Array
    sensors: Sensors
    weights: Array
    y: Array
    force: Array | None = None
    kicks: tuple[Array, ...] | None = None


class Prediction(NamedTuple):
    """The state before a measurement: A x + b with covariance C, given the lane's first x."""

    A: Matrix
    b: Matrix
    C: Matrix


class Sweeper(NamedTuple):
    dynamics: Dynamics
    algebra: Algebra
    lam: Array
    # The last entries of the state that are plain integrals, and that no event reads or empties.
    n_plain: int
    # The weight of all measurements if they have one; the events then hold only which are real.
    common_weight: Array | None

    def _transition(self, event: Events) -> tuple[Matrix, Matrix]:
        F, Q = self.dynamics.transition(self.algebra, event.gaps)
        return event.sensors.emptied(self.algebra, F), Q

    def _gain(self, event: Events, C: Matrix) -> tuple[Matrix, Matrix, Array, Array]:
        """The reading H, the covariance C H, the row's λ, and λ + w Hᵀ C H."""
        H, lam = event.sensors.reading(self.algebra), row_lam(event.weights, self.lam)
        c = C @ H
        return H, c, lam, lam + event.weights * dot(H, c)

    def _shrinkage(self, event: Events, H: Matrix, gain: Matrix, left: Array) -> Matrix:
        """I - gain Hᵀ. Its entry for the state that is read is `left`, which does not cancel."""
        plain = self.algebra.identity() - gain @ H.T

        def entry(i: int, j: int) -> Any:
            reads = i == j and event.sensors.reads(i)
            return (
                left
                if reads is True
                else plain[i, j]
                if reads is False
                else jnp.where(reads, left, plain[i, j])
            )

        if self.algebra.size <= 3:
            return self.algebra.matrix(entry)
        is_read = self.algebra.matrix(lambda i, j: i == j and event.sensors.reads(i)).array != 0
        return self.algebra.from_array(jnp.where(is_read, left[None, None], plain.array))

    def _by_step(self, chunk: Events) -> Events:
        rows = jax.tree.map(jnp.transpose, chunk)
        if self.common_weight is not None:
            rows = rows._replace(weights=jnp.where(rows.weights, self.common_weight, 0))
        return rows._replace(gaps=self.dynamics.tabulate(rows.gaps))

    def _filled(self, stretch: Stretch) -> Stretch:
        """A plain integral acts on nothing, so its columns of A and J never change."""
        A, b, C, J, eta = stretch[:5]
        lanes, live = self.algebra.lanes, self.algebra.size - self.n_plain
        matrices = A.filled(lanes, live), b.filled(lanes), C.filled(lanes), J.filled(lanes, live)
        return Stretch(*matrices, eta.T.filled(lanes, live).T, *stretch[5:])

    def forward(self, events: Events, first: Matrix) -> tuple[Stretch, Any]:
        """Filters each lane from the state `first` plus an unknown x.

        Also returns what the way back needs: every prediction or, if there are several chunks,
        only the filter's state before each. Filtering them again is faster than storing it all.
        """
        algebra = self.algebra
        nothing, zero = algebra.zeros().symmetric(), jnp.zeros(algebra.lanes, self.lam.dtype)
        start = Stretch(algebra.identity(), first, nothing, nothing, algebra.zeros(1), zero, zero)
        if (chunk := _only_chunk(events)) is not None:
            return self._filter(self._filled(start), self._by_step(chunk))

        def across(past: Stretch, chunk: Events) -> tuple[Stretch, Stretch]:
            return self._filter(past, self._by_step(chunk))[0], past

        return jax.lax.scan(jax.checkpoint(across, prevent_cse=False), self._filled(start), events)

    def _back(self, step: Any, last: Any, events: Events, memory: Any) -> Any:
        """What `step(later, (event, prediction))` finds at every event, arranged."""

        def through(later: Any, rows: Events, predictions: Prediction) -> tuple[Any, Any]:
            earlier, found = jax.lax.scan(step, later, (rows, predictions), reverse=True)
            return earlier, jax.tree.map(jnp.transpose, found)

        if (chunk := _only_chunk(events)) is not None:
            found = through(last, self._by_step(chunk), memory)[1]
            return jax.tree.map(lambda x: x.reshape(events.y.shape), found)

        def across(later: Any, stored: tuple[Events, Stretch]) -> tuple[Any, Any]:
            rows = self._by_step(stored[0])
            return through(later, rows, self._filter(stored[1], rows)[1])

        across = jax.checkpoint(across, prevent_cse=False)
        return jax.lax.scan(across, last, (events, memory), reverse=True)[1]

    def _filter(self, start: Stretch, rows: Events) -> tuple[Stretch, Prediction]:
        def step(past: Stretch, event: Events) -> tuple[Stretch, Prediction]:
            F, Q = self._transition(event)
            A, b, C = F @ past.A, F @ past.b, (F @ past.C @ F.T + Q).symmetric()
            b = b if event.kicks is None else b + self.algebra.vector(event.kicks.__getitem__)
            H, c, lam, total = self._gain(event, C)
            reciprocal = 1 / total
            s, h, innovation = event.weights * reciprocal, A.T @ H, event.y - dot(H, b)
            pull = (
                s * innovation
                if event.force is None
                else s * innovation + lam * reciprocal * event.force
            )
            gain = c * s
            present = Stretch(
                A=A - gain @ h.T,
                b=b + c * pull,
                C=(self._shrinkage(event, H, gain, lam * reciprocal) @ C).symmetric(),
                J=(past.J + (h * s) @ h.T).symmetric(),
                eta=past.eta + h * pull,
                misfit=past.misfit + pull * innovation,
                log_det=past.log_det + jnp.log(total),
            )
            stored = self._filled(present._replace(A=A, b=b, C=C))
            return self._filled(present), Prediction(*stored[:3])

        return jax.lax.scan(step, start, rows)

    def backward(self, events: Events, memory: Any, x: Matrix, mu: Matrix) -> tuple[Any, ...]:
        """From each lane's first state and last costate: a, ν(f), and both at every event."""
        lanes = self.algebra.lanes

        def entries(vector: Matrix, count: int) -> tuple[Array, ...]:
            return tuple(vector.filled(lanes)[i, 0] for i in range(count))

        def step(mu: Matrix, row: tuple[Events, Prediction]) -> tuple[Matrix, Any]:
            event, (A, b, C) = row
            H, c, lam, total = self._gain(event, C)
            expected = dot(H, b) + dot(A.T @ H, x) + dot(c, mu)
            pull = event.weights * (event.y - expected)
            a = (pull if event.force is None else pull + lam * event.force) / total
            mu = mu + H * a
            state = entries(b + A @ x + C @ mu, self.dynamics.degree)
            found = a, expected + dot(H, c) * a, state, entries(mu, self.algebra.size)
            return (self._transition(event)[0].T @ mu).filled(lanes), found

        return self._back(step, mu.filled(lanes), events, memory)

    def variances(self, events: Events, memory: Any, boundary: Array) -> tuple[Array, Array, Array]:
        """At every event: the posterior variance of its reading, its leverage, and ∂a/∂y.

        `boundary` is the response of each lane's first state and last costate to its η and b.
        """
        algebra, size, lanes = self.algebra, self.algebra.size, self.algebra.lanes
        parts = boundary[:size, :size], boundary[:size, size:], boundary[size:, size:]
        Zxx, Zxm, Zmm = map(algebra.from_array, parts)

        def step(later: tuple[Matrix, ...], row: tuple[Events, Prediction]) -> tuple[Any, Any]:
            # The later data's information on this state, and the costate's slopes in both ends.
            (information, by_x, by_mu), (event, (A, _, C)) = later, row
            H, c, lam, total = self._gain(event, C)
            s, left = event.weights / total, lam / total
            u, v = A.T @ H + by_x.T @ c, by_mu.T @ c
            extra = dot(u, Zxx @ u + (Zxm @ v) * 2.0) + dot(v, Zmm @ v) - dot(c, information @ c)
            spread = dot(H, c) + left * extra
            T, F = self._shrinkage(event, H, c * s, left), self._transition(event)[0]
            earlier = (
                (F.T @ (T.T @ information @ T + (H * s) @ H.T) @ F).symmetric(),
                F.T @ (by_x - (H * s) @ u.T),
                F.T @ (by_mu - (H * s) @ v.T),
            )
            return tuple(m.filled(lanes) for m in earlier), (
                left * spread,
                s * spread,
                s * (1 - s * extra),
            )

        start = algebra.zeros().symmetric(), algebra.zeros(), algebra.identity()
        return self._back(step, tuple(m.filled(lanes) for m in start), events, memory)


def _only_chunk(events: Events) -> Events | None:
    if events.y.ndim == 1:
        return events
    return jax.tree.map(lambda x: x[0], events) if len(events.y) == 1 else None
