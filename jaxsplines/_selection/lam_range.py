"""The range of λ over which a fit goes from interpolating the data to lying in the null space.

The fit keeps about the share P / (P + λ) of the Fourier mode e_k, whose measured power is

    P[k] = Σ w |ν(e_k)|² / |L̂[k]|².

So the range runs from the power of the highest mode that the data resolve to well above the
largest power. A few very large weights must not decide it, so their usual size is defined here too.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.arrays import as_real, epsilon, real_dtype
from .._jax.reductions import max_abs, total
from .._jax.series import frequencies
from .._kernels.gram import default_cutoff
from .._measurements.blocks import split_rows
from .._model.likelihood import RowTotals
from .._model.model import Model
from .._operators.base import spectrum
from .._solvers.interface import Design

# How far the range reaches past a power. At this ratio, a mode is kept or dropped to within 0.01 %.
_MARGIN = 1e4
# The highest resolved frequency, as a multiple of the number of measurements. Even spacing resolves
# half that number, but the closest of scattered measurements resolve far more.
_HIGHEST_FREQUENCY = 20
# In a weighted mean, no row has more than this many times the typical weight. That leaves error
# bars that differ tenfold as they are.
_WEIGHT_CAP = 100


def log_lam_range(
    model: Model[Design],
    noise: Float[Array, ""] | None = None,
    may_interpolate: Bool[Array, ""] | None = None,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The least and the largest log λ that a search needs to try.

    `noise` is a stated variance, for data of size 1; a tiny one calls for a λ as tiny. Unless
    `may_interpolate`, the highest frequency is half the number of rows, which keeps λ larger.
    """
    design, weights = jax.lax.stop_gradient((model.term, model.weights))
    count = total(as_real(weights > 0))
    highest = count * _HIGHEST_FREQUENCY
    if may_interpolate is not None:
        highest = jnp.where(may_interpolate, highest, count / 2)
    least_powers, largest_powers = _power_ranges(design, weights, highest)
    high = jnp.log(_MARGIN * jnp.where(largest_powers.max() > 0, largest_powers.max(), 1))
    low = jnp.log(jnp.min(jnp.where(largest_powers > 0, least_powers, np.inf)))
    low = jnp.clip(low, high + 3 * float(np.log(epsilon())), high - 2 * float(np.log(_MARGIN)))

    # A few large weights must not keep the other measurements from being interpolated.
    share = 1.0
    if not design.active_weights_equal:
        share = jnp.fmin(largest_ordinary_weight(weights) * count / total(weights), 1)
    above_underflow = 0.8 * float(np.log(np.finfo(real_dtype()).tiny))
    if noise is None:
        return jnp.fmax(low + jnp.log(as_real(share)), above_underflow), high

    noise = jax.lax.stop_gradient(noise)
    # Rows of tiny weight may be far larger than 1. They may be fill values, or hold all the signal.
    relative_noise = noise / jnp.clip(max_abs(model.y), 1, 1 / epsilon() ** 2) ** 2
    low += jnp.log(jnp.fmin(share * jnp.minimum(_MARGIN * relative_noise, 1), 1))
    low = jnp.fmax(low, above_underflow)
    # However small the stated errors, the range excludes signals below the rounding of the data.
    past_rounding = jnp.log(_MARGIN * epsilon() ** 2 * total(weights)) - jnp.log(noise)
    return low, jnp.maximum(high - jnp.fmax(past_rounding, 0), low + 1)


def _power_ranges(
    design: Design, weights: Float[Array, " m"], highest: Float[Array, ""]
) -> tuple[Float[Array, " block"], Float[Array, " block"]]:
    """For each block, P at the highest frequency that it resolves, and the largest P."""
    blocks, operator = design.blocks, design.operator
    if len(blocks) == 1 and blocks[0].order is not None:  # Only the sum of the weights matters.
        weights_of_blocks = [weights]
    else:
        weights_of_blocks = split_rows(design.restore(weights), [block.size for block in blocks])
    band = frequencies(default_cutoff(operator, ()) + 1)
    ranges = [
        block.signal_power_range(w, functools.partial(spectrum, operator), band, highest, _MARGIN)
        for block, w in zip(blocks, weights_of_blocks, strict=True)
    ]
    least, largest = (jnp.stack(ends) for ends in zip(*ranges, strict=True))
    return least, largest


def geometric_mean_weight(weights: Float[Array, " m"]) -> Float[Array, ""]:
    """The geometric mean of the positive weights."""
    totals = RowTotals.of(jax.lax.stop_gradient(weights))
    return jnp.exp(totals.log_weight / jnp.maximum(totals.n_active, 1))


def largest_ordinary_weight(weights: Float[Array, " m"]) -> Float[Array, ""]:
    """The weight above which a row is all but interpolated at any λ that smooths typical rows."""
    return _MARGIN * geometric_mean_weight(weights)


def capped_weights(weights: Float[Array, " m"]) -> Float[Array, " m"]:
    """Weights for a mean over the rows, which a few very large ones must not decide."""
    is_tiny = _WEIGHT_CAP * weights < geometric_mean_weight(weights)
    return jnp.minimum(weights, _WEIGHT_CAP * geometric_mean_weight(jnp.where(is_tiny, 0, weights)))
