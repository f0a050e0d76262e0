"""Problems that the Fourier transform makes diagonal: see `grid.py` and `modes.py`."""

import equinox as eqx
from jaxtyping import Array, Bool

from ..._inputs.numbers import as_count
from ..._kernels.gram import default_cutoff, least_cutoff
from ..._kernels.truncation import default_tolerance
from ..._measurements.blocks import Block, Lattice
from ..._measurements.modes import Modes
from ..._operators.algebra import Operator
from ..._operators.base import null_harmonics
from ..interface import Design, Hints, Solver, Term
from .grid import GridDesign
from .modes import ModesDesign

# Retries stop at this many modes, which bounds the memory of the sums over aliases.
_LARGEST_CUTOFF = 2**18


class Diagonal(Solver):
    """Solves exactly, for any operator, on a grid with equal weights or from Fourier samples.

    A grid costs O(M log M), and Fourier samples O(M) after a sort. Either may be `Filtered`.

    Args:
        n_modes: The least number of modes that are summed one by one; the rest come from a formula
            or a fit. By default it suits the operator, and outside `jit` grows until the tolerance
            is met.
        tolerance: The relative error allowed in a kernel that has no exact formula.

    Example:
        >>> f = js.representer(js.D**1.5, js.Grid(4), [1.0, 0.0, -1.0, 0.0], lam=0.0)
        >>> str(f.solver), round(float(f(0.5)), 3)
        ('Diagonal', -1.0)
    """

    n_modes: int | None = eqx.field(static=True, default=None)
    tolerance: float | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if self.n_modes is not None:
            as_count(self.n_modes, "n_modes", 16)

    def _why_unsuited(
        self, operator: Operator, blocks: tuple[Block, ...], hints: Hints
    ) -> str | None:
        if hints.has_bounds:
            return "it takes no bounds"
        if len(blocks) != 1 or not isinstance(blocks[0], Lattice | Modes):
            return "the measurements must be one Grid or one set of FourierSamples, filtered or not"
        highest = max(null_harmonics(operator), default=0)
        if blocks[0].is_pointwise and 2 * highest >= blocks[0].size:
            return f"null frequency {highest} needs a grid of more than {2 * highest} points"
        return None

    def _cutoff(self, operator: Operator, blocks: tuple[Block, ...]) -> int:
        return max(self.n_modes or default_cutoff(operator, blocks), least_cutoff(operator, blocks))

    def _refined(self, operator: Operator, blocks: tuple[Block, ...]) -> "Diagonal | None":
        cutoff = 4 * max(self._cutoff(operator, blocks), blocks[0].count)
        return Diagonal(cutoff, self.tolerance) if cutoff <= _LARGEST_CUTOFF else None

    def _prepare(self, term: Term, is_active: Bool[Array, " m"]) -> Design:
        operator, (block,) = term.operator, term.blocks
        cutoff = self._cutoff(operator, term.blocks)
        tolerance = self.tolerance or default_tolerance()
        if isinstance(block, Lattice):
            design = GridDesign.of(operator, block, cutoff, tolerance, term.hints)
        else:
            assert isinstance(block, Modes)
            design = ModesDesign.of(operator, block, cutoff)
        return design.replace(tail_tolerance=self.tolerance)
