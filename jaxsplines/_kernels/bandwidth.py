"""The frequency above which a blur passes nothing, so that higher modes can be dropped."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._inputs.known import is_known, jit_on_views
from .._jax.arrays import as_real
from .._jax.series import frequencies
from .._jax.status import OK
from .._measurements.blocks import Block, Points
from .._operators.algebra import Operator
from .._operators.base import spectrum
from .symbol import probes
from .truncation import N_SCANNED, check_probes

# A mode with less than this share of the largest gain keeps less power than float64 can resolve.
_NEGLIGIBLE_GAIN = np.finfo(np.float64).eps ** 0.5
# A bandwidth is a multiple of this, so that similar blurs share a compiled program.
_MULTIPLE = 16
# The widest bandwidth. With this many modes, `Spectral` can still use QR for 4,096 measurements.
_WIDEST = 256


def is_negligible(gains: Float[Array, " k"]) -> Bool[Array, " k"]:
    """Which gains are negligible beside the second largest. The largest may be a pole."""
    return gains < _NEGLIGIBLE_GAIN * jax.lax.top_k(gains, 2)[0][1]


def passes_only_the_mean(block: Block) -> bool:
    """Whether the block has filters, and their gain at every k ≠ 0 is negligible beside k = 0."""
    return bool(block.filters) and bool(_passes_only_the_mean(_one_sample(block)))


def _one_sample(block: Block) -> Points:
    """A sample with the block's filters. Its positions do not matter here, and may be traced."""
    return Points(np.zeros(1), max(block.order or 0, 0), filters=block.filters)


@jit_on_views
def _passes_only_the_mean(sample: Points) -> Bool[Array, ""]:
    gains = jnp.abs(sample.gain(frequencies(N_SCANNED)))
    return jnp.isfinite(gains[0]) & (jnp.max(gains[1:]) < _NEGLIGIBLE_GAIN * gains[0])


def has_filter_parameters(blocks: tuple[Block, ...]) -> bool:
    """Whether a filter holds arrays. They may be traced in a later fit, or differ between fits."""
    return bool(jax.tree.leaves([block.filters for block in blocks]))


def bandwidth_of(operator: Operator, block: Block) -> int | None:
    """The frequency past which the block's filters have a negligible gain, or None if unknown.

    It is part of a fit's structure, and so must not depend on a filter's parameters. The operator
    must be known to have no resonance past it, which could make up for a low gain.
    """
    is_fixed = block.filters and not has_filter_parameters((block,)) and is_known(operator)
    if not (is_fixed and block.has_positions):
        return None
    sample = _one_sample(block)
    with jax.ensure_compile_time_eval():
        bandwidth = _MULTIPLE * max(1, math.ceil(_last_mode(sample) / _MULTIPLE))
        is_usable = bandwidth <= _WIDEST and bool(_has_no_resonance(operator, sample, bandwidth))
    return bandwidth if is_usable else None


def with_bandwidth(block: Block, bandwidth: int | None) -> Block:
    """The block, cut off at twice its bandwidth, where a Gaussian's gain is below rounding."""
    return block if bandwidth is None else block.replace(filter_bandwidth=2 * bandwidth)


@jit_on_views
def _last_mode(sample: Points) -> Float[Array, ""]:
    k = as_real(np.insert(probes(0, N_SCANNED)[0], 0, 0))
    return jnp.max(jnp.where(is_negligible(sample.envelope(k)), 0, k))


@functools.partial(jit_on_views, static_argnums=(2,))
def _has_no_resonance(operator: Operator, sample: Points, cutoff: int) -> Bool[Array, ""]:
    variances = spectrum(operator, frequencies(N_SCANNED))
    return (jnp.argmax(variances) <= cutoff) & (check_probes(operator, sample, cutoff) == OK)
