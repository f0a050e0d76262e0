"""Global minimisation over one or two numbers, in a single compiled loop.

A wide grid finds the best basin, and parabolas through a shrinking stencil then find its bottom.
Both go through one call of the objective, which is therefore compiled once.
"""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._core.arrays import as_real, epsilon
from .._core.autodiff import implicit

# objective(given, x, is_scouting) -> (value, x and any numbers derived from it). While scouting it
# may rate a better x nearby instead, and return that.
Objective = Callable[[Any, Array, Any], tuple[Array, Array]]

_MOST_REFINEMENTS = 40


def _finest() -> float:
    """The stencil's last half-width, at which rounding does not yet hide the curvature."""
    return 2e-3 if epsilon() < 1e-10 else 0.15


def minimise(
    objective: Objective,
    given: Any,
    low: Float[Array, " d"],
    high: Float[Array, " d"],
    counts: tuple[int, ...],
    side_by_side: bool,
) -> Float[Array, " n"]:
    """What the objective returns at its minimum in a box, differentiable in `given`.

    Args:
        counts: The grid's size on each axis: multiples of three.
        side_by_side: Whether a stencil's points are evaluated at once, or one after another.
    """

    def solve(inputs: Any) -> tuple[Array, Array]:
        given, low, high = inputs
        found = _search(
            lambda x, is_scouting: objective(given, x, is_scouting), low, high, counts, side_by_side
        )
        x = found[: len(counts)]
        return found, (x > low) & (x < high)

    def step(found: Array, is_inside: Array, inputs: Any) -> Array:
        x = _newton_step(
            lambda x: objective(inputs[0], x, False)[0], found[: len(counts)], is_inside
        )
        x = jnp.where(is_inside, x, jnp.where(x <= inputs[1], inputs[1], inputs[2]))
        return objective(inputs[0], x, False)[1]

    return implicit(solve, step, (given, low, high))[0]


def _newton_step(
    function: Callable[[Array], Array], x: Array, is_inside: Bool[Array, " d"]
) -> Array:
    """Differences of gradients give the curvature, which spares compiling a third derivative."""
    size, h = len(x), _finest() / 4
    shifts = h * jnp.diag(as_real(is_inside))
    points = x[None] + jnp.concatenate([jnp.zeros_like(shifts[:1]), shifts, -shifts])
    slopes = jnp.where(is_inside[None], jax.vmap(jax.grad(function))(points), 0)
    curvature = (slopes[1 : size + 1] - slopes[size + 1 :]) / (2 * h) + jnp.diag(
        as_real(~is_inside)
    )
    is_convex = (jnp.linalg.det(curvature) > 0) & (curvature[0, 0] > 0)
    curvature = jnp.where(is_convex, curvature, as_real(jnp.eye(size)))
    return x - jnp.where(is_convex, jnp.linalg.solve(curvature, slopes[0]), 0)


class _State(NamedTuple):
    round: Array
    scouted: Array
    centre: Array
    width: Array
    found: Array
    is_done: Array


def _search(
    evaluate: Any, low: Array, high: Array, counts: tuple[int, ...], side_by_side: bool
) -> Array:
    size = len(counts)
    stencil = as_real(np.array(list(itertools.product((-1, 0, 1), repeat=size))))
    unit_grid = np.array(list(itertools.product(*(np.linspace(0, 1, n) for n in counts))))
    grid = (low[None] + as_real(unit_grid) * (high - low)[None]).reshape(-1, *stencil.shape)
    widest = jnp.minimum(
        (high - low) / as_real(np.array(counts) - 1), as_real(np.array([np.inf, 0.5][:size]))
    )

    def advance(state: _State) -> _State:
        is_scouting, is_last = state.round < len(grid), jnp.all(state.width == 0)
        middle = jnp.clip(state.centre, low + state.width, high - state.width)
        row = jnp.minimum(state.round, len(grid) - 1)
        points = jnp.where(is_scouting, grid[row], middle[None] + stencil * state.width[None])
        if side_by_side:
            values, found = jax.vmap(evaluate, (0, None))(points, is_scouting)
        else:
            values, found = jax.lax.map(lambda x: evaluate(x, is_scouting), points)
        values = jnp.where(jnp.isfinite(values), values, np.inf)
        report = jnp.concatenate([values[:, None], found[:, :size]], axis=1)
        scouted = jnp.where(is_scouting, state.scouted.at[row].set(report), state.scouted)
        centre, width = _refine(values, middle, state.width, low, high, widest)
        width = jnp.where(state.round >= len(grid) + _MOST_REFINEMENTS, 0, width)
        centre = jnp.where(is_scouting, _best_basin(scouted, counts), centre)
        width = jnp.where(is_scouting, widest, width)
        return _State(state.round + 1, scouted, centre, width, found[0], is_last & ~is_scouting)

    found = jax.eval_shape(evaluate, low, jnp.zeros((), bool))[1]
    scouted = jnp.full((*grid.shape[:2], size + 1), np.inf, low.dtype)
    start = _State(
        jnp.zeros((), np.int32), scouted, low, widest, jnp.zeros_like(found), jnp.zeros((), bool)
    )
    return jax.lax.while_loop(lambda state: ~state.is_done, advance, start).found


def _best_basin(scouted: Array, counts: tuple[int, ...]) -> Float[Array, " d"]:
    """The grid point whose parabola along the first axis dips lowest."""
    values = scouted[..., 0].reshape(counts[0], -1)
    before, here, after = values[:-2], values[1:-1], values[2:]
    bend = before + after - 2 * here
    is_dip = (here <= before) & (here <= after) & (bend > 0) & (bend < np.inf)
    # A wall on one side would promise a dip that is not there.
    depth = jnp.minimum(
        (after - before) ** 2 / (8 * bend), jnp.minimum(before, after) - here + bend / 64
    )
    bottoms = values - jnp.pad(jnp.where(is_dip, depth, 0), ((1, 1), (0, 0)))
    return scouted.reshape(-1, len(counts) + 1)[jnp.argmin(bottoms), 1:]


def _refine(
    values: Array, middle: Array, width: Array, low: Array, high: Array, widest: Array
) -> tuple[Array, Array]:
    """The bottom of the parabola through a stencil, and the next width: zero at the end."""
    size = len(middle)
    table = (values - values[len(values) // 2]).reshape((3,) * size)
    lines = table[None] if size == 1 else jnp.stack([table[:, 1], table[1]])
    slope, bend = (lines[:, 2] - lines[:, 0]) / 2, lines[:, 2] + lines[:, 0]
    twist = 0 if size == 1 else (table[0, 0] + table[2, 2] - table[0, 2] - table[2, 0]) / 4

    def descend(_: Any, step: Array) -> Array:
        for axis in range(size):
            pull = slope[axis] + twist * step[1 - axis] if size == 2 else slope[axis]
            move = jnp.where(bend[axis] > jnp.abs(pull), -pull / bend[axis], -jnp.sign(pull))
            step = step.at[axis].set(move)
        return step

    step = jax.lax.fori_loop(0, 1 if size == 1 else 24, descend, jnp.zeros_like(middle))
    is_smooth = jnp.all(jnp.isfinite(values))
    lowest = as_real(jnp.stack(jnp.unravel_index(jnp.argmin(values), (3,) * size))) - 1
    step = jnp.where(is_smooth, step, lowest)
    at_low, at_high = (step == -1) & (middle <= low + width), (step == 1) & (middle >= high - width)
    centre = jnp.where(at_low, low, jnp.where(at_high, high, middle + step * width))
    is_enclosed = jnp.all((jnp.abs(step) < 1) | at_low | at_high)
    is_settled = is_enclosed & jnp.all(width <= _finest())
    narrower = jnp.minimum(jnp.maximum(width / 5, _finest()), widest)
    return centre, jnp.where(
        is_settled, 0, jnp.where(is_enclosed, narrower, jnp.minimum(2 * width, widest))
    )
