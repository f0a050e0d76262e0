"""The Kalman filter along a chunk, and the way back. `stretch.py` defines the symbols.

Forward, from A = I, b = level · e₀ and C = J = η = 0. Each gap moves the state, A ← F A, b ← F b,
C ← F C Fᵀ + Q, and each event reads H·x with the weight w; for a sample of f, H = e₀. Let c = C H,
h = Aᵀ H, v = y - H·b the innovation, s = w / (λ + w H·c) its precision, and T = I - s c Hᵀ. Then

    A ← T A,   b ← b + s v c,   C ← T C,   J ← J + s h hᵀ,   η ← η + s v h,
    misfit += s v²,   log_det += log(λ + w H·c).

Back, from the chunk's (x̃, μ), each event gives its coefficient, and μ crosses the event and then
the gap before it:

    a = s (v - h·x̃ - c·μ),    ν(f) = H·b + h·x̃ + c·μ + (H·c) a,    μ ← μ + H a,    μ ← Fᵀ μ.

Here b is the filter's before the event. A force, as in `Factor.solve`, adds force times the noise's
share, 1 - s H·c, to s v throughout. Where w = 0, λ counts as 1. Q is never inverted, so repeated
positions need no special case.

The variance recursion is those linear steps applied to the response Z of (x̃, μ). With u = (h, c)
and d = (0, H), the Z that arrives at an event gives

    ∂a/∂y = s (1 - s uᵀ Z u),        leverage = s (H·c + (1 - s H·c) uᵀ Z u).

The event sets Z ← V Z Vᵀ - s d dᵀ with V = I - s d uᵀ, and the gap Z ← W Z Wᵀ with W = diag(I, Fᵀ).

Each gap gets ends of its own, for `path.py`: the μ that is about to cross it, and the first state
b + A x̃ + C Fᵀ μ, in the filter's values before the gap. Their response is Z under that same map,
plus C for the state.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._jax.arrays import safe_divide
from ..._jax.control import scan
from ..._jax.loops import scan_first
from ..._jax.reductions import total
from ..._jax.weights import light_weight
from ..interface import Leverages, row_lam
from .dynamics import Dynamics
from .small import Algebra, Matrix, dot
from .stretch import Ends, Response, Stretch, along_level
from .track import Sensors

_Tree = TypeVar("_Tree")


class Events(NamedTuple):
    """The events of some chunks, with the steps first, or one step of them.

    Attributes:
        gaps: What `Dynamics.tabulate` makes of them.
        force: As in `Factor.solve`; Newton's steps and covariances use it.
        kicks: Added to each entry of the state over each gap, for random draws.
    """

    gaps: Array
    sensors: Sensors
    weights: Array
    y: Array
    force: Array | None = None
    kicks: tuple[Array, ...] | None = None


class Filtering(NamedTuple):
    """What the way back needs of one step: the filter before the gap, and h, c and H·b after it."""

    A: Matrix
    b: Matrix
    C: Matrix
    h: Matrix
    c: Matrix
    predicted: Array


class Sweep(NamedTuple):
    """What the way back finds at each event, and for the gap before it in stored form."""

    coefficients: Array
    fitted: Array
    ends: Ends
    response: Response | None
    leverages: Leverages | None


class Sweeper(NamedTuple):
    """The passes over one chunk for each of the algebra's lanes.

    Attributes:
        n_plain: The last entries of the state that are plain integrals, which no event reads.
        n_rows: If given, the steps from this one on are left out.
        common_weight: If given, the events' weights only tell which of them have this one.
    """

    dynamics: Dynamics
    algebra: Algebra
    n_plain: int = 0
    n_rows: Array | None = None
    common_weight: Array | None = None

    def forward(self, events: Events, lam: Array, level: Array) -> tuple[Stretch, Filtering]:
        algebra = self.algebra

        def step(past: Stretch, event: Events) -> tuple[Stretch, Filtering]:
            event = self._weighted(event)
            F, Q = self._transition(event.gaps, event.sensors)
            A, b, C = F @ past.A, F @ past.b, (F @ past.C @ F.T + Q).symmetric()
            b = b if event.kicks is None else b + algebra.vector(event.kicks.__getitem__)
            H, own_lam = event.sensors.reading(algebra), row_lam(event.weights, lam)
            h, c, predicted = (event.sensors.read(m) for m in (A, C, b))
            variance = own_lam + event.weights * dot(H, c)
            reciprocal = 1 / variance
            s, noise_share, v = (
                event.weights * reciprocal,
                own_lam * reciprocal,
                event.y - predicted[0, 0],
            )
            pull = s * v if event.force is None else s * v + noise_share * event.force
            present = past._replace(
                A=A - (c * s) @ h.T,
                b=b + c * pull,
                C=(self._shrinkage(event, H, c * s, noise_share) @ C).symmetric(),
                J=(past.J + (h * s) @ h.T).symmetric(),
                eta=past.eta + h * pull,
                misfit=past.misfit + pull * v,
                log_det=past.log_det + jnp.log(variance),
            )
            h, c, predicted = (m.filled(algebra.lanes) for m in (h, c, predicted))
            return self._filled(present), Filtering(*past[:3], h, c, predicted[0, 0])

        nothing, zero = algebra.zeros().symmetric(), jnp.zeros(algebra.lanes, lam.dtype)
        first = along_level(algebra, level)
        start = Stretch(
            algebra.identity(), first, nothing, nothing, algebra.zeros(1), zero, zero, level
        )
        return scan_first(self.n_rows, step, self._filled(start), events)

    def backward(
        self, events: Events, lam: Array, filtering: Filtering, ends: Ends, Z: Response | None
    ) -> Sweep:
        """From the chunk's (x̃, μ). Without a response Z, it finds only the means."""
        algebra, lanes = self.algebra, self.algebra.lanes

        def step(later: PyTree, row: tuple[Events, Filtering]) -> tuple[PyTree, Sweep]:
            ((x, mu), Z), event, before = later, self._weighted(row[0]), row[1]
            H, own_lam = event.sensors.reading(algebra), row_lam(event.weights, lam)
            F, own_variance = self._transition(event.gaps, event.sensors)[0], dot(H, before.c)
            variance = own_lam + event.weights * own_variance
            shift = dot(before.h, x) + dot(before.c, mu)
            pull = event.weights * (event.y - before.predicted - shift)
            a = (pull if event.force is None else pull + own_lam * event.force) / variance
            mu = mu + H * a
            earlier = (F.T @ mu).filled(lanes)
            gap = Ends(before.b + before.A @ x + before.C @ earlier, mu)
            response = leverages = None
            if Z is not None:
                s, noise_share = event.weights / variance, own_lam / variance
                Z, response, leverages = self._respond(Z, event, before, F, s, noise_share)
            found = Sweep(
                a, before.predicted + (shift + own_variance * a), gap, response, leverages
            )
            return (Ends(x, earlier), Z), algebra.store(found)

        if Z is not None:
            Z = Response(Z.xx.symmetric(), Z.xm.filled(lanes), Z.mm.symmetric().filled(lanes))
        last = Ends(ends.x, ends.mu.filled(lanes)), Z
        return scan_first(self.n_rows, step, last, (events, filtering), reverse=True)[1]

    def _respond(
        self, Z: Response, event: Events, before: Filtering, F: Matrix, s: Array, noise_share: Array
    ) -> tuple[Response, Response, Leverages]:
        """One step of the variance recursion: Z before the gap, the gap's own, and leverages."""
        A, _, C, h, c, _ = before
        H, lanes = event.sensors.reading(self.algebra), self.algebra.lanes
        by_x = Z.xx @ h
        of_ends = dot(h, by_x + (Z.xm @ c) * 2.0) + dot(c, Z.mm @ c)
        leverages = Leverages(s * (dot(H, c) + noise_share * of_ends), s * (1 - s * of_ends))

        T, weighted = self._shrinkage(event, H, c * s, noise_share), H * s
        shrunk = Z.xm @ T
        xm = shrunk - by_x @ weighted.T
        mm = T.T @ Z.mm @ T - weighted @ (h.T @ xm) - (shrunk.T @ h + H) @ weighted.T
        earlier_xm, pulled = xm @ F, F.T @ mm
        cross = A @ xm + C @ pulled
        own = C + (A @ Z.xx + C @ earlier_xm.T) @ A.T + cross @ F @ C
        earlier = Response(Z.xx, earlier_xm.filled(lanes), (pulled @ F).symmetric().filled(lanes))
        return earlier, Response(own.symmetric(), cross, mm.symmetric()), leverages

    def retrace(self, gaps: Array, sensors: Sensors, coefficients: Array, ends: Ends) -> Ends:
        """The ends of every gap of a solved chunk: μ back from its a, and then x ← F x + Q μ."""
        algebra = self.algebra

        def back(mu: Matrix, row: tuple[Array, Sensors, Array]) -> tuple[Matrix, Matrix]:
            mu = (mu + row[1].reading(algebra) * row[2]).filled(algebra.lanes)
            return (self._transition(*row[:2])[0].T @ mu).filled(algebra.lanes), mu

        def forth(x: Matrix, row: tuple[Array, Sensors, Matrix]) -> tuple[Matrix, Ends]:
            F, Q = self._transition(*row[:2])
            return (F @ x + Q @ row[2]).filled(algebra.lanes), algebra.store(Ends(x, row[2]))

        costates = scan(back, ends.mu, (gaps, sensors, coefficients), reverse=True)[1]
        return scan(forth, ends.x, (gaps, sensors, costates))[1]

    def _weighted(self, event: Events) -> Events:
        if self.common_weight is None:
            return event
        return event._replace(weights=jnp.where(event.weights, self.common_weight, 0))

    def _transition(self, gaps: Array, sensors: Sensors) -> tuple[Matrix, Matrix]:
        F, Q = self.dynamics.transition(self.algebra, gaps)
        return sensors.emptied(self.algebra, F), Q

    def _shrinkage(self, event: Events, H: Matrix, gain: Matrix, noise_share: Array) -> Matrix:
        """T. Its entry for the state that is read is λ / (λ + w H·c), which does not cancel."""
        is_read = self.algebra.matrix(lambda i, j: i == j and event.sensors.reads(i))
        return (self.algebra.identity() - gain @ H.T).where(is_read, noise_share)

    def _filled(self, stretch: Stretch) -> Stretch:
        """A plain integral acts on nothing, so its columns of A and J never change."""
        A, b, C, J, eta = stretch[:5]
        lanes, live = self.algebra.lanes, self.algebra.size - self.n_plain
        matrices = A.filled(lanes, live), b.filled(lanes), C.filled(lanes), J.filled(lanes, live)
        return Stretch(*matrices, eta.T.filled(lanes, live).T, *stretch[5:])


def swap_steps(tree: _Tree) -> _Tree:
    """From chunks of steps to steps of chunks, as a loop takes them, or back."""
    return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), tree)


def first_levels(events: Events, has_one_weight: bool) -> Array:
    """Each chunk's first datum that is a value of f, or zero if it has none.

    One with much of the chunk's weight goes before the others, as it has the most to cancel. A
    light one may be far from f, and stands for the mean of all.
    """
    is_value = events.sensors.reads(0) & events.weights.astype(bool)
    rank, values = is_value, jax.lax.stop_gradient(jnp.where(is_value, events.y, 0))
    if not (has_one_weight or events.weights.dtype == bool):
        weights = jax.lax.stop_gradient(jnp.where(is_value, events.weights, 0))
        is_heavy = 5 * weights > jnp.sum(weights, axis=0, keepdims=True)
        is_light = weights <= light_weight(weights)
        rank = jnp.where(is_light, np.int8(0), 1 + is_heavy.astype(np.int8))
        values = jnp.where(is_light, safe_divide(total(weights * values), total(weights)), values)
    first = jax.lax.argmax(rank, 0, np.int32)[None]
    return jnp.take_along_axis(values, first, 0, "promise_in_bounds")[0]
