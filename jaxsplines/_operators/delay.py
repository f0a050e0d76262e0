"""The delay in a filter, whose factor exp(-j 2π k τ) no series in 1/k can follow."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.arrays import as_complex, as_real, phasor, real_dtype
from .._jax.types import Numbers
from .algebra import Operator
from .base import response


class Advance(Operator):
    """f(t) -> f(t + lead), which undoes a delay."""

    lead: Float[Array, ""]
    order = 0

    def response(self, k: Numbers) -> Array:
        return phasor(as_real(k) * self.lead)


def delay_of(filters: tuple[Operator, ...]) -> Float[Array, ""]:
    """The τ with which the filters' phase falls at high frequencies.

    Any value is harmless, since the filters are then advanced by just as much as the sites move.
    """
    is_double = real_dtype().itemsize == 8
    # Each baseline is short enough for the last one's τ to count its whole turns.
    baselines = 2.0 ** ((8 if is_double else 4) * np.arange(5 if is_double else 4))
    k = as_real(baselines[-1] + np.concatenate([[0], baselines]))

    def gain(k: Array) -> Array:
        return jnp.prod(jnp.stack([response(one, k) for one in filters]), axis=0)

    size = jax.lax.stop_gradient(jnp.abs(gain(k)))
    has_phase = jnp.all((size > np.finfo(real_dtype()).tiny ** 0.4) & (size < np.inf))
    # Where a response has died out or overflowed, so may its derivative.
    direction = gain(jnp.where(has_phase, k, 1)) / as_complex(jnp.where(has_phase, size, 1))
    start, *phases = jnp.angle(jnp.where(has_phase, direction, 1)) / (2 * np.pi)
    delay = as_real(0)
    for baseline, phase in zip(baselines.tolist(), phases, strict=True):
        delay = jax.lax.stop_gradient(delay)
        turns = start - phase - baseline * delay
        delay += (turns - jnp.round(turns)) / baseline
    # A phase that is still settling looks like a tiny delay, which would blunt a kernel's cusp.
    is_none = jnp.abs(delay) < (1e-10 if is_double else 1e-5)
    return delay - jnp.where(is_none, jax.lax.stop_gradient(delay), 0)
