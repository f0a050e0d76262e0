"""From checked arguments to a `SeriesModel`, and to one with more modes if that had too few."""

from typing import NamedTuple

import jax
import numpy as np

from .._api.cost_checks import as_cost
from .._api.own_classes import recorded
from .._api.solver_choice import choose_solver
from .._costs.base import Residual, Separable, is_uniform
from .._data.covariates import require_independent
from .._inputs.known import is_known, namespace
from .._jax.arrays import Leaf, real_dtype
from .._jax.padding import pad, padded_size
from .._jax.status import OK, Code
from .._measurements.blocks import Points
from .._operators.algebra import Operator, as_polynomial, null_harmonics
from .._solvers.dense.solver import Dense
from .._solvers.interface import Term, with_more_modes
from .._solvers.state_space.solver import StateSpace
from .folding import MOST_MODES, Spacing, enough_modes, waves_for
from .frame import Frame, precise
from .model.filtered import ForFilter
from .model.interface import Rows
from .model.single_cycle import HINTS, ForSolver
from .model.waves import Waves
from .priors import Cycle, RedNoise, Trend
from .readings import Readings
from .search.decomposing import Decomposed, SeriesModel
from .units import Units, as_they_are, line_columns, standardised

MOST_COLUMNS = 2048
_FIRST_MODES, _SKETCHED_MODES = 64, 10
# A sketch must be compiled, which only a series this long repays, or one that is traced for reuse.
_LONG = 2**14
_LARGEST_PADDED_DENSE = 512
# With all the columns that are allowed, a fit may miss its tolerance by this factor, and warn.
_LENIENCY = 20.0


class Assumed(NamedTuple):
    """The parts that were asked for."""

    cycles: tuple[Cycle, ...]
    trend: Trend | None
    red_noise: RedNoise | None
    cost: Separable | None

    @property
    def is_single_cycle(self) -> bool:
        return len(self.cycles) == 1 and self.trend is None and self.red_noise is None

    @property
    def is_likelihood(self) -> bool:
        return self.cost is not None and not isinstance(self.cost, Residual)


class Posed(NamedTuple):
    model: SeriesModel
    frame: Frame
    units: Units
    spacing: Spacing
    searches: bool


def pose(assumed: Assumed, data: Readings, frame: Frame) -> Posed:
    rows, counts = frame.rows(data.t, data.covariates.values), data.weights > 0
    if (
        assumed.trend is not None
        and is_known(data.t, counts)
        and counts.sum() > 1
        and np.ptp(data.t[counts]) == 0
    ):
        raise ValueError(
            "t holds a single time, which shows no trend; add data, or give trend=False"
        )
    columns = line_columns(rows, assumed.trend is not None)
    least = 30 * float(np.finfo(real_dtype()).eps) ** 0.5
    require_independent(columns, counts, data.covariates, least)
    if assumed.is_likelihood:
        y, noise, units = as_they_are(data, columns.shape[1])
    else:
        y, noise, units = standardised(data, columns, assumed.cost is not None)
    parameters, is_free, is_valid = _parameters(assumed, data, frame, units)
    cost = None if assumed.cost is None else as_cost(assumed.cost, (), data.y)
    operators = recorded(tuple(cycle.operator for cycle in assumed.cycles))
    solver = (
        choose_solver(None, operators[0], (Points(rows.time),), HINTS)
        if assumed.is_single_cycle
        else None
    )

    size = count = len(y)
    is_dense = isinstance(solver, Dense) and count > _LARGEST_PADDED_DENSE
    if (
        is_known(rows, y, noise, parameters, cost, operators)
        and not is_dense
        and (assumed.cost is None or is_uniform(assumed.cost))
    ):
        size = padded_size(count, smallest=_LARGEST_PADDED_DENSE if solver is None else 64)
        rows = Rows(pad(rows.time, size, 1), *(pad(x, size, 0) for x in rows[1:]))
        y, noise = jax.tree.map(lambda x: pad(x, size, 0), (y, noise))
    rows, y, noise, parameters = jax.tree.map(_working, (rows, y, noise, parameters))

    spacing = Spacing.of(data.t, counts)
    if solver is None:
        n_modes = tuple(
            _first_modes(cycle, cycle.n_modes or _FIRST_MODES) for cycle in assumed.cycles
        )
        waves = _waves(operators, frame, n_modes, spacing)
        _require_few_columns(columns.shape[1] + 2 * waves.harmonics.shape[1])
        sketch = None
        if is_free.any() and (count > _LONG or not is_known(rows, y, noise)):
            n_modes = tuple(_first_modes(cycle, _SKETCHED_MODES) for cycle in assumed.cycles)
            sketch = _waves(operators, frame, n_modes, spacing)
            sketch = sketch if 2 * sketch.harmonics.size <= waves.harmonics.size else None
        parts = ForFilter(rows, waves, sketch, _order(rows), assumed.trend is not None)
    else:
        _require_few_columns(columns.shape[1])
        polynomial = as_polynomial(operators[0]) if isinstance(solver, StateSpace) else None
        parts = ForSolver(rows, polynomial or operators[0], solver)
    code = _code(frame, data, counts, is_valid)
    turns = [precise(frame.span, frame) / precise(clock.period, frame) for clock in frame.clocks]
    turns = _working(namespace(turns).stack(turns))
    model = SeriesModel(
        parts, y, noise, parameters, is_free, cost, turns, units.unit, np.ones(()), code
    )
    return Posed(model, frame, units, spacing, bool(is_free.any()))


def with_more_columns(posed: Posed, found: Decomposed) -> Posed | None:
    """After an attempt that was truncated. The next starts where that one ended."""
    parts, reached = posed.model.parts, np.asarray(found.fitted.found.parameters)
    if isinstance(parts, ForSolver):
        term = with_more_modes(
            Term(parts.operator, (Points(parts.rows.time),), parts.solver, HINTS)
        )
        parts = None if term is None else parts.replace(solver=term.solver)
    else:
        assert isinstance(parts, ForFilter)
        parts = _refined(parts, posed, np.asarray(found.excess))
    model = posed.model.replace(parameters=reached)
    if parts is not None:
        return posed._replace(model=model.replace(parts=parts))
    if model.leniency == 1 < np.asarray(found.excess)[:, 0].max() < _LENIENCY:
        return posed._replace(model=model.replace(leniency=np.asarray(_LENIENCY)))
    return None


def _refined(parts: ForFilter, posed: Posed, excess: np.ndarray) -> ForFilter | None:
    """The estimates are first-order, so a cycle far short of modes takes fewer than they ask."""
    counts = np.array([len(modes.wave) for modes in parts.waves.modes])
    doublings = np.where(excess[:, 0] <= 1, 0, np.sum(~(excess <= 0.5), axis=1))
    n_others = 1 + parts.has_trend + parts.rows.covariates.shape[1]
    for most in (2, 1):
        n_modes = counts * 2 ** np.minimum(doublings, most)
        waves = _waves(parts.operators, posed.frame, tuple(n_modes.tolist()), posed.spacing)
        if (
            n_others + 2 * waves.harmonics.shape[1] <= MOST_COLUMNS
            and counts.sum() < n_modes.sum()
            and n_modes.max() <= MOST_MODES
        ):
            return parts.replace(waves=waves, sketch=None)
    return None


def _first_modes(cycle: Cycle, wanted: int) -> int:
    return max(wanted, 4 * max(null_harmonics(cycle.operator), default=0))


def _waves(
    operators: tuple[Operator, ...], frame: Frame, n_modes: tuple[int, ...], spacing: Spacing
) -> Waves:
    periods = [clock.period for clock in frame.clocks]
    cycles = zip(periods, (operator.order for operator in operators), n_modes, strict=True)
    n_modes = tuple(enough_modes(*cycle, spacing) for cycle in cycles)
    return waves_for(operators, periods, n_modes, spacing)


def _require_few_columns(count: int) -> None:
    if count > MOST_COLUMNS:
        raise ValueError(
            f"the covariates, and two for each Fourier mode of the cycles, make {count} columns, "
            f"past the limit of {MOST_COLUMNS}; drop some covariates or periods, or lower a "
            "Cycle's n_modes"
        )


def _working(x: Leaf) -> Leaf:
    with np.errstate(over="ignore"):
        return x.astype(real_dtype())


def _order(rows: Rows) -> np.ndarray | None:
    """Rows outside the span do not count, and go to its ends."""
    if not is_known(rows.time):
        return None
    time = np.nan_to_num(precise(rows.time) + rows.rounding, nan=0, posinf=0, neginf=0)
    return np.argsort(time, stable=True).astype(np.int32)


def _parameters(
    assumed: Assumed, data: Readings, frame: Frame, units: Units
) -> tuple[Leaf, np.ndarray, Leaf]:
    """In the model's units, with NaN for those that are free; and whether the others are valid."""
    trend, red, absent = assumed.trend, assumed.red_noise, np.zeros(())
    given = [
        absent if assumed.is_likelihood else data.white,
        absent if trend is None else trend.scale,
        *((absent, frame.span) if red is None else (red.variance, red.timescale)),
        *(cycle.scale for cycle in assumed.cycles),
    ]
    is_free, stated = (
        np.array([x is None for x in given]),
        [x for x in given[1:] if x is not None and x is not absent],
    )
    xp = namespace(given, frame, units)
    values = xp.stack(
        [
            precise(np.full((), np.nan) if x is None else xp.asarray(x), given, frame, units)
            for x in given
        ]
    )
    is_valid = xp.all(xp.stack([np.True_, *(x > 0 for x in stated)]))
    with np.errstate(over="ignore", under="ignore"):
        values = xp.where(is_free, 0, values)
        factor = precise(conversion(frame, units, len(assumed.cycles)), values)
        values = values * factor * factor
    return xp.where(is_free, np.nan, values), is_free, is_valid


def conversion(frame: Frame, units: Units, n_cycles: int) -> Leaf:
    """The root of what takes the user's parameters to the model's, which itself may overflow."""
    span, unit, weight = (
        precise(x, frame.span, units) for x in (frame.span, units.unit, units.weight)
    )
    xp = namespace(span, unit, weight)
    roots = [1 / unit / xp.sqrt(weight), span / unit * xp.sqrt(span), 1 / unit, 1 / xp.sqrt(span)]
    return xp.stack([*roots, *n_cycles * [1 / unit]], axis=-1)


def _code(frame: Frame, data: Readings, counts: Leaf, is_valid: Leaf) -> Leaf:
    """For what was traced, and so could not be refused."""
    xp = namespace(frame, data, is_valid)
    is_valid = xp.all(
        xp.stack([data.is_valid, is_valid, *(clock.is_valid for clock in frame.clocks)])
    )
    resolves = xp.all(xp.stack([clock.resolves(data.t) | ~counts for clock in frame.clocks]))
    code = xp.where(resolves, np.int32(OK), np.int32(Code.COARSE_POSITIONS))
    return xp.where(is_valid, code, np.int32(Code.BAD_PARAMETER))
