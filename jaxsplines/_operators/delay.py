"""Estimating the delay of a user's filter."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.arrays import as_complex, as_real, phasor, real_dtype
from .._jax.types import Numbers
from .algebra import Operator
from .base import response


class Advance(Operator):
    """The shift f(t) -> f(t + lead), which cancels a delay."""

    lead: Float[Array, ""]
    order = 0

    def response(self, k: Numbers) -> Array:
        return phasor(as_real(k) * self.lead)


def delay_of(filters: tuple[Operator, ...]) -> Float[Array, ""]:
    """The group delay τ of the filters at high frequencies, where their phase is -2π k τ + const.

    Kernels fit a response by a series in 1/k, which cannot represent exp(-j 2π k τ). So the caller
    cancels that factor by an `Advance`, and moves the positions by -τ. The measurements stay the
    same for any τ, so a poor estimate does no harm.

    The phase difference between k and k + Δ gives τ modulo 1/Δ. It is unwrapped for growing Δ, each
    time with the estimate from the Δ before.
    """
    is_double = real_dtype().itemsize == 8
    # Δ grows by a factor that the precision can unwrap, up to where a phase still has some digits.
    gaps = 256.0 ** np.arange(5) if is_double else 16.0 ** np.arange(4)
    k = as_real(gaps[-1] + np.concatenate([[0], gaps]))

    def gain(k: Array) -> Array:
        return jnp.prod(jnp.stack([response(one, k) for one in filters]), axis=0)

    modulus = jax.lax.stop_gradient(jnp.abs(gain(k)))
    # The phase and its derivative need a response that is finite, and whose square is not tiny.
    has_phase = jnp.all((modulus > np.finfo(real_dtype()).tiny ** 0.4) & (modulus < np.inf))
    direction = gain(jnp.where(has_phase, k, 1)) / as_complex(jnp.where(has_phase, modulus, 1))
    first_phase, *phases = jnp.angle(jnp.where(has_phase, direction, 1)) / (2 * np.pi)
    delay = as_real(0)
    for gap, phase in zip(gaps.tolist(), phases, strict=True):
        delay = jax.lax.stop_gradient(delay)
        cycles = first_phase - phase - gap * delay
        delay += (cycles - jnp.round(cycles)) / gap
    # A phase that only tends to a constant looks like a tiny delay, and the shift would cost
    # accuracy at a kernel's cusp. Such a delay is set to zero, but keeps its derivative.
    is_negligible = jnp.abs(delay) < (1e-10 if is_double else 1e-5)
    return delay - jnp.where(is_negligible, jax.lax.stop_gradient(delay), 0)
