"""Refusing a problem that has no solution, and picking the fastest solver for one that has."""

from collections.abc import Iterator

import numpy as np

from .._inputs.known import is_known
from .._jax.arrays import Leaf
from .._kernels.bandwidth import bandwidth_of, with_bandwidth
from .._measurements.blocks import Block, Windows, split_rows, total_size
from .._measurements.modes import has_modes
from .._operators.algebra import Operator
from .._solvers.dense.solver import LARGEST_QUICK_DENSE, Dense
from .._solvers.diagonal.solver import Diagonal
from .._solvers.interface import Hints, Solver, Term, why_unsuited
from .._solvers.spectral.solver import Spectral
from .._solvers.state_space.solver import StateSpace
from .._solvers.state_space.windows import windows_overlap

_DIAGONAL, _STATE_SPACE, _DENSE, _SPECTRAL = Diagonal(), StateSpace(), Dense(), Spectral()


class ShortSeries(Spectral):
    """The default for a blur that kills all higher modes. If it fails, `Dense` is tried."""

    def _fallback(self, blocks: tuple[Block, ...]) -> Dense | None:
        return _DENSE if total_size(blocks) <= _DENSE.max_size else None

    def _refined(self, operator: Operator, blocks: tuple[Block, ...]) -> Solver | None:
        is_small = total_size(blocks) <= LARGEST_QUICK_DENSE
        return _DENSE if is_small else super()._refined(operator, blocks)

    def __str__(self) -> str:
        return "Spectral"


def require_continuous(operator: Operator, blocks: tuple[Block, ...]) -> None:
    """Raises if the operator is known to be so rough that a measurement has infinite variance."""
    for block in blocks:
        if block.order is not None and not block.filters:
            require_order(operator, block.order)


def require_order(operator: Operator, order: int) -> None:
    """Raises if the operator is known to be too rough for samples of this derivative."""
    if is_known(operator.order) and not operator.order > order + 0.5:
        what = {-1: "averages", 0: "point samples"}.get(order, f"samples of derivative {order}")
        raise ValueError(
            f"operator has order {float(operator.order):g}, but {what} need an order above "
            f"{order + 0.5:g}; use a smoother operator, Averages or FourierSamples"
        )


def require_solver(solver: object) -> None:
    if not isinstance(solver, Solver | None):
        raise ValueError(f"solver must be a solver such as js.solvers.Dense(), but is {solver!r}")


def choose_solver(
    solver: object, operator: Operator, blocks: tuple[Block, ...], hints: Hints
) -> Solver:
    """The user's solver if it suits the problem, or for None the first default that does."""
    require_solver(solver)
    if isinstance(solver, Solver):
        if reason := why_unsuited(solver, operator, blocks, hints):
            raise ValueError(f"solver {solver} cannot take this problem: {reason}")
        return solver
    reasons = []
    for candidate in _candidates(operator, blocks, hints):
        if (reason := why_unsuited(candidate, operator, blocks, hints)) is None:
            return candidate
        reasons.append((candidate, reason))
    of_general_solvers = ". ".join(f"{candidate}: {reason}" for candidate, reason in reasons[-2:])
    raise ValueError(f"no solver takes this problem by default. {of_general_solvers}")


def _candidates(operator: Operator, blocks: tuple[Block, ...], hints: Hints) -> Iterator[Solver]:
    """The solvers to try, the fastest first, without those that traced values might not suit."""
    if hints.all_weights_equal or has_modes(blocks):
        yield _DIAGONAL
    if hints.windows_overlap is not None or total_size(blocks) > LARGEST_QUICK_DENSE:
        yield _STATE_SPACE
    # A truncated series seldom interpolates, and converges slowly for a rough operator.
    is_rough = is_known(operator.order) and operator.order <= 1
    prefers_dense = total_size(blocks) <= LARGEST_QUICK_DENSE or hints.interpolates or is_rough
    yield from (_DENSE, _SPECTRAL) if prefers_dense else (_SPECTRAL, _DENSE)


def for_known_blur(term: Term) -> Term:
    """Truncates a default solver's series at the bandwidth of the filters, if that is known."""
    if term.solver is not _DENSE and term.solver is not _SPECTRAL:
        return term
    bandwidths = [bandwidth_of(term.operator, block) for block in term.blocks]
    hints = term.hints
    if all(bandwidths) and not (hints.interpolates or hints.has_bounds or hints.leaves_one_out):
        n_modes = max(filter(None, bandwidths))
        # With fewer measurements, the Gram matrix is the smaller, and may be better conditioned.
        if total_size(term.blocks) >= 2 * n_modes:
            return term.replace(solver=ShortSeries(n_modes))
    if term.solver is _SPECTRAL:
        return term
    # `Dense` does not estimate what the omitted modes change, and so it keeps twice as many.
    return term.replace(blocks=tuple(map(with_bandwidth, term.blocks, bandwidths)))


def known_overlap(blocks: tuple[Block, ...], weights: Leaf) -> bool | None:
    """Whether any active windows overlap, or None if that depends on traced values."""
    windows = {i: block for i, block in enumerate(blocks) if isinstance(block, Windows)}
    if not windows:
        return False
    if not is_known(windows):
        return None
    counts = [block.count for block in blocks]
    # Windows that are disjoint stay so, whichever of them traced weights remove.
    masks = split_rows(np.broadcast_to(not is_known(weights) or weights > 0, sum(counts)), counts)
    parts = [(block.start, block.width, masks[i]) for i, block in windows.items()]
    start, width, is_active = map(np.concatenate, zip(*parts, strict=True))
    overlap = bool(windows_overlap(np, start, width, is_active & np.isfinite(start + width)))
    return overlap if is_known(weights) or not overlap else None


def has_only_disjoint_windows(blocks: tuple[Block, ...]) -> bool:
    """Whether there are windows, and all are known to be well defined and disjoint."""
    windows = tuple(block for block in blocks if isinstance(block, Windows))
    if not (windows and is_known(windows)):
        return False
    is_usable = all(np.all(np.isfinite(block.start) & (block.width > 0)) for block in windows)
    return is_usable and not known_overlap(windows, np.ones(()))
