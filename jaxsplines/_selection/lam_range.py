"""The values of λ between which a fit goes from interpolating to lying in the null space."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._jax.arrays import as_real, concatenate_small, epsilon, matmul, real_dtype, squared_modulus
from .._jax.reductions import max_abs, total
from .._kernels.gram import default_cutoff
from .._measurements.blocks import Block, Points, Responses, split_rows
from .._measurements.modes import Modes
from .._model.likelihood import RowTotals
from .._model.model import Model
from .._operators.algebra import Operator
from .._operators.spectrum import spectrum
from .._solvers.interface import Design

_MARGIN = 1e4
_HEAVY = 100
# Clustered measurements resolve frequencies this far past their number.
_CLUSTERING = 20


def log_lam_range(
    model: Model[Design],
    noise: Float[Array, ""] | None = None,
    may_interpolate: Bool[Array, ""] | None = None,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """A mode is half kept where λ equals its strength, Σ w |ν(e_k)|² / |L̂[k]|².

    Args:
        noise: A stated variance, for data of size 1. A tiny one calls for a λ as tiny.
        may_interpolate: If False, the range ends while neighbours still share in each fitted value.
    """
    design = jax.lax.stop_gradient(model.term)
    weights = jax.lax.stop_gradient(model.weights)
    blocks = design.blocks
    is_one_run = len(blocks) == 1 and blocks[0].order is not None
    parts = (
        [weights] if is_one_run else split_rows(design.restore(weights), [b.size for b in blocks])
    )
    count = total(as_real(weights > 0))
    reach = _CLUSTERING
    highest = count * (reach if may_interpolate is None else jnp.where(may_interpolate, reach, 0.5))
    strengths = [
        _strengths(design.operator, b, w, highest) for b, w in zip(blocks, parts, strict=True)
    ]
    weakest, strongest = (jnp.stack(ends) for ends in zip(*strengths, strict=True))
    high = jnp.log(_MARGIN * jnp.where(strongest.max() > 0, strongest.max(), 1))
    low = jnp.log(jnp.min(jnp.where(strongest > 0, weakest, np.inf)))
    low = jnp.clip(low, high + 3 * float(np.log(epsilon())), high - 2 * float(np.log(_MARGIN)))
    # A few heavy weights must not keep the other measurements from being interpolated.
    share = 1.0
    if not design.has_one_weight:
        share = jnp.fmin(ordinary_weight(weights) * count / total(weights), 1)
    least = 0.8 * float(np.log(np.finfo(real_dtype()).tiny))
    if noise is None:
        return jnp.fmax(low + jnp.log(as_real(share)), least), high
    noise = jax.lax.stop_gradient(noise)
    # Light rows are larger than 1 if they hold fill values, but also if they hold all the signal.
    relative_noise = noise / jnp.clip(max_abs(model.y), 1, 1 / epsilon() ** 2) ** 2
    low += jnp.log(jnp.fmin(share * jnp.minimum(_MARGIN * relative_noise, 1), 1))
    low = jnp.fmax(low, least)
    # However small the errors, a signal below the rounding of the data is none.
    excess = jnp.log(_MARGIN * epsilon() ** 2 * total(weights)) - jnp.log(noise)
    return low, jnp.maximum(high - jnp.fmax(excess, 0), low + 1)


def ordinary_weight(weights: Float[Array, " m"]) -> Float[Array, ""]:
    """The largest weight that is not far above most."""
    return _MARGIN * typical_weight(weights)


def moderated(weights: Float[Array, " m"]) -> Float[Array, " m"]:
    """For a mean over the measurements, which a few very heavy ones must not decide."""
    is_light = _HEAVY * weights < typical_weight(weights)
    return jnp.minimum(weights, _HEAVY * typical_weight(jnp.where(is_light, 0, weights)))


def typical_weight(weights: Float[Array, " m"]) -> Float[Array, ""]:
    """The geometric mean of those that are not zero."""
    totals = RowTotals.of(jax.lax.stop_gradient(weights))
    return jnp.exp(totals.log_weight / jnp.maximum(totals.n_active, 1))


def _strengths(
    operator: Operator, block: Block, weights: Array, highest: Array
) -> tuple[Array, Array]:
    if isinstance(block, Modes):
        k = as_real(block.k)
        each = weights[: block.count] * squared_modulus(block.gain(k)) * spectrum(operator, k)
        return jnp.min(jnp.where(each > 0, each, np.inf)) / _MARGIN, jnp.max(each)
    band = as_real(jnp.arange(default_cutoff(operator, ()) + 1))
    if isinstance(block, Responses):
        band = band if block.bandwidth is None else as_real(jnp.arange(block.bandwidth + 1))
        seen = matmul(weights, squared_modulus(block.response(band)))
        last = highest if block.bandwidth is None else band[-1]
        return seen.max() * spectrum(operator, last) / _MARGIN, jnp.max(
            seen * spectrum(operator, band)
        )
    k = concatenate_small(band, highest[None])
    seen = block.envelope(k) ** 2 if isinstance(block, Points) else squared_modulus(block.gain(k))
    each = total(weights) * seen * spectrum(operator, k)
    return each[-1], max_abs(each)
