"""The one search: a criterion's global minimum over any number of hyperparameters, in a box.

A grid of starts finds the best basin. A quadratic through a stencil of d² + d + 1 points then finds
its bottom, and the stencil shrinks around it. Every trial goes through one call of the criterion,
which is therefore compiled once. A guess that holds spares the grid.
"""

import abc
import itertools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from .._jax.arrays import as_real, epsilon, matmul
from .._jax.autodiff import implicit
from .._jax.control import fori_loop, while_loop
from .._jax.linalg import invert_small
from .._jax.loops import row_of, with_row, zeros_like_result
from .._jax.mapping import in_lanes
from .._jax.module import LightModule
from .._jax.status import (
    OK,
    Code,
    StatusCode,
    as_array_code,
    detach_if_failed,
    fail_unless,
    first_failure,
)
from .._solvers.interface import Pacing

_MOST_ROUNDS = 40
_SWEEPS = 8
# How far a minimum may lie from a guess.
_NEAR_GUESS = 0.3


class Trial(NamedTuple):
    """A criterion at one point.

    Attributes:
        x: The point. On the grid, a criterion may rate a better one nearby, and return that.
        derived: Any arrays that the caller wants at the optimum.
    """

    value: Float[Array, ""]
    x: Float[Array, " d"]
    derived: PyTree
    code: StatusCode


class Criterion(LightModule):
    """What a search minimises. Its leaves are arrays, and the optimum is differentiable in them.

    Attributes:
        guesses_on_grid: If so, each line's best start is tried properly before one is taken.
    """

    guesses_on_grid: ClassVar[bool] = False

    @property
    def pacing(self) -> Pacing:
        return Pacing()

    @abc.abstractmethod
    def __call__(self, x: Float[Array, " d"], is_on_grid: Bool[Array, ""] | bool) -> Trial: ...


class Box(NamedTuple):
    """Where to search.

    Attributes:
        starts: A grid, whose first axis is a line of even steps in the first hyperparameter.
        widest: The stencil's first and largest half-width.
        guess: Unless it is NaN, the grid is tried only if no minimum is found near this point.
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
        """With this many even starts along each axis."""
        unit = np.array(list(itertools.product(*(np.linspace(0, 1, n) for n in counts))))
        unit = as_real(unit.reshape(counts[0], -1, len(counts)))
        steps = (high - low) / as_real(np.array(counts) - 1)
        starts = low[None, None] + unit * (high - low)[None, None]
        return Box(low, high, starts, jnp.minimum(steps, as_real(widest)))


def finest_width() -> float:
    """The stencil's last half-width, at which rounding does not yet hide the curvature."""
    return 2e-3 if epsilon() < 1e-10 else 0.15


def _to_the_end(inputs: tuple[Criterion, Box]) -> Trial:
    return search(*inputs, finest_width(), _MOST_ROUNDS)


def guess_by(criterion: Criterion, box: Box) -> Float[Array, " d"]:
    """The optimum of a cheap stand-in, or NaN if it has none."""
    found = _to_the_end((criterion, box))
    return jnp.where(found.code == OK, found.x, np.nan)


def best_trial(criterion: Criterion, box: Box) -> Trial:
    """`search` to full precision, and with derivatives."""
    suits_lanes = criterion.pacing.suits_lanes

    def solve(inputs: tuple[Criterion, Box]) -> tuple[PyTree, PyTree]:
        found = in_lanes(_to_the_end, inputs) if suits_lanes else _to_the_end(inputs)
        return found[:3], ((found.x > inputs[1].low) & (found.x < inputs[1].high), found.code)

    def step(found: PyTree, report: PyTree, inputs: tuple[Criterion, Box]) -> PyTree:
        (criterion, box), is_inside = detach_if_failed(inputs, report[1]), report[0]
        x = _newton_step(lambda x: criterion(x, False).value, found[1], is_inside)
        x = jnp.where(is_inside, x, jnp.where(x <= box.low, box.low, box.high))
        return criterion(x, False)[:3]

    (value, x, derived), (_, code) = implicit(solve, step, (criterion, box))
    return Trial(value, x, derived, code)


def _newton_step(
    function: Callable[[Array], Array], x: Array, is_inside: Bool[Array, " d"]
) -> Array:
    """Differences of gradients give the curvature, which spares compiling a third derivative."""
    size, h = len(x), finest_width() / 4
    shifts = h * jnp.diag(as_real(is_inside))
    points = x[None] + jnp.concatenate([jnp.zeros_like(shifts[:1]), shifts, -shifts])
    slopes = jnp.where(is_inside[None], jax.vmap(jax.grad(function))(points), 0)
    curvature = (slopes[1 : size + 1] - slopes[size + 1 :]) / (2 * h)
    curvature += jnp.diag(as_real(~is_inside))
    is_convex = jnp.all(jnp.isfinite(jnp.linalg.cholesky(jax.lax.stop_gradient(curvature))))
    inverse = invert_small(jnp.where(is_convex, curvature, as_real(jnp.eye(size))))[0]
    return x - jnp.where(is_convex, matmul(inverse, slopes[0]), 0)


class _Round(NamedTuple):
    """Round 0 rates the starts. A width of zero marks the last, which tries the centre alone.

    Attributes:
        finalists: If there are any, round 1 tries them.
        guess: The box's, until it has been given up.
    """

    number: Array
    centre: Array
    width: Array
    last: Trial
    is_truncated: Array
    is_done: Array
    finalists: Array | None
    guess: Array | None


def search(
    criterion: Criterion,
    box: Box,
    finest: ArrayLike,
    most_rounds: int,
    settled: Float[Array, " d"] | None = None,
) -> Trial:
    """The trial at the optimum, which has no derivatives.

    It fails if no value is finite, or if a solver was truncated at the optimum or beside it.

    Args:
        finest: It stops once a stencil of this half-width holds the minimum.
        settled: An earlier optimum. Unless it is NaN, only that point is tried.
    """
    size = len(box.low)
    stencil, starts = as_real(_stencil(size)), box.starts.reshape(-1, size)
    n_slots = max(len(starts), len(stencil))
    n_slots += -n_slots % min(criterion.pacing.trials_at_once, n_slots)

    def slots(points: Array) -> Array:
        return jnp.pad(points, ((0, n_slots - len(points)), (0, 0)))

    def advance(now: _Round) -> _Round:
        is_on_grid, is_last = now.number == 0, jnp.all(now.width == 0)
        middle = jnp.clip(now.centre, box.low + now.width, box.high - now.width)
        around = middle[None] + stencil * now.width[None]
        points = jnp.where(is_on_grid, slots(starts), slots(around))
        count = jnp.where(is_on_grid, len(starts), jnp.where(is_last, 1, len(stencil)))
        is_final = now.number == 1
        if now.finalists is not None:
            is_final &= ~is_last
            points = jnp.where(is_final, slots(now.finalists), points)
            count = jnp.where(is_final, len(now.finalists), count)

        values, rated, last, is_truncated = _rate(
            criterion, points, count.astype(np.int32), is_on_grid, now.last
        )
        is_truncated |= now.is_truncated & is_last
        centre, width = _refine(values[: len(stencil)], middle, now.width, box, finest)
        width = jnp.where(now.number > most_rounds, 0, width)
        dips = _dips(values[: len(starts)].reshape(box.starts.shape[:2]))
        basin, is_starting, finalists = rated[jnp.argmin(dips)], is_on_grid, now.finalists
        if finalists is not None:
            basin = jnp.where(is_final, finalists[jnp.argmin(values[: len(finalists)])], basin)
            lines = rated[: len(starts)].reshape(box.starts.shape)
            finalists = lines[jnp.argmin(dips, axis=0), np.arange(len(finalists))]
            is_starting |= is_final
        centre, width = (
            jnp.where(is_starting, basin, centre),
            jnp.where(is_starting, box.widest, width),
        )
        is_done = is_last & ~is_on_grid
        number, guess = now.number + 1, now.guess
        if guess is not None:
            is_lost = jnp.any(jnp.abs(centre - guess) > _NEAR_GUESS)
            is_lost |= ~jnp.isnan(guess[0]) & jnp.any(values[: len(stencil)] == np.inf)
            is_lost &= ~is_last
            number, guess = jnp.where(is_lost, 0, number), jnp.where(is_lost, np.nan, guess)
        return _Round(number, centre, width, last, is_truncated, is_done, finalists, guess)

    no = jnp.zeros((), bool)
    blank = zeros_like_result(_try, criterion, box.low, no)
    finalists = box.starts[0] if criterion.guesses_on_grid else None
    number = jnp.zeros((), np.int32)
    first = _Round(number, box.low, box.widest, blank, no, no, finalists, box.guess)
    for point, width in ((box.guess, finest), (settled, 0)):
        if point is not None:
            skips = ~jnp.isnan(point[0])
            first = first._replace(
                number=jnp.where(skips, 2, first.number),
                centre=jnp.where(skips, point, first.centre),
                width=jnp.where(skips, width, first.width),
            )
    end = while_loop(lambda now: ~now.is_done, advance, first)
    code = first_failure(
        end.last.code,
        fail_unless(~end.is_truncated, Code.TRUNCATED),
        fail_unless(jnp.isfinite(end.last.value), Code.NO_OPTIMUM),
    )
    return end.last._replace(code=code)


def _rate(
    criterion: Criterion,
    points: Float[Array, "slot d"],
    count: Array,
    is_on_grid: Array,
    last: Trial,
) -> tuple[Float[Array, " slot"], Float[Array, "slot d"], Trial, Array]:
    """The first points' values and what they rated; one of the trials; and if any was truncated."""
    width = min(criterion.pacing.trials_at_once, len(points))
    groups = points if width == 1 else points.reshape(-1, width, points.shape[1])

    def try_group(index: Array, state: PyTree) -> PyTree:
        values, rated, _, is_truncated = state
        if width == 1:
            trials = first = _try(criterion, row_of(groups, index), is_on_grid)
            is_truncated |= trials.code == Code.TRUNCATED.value
        else:
            trials = jax.vmap(_try, (None, 0, None))(criterion, row_of(groups, index), is_on_grid)
            first = jax.tree.map(lambda x: x[0], trials)
            counts = index * width + np.arange(width, dtype=np.int32) < count
            is_truncated |= jnp.any(counts & (trials.code == Code.TRUNCATED.value))
        # A truncated value is kept, so that the search cannot settle on the near side of it.
        is_sound = (trials.code == OK) | (trials.code == Code.TRUNCATED.value)
        value = jnp.where(is_sound & jnp.isfinite(trials.value), trials.value, np.inf)
        return *with_row((values, rated), (value, trials.x), index), first, is_truncated

    start = jnp.zeros(groups.shape[:-1], points.dtype), groups, last, jnp.zeros((), bool)
    n_groups = (count + width - 1) // width
    values, rated, last, is_truncated = fori_loop(np.int32(0), n_groups, try_group, start)
    return values.reshape(-1), rated.reshape(points.shape), last, is_truncated


@jax.jit
def _try(criterion: Criterion, x: Array, is_on_grid: Array) -> Trial:
    trial = criterion(x, is_on_grid)
    return trial._replace(code=as_array_code(trial.code))


def _stencil(size: int) -> Float[np.ndarray, "point d"]:
    """The centre, then each axis and each sum of two axes, and then their opposites."""
    axes = np.eye(size)
    half = np.array([*axes, *(a + b for a, b in itertools.combinations(axes, 2))])
    return np.concatenate([np.zeros((1, size)), half, -half])


def _dips(values: Float[Array, "step line"]) -> Float[Array, "step line"]:
    """How low the parabola through each start and its neighbours along the line dips."""
    before, here, after = values[:-2], values[1:-1], values[2:]
    bend = before + after - 2 * here
    is_dip = (here <= before) & (here <= after) & (bend > 0) & (bend < np.inf)
    # A wall on one side would promise a dip that is not there.
    depth = jnp.minimum(
        (after - before) ** 2 / (8 * bend), jnp.minimum(before, after) - here + bend / 64
    )
    return values - jnp.pad(jnp.where(is_dip, depth, 0), ((1, 1), (0, 0)))


def _refine(
    values: Float[Array, " point"], middle: Array, width: Array, box: Box, finest: ArrayLike
) -> tuple[Array, Array]:
    """The bottom of the quadratic through a stencil, and the next width: zero at the end."""
    lowest = as_real(_stencil(len(middle)))[jnp.argmin(values)]
    step = jnp.where(jnp.all(jnp.isfinite(values)), _bottom(values, len(middle)), lowest)
    at_low = (step == -1) & (middle <= box.low + width)
    at_high = (step == 1) & (middle >= box.high - width)
    centre = jnp.where(at_low, box.low, jnp.where(at_high, box.high, middle + step * width))
    is_enclosed = jnp.all((jnp.abs(step) < 1) | at_low | at_high)
    is_settled = is_enclosed & jnp.all(width <= finest)
    # Along one axis, the bottom of a parabola errs by the square of its width.
    narrower = width * (jnp.minimum(0.2, width / 2) if len(middle) == 1 else 0.2)
    next_width = jnp.where(is_enclosed, jnp.maximum(narrower, finest), 2 * width)
    return centre, jnp.where(is_settled, 0, jnp.minimum(next_width, box.widest))


def _bottom(values: Float[Array, " point"], size: int) -> Float[Array, " d"]:
    """Where the quadratic is least within the stencil's cube, by coordinate descent."""
    ahead, behind = jnp.split(values[1:] - values[0], 2)
    slope, bends = (ahead - behind)[:size] / 2, ahead + behind

    def least(pull: Array, bend: Array) -> Array:
        return jnp.where(bend > jnp.abs(pull), -pull / bend, -jnp.sign(pull))

    if size == 1:
        return least(slope, bends)
    # Along the sum of two axes, the bend is theirs plus twice the mixed derivative.
    pairs = np.zeros((size, size), int)
    pairs[np.triu_indices(size, 1)] = np.arange(size, len(bends))
    own = bends[:size]
    mixed = (bends[pairs + pairs.T] - own[:, None] - own[None]) / 2
    mixed = jnp.where(np.eye(size, dtype=bool), 0, mixed)

    def descend(count: Array, step: Array) -> Array:
        moves = least(slope + jnp.sum(mixed * step[None], axis=1), own)
        return jnp.where(np.arange(size, dtype=np.int32) == count % size, moves, step)

    # Along a narrow valley the descent crawls, so it starts from Newton's step if that is downhill.
    curvature = mixed + jnp.diag(own)
    start = -jnp.sum(invert_small(curvature)[0] * slope[None], axis=1)
    start /= jnp.maximum(jnp.max(jnp.abs(start)), 1)
    start = jnp.where(jnp.sum(slope * start) < 0, start, 0)
    return fori_loop(np.int32(0), np.int32(_SWEEPS * size), descend, start)
