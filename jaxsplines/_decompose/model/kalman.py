"""The trend, the red noise and the white noise, as one Kalman filter in time order.

Their sum has the covariance R. The state (level, slope, red) is observed as level + red, and over a
gap Δ it moves by

    level += Δ slope,    red *= ρ = exp(-Δ / τ),

plus process noise of covariance q [[Δ³/3, Δ²/2], [Δ²/2, Δ]] in the first two, and σ² (1 - ρ²) in
the last. So the trend is an integrated Wiener process, and the red noise an Ornstein-Uhlenbeck one.

1. `filter_steps` runs the recursion for the covariances, which does not depend on the data.
2. `forward` turns any columns v into standardised innovations, R^(-1/2) v.
3. `backward` turns those into u = R⁻¹ v. It carries the adjoint state, which sums the u of the
   later rows: r in Durbin and Koopman, Time Series Analysis by State Space Methods, section 4.5.
4. `smoothed` adds to each filtered state its covariance times that adjoint.

A covariance is held as L D Lᵀ for (level + red, level, slope), and predicted by weighted
Gram-Schmidt (Thornton and Bierman 1977, International Journal of Control 25, 243). A measurement
then only scales D₀, so nothing cancels after a long gap.

R_θ stands for ∂R / ∂log θ, where θ is q, σ² or τ, in that order.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax.arrays import as_real, epsilon, real_dtype, safe_divide, safe_sqrt, stack_last
from ..._jax.control import scan
from ..._jax.loops import last_index_where, take
from ..._jax.reductions import total
from .interface import RED, TIMESCALE, TREND, Included, Rows

# The entries of the adjoint to which a row's u is added: those of the level and the red noise.
_OBSERVED = np.array([1, 0, 1, 0], bool)
# Δ / τ is capped here, where exp(-Δ / τ) is zero in any precision, so that it cannot be infinite.
_LONGEST_SCALED_GAP = 800
# Gram-Schmidt errs by a few roundings. A remainder under this many, relative to the standard
# deviation that it came from, is taken for zero.
_ZERO_REMAINDER = 8
# A smoothed standard deviation errs by about 16 roundings of the filtered one; this has a margin.
_LEAST_STD_IN_ROUNDINGS = 40


class Steps(NamedTuple):
    """The filter's coefficients at each row, which do not depend on the data.

    Attributes:
        gap: Δ, from the row before.
        decay: ρ.
        scaled_gap: Δ / τ.
        red_process_noise: 1 - ρ².
        factors: L₁₀, L₂₀, L₂₁ and the three entries of D, for the filtered covariance.
        inverse_std: One over the standard deviation of the innovation.
    """

    gap: Float[Array, "*m"]
    decay: Float[Array, "*m"]
    scaled_gap: Float[Array, "*m"]
    red_process_noise: Float[Array, "*m"]
    factors: Float[Array, "*m 6"]
    gains: Float[Array, "*m 3"]
    inverse_std: Float[Array, "*m"]


def filter_steps(
    parameters: Float[Array, " d"], gaps: Float[Array, " gap"], precisions: Float[Array, " m"]
) -> tuple[Steps, Float[Array, ""]]:
    """The filter's coefficients, and log det (W R), for white noise of precisions W.

    The red noise starts stationary. The first level and slope get a variance like the noise's,
    which keeps every step well scaled. The caller's flat priors on them cancel that choice.
    """
    gaps = jnp.pad(gaps, (1, 0))
    scaled_gaps = jnp.minimum(gaps / parameters[TIMESCALE], _LONGEST_SCALED_GAP)
    scaled_gaps = scaled_gaps.at[0].set(_LONGEST_SCALED_GAP)

    def step(filtered: Array, row: Array) -> tuple[Array, Array]:
        # With one read of the row, XLA compiles the loop into one kernel; see `scan_first`.
        gap, scaled_gap, precision = jax.lax.optimization_barrier(row)
        predicted = _gram_schmidt(*_prediction(parameters, filtered, gap, scaled_gap))[0]
        return _update(predicted, precision), predicted

    count = total(as_real(precisions > 0))
    first = parameters[RED] + parameters[TREND] / count**3 + safe_divide(count, total(precisions))
    first = jax.lax.stop_gradient(first)
    start = as_real([1, 0, 0, first, 0, jnp.where(parameters[TREND] > 0, first, 0)])
    predicted = scan(step, start, stack_last([gaps, scaled_gaps, precisions]))[1]
    level, slope, _, variance, *_ = predicted.T
    inverse_variance = precisions / (1 + precisions * variance)
    gains = (inverse_variance * variance)[:, None] * stack_last([level, slope, 1 - level])
    steps = Steps(
        factors=_update(predicted, precisions),
        red_process_noise=-jnp.expm1(-2 * scaled_gaps),
        gap=gaps,
        decay=jnp.exp(-scaled_gaps),
        scaled_gap=scaled_gaps,
        gains=gains,
        inverse_std=safe_sqrt(inverse_variance),
    )
    return steps, total(jnp.log1p(precisions * variance))


def _prediction(
    parameters: Array, factors: Array, gap: Array, scaled_gap: Array
) -> tuple[Float[Array, "3 6"], Float[Array, " 6"]]:
    """(level + red, level, slope) after a gap, as weights on six independent variables.

    Those are the three components of the state before the gap, and three of the process noise.
    Returns the weights, and the variables' variances.
    """
    l10, l20, l21, *before = jnp.unstack(factors, axis=-1)
    loss = -jnp.expm1(-scaled_gap)  # 1 - ρ
    zero, one = jnp.zeros_like(gap), jnp.ones_like(gap)
    rows = [
        [l10 + (1 - loss) * (1 - l10) + gap * l20, loss + gap * l21, gap, one, gap, zero],
        [l10 + gap * l20, 1 + gap * l21, gap, zero, gap, zero],
        [l20, l21, one, zero, 1.5 * one, one],
    ]
    # The trend's process noise is (Δ, 3/2) times a variable of variance q Δ / 3, plus (0, 1) times
    # one of variance q Δ / 4.
    trend = parameters[TREND] * gap
    variances = [*before, parameters[RED] * loss * (2 - loss), trend / 3, trend / 4]
    return jnp.stack([stack_last(row) for row in rows]), stack_last(variances)


def _gram_schmidt(rows: Float[Array, "3 6"], variances: Float[Array, " 6"]) -> tuple[Array, Array]:
    """The factors L and D of the rows' covariance, and the independent rows, L⁻¹ rows."""
    first = jnp.sum(rows * (variances * rows[0])[None], axis=1)
    on_first = _regression(first[1:], first[0])
    rest = rows[1:] - on_first[:, None] * rows[:1]
    second = jnp.sum(rest * (variances * rest[0])[None], axis=1)
    # Without red noise, the level is the first row, and all that remains of it is rounding.
    is_significant = second[0] > (_ZERO_REMAINDER * epsilon()) ** 2 * first[1]
    on_second = _regression(second[1], jnp.where(is_significant, second[0], 0))
    last = rest[1] - on_second * rest[0]
    factors = [*on_first, on_second, first[0], second[0], jnp.sum(variances * last**2)]
    return stack_last(factors), jnp.stack([rows[0], rest[0], last])


def _reorthogonalised(rows: Float[Array, "3 6"], variances: Array, norms: Array) -> Array:
    """A second pass of Gram-Schmidt, over rows whose variances are `norms`.

    After a long gap, one pass leaves a trace of the huge first row in the others. The factors do
    not notice it, but the smoother's gains would multiply it by the ratio of the variances.
    """
    covariances = jnp.sum(rows[:, None] * (variances[None] * rows)[None], axis=2)
    on_earlier = _regression(jnp.tril(covariances, -1), jnp.broadcast_to(norms, (3, 3)))
    return rows - sum(on_earlier[:, j, None] * rows[None, j] for j in range(2))


@jax.custom_jvp
def _regression(covariance: Array, variance: Array) -> Array:
    """A regression coefficient. Its derivative does not square the variance, which may be tiny."""
    return safe_divide(covariance, variance)


@_regression.defjvp
def _regression_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    ratio = _regression(*primals)
    change = tangents[0] - ratio * tangents[1]
    return ratio, change * _regression(jnp.ones_like(ratio), primals[1])


def _update(factors: Array, precision: Array) -> Array:
    """The factors after a measurement of this precision, which changes only D₀, at index 3."""
    shrunk = factors / (1 + precision[..., None] * factors[..., 3:4])
    return jnp.where(jnp.broadcast_to(np.arange(6) == 3, factors.shape), shrunk, factors)


def forward(
    steps: Steps, start: Float[Array, "3 b"], columns: Float[Array, "m b"]
) -> tuple[Float[Array, "3 b"], Float[Array, "m b"], Float[Array, "m 3 b"]]:
    """Filters each column. Returns the last state, R^(-1/2) columns, and the filtered states."""

    def step(state: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        value, gap, decay, gains, inverse_std = row
        level, red = state[0] + gap * state[1], decay * state[2]
        innovation = value - level - red
        state = jnp.stack([level, state[1], red]) + gains[:, None] * innovation[None]
        return state, (inverse_std * innovation, state)

    rows = columns, steps.gap, steps.decay, steps.gains, steps.inverse_std
    end, (whitened, states) = scan(step, start, rows)
    return end, whitened, states


class BackwardState(NamedTuple):
    """What the backward pass carries for each column.

    Attributes:
        adjoint: An entry for each of the state's, and a fourth for the derivative in τ. That is
            Σ u (s / τ) exp(-s / τ), over the later rows, each a time s away.
        quadratic_forms: The sum so far of uᵀ R_θ u.
    """

    adjoint: Float[Array, "4 b"]
    quadratic_forms: Float[Array, "3 b"]

    @staticmethod
    def at_end(width: int) -> "BackwardState":
        return BackwardState(*(jnp.zeros((n, width), real_dtype()) for n in (4, 3)))


def backward(
    parameters: Float[Array, " d"], steps: Steps, end: BackwardState, whitened: Float[Array, "m b"]
) -> tuple[BackwardState, Float[Array, "m b"], Float[Array, "m 4 b"]]:
    """Returns the state before the first row, u, and at each row the adjoint of the later ones."""

    def step(later: BackwardState, row: tuple[Steps, Array]) -> tuple[BackwardState, tuple]:
        u, adjoint = _adjoint_update(row[0], later.adjoint, row[1])
        forms = _quadratic_forms(parameters, row[0], lambda i, j: adjoint[i] * adjoint[j])
        earlier = BackwardState(_adjoint_transition(row[0], adjoint), later.quadratic_forms + forms)
        return earlier, (u, later.adjoint)

    start, (u, adjoints) = scan(step, end, (steps, whitened), reverse=True)
    return start, u, adjoints


def _adjoint_update(
    step: Steps, adjoint: Float[Array, "4 b"], whitened: Array
) -> tuple[Array, Array]:
    """u at a row, and the adjoint once that row is included."""
    u = step.inverse_std * whitened - sum(step.gains[i] * adjoint[i] for i in range(3))
    return u, adjoint + jnp.where(_OBSERVED[:, None], u[None], 0)


def _adjoint_transition(step: Steps, adjoint: Float[Array, "4 b"]) -> Float[Array, "4 b"]:
    """The adjoint at the row before: the transposed transition matrix times this one."""
    level, slope, red, lagged = adjoint
    lagged = step.decay * (lagged + step.scaled_gap * red)
    return jnp.stack([level, slope + step.gap * level, step.decay * red, lagged])


def _quadratic_forms(parameters: Array, step: Steps, product: Callable[[int, int], Array]) -> Array:
    """One row's terms of uᵀ R_θ u. `product(i, j)` is that of two entries of the adjoint."""
    gap, noise = step.gap, step.red_process_noise
    trend = gap * (product(1, 1) + gap * (product(0, 1) + gap / 3 * product(0, 0)))
    timescale = noise * product(2, 3) - step.decay**2 * step.scaled_gap * product(2, 2)
    of_red = parameters[RED] * noise * product(2, 2), 2 * parameters[RED] * timescale
    return jnp.stack([parameters[TREND] * trend, *of_red])


def _on_components(
    factors: Array | tuple[Array, ...], level: Array, slope: Array, red: Array
) -> tuple[Array, Array, Array]:
    """Turns weights on (level, slope, red) into weights on the state's independent components."""
    l10, l20, l21 = factors[:3]
    return l10 * level + l20 * slope + (1 - l10) * red, level + l21 * slope - red, slope


def smoothed(
    steps: Steps, filtered: Float[Array, "m 3 b"], adjoints: Float[Array, "m 4 b"]
) -> Float[Array, "m 3 b"]:
    """The mean of each state given all rows, from the results of `forward` and `backward`."""
    l10, l20, l21, *variances = (x[:, None] for x in steps.factors.T)
    level, slope, red, _ = jnp.unstack(adjoints, axis=1)
    components = _on_components((l10, l20, l21), level, slope, red)
    return _add_components(
        steps, filtered, *(d * x for d, x in zip(variances, components, strict=True))
    )


def rts_smoothed(
    steps: Steps,
    gains: Float[Array, "m 3 3"],
    later: Float[Array, "3 b"],
    whitened: Float[Array, "m b"],
    filtered: Float[Array, "m 3 b"],
) -> tuple[Float[Array, "3 b"], Float[Array, "m 3 b"]]:
    """As `smoothed`, by the Rauch-Tung-Striebel recursion, with the gains of `smoothed_variances`.

    At a row inside a long gap, `smoothed` would multiply the adjoint's rounding error by a huge
    covariance. This carries instead how far the smoothed state's components are from their
    prediction: `later` at the row after these, and the first result at the first of them.
    """
    updates = (
        safe_divide(steps.gains[:, 0] + steps.gains[:, 2], steps.inverse_std)[:, None] * whitened
    )

    def step(later: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        gain, update = row
        correction = sum((gain[:, j, None] * later[None, j] for j in range(3)), as_real(0))
        return correction + jnp.pad(update[None], ((0, 2), (0, 0))), correction

    earlier, corrections = scan(step, later, (gains, updates), reverse=True)
    return earlier, _add_components(steps, filtered, *jnp.unstack(corrections, axis=1))


def _add_components(
    steps: Steps, states: Array, first: Array, second: Array, third: Array
) -> Array:
    """The states, after each of their three independent components has changed by so much."""
    l10, l20, l21 = (x[:, None] for x in steps.factors.T[:3])
    changes = l10 * first + second, l20 * first + l21 * second + third, (1 - l10) * first - second
    return states + jnp.stack(changes, axis=1)


def smoothed_variances(
    parameters: Float[Array, " d"], steps: Steps, on_state: Float[Array, "m 3"]
) -> tuple[Float[Array, " m"], Float[Array, "m 3 3"]]:
    """The variance, given all rows, of the sum of each row's state with the weights `on_state`.

    This is the Rauch-Tung-Striebel smoother on the independent components of each state, in
    Joseph's form, which adds only positive terms. It also returns the smoother's gains. A variance
    that is lost in the rounding of the filtered state, as at the end of an immense gap, is NaN.
    """

    def step(later: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        rows, variances = _prediction(parameters, *row)
        factors, independent = _gram_schmidt(rows, variances)
        independent = _reorthogonalised(independent, variances, factors[3:])
        gain = variances[:3, None] * _regression(independent[:, :3].T, factors[None, 3:])
        residual = as_real(np.eye(3, 6)) - jnp.sum(gain[:, :, None] * independent[None], axis=1)
        half = jnp.sum(gain[:, :, None] * later[None], axis=1)
        covariance = jnp.sum(half[:, None] * gain[None], axis=2)
        covariance += jnp.sum(residual[:, None] * residual[None] * variances[None, None], axis=2)
        return covariance, (covariance, gain)

    last = jnp.diag(steps.factors[-1, 3:])
    rows = steps.factors[:-1], steps.gap[1:], steps.scaled_gap[1:]
    covariances, gains = scan(step, last, rows, reverse=True)[1]
    covariances = jnp.concatenate([covariances, last[None]])
    weights = stack_last(_on_components(steps.factors.T, *on_state.T))
    variances = jnp.sum(weights[:, :, None] * covariances * weights[:, None], axis=(1, 2))
    # The first component, the level plus the red noise, loses the most digits. Where data are exact
    # its smoothed variance is truly zero, so ε is added before the comparison.
    rounding = (_LEAST_STD_IN_ROUNDINGS * epsilon()) ** 2 * steps.factors[:, 3]
    variances = jnp.where(covariances[:, 0, 0] + epsilon() < rounding, np.nan, variances)
    return variances, jnp.pad(gains, ((0, 1), (0, 0), (0, 0)))


def inverse_traces(
    parameters: Float[Array, " d"], steps: Steps
) -> tuple[Float[Array, " 3"], Float[Array, " m"]]:
    """tr(R⁻¹ R_θ), and the diagonal of R⁻¹.

    These are the means of uᵀ R_θ u and of u² for data of covariance R. So the recursion is that of
    `backward`, for the adjoint's covariance: N in Durbin and Koopman.
    """

    def step(later: Array, row: Steps) -> tuple[Array, Array]:
        cross, half = _adjoint_update(row, later, as_real(0))
        diagonal = row.inverse_std**2 - jnp.sum(row.gains * cross[:3])
        covariance = _adjoint_update(row, half.T, as_real(0))[1]
        covariance += jnp.where(np.outer(_OBSERVED, _OBSERVED), row.inverse_std**2, 0)
        traces = _quadratic_forms(parameters, row, lambda i, j: covariance[i, j])
        terms = jnp.append(traces, diagonal)
        return _adjoint_transition(row, _adjoint_transition(row, covariance).T), terms

    terms = scan(step, jnp.zeros((4, 4), real_dtype()), steps, reverse=True)[1]
    return jnp.sum(terms[:, :3], axis=0), terms[:, 3]


def timescale_product(
    parameters: Float[Array, " d"], steps: Steps, u: Float[Array, "m b"], adjoints: Array
) -> Float[Array, "m b"]:
    """R_τ u. The adjoint holds the sum over the later rows, and this adds the earlier ones."""

    def step(earlier: Array, row: tuple[Array, ...]) -> tuple[Array, Array]:
        decay, scaled_gap, u = row
        lagged = decay * (earlier[1] + scaled_gap * earlier[0])
        return jnp.stack([decay * earlier[0] + u, lagged]), lagged

    earlier = scan(step, jnp.zeros_like(u[:2]), (steps.decay, steps.scaled_gap, u))[1]
    return parameters[RED] * (adjoints[:, 3] + earlier)


def interpolate(
    parameters: Float[Array, " d"], data: Rows, states: Float[Array, "m 3 c"], queries: Rows
) -> tuple[Float[Array, "q c"], Float[Array, "q c"]]:
    """The mean of the level and of the red noise at any times, from the smoothed states.

    Between two rows the trend is their cubic Hermite interpolant, and the red noise an
    Ornstein-Uhlenbeck bridge. Outside the data the trend is straight, and the red noise decays.
    """
    count = len(states)
    before = last_index_where(
        lambda i: queries.since(take(data, i)) >= 0, count, queries.time.shape
    )
    from_before = queries.since(take(data, before))
    after = jnp.where(from_before < 0, before, jnp.minimum(before + 1, count - 1))
    from_before, from_after = from_before[:, None], queries.since(take(data, after))[:, None]
    (level, slope, red), (next_level, next_slope, next_red) = (
        jnp.unstack(states[row], axis=1) for row in (before, after)
    )
    gap = from_before - from_after
    fraction = safe_divide(from_before, gap)
    cubic = (3 - 2 * fraction) * (next_level - level - gap * slope)
    cubic += from_after * (next_slope - slope)
    left, right = (jnp.abs(lag) / parameters[TIMESCALE] for lag in (from_before, from_after))
    denominator = jnp.expm1(-2 * (left + right))
    bridge = red * jnp.exp(-left) * jnp.expm1(-2 * right)
    bridge += next_red * jnp.exp(-right) * jnp.expm1(-2 * left)
    red = jnp.where(gap > 0, safe_divide(bridge, denominator), red * jnp.exp(-left))
    return level + from_before * slope + fraction**2 * cubic, red


def move_to_start(
    parameters: Float[Array, " d"], queries: Rows, included: Included
) -> tuple[Rows, Float[Array, "q 3"], Float[Array, " q"]]:
    """Moves the queries that lie before time 0 to time 0, so that the filter starts no earlier.

    Both processes are the same backwards in time, so the included parts at such a query are a
    weighted sum of the state at 0, plus process noise. Returns the queries, the weights on each
    one's state, and the variance of that noise.
    """
    is_early = queries.time < 0
    lead = jnp.where(is_early, -queries.time, 0)
    trend, red = as_real(included.trend), as_real(included.red_noise)
    scaled = lead / parameters[TIMESCALE]
    on_state = stack_last([jnp.full_like(lead, trend), -trend * lead, red * jnp.exp(-scaled)])
    noise = trend * parameters[TREND] * lead**3 / 3 - red * parameters[RED] * jnp.expm1(-2 * scaled)
    time, rounding = (jnp.where(is_early, 0, x) for x in queries[:2])
    return queries._replace(time=time, rounding=rounding), on_state, noise
