"""The global minimum of a criterion over a box of d hyperparameters, from its values alone.

The search has four phases, and each round of it evaluates the points of one:

1. Grid: all the starting points, of which the best gives the basin of the minimum.
2. Finalists: if the criterion is only approximate on the grid, the best start of each line again.
3. Stencil, repeated: d² + d + 1 points around the centre. The minimum of the quadratic through them
   is the next centre. The stencil shrinks if it contains that minimum, and else grows. This is a
   trust-region method with an interpolation model (Conn, Scheinberg and Vicente 2009, Introduction
   to Derivative-Free Optimization, chapter 10).
4. Optimum: the last centre alone, whose trial is the result.

With a guess, the search starts in phase 3, and goes to phase 1 only if the guess proves wrong.

The phases are states of one loop, not consecutive loops, so that the criterion is compiled once.
"""

import abc
import itertools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from .._jax.arrays import Leaf, as_real, epsilon, matmul
from .._jax.autodiff import implicit
from .._jax.control import fori_loop, select, while_loop
from .._jax.devices import grouped_under_vmap
from .._jax.linalg import invert_small
from .._jax.loops import row_of, with_row, zeros_like_result
from .._jax.module import Record
from .._jax.status import (
    OK,
    Code,
    StatusCode,
    as_array_code,
    detach_if_failed,
    fail_unless,
    first_failure,
)
from .._solvers.interface import TrialBatching

_GRID, _FINALISTS, _STENCIL, _OPTIMUM, _DONE = (np.int32(phase) for phase in range(5))
# Ends a search that wanders over a plateau. Around a clear minimum, about five stencils suffice.
_MAX_STENCILS = 40
# Sweeps of coordinate descent on a stencil's quadratic. Few do, since they start at Newton's step.
_SWEEPS = 8
# The furthest that the centre may move from a guess, in each coordinate. A cheap approximation that
# misses λ by more than a third may have chosen the wrong basin too.
_GUESS_RADIUS = 0.3
# The members of a batch that search at once: enough to fill the vector registers many times over,
# and few enough for their arrays to stay in the cache.
_GROUP_SIZE = 128


class Trial(NamedTuple):
    """The value of a criterion at the point x.

    Attributes:
        x: On the grid, a criterion may evaluate a better point nearby, and return that point.
        derived: Any arrays that the caller wants at the optimum.
    """

    value: Float[Array, ""]
    x: Float[Array, " d"]
    derived: PyTree
    code: StatusCode


class Criterion(Record):
    """What a search minimises. Its leaves are arrays, and the optimum is differentiable in them."""

    # Whether values on the grid cannot be compared from line to line, so that phase 2 is needed.
    is_approximate_on_grid: ClassVar[bool] = False

    @property
    def trial_batching(self) -> TrialBatching:
        return TrialBatching()

    @abc.abstractmethod
    def __call__(self, x: Float[Array, " d"], is_on_grid: Bool[Array, ""] | bool) -> Trial: ...


class Box(NamedTuple):
    """The bounds of a search, and its starting points.

    Attributes:
        starts: The grid. Along each of its lines, the first hyperparameter rises in even steps.
        widest: The stencil's first and largest half-width.
        guess: A point near which the minimum is expected. NaN or None if there is none.
    """

    low: Float[Array, " d"]
    high: Float[Array, " d"]
    starts: Float[Array, "step line d"]
    widest: Float[Array, " d"]
    guess: Float[Array, " d"] | None = None

    @staticmethod
    def gridded(
        low: Array, high: Array, counts: tuple[int, ...], widest: ArrayLike = np.inf
    ) -> "Box":
        """A box with `counts[i]` evenly spaced starts along axis i."""
        unit = np.array(list(itertools.product(*(np.linspace(0, 1, n) for n in counts))))
        unit = as_real(unit.reshape(counts[0], -1, len(counts)))
        steps = (high - low) / as_real(np.array(counts) - 1)
        starts = low[None, None] + unit * (high - low)[None, None]
        return Box(low, high, starts, jnp.minimum(steps, as_real(widest)))


def best_trial(criterion: Criterion, box: Box) -> Trial:
    """The trial at the optimum, with derivatives by the implicit function theorem."""
    prefers_batch_last = criterion.trial_batching.prefers_batch_last

    def solve(inputs: tuple[Criterion, Box]) -> tuple[PyTree, PyTree]:
        if prefers_batch_last:
            best = grouped_under_vmap(_full_search, inputs, _GROUP_SIZE, axis=-1)
        else:
            best = _full_search(inputs)
        is_inside = (best.x > inputs[1].low) & (best.x < inputs[1].high)
        return (best.value, best.x, best.derived), (is_inside, best.code)

    def step(best: PyTree, report: PyTree, inputs: tuple[Criterion, Box]) -> PyTree:
        (_, x, _), (is_inside, code) = best, report
        criterion, box = detach_if_failed(inputs, code)
        x = _newton_step(lambda x: criterion(x, False).value, x, is_inside)
        x = jnp.where(is_inside, x, jnp.where(x <= box.low, box.low, box.high))
        return criterion(x, False)[:3]

    (value, x, derived), (_, code) = implicit(solve, step, (criterion, box))
    return Trial(value, x, derived, code)


def guess_from(approximation: Criterion, box: Box) -> Float[Array, " d"]:
    """The optimum of a cheap approximation to a criterion, or NaN if it has none."""
    best = _full_search((approximation, box))
    return jnp.where(best.code == OK, best.x, np.nan)


def _full_search(inputs: tuple[Criterion, Box]) -> Trial:
    return search(*inputs, _finest_width(), _MAX_STENCILS)


def _finest_width() -> float:
    """The smallest half-width of a stencil at which rounding does not hide the curvature."""
    return 2e-3 if epsilon() < 1e-10 else 0.15


def _newton_step(
    function: Callable[[Array], Array], x: Float[Array, " d"], is_inside: Bool[Array, " d"]
) -> Float[Array, " d"]:
    """x after a step of Newton's method in the coordinates that are not at a bound.

    The Hessian is a central difference of gradients, which spares compiling a third derivative.
    """
    size, h = len(x), _finest_width() / 4
    shifts = h * jnp.diag(as_real(is_inside))
    points = x[None] + jnp.concatenate([jnp.zeros_like(shifts[:1]), shifts, -shifts])
    gradients = jnp.where(is_inside[None], jax.vmap(jax.grad(function))(points), 0)
    hessian = (gradients[1 : size + 1] - gradients[size + 1 :]) / (2 * h)
    hessian += jnp.diag(as_real(~is_inside))
    is_convex = jnp.all(jnp.isfinite(jnp.linalg.cholesky(jax.lax.stop_gradient(hessian))))
    inverse = invert_small(jnp.where(is_convex, hessian, as_real(jnp.eye(size))))[0]
    return x - jnp.where(is_convex, matmul(inverse, gradients[0]), 0)


class _Plan(NamedTuple):
    """What the next round evaluates.

    Attributes:
        width: The half-width of the stencil around `centre`.
        guess: The box's guess, until it is given up and becomes NaN.
    """

    phase: Int[Leaf, ""]
    centre: Float[Array, " d"]
    width: Float[Array, " d"]
    n_stencils: Int[Leaf, ""]
    finalists: Float[Array, "line d"] | None
    guess: Float[Array, " d"] | None


class _Evaluated(NamedTuple):
    """The results of a round. Only the first slots are used, as many as it had points.

    Attributes:
        values: Infinite where the criterion failed.
        trial: One of the trials in full: the only one, if the round had one point.
        is_truncated: Whether the solver kept too few modes at any of the points.
    """

    values: Float[Array, " slot"]
    x: Float[Array, "slot d"]
    trial: Trial
    is_truncated: Bool[Array, ""]


def search(criterion: Criterion, box: Box, finest: ArrayLike, max_stencils: int) -> Trial:
    """The trial at the optimum, without derivatives.

    It ends once a stencil of half-width `finest` contains the minimum, or `max_stencils` have
    followed the first. It fails if no value is finite, or a solver was truncated near the optimum.
    """

    def advance(state: tuple[_Plan, Trial, Array]) -> tuple[_Plan, Trial, Array]:
        plan, trial, was_truncated = state
        is_on_grid, is_optimum = plan.phase == _GRID, plan.phase == _OPTIMUM
        points, count = _points(plan, box, criterion.trial_batching)
        evaluated = _evaluate(criterion, points, count, is_on_grid, trial)

        following = _after_stencil(plan, evaluated, box, finest, max_stencils)
        following = select(is_on_grid, _after_grid(plan, evaluated, box), following)
        if criterion.is_approximate_on_grid:
            following = select(
                plan.phase == _FINALISTS, _after_finalists(plan, evaluated), following
            )
        following = following._replace(phase=jnp.where(is_optimum, _DONE, following.phase))
        return following, evaluated.trial, evaluated.is_truncated | (was_truncated & is_optimum)

    no = jnp.zeros((), bool)
    start = _first_plan(criterion, box, finest), zeros_like_result(_try, criterion, box.low, no), no
    _, best, is_truncated = while_loop(lambda state: state[0].phase != _DONE, advance, start)
    code = first_failure(
        best.code,
        fail_unless(~is_truncated, Code.TRUNCATED),
        fail_unless(jnp.isfinite(best.value), Code.NO_OPTIMUM),
    )
    return best._replace(code=code)


def _first_plan(criterion: Criterion, box: Box, finest: ArrayLike) -> _Plan:
    """The grid or, if there is a guess, the finest stencil around it."""
    finalists = box.starts[0] if criterion.is_approximate_on_grid else None
    grid = _Plan(
        jnp.asarray(_GRID), box.low, box.widest, jnp.zeros((), np.int32), finalists, box.guess
    )
    if box.guess is None:
        return grid
    near_guess = grid._replace(phase=_STENCIL, centre=box.guess, width=as_real(finest))
    return select(jnp.isnan(box.guess[0]), grid, near_guess)


def _after_grid(plan: _Plan, evaluated: _Evaluated, box: Box) -> _Plan:
    """The widest stencil around the best start, or first the best start of each line."""
    n_steps, n_lines, _ = box.starts.shape
    minima = _interpolated_minima(evaluated.values[: n_steps * n_lines].reshape(n_steps, n_lines))
    plan = plan._replace(width=box.widest, n_stencils=np.int32(0))
    if plan.finalists is None:
        return plan._replace(phase=_STENCIL, centre=evaluated.x[jnp.argmin(minima)])
    starts = evaluated.x[: n_steps * n_lines].reshape(box.starts.shape)
    finalists = starts[jnp.argmin(minima, axis=0), np.arange(n_lines)]
    return plan._replace(phase=_FINALISTS, finalists=finalists)


def _after_finalists(plan: _Plan, evaluated: _Evaluated) -> _Plan:
    assert plan.finalists is not None
    best = jnp.argmin(evaluated.values[: len(plan.finalists)])
    return plan._replace(phase=_STENCIL, centre=plan.finalists[best])


def _after_stencil(
    plan: _Plan, evaluated: _Evaluated, box: Box, finest: ArrayLike, max_stencils: int
) -> _Plan:
    """Another stencil around this one's minimum, or that point alone, or else the grid."""
    middle, width, size = _middle(plan, box), plan.width, len(box.low)
    stencil = as_real(_stencil(size))
    values = evaluated.values[: len(stencil)]
    is_finite = jnp.all(jnp.isfinite(values))
    step = jnp.where(is_finite, _quadratic_minimum(values, size), stencil[jnp.argmin(values)])
    at_low = (step == -1) & (middle <= box.low + width)
    at_high = (step == 1) & (middle >= box.high - width)
    centre = jnp.where(at_low, box.low, jnp.where(at_high, box.high, middle + step * width))

    contains_minimum = jnp.all((jnp.abs(step) < 1) | at_low | at_high)
    is_last = contains_minimum & jnp.all(width <= finest) | (plan.n_stencils >= max_stencils)
    # In one dimension, the error of a parabola's minimum is of the order of its width squared.
    narrower = width * (jnp.minimum(0.2, width / 2) if size == 1 else 0.2)
    width = jnp.where(contains_minimum, jnp.maximum(narrower, finest), 2 * width)
    width = jnp.where(is_last, 0, jnp.minimum(width, box.widest))

    phase, guess = jnp.where(is_last, _OPTIMUM, _STENCIL), plan.guess
    if guess is not None:
        is_far = jnp.any(jnp.abs(centre - guess) > _GUESS_RADIUS)
        is_wrong = ~jnp.isnan(guess[0]) & (is_far | ~is_finite)
        phase, guess = jnp.where(is_wrong, _GRID, phase), jnp.where(is_wrong, np.nan, guess)
    return _Plan(phase, centre, width, plan.n_stencils + 1, plan.finalists, guess)


def _points(
    plan: _Plan, box: Box, trial_batching: TrialBatching
) -> tuple[Float[Array, "slot d"], Int[Array, ""]]:
    """The points of a round, padded to one length for all phases, and how many there are."""
    starts, stencil = box.starts.reshape(-1, len(box.low)), as_real(_stencil(len(box.low)))
    n_slots = max(len(starts), len(stencil))
    n_slots += -n_slots % min(trial_batching.trials_at_once, n_slots)

    def padded(points: Array) -> tuple[Array, np.int32]:
        return jnp.pad(points, ((0, n_slots - len(points)), (0, 0))), np.int32(len(points))

    around_centre = padded(_middle(plan, box)[None] + stencil * plan.width[None])
    points, count = select(plan.phase == _GRID, padded(starts), around_centre)
    if plan.finalists is not None:
        points, count = select(plan.phase == _FINALISTS, padded(plan.finalists), (points, count))
    # The optimum is the first point of a stencil whose width is zero.
    return points, jnp.where(plan.phase == _OPTIMUM, 1, count)


def _middle(plan: _Plan, box: Box) -> Float[Array, " d"]:
    """The centre, moved as far as is needed for the stencil to lie in the box."""
    return jnp.clip(plan.centre, box.low + plan.width, box.high - plan.width)


def _evaluate(
    criterion: Criterion,
    points: Float[Array, "slot d"],
    count: Int[Array, ""],
    is_on_grid: Bool[Array, ""],
    placeholder: Trial,
) -> _Evaluated:
    """The criterion at the first `count` points, in groups of the size that its solver prefers."""
    size = min(criterion.trial_batching.trials_at_once, len(points))
    groups = points if size == 1 else points.reshape(-1, size, points.shape[1])

    def try_group(index: Array, done: _Evaluated) -> _Evaluated:
        if size == 1:
            trials = first = _try(criterion, row_of(groups, index), is_on_grid)
            is_truncated = trials.code == Code.TRUNCATED.value
        else:
            trials = jax.vmap(_try, (None, 0, None))(criterion, row_of(groups, index), is_on_grid)
            first = jax.tree.map(lambda x: x[0], trials)
            is_used = index * size + np.arange(size, dtype=np.int32) < count
            is_truncated = jnp.any(is_used & (trials.code == Code.TRUNCATED.value))
        values = jnp.where(
            is_usable(trials.code) & jnp.isfinite(trials.value), trials.value, np.inf
        )
        values, x = with_row((done.values, done.x), (values, trials.x), index)
        return _Evaluated(values, x, first, done.is_truncated | is_truncated)

    values = jnp.zeros(groups.shape[:-1], points.dtype)
    start = _Evaluated(values, groups, placeholder, jnp.zeros((), bool))
    done = fori_loop(np.int32(0), (count + size - 1) // size, try_group, start)
    return done._replace(values=done.values.reshape(-1), x=done.x.reshape(points.shape))


def is_usable(code: StatusCode) -> Bool[Array, "..."]:
    """Whether a search may use a value with this status.

    A truncated solver's value is used. If the optimum needs more modes, the search must go there
    and fail, so that it is retried with more, rather than stop where the modes run out.
    """
    return jnp.logical_or(code == OK, code == Code.TRUNCATED.value)


@jax.jit
def _try(criterion: Criterion, x: Float[Array, " d"], is_on_grid: Bool[Array, ""]) -> Trial:
    trial = criterion(x, is_on_grid)
    return trial._replace(code=as_array_code(trial.code))


def _stencil(size: int) -> Float[np.ndarray, "point d"]:
    """The origin, then each unit vector and each sum of two, and then their opposites."""
    axes = np.eye(size)
    half = np.array([*axes, *(a + b for a, b in itertools.combinations(axes, 2))])
    return np.concatenate([np.zeros((1, size)), half, -half])


def _interpolated_minima(values: Float[Array, "step line"]) -> Float[Array, "step line"]:
    """The values, with each local minimum of a line lowered to that of the parabola through it."""
    before, here, after = values[:-2], values[1:-1], values[2:]
    curvature = before + after - 2 * here
    is_minimum = (here <= before) & (here <= after) & (curvature > 0) & (curvature < np.inf)
    # Cap the parabola's predicted decrease, which a steep neighbour exaggerates.
    cap = jnp.minimum(before, after) - here + curvature / 64
    decrease = jnp.minimum((after - before) ** 2 / (8 * curvature), cap)
    return values - jnp.pad(jnp.where(is_minimum, decrease, 0), ((1, 1), (0, 0)))


def _quadratic_minimum(values: Float[Array, " point"], size: int) -> Float[Array, " d"]:
    """The minimiser in [-1, 1]^d of the quadratic through the values on `_stencil`."""
    ahead, behind = jnp.split(values[1:] - values[0], 2)
    gradient, curvatures = (ahead - behind)[:size] / 2, ahead + behind

    def minimiser(slope: Array, curvature: Array) -> Array:
        return jnp.where(curvature > jnp.abs(slope), -slope / curvature, -jnp.sign(slope))

    if size == 1:
        return minimiser(gradient, curvatures)
    # Along the sum of the axes i and j, the curvature is H_ii + H_jj + 2 H_ij.
    pairs = np.zeros((size, size), int)
    pairs[np.triu_indices(size, 1)] = np.arange(size, len(curvatures))
    diagonal = curvatures[:size]
    mixed = (curvatures[pairs + pairs.T] - diagonal[:, None] - diagonal[None]) / 2
    mixed = jnp.where(np.eye(size, dtype=bool), 0, mixed)

    def move_one_coordinate(count: Array, step: Array) -> Array:
        moves = minimiser(gradient + jnp.sum(mixed * step[None], axis=1), diagonal)
        return jnp.where(np.arange(size, dtype=np.int32) == count % size, moves, step)

    # Coordinate descent is slow in a narrow valley, so it starts at Newton's step, if downhill.
    start = -jnp.sum(invert_small(mixed + jnp.diag(diagonal))[0] * gradient[None], axis=1)
    start /= jnp.maximum(jnp.max(jnp.abs(start)), 1)
    start = jnp.where(jnp.sum(gradient * start) < 0, start, 0)
    return fori_loop(np.int32(0), np.int32(_SWEEPS * size), move_one_coordinate, start)
