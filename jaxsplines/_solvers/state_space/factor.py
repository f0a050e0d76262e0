"""The state-space solver's design and factor, which meet the interface of all solvers."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int, PRNGKeyArray, PyTree

from ..._jax.arrays import as_complex, as_real, phasor, real_dtype
from ..._jax.autodiff import forward_in_scalar
from ..._jax.loops import in_chunks
from ..._jax.reductions import max_abs
from ..._jax.series import frequencies
from ..._jax.status import Code, WithStatus, fail_unless
from ..._kernels.gram import default_cutoff
from ..._measurements.blocks import Block, Points, Windows, split_rows, total_size
from ..._operators.algebra import (
    Polynomial,
    Power,
    as_polynomial,
    null_harmonics,
    polynomial_coefficients,
)
from ..._operators.polynomial import multiply_polynomials
from ..._operators.spectrum import energy, null_size, spectrum
from ..interface import (
    Condensed,
    Design,
    Factor,
    Hints,
    Leverages,
    LikelihoodTerms,
    Pacing,
    Solution,
    Term,
    finite_leverages,
    finite_likelihood,
)
from .bins import LEAST_BINNED, Binned, Bins
from .closure import close
from .draws import randomised_fit
from .dynamics import Dynamics
from .layout import take
from .path import Path, variance_in_gaps
from .reflection import root_bound
from .small import Algebra, times
from .smoother import Smoother
from .stretch import Ends, Response, Stretch
from .track import Track, lay_track

_Found = TypeVar("_Found")

# Up to this many knots, one more query costs next to nothing beside replaying the chunks.
_LARGEST_LOCAL = 2**16
# With little noise, the filter's covariances lose about 2.5 digits to each order past the first.
_LEAST_DELICATE_ORDER = 3
_LARGEST_JUMP = 0.01
# The knots, of all its trials together, that a search on an accelerator filters at once.
_WIDEST_SEARCH = 2**22
_BINS_IN_A_RADIAN = 16


class _State(NamedTuple):
    """A solution's state: the ends of each gap or chunk, and the closure's terms if kept."""

    ends: Ends
    likelihood: LikelihoodTerms | None


class StateSpaceDesign(Design):
    """The events on their track, and the dynamics between them."""

    operator: Polynomial
    is_active: Bool[Array, " m"] | None
    dynamics: Dynamics
    track: Track
    hints: Hints = eqx.field(static=True)

    @staticmethod
    def of(term: Term, is_active: Bool[Array, " m"]) -> "StateSpaceDesign":
        term = term.replace(blocks=tuple(block.as_scattered() for block in term.blocks))
        assert isinstance(term.operator, Polynomial)
        track, code = lay_track(
            term.operator.order, term.blocks, is_active, term.hints, term.order, term.n_rows
        )
        # Only windows, and the start of an interpolating ring, depend on which rows count.
        active = is_active if track.has_windows or term.hints.interpolates else None
        dynamics = Dynamics.of(term.operator)
        return StateSpaceDesign(
            term.operator, term.blocks, code, active, dynamics, track, term.hints
        )

    @property
    def has_one_weight(self) -> bool:
        return self.hints.has_one_weight

    @property
    def is_local(self) -> bool:
        return len(self.track.knots) <= _LARGEST_LOCAL

    @property
    def pacing(self) -> Pacing:
        if self.hints.is_wide:
            return Pacing(trials_at_once=max(_WIDEST_SEARCH // len(self.track.knots), 3))
        is_short = self.track.layout.n_chunks == 1
        return Pacing(suits_lanes=is_short and not self.hints.has_constant_data)

    def condensed(self, weights: Array, y: Array) -> Condensed | None:
        if len(self.track.knots) <= LEAST_BINNED or not self.track.sensors.reads_values:
            return None
        bins = Bins.of(self.track.knots, weights, y)
        hints = Hints(is_sorted=True, is_wide=self.hints.is_wide)
        blocks, is_active = (Points(bins.knots),), bins.weights > 0
        track = lay_track(self.dynamics.degree, blocks, is_active, hints).value
        # Near a root of L, a fit gains from a wave too faint to show in the mergers.
        monic = self.dynamics.monic
        holds_roots = monic is None or root_bound(monic) < len(bins.knots) / _BINS_IN_A_RADIAN
        design = self.replace(blocks=blocks, track=track, hints=hints)
        return Binned(bins.is_white & holds_roots, design, bins)

    def arrange(self, rows: Array) -> Array:
        return self.track.layout.arrange(rows)

    @property
    def has_common_weight(self) -> bool:
        hints = self.hints
        return hints.has_equal_weights and not (hints.interpolates or self.track.has_windows)

    def arrange_weights(self, weights: Array) -> Array:
        layout = self.track.layout
        return layout.lengthen(weights) if self.has_common_weight else layout.arrange(weights)

    def restore(self, arranged: Array) -> Array:
        return self.track.layout.restore(arranged)[: total_size(self.blocks)]

    def factor(
        self, weights: Array, lam: Array, gamma2: Array | None, kept: PyTree = None
    ) -> "StateSpaceFactor":
        return StateSpaceFactor(self, weights, lam, gamma2, kept)

    def dynamics_for(self, penalises_null_space: bool) -> Dynamics:
        """The state also integrates f over windows, and against the null modes if γ² asks."""
        dynamics = self.dynamics.integrating(None) if self.track.has_windows else self.dynamics
        return dynamics.integrating_null_space(
            null_harmonics(self.operator) if penalises_null_space else ()
        )

    def extended(self, queries: Points) -> "StateSpaceDesign":
        """The design with the queries as further measurements, which do not count."""
        blocks = (*self.blocks, queries)
        hints = Hints(interpolates=self.hints.interpolates, is_wide=self.hints.is_wide)
        is_active = self.is_active
        is_active = jnp.ones(total_size(self.blocks), bool) if is_active is None else is_active
        is_active = jnp.pad(is_active, (0, queries.size))
        track = lay_track(self.dynamics.degree, blocks, is_active, hints).value
        return self.replace(blocks=blocks, is_active=is_active, track=track, hints=hints)

    def shortened(self, solution: Solution, size: int) -> tuple[Self, Solution]:
        (*others, last), track = self.blocks, self.track.shortened(size)
        assert isinstance(last, Points)  # Only samples are padded generously.
        blocks = (*others, last.replace(phase=last.phase[: size - total_size(tuple(others))]))
        n_ends = size if track.layout.n_chunks == 1 else track.layout.n_chunks
        state = _State(jax.tree.map(lambda x: x[:n_ends], solution.state.ends), None)
        solution = Solution(
            solution.coefficients[:size], solution.fitted[:size], state, solution.code
        )
        return self.replace(blocks=blocks, track=track), solution

    def _path(self, solution: Solution) -> Path:
        ends = solution.state.ends
        has_null_integrals = ends.mu.shape[1] > self.dynamics_for(False).size
        dynamics = self.dynamics_for(has_null_integrals)
        return Path(dynamics, self.track, solution.coefficients, ends)

    def with_idle_windows(self, solution: Solution) -> Solution:
        """Windows of no weight are not on the track, so their means are taken afterwards."""
        if not self.track.has_windows or self.hints.has_equal_weights:
            return solution
        means, is_idle = [], []
        actives = split_rows(self.is_active, [block.size for block in self.blocks])
        for block, active in zip(self.blocks, actives, strict=True):
            is_window = not block.is_pointwise
            zeros = jnp.zeros(block.size, real_dtype())
            means.append(self.predict(solution, block).value if is_window else zeros)
            is_idle.append(~active & is_window)
        idle, means = (self.arrange(jnp.concatenate(parts)) for parts in (is_idle, means))
        return solution.replace(fitted=jnp.where(idle, means, solution.fitted))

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
            return WithStatus(
                path.integrals(as_real(block.start), as_real(block.width)) / block.width
            )
        return super().predict(solution, block)

    def roughness(self, solution: Solution) -> WithStatus[Float[Array, ""]]:
        return WithStatus(self._path(solution).roughness())

    def fourier(
        self, solution: Solution, k: Float[Array, " k"]
    ) -> WithStatus[Complex[Array, " k"]]:
        path, found = self._path(solution), self.spectrum_of_kernels(solution, k)
        if isinstance(self.operator, Power):
            if path.dynamics.size == self.dynamics.size:
                # Σ a should be zero. Rounding leaves it as a force where the ring was closed.
                stray = jnp.sum(solution.coefficients * self.track.sensors.gain_on_value)
                seam = phasor(-k * self.track.knots[-1])
                found -= as_complex(stray * spectrum(self.operator, k)) * seam
            return WithStatus(jnp.where(k == 0, as_complex(path.mean()), found))
        # Sums over the kernels miss the null modes, and lose the nearly null ones to rounding.
        band = frequencies(max(self.least_band, default_cutoff(self.operator, ())) + 1)
        weakness = jax.lax.stop_gradient(energy(self.operator, band))
        strongest = band[jax.lax.top_k(-weakness, self.dynamics.degree // 2 + 1)[1]]
        for frequency, value in zip(strongest, path.fourier(strongest), strict=True):
            found = jnp.where(
                k == frequency, value, jnp.where(k == -frequency, value.conj(), found)
            )
        return WithStatus(found)


class StateSpaceFactor(Factor):
    """Redoing the covariances beside the means is faster than reading them, so a solve does.

    Attributes:
        kept: The response of every gap of a single chunk and its leverages, or that of every chunk.
    """

    design: StateSpaceDesign
    weights: Float[Array, " n"]
    lam: Float[Array, ""]
    gamma2: Float[Array, ""] | None
    kept: tuple[Response, Leverages | None] | None = None

    @property
    def _smoother(self) -> Smoother:
        design, weights, common = self.design, self.weights, None
        n_null = 0 if self.gamma2 is None else null_size(design.operator)
        dynamics = design.dynamics_for(self.gamma2 is not None)
        if design.has_common_weight:
            weights, common = weights > 0, weights[0]
        given = dynamics, design.track, weights, self.lam, self.gamma2
        return Smoother(*given, n_null, design.has_one_weight, common)

    def solve(self, y: Array, force: Array | None = None) -> Solution:
        return self._solve(y, force, keeps=False)[0]

    def solve_and_keep(self, y: Array, force: Array | None = None) -> tuple[Solution, PyTree]:
        return self._solve(y, force, keeps=True)

    def _solve(self, y: Array, force: Array | None, keeps: bool) -> tuple[Solution, PyTree]:
        solution, kept = _in_lam(
            functools.partial(_smoothed, keeps=keeps), self._smoother, y, force
        )
        return self.design.with_idle_windows(solution), kept

    def likelihood_terms(self, y: Array) -> WithStatus[LikelihoodTerms]:
        return self._normalised(_in_lam(_likelihood, self._smoother, y))

    def likelihood_of(self, solution: Solution, y: Array) -> WithStatus[LikelihoodTerms]:
        return self._normalised(solution.state.likelihood)

    def _normalised(self, ring: LikelihoodTerms) -> WithStatus[LikelihoodTerms]:
        """Divides the closure's determinant by that of the prior alone."""
        operator, base = self.design.operator, self.design.dynamics
        if base.is_polynomial:
            return finite_likelihood(ring.log_det - jnp.log(base.intensity), ring.misfit)
        dynamics, zero = base.integrating_null_space(null_harmonics(operator)), as_real(0)
        algebra = Algebra(dynamics.size, (), is_packed=True)
        ((F, Q),) = dynamics.over(algebra, as_real(1))
        whole = Stretch(F, algebra.zeros(1), Q, algebra.zeros(), algebra.zeros(1), zero, zero, zero)
        prior = close(algebra, whole, null_size(operator), as_real(np.inf)).likelihood
        return finite_likelihood(ring.log_det - prior.log_det, ring.misfit)

    def _variances_at(self, gaps: Int[Array, " q"] | None) -> tuple[Response, Leverages]:
        response, leverages = self.kept or self.solve_and_keep(jnp.zeros_like(self.weights))[1]
        if leverages is None:
            return self._smoother.replay_variances(response, gaps)
        return (response, leverages) if gaps is None else take((response, leverages), gaps)

    def leverages(self) -> WithStatus[Leverages]:
        return finite_leverages(*self._variances_at(None)[1])

    def variance(self, queries: Points) -> WithStatus[Float[Array, " q"]]:
        at, dynamics = self.design.track.locate(as_real(queries.phase)), self._smoother.dynamics
        if dynamics.degree < _LEAST_DELICATE_ORDER:
            response = self._variances_at(at.gap)[0]
            return WithStatus(
                queries.factor**2 * variance_in_gaps(dynamics, response, at, queries.derivative)
            )
        at = jax.tree.map(lambda *parts: jnp.concatenate(parts), at, *self.design.track.probes())
        found = variance_in_gaps(dynamics, self._variances_at(at.gap)[0], at, queries.derivative)
        # The variance is continuous, so its jumps at knots are samples of its rounding.
        within, before, after = jnp.split(jax.lax.stop_gradient(found[queries.size :]), 3)
        holds = max_abs(before - after) <= _LARGEST_JUMP * max_abs(within)
        return WithStatus(
            queries.factor**2 * found[: queries.size], fail_unless(holds, Code.SINGULAR)
        )

    def _with_queries(self, queries: Points) -> tuple["StateSpaceFactor", slice]:
        """The same system with the queries as measurements of no weight, and their rows."""
        weights = jnp.pad(self.design.restore(self.weights), (0, queries.size))
        design = self.design.extended(queries)
        factor = StateSpaceFactor(design, design.arrange(weights), self.lam, self.gamma2)
        return factor, slice(len(weights) - queries.size, None)

    def covariance(self, queries: Points) -> WithStatus[Float[Array, "q q"]]:
        """A column is the response of f to a unit force at one query."""
        factor, rows = self._with_queries(queries)
        design, zeros = factor.design, jnp.zeros_like(factor.weights)

        def column(index: Array) -> Array:
            force = as_real(jnp.arange(rows.start + queries.size) == rows.start + index)
            fitted = factor._smoother.smooth(zeros, design.arrange(force))[0].fitted
            return design.restore(fitted)[rows]

        found = _in_batches(column, jnp.arange(queries.size), 8 * zeros.size)
        return WithStatus(found, self.variance(queries).code)

    def draw(
        self, key: PRNGKeyArray, queries: Points, count: int
    ) -> WithStatus[Float[Array, "count q"]]:
        factor, rows = self._with_queries(queries)

        def one(key: PRNGKeyArray) -> Array:
            return factor.design.restore(randomised_fit(factor._smoother, key))[rows]

        return WithStatus(_in_batches(one, jax.random.split(key, count), 2 * factor.weights.size))


def _in_lam(function: Callable[..., _Found], smoother: Smoother, *data: Array | None) -> _Found:
    """`function(smoother, *data)`. Often only λ is learned, whose derivative is cheaper."""

    def of_lam(lam: Array, given: PyTree) -> _Found:
        return function(given[0].replace(lam=lam), *given[1])

    return forward_in_scalar(of_lam)(
        smoother.lam, (smoother.replace(lam=jax.lax.stop_gradient(smoother.lam)), data)
    )


# These are jitted so that all the solves of one program are traced once.
_likelihood = jax.jit(Smoother.likelihood)


@jax.jit(static_argnames="keeps")
def _smoothed(
    smoother: Smoother, y: Array, force: Array | None, *, keeps: bool
) -> tuple[Solution, PyTree]:
    found, closure = smoother.smooth(y, force, with_response=keeps)
    code = fail_unless(jnp.isfinite(sum(jax.tree.leaves(closure.ends))), Code.SINGULAR)
    state = _State(found.ends, closure.likelihood if keeps else None)
    kept = found.response, found.leverages
    return Solution(found.coefficients, found.fitted, state, code), kept


def _in_batches(function: Callable[[Array], Array], items: Array, width: int) -> Array:
    index = jnp.arange(len(items))
    return in_chunks(jax.vmap(lambda i: function(items[i])), index, width)
