"""How many modes a blur lets through to the measurements."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._inputs.known import is_known, jit_on_views
from .._jax.arrays import as_real
from .._jax.status import OK
from .._measurements.blocks import Block, Points
from .._operators.algebra import Operator
from .symbol import probes
from .truncation import N_SCANNED, check_probes

# A mode with less than this share of the largest gain keeps less power than float64 can resolve.
_NEGLIGIBLE_GAIN = np.finfo(np.float64).eps ** 0.5
# The number of modes is a multiple of this, so that similar blurs share a compiled program.
_MULTIPLE = 8


def modes_passed(operator: Operator, blocks: tuple[Block, ...], most: int) -> int | None:
    """A frequency K ≤ `most` past which known filters have a negligible gain, or None.

    It is None, too, if the operator has a resonance past K, which could make up for a low gain.
    """
    filters = [block.filters for block in blocks]
    if not (all(filters) and all(b.has_positions for b in blocks) and is_known(operator, filters)):
        return None
    # Positions do not matter here, and may be traced.
    origin = np.zeros(1)
    samples = tuple(Points(origin, max(b.order or 0, 0), filters=b.filters) for b in blocks)
    with jax.ensure_compile_time_eval():
        cutoff = _MULTIPLE * max(2, math.ceil(_last_mode(samples) / _MULTIPLE))
        return cutoff if cutoff <= most and _has_no_resonance(operator, samples, cutoff) else None


@jit_on_views
def _last_mode(samples: tuple[Points, ...]) -> Float[Array, ""]:
    k = as_real(np.append(0, probes(0, N_SCANNED)[0]))
    gains = jnp.stack([block.envelope(k) for block in samples])
    is_negligible = gains < _NEGLIGIBLE_GAIN * jnp.max(gains, axis=1, keepdims=True)
    return jnp.max(jnp.where(jnp.all(is_negligible, axis=0), 0, k))


def _check_all(operator: Operator, samples: tuple[Points, ...], cutoff: int) -> Bool[Array, ""]:
    return jnp.stack([check_probes(operator, block, cutoff) == OK for block in samples]).all()


_has_no_resonance = jit_on_views(_check_all, static_argnums=(2,))
