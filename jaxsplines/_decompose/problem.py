"""From checked data to a `SeriesModel`, and to one with more modes if that had too few."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._api.solver_choice import choose_solver
from .._api.user_classes import with_traced_responses
from .._costs.base import Separable, family_of, is_uniform
from .._data.covariates import INTERCEPT, Covariates, require_independent
from .._data.reader import Data
from .._data.scaling import precise
from .._inputs.callables import Wrapped
from .._inputs.clock import Clock
from .._inputs.known import is_known, namespace
from .._jax.arrays import Leaf, real_dtype
from .._jax.padding import LONG, pad, padded_size
from .._jax.status import OK, Code
from .._measurements.blocks import Points
from .._operators.algebra import Operator
from .._operators.base import null_harmonics
from .._solvers.interface import Term, arranged_for_solver, padded_size_for, with_more_modes
from .aliasing import MAX_CYCLE_MODES, Spacing, enough_modes, padded_waves, waves_for
from .frame import Frame, line_columns, root_of_scaling
from .model.augmented_filter import UnpreparedFilter
from .model.interface import Rows, Unprepared
from .model.single_cycle import HINTS, UnpreparedCycle
from .model.waves import Waves
from .priors import Cycle, RedNoise, Trend
from .search.decomposing import Decomposed, SeriesModel
from .search.deviances import WhiteNoise
from .standardise import Units, standardise, unstandardised

# The filter's time grows with the square of its columns, and with this many takes minutes.
MAX_COLUMNS = 2048
# With all those columns, a fit may miss its tolerance by this factor, and then warns.
_TRUNCATION_ALLOWANCE = 20.0
# The modes that a cycle starts with, and that it has in a coarse first search.
_FIRST_MODES, _COARSE_MODES = 64, 10
# The coarse search must be compiled too, which repays only past this many rows, or if traced.
_LEAST_FOR_COARSE_SEARCH = 2**14
# The filter is so quick on this many rows that all shorter series share their program.
_SHORTEST_PADDED = 512


class Specification(NamedTuple):
    """The parts that the user asked for. None stands for a part that is left out.

    Attributes:
        clocks: The period of each cycle.
        white_variance: None if it is to be estimated.
        cost: None for the quadratic cost.
    """

    cycles: tuple[Cycle, ...]
    clocks: tuple[Clock, ...]
    trend: Trend | None
    red_noise: RedNoise | None
    white_variance: Float[Leaf, ""] | None
    cost: Separable | None


class Problem(NamedTuple):
    """The input of the compiled program, and what converts its output to the user's units."""

    model: SeriesModel
    frame: Frame
    units: Units
    spacing: Spacing
    has_free_parameters: bool


def make_problem(
    specification: Specification, t: Float[Leaf, " m"], data: Data, cost: Wrapped | None
) -> Problem:
    """Standardises and pads the data, and chooses how the parts are solved for."""
    cycles, clocks, trend, red_noise, *_ = specification
    family, count, is_active = family_of(specification.cost), len(t), data.weights > 0
    covariates = data.covariates or Covariates(np.zeros((count, 0)), None)
    # One cycle with no trend and no red noise is solved as in `smooth`; all else by the filter.
    is_single_cycle = len(cycles) == 1 and trend is None and red_noise is None
    _require_few_columns(1 + (trend is not None) + covariates.values.shape[1])
    frame = Frame.of(clocks, t, covariates, is_active, shifts_phases=not is_single_cycle)
    rows = frame.rows(t, covariates.values)
    if trend is not None:
        _require_several_times(t, is_active)
    columns = line_columns(rows, trend is not None)
    terms = [INTERCEPT] if trend is None else [INTERCEPT, "the time, which the trend holds"]
    require_independent(columns, is_active, covariates, terms)

    if family.is_likelihood:
        y, *noise, units = unstandardised(data.y, data.weights, columns.shape[1])
    else:
        y, *noise, units = standardise(data.y, data.weights, data.yerr, columns, family.is_residual)
    parameters, is_free, has_valid_priors = _parameters(specification, frame, units)
    operators = with_traced_responses(tuple(cycle.operator for cycle in cycles))

    term, size = None, padded_size(count, _SHORTEST_PADDED, multiple=LONG // 8)
    if is_single_cycle:
        blocks = (Points(rows.time),)
        term = Term(operators[0], blocks, choose_solver(None, operators[0], blocks, HINTS), HINTS)
        size = padded_size_for(term)
    may_pad = specification.cost is None or is_uniform(specification.cost)
    if size is not None and may_pad and is_known(rows, y, noise, parameters, cost, operators):
        rows = Rows(pad(rows.time, size, 1), *(pad(x, size, 0) for x in rows[1:]))
        y, noise = jax.tree.map(lambda x: pad(x, size, 0), (y, noise))
    rows, y, noise, parameters = jax.tree.map(_rounded, (rows, y, noise, parameters))

    spacing = Spacing.of(t, is_active, [clock.period for clock in clocks])
    if term is None:
        is_costly = count > _LEAST_FOR_COARSE_SEARCH or not is_known(rows, y, noise)
        has_coarse_search = is_costly and bool(is_free.any())
        parts = _for_filter(specification, operators, t, rows, spacing, has_coarse_search)
    else:
        parts = UnpreparedCycle(rows, arranged_for_solver(term, False).operator, term.solver)
    n_periods = [precise(frame.span, frame) / precise(clock.period, frame) for clock in clocks]
    model = SeriesModel(
        parts,
        y,
        WhiteNoise(*noise),
        parameters,
        is_free,
        cost,
        _rounded(namespace(n_periods).stack(n_periods)),
        units.unit,
        truncation_allowance=np.ones(()),
        code=_status_of_traced_input(clocks, t, data, has_valid_priors),
    )
    return Problem(model, frame, units, spacing, bool(is_free.any()))


def _for_filter(
    specification: Specification,
    operators: tuple[Operator, ...],
    t: Float[Leaf, " m"],
    rows: Rows,
    spacing: Spacing,
    has_coarse_search: bool,
) -> Unprepared:
    cycles, has_trend = specification.cycles, specification.trend is not None

    def waves_with(counts: list[int]) -> Waves:
        least = (4 * max(null_harmonics(operator), default=0) for operator in operators)
        return _waves(operators, specification.clocks, list(map(max, counts, least)), spacing)

    waves = waves_with([cycle.n_modes or _FIRST_MODES for cycle in cycles])
    _require_few_columns(_n_columns(rows, waves, has_trend))
    if not has_coarse_search:
        waves = padded_waves(waves)
    coarse = waves_with([_COARSE_MODES] * len(cycles)) if has_coarse_search else None
    if coarse is not None and 2 * coarse.harmonics.size > waves.harmonics.size:
        coarse = None
    return UnpreparedFilter(rows, waves, coarse, _time_order(t, len(rows.time)), has_trend)


def refined_problem(problem: Problem, truncated: Decomposed) -> Problem | None:
    """The problem to try after one that was truncated. Its search starts where that one ended."""
    parts, error_ratio = problem.model.parts, np.asarray(truncated.error_ratio)
    if isinstance(parts, UnpreparedFilter):
        parts = _with_more_waves(parts, problem, error_ratio)
    else:
        assert isinstance(parts, UnpreparedCycle)
        term = Term(parts.operator, (Points(parts.rows.time),), parts.solver, HINTS)
        term = with_more_modes(term)
        parts = None if term is None else parts.replace(solver=term.solver)
    model = problem.model.replace(
        parameters=np.asarray(truncated.fitted.posterior.parameters),
        is_trend_limited=np.asarray(truncated.is_trend_limited),
    )
    if parts is not None:
        return problem._replace(model=model.replace(parts=parts))
    is_near = (
        model.truncation_allowance == 1 and 1 < error_ratio[:, 0].max() < _TRUNCATION_ALLOWANCE
    )
    if is_near and int(truncated.code) != OK:
        return problem._replace(
            model=model.replace(truncation_allowance=np.asarray(_TRUNCATION_ALLOWANCE))
        )
    return None


def _with_more_waves(
    parts: UnpreparedFilter, problem: Problem, error_ratio: Float[np.ndarray, "cycle doubling"]
) -> UnpreparedFilter | None:
    """Doubles the modes of each truncated cycle, or None if no more columns are allowed.

    The error estimates are first-order, and exaggerate where a cycle is far short of modes. So they
    are doubled at most twice at a time.
    """
    counts = np.array([len(modes.wave) for modes in parts.waves.modes])
    # The doublings that bring the error to half the tolerance. NaN counts as too large.
    doublings = np.where(error_ratio[:, 0] <= 1, 0, np.sum(~(error_ratio <= 0.5), axis=1))
    for most in (2, 1):
        n_modes = counts * 2 ** np.minimum(doublings, most)
        waves = _waves(parts.operators, problem.frame.clocks, n_modes.tolist(), problem.spacing)
        if (
            _n_columns(parts.rows, waves, parts.has_trend) <= MAX_COLUMNS
            and counts.sum() < n_modes.sum()
            and n_modes.max() <= MAX_CYCLE_MODES
        ):
            return parts.replace(waves=waves, coarse_waves=None)
    return None


def _waves(
    operators: tuple[Operator, ...], clocks: tuple[Clock, ...], n_modes: list[int], spacing: Spacing
) -> Waves:
    periods = [clock.period for clock in clocks]
    cycles = zip(periods, (operator.order for operator in operators), n_modes, strict=True)
    return waves_for(operators, periods, tuple(enough_modes(*c, spacing) for c in cycles), spacing)


def _n_columns(rows: Rows, waves: Waves, has_trend: bool) -> int:
    return 1 + has_trend + rows.covariates.shape[1] + 2 * waves.harmonics.shape[1]


def _require_few_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(
            f"the covariates, and two for each Fourier mode of the cycles, make {count} columns, "
            f"past the limit of {MAX_COLUMNS}; drop some covariates or periods, or lower a "
            "Cycle's n_modes"
        )


def _require_several_times(t: Float[Leaf, " m"], is_active: Bool[Leaf, " m"]) -> None:
    if is_known(t, is_active) and is_active.sum() > 1 and np.ptp(t[is_active]) == 0:
        raise ValueError(
            "t holds a single time, which shows no trend; add data, or give trend=False"
        )


def _rounded(x: Leaf) -> Leaf:
    with np.errstate(over="ignore"):
        return x.astype(real_dtype())


def _time_order(t: Float[Leaf, " m"], size: int) -> Int[np.ndarray, " size"] | None:
    """The order of known times, followed by the rows of padding."""
    if not is_known(t):
        return None
    return np.append(np.argsort(t, stable=True), np.arange(len(t), size)).astype(np.int32)


def _parameters(
    specification: Specification, frame: Frame, units: Units
) -> tuple[Float[Leaf, " d"], Bool[np.ndarray, " d"], Bool[Leaf, ""]]:
    """The standardised parameters, with NaN for the free ones; which those are; and validity."""
    cycles, _, trend, red_noise, white_variance, cost = specification
    absent = np.zeros(())
    priors = [
        absent if trend is None else trend.scale,
        *((absent, frame.span) if red_noise is None else (red_noise.variance, red_noise.timescale)),
        *(cycle.scale for cycle in cycles),
    ]
    entries = [absent if family_of(cost).is_likelihood else white_variance, *priors]
    is_free, context = np.array([x is None for x in entries]), (entries, frame, units)
    xp = namespace(context)
    values = xp.stack([precise(absent if x is None else xp.asarray(x), context) for x in entries])
    are_positive = [x > 0 for x in priors if x is not None and x is not absent]
    with np.errstate(over="ignore", under="ignore"):
        factor = precise(root_of_scaling(frame, units), values)
        # A factor that overflows must fail this fit without spoiling the gradient of others.
        is_in_range = xp.isfinite(values * factor * factor)
        factor = xp.where(is_in_range, factor, 1)
        values = xp.where(is_in_range, values * factor * factor, np.inf)
    return xp.where(is_free, np.nan, values), is_free, xp.all(xp.stack([np.True_, *are_positive]))


def _status_of_traced_input(
    clocks: tuple[Clock, ...], t: Float[Leaf, " m"], data: Data, has_valid_priors: Bool[Leaf, ""]
) -> Int[Leaf, ""]:
    checks = [data.has_valid_yerr, has_valid_priors, *(clock.is_valid for clock in clocks)]
    xp = namespace(checks, t, data.weights)
    resolves = xp.all(xp.stack([clock.resolves(t) | ~(data.weights > 0) for clock in clocks]))
    code = xp.where(resolves, np.int32(OK), np.int32(Code.COARSE_POSITIONS))
    return xp.where(xp.all(xp.stack(checks)), code, np.int32(Code.BAD_PARAMETER))
