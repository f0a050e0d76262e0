"""The Kalman filter along a chunk, and the smoother's backward pass. Symbols: `elements.py`.

The filter starts from A = I, b = level · e₀ and C = J = η = 0. Each gap is a prediction step,
A ← F A, b ← F b, C ← F C Fᵀ + Q. Each event is an update, which observes H·x with the weight w; for
a sample of f, H = e₀. Let c = C H, h = Aᵀ H, v = y - H·b the innovation, s = w / (λ + w H·c) its
precision, and T = I - s c Hᵀ, in which s c is the Kalman gain. Then

    A ← T A,   b ← b + s v c,   C ← T C,   J ← J + s h hᵀ,   η ← η + s v h,
    misfit += s v²,   log_det += log(λ + w H·c).

The backward pass is the modified Bryson–Frazier smoother (Bierman, 1977), started from the chunk's
endpoints (x̃, μ). Each event gives its coefficient and its fitted value, and then μ crosses the
event and the gap before it:

    a = s (v - h·x̃ - c·μ),        ν(f) = (s H·c) y + (1 - s H·c) (H·b + h·x̃ + c·μ),
    μ ← Tᵀ μ + H s (v - h·x̃),     μ ← Fᵀ μ.

The new μ equals μ + H a, and ν(f) equals H·b + h·x̃ + c·μ with that new μ, but those sums cancel
after a wide gap. Here b is the filter's before the update. A force, as in `Factor.solve`, is
multiplied by the noise's fraction of the innovation variance, 1 - s H·c, and added to s v
throughout. Where w = 0, λ is replaced by 1. Q is never inverted, so repeated positions need no
special case.

The variances come from the same linear steps, applied to the sensitivity Z of (x̃, μ). With
u = (h, c) and d = (0, H), the Z that arrives at an event gives

    ∂a/∂y = s (1 - s uᵀ Z u),        leverage = s (H·c + (1 - s H·c) uᵀ Z u).

The event sets Z ← V Z Vᵀ - s d dᵀ with V = I - s d uᵀ, and the gap Z ← W Z Wᵀ with W = diag(I, Fᵀ).

Each gap also gets its own endpoints, for queries: the μ that is about to cross it, and the first
state b + A x̃ + C Fᵀ μ, in the filter's values before the gap. Their sensitivity is Z under that
same map, plus C for the state.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from ..._jax.arrays import safe_divide
from ..._jax.loops import scan_first
from ..._jax.reductions import total
from ..._jax.weights import negligible_weight
from ..interface import Leverages, row_lam
from .dynamics import Dynamics
from .elements import EndpointJacobian, Endpoints, FilterElement, constant_state
from .events import ObservationModel
from .small import Algebra, Matrix, dot

_Tree = TypeVar("_Tree")


class FilterInputs(NamedTuple):
    """The events of some chunks, with the steps on axis 0, or one step of them.

    Attributes:
        gaps: What `Dynamics.tabulate` returns for the gap before each event.
        force: As in `Factor.solve`.
        process_noise: Added to each entry of the state over each gap, for random draws.
    """

    gaps: Array
    observation: ObservationModel
    weights: Array
    y: Array
    force: Array | None = None
    process_noise: tuple[Array, ...] | None = None


class FilterHistory(NamedTuple):
    """What the backward pass needs of a step: A, b and C before its gap; h, c and H·b after it."""

    A: Matrix
    b: Matrix
    C: Matrix
    h: Matrix
    c: Matrix
    predicted: Array


class GapCovariance(NamedTuple):
    """What gives the posterior variances in a gap.

    Attributes:
        sensitivity: The gap's Z.
        filtered_variances: The diagonal of C + A Z Aᵀ, the covariance of the gap's first state
            before smoothing. Smoothing subtracts from it, so its size sets the rounding error.
    """

    sensitivity: EndpointJacobian
    filtered_variances: Matrix


class BackwardPass(NamedTuple):
    """The backward pass's results for each event and the gap before it, after `Algebra.store`."""

    coefficients: Array
    fitted: Array
    ends: Endpoints
    covariance: GapCovariance | None
    leverages: Leverages | None


class ChunkSmoother(NamedTuple):
    """The forward and backward passes over one chunk in each of the algebra's lanes.

    Attributes:
        n_plain_integrals: How many of the state's last entries are plain integrals of f, which no
            event observes.
        n_rows: If given, the steps from this one on are skipped.
        common_weight: If given, the events' weights are a mask of those that have this weight.
    """

    dynamics: Dynamics
    algebra: Algebra
    n_plain_integrals: int = 0
    n_rows: Array | None = None
    common_weight: Array | None = None

    def forward(
        self, events: FilterInputs, lam: Array, level: Array
    ) -> tuple[FilterElement, FilterHistory]:
        """The Kalman filter: each chunk's element, and the history of its steps."""
        algebra = self.algebra

        def step(
            previous: FilterElement, event: FilterInputs
        ) -> tuple[FilterElement, FilterHistory]:
            event = self._weighted(event)
            F, Q = self._transition(event.gaps, event.observation)
            A, b, C = F @ previous.A, F @ previous.b, (F @ previous.C @ F.T + Q).symmetric()
            if event.process_noise is not None:
                b += algebra.vector(event.process_noise.__getitem__)
            H, event_lam = event.observation.vector(algebra), row_lam(event.weights, lam)
            h, c, predicted = (event.observation.observe(m) for m in (A, C, b))
            variance = event_lam + event.weights * dot(H, c)
            reciprocal = 1 / variance
            s, noise_fraction = event.weights * reciprocal, event_lam * reciprocal
            v = event.y - predicted[0, 0]
            weighted_innovation = s * v
            if event.force is not None:
                weighted_innovation += noise_fraction * event.force
            T = self._update_matrix(event, H, c * s, noise_fraction)
            updated = previous._replace(
                A=T @ A,
                b=b + c * weighted_innovation,
                C=(T @ C).symmetric(),
                J=(previous.J + (h * s) @ h.T).symmetric(),
                eta=previous.eta + h * weighted_innovation,
                misfit=previous.misfit + weighted_innovation * v,
                log_det=previous.log_det + jnp.log(variance),
            )
            h, c, predicted = (m.filled(algebra.lanes) for m in (h, c, predicted))
            return self._filled(updated), FilterHistory(*previous[:3], h, c, predicted[0, 0])

        zeros, zero = algebra.zeros().symmetric(), jnp.zeros(algebra.lanes, lam.dtype)
        first = constant_state(algebra, level)
        start = FilterElement(
            algebra.identity(), first, zeros, zeros, algebra.zeros(1), zero, zero, level
        )
        return scan_first(self.n_rows, step, self._filled(start), events)

    def backward(
        self,
        events: FilterInputs,
        lam: Array,
        history: FilterHistory,
        ends: Endpoints,
        Z: EndpointJacobian | None,
    ) -> BackwardPass:
        """The backward pass from each chunk's (x̃, μ). Without Z it finds only the means."""
        algebra, lanes = self.algebra, self.algebra.lanes

        def step(
            state: PyTree, row: tuple[FilterInputs, FilterHistory]
        ) -> tuple[PyTree, BackwardPass]:
            ((x, mu), Z), event, before = state, self._weighted(row[0]), row[1]
            H, event_lam = event.observation.vector(algebra), row_lam(event.weights, lam)
            F = self._transition(event.gaps, event.observation)[0]
            predicted_variance = dot(H, before.c)
            reciprocal = 1 / (event_lam + event.weights * predicted_variance)
            s, noise_fraction = event.weights * reciprocal, event_lam * reciprocal
            T = self._update_matrix(event, H, before.c * s, noise_fraction)
            from_start, from_later = dot(before.h, x), dot(before.c, mu)
            weighted_innovation = s * (event.y - before.predicted - from_start)
            correction = from_start + from_later
            if event.force is not None:
                weighted_innovation += noise_fraction * event.force
                correction += predicted_variance * event.force
            a = weighted_innovation - s * from_later
            fitted = s * predicted_variance * event.y
            fitted += noise_fraction * (before.predicted + correction)
            mu = T.T @ mu + H * weighted_innovation
            earlier_mu = (F.T @ mu).filled(lanes)
            gap = Endpoints(before.b + before.A @ x + before.C @ earlier_mu, mu)
            covariance = leverages = None
            if Z is not None:
                Z, covariance, leverages = self._sensitivity_step(
                    Z, H, before, F, T, s, noise_fraction
                )
            smoothed = BackwardPass(a, fitted, gap, covariance, leverages)
            return (Endpoints(x, earlier_mu), Z), algebra.store(smoothed)

        if Z is not None:
            Z = EndpointJacobian(
                Z.xx.symmetric(), Z.xm.filled(lanes), Z.mm.symmetric().filled(lanes)
            )
        last = Endpoints(ends.x, ends.mu.filled(lanes)), Z
        return scan_first(self.n_rows, step, last, (events, history), reverse=True)[1]

    def _sensitivity_step(
        self,
        Z: EndpointJacobian,
        H: Matrix,
        before: FilterHistory,
        F: Matrix,
        T: Matrix,
        s: Array,
        noise_fraction: Array,
    ) -> tuple[EndpointJacobian, GapCovariance, Leverages]:
        """One backward step of Z: its value before the gap, the gap's own, and the leverages."""
        A, _, C, h, c, _ = before
        xx_h, lanes = Z.xx @ h, self.algebra.lanes
        uZu = dot(h, xx_h + (Z.xm @ c) * 2.0) + dot(c, Z.mm @ c)
        leverages = Leverages(s * (dot(H, c) + noise_fraction * uZu), s * (1 - s * uZu))

        weighted, xm_T = H * s, Z.xm @ T
        xm = xm_T - xx_h @ weighted.T
        mm = T.T @ Z.mm @ T - weighted @ (h.T @ xm) - (xm_T.T @ h + H) @ weighted.T
        earlier_xm, Ft_mm = xm @ F, F.T @ mm
        cross = A @ xm + C @ Ft_mm
        filtered = C + A @ Z.xx @ A.T
        of_state = filtered + C @ earlier_xm.T @ A.T + cross @ F @ C
        earlier = EndpointJacobian(
            Z.xx, earlier_xm.filled(lanes), (Ft_mm @ F).symmetric().filled(lanes)
        )
        of_gap = GapCovariance(
            EndpointJacobian(of_state.symmetric(), cross, mm.symmetric()),
            self.algebra.vector(lambda i: filtered[i, i]),
        )
        return earlier, of_gap, leverages

    def _weighted(self, event: FilterInputs) -> FilterInputs:
        if self.common_weight is None:
            return event
        return event._replace(weights=jnp.where(event.weights, self.common_weight, 0))

    def _transition(self, gaps: Array, observation: ObservationModel) -> tuple[Matrix, Matrix]:
        F, Q = self.dynamics.transition(self.algebra, gaps)
        return observation.with_integrator_reset(self.algebra, F), Q

    def _update_matrix(
        self, event: FilterInputs, H: Matrix, gain: Matrix, noise_fraction: Array
    ) -> Matrix:
        """T. Its diagonal entry for the observed state is λ / (λ + w H·c), without cancellation."""
        is_observed = self.algebra.matrix(lambda i, j: i == j and event.observation.observes(i))
        return (self.algebra.identity() - gain @ H.T).where(is_observed, noise_fraction)

    def _filled(self, element: FilterElement) -> FilterElement:
        """The element with an array in each entry that a step may change, as a loop's carry needs.

        Nothing depends on a plain integral, so its columns of A and J stay constants.
        """
        A, b, C, J, eta = element[:5]
        lanes, n_columns = self.algebra.lanes, self.algebra.size - self.n_plain_integrals
        A, b, C = A.filled(lanes, n_columns), b.filled(lanes), C.filled(lanes)
        J, eta = J.filled(lanes, n_columns), eta.T.filled(lanes, n_columns).T
        return FilterElement(A, b, C, J, eta, *element[5:])


def swap_steps_and_chunks(tree: _Tree) -> _Tree:
    """The arrays with their first two axes exchanged, since a loop wants the steps first."""
    return jax.tree.map(lambda x: jnp.swapaxes(x, 0, 1), tree)


def reference_levels(events: FilterInputs, active_weights_equal: bool) -> Array:
    """Each chunk's `level`: one of its samples of f, or zero if it has none.

    It is the first sample with over a fifth of the chunk's weight, whose term in the misfit would
    cancel most, or else the first sample. One of negligible weight may be a fill value far from f,
    so the weighted mean replaces it.
    """
    is_value = events.observation.observes(0) & events.weights.astype(bool)
    rank, values = is_value, jax.lax.stop_gradient(jnp.where(is_value, events.y, 0))
    if not (active_weights_equal or events.weights.dtype == bool):
        weights = jax.lax.stop_gradient(jnp.where(is_value, events.weights, 0))
        is_heavy = 5 * weights > jnp.sum(weights, axis=0, keepdims=True)
        is_light = weights <= negligible_weight(weights)
        rank = jnp.where(is_light, np.int8(0), 1 + is_heavy.astype(np.int8))
        values = jnp.where(is_light, safe_divide(total(weights * values), total(weights)), values)
    first = jax.lax.argmax(rank, 0, np.int32)[None]
    return jnp.take_along_axis(values, first, 0, "promise_in_bounds")[0]
