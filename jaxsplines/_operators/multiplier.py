"""Operators and filters given by a user's own frequency response."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._inputs.callables import Wrapped, wrap
from .._inputs.numbers import as_scalar, require
from .._jax.arrays import Leaf, as_complex, as_real, epsilon, phasor, real_dtype
from .._jax.types import Numbers, Scalar
from .algebra import Operator
from .base import response
from .polynomial import both_signs

# The lowest order that a filter is given. One that decays faster, such as a Gaussian, may have no
# finite order; k⁻² is an upper bound on its response that is already summable.
_LOWEST_ORDER = -2.0


class Multiplier(Operator):
    """The operator with any frequency response.

    Its kernel sums the low frequencies exactly, and the rest from a series in 1/k fitted to the
    response. The error of that fit is checked against the solver's tolerance, 1e-9 in float64.

    Args:
        response: k -> L̂[k], in `jax.numpy`, entry by entry; it may be an `eqx.Module`. It is
            called with k ≥ 0, as floats, since a real operator has L̂[-k] = conj(L̂[k]).
        order: The power s with which |L̂[k]| grows like k^s.
        null_frequencies: The k at which the response vanishes. When it is used as the operator L,
            a k that is wrongly listed or left out raises an error.

    Example:
        >>> L = js.Multiplier(lambda k: 1 + k**2, order=2)
        >>> float(L.response(3).real)
        10.0
    """

    function: Wrapped
    order: Float[Leaf, ""]
    null_frequencies: tuple[int, ...] = eqx.field(static=True)

    def __init__(
        self, response: Callable[[Array], ArrayLike], order: Scalar, null_frequencies: Numbers = ()
    ):
        self.function = _wrap_response(response)
        self.order = as_scalar(order, "order")
        require(abs(self.order) < np.inf, self.order, "order", "it must be finite")
        self.null_frequencies = both_signs(null_frequencies)

    def response(self, k: Numbers) -> Array:
        return _evaluate(self.function, k)


class Filter(Operator):
    """A convolution that is applied before measuring, given by a user's frequency response."""

    function: Wrapped

    def __init__(self, response: Callable[[Array], ArrayLike]):
        self.function = _wrap_response(response)

    def response(self, k: Numbers) -> Array:
        return _evaluate(self.function, k)

    @property
    def order(self) -> Float[Array, ""]:
        """The slope of log |response| against log k at high frequencies."""
        response = jax.lax.stop_gradient(self).response
        # A response may keep crossing zero, as a box's does. So take its envelope: the maximum over
        # 64 odd and even k in one octave, and again four octaves higher.
        octave = np.round(2**17 * 2 ** np.linspace(0, 1, 64)) + np.arange(64) % 2
        low, high = jnp.max(jnp.abs(response(np.stack([octave, 16 * octave + 1]))), axis=1)
        slope = jnp.where(high > 0, jnp.log2(high / low) / 4, _LOWEST_ORDER)
        # That slope is approximate, and is rounded to a multiple of 0.05. But a power law may have
        # any exponent, which two far higher frequencies give to rounding error.
        low, high = jnp.abs(response(np.array([2.0**32, 2.0**40])))
        exponent, rounded = jnp.log2(high / low) / 8, jnp.round(20 * slope) / 20
        is_power_law = jnp.abs(exponent - slope) < 1e-3
        is_between_multiples = jnp.abs(exponent - rounded) > 1e-8 + 8 * epsilon()
        order = jnp.where(is_power_law & is_between_multiples, exponent, rounded)
        return jnp.maximum(order, _LOWEST_ORDER)


def _wrap_response(response: object) -> Wrapped:
    if not callable(response):
        raise ValueError(f"response must be a function of k, but is {response!r}")
    try:
        return wrap(response, jax.ShapeDtypeStruct((1,), real_dtype()))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError("response must be written with jax.numpy, to be traced") from error


def _evaluate(function: Wrapped, k: Numbers) -> Array:
    """A user's response at k of any shape. It is called on one |k| at a time, of shape (1,)."""
    k = as_real(k)
    at_each = jax.vmap(lambda k: jnp.reshape(as_complex(function(k)), ()))
    values = at_each(jnp.abs(k).reshape(-1, 1)).reshape(k.shape)
    return jnp.where(k < 0, values.conj(), values)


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
