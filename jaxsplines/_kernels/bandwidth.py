"""The bandwidth of a blur. Below it a few dozen modes are exact, and no kernel needs its tail."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._inputs.known import is_known, jit_on_views
from .._jax.arrays import as_real
from .._measurements.blocks import Block, Points
from .._operators.algebra import Operator
from .symbol import Symbol, probes
from .truncation import N_SCANNED

# A mode with less than this share of the largest gain keeps less power than float64 can resolve.
_NEGLIGIBLE_GAIN = np.finfo(np.float64).eps ** 0.5
# A bandwidth is a multiple of this, so that similar blurs share a compiled program.
_MULTIPLE = 16
# The widest bandwidth that is used. `Spectral` has QR for this many modes and 4,096 measurements.
_WIDEST = 256


def bandwidth_of(operator: Operator, block: Block) -> int | None:
    """The frequency past which the block's filters have a negligible gain, or None if unknown.

    The operator must be known to have no resonance past it, which could make up for a low gain.
    """
    if not (block.filters and block.has_positions and is_known(operator, block.filters)):
        return None
    # Positions do not matter here, and may be traced.
    sample = Points(np.zeros(1), max(block.order or 0, 0), filters=block.filters)
    with jax.ensure_compile_time_eval():
        bandwidth = _MULTIPLE * max(1, math.ceil(_last_mode(sample) / _MULTIPLE))
        is_usable = bandwidth <= _WIDEST and bool(_has_no_resonance(operator, bandwidth))
    return bandwidth if is_usable else None


@jit_on_views
def _last_mode(sample: Points) -> Float[Array, ""]:
    k = as_real(np.append(0, probes(0, N_SCANNED)[0]))
    gains = sample.envelope(k)
    return jnp.max(jnp.where(gains < _NEGLIGIBLE_GAIN * jnp.max(gains), 0, k))


@functools.partial(jit_on_views, static_argnums=(1,))
def _has_no_resonance(operator: Operator, cutoff: int) -> Bool[Array, ""]:
    return Symbol(operator).is_analytic(cutoff)
