"""From checked arguments to a `Model`, with all the work that NumPy does best on known values."""

import jax
import numpy as np

from .._data.scaling import weighty_rows
from .._inputs.known import is_known, namespace
from .._inputs.numbers import is_zero
from .._jax.arrays import Leaf, complex_dtype, real_dtype
from .._jax.padding import LONG, pad
from .._jax.status import OK, Code
from .._measurements.blocks import Block, Points
from .._model.model import Model
from .._operators.algebra import Operator
from .._solvers.interface import Hints, Term, arranged_for_solver, gains_from_flat_prior
from .compiled import LARGEST_COPIED
from .orders import require_continuous
from .own_classes import recorded
from .solver_choice import choose_solver, known_overlap


def make_model(
    operator: Operator,
    blocks: tuple[Block, ...],
    y: Leaf,
    weights: Leaf,
    lam: Leaf,
    gamma2: Leaf,
    *,
    solver: object = None,
    unit: Leaf | None = None,
    is_valid: Leaf | bool = True,
    may_pad: bool = True,
    may_centre: bool = True,
    keeps_weights: bool = True,
) -> Model[Term]:
    """Chooses the solver, and copies, pads and sorts what is known.

    Args:
        unit: What to divide y by; see `scaling.py`.
        is_valid: Whether the caller's other traced parameters are in range.
        may_pad: False if the program takes other traced inputs, or others with an entry a row.
        may_centre: False if the answer would not simply move with a constant added to y.
        keeps_weights: False if the solver will be given other weights than these.
    """
    require_continuous(operator, blocks)
    operator, blocks = recorded((operator, blocks))
    has_known_weights, count = is_known(weights), len(y)
    is_equal = weights.ndim == 0 or (has_known_weights and bool(np.all(weights == weights[0])))
    hints = Hints(is_zero(lam), keeps_weights and is_equal, known_overlap(blocks, weights > 0))
    solver = choose_solver(solver, operator, blocks, hints)
    if has_known_weights:
        blocks = tuple(map(_without_missing_positions, blocks))

    is_flat, baseline = is_zero(gamma2) or not operator.null_frequencies, None
    has_known_data = has_known_weights and is_known(y)
    if may_centre and has_known_data and is_flat and 0 in operator.null_frequencies:
        baseline = _baseline(blocks, y, weights)
    hints = hints._replace(
        has_constant_sites=all(map(_is_constant, blocks)),
        has_constant_operator=is_known(operator),
        has_one_weight=keeps_weights and not hints.interpolates and (is_equal or _is_mask(weights)),
    )
    term = Term(operator, blocks, solver, hints)
    is_padded = may_pad and has_known_data and is_known(term, lam, gamma2, unit, is_valid)
    term = arranged_for_solver(term, is_padded)
    size = None if term.n_rows is None else term.count
    term = jax.tree.map(lambda x: placed(x) if type(x) is np.ndarray else x, term)

    y, weights, is_finite = _own_rows(
        _less_level(y, baseline, unit), weights, size or count, size is not None
    )
    term = term.replace(hints=term.hints._replace(has_constant_data=is_finite))
    code = namespace(is_valid).where(is_valid, np.int32(OK), np.int32(Code.BAD_PARAMETER))
    lam, gamma2 = (x.astype(real_dtype()) for x in (lam, gamma2))
    if operator.null_frequencies and not (gains_from_flat_prior(solver) or is_known(operator)):
        # It costs these solvers nothing, and stands in where a member of a batch has too few data.
        is_flat = False
    return Model(term, y, weights, lam, None if is_flat else gamma2, code, baseline, unit)


def _is_mask(weights: Leaf) -> bool:
    return is_known(weights) and bool(np.all((weights == 0) | (weights == weights.max())))


def _baseline(blocks: tuple[Block, ...], y: Leaf, weights: Leaf) -> np.ndarray | None:
    """What to take from float64 data, if float32 would otherwise lose their digits to it."""
    if real_dtype() != np.float32 or not all(block.keeps_constants for block in blocks):
        return None
    active = y[weighty_rows(weights)] if weights.ndim else y[: len(y) * bool(weights > 0)]
    if len(active) == 0:
        return None
    # The median, so that an outlier cannot take the other data's digits.
    with np.errstate(all="ignore"):
        baseline = np.asarray(np.median(active[:: 1 + len(active) // 1024], axis=0), np.float32)
    return np.where(np.isfinite(baseline), baseline, np.float32(0))


def _less_level(y: Leaf, baseline: np.ndarray | None, unit: Leaf | None) -> Leaf:
    y = y if baseline is None else y - baseline
    if unit is None:
        return y
    xp = namespace(y, unit)
    with np.errstate(all="ignore"):  # In rows that do not count.
        return y / xp.broadcast_to(unit, y.shape).astype(xp.asarray(y).dtype)


def _without_missing_positions(block: Block) -> Block:
    """Known positions that are not finite have a weight of 0, or have been refused."""
    if not (isinstance(block, Points) and is_known(block)) or np.isfinite(block.phase).all():
        return block
    return block.replace(phase=np.nan_to_num(block.phase, nan=0, posinf=0, neginf=0))


def _is_constant(block: Block) -> bool:
    return isinstance(block, Points) and is_known(block) and bool(np.isfinite(block.phase).all())


def _own_rows(y: Leaf, weights: Leaf, size: int, is_padded: bool) -> tuple[Leaf, Leaf, bool]:
    """y and the weights in the working precision, and whether both are known to be finite.

    Known rows are copied, so that the caller's later changes cannot reach a result.
    """
    dtype = complex_dtype() if y.dtype.kind == "c" else real_dtype()
    if not is_known(y, weights):
        return y.astype(dtype), weights.astype(real_dtype()), False
    with np.errstate(over="ignore"):
        rows = pad(y, size, 0, dtype)
        if weights.ndim or (is_padded and size <= LONG):
            own_weights = pad(np.broadcast_to(weights, len(y)), size, 0, real_dtype())
        else:
            own_weights = weights.astype(real_dtype())
    is_finite = bool(np.isfinite(rows).all())
    if weights.ndim or not is_finite:
        rows[np.broadcast_to(own_weights <= 0, size)] = 0
        is_finite = is_finite or bool(np.isfinite(rows).all())
    return placed(rows), placed(own_weights), is_finite and bool(np.isfinite(own_weights).all())


def placed(array: Leaf | None) -> Leaf | None:
    """A long array of our own on the device, where the result can keep it without a copy."""
    if array is None or array.size <= LARGEST_COPIED:
        return array
    on_device = jax.device_put(array)
    # Inside `jit` it is a constant, which XLA would arrange as it compiles, and very slowly.
    return on_device if is_known(on_device) else jax.lax.optimization_barrier(on_device)
