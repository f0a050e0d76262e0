"""A periodic Kalman smoother: exact, and linear in the number of measurements.

For L a polynomial of degree p in D, the prior is a Markov process in the state x = (f, f′, …,
f⁽ᵖ⁻¹⁾), conditioned to end in the state in which it began. The system of `interface.py` is solved
in four steps:

1. `events.py`, `layout.py`: sort the measurements around the circle, and cut them into chunks.
2. `kalman.py`: run a Kalman filter along each chunk, given its unknown first state, with the F and
   Q of `dynamics.py`. The result is the chunk's `FilterElement`.
3. `tree.py`, `periodic.py`: compose the elements into one for the whole circle, solve the periodic
   boundary condition, and pass that solution down to the ends of each chunk.
4. `kalman.py`: run the smoother's backward pass through each chunk, for a and the fitted values.

`smoother.py` runs steps 2 to 4, `path.py` and `variances.py` evaluate the result between the
measurements, and `factor.py` offers these through the solvers' interface. Read `elements.py` first:
it defines the symbols. Its b is a mean of the state, not the paper's null-space coefficients.
"""

from typing import ClassVar, Literal, cast

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool

from ..._jax.devices import default_platform, runs_long_loops_well
from ..._jax.padding import LONG, padded_size
from ..._jax.sorting import known_order
from ..._measurements.blocks import Block, Lattice, Points, Windows
from ..._operators.algebra import Operator, as_polynomial
from ..interface import Hints, Solver, Term
from .factor import StateSpaceDesign
from .layout import GROUP_SIZE, LONGEST_SINGLE_CHUNK, events_in_group

# Where long loops run well, sorted samples that fit one of these sizes are padded to it, and
# filtered as one chunk, which stops at the padding. So two programs serve all short signals.
_SINGLE_CHUNK_SIZES = (1024, 4096)
# Several chunks are filtered with all their padding. Two sizes to an octave keep it under a third.
_CHUNKED_SIZES = (6144, 8192, 12288, 16384, 24576, 32768, 49152)


class StateSpace(Solver):
    """Solves in O(M) after a sort, for operators that are polynomials in D.

    It takes samples of f and of its derivatives, grids, windows that do not overlap, and stacks of
    these. Values, variances and draws at Q points cost O(M + Q) after a sort.

    Args:
        layout: `"cpu"` filters a cache's worth of measurements at a time. `"accelerator"` filters
            them all at once, in few sequential steps. By default it goes by JAX's default device.
    """

    _gains_from_flat_prior: ClassVar[bool] = True
    layout: Literal["cpu", "accelerator"] | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.layout not in ("cpu", "accelerator", None):
            raise ValueError(f'layout must be "cpu", "accelerator" or None, but is {self.layout!r}')

    def _why_unsuited(
        self, operator: Operator, blocks: tuple[Block, ...], hints: Hints
    ) -> str | None:
        polynomial = as_polynomial(operator)
        if polynomial is None or polynomial.order == 0:
            return "the operator must be a polynomial in D of whole degree 1 or more"
        if not all(isinstance(b, Points | Lattice | Windows) and not b.filters for b in blocks):
            return "the measurements must be unfiltered Samples, Grid or Averages"
        return "the windows must not overlap" if hints.windows_overlap else None

    def _padded_size(self, term: Term) -> int:
        first_sizes = ()
        if term.hints.has_known_positions and not term.hints.interpolates:
            shortest = _SINGLE_CHUNK_SIZES[0] if runs_long_loops_well() else LONGEST_SINGLE_CHUNK
            first_sizes = shortest, _SINGLE_CHUNK_SIZES[1], *_CHUNKED_SIZES
        size = padded_size(term.count, first_sizes=first_sizes, multiple=GROUP_SIZE)
        # A long signal is filtered in groups of equal length, so its size must be a multiple of
        # that length. The length is `GROUP_SIZE` for most operators, but less for a power of D.
        group = events_in_group(as_polynomial(term.operator) or term.operator)
        return size if size <= LONG else size + -size % group

    def _arranged(self, term: Term, size: int | None) -> Term:
        term, hints = term.replace(operator=as_polynomial(term.operator)), term.hints
        if hints.has_known_positions:
            return _sorted_in_numpy(term, size)
        if size is not None and all(block.is_pointwise for block in term.blocks):
            term = term.replace(hints=hints._replace(all_weights_equal=False))
        return super()._arranged(term, size)

    def _prepare(self, term: Term, is_active: Bool[Array, " m"]) -> StateSpaceDesign:
        return StateSpaceDesign.of(term, is_active, uses_accelerator_layout(self))


def _sorted_in_numpy(term: Term, size: int | None) -> Term:
    """The term, all of samples, with their sorting permutation, and padded to `size` rows.

    The padding repeats the sample with the largest phase, and so comes last in sorted order too.
    """
    blocks, count = cast("tuple[Points, ...]", term.blocks), term.count
    phase = np.concatenate([block.phase for block in blocks]) if blocks[1:] else blocks[0].phase
    order = known_order(phase)
    last_phase = phase[-1 if order is None else order[-1]]
    if order is not None or count <= LONG:
        # A short signal always has an order, so that one program serves sorted and unsorted data.
        rows = np.arange(size or count, dtype=np.int32)
        if order is not None:
            rows[:count] = order
        order = rows
    if size is None:
        return term.replace(order=order, hints=term.hints._replace(is_sorted=order is None))
    hints = term.hints._replace(
        is_sorted=order is None,
        # One program then serves any weights. For a long signal, the memory matters more.
        all_weights_equal=term.hints.all_weights_equal and size > LONG,
        prefers_one_chunk=size <= _SINGLE_CHUNK_SIZES[1] and runs_long_loops_well(),
    )
    blocks = (*blocks[:-1], blocks[-1].padded(blocks[-1].size + size - count, last_phase))
    return term.replace(blocks=blocks, hints=hints, order=order, n_rows=np.asarray(count, np.int32))


def uses_accelerator_layout(solver: object) -> bool:
    """Whether the solver is a `StateSpace` that lays its work out for an accelerator."""
    if not isinstance(solver, StateSpace):
        return False
    return default_platform() != "cpu" if solver.layout is None else solver.layout != "cpu"
