"""Reading the arguments that have an entry for each axis, and users' functions of k."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, PyTree

from .._fourier.grids import Shape
from .._inputs.callables import Wrapped
from .._inputs.clock import Clock
from .._inputs.known import namespace
from .._inputs.numbers import as_count, as_numbers, owned, require
from .._jax.arrays import Leaf, as_complex, real_dtype

# XLA's FFT takes no more axes than this.
_MAX_AXES = 3


def as_per_axis(value: object, name: str) -> Float[Leaf, "..."]:
    """A positive number, or one for each axis."""
    array = as_numbers(value, name)
    if array.ndim > 1:
        raise ValueError(
            f"{name} must be a number, or one for each axis, but has shape {array.shape}"
        )
    require((array > 0) & (array < np.inf), array, name, "it must be positive and finite")
    return owned(array)


def for_each_axis(array: Float[Leaf, "..."], ndim: int, name: str) -> Float[Leaf, " d"]:
    if array.shape not in ((), (ndim,)):
        raise ValueError(f"{name} has {array.size} entries, but the torus has {ndim} dimension(s)")
    return namespace(array).broadcast_to(array, (ndim,))


def as_shape(value: object, ndim: int | None = None) -> Shape:
    """The shape of an image. One number stands for each axis, if their number is known."""
    lengths = value if isinstance(value, tuple | list | np.ndarray) else (value,) * (ndim or 1)
    shape = tuple(as_count(n, "each entry of shape", 1) for n in lengths)
    if len(shape) not in (range(1, _MAX_AXES + 1) if ndim is None else [ndim]):
        raise ValueError(f"shape is {shape}, but must have {ndim or '1, 2 or 3'} entries")
    return shape


def as_points(value: object, name: str) -> Float[Leaf, "m d"]:
    """Positions or frequencies. A vector holds those of one dimension."""
    points = as_numbers(value, name)
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not 1 <= points.shape[1] <= _MAX_AXES:
        raise ValueError(
            f"{name} must have shape (M, d) with d of 1, 2 or 3, but has {points.shape}"
        )
    return points


def as_queries(array: Float[Leaf, "..."], ndim: int, name: str) -> Float[Leaf, "... d"]:
    """Points of any shape. In one dimension the last axis may be left out."""
    if array.shape[-1:] == (ndim,):
        return array
    if ndim > 1:
        raise ValueError(f"{name} must have shape (..., {ndim}), but has {array.shape}")
    return array[..., None]


def clock_for(period: Float[Leaf, "..."], ndim: int) -> Clock:
    """The map from rows of positions to phases. Its period is one row."""
    return Clock(for_each_axis(period, ndim, "period")[None]).for_fit(set(), None)


def as_function(function: object, name: str) -> Wrapped:
    if not callable(function):
        raise ValueError(f"{name} must be a function, but is {function!r}")
    return function if isinstance(function, Wrapped) else Wrapped(function)


def traced(function: Wrapped, example: jax.ShapeDtypeStruct, name: str) -> tuple[Wrapped, PyTree]:
    """A user's function as it acts now on such an argument, and the type of its result."""
    original: Callable[..., Array] = function.unwrap()
    try:
        wrapped = Wrapped(original, example)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError(f"{name} must be written with jax.numpy, to be traced") from error
    return wrapped, jax.eval_shape(lambda f, x: f(x), wrapped, example)


def traced_response(response: Wrapped, ndim: int) -> Wrapped:
    wrapped, result = traced(response, jax.ShapeDtypeStruct((1, ndim), real_dtype()), "response")
    if result.size != 1:
        raise ValueError(
            f"response must give one number for each k, but turns shape (1, {ndim}) into "
            f"{result.shape}; sum over the last axis"
        )
    return wrapped


def evaluate_response(response: Wrapped, k: Float[Array, "*k d"]) -> Complex[Array, "*k"]:
    at_each = jax.vmap(lambda k: jnp.reshape(as_complex(response(k)), ()))
    return at_each(k.reshape(-1, 1, k.shape[-1])).reshape(k.shape[:-1])


def without_nan(phase: Float[Leaf, "m d"]) -> tuple[Float[Leaf, "m d"], Bool[Leaf, " m"]]:
    """The phases with zeros for those that are not finite, and the rows that had none of those."""
    xp = namespace(phase)
    is_finite = xp.isfinite(phase)
    if xp is np and is_finite.all():
        return phase, np.ones(len(phase), bool)
    return xp.where(is_finite, phase, 0), is_finite.all(axis=1)
