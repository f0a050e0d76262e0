"""One step of Fisher's scoring, with the average information.

A step multiplies each parameter by 1 + δ. The covariance is linear in δ, so a variance can all but
vanish in a few steps, and one that has can return. δ minimises gᵀδ + δᵀHδ / 2, where H is the
information, corrected to agree with the last change in g. Each |log(1 + δ)| has a bound, its reach.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax.arrays import as_real, matmul, safe_divide
from ..._jax.control import fori_loop
from ..model.interface import RED, TIMESCALE
from .scored import Region, Scored

_SWEEPS = 60


def next_reach(step: Array, reach: Array, trial: Scored, is_taken: Array, region: Region) -> Array:
    """Shorter for a parameter that went too far, and longer for one that was held back."""
    gone = jnp.abs(jnp.log1p(step))
    is_past = _along_axes(trial, region).gradient * step > 0
    is_held = gone > 0.99 * reach
    grown = jnp.where(is_held, jnp.where(is_past, 0.7, 2.0), 1.1) * reach
    shrunk = jnp.where(is_past | ~trial.is_sound, 0.4 * gone, np.inf)
    return jnp.where(is_taken, grown, jnp.clip(shrunk, 0.1 * reach, 0.7 * reach))


def _axes(region: Region) -> Float[Array, "d d"]:
    """How the log of each parameter moves with each log(1 + δ).

    The data fix the red noise's variance over its timescale far better than either, so a step in
    the timescale takes the variance along.
    """
    identity = as_real(np.eye(len(region.start)))
    return identity.at[RED, TIMESCALE].set(as_real(region.is_free[RED]))


def after_step(parameters: Array, step: Array, region: Region) -> Array:
    moved = parameters * jnp.exp(jnp.sum(_axes(region) * jnp.log1p(step)[None], axis=1))
    return jnp.where(region.is_free, jnp.clip(moved, region.low, region.high), parameters)


def _along_axes(trial: Scored, region: Region) -> Scored:
    axes = _axes(region)
    return trial._replace(
        traces=matmul(trial.traces, axes),
        energies=matmul(trial.energies, axes),
        information=matmul(axes.T, matmul(trial.information, axes)),
    )


def best_step(
    here: Scored, last: Scored, moved: Array, reach: Array, region: Region
) -> tuple[Array, Array]:
    """δ, and the gain that it promises."""
    here, last = _along_axes(here, region), _along_axes(last, region)
    gradient, is_timescale = here.gradient, np.arange(len(here.traces)) == TIMESCALE
    # A vanished variance sinks no further, and may return to a share of a degree of freedom.
    least, most = jnp.expm1(-reach), jnp.expm1(reach)
    most = jnp.where(is_timescale, most, jnp.maximum(most, safe_divide(reach / 5, here.traces)))
    least = jnp.where(~is_timescale & (here.traces < region.tolerance / 4), 0, least)
    least = jnp.where(
        region.is_free, jnp.maximum(least, safe_divide(region.low, here.parameters) - 1), 0
    )
    most = jnp.where(
        region.is_free, jnp.minimum(most, safe_divide(region.high, here.parameters) - 1), 0
    )
    curvature = _curvature(here, last, moved)

    def descend_one(count: Array, step: Array) -> Array:
        slope = gradient + jnp.sum(curvature * step[None], axis=1)
        own = jnp.maximum(jnp.diag(curvature), 1e-6 * jnp.abs(slope))
        moves = jnp.clip(step - safe_divide(slope, own), least, most)
        return jnp.where(np.arange(len(step), dtype=np.int32) == count % len(step), moves, step)

    n_moves = np.int32(_SWEEPS * len(gradient))
    step = fori_loop(np.int32(0), n_moves, descend_one, jnp.zeros_like(gradient))
    return step, -jnp.sum(step * (gradient + jnp.sum(curvature * step[None], axis=1) / 2))


def _curvature(here: Scored, last: Scored, moved: Float[Array, " d"]) -> Float[Array, "d d"]:
    """Far from the optimum, Fisher's expected information; near it, the secant's correction."""
    ratios = safe_divide(here.traces, here.energies)
    ratios = jnp.sqrt(jnp.where(ratios > 0, jnp.clip(ratios, 1e-3, 1e3), 1))
    curvature = ratios[:, None] * here.information * ratios[None]
    # Both as multiples of the present parameters.
    moved, change = moved / (1 + moved), here.gradient - last.gradient * (1 + moved)
    expected = jnp.sum(curvature * moved[None], axis=1)
    bend, expected_bend = jnp.sum(moved * change), jnp.sum(moved * expected)
    is_near = (expected_bend < 4) & (bend > expected_bend / 10) & (bend < 10 * expected_bend)
    correction = safe_divide(jnp.outer(change, change), bend) - safe_divide(
        jnp.outer(expected, expected), expected_bend
    )
    return curvature + jnp.where(is_near, correction, 0)
