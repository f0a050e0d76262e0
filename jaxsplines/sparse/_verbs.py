"""`representer` and `smooth`: from the user's data to the compiled program, and back.

1. `_data/` checks the data. This module scales and pads them, and has `_atoms.py` tabulate the
   Green's function, unless the knots lie at the samples.
2. `_program.py` minimises by `_at_samples.py` or `_anywhere.py`, for one λ or along `_path.py`.
3. `_result.py` evaluates the spline.
"""

import jax.core
import numpy as np

from .._api.queries import trim
from .._api.running import run_with_retries
from .._api.solver_choice import require_continuous
from .._api.status import Status, messages_of
from .._api.user_classes import with_traced_responses
from .._data.reader import BY_WEIGHT_OR_NAN, Data, read
from .._data.scaling import (
    baseline_of,
    divide_by_unit,
    multiply_by_unit,
    unit_of_data,
    unit_of_weights,
)
from .._data.suspect_rows import fingerprints, without_copies
from .._inputs.clock import Clock, Period
from .._inputs.known import is_known, jit_on_views, namespace
from .._inputs.numbers import as_count, as_positive
from .._inputs.placement import keeps_device
from .._jax.arrays import Leaf, complex_dtype, real_dtype
from .._jax.module import assemble
from .._jax.padding import pad, padded_size
from .._jax.status import Code, WithStatus
from .._jax.types import Numbers, Scalar, Times
from .._kernels.bandwidth import bandwidth_of, with_bandwidth
from .._kernels.gram import least_cutoff
from .._measurements.base import Measurements, kinds_of_times
from .._measurements.blocks import Block, are_samples
from .._measurements.combined import as_measurements
from .._measurements.local import Samples
from .._operators.algebra import D, Operator, Polynomial, Power, as_polynomial, require_operator
from .._operators.base import null_harmonics
from ._atoms import Atoms, Green, green_of, without_positions
from ._program import Inputs, fit
from ._result import SparseSpline

# For known filters and operators, the cut-off is quadrupled between these until it suffices.
_FIRST_CUTOFF, _LAST_CUTOFF = 64, 4096
# This resolves a traced Gaussian blur down to a width of about 0.001 periods.
_CUTOFF_IF_TRACED = 512
# The search for knots keeps at most this many values of atoms, which take 2 GiB in float64.
_LARGEST_TABLE = 2**28
# Known data are padded to these sizes, so that a loop over many lengths compiles few programs.
_SIZES = (32, 64, 128, 256, 512, *(n << i for i in range(8, 14) for n in (4, 5, 6, 7)))


@keeps_device
def representer(
    operator: Operator,
    measurements: Measurements | Times,
    y: Numbers,
    *,
    lam: Scalar,
    weights: Numbers | None = None,
    period: Period = 1.0,
    max_knots: int = 64,
) -> SparseSpline:
    """A periodic f that minimises Σ w |y - ν(f)|² + λ ‖Lf‖_M, the sum of its absolute jumps.

    It is a spline that chooses its own knots. With samples, D gives steps midway between two of
    them, and D² a broken line that bends at them; both take linear time a step. Otherwise the knots
    lie anywhere on the circle.

    Args:
        operator: L, a polynomial in D. It acts on the phase `t / period`.
        measurements: ν, or the positions of samples.
        y: The data, of shape `(M,)`.
        lam: λ > 0.
        weights: w, one for each measurement. Zero removes a measurement, whatever it holds.
        period: In the unit of the positions.
        max_knots: The number of slots for knots. If the input is known, it is doubled until it
            suffices. D and D² with samples have a slot for each sample instead.

    Raises:
        ValueError: For bad input that is known, or a fit that cannot be certified. Traced input
            gives `ok == False` instead.

    Example:
        >>> t = np.arange(40) / 40
        >>> blurred = js.Filtered(t, lambda k: jnp.exp(-0.02 * k**2))
        >>> y = blurred(js.l_spline(js.D, [0.31, 0.72], [1.0, -1.0]))
        >>> f = js.sparse.representer(js.D, blurred, y, lam=0.01)
        >>> [round(float(knot), 2) for knot in f.knots[: f.n_knots]]
        [0.31, 0.72]
    """
    require_operator(operator)
    nu, clock = as_measurements(measurements), Clock.of(period)
    data = read(nu, y, weights, takes_channels=False)
    return _fit(operator, data, clock, as_positive(lam, "lam"), max_knots, measurements)


@keeps_device
def smooth(
    t: Measurements | Times,
    y: Numbers,
    period: Period,
    *,
    weights: Numbers | None = None,
    operator: Operator = D,
    lam: Scalar | None = None,
    max_knots: int = 64,
) -> SparseSpline:
    """`js.sparse.representer`, with λ found by generalised cross-validation.

    Args:
        t: Positions, which may be dates, or any measurements. NaN means missing.
        y: The data, of shape `(M,)`. NaN means missing.
        period: In the unit of t, or a timedelta for dates.
        weights: Relative precisions. Zero removes a point.
        operator: L, a polynomial in D. The default gives steps, and `js.D**2` a broken line.
        lam: λ, if it is not to be searched for.
        max_knots: As for `js.sparse.representer`.

    Warns:
        DataWarning: For copied rows, which would look like data without noise.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> hours = rng.uniform(0, 240, 500)
        >>> y = 1.0 * (hours % 24 > 8) + 0.1 * rng.normal(size=500)
        >>> f = js.sparse.smooth(hours, y, period=24)
        >>> round(float(f(9.0) - f(7.0)), 1)
        1.0
    """
    require_operator(operator)
    nu, clock = as_measurements(t), Clock.of(period)
    data = read(nu, y, weights, missing=BY_WEIGHT_OR_NAN, takes_channels=False)
    return _fit(
        operator, data, clock, None if lam is None else as_positive(lam, "lam"), max_knots, t
    )


def _fit(
    operator: Operator,
    data: Data,
    clock: Clock,
    lam: Leaf | None,
    max_knots: object,
    user_measurements: object,
) -> SparseSpline:
    """The fit to checked data. The measurements as the user gave them may have a unit."""
    polynomial, max_knots = _as_polynomial(operator), as_count(max_knots, "max_knots", 1)
    if data.y.ndim > 1:
        raise ValueError(
            f"y has shape {data.y.shape}, but a sparse fit takes one channel; use jax.vmap for more"
        )
    blocks = data.blocks(clock)
    require_continuous(polynomial, blocks)
    if lam is None:
        data = without_copies(data, "give js.sparse.smooth a lam", fingerprints(blocks))
    inputs, weight_unit = _inputs(polynomial, blocks, data, clock, lam)

    def with_more_knots(max_knots: int, _: object) -> int:
        return 2 * max_knots

    outputs, _ = run_with_retries(
        max_knots if inputs.greens else 0,
        lambda max_knots: fit(inputs, max_knots),
        {Code.TOO_MANY_KNOTS: with_more_knots},
        messages_of("sparse"),
    )
    count, nu = len(data.y), data.measurements
    n_slots = len(outputs.jumps) if inputs.greens else count
    clock = clock.for_fit(
        kinds_of_times(nu), user_measurements, nu.t if isinstance(nu, Samples) else None
    )
    found_lam = multiply_by_unit(multiply_by_unit(outputs.lam, inputs.unit), weight_unit)
    return assemble(
        SparseSpline,
        knots=trim(outputs.knots, n_slots),
        jumps=trim(outputs.jumps, n_slots),
        n_knots=outputs.n_knots,
        null_coefficients=outputs.null_coefficients,
        fitted=trim(outputs.fitted, count),
        lam=found_lam if lam is None else lam,
        gap=multiply_by_unit(multiply_by_unit(outputs.gap, inputs.unit, 2), weight_unit),
        status=assemble(Status, code=outputs.code, _verb="sparse"),
        _operator=operator,
        _clock=clock,
        _phases=trim(outputs.phases, n_slots),
        _certificate=outputs.certificate,
        _piecewise=outputs.piecewise,
        _n_active=outputs.n_active,
    )


def _as_polynomial(operator: Operator) -> Polynomial:
    if (polynomial := as_polynomial(operator)) is None:
        raise ValueError(
            f"operator is {operator}, but a sparse fit needs a polynomial in D, such as js.D**2, "
            "js.Harmonic([0, 1]) or js.Matern(2, rate) with an int for its order"
        )
    return polynomial


def _inputs(
    operator: Polynomial, blocks: tuple[Block, ...], data: Data, clock: Clock, lam: Leaf | None
) -> tuple[Inputs, Leaf | None]:
    """The program's inputs, centred, scaled and padded, and the unit of their weights."""
    blocks = tuple(block.as_scattered() for block in with_traced_responses(blocks))
    y, unit, weight_unit = data.y, unit_of_data(data.extent), unit_of_weights(data.weights)
    weights, baseline = divide_by_unit(data.weights, weight_unit), None
    has_free_constant = 0 in operator.null_frequencies and all(b.keeps_constants for b in blocks)
    if has_free_constant and is_known(y, weights) and real_dtype() == np.float32:
        baseline = baseline_of(y, weights)
    with np.errstate(all="ignore"):  # Inactive rows may overflow.
        y = divide_by_unit(y if baseline is None else y - baseline, unit)
        y = y.astype(complex_dtype() if y.dtype.kind == "c" else real_dtype())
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
