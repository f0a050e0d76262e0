"""A Kalman smoother around the circle: exact, and linear in the number of measurements."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..._core.arrays import as_complex, as_real, is_known
from ..._core.padding import LARGEST_PADDED
from ..._kernels.gram import default_cutoff
from ..._measurements.blocks import (
    Block,
    Lattice,
    Points,
    Windows,
    spelled_out,
    split_rows,
    total_size,
)
from ..._operators.base import Operator, energy, null_harmonics
from ..._operators.polynomial import Power
from ..interface import Design, Hints, Solution, Solver
from .dynamics import Dynamics
from .factor import StateSpaceFactor
from .layout import known_order
from .path import Path
from .track import Track, lay_track


class StateSpace(Solver):
    """Solves in O(M) after a sort, for operators that are polynomials in D.

    It takes samples of f and of its derivatives, grids, windows that do not overlap, and stacks of
    these. Values, variances and draws at Q points cost O(M + Q) after a sort.
    """

    _is_cheap_to_repeat: ClassVar[bool] = True

    def _objection(self, operator: Operator, blocks: tuple[Block, ...], hints: Hints) -> str | None:
        polynomial = operator._as_polynomial()
        if polynomial is None or polynomial.order == 0:
            return "the operator must be a polynomial in D of whole degree 1 or more"
        if not all(isinstance(b, Points | Lattice | Windows) and not b.filters for b in blocks):
            return "the measurements must be unfiltered Samples, Grid or Averages"
        return "the windows must not overlap" if hints.windows_overlap else None

    def _plan(self, operator: Operator, blocks: tuple[Block, ...]) -> tuple[Operator, Any]:
        phases = [block.phase for block in blocks if isinstance(block, Points)]
        if len(phases) < len(blocks) or not is_known(phases):
            return operator._as_polynomial(), None
        phase = np.asarray(phases[0]) if len(phases) == 1 else np.concatenate(phases)
        order = known_order(phase)
        if order is None and len(phase) <= LARGEST_PADDED:
            # One program then serves sorted and unsorted input.
            order = np.arange(len(phase), dtype=np.int32)
        return operator._as_polynomial(), (order,)

    def _prepare(
        self,
        operator: Any,
        blocks: tuple[Block, ...],
        is_active: Bool[Array, " m"],
        plan: Any,
        hints: Hints,
    ) -> "StateSpaceDesign":
        blocks = tuple(map(spelled_out, blocks))
        # XLA would otherwise arrange known positions as it compiles, and very slowly.
        inputs = (blocks, is_active, plan)
        if total_size(blocks) > LARGEST_PADDED:
            inputs = (
                jax.lax.optimization_barrier(blocks),
                is_active,
                jax.lax.optimization_barrier(plan),
            )
        track = lay_track(operator.order, *inputs, hints.interpolates)
        return StateSpaceDesign(operator, blocks, is_active, Dynamics.of(operator), track, hints)


class StateSpaceDesign(Design):
    operator: Operator
    blocks: tuple[Block, ...]
    is_active: Bool[Array, " m"]
    dynamics: Dynamics
    track: Track
    hints: Hints

    @property
    def code(self) -> Any:
        return self.track.code

    def arrange(self, rows: Array) -> Array:
        return self.track.layout.arrange(rows)

    def restore(self, arranged: Array) -> Array:
        return self.track.layout.restore(arranged)[: total_size(self.blocks)]

    def factor(self, weights: Array, lam: Array, gamma2: Array | None) -> StateSpaceFactor:
        return StateSpaceFactor(self, weights, lam, gamma2)

    def uniform_factor(
        self, weights: Array, common: Array, lam: Array, gamma2: Any
    ) -> StateSpaceFactor:
        # Windows add events that are not measurements.
        return StateSpaceFactor(
            self, weights, lam, gamma2, None if self.track.has_windows else common
        )

    def dynamics_for(self, penalises_null_space: bool) -> Dynamics:
        """The state also integrates f over windows, and against the null modes if γ² asks."""
        dynamics = self.dynamics.integrating(None) if self.track.has_windows else self.dynamics
        return dynamics.integrating_null_space(
            null_harmonics(self.operator) if penalises_null_space else ()
        )

    def extended(self, queries: Points) -> "StateSpaceDesign":
        blocks, is_active = (*self.blocks, queries), jnp.pad(self.is_active, (0, queries.size))
        track = lay_track(self.dynamics.degree, blocks, is_active, None, self.hints.interpolates)
        return StateSpaceDesign(self.operator, blocks, is_active, self.dynamics, track, self.hints)

    def _path(self, solution: Solution) -> Path:
        states, costates = solution.state
        dynamics = self.dynamics_for(len(costates) > self.dynamics_for(False).size)
        return Path(dynamics, self.track, states, costates)

    def with_idle_windows(self, solution: Solution) -> Solution:
        """Windows of no weight are not on the track, so their means are taken afterwards."""
        if not self.track.has_windows or self.hints.has_equal_weights:
            return solution
        means, is_idle = [], []
        for block, active in zip(
            self.blocks, split_rows(self.is_active, [b.size for b in self.blocks]), strict=True
        ):
            is_window = isinstance(block, Windows)
            means.append(
                self.measure(solution, block) if is_window else as_real(jnp.zeros(block.size))
            )
            is_idle.append(~active & is_window)
        idle, means = (self.arrange(jnp.concatenate(parts)) for parts in (is_idle, means))
        return eqx.tree_at(lambda s: s.fitted, solution, jnp.where(idle, means, solution.fitted))

    def measure(self, solution: Solution, block: Block) -> Float[Array, " q"]:
        block, path = spelled_out(block), self._path(solution)
        filters = [operator._as_polynomial() for operator in block.filters]
        if isinstance(block, Points) and None not in filters:
            return block.factor * _differentiated(
                path, as_real(block.phase), block.derivative, filters
            )
        if isinstance(block, Windows) and not filters:
            return path.integrals(as_real(block.start), as_real(block.width)) / block.width
        return super().measure(solution, block)

    def roughness(self, solution: Solution) -> Float[Array, ""]:
        return self._path(solution).roughness()

    def fourier(self, solution: Solution, k: Float[Array, " k"]) -> Complex[Array, " k"]:
        path, found = self._path(solution), self.spectrum_of_kernels(solution, k)
        if isinstance(self.operator, Power):
            return jnp.where(k == 0, as_complex(path.mean()), found)
        # Sums over the kernels miss the null modes, and lose the nearly null ones to rounding.
        band = as_real(jnp.arange(default_cutoff(self.operator, ()) + 1))
        weakness = jax.lax.stop_gradient(energy(self.operator, band))
        strongest = band[jax.lax.top_k(-weakness, self.dynamics.degree // 2 + 1)[1]]
        for frequency, value in zip(strongest, jax.lax.map(path.fourier, strongest), strict=True):
            found = jnp.where(
                k == frequency, value, jnp.where(k == -frequency, value.conj(), found)
            )
        return found


def _differentiated(path: Path, phase: Array, derivative: int, polynomials: list[Any]) -> Array:
    if not polynomials:
        return path.values(phase, derivative)
    coefficients = as_real(polynomials[0]._coefficients())
    terms = (
        c * _differentiated(path, phase, derivative + n, polynomials[1:])
        for n, c in enumerate(coefficients)
    )
    return sum(terms, start=jnp.zeros_like(phase))
