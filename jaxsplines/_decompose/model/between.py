"""The trend and the red noise away from the data's times.

Between two rows the trend is the cubic that their levels and slopes give, and the red noise an
Ornstein-Uhlenbeck bridge. Outside the data the trend goes straight on, and the red noise decays.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax.arrays import as_real, safe_divide, stack_last
from .interface import RED, TIMESCALE, TREND, Included, Rows


def state_at(
    parameters: Float[Array, " d"], data: Rows, states: Float[Array, "m 3 c"], queries: Rows
) -> tuple[Float[Array, "q c"], Float[Array, "q c"]]:
    """The mean of the level and of the red noise, from the smoothed states at sorted rows."""
    place = jnp.searchsorted(data.time, queries.time, side="right")
    before, after = jnp.maximum(place - 1, 0), jnp.minimum(place, len(states) - 1)
    since, until = (
        ((queries.time - data.time[row]) + (queries.rounding - data.rounding[row]))[:, None]
        for row in (before, after)
    )
    (level, slope, red), (next_level, next_slope, next_red) = (
        jnp.unstack(states[row], axis=1) for row in (before, after)
    )
    gap = since - until
    share = safe_divide(since, gap)
    bend = (3 - 2 * share) * (next_level - level - gap * slope) + until * (next_slope - slope)
    left, right = (jnp.abs(lag) / parameters[TIMESCALE] for lag in (since, until))
    whole = jnp.expm1(-2 * (left + right))
    bridge = red * jnp.exp(-left) * jnp.expm1(-2 * right)
    bridge += next_red * jnp.exp(-right) * jnp.expm1(-2 * left)
    red = jnp.where(gap > 0, safe_divide(bridge, whole), red * jnp.exp(-left))
    return level + since * slope + share**2 * bend, red


def beyond_start(
    parameters: Float[Array, " d"], queries: Rows, included: Included
) -> tuple[Rows, Float[Array, "q 3"], Float[Array, " q"]]:
    """Queries that are not before time 0, the weights on their states, and what variance is left.

    Both processes are the same backwards in time, and the filter need not start any earlier.
    """
    is_early = queries.time < 0
    lead = jnp.where(is_early, -queries.time, 0)
    trend, red, lapse = (
        as_real(included.trend),
        as_real(included.red_noise),
        lead / parameters[TIMESCALE],
    )
    sums = stack_last([jnp.full_like(lead, trend), -trend * lead, red * jnp.exp(-lapse)])
    left = trend * parameters[TREND] * lead**3 / 3 - red * parameters[RED] * jnp.expm1(-2 * lapse)
    time, rounding = (jnp.where(is_early, 0, x) for x in queries[:2])
    return queries._replace(time=time, rounding=rounding), sums, left
