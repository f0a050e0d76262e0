"""The trend, the red noise and the white noise, as one Kalman filter in time order.

Their covariance is R. The state x = (level, slope, red) is seen as level + red, and over a gap Δ

    level += Δ slope,    red *= ρ = exp(-Δ / τ),

with noise of covariance q [[Δ³/3, Δ²/2], [Δ²/2, Δ]] in the first two and σ² (1 - ρ²) in the last.
`forward` turns any columns v into independent innovations, R^(-1/2) v. `backward` turns those into
u = R⁻¹ v, by way of the costate μ, the sum of the u ahead as the state sees them (Durbin and
Koopman, Time Series Analysis by State Space Methods, section 4.5). The smoothed state is the
filtered one plus its covariance times the μ ahead.

The covariance is held as L D Lᵀ for (level + red, level, slope), and moved on by Gram-Schmidt
(Thornton's form). A measurement then only scales D₀, so nothing cancels after a long gap.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax.arrays import as_real, epsilon, real_dtype, safe_divide, safe_sqrt, stack_last
from ..._jax.control import scan
from ..._jax.reductions import total
from .interface import RED, TIMESCALE, TREND

_SEEN = np.array([1, 0, 1, 0], bool)


class Steps(NamedTuple):
    """What the filter does at each row, whatever the data.

    Attributes:
        decay: ρ.
        lapse: Δ / τ.
        renewal: 1 - ρ².
        factors: Of the filtered covariance: L₁₀, L₂₀, L₂₁ and D.
        gains: The change in the state for an innovation of 1.
        whitener: One over the innovation's standard deviation.
    """

    gap: Float[Array, "*m"]
    decay: Float[Array, "*m"]
    lapse: Float[Array, "*m"]
    renewal: Float[Array, "*m"]
    factors: Float[Array, "*m 6"]
    gains: Float[Array, "*m 3"]
    whitener: Float[Array, "*m"]


def _sources(parameters: Array, factors: Array, gap: Array, lapse: Array) -> tuple[Array, Array]:
    """(level + red, level, slope) after a gap, from six independent sources; and their variances.

    Those are the three components of the state before it, and the three of the gap's noise.
    """
    a, b, c, *before = jnp.unstack(factors, axis=-1)
    loss, zero, one = -jnp.expm1(-lapse), jnp.zeros_like(gap), jnp.ones_like(gap)
    rows = [
        [a + (1 - loss) * (1 - a) + gap * b, loss + gap * c, gap, one, gap, zero],
        [a + gap * b, 1 + gap * c, gap, zero, gap, zero],
        [b, c, one, zero, 1.5 * one, one],
    ]
    trend = parameters[TREND] * gap
    variances = [*before, parameters[RED] * loss * (2 - loss), trend / 3, trend / 4]
    return jnp.stack([stack_last(row) for row in rows]), stack_last(variances)


@jax.custom_jvp
def _slope(covariance: Array, variance: Array) -> Array:
    """Of a regression. Its derivative does not square the variance, which may be tiny."""
    return safe_divide(covariance, variance)


@_slope.defjvp
def _slope_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    slope = _slope(*primals)
    return slope, (tangents[0] - slope * tangents[1]) * _slope(jnp.ones_like(slope), primals[1])


def _orthogonalised(
    rows: Float[Array, "3 6"], variances: Float[Array, " 6"]
) -> tuple[Array, Array]:
    """The factors of the rows' covariance, and the rows that are left, which are independent."""
    first = jnp.sum(rows * (variances * rows[0])[None], axis=1)
    on_first = _slope(first[1:], first[0])
    rest = rows[1:] - on_first[:, None] * rows[:1]
    second = jnp.sum(rest * (variances * rest[0])[None], axis=1)
    # Without red noise, all that is left of the level is rounding.
    on_second = _slope(
        second[1], jnp.where(second[0] > 64 * epsilon() ** 2 * first[1], second[0], 0)
    )
    last = rest[1] - on_second * rest[0]
    factors = [*on_first, on_second, first[0], second[0], jnp.sum(variances * last**2)]
    return stack_last(factors), jnp.stack([rows[0], rest[0], last])


def filter_steps(
    parameters: Float[Array, " d"], gaps: Float[Array, " gap"], precisions: Float[Array, " m"]
) -> tuple[Steps, Float[Array, ""]]:
    """Also log det (W R), for the precisions W.

    The red noise is stationary. The first level and slope get a variance like the noise's, which
    keeps every step well scaled, and which their flat priors then make moot.
    """
    gaps = jnp.pad(gaps, (1, 0))
    # Past this many timescales nothing is remembered, in any precision.
    lapses = jnp.minimum(gaps / parameters[TIMESCALE], 800).at[0].set(800)

    def predict(last: Array, row: Array) -> tuple[Array, Array]:
        gap, lapse, precision = row
        factors = _orthogonalised(*_sources(parameters, last, gap, lapse))[0]
        return _measured(factors, precision), factors

    count = total(as_real(precisions > 0))
    first = parameters[RED] + parameters[TREND] / count**3 + safe_divide(count, total(precisions))
    first = jax.lax.stop_gradient(first)
    start = as_real([1, 0, 0, first, 0, jnp.where(parameters[TREND] > 0, first, 0)])
    predicted = scan(predict, start, stack_last([gaps, lapses, precisions]))[1]
    level, slope, _, variance, *_ = predicted.T
    precision = precisions / (1 + precisions * variance)
    gains = (precision * variance)[:, None] * stack_last([level, slope, 1 - level])
    factors, renewals = _measured(predicted, precisions), -jnp.expm1(-2 * lapses)
    steps = Steps(gaps, jnp.exp(-lapses), lapses, renewals, factors, gains, safe_sqrt(precision))
    return steps, total(jnp.log1p(precisions * variance))


def _measured(factors: Array, precision: Array) -> Array:
    shrunk = factors / (1 + precision[..., None] * factors[..., 3:4])
    return jnp.where(jnp.broadcast_to(np.arange(6) == 3, factors.shape), shrunk, factors)


def forward(
    steps: Steps, start: Float[Array, "3 b"], columns: Float[Array, "m b"]
) -> tuple[Float[Array, "3 b"], Float[Array, "m b"], Float[Array, "m 3 b"]]:
    """The last state, the whitened columns, and the filtered states."""

    def step(state: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        value, gap, decay, gains, whitener = row
        level, red = state[0] + gap * state[1], decay * state[2]
        innovation = value - level - red
        state = jnp.stack([level, state[1], red]) + gains[:, None] * innovation[None]
        return state, (whitener * innovation, state)

    rows = columns, steps.gap, steps.decay, steps.gains, steps.whitener
    end, (whitened, states) = scan(step, start, rows)
    return end, whitened, states


def _absorbed(step: Steps, ahead: Float[Array, "4 b"], whitened: Array) -> tuple[Array, Array]:
    """u at a row, and the costate with it.

    The fourth entry is Σ u (s / τ) exp(-s / τ) over the rows a time s ahead, for the timescale.
    """
    u = step.whitener * whitened - sum(step.gains[i] * ahead[i] for i in range(3))
    return u, ahead + jnp.where(_SEEN[:, None], u[None], 0)


def _pulled_back(step: Steps, costate: Float[Array, "4 b"]) -> Float[Array, "4 b"]:
    level, slope, red, lagged = costate
    lagged = step.decay * (lagged + step.lapse * red)
    return jnp.stack([level, slope + step.gap * level, step.decay * red, lagged])


def _energies(parameters: Array, step: Steps, product: Callable[[int, int], Array]) -> Array:
    """A row's share of uᵀ R_θ u for q, σ² and τ, given the products of the costate's entries."""
    gap = step.gap
    trend = gap * (product(1, 1) + gap * (product(0, 1) + gap / 3 * product(0, 0)))
    timescale = step.renewal * product(2, 3) - step.decay**2 * step.lapse * product(2, 2)
    of_red = parameters[RED] * step.renewal * product(2, 2), 2 * parameters[RED] * timescale
    return jnp.stack([parameters[TREND] * trend, *of_red])


class Backward(NamedTuple):
    """The costate, and each column's uᵀ R_θ u so far."""

    costate: Float[Array, "4 b"]
    energies: Float[Array, "3 b"]

    @staticmethod
    def at_end(width: int) -> "Backward":
        return Backward(*(jnp.zeros((n, width), real_dtype()) for n in (4, 3)))


def backward(
    parameters: Float[Array, " d"], steps: Steps, end: Backward, whitened: Float[Array, "m b"]
) -> tuple[Backward, Float[Array, "m b"], Float[Array, "m 4 b"]]:
    """The pass before its first row, u, and the costate ahead of each row."""

    def step(last: Backward, row: tuple[Steps, Array]) -> tuple[Backward, tuple[Array, Array]]:
        u, costate = _absorbed(row[0], last.costate, row[1])
        energies = _energies(parameters, row[0], lambda i, j: costate[i] * costate[j])
        return Backward(_pulled_back(row[0], costate), last.energies + energies), (u, last.costate)

    start, (u, ahead) = scan(step, end, (steps, whitened), reverse=True)
    return start, u, ahead


def _on_components(
    factors: Array | tuple[Array, ...], level: Array, slope: Array, red: Array
) -> tuple[Array, Array, Array]:
    """Weights on a state, as weights on its independent components."""
    a, b, c = factors[:3]
    return a * level + b * slope + (1 - a) * red, level + c * slope - red, slope


def smoothed(
    steps: Steps, filtered: Float[Array, "m 3 b"], ahead: Float[Array, "m 4 b"]
) -> Float[Array, "m 3 b"]:
    a, b, c, *variances = (x[:, None] for x in steps.factors.T)
    level, slope, red, _ = jnp.unstack(ahead, axis=1)
    pulls = _on_components((a, b, c), level, slope, red)
    first, second, third = (d * pull for d, pull in zip(variances, pulls, strict=True))
    changes = a * first + second, b * first + c * second + third, (1 - a) * first - second
    return filtered + jnp.stack(changes, axis=1)


def inverse_traces(
    parameters: Float[Array, " d"], steps: Steps
) -> tuple[Float[Array, " 3"], Float[Array, " m"]]:
    """tr(R⁻¹ R_θ) and the diagonal of R⁻¹, which are what `backward` finds on average for noise."""

    def step(ahead: Array, row: Steps) -> tuple[Array, Array]:
        cross, half = _absorbed(row, ahead, as_real(0))
        own = row.whitener**2 - jnp.sum(row.gains * cross[:3])
        here = _absorbed(row, half.T, as_real(0))[1]
        here += jnp.where(np.outer(_SEEN, _SEEN), row.whitener**2, 0)
        found = jnp.append(_energies(parameters, row, lambda i, j: here[i, j]), own)
        return _pulled_back(row, _pulled_back(row, here).T), found

    found = scan(step, jnp.zeros((4, 4), real_dtype()), steps, reverse=True)[1]
    return jnp.sum(found[:, :3], axis=0), found[:, 3]


def timescale_share(
    parameters: Float[Array, " d"], steps: Steps, u: Float[Array, "m b"], ahead: Array
) -> Float[Array, "m b"]:
    """R_τ u. The costate has the sum over the rows ahead, and this adds those behind."""

    def step(behind: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        decay, lapse, u = row
        lagged = decay * (behind[1] + lapse * behind[0])
        return jnp.stack([decay * behind[0] + u, lagged]), lagged

    behind = scan(step, jnp.zeros_like(u[:2]), (steps.decay, steps.lapse, u))[1]
    return parameters[RED] * (ahead[:, 3] + behind)


def smoothed_variances(
    parameters: Float[Array, " d"], steps: Steps, sums: Float[Array, "m 3"]
) -> Float[Array, " m"]:
    """The variance given all rows of these sums of each state, by Rauch, Tung and Striebel.

    It runs on the independent components of each state, and adds only positive terms.
    """

    def step(later: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        rows, variances = _sources(parameters, *row)
        factors, independent = _orthogonalised(rows, variances)
        gain = variances[:3, None] * _slope(independent[:, :3].T, factors[None, 3:])
        left = as_real(np.eye(3, 6)) - jnp.sum(gain[:, :, None] * independent[None], axis=1)
        carried = jnp.sum(gain[:, :, None] * later[None], axis=1)
        here = jnp.sum(carried[:, None] * gain[None], axis=2)
        here += jnp.sum(left[:, None] * left[None] * variances[None, None], axis=2)
        return here, here

    last = jnp.diag(steps.factors[-1, 3:])
    rows = steps.factors[:-1], steps.gap[1:], steps.lapse[1:]
    covariances = jnp.concatenate([scan(step, last, rows, reverse=True)[1], last[None]])
    parts = stack_last(_on_components(steps.factors.T, *sums.T))
    return jnp.sum(parts[:, :, None] * covariances * parts[:, None], axis=(1, 2))
