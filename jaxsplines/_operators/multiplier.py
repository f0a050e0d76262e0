"""Operators and filters given by a user's own frequency response."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._inputs.callables import Wrapped, wrap
from .._inputs.numbers import as_scalar, require
from .._jax.arrays import Leaf, as_complex, as_real, epsilon, real_dtype
from .._jax.types import Numbers, Scalar
from .algebra import Operator
from .polynomial import both_signs

# A filter that falls faster than k to this power is treated as falling at this rate.
_FASTEST_FALL = -2.0


class Multiplier(Operator):
    """The operator with any frequency response.

    Its kernel sums the first modes exactly, and the rest from a series in 1/k fitted to the
    response. The misfit is checked against the solver's tolerance, 1e-9 in float64.

    Args:
        response: k -> L̂[k], in `jax.numpy`, entry by entry; it may be an `eqx.Module`. It is
            called with k ≥ 0, as floats, since a real operator has L̂[-k] = conj(L̂[k]).
        order: The power s with which |L̂[k]| grows like k^s.
        null_frequencies: The k at which the response vanishes. As an operator, it is
            refused if one is false or missing.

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
    """A convolution in front of measurements. Its order is read off its response."""

    function: Wrapped

    def __init__(self, response: Callable[[Array], ArrayLike]):
        self.function = _wrap_response(response)

    def response(self, k: Numbers) -> Array:
        return _evaluate(self.function, k)

    @property
    def order(self) -> Float[Array, ""]:
        # The largest of many values, because a response such as a box's keeps crossing zero.
        octave = np.round(2**17 * 2 ** np.linspace(0, 1, 64)) + np.arange(64) % 2
        response = jax.lax.stop_gradient(self).response
        near, far = jnp.max(jnp.abs(response(np.stack([octave, 16 * octave + 1]))), axis=1)
        slope = jnp.where(far > 0, jnp.log2(far / near) / 4, _FASTEST_FALL)
        # A plain power law shows its exponent to rounding, far enough out.
        far, farther = jnp.abs(response(np.array([2.0**32, 2.0**40])))
        exact, rounded = jnp.log2(farther / far) / 8, jnp.round(20 * slope) / 20
        is_power = (jnp.abs(exact - slope) < 1e-3) & (
            jnp.abs(exact - rounded) > 1e-8 + 8 * epsilon()
        )
        return jnp.maximum(jnp.where(is_power, exact, rounded), _FASTEST_FALL)


def _wrap_response(response: object) -> Wrapped:
    if not callable(response):
        raise ValueError(f"response must be a function of k, but is {response!r}")
    try:
        return wrap(response, jax.ShapeDtypeStruct((1,), real_dtype()))
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError("response must be written with jax.numpy, to be traced") from error


def _evaluate(function: Wrapped, k: Numbers) -> Array:
    k = as_real(k)
    one = jax.vmap(lambda k: jnp.reshape(as_complex(function(k)), ()))
    values = one(jnp.abs(k).reshape(-1, 1)).reshape(k.shape)
    return jnp.where(k < 0, values.conj(), values)
