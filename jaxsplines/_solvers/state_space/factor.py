"""The state-space solver's design and factor, which meet the interface of all solvers."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray, PyTree, Shaped

from ..._jax.arrays import as_complex, as_real, epsilon, phasor, real_dtype, safe_divide
from ..._jax.autodiff import forward_in_scalar
from ..._jax.devices import runs_long_loops_well
from ..._jax.loops import in_chunks, take
from ..._jax.reductions import max_abs
from ..._jax.series import frequencies
from ..._jax.status import Code, StatusCode, WithStatus, fail_unless
from ..._kernels.gram import default_cutoff
from ..._measurements.blocks import Block, Points, Windows, split_rows, total_size
from ..._operators.algebra import Polynomial, Power, as_polynomial, polynomial_coefficients
from ..._operators.base import null_harmonics, null_size, spectrum, squared_response
from ..._operators.polynomial import multiply_polynomials
from ..interface import (
    Design,
    Factor,
    Hints,
    Leverages,
    LikelihoodSummary,
    LikelihoodTerms,
    Solution,
    Term,
    TrialBatching,
    finite_leverages,
    finite_likelihood,
)
from .bins import LEAST_BINNED, Binned, Bins
from .dynamics import Dynamics
from .elements import Endpoints, FilterElement
from .events import SortedMeasurements, sort_measurements
from .kalman import GapCovariance
from .path import Path
from .periodic import solve_periodic
from .small import Algebra, times
from .smoother import Smoother
from .variances import Variances, variances_at

_Result = TypeVar("_Result")

# Up to this many knots, one more query costs next to nothing beside recomputing the chunks.
_LARGEST_LOCAL = 2**16
# Scales a second solve so that it rounds differently. Any factor but a power of two would do.
_RESCALING = 1.1
# The most that two solves with different rounding may disagree in a variance, relative to it.
_VARIANCE_TOLERANCE = 0.01
# The same for a fitted value, relative to the RMS residual. The bounds on that tolerance are shares
# of the largest fitted value. With λ = 0 there are no residuals, and the upper bound is used.
_MEAN_TOLERANCE, _MEAN_TOLERANCE_BOUNDS = 0.02, (2e-4, 5e-3)
# On an accelerator a search filters its values of λ in parallel, up to this many knots in all. That
# is every value at once up to about 100,000 points; longer signals still take at least three.
_KNOTS_AT_ONCE = 2**22
# The most knots, over the members of a batch, that a CPU filters at once, so that they stay in the
# cache. Above about 13,000 knots, XLA also fails to compile the filter of D² into one kernel.
_KNOTS_IN_BATCH_GROUP = 9600
# Bins must resolve the oscillation or decay exp(r t) at each root r of L: about this many in 1/|r|.
_BINS_IN_A_RADIAN = 16


class _ForRecomputing(NamedTuple):
    """What `Smoother.endpoints_of_gaps` needs. A mask of weights stands for weights of 1."""

    fitted: Float[Array, "..."]
    weights: Shaped[Array, "..."]
    lam: Float[Array, "..."]


class _State(NamedTuple):
    """A solution's state: the endpoints of each gap or chunk, and the likelihood if it is kept."""

    ends: Endpoints
    likelihood: LikelihoodTerms | None
    for_recomputing: _ForRecomputing | None = None


class StateSpaceDesign(Design):
    """The sorted measurements, and the dynamics between them.

    Attributes:
        is_active: The mask of active rows, or None if the sorting does not depend on it.
    """

    operator: Polynomial
    is_active: Bool[Array, " m"] | None
    dynamics: Dynamics
    measurements: SortedMeasurements
    hints: Hints = eqx.field(static=True)

    @staticmethod
    def of(term: Term, is_active: Bool[Array, " m"], for_accelerator: bool) -> "StateSpaceDesign":
        operator, hints = term.operator, term.hints
        assert isinstance(operator, Polynomial)
        blocks = tuple(block.as_scattered() for block in term.blocks)
        if hints.treats_all_windows_as_active and not hints.interpolates:
            is_active = jnp.ones_like(is_active)
        measurements, code = sort_measurements(
            operator, blocks, is_active, hints, for_accelerator, term.order, term.n_rows
        )
        # Only windows, and where an interpolating filter starts, depend on which rows are active.
        active = is_active if measurements.has_windows or hints.interpolates else None
        dynamics = Dynamics.of(operator)
        return StateSpaceDesign(operator, blocks, code, active, dynamics, measurements, hints)

    def _with_blocks(self, blocks: tuple[Block, ...], is_active: Array, hints: Hints) -> Self:
        """The design of the same operator for other measurements."""
        operator, for_accelerator = self.operator, self.measurements.layout.for_accelerator
        measurements = sort_measurements(operator, blocks, is_active, hints, for_accelerator).value
        return self.replace(blocks=blocks, measurements=measurements, hints=hints)

    @property
    def active_weights_equal(self) -> bool:
        return self.hints.active_weights_equal

    @property
    def may_lose_digits(self) -> bool:
        """Whether the state has three entries or more.

        The filter's covariance can then cancel to rounding error where dense data follow a gap.
        """
        return self.dynamics_for(False).size >= 3

    @property
    def needs_final_check(self) -> bool:
        return self.may_lose_digits and real_dtype() == np.float32

    @property
    def is_local(self) -> bool:
        return len(self.measurements.knots) <= _LARGEST_LOCAL

    @property
    def trial_batching(self) -> TrialBatching:
        if self.measurements.layout.for_accelerator:
            trials = max(_KNOTS_AT_ONCE // len(self.measurements.knots), 3)
            return TrialBatching(trials_at_once=trials)
        is_short = self.measurements.layout.n_chunks == 1
        return TrialBatching(prefers_batch_last=is_short and not self.hints.has_known_finite_data)

    @property
    def group_size(self) -> int | None:
        if self.measurements.layout.for_accelerator or not runs_long_loops_well():
            return None
        # Known data are seldom in a batch, and tracing the groups would slow their first call.
        if self.hints.has_known_finite_data:
            return None
        return max(1, _KNOTS_IN_BATCH_GROUP // len(self.measurements.knots))

    def likelihood_summary(self, weights: Array, y: Array) -> LikelihoodSummary | None:
        knots, observation = self.measurements.knots, self.measurements.observation
        if len(knots) <= LEAST_BINNED or not observation.observes_only_values:
            return None
        bins = Bins.of(knots, weights, y)
        design = self._with_blocks((Points(bins.knots),), bins.weights > 0, Hints(is_sorted=True))
        # Near a root of L, a fit gains from a sinusoid too faint to show in the Haar coefficients.
        resolves_roots = self.dynamics.fastest_rate < len(bins.knots) / _BINS_IN_A_RADIAN
        return Binned(bins.is_white & resolves_roots, design, bins)

    def arrange(self, rows: Array) -> Array:
        return self.measurements.layout.arrange(rows)

    @property
    def has_common_weight(self) -> bool:
        """Whether one weight and a mask of the padding can stand for the arranged weights."""
        hints = self.hints
        return hints.all_weights_equal and not (hints.interpolates or self.measurements.has_windows)

    def arrange_weights(self, weights: Array) -> Array:
        layout = self.measurements.layout
        return layout.pad_to_chunks(weights) if self.has_common_weight else layout.arrange(weights)

    def restore(self, arranged: Array) -> Array:
        return self.measurements.layout.restore(arranged)[: total_size(self.blocks)]

    def factor(
        self, weights: Array, lam: Array, gamma2: Array | None, kept: PyTree = None
    ) -> "StateSpaceFactor":
        return StateSpaceFactor(self, weights, lam, gamma2, kept)

    def dynamics_for(self, penalises_null_space: bool) -> Dynamics:
        """The dynamics with an integrator for windows, and one for each null mode if γ² > 0."""
        dynamics = self.dynamics
        if self.measurements.has_windows:
            dynamics = dynamics.integrating(None)
        if penalises_null_space:
            dynamics = dynamics.integrating_null_space(null_harmonics(self.operator))
        return dynamics

    def extended(self, queries: Points) -> "StateSpaceDesign":
        """The design with the queries as further measurements, which are not active."""
        hints = Hints(interpolates=self.hints.interpolates)
        is_active = self.is_active
        is_active = jnp.ones(total_size(self.blocks), bool) if is_active is None else is_active
        is_active = jnp.pad(is_active, (0, queries.size))
        design = self._with_blocks((*self.blocks, queries), is_active, hints)
        return design.replace(is_active=is_active)

    def shortened(self, solution: Solution, size: int) -> tuple[Self, Solution]:
        (*others, last), measurements = self.blocks, self.measurements.shortened(size)
        assert isinstance(last, Points)  # Only samples get enough padding to be worth shortening.
        blocks = (*others, last.replace(phase=last.phase[: size - total_size(tuple(others))]))
        state = _State(jax.tree.map(lambda x: x[:size], solution.state.ends), None)
        solution = Solution(
            solution.coefficients[:size], solution.fitted[:size], state, solution.code
        )
        return self.replace(blocks=blocks, measurements=measurements), solution

    def for_mean_only(self) -> Self:
        return self.replace(is_active=None, hints=Hints())

    def _path(self, solution: Solution) -> Path:
        ends, _, for_recomputing = solution.state
        dynamics = self.dynamics_for(ends.mu.shape[1] > self.dynamics_for(False).size)

        def ends_of(gaps: Int[Array, " q"] | None) -> tuple[Endpoints, Array]:
            if for_recomputing is None:
                following = self.measurements.layout.following
                gaps = jnp.arange(len(ends.x), dtype=np.int32) if gaps is None else gaps
                return take(ends, gaps), take(ends.x, following(gaps))
            fitted, weights, lam = for_recomputing
            n_null = dynamics.size - self.dynamics_for(False).size
            smoother = Smoother(
                dynamics,
                self.measurements,
                weights,
                lam,
                gamma2=None,
                n_null=n_null,
                active_weights_equal=False,
                common_weight=as_real(1) if weights.dtype == bool else None,
            )
            return smoother.endpoints_of_gaps(ends, fitted, solution.coefficients, gaps)

        return Path(dynamics, self.measurements, ends_of)

    def with_inactive_windows(self, solution: Solution) -> Solution:
        """The solution with the fitted means of inactive windows, which the filter skips."""
        if not self.measurements.has_windows or self.hints.all_weights_equal:
            return solution
        means, is_inactive = [], []
        actives = split_rows(self.is_active, [block.size for block in self.blocks])
        for block, active in zip(self.blocks, actives, strict=True):
            is_window = not block.is_pointwise
            zeros = jnp.zeros(block.size, real_dtype())
            means.append(self.predict(solution, block).value if is_window else zeros)
            is_inactive.append(~active & is_window)
        inactive, means = (self.arrange(jnp.concatenate(parts)) for parts in (is_inactive, means))
        return solution.replace(fitted=jnp.where(inactive, means, solution.fitted))

    def predict(self, solution: Solution, block: Block) -> WithStatus[Float[Array, " q"]]:
        block, path = block.as_scattered(), self._path(solution)
        polynomials = [p for p in map(as_polynomial, block.filters) if p is not None]
        if isinstance(block, Points) and len(polynomials) == len(block.filters):
            factors = (as_real(polynomial_coefficients(p)) for p in polynomials)
            c = functools.reduce(multiply_polynomials, factors) if polynomials else [1]
            orders = range(block.derivative, block.derivative + len(c))
            terms = map(times, c, path.values(as_real(block.phase), orders))
            return WithStatus(as_real(block.factor * sum(terms)))
        if isinstance(block, Windows) and not block.filters:
            integrals = path.integrals(as_real(block.start), as_real(block.width))
            return WithStatus(integrals / block.width)
        return super().predict(solution, block)

    def roughness(self, solution: Solution) -> WithStatus[Float[Array, ""]]:
        return WithStatus(self._path(solution).roughness())

    def fourier(
        self, solution: Solution, k: Float[Array, " k"]
    ) -> WithStatus[Complex[Array, " k"]]:
        path, series = self._path(solution), self.spectrum_of_kernels(solution, k)
        if isinstance(self.operator, Power):
            if path.dynamics.size == self.dynamics.size:
                # Σ a should be zero. What rounding leaves of it acts at the last knot; remove it.
                gain = self.measurements.observation.gain_on_value
                excess = jnp.sum(solution.coefficients * gain)
                at_cut = phasor(-k * self.measurements.knots[-1])
                series -= as_complex(excess * spectrum(self.operator, k)) * at_cut
            return WithStatus(jnp.where(k == 0, as_complex(path.mean()), series))
        # Sums over the kernels miss the null modes, and lose the nearly null ones to rounding.
        band = frequencies(max(self.least_band, default_cutoff(self.operator, ())) + 1)
        precisions = jax.lax.stop_gradient(squared_response(self.operator, band))
        least_penalised = band[jax.lax.top_k(-precisions, self.dynamics.degree // 2 + 1)[1]]
        for frequency, value in zip(least_penalised, path.fourier(least_penalised), strict=True):
            series = jnp.where(
                k == frequency, value, jnp.where(k == -frequency, value.conj(), series)
            )
        return WithStatus(series)


class StateSpaceFactor(Factor[Points]):
    """The system for given weights, λ and γ².

    Nothing is factored ahead: each solve recomputes the filter's covariances beside its means,
    which is faster than reading them from memory.

    Attributes:
        kept: The covariance and leverages of every gap of a single chunk, or else the covariance
            of every chunk and None.
    """

    design: StateSpaceDesign
    weights: Float[Array, " n"]
    lam: Float[Array, ""]
    gamma2: Float[Array, ""] | None
    kept: tuple[GapCovariance, Leverages | None] | None = None

    @property
    def _smoother(self) -> Smoother:
        design, weights, common = self.design, self.weights, None
        n_null = 0 if self.gamma2 is None else null_size(design.operator)
        dynamics = design.dynamics_for(self.gamma2 is not None)
        if design.has_common_weight:
            weights, common = weights > 0, weights[0]
        if design.measurements.layout.for_accelerator:
            # Constant weights would make XLA reduce over all chunks as it compiles, very slowly.
            weights = jax.lax.optimization_barrier(weights)
        system = dynamics, design.measurements, weights, self.lam, self.gamma2
        return Smoother(*system, n_null, design.active_weights_equal, common)

    def solve(self, y: Array, force: Array | None = None) -> Solution:
        return self._solve(y, force, with_variances=False)[0]

    def solve_and_keep(self, y: Array, force: Array | None = None) -> tuple[Solution, PyTree]:
        return self._solve(y, force, with_variances=True)

    def _solve(
        self, y: Array, force: Array | None, with_variances: bool
    ) -> tuple[Solution, PyTree]:
        smoother = self._smoother
        solution, kept = _with_forward_mode_in_lam(
            functools.partial(_smoothed, with_variances=with_variances), smoother, y, force
        )
        if self.design.measurements.layout.has_groups:
            common = smoother.common_weight
            lam = self.lam if common is None else self.lam / jnp.where(common > 0, common, 1)
            stored = _ForRecomputing(
                solution.fitted, *jax.lax.stop_gradient((smoother.weights, lam))
            )
            solution = solution.replace(state=solution.state._replace(for_recomputing=stored))
        return self.design.with_inactive_windows(solution), kept

    def likelihood_terms(self, y: Array) -> WithStatus[LikelihoodTerms]:
        return self._normalised(_with_forward_mode_in_lam(_likelihood, self._smoother, y))

    def likelihood_of(self, solution: Solution, y: Array) -> WithStatus[LikelihoodTerms]:
        return self._normalised(solution.state.likelihood)

    def _normalised(self, terms: LikelihoodTerms) -> WithStatus[LikelihoodTerms]:
        """The terms with the determinant divided by that of a circle without data."""
        operator, prior_dynamics = self.design.operator, self.design.dynamics
        if prior_dynamics.is_polynomial:
            return finite_likelihood(
                terms.log_det - jnp.log(prior_dynamics.intensity), terms.misfit
            )
        dynamics, zero = prior_dynamics.integrating_null_space(null_harmonics(operator)), as_real(0)
        algebra = Algebra(dynamics.size, (), is_packed=True)
        ((F, Q),) = dynamics.over(algebra, as_real(1))
        whole = FilterElement(
            F, algebra.zeros(1), Q, algebra.zeros(), algebra.zeros(1), zero, zero, zero
        )
        prior = solve_periodic(algebra, whole, null_size(operator), as_real(np.inf)).likelihood
        return finite_likelihood(terms.log_det - prior.log_det, terms.misfit)

    @property
    def _kept(self) -> tuple[GapCovariance, Leverages | None]:
        return self.kept or self.solve_and_keep(jnp.zeros_like(self.weights))[1]

    def leverages(self) -> WithStatus[Leverages]:
        covariance, leverages = self._kept
        return finite_leverages(
            *leverages or self._smoother.covariances_of_gaps(covariance, None)[2]
        )

    def _covariances_of(self, gaps: Int[Array, " q"]) -> tuple[GapCovariance, GapCovariance]:
        """The covariances of these gaps, and of those after them."""
        covariance, layout = self._kept[0], self.design.measurements.layout
        if layout.n_chunks > 1:
            return self._smoother.covariances_of_gaps(covariance, gaps)[:2]
        return take(covariance, gaps), take(covariance, layout.following(gaps))

    def _variances(self, queries: Points) -> Variances:
        measurements = self.design.measurements
        # The start of a window has no weight, but resets the integrator.
        all_are_ends = self.design.has_common_weight or measurements.has_windows
        return variances_at(
            self._smoother.dynamics,
            measurements,
            None if all_are_ends else self.weights > 0,
            self._covariances_of,
            as_real(queries.phase),
            queries.derivative,
        )

    def variance(self, queries: Points) -> WithStatus[Float[Array, " q"]]:
        variances, is_accurate, process_noise = self._variances(queries)
        if self.design.may_lose_digits:
            again = self._rescaled()._variances(jax.lax.stop_gradient(queries)).values
            error = jnp.abs(variances - again / _RESCALING)
            # Without noise, the variance at a knot is nothing but rounding.
            floor = jnp.where(self.lam > 0, 0, epsilon() * process_noise / _VARIANCE_TOLERANCE)
            is_accurate &= error <= _VARIANCE_TOLERANCE * jnp.abs(variances) + floor
        return WithStatus(queries.factor**2 * variances, fail_unless(is_accurate, Code.SINGULAR))

    def check_solution(self, solution: Solution) -> StatusCode:
        """Solves again for the same solution, by the identity in `Smoother.endpoints_of_gaps`.

        It holds for any weights, so removed rows are given one, which checks the fit there too.
        """
        rescaled = self._rescaled()
        weights, lam = rescaled.weights, rescaled.lam
        fitted, a = jax.lax.stop_gradient((solution.fitted, solution.coefficients / _RESCALING))
        # The residuals are λ a / w.
        rms_residual = jnp.sqrt(jnp.sum(safe_divide((lam * a) ** 2, weights)) / jnp.sum(weights))
        if not self.design.measurements.has_windows:
            of_removed = jnp.where(lam > 0, max_abs(weights), 0)
            rescaled = rescaled.replace(weights=jnp.where(weights > 0, weights, of_removed))
        # In a wide gap, the fit at a removed row may be far larger than the data.
        size = max_abs(jnp.where(weights > 0, fitted, 0)) + jnp.where(weights > 0, 0, abs(fitted))
        least, most = (share * size for share in _MEAN_TOLERANCE_BOUNDS)
        tolerance = jnp.where(lam > 0, jnp.clip(_MEAN_TOLERANCE * rms_residual, least, most), most)
        error = jnp.abs(rescaled.solve(fitted, a).fitted - fitted)
        return fail_unless(error <= tolerance, Code.SINGULAR)

    def _rescaled(self) -> "StateSpaceFactor":
        """The system with every variance times `_RESCALING`, so that it rounds differently."""
        design, gamma2 = self.design, self.gamma2
        dynamics = design.dynamics.replace(intensity=_RESCALING * design.dynamics.intensity)
        rescaled = StateSpaceFactor(
            design.replace(dynamics=dynamics),
            self.weights,
            _RESCALING * self.lam,
            None if gamma2 is None else gamma2 / _RESCALING,
        )
        return jax.lax.stop_gradient(rescaled)

    def _with_queries(self, queries: Points) -> tuple["StateSpaceFactor", slice]:
        """The same system with the queries as inactive measurements, and their rows."""
        weights = jnp.pad(self.design.restore(self.weights), (0, queries.size))
        design = self.design.extended(queries)
        factor = StateSpaceFactor(design, design.arrange(weights), self.lam, self.gamma2)
        return factor, slice(len(weights) - queries.size, None)

    def covariance(self, queries: tuple[Points, ...]) -> WithStatus[Float[Array, "q q"]]:
        """One solve for each query gives its column c of the covariance.

        All data are set to zero, and a datum of 1 is added at the query, with noise equal to the
        query's variance v. The posterior mean is then c / 2v. With λ = 0 the datum cannot have
        noise, and c is the response to a unit force instead, which is less accurate.
        """
        (points,) = queries
        (factor, rows), (variances, code) = self._with_queries(points), self.variance(points)
        design = factor.design
        weights = jax.lax.stop_gradient(safe_divide(self.lam, jnp.maximum(variances, 0)))
        scales = jnp.where(weights > 0, variances + safe_divide(self.lam, weights), 1)

        def column(index: Array) -> Array:
            datum = design.arrange(
                as_real(jnp.arange(rows.start + points.size) == rows.start + index)
            )
            with_datum = factor.replace(weights=factor.weights + weights[index] * datum)
            force = jnp.where(weights[index] > 0, 0, datum)
            fitted = with_datum._smoother.smooth(datum, force)[0].fitted
            return scales[index] * design.restore(fitted)[rows]

        covariance = _in_batches(column, jnp.arange(points.size), 16 * factor.weights.size)
        return WithStatus(covariance, code)

    def draw(
        self, key: PRNGKeyArray, queries: tuple[Points, ...], count: int
    ) -> WithStatus[Float[Array, "count q"]]:
        factor, rows = self._with_queries(*queries)

        def one_draw(key: PRNGKeyArray) -> Array:
            return factor.design.restore(factor._smoother.draw(key))[rows]

        keys = jax.random.split(key, count)
        return WithStatus(_in_batches(one_draw, keys, 2 * factor.weights.size))


def _with_forward_mode_in_lam(
    function: Callable[..., _Result], smoother: Smoother, *data: Array | None
) -> _Result:
    """`function(smoother, *data)`, differentiated in forward mode if only λ varies.

    That is the common case, and is far cheaper than reversing the filter's loops.
    """

    def of_lam(lam: Array, others: PyTree) -> _Result:
        return function(others[0].replace(lam=lam), *others[1])

    return forward_in_scalar(of_lam)(
        smoother.lam, (smoother.replace(lam=jax.lax.stop_gradient(smoother.lam)), data)
    )


# These are jitted so that all the solves of one program are traced once.
_likelihood = jax.jit(Smoother.likelihood)


@jax.jit(static_argnames="with_variances")
def _smoothed(
    smoother: Smoother, y: Array, force: Array | None, *, with_variances: bool
) -> tuple[Solution, PyTree]:
    smoothed, periodic = smoother.smooth(y, force, with_sensitivity=with_variances)
    code = fail_unless(jnp.isfinite(sum(jax.tree.leaves(periodic.ends))), Code.SINGULAR)
    state = _State(smoothed.ends, periodic.likelihood if with_variances else None)
    kept = smoothed.covariance, smoothed.leverages
    return Solution(smoothed.coefficients, smoothed.fitted, state, code), kept


def _in_batches(function: Callable[[Array], Array], items: Array, width: int) -> Array:
    """`function` of each item, for as many at once as fit in memory at `width` numbers each."""
    index = jnp.arange(len(items))
    return in_chunks(jax.vmap(lambda i: function(items[i])), index, width)
