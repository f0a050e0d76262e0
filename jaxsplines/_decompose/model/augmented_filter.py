"""Any sum of parts, by the augmented Kalman filter, in time and memory that are linear in M.

The filter of `kalman.py` covers the trend, the red noise and the white noise, of covariance R. All
else is a regression on columns Φ with coefficients η: the trend's first level and slope, the
covariates, and the waves of `waves.py`. The filter whitens these columns (de Jong 1991, Annals of
Statistics 19, 1073). With Z = R^(-1/2) Φ, and Λ the prior precisions of η, which are 1 or 0,

    S = ZᵀZ + Λ,    η = S⁻¹ Zᵀ R^(-1/2) y,    Cov(η) = S⁻¹ = T Tᵀ,    det K = det R · det S,

and the filter then smooths y - Φ η. As P = R⁻¹ - R⁻¹ Φ S⁻¹ Φᵀ R⁻¹, the trace tr(P R_θ) is
tr(R⁻¹ R_θ) less the sum of uᵀ R_θ u over the columns u of R⁻¹ Φ T.

The first level and slope enter as the filter's initial states, not as columns of 1 and t. Their
innovations decay to zero, and so computed they keep their relative precision.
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
from ..._jax.loops import in_chunks, take
from ..._jax.reductions import quantiles, total
from ..._jax.series import sum_series
from ..._jax.status import Code, WithStatus, fail_unless
from ..._operators.algebra import Operator
from . import kalman
from .interface import (
    FIRST_CYCLE,
    Included,
    Innovations,
    Parts,
    PartsPosterior,
    Rows,
    Sensitivity,
    Truncation,
    Unprepared,
)
from .timeline import Timeline, join_blocks, scan_blocks, split_blocks
from .waves import WavePriors, Waves, truncation_errors

# The quartile of the gaps comes from about this many: it only bounds a search, and sorting is slow.
_GAP_SAMPLE = 1024
# 1 - Var(η) errs by a few roundings, and is taken for zero below this many.
_VARIANCE_ROUNDINGS = 8
# Each chunk of queries costs a pass over all the data, so it may take this multiple of the memory
# that `in_chunks` usually allows.
_CHUNK_ALLOWANCE = 8


class _FilterPosterior(NamedTuple):
    """`PartsPosterior.kept`: η, T, and the smoothed (level, slope, red) at the sorted rows."""

    eta: Float[Array, "*batch b c"]
    covariance_root: Float[Array, "*batch b b"]
    states: Float[Array, "*batch m 3 c"]


class _ForSensitivity(NamedTuple):
    """`PartsPosterior.for_sensitivity`: what `sensitivity` reuses, at the sorted rows.

    Attributes:
        block_starts: The filtered state of each column of Φ before each block.
        quadratic_forms: aᵀ R_θ a, for the filter's three parameters.
        variates: The working variates K_θ a, for all parameters but the white noise.
    """

    steps: kalman.Steps
    block_starts: Float[Array, "block 3 b"]
    a: Float[Array, "m c"]
    quadratic_forms: Float[Array, " 3"]
    variates: Float[Array, "m c others"]


class UnpreparedFilter(Unprepared):
    """A sum of parts, before its rows are sorted.

    Attributes:
        coarse_waves: The same cycles with fewer modes, for the first steps of a search.
        order: The indices that sort the rows by time, if they were known before tracing.
    """

    waves: Waves
    coarse_waves: Waves | None
    order: Int[Leaf, "*m"] | None
    has_trend: bool = eqx.field(static=True)

    @property
    def operators(self) -> tuple[Operator, ...]:
        return self.waves.operators

    def prepare(self, is_active: Bool[Array, " m"]) -> WithStatus[Parts]:
        """An inactive row may hold anything, so it takes the time of the active row before it."""
        covariates = jnp.where(is_active[:, None], self.rows.covariates, 0)
        timeline = Timeline.of(self.rows._replace(covariates=covariates), self.order)
        rows, is_active = timeline.rows, timeline.arrange(is_active)
        index = jnp.arange(len(is_active), dtype=np.int32)
        latest = jax.lax.cummax(jnp.where(is_active, index, jax.lax.argmax(is_active, 0, np.int32)))
        timeline = timeline._replace(rows=Rows(*take(rows[:2], latest), *rows[2:]))
        return WithStatus(
            FilteredParts(timeline, self.waves, self.coarse_waves, 1 + self.has_trend)
        )


class FilteredParts(Parts):
    """A sum of parts on sorted rows. Its `n_initial` initial states are the level and any slope."""

    timeline: Timeline
    waves: Waves
    coarse_waves: Waves | None
    n_initial: int = eqx.field(static=True)

    @property
    def operators(self) -> tuple[Operator, ...]:
        return self.waves.operators

    @property
    def n_flat(self) -> int:
        return self._first_wave + self.waves.n_flat

    @property
    def short_gap(self) -> Array:
        gaps = self.timeline.rows.gaps()
        gaps = gaps[:: len(gaps) // _GAP_SAMPLE | 1]  # An odd stride does not alias pairs of rows.
        return jnp.fmin(quantiles(gaps, gaps > 0, (0.25,), is_nearest=True)[0], 1)

    def coarsened(self) -> Parts | None:
        waves = self.coarse_waves
        return None if waves is None else self.replace(waves=waves, coarse_waves=None)

    @property
    def _first_wave(self) -> int:
        """The index in Φ of the first wave, which follows the initial states and the covariates."""
        return self.n_initial + self.timeline.rows.covariates.shape[-1]

    def _columns(
        self, priors: WavePriors, rows: Rows, y: Float[Array, "m c"] | None = None
    ) -> Float[Array, "m b"]:
        """Φ, or [Φ y]. Writing over columns of zeros is twice as fast as concatenating."""
        padding = self._first_wave, 0 if y is None else y.shape[1]
        columns = self.waves.columns(priors, rows.phases, padding)
        columns = columns.at[:, self.n_initial : self._first_wave].set(rows.covariates)
        return columns if y is None else columns.at[:, -y.shape[1] :].set(y)

    def _by_column(self, of_waves: Array) -> Array:
        """Repeats each wave's entry for its cosine and its sine, with zeros for other columns."""
        widths = [(0, 0)] * (of_waves.ndim - 1) + [(self._first_wave, 0)]
        return jnp.pad(jnp.concatenate([of_waves, of_waves], axis=-1), widths)

    def _initial_state(self, width: int) -> Float[Array, "3 b"]:
        """Each column's state at time 0. Filtering zeros from -1 is like filtering ones from 0."""
        return as_real(np.pad(-np.eye(3, self.n_initial), ((0, 0), (0, width - self.n_initial))))

    def _gram(
        self, steps: kalman.Steps, priors: WavePriors, y: Float[Array, "m c"]
    ) -> tuple[Array, Array]:
        """The Gram matrix of the whitened [Φ y], and its filtered state before each block."""

        def accumulate(carry: tuple[Array, Array], block: tuple) -> tuple[tuple, Array]:
            (state, gram), (steps, rows, y) = carry, block
            end, whitened, _ = kalman.forward(steps, state, self._columns(priors, rows, y))
            # On a CPU, the product is faster with a transposed copy, even counting the copying.
            transposed = jax.lax.optimization_barrier(whitened.T)
            return (end, gram + matmul(transposed, whitened)), state

        width = self._first_wave + 2 * len(priors.amplitudes) + y.shape[1]
        start = self._initial_state(width), jnp.zeros((width, width), real_dtype())
        blocks = split_blocks((steps, self.timeline.rows, y))
        (_, gram), block_starts = scan_blocks(accumulate, start, blocks)
        return gram, block_starts

    def condition(
        self, parameters: Array, precisions: Array, y: Array, force: Array | None = None
    ) -> PartsPosterior:
        timeline, priors = self.timeline, self.waves.priors(parameters[FIRST_CYCLE:])
        y = timeline.arrange(y if force is None else y + safe_divide(force, precisions[:, None]))
        steps, log_det_r = kalman.filter_steps(
            parameters, timeline.rows.gaps(), timeline.arrange(precisions)
        )

        # Generalised least squares for η.
        prior_precisions = as_real(self._by_column(~priors.is_flat))
        size, (gram, block_starts) = len(prior_precisions), self._gram(steps, priors, y)
        (root, log_det_s), code = inverse_root(gram[:size, :size] + jnp.diag(prior_precisions))
        eta = matmul(root, matmul(root.T, gram[:size, size:]))

        # Φ η, and beside it the part that each cycle contributes.
        shares = self._by_column(priors.shares)
        by_cycle = eta[:, :, None] * jnp.pad(shares.T, ((0, 0), (1, 0)), constant_values=1)[:, None]

        def evaluate(_: None, rows: Rows) -> tuple[None, Array]:
            return None, matmul(self._columns(priors, rows), by_cycle.reshape(size, -1))

        values = scan_blocks(evaluate, None, split_blocks(timeline.rows))[1].reshape(*y.shape, -1)
        regression, cycles = values[..., 0], values[..., 1:]

        # The trend and the red noise, from y - Φ η.
        initial = jnp.pad(eta[: self.n_initial], ((0, 3 - self.n_initial), (0, 0)))
        _, whitened, filtered = kalman.forward(steps, initial, y - regression)
        end = kalman.BackwardState.at_end(y.shape[1])
        start, a, adjoints = kalman.backward(parameters, steps, end, whitened)
        states = kalman.smoothed(steps, filtered, adjoints)
        level, red = states[:, 0], states[:, 2]

        # For a variance, K_θ a is the mean of its part, less what has a flat prior.
        trend_less_line = level - initial[:1] - timeline.rows.time[:, None] * initial[1:2]
        of_filter = trend_less_line, red, kalman.timescale_product(parameters, steps, a, adjoints)
        variates = jnp.concatenate([jnp.stack(of_filter, axis=-1), cycles], axis=-1)
        forms = jnp.sum(start.quadratic_forms, axis=1)
        return PartsPosterior(
            parameters,
            precisions,
            timeline.restore(a),
            timeline.restore(regression + level + red),
            eta[self.n_initial : self._first_wave],
            log_det_r + log_det_s,
            total(whitened**2) + total(prior_precisions[:, None] * eta**2),
            code,
            _FilterPosterior(eta, root, states),
            _ForSensitivity(steps, block_starts[..., :size], a, forms, variates),
            Innovations(*map(timeline.restore, (whitened, level, regression))),
        )

    def sensitivity(self, posterior: PartsPosterior, white_share: Array) -> Sensitivity:
        """With v = R^(-1/2) K_θ a for a noise or the trend, the information is vᵀv - |Tᵀ Zᵀ v|²."""
        parameters, timeline, (eta, root, _) = posterior.parameters, self.timeline, posterior.kept
        steps, block_starts, a, forms, variates = posterior.for_sensitivity
        priors, n_channels = self.waves.priors(parameters[FIRST_CYCLE:]), a.shape[1]
        white = timeline.arrange(safe_divide(white_share, posterior.precisions))
        variates = jnp.concatenate([(white[:, None] * a)[..., None], variates], axis=-1)
        v = variates[..., :FIRST_CYCLE].reshape(len(a), -1)
        v = kalman.forward(steps, jnp.zeros_like(v[:3]), v)[1]

        def step(carry: tuple[kalman.BackwardState, Array], block: tuple) -> tuple[tuple, Array]:
            """Passes backwards over the columns Z T, and sums vᵀ Z T."""
            (later, cross), (start, (steps, rows, v)) = carry, block
            whitened = matmul(kalman.forward(steps, start, self._columns(priors, rows))[1], root)
            earlier, u, _ = kalman.backward(parameters, steps, later, whitened)
            return (earlier, cross + matmul(v.T, whitened)), jnp.sum(u**2, axis=1)

        end = kalman.BackwardState.at_end(len(root)), jnp.zeros((v.shape[1], len(root)), v.dtype)
        blocks = block_starts, split_blocks((steps, timeline.rows, v))
        (of_columns, cross), corrections = scan_blocks(step, end, blocks, reverse=True)
        traces, diagonal = kalman.inverse_traces(parameters, steps)
        diagonal -= join_blocks(corrections)  # Now that of P.

        # For a cycle K_θ a = Φ η_θ, and P Φ = R⁻¹ Φ S⁻¹ Λ, so that no large terms cancel.
        shares = self._by_column(jnp.where(priors.is_flat[None], 0, priors.shares))
        eta_by_cycle = eta.T[:, None] * shares[None]
        loadings = matmul(eta_by_cycle, root[None])
        cross, v = cross.reshape(n_channels, FIRST_CYCLE, -1), v.reshape(-1, FIRST_CYCLE)
        mixed = _inner(cross, loadings)
        information = jnp.block(
            [
                [matmul(v.T, v) - _inner(cross, cross), mixed],
                [mixed.T, _inner(eta_by_cycle, eta_by_cycle) - _inner(loadings, loadings)],
            ]
        )
        traces -= jnp.sum(of_columns.quadratic_forms, axis=1)
        cycle_traces = matmul(shares, 1 - jnp.sum(root**2, axis=1))
        cycle_forms = matmul(shares, jnp.sum(eta**2, axis=1))
        leverages = 1 - safe_divide(timeline.restore(diagonal), posterior.precisions)
        return Sensitivity(
            jnp.concatenate([total(white * diagonal)[None], traces, cycle_traces]),
            jnp.concatenate([total(white[:, None] * a**2)[None], forms, cycle_forms]),
            information,
            timeline.restore(variates),
            jnp.where(posterior.precisions > 0, leverages, 0),
        )

    def truncation(self, posterior: PartsPosterior) -> Truncation:
        """A wave φ has 1 - Var(η) = V φᵀPφ, and φᵀPφ is the E|g|² of `truncation_errors`.

        Its mean over the highest quarter of a cycle's modes stands for the omitted ones.
        """
        scales, root = posterior.parameters[FIRST_CYCLE:], posterior.kept.covariance_root
        a = split_blocks(self.timeline.arrange(posterior.a))
        priors, phases = self.waves.priors(scales), split_blocks(self.timeline.rows.phases)
        explained = 1 - jnp.sum(root[self._first_wave :] ** 2, axis=1).reshape(2, -1)
        explained = jnp.maximum(jnp.mean(explained, axis=0) - _VARIANCE_ROUNDINGS * epsilon(), 0)
        power, errors = safe_divide(explained, priors.amplitudes**2), []
        for j, (wave, _) in enumerate(self.waves.modes):
            expected = jnp.mean(power[wave[3 * len(wave) // 4 :]])
            cycle = self.operators[j], scales[j], len(wave), phases[..., j]
            errors.append(truncation_errors(*cycle, a, expected))
        return Truncation(*(jnp.stack(part) for part in zip(*errors, strict=True)))

    def fourier(self, posterior: PartsPosterior, cycle: int) -> Complex[Array, "k c"]:
        priors = self.waves.priors(posterior.parameters[FIRST_CYCLE:])
        return self.waves.fourier(priors, cycle, posterior.kept.eta[self._first_wave :])

    def mean(self, posterior: PartsPosterior, rows: Rows, included: Included) -> WithStatus[Array]:
        states = posterior.kept.states
        level, red = kalman.interpolate(posterior.parameters, self.timeline.rows, states, rows)
        values = jnp.where(included.trend, level, 0) + jnp.where(included.red_noise, red, 0)
        for j, is_included in enumerate(included.cycles):
            cycle = sum_series(self.fourier(posterior, j), rows.phases[:, j])
            values += jnp.where(is_included, cycle, 0)
        return WithStatus(values + matmul(rows.covariates, posterior.effects))

    def variance(
        self, posterior: PartsPosterior, rows: Rows, included: Included
    ) -> WithStatus[Array]:
        def of_chunk(rows: Rows) -> Array:
            given_eta, smoothed_columns = self._smooth_at(posterior, rows, included)
            from_eta = self._regression_variance(posterior, rows, included, smoothed_columns)
            return given_eta + from_eta

        variances = in_chunks(of_chunk, rows, len(posterior.kept.eta) // _CHUNK_ALLOWANCE)
        return WithStatus(variances, fail_unless(~jnp.isnan(variances), Code.SINGULAR))

    def variance_of_cycles(
        self, posterior: PartsPosterior, rows: Rows, included: Included
    ) -> WithStatus[Array]:
        return WithStatus(self._regression_variance(posterior, rows, included, None))

    def variance_of_effects(self, posterior: PartsPosterior) -> Array:
        root = posterior.kept.covariance_root
        return jnp.sum(root[self.n_initial : self._first_wave] ** 2, axis=1)

    def _regression_variance(
        self,
        posterior: PartsPosterior,
        rows: Rows,
        included: Included,
        smoothed_columns: Array | None,
    ) -> Float[Array, " q"]:
        """The variance that comes from η, and from the cycles' modes given η.

        The states are smoothed from y - Φ η, so their derivative in η is minus `smoothed_columns`.
        """
        priors = self.waves.priors(posterior.parameters[FIRST_CYCLE:])

        def of_chunk(chunk: tuple[Rows, Array | None]) -> Array:
            rows, smoothed_columns = chunk
            on_waves, given_eta = self.waves.given_eta(priors, rows.phases, included.cycles)
            on_others = jnp.pad(rows.covariates, ((0, 0), (self.n_initial, 0)))
            on_eta = jnp.concatenate([on_others, on_waves], axis=1)
            on_eta -= 0 if smoothed_columns is None else smoothed_columns
            return given_eta + jnp.sum(matmul(on_eta, posterior.kept.covariance_root) ** 2, axis=1)

        # For each mode, a query holds a cosine and a sine, and the mean of each over its wave.
        return in_chunks(of_chunk, (rows, smoothed_columns), 4 * sum(map(len, priors.variances)))

    def _smooth_at(
        self, posterior: PartsPosterior, queries: Rows, included: Included
    ) -> tuple[Float[Array, " q"], Float[Array, "q b"]]:
        """Runs the smoother with the queries among the data, as rows of zero precision.

        Returns the variance of the included states given η, and their mean if the data were each
        column of Φ.
        """
        parameters, size = posterior.parameters, len(posterior.kept.eta)
        n_data, n_queries = len(self.timeline.rows.time), len(queries.time)
        priors = self.waves.priors(parameters[FIRST_CYCLE:])
        queries, on_state, before_start = kalman.move_to_start(parameters, queries, included)
        merged = Timeline.of(
            jax.tree.map(lambda *x: jnp.concatenate(x), self.timeline.rows, queries)
        )
        precisions = jnp.pad(self.timeline.arrange(posterior.precisions), (0, n_queries))
        precisions = merged.arrange(precisions)
        steps = kalman.filter_steps(parameters, merged.rows.gaps(), precisions)[0]
        on_state = merged.arrange(jnp.pad(on_state, ((n_data, 0), (0, 0))))
        variances, gains = kalman.smoothed_variances(parameters, steps, on_state)
        # The query at each row. For a datum it is out of range, so that `collect` drops its value.
        query = jnp.pad(merged.order, (0, len(on_state) - len(merged.order))) - n_data
        query = jnp.where(query < 0, n_queries, query)
        blocks = split_blocks((steps, merged.rows, gains, on_state, query))

        def advance(state: Array, block: tuple) -> tuple[Array, Array]:
            steps, rows, *_ = block
            return kalman.forward(steps, state, self._columns(priors, rows))[0], state

        @jax.checkpoint
        def smooth(later: Array, start: Array, block: tuple) -> tuple[Array, Array]:
            steps, rows, gains, on_state, _ = block
            _, whitened, filtered = kalman.forward(steps, start, self._columns(priors, rows))
            earlier, states = kalman.rts_smoothed(steps, gains, later, whitened, filtered)
            return earlier, sum((on_state[:, i, None] * states[:, i] for i in range(3)), as_real(0))

        def collect(carry: tuple[Array, Array], item: tuple) -> tuple[tuple, None]:
            (later, at_queries), (start, block) = carry, item
            earlier, values = smooth(later, start, block)
            return (earlier, at_queries.at[block[-1]].add(values, mode="drop")), None

        block_starts = scan_blocks(advance, self._initial_state(size), blocks)[1]
        end = jnp.zeros((3, size), real_dtype()), jnp.zeros((n_queries, size), real_dtype())
        variances = merged.restore(variances)[n_data:] + before_start
        return variances, scan(collect, end, (block_starts, blocks), reverse=True)[0][1]


def _inner(left: Float[Array, "c i b"], right: Float[Array, "c j b"]) -> Float[Array, "i j"]:
    """The inner products over channels and columns."""
    return jnp.tensordot(left, right, ((0, 2), (0, 2)), precision="highest")
