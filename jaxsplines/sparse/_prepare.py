"""From checked data to the program's inputs: scaled, padded, and with Green's functions."""

import jax.core
import numpy as np

from .._api.running import run_with_retries
from .._api.status import messages_of
from .._api.user_classes import with_traced_responses
from .._data.reader import Data
from .._data.scaling import (
    baseline_of,
    divide_by_unit,
    unit_of_data,
    unit_of_weights,
)
from .._inputs.clock import Clock
from .._inputs.known import is_known, jit_on_views, namespace
from .._jax.arrays import Leaf, in_working_precision, real_dtype
from .._jax.padding import pad, padded_size
from .._jax.status import Code, WithStatus
from .._kernels.bandwidth import bandwidth_of, with_bandwidth
from .._kernels.gram import least_cutoff
from .._measurements.blocks import Block, are_samples, has_free_constant
from .._measurements.local import Samples
from .._operators.algebra import Operator, Polynomial, Power
from .._operators.base import null_harmonics
from ._atoms import Atoms, Green, green_of, without_positions
from ._program import Inputs

# For known filters and operators, the cut-off is quadrupled between these until it suffices.
_FIRST_CUTOFF, _LAST_CUTOFF = 64, 4096
# This resolves a traced Gaussian blur down to a width of about 0.001 periods.
_CUTOFF_IF_TRACED = 512
# The search for knots keeps at most this many values of atoms, which take 2 GiB in float64.
_LARGEST_TABLE = 2**28
# Known data are padded to these sizes, so that a loop over many lengths compiles few programs.
_SIZES = (32, 64, 128, 256, 512, *(n << i for i in range(8, 14) for n in (4, 5, 6, 7)))


def inputs_for(
    operator: Polynomial, blocks: tuple[Block, ...], data: Data, clock: Clock, lam: Leaf | None
) -> tuple[Inputs, Leaf | None]:
    """The program's inputs, centred, scaled and padded, and the unit of their weights."""
    blocks = tuple(block.as_scattered() for block in with_traced_responses(blocks))
    y, unit, weight_unit = data.y, unit_of_data(data.extent), unit_of_weights(data.weights)
    weights, baseline = divide_by_unit(data.weights, weight_unit), None
    if has_free_constant(operator, blocks) and is_known(y, weights) and real_dtype() == np.float32:
        baseline = baseline_of(y, weights)
    with np.errstate(all="ignore"):  # Inactive rows may overflow.
        y = divide_by_unit(y if baseline is None else y - baseline, unit)
        y = in_working_precision(y)
        weights = namespace(weights).broadcast_to(weights.astype(real_dtype()), y.shape)
        if lam is not None:
            lam = divide_by_unit(divide_by_unit(lam, unit), weight_unit)
            lam = namespace(lam).asarray(lam).astype(real_dtype())
    if len(blocks) == 1 and blocks[0].can_pad and is_known(blocks, y, weights, lam, operator):
        size = padded_size(len(y), first_sizes=_SIZES)
        blocks, y, weights = (blocks[0].padded(size),), pad(y, size, 0), pad(weights, size, 0)

    greens, code = (), namespace(clock).where(clock.is_valid, 0, np.int32(Code.BAD_PARAMETER))
    if not _has_knots_at_samples(operator, blocks):
        blocks = tuple(with_bandwidth(block, bandwidth_of(operator, block)) for block in blocks)
        greens = tuple(_green(operator, block) for block in blocks)
        _require_room(Atoms(blocks, tuple(g.value for g in greens), null_harmonics(operator)))
    # Times that differ by whole periods give phases that differ by their own rounding.
    cycles = (
        clock.cycles(data.measurements.t) if isinstance(data.measurements, Samples) else np.ones(1)
    )
    xp = namespace(cycles, data.weights)
    largest = xp.max(xp.where(data.weights > 0, xp.abs(cycles), 0))
    resolution = (4 * np.finfo(np.float64).eps * xp.fmax(largest, 1)).astype(real_dtype())
    period = clock.period.astype(real_dtype())
    return Inputs(
        operator,
        blocks,
        greens,
        y,
        weights,
        lam,
        resolution,
        baseline,
        unit,
        period,
        code.astype(np.int32),
    ), weight_unit


def _has_knots_at_samples(operator: Polynomial, blocks: tuple[Block, ...]) -> bool:
    are_values = are_samples(blocks) and all(block.order == 0 for block in blocks)
    return are_values and isinstance(operator, Power) and operator.order <= 2


def _require_room(atoms: Atoms) -> None:
    if (size := 3 * (atoms.n_cells + atoms.n_breakpoints) * atoms.n_rows) > _LARGEST_TABLE:
        raise ValueError(
            f"the search for knots anywhere on the circle would hold {size:.2g} numbers for these "
            f"measurements, past its limit of {_LARGEST_TABLE:.2g}; average them into fewer, or "
            "use js.D or js.D**2 with samples, which take any number"
        )


_green_of = jit_on_views(green_of, static_argnums=(2,))


def _green(operator: Operator, block: Block) -> WithStatus[Green]:
    """g for this block, with the lowest cut-off that suffices, if that can be known."""
    block = without_positions(block)
    least = max(
        least_cutoff(operator, (block,)), 0 if block.has_positions else 2 * block.least_cutoff
    )
    if not is_known(operator, block):
        return _green_of(operator, block, max(least, _CUTOFF_IF_TRACED))
    with jax.core.eval_context():  # It runs now even inside `jit`, so that it can be retried.
        green, _ = run_with_retries(
            max(_FIRST_CUTOFF, 1 << (least - 1).bit_length()),
            lambda cutoff: _green_of(operator, block, cutoff),
            {Code.TRUNCATED: lambda cutoff, _: 4 * cutoff if cutoff < _LAST_CUTOFF else None},
            messages_of("sparse"),
        )
    return WithStatus(green)
