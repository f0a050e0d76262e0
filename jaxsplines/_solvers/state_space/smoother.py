"""One solve: filter every chunk, solve the periodic condition, and smooth every chunk."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree, Shaped

from ..._jax.arrays import epsilon, real_dtype, safe_divide, safe_sqrt
from ..._jax.loops import take
from ..._jax.module import Record
from ..interface import Leverages, LikelihoodTerms
from .dynamics import Dynamics
from .elements import Endpoints, FilterElement, constant_state
from .events import SortedMeasurements, gaps_between
from .kalman import (
    BackwardPass,
    ChunkSmoother,
    FilterHistory,
    FilterInputs,
    GapCovariance,
    reference_levels,
    swap_steps_and_chunks,
)
from .layout import flatten_chunks
from .periodic import PeriodicSolution, solve_periodic
from .small import Algebra
from .tree import ElementTree, down_sweep, up_sweep

_Result = TypeVar("_Result")


class Smoother(Record):
    """The Kalman smoother for given weights, λ and γ². All vectors are arranged.

    Attributes:
        weights: With a `common_weight`, a mask of the events that have it, which saves memory.
        n_null: How many of the state's last entries integrate f against null modes.
        active_weights_equal: All active events are known to have the same weight.
    """

    dynamics: Dynamics
    measurements: SortedMeasurements
    weights: Shaped[Array, " n"]
    lam: Float[Array, ""]
    gamma2: Float[Array, ""] | None
    n_null: int = eqx.field(static=True)
    active_weights_equal: bool = eqx.field(static=True)
    common_weight: Float[Array, ""] | None = None

    def likelihood(self, y: Float[Array, " n"]) -> LikelihoodTerms:
        """The likelihood's terms, as in `PeriodicSolution`, from the forward filter alone."""
        if self.measurements.layout.n_chunks == 1:
            return self._filter_whole((y,))[2].likelihood
        chunks = self._each_group(lambda events: self._filter(events)[0], (y,))
        return self._up_sweep(chunks).periodic.likelihood

    def smooth(
        self,
        y: Float[Array, " n"],
        force: Float[Array, " n"] | None = None,
        process_noise: tuple[Array, ...] | None = None,
        with_sensitivity: bool = False,
    ) -> tuple[BackwardPass, PeriodicSolution]:
        """a and ν(f), with endpoints and covariances for as many gaps as `layout.py` says."""
        layout, data = self.measurements.layout, (y, force, process_noise)
        smoother = self._chunk_smoother(layout.shape[-2:-1])
        if layout.n_chunks == 1:
            events, history, periodic = self._filter_whole(data)
            Z = periodic.sensitivity if with_sensitivity else None
            return smoother.backward(events, self.lam, history, periodic.ends, Z), periodic
        if layout.has_groups:
            # Filtering each group again is faster than storing the history of them all.
            chunks, stored = self._each_group(lambda e: self._filter(e)[0], data), None
        else:
            events = self._events(*self._in_groups(data))
            chunks, history = self._filter(events)
            stored = events, history
        tree = self._up_sweep(chunks)
        ends, Z = down_sweep(tree, self.n_null, with_sensitivity, layout.max_lanes)

        def backward(events: FilterInputs, level: Array, ends: Endpoints) -> tuple[Array, Array]:
            history = smoother.forward(events, self.lam, level)[1]
            return self._backward(events, history, level, ends)[:2]

        if stored:
            a, fitted, ends = flatten_chunks(self._backward(*stored, chunks.level, ends)[:3])
        else:
            a, fitted = (
                x.reshape(-1) for x in self._each_group(backward, data, chunks.level, ends)
            )
        covariance = None
        if Z is not None:  # A chunk's filter starts from C = 0 and A = I.
            covariance = GapCovariance(Z, jnp.diagonal(Z.xx, axis1=1, axis2=2)[..., None])
        return BackwardPass(a, fitted, ends, covariance, None), tree.periodic

    def _backward(
        self, events: FilterInputs, history: FilterHistory, level: Array, ends: Endpoints
    ) -> BackwardPass:
        """The means in some chunks, from their endpoints, with the chunks on axis 0."""
        smoother = self._chunk_smoother(level.shape)
        x, mu = smoother.algebra.load(ends)
        ends = Endpoints(x - constant_state(smoother.algebra, level), mu)
        return swap_steps_and_chunks(smoother.backward(events, self.lam, history, ends, None))

    def draw(self, key: PRNGKeyArray) -> Float[Array, " n"]:
        """A posterior draw of ν(f) less its mean, at every event.

        It is the fit after noise is added to the data and to every term of the prior, which is an
        exact draw (Papandreou and Yuille, Gaussian sampling by local perturbations, 2010).
        """
        data_key, state_key, null_key = jax.random.split(key, 3)
        size, count, dtype = self.dynamics.size, len(self.weights), real_dtype()
        noise_scale = safe_sqrt(safe_divide(self.lam, self.weights))
        y = noise_scale * jax.random.normal(data_key, (count,), dtype)
        gaps = self.measurements.gaps(jnp.arange(count, dtype=np.int32))
        ((_, Q),) = self.dynamics.over(Algebra(size, (count,), is_packed=True), gaps)
        Q = Q.to_array((count,))
        process_noise = _correlated(Q, jax.random.normal(state_key, (size, count), dtype))
        if self.gamma2 is not None:
            # A draw of the null modes' prior is added to their integrators, in the first gap only.
            null_noise = jax.random.normal(null_key, (self.n_null,), dtype)
            null_noise *= safe_divide(1, safe_sqrt(self.gamma2))
            process_noise = process_noise.at[size - self.n_null :, 0].add(null_noise)
        return self.smooth(y, process_noise=tuple(process_noise))[0].fitted

    def endpoints_of_gaps(
        self,
        of_chunks: Endpoints,
        fitted: Float[Array, " n"],
        coefficients: Float[Array, " n"],
        gaps: Int[Array, " q"] | None,
    ) -> tuple[Endpoints, Array]:
        """The endpoints and the last state of some gaps or of all, from every chunk's endpoints.

        A solution is the fit to its own fitted values, with its coefficients as the force, for any
        weights. Smoothing those again is stable across wide gaps, which x ← F x + Q μ is not.
        """
        layout = self.measurements.layout

        def recompute(chunks: Int[Array, " c"]) -> tuple[Endpoints, Array]:
            events, ends = self._events_of(chunks, fitted, coefficients), take(of_chunks, chunks)
            level = jax.lax.stop_gradient(ends.x[:, 0, 0])
            history = self._chunk_smoother(chunks.shape).forward(events, self.lam, level)[1]
            of_gaps = self._backward(events, history, level, ends).ends
            after = take(of_chunks.x, (chunks + 1) % layout.n_chunks)
            return of_gaps, jnp.concatenate([of_gaps.x[:, 1:], after[:, None]], axis=1)

        return layout.recomputed(recompute, gaps)

    def covariances_of_gaps(
        self, of_chunks: GapCovariance, gaps: Int[Array, " q"] | None
    ) -> tuple[GapCovariance, GapCovariance, Leverages]:
        """For some gaps or for all: the covariance, that of the next gap, and the leverages."""
        layout = self.measurements.layout

        def recompute(chunks: Int[Array, " c"]) -> PyTree:
            smoother, events = self._chunk_smoother(chunks.shape), self._events_of(chunks)
            history = smoother.forward(events, self.lam, events.y[0])[1]
            ends = Endpoints(smoother.algebra.zeros(1), smoother.algebra.zeros(1))
            Z = smoother.algebra.load(take(of_chunks.sensitivity, chunks))
            smoothed = smoother.backward(events, self.lam, history, ends, Z)
            following = jax.tree.map(
                lambda within, after: jnp.concatenate([within[1:], after[None]]),
                smoothed.covariance,
                take(of_chunks, (chunks + 1) % layout.n_chunks),
            )
            return swap_steps_and_chunks((smoothed.covariance, following, smoothed.leverages))

        return layout.recomputed(recompute, gaps)

    def _events_of(
        self, chunks: Int[Array, " c"], y: Array | None = None, force: Array | None = None
    ) -> FilterInputs:
        """The events of some chunks. Without y, the data are zeros."""
        vectors = self.measurements.observation, self.weights, y, force
        gaps, (observation, weights, y, force) = self.measurements.of_chunks(chunks, vectors)
        y = jnp.zeros_like(gaps) if y is None else y
        return FilterInputs(self.dynamics.tabulate(gaps), observation, weights, y, force)

    def _up_sweep(self, chunks: FilterElement) -> ElementTree:
        return up_sweep(chunks, self.n_null, self.gamma2, self.measurements.layout.max_lanes)

    def _chunk_smoother(self, lanes: tuple[int, ...]) -> ChunkSmoother:
        layout = self.measurements.layout
        n_plain_integrals = self.n_null if self.dynamics.is_polynomial else 0
        algebra = Algebra(self.dynamics.size, lanes)
        return ChunkSmoother(
            self.dynamics, algebra, n_plain_integrals, layout.n_rows, self.common_weight
        )

    def _filter_whole(
        self, data: tuple[PyTree, ...]
    ) -> tuple[FilterInputs, FilterHistory, PeriodicSolution]:
        """The filter and the periodic solution, for a single chunk that covers the circle."""
        smoother, events = self._chunk_smoother(()), self._events(*self._in_groups(data))
        level = reference_levels(events, self.active_weights_equal)
        whole, history = smoother.forward(events, self.lam, level)
        periodic = solve_periodic(smoother.algebra, whole, self.n_null, self.gamma2)
        return events, history, periodic

    def _filter(self, events: FilterInputs) -> tuple[FilterElement, FilterHistory]:
        smoother = self._chunk_smoother(events.y.shape[1:])
        levels = reference_levels(events, self.active_weights_equal)
        chunks, history = smoother.forward(events, self.lam, levels)
        return smoother.algebra.store(chunks), history

    def _in_groups(self, data: tuple[PyTree, ...]) -> tuple[Array, PyTree]:
        """Where each chunk begins, and the arranged vectors in the layout's shape."""
        measurements, shape = self.measurements, self.measurements.layout.shape
        firsts = jnp.arange(0, len(measurements.knots), shape[-1], dtype=np.int32)
        firsts = firsts.reshape(shape[:-1])
        vectors = (measurements.knots, measurements.observation, self.weights, *data)
        return measurements.knots_before(firsts), jax.tree.map(lambda x: x.reshape(shape), vectors)

    def _events(self, starts: Array, group: PyTree) -> FilterInputs:
        knots, *others = jax.tree.map(jnp.transpose, group)
        return FilterInputs(self.dynamics.tabulate(gaps_between(starts, knots)), *others)

    def _each_group(
        self, function: Callable[..., _Result], data: tuple[PyTree, ...], *of_chunks: PyTree
    ) -> _Result:
        """`function(events, *of_chunks)`, a group of chunks at a time, with chunks on axis 0."""
        shape = self.measurements.layout.shape
        if not self.measurements.layout.has_groups:
            return function(self._events(*self._in_groups(data)), *of_chunks)

        def of_group(group: PyTree) -> _Result:
            return function(self._events(*group[0]), *group[1])

        of_chunks = jax.tree.map(lambda x: x.reshape(*shape[:2], *x.shape[1:]), of_chunks)
        groups = self._in_groups(data), of_chunks
        return flatten_chunks(jax.lax.map(jax.checkpoint(of_group, prevent_cse=False), groups))


def _correlated(Q: Float[Array, "n n *g"], noise: Float[Array, "n *g"]) -> Float[Array, "n *g"]:
    """Noise of covariance Q, by a Cholesky factor that skips any pivot that is only rounding."""
    total, remainder = jnp.zeros_like(noise), Q
    for j in range(len(Q)):
        pivot = jnp.where(remainder[j, j] > 16 * epsilon() * Q[j, j], remainder[j, j], 0)
        column = safe_divide(remainder[j], safe_sqrt(pivot)[None])
        total += column * noise[j][None]
        remainder -= column[:, None] * column[None]
    return total
