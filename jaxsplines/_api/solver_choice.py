"""Picking the fastest solver that is right for a problem."""

import numpy as np

from .._inputs.known import is_known
from .._jax.arrays import Leaf
from .._measurements.blocks import Block, Windows, split_rows, total_size
from .._measurements.modes import has_modes
from .._operators.algebra import Operator
from .._solvers.dense.solver import Dense
from .._solvers.diagonal.solver import Diagonal
from .._solvers.interface import Hints, Solver, why_unsuited
from .._solvers.spectral.solver import Spectral
from .._solvers.state_space.solver import StateSpace
from .._solvers.state_space.windows import windows_overlap

# Past this size a dense solve takes seconds.
_LARGEST_DENSE = 4096
_DIAGONAL, _STATE_SPACE, _DENSE, _SPECTRAL = Diagonal(), StateSpace(), Dense(), Spectral()


def choose_solver(
    solver: object, operator: Operator, blocks: tuple[Block, ...], hints: Hints
) -> Solver:
    if solver is not None:
        if not isinstance(solver, Solver):
            raise ValueError(
                f"solver must be a solver such as js.solvers.Dense(), but is {solver!r}"
            )
        if reason := why_unsuited(solver, operator, blocks, hints):
            raise ValueError(f"solver {solver} cannot take this problem: {reason}")
        return solver
    candidates = _candidates(operator, blocks, hints)
    for candidate in candidates:
        if why_unsuited(candidate, operator, blocks, hints) is None:
            return candidate
    reasons = [f"{one}: {why_unsuited(one, operator, blocks, hints)}" for one in candidates[-2:]]
    raise ValueError(f"no solver takes this problem by default. {'. '.join(reasons)}")


def _candidates(operator: Operator, blocks: tuple[Block, ...], hints: Hints) -> list[Solver]:
    """The solvers to try, the fastest first, less those that traced values might not suit."""
    is_small = total_size(blocks) <= _LARGEST_DENSE
    candidates: list[Solver] = []
    if hints.has_equal_weights or has_modes(blocks):
        candidates.append(_DIAGONAL)
    if hints.windows_overlap is not None or not is_small:
        candidates.append(_STATE_SPACE)
    # A truncated series seldom interpolates, and converges slowly for a rough operator.
    is_rough = is_known(operator.order) and operator.order <= 1
    is_dense = is_small or hints.interpolates or is_rough
    return candidates + ([_DENSE, _SPECTRAL] if is_dense else [_SPECTRAL, _DENSE])


def known_overlap(blocks: tuple[Block, ...], is_active: Leaf) -> bool | None:
    """Whether any windows that count overlap, or None if they are traced."""
    if not any(isinstance(block, Windows) for block in blocks):
        return False
    if not is_known([block for block in blocks if isinstance(block, Windows)]):
        return None
    counts = [block.count for block in blocks]
    # Windows that are disjoint stay so whichever of them the traced weights remove.
    everywhere = np.broadcast_to(is_active if is_known(is_active) else True, sum(counts))
    parts = [
        (np.asarray(block.start), np.asarray(block.width), active)
        for block, active in zip(blocks, split_rows(everywhere, counts), strict=True)
        if isinstance(block, Windows)
    ]
    start, width, active = map(np.concatenate, zip(*parts, strict=True))
    overlap = bool(windows_overlap(np, start, width, active & np.isfinite(start + width)))
    return overlap if is_known(is_active) or not overlap else None
