"""All the parts at once, in time and memory that are linear in M.

The filter of `kalman.py` whitens the columns Φ: the trend's first level and slope, the covariates,
and the waves. With Z = R^(-1/2) Φ, and Λ the prior precisions, which are 1 or 0,

    S = ZᵀZ + Λ,    η = S⁻¹ Zᵀ R^(-1/2) y,    Cov(η) = S⁻¹,    det K = det R · det S,

and the filter then smooths y - Φ η. As P = R⁻¹ - R⁻¹ Φ S⁻¹ Φᵀ R⁻¹, a trace is the filter's own less
the energies of the columns Φ T, for T Tᵀ = S⁻¹.

The first level and slope are no data, but starting states (de Jong 1991, Annals of Statistics 19,
1073), whose innovations keep their digits as they die away.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from ..._jax.arrays import Leaf, as_real, epsilon, matmul, real_dtype, safe_divide
from ..._jax.control import scan
from ..._jax.linalg import inverse_root
from ..._jax.loops import in_chunks
from ..._jax.quantiles import quantiles
from ..._jax.reductions import total
from ..._jax.series import sum_series
from ..._jax.status import WithStatus
from ..._operators.algebra import Operator
from . import kalman
from .between import beyond_start, state_at
from .interface import (
    FIRST_CYCLE,
    Conditioned,
    Included,
    Parts,
    Rows,
    Sensitivity,
    Truncation,
    Unprepared,
)
from .omitted import omitted_modes
from .timeline import Timeline, in_blocks, joined_blocks, over_blocks
from .waves import Priors, Waves


class Kept(NamedTuple):
    """η, T, and the smoothed (level, slope, red) at each row of the timeline."""

    coefficients: Float[Array, "*batch b c"]
    root: Float[Array, "*batch b b"]
    states: Float[Array, "*batch m 3 c"]


class Scratch(NamedTuple):
    """In the timeline's order.

    Attributes:
        starts: The columns' filtered state before each block.
        energies: The filter's, of y - Φ η.
        shares: K_θ a, for all parameters but the white noise.
    """

    steps: kalman.Steps
    starts: Float[Array, "block 3 b"]
    a: Float[Array, "m c"]
    energies: Float[Array, " 3"]
    shares: Float[Array, "m c others"]


class ForFilter(Unprepared):
    """`order` sorts the rows, if the front end knows it. `sketch` has fewer modes than `waves`."""

    waves: Waves
    sketch: Waves | None
    order: Int[Leaf, "*m"] | None
    has_trend: bool = eqx.field(static=True)

    @property
    def operators(self) -> tuple[Operator, ...]:
        return self.waves.operators

    def prepare(self, is_active: Bool[Array, " m"]) -> WithStatus[Parts]:
        """A row that does not count may hold anything, and must not lengthen the timeline."""
        time, rounding, phases, covariates = self.rows
        is_kept = is_active | ((time > 0) & (time < 1))
        time, rounding = (
            jnp.where(is_kept, time, as_real(time > 0)),
            jnp.where(is_kept, rounding, 0),
        )
        rows = Rows(time, rounding, phases, jnp.where(is_active[:, None], covariates, 0))
        timeline = Timeline.of(rows, self.order)
        return WithStatus(Filtered(timeline, self.waves, self.sketch, 1 + self.has_trend))


class Filtered(Parts):
    """`n_line` is 2 with a trend, and 1 for a constant."""

    timeline: Timeline
    waves: Waves
    sketch: Waves | None
    n_line: int = eqx.field(static=True)

    @property
    def operators(self) -> tuple[Operator, ...]:
        return self.waves.operators

    @property
    def n_flat(self) -> int:
        return self._first_wave + self.waves.n_flat

    @property
    def short_gap(self) -> Array:
        gaps = self.timeline.rows.gaps()
        gaps = gaps[:: len(gaps) // 1024 | 1]
        return jnp.fmin(quantiles(gaps, gaps > 0, (0.25,), is_nearest=True)[0], 1)

    def sketched(self) -> Parts | None:
        return None if self.sketch is None else self.replace(waves=self.sketch, sketch=None)

    @property
    def _first_wave(self) -> int:
        return self.n_line + self.timeline.rows.covariates.shape[-1]

    def _columns(
        self, priors: Priors, rows: Rows, y: Float[Array, "m c"] | None = None
    ) -> Float[Array, "m b"]:
        """Φ, or [Φ y]. Writing over zeros is twice as fast as joining."""
        widths = self._first_wave, 0 if y is None else y.shape[1]
        columns = self.waves.columns(priors, rows.phases, widths)
        columns = columns.at[:, self.n_line : self._first_wave].set(rows.covariates)
        return columns if y is None else columns.at[:, -y.shape[1] :].set(y)

    def _by_column(self, of_waves: Array) -> Array:
        """The same for a wave's cosine and its sine, and zero for the other columns."""
        widths = [(0, 0)] * (of_waves.ndim - 1) + [(self._first_wave, 0)]
        return jnp.pad(jnp.concatenate([of_waves, of_waves], axis=-1), widths)

    def _first_state(self, width: int) -> Float[Array, "3 b"]:
        return as_real(np.pad(-np.eye(3, self.n_line), ((0, 0), (0, width - self.n_line))))

    def _gram(
        self, steps: kalman.Steps, priors: Priors, y: Float[Array, "m c"]
    ) -> tuple[Array, Array, Array]:
        """Of the whitened [Φ y]; its state before each block; and the whitened line and y."""

        def accumulate(carry: tuple[Array, Array], block: tuple) -> tuple[tuple, tuple]:
            (state, gram), (steps, rows, y) = carry, block
            end, whitened, _ = kalman.forward(steps, state, self._columns(priors, rows, y))
            ends = jnp.concatenate([whitened[:, : self.n_line], whitened[:, -y.shape[1] :]], axis=1)
            turned = jax.lax.optimization_barrier(whitened.T)  # The copy is repaid on a CPU.
            return (end, gram + matmul(turned, whitened)), (state, ends)

        width = self._first_wave + 2 * len(priors.amplitudes) + y.shape[1]
        start = self._first_state(width), jnp.zeros((width, width), real_dtype())
        blocks = in_blocks((steps, self.timeline.rows, y))
        (_, gram), (starts, ends) = over_blocks(accumulate, start, blocks)
        return gram, starts, joined_blocks(ends)

    def whitened(self, parameters: Array, precisions: Array, y: Array) -> tuple[Array, Array]:
        """The Gram matrix of the whitened [Φ y], and the whitened line and y."""
        timeline, priors = self.timeline, self.waves.priors(parameters[FIRST_CYCLE:])
        steps, _ = kalman.filter_steps(
            parameters, timeline.rows.gaps(), timeline.arrange(precisions)
        )
        gram, _, ends = self._gram(steps, priors, timeline.arrange(y))
        return gram, timeline.restore(ends)

    def condition(
        self, parameters: Array, precisions: Array, y: Array, force: Array | None = None
    ) -> Conditioned:
        timeline, priors = self.timeline, self.waves.priors(parameters[FIRST_CYCLE:])
        y = timeline.arrange(y if force is None else y + safe_divide(force, precisions[:, None]))
        steps, log_det = kalman.filter_steps(
            parameters, timeline.rows.gaps(), timeline.arrange(precisions)
        )
        prior, (gram, starts, _) = (
            as_real(self._by_column(~priors.is_flat)),
            self._gram(steps, priors, y),
        )
        size = len(prior)
        (root, of_columns), code = inverse_root(gram[:size, :size] + jnp.diag(prior))
        eta = matmul(root, matmul(root.T, gram[:size, size:]))

        shares = self._by_column(priors.shares)
        by_cycle = eta[:, :, None] * jnp.pad(shares.T, ((0, 0), (1, 0)), constant_values=1)[:, None]

        def values(_: None, rows: Rows) -> tuple[None, Array]:
            return None, matmul(self._columns(priors, rows), by_cycle.reshape(size, -1))

        sums = over_blocks(values, None, in_blocks(timeline.rows))[1].reshape(*y.shape, -1)
        line = jnp.pad(eta[: self.n_line], ((0, 3 - self.n_line), (0, 0)))
        _, whitened, filtered = kalman.forward(steps, line, y - sums[..., 0])
        end = kalman.Backward.at_end(y.shape[1])
        first, a, ahead = kalman.backward(parameters, steps, end, whitened)
        states = kalman.smoothed(steps, filtered, ahead)

        wander = states[:, 0] - line[:1] - timeline.rows.time[:, None] * line[1:2]
        of_filter = wander, states[:, 2], kalman.timescale_share(parameters, steps, a, ahead)
        all_shares = jnp.concatenate([jnp.stack(of_filter, axis=-1), sums[..., 1:]], axis=-1)
        return Conditioned(
            parameters,
            precisions,
            timeline.restore(a),
            timeline.restore(sums[..., 0] + states[:, 0] + states[:, 2]),
            eta[self.n_line : self._first_wave],
            log_det + of_columns,
            total(whitened**2) + total(prior[:, None] * eta**2),
            code,
            Kept(eta, root, states),
            Scratch(steps, starts[..., :size], a, jnp.sum(first.energies, axis=1), all_shares),
        )

    def sensitivity(self, posterior: Conditioned, white_share: Array) -> Sensitivity:
        parameters, timeline, (eta, root, _) = posterior.parameters, self.timeline, posterior.kept
        steps, starts, a, energies, shares = posterior.scratch
        priors, n_channels = self.waves.priors(parameters[FIRST_CYCLE:]), a.shape[1]
        white = timeline.arrange(safe_divide(white_share, posterior.precisions))
        shares = jnp.concatenate([(white[:, None] * a)[..., None], shares], axis=-1)
        of_filter = shares[..., :FIRST_CYCLE].reshape(len(a), -1)
        of_filter = kalman.forward(steps, jnp.zeros_like(of_filter[:3]), of_filter)[1]

        def step(carry: tuple[kalman.Backward, Array], block: tuple) -> tuple[tuple, Array]:
            (later, cross), (start, (steps, rows, of_filter)) = carry, block
            whitened = matmul(kalman.forward(steps, start, self._columns(priors, rows))[1], root)
            earlier, u, _ = kalman.backward(parameters, steps, later, whitened)
            return (earlier, cross + matmul(of_filter.T, whitened)), jnp.sum(u**2, axis=1)

        start = kalman.Backward.at_end(len(root)), matmul(of_filter[:0].T, root[:0])
        blocks = starts, in_blocks((steps, timeline.rows, of_filter))
        (columns, cross), taken = over_blocks(step, start, blocks, reverse=True)
        traces, diagonal = kalman.inverse_traces(parameters, steps)
        diagonal -= joined_blocks(taken)

        # For a cycle K_θ a = Φ η_θ, and P Φ = R⁻¹ Φ S⁻¹ Λ, so that no large terms cancel.
        proper = self._by_column(jnp.where(priors.is_flat[None], 0, priors.shares))
        of_cycles = eta.T[:, None] * proper[None]
        turned = matmul(of_cycles, root[None])
        cross = cross.reshape(n_channels, FIRST_CYCLE, -1)
        of_filter = of_filter.reshape(-1, FIRST_CYCLE)
        mixed = _products(cross, turned)
        information = jnp.block(
            [
                [matmul(of_filter.T, of_filter) - _products(cross, cross), mixed],
                [mixed.T, _products(of_cycles, of_cycles) - _products(turned, turned)],
            ]
        )
        traces = traces - jnp.sum(columns.energies, axis=1), matmul(proper, 1 - jnp.sum(root**2, 1))
        energies = energies, matmul(proper, jnp.sum(eta**2, axis=1))
        leverages = 1 - safe_divide(timeline.restore(diagonal), posterior.precisions)
        return Sensitivity(
            jnp.concatenate([total(white * diagonal)[None], *traces]),
            jnp.concatenate([total(white[:, None] * a**2)[None], *energies]),
            information,
            timeline.restore(shares),
            jnp.where(posterior.precisions > 0, leverages, 0),
        )

    def truncation(self, posterior: Conditioned) -> Truncation:
        scales, a = (
            posterior.parameters[FIRST_CYCLE:],
            in_blocks(self.timeline.arrange(posterior.a)),
        )
        priors, phases = self.waves.priors(scales), in_blocks(self.timeline.rows.phases)
        # What the data have taken from a wave's variance is V φᵀPφ.
        taken = 1 - jnp.sum(posterior.kept.root[self._first_wave :] ** 2, axis=1).reshape(2, -1)
        pulls = safe_divide(
            jnp.maximum(jnp.mean(taken, axis=0) - 8 * epsilon(), 0), priors.amplitudes**2
        )
        errors = []
        for j, (operator, (wave, _)) in enumerate(
            zip(self.operators, self.waves.modes, strict=True)
        ):
            expected = jnp.mean(pulls[wave[3 * len(wave) // 4 :]])
            errors.append(
                omitted_modes(operator, scales[j], len(wave), phases[..., j], a, expected)
            )
        return Truncation(*(jnp.stack(part) for part in zip(*errors, strict=True)))

    def fourier(self, posterior: Conditioned, cycle: int) -> Complex[Array, "k c"]:
        priors = self.waves.priors(posterior.parameters[FIRST_CYCLE:])
        return self.waves.fourier(priors, cycle, posterior.kept.coefficients[self._first_wave :])

    def mean(self, posterior: Conditioned, rows: Rows, included: Included) -> WithStatus[Array]:
        level, red = state_at(posterior.parameters, self.timeline.rows, posterior.kept.states, rows)
        values = jnp.where(included.trend, level, 0) + jnp.where(included.red_noise, red, 0)
        for j, is_included in enumerate(included.cycles):
            cycle = sum_series(self.fourier(posterior, j), rows.phases[:, j])
            values += jnp.where(is_included, cycle, 0)
        return WithStatus(values + matmul(rows.covariates, posterior.effects))

    def variance(self, posterior: Conditioned, rows: Rows, included: Included) -> WithStatus[Array]:
        def of_chunk(rows: Rows) -> Array:
            own, through_states = self._of_states(posterior, rows, included)
            return own + self._of_columns(posterior, rows, included, through_states)

        # Each chunk is a pass over all the data, so chunks are large.
        return WithStatus(in_chunks(of_chunk, rows, len(posterior.kept.root) // 8))

    def variance_of_cycles(
        self, posterior: Conditioned, rows: Rows, included: Included
    ) -> WithStatus[Array]:
        return WithStatus(self._of_columns(posterior, rows, included, None))

    def variance_of_effects(self, posterior: Conditioned) -> Array:
        return jnp.sum(posterior.kept.root[self.n_line : self._first_wave] ** 2, axis=1)

    def _of_columns(
        self, posterior: Conditioned, rows: Rows, included: Included, through_states: Array | None
    ) -> Float[Array, " q"]:
        """What η and the modes add. A rise in η lowers the states, as it takes from y."""
        priors = self.waves.priors(posterior.parameters[FIRST_CYCLE:])

        def of_chunk(chunk: tuple[Rows, Array | None]) -> Array:
            rows, through_states = chunk
            waves, left = self.waves.projected(priors, rows.phases, included.cycles)
            weights = jnp.concatenate(
                [jnp.pad(rows.covariates, ((0, 0), (self.n_line, 0))), waves], 1
            )
            weights -= 0 if through_states is None else through_states
            return left + jnp.sum(matmul(weights, posterior.kept.root) ** 2, axis=1)

        return in_chunks(of_chunk, (rows, through_states), 4 * sum(map(len, priors.variances)))

    def _of_states(
        self, posterior: Conditioned, queries: Rows, included: Included
    ) -> tuple[Float[Array, " q"], Float[Array, "q b"]]:
        """The variance given η, and the value that smoothing each column gives.

        The queries join the timeline, as rows of no weight.
        """
        parameters, n_data, count = (
            posterior.parameters,
            len(self.timeline.rows.time),
            len(queries.time),
        )
        priors, size = self.waves.priors(parameters[FIRST_CYCLE:]), len(posterior.kept.root)
        queries, sums, beyond = beyond_start(parameters, queries, included)
        timeline = Timeline.of(
            jax.tree.map(lambda *x: jnp.concatenate(x), self.timeline.rows, queries)
        )
        precisions = timeline.arrange(
            jnp.pad(self.timeline.arrange(posterior.precisions), (0, count))
        )
        steps = kalman.filter_steps(parameters, timeline.rows.gaps(), precisions)[0]
        sums = timeline.arrange(jnp.pad(sums, ((n_data, 0), (0, 0))))
        own = timeline.restore(kalman.smoothed_variances(parameters, steps, sums))[n_data:]
        places = jnp.pad(timeline.order, (0, len(sums) - len(timeline.order))) - n_data
        blocks = in_blocks((steps, timeline.rows, sums, jnp.where(places < 0, count, places)))

        def advance(state: Array, block: tuple) -> tuple[Array, Array]:
            return kalman.forward(block[0], state, self._columns(priors, block[1]))[0], state

        @jax.checkpoint
        def smooth(later: kalman.Backward, start: Array, block: tuple) -> tuple:
            steps, rows, sums, _ = block
            _, whitened, filtered = kalman.forward(steps, start, self._columns(priors, rows))
            earlier, _, ahead = kalman.backward(parameters, steps, later, whitened)
            return earlier, jnp.sum(
                sums[..., None] * kalman.smoothed(steps, filtered, ahead), axis=1
            )

        def collect(carry: tuple[kalman.Backward, Array], block: tuple) -> tuple[tuple, None]:
            earlier, values = smooth(carry[0], *block)
            return (earlier, carry[1].at[block[1][3]].add(values, mode="drop")), None

        starts = over_blocks(advance, self._first_state(size), blocks)[1]
        end = kalman.Backward.at_end(size), jnp.zeros((count, size), real_dtype())
        return own + beyond, scan(collect, end, (starts, blocks), reverse=True)[0][1]


def _products(left: Float[Array, "c i b"], right: Float[Array, "c j b"]) -> Float[Array, "i j"]:
    return jnp.sum(left[:, :, None] * right[:, None], axis=(0, 3))
