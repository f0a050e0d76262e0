"""A Kalman smoother around the circle: exact, and linear in the number of measurements.

For L a polynomial of degree p in D, the prior is a Markov process in the state
x = (f, f′, …, f⁽ᵖ⁻¹⁾), held to end where it began. So the system of `interface.py` is solved by

1. `track.py`, `layout.py`: sorting the measurements into events, and cutting them into chunks;
2. `sweeps.py`: a Kalman filter along each chunk, from an unknown first state, with the F and Q of
   `dynamics.py`, which sums the chunk up as a `Stretch`;
3. `ring.py`, `closure.py`: composing the stretches, closing the ring, and splitting it again;
4. `sweeps.py`: going back through each chunk, for a and the fitted values.

`smoother.py` runs steps 2 to 4, and `path.py` evaluates the result. `stretch.py` defines the
symbols, and the costate. Its b is a mean of the state, not the paper's null coefficients.
"""

from typing import Literal

import equinox as eqx
from jaxtyping import Array, Bool

from ..._jax.devices import default_platform
from ..._measurements.blocks import Block, Lattice, Points, Windows
from ..._operators.algebra import Operator, as_polynomial
from ..interface import Hints, Solver, Term
from .factor import StateSpaceDesign


class StateSpace(Solver):
    """Solves in O(M) after a sort, for operators that are polynomials in D.

    It takes samples of f and of its derivatives, grids, windows that do not overlap, and stacks of
    these. Values, variances and draws at Q points cost O(M + Q) after a sort.

    Args:
        layout: `"cpu"` filters a cache's worth of measurements at a time. `"accelerator"` filters
            them all at once, in few sequential steps. By default it goes by JAX's default device.
    """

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

    def _prepare(self, term: Term, is_active: Bool[Array, " m"]) -> StateSpaceDesign:
        hints = term.hints._replace(is_wide=is_wide(self))
        return StateSpaceDesign.of(term.replace(hints=hints), is_active)


def is_wide(solver: object) -> bool:
    """Whether it is a `StateSpace` that lays its work out for an accelerator."""
    if not isinstance(solver, StateSpace):
        return False
    return default_platform() != "cpu" if solver.layout is None else solver.layout != "cpu"
