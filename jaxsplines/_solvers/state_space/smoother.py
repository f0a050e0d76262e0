"""One solve: filter every chunk, close the ring, and go back through every chunk."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree, Shaped

from ..._jax.module import LightModule
from ..interface import Leverages, LikelihoodTerms
from .closure import Closure, close
from .dynamics import Dynamics
from .layout import take
from .ring import Ring, close_ring, open_ring
from .small import Algebra
from .stretch import Ends, Response, Stretch, along_level
from .sweeps import Events, Filtering, Sweep, Sweeper, first_levels, swap_steps
from .track import Track, gaps_between

_Found = TypeVar("_Found")


class Smoother(LightModule):
    """The system for given weights, λ and γ².

    Attributes:
        weights: With a `common_weight`, only which events have it. That saves memory.
        n_null: How many of the state's last entries integrate f against null modes.
    """

    dynamics: Dynamics
    track: Track
    weights: Shaped[Array, " n"]
    lam: Float[Array, ""]
    gamma2: Float[Array, ""] | None
    n_null: int = eqx.field(static=True)
    has_one_weight: bool = eqx.field(static=True)
    common_weight: Float[Array, ""] | None = None

    def likelihood(self, y: Float[Array, " n"]) -> LikelihoodTerms:
        if self.track.layout.n_chunks == 1:
            return self._filter_whole((y,))[2].likelihood
        chunks = self._each_group(lambda events: self._filter(events)[0], (y,))
        return self._close_ring(chunks).closure.likelihood

    def smooth(
        self,
        y: Float[Array, " n"],
        force: Float[Array, " n"] | None = None,
        kicks: tuple[Array, ...] | None = None,
        with_response: bool = False,
    ) -> tuple[Sweep, Closure]:
        """The ends and the response are of every gap of a single chunk, and else of every chunk."""
        layout, data = self.track.layout, (y, force, kicks)
        sweeper = self._sweeper(layout.shape[-2:-1])
        if layout.n_chunks == 1:
            events, filtering, closure = self._filter_whole(data)
            Z = closure.response if with_response else None
            return sweeper.backward(events, self.lam, filtering, closure.ends, Z), closure
        if len(layout.shape) == 3:
            # Filtering each group again is faster than storing all that the way back needs.
            chunks, remembered = self._each_group(lambda e: self._filter(e)[0], data), None
        else:
            events = self._events(*self._in_groups(data))
            chunks, filtering = self._filter(events)
            remembered = events, filtering
        ring = self._close_ring(chunks)
        ends, Z = open_ring(ring, self.n_null, with_response, layout.most_lanes)

        def back(events: Events, level: Array, ends: Ends) -> tuple[Array, Array]:
            filtering = remembered[1] if remembered else sweeper.forward(events, self.lam, level)[1]
            x, mu = sweeper.algebra.load(ends)
            ends = Ends(x - along_level(sweeper.algebra, level), mu)
            return swap_steps(sweeper.backward(events, self.lam, filtering, ends, None)[:2])

        if remembered:
            a, fitted = back(remembered[0], chunks.level, ends)
        else:
            a, fitted = self._each_group(back, data, chunks.level, ends)
        return Sweep(a.reshape(-1), fitted.reshape(-1), ends, Z, None), ring.closure

    def replay_variances(
        self, response: Response, gaps: Int[Array, " q"] | None
    ) -> tuple[Response, Leverages]:
        """From the response of every chunk, that of some gaps or of all, and their leverages."""

        def replay(chunks: Int[Array, " c"]) -> PyTree:
            sweeper, zeros = self._sweeper(chunks.shape), jnp.zeros(chunks.shape, self.lam.dtype)
            gaps, (sensors, w) = self.track.of_chunks(chunks, (self.track.sensors, self.weights))
            events = Events(self.dynamics.tabulate(gaps), sensors, w, jnp.zeros_like(gaps))
            filtering = sweeper.forward(events, self.lam, zeros)[1]
            ends = Ends(sweeper.algebra.zeros(1), sweeper.algebra.zeros(1))
            Z = sweeper.algebra.load(take(response, chunks))
            return swap_steps(sweeper.backward(events, self.lam, filtering, ends, Z)[3:])

        return self.track.layout.replayed(replay, gaps)

    def _close_ring(self, chunks: Stretch) -> Ring:
        return close_ring(chunks, self.n_null, self.gamma2, self.track.layout.most_lanes)

    def _sweeper(self, lanes: tuple[int, ...]) -> Sweeper:
        layout, n_plain = self.track.layout, self.n_null if self.dynamics.is_polynomial else 0
        algebra = Algebra(self.dynamics.size, lanes)
        return Sweeper(self.dynamics, algebra, n_plain, layout.n_rows, self.common_weight)

    def _filter_whole(self, data: tuple[PyTree, ...]) -> tuple[Events, Filtering, Closure]:
        """A single chunk is a ring by itself."""
        sweeper, events = self._sweeper(()), self._events(*self._in_groups(data))
        whole, filtering = sweeper.forward(
            events, self.lam, first_levels(events, self.has_one_weight)
        )
        closure = close(sweeper.algebra, whole, self.n_null, self.gamma2)
        return events, filtering, closure

    def _filter(self, events: Events) -> tuple[Stretch, Filtering]:
        sweeper = self._sweeper(events.y.shape[1:])
        chunks, filtering = sweeper.forward(
            events, self.lam, first_levels(events, self.has_one_weight)
        )
        return sweeper.algebra.store(chunks), filtering

    def _in_groups(self, data: tuple[PyTree, ...]) -> tuple[Array, PyTree]:
        """Where each chunk begins, and the arranged vectors in the layout's shape."""
        track, shape = self.track, self.track.layout.shape
        firsts = jnp.arange(0, len(track.knots), shape[-1], dtype=np.int32).reshape(shape[:-1])
        vectors = (track.knots, track.sensors, self.weights, *data)
        return track.knots_before(firsts), jax.tree.map(lambda x: x.reshape(shape), vectors)

    def _events(self, starts: Array, group: PyTree) -> Events:
        knots, *others = jax.tree.map(jnp.transpose, group)
        return Events(self.dynamics.tabulate(gaps_between(starts, knots)), *others)

    def _each_group(
        self, function: Callable[..., _Found], data: tuple[PyTree, ...], *of_chunks: PyTree
    ) -> _Found:
        """`function(events, *of_chunks)` for a group of chunks at a time; chunks come first."""
        shape = self.track.layout.shape
        if len(shape) < 3:
            return function(self._events(*self._in_groups(data)), *of_chunks)

        def of_group(group: PyTree) -> _Found:
            return function(self._events(*group[0]), *group[1])

        of_chunks = jax.tree.map(lambda x: x.reshape(*shape[:2], *x.shape[1:]), of_chunks)
        groups = self._in_groups(data), of_chunks
        found = jax.lax.map(jax.checkpoint(of_group, prevent_cse=False), groups)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), found)
