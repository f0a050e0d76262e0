"""Keeping results on their data's device, although known data pass through NumPy on the way."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jax.sharding import PartitionSpec, reshard
from jaxtyping import Array

from .known import is_known

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def is_concrete(value: object) -> bool:
    """Whether this is a JAX array that is not traced."""
    return hasattr(type(value), "sharding") and isinstance(value, jax.Array) and is_known(value)


def device_of(value: Any) -> jax.Device | None:  # pyright: ignore[reportInvalidTypeForm]
    """The one device on which an array was placed, if there is one."""
    if not (is_concrete(value) and value.committed):
        return None
    device, *others = value.sharding.device_set
    return None if others else device


def placed_like(array: np.ndarray | np.generic, like: object) -> Array:
    return jax.device_put(array, device_of(like))


def on_device_of(array: Array, like: object) -> Array:
    """The array on the device to which `like` is committed, if it is."""
    device = device_of(like)
    return jax.device_put(array, device) if device and is_concrete(array) else array


def replicate_if_sharded(value: Any) -> Any:
    """An array that is split along an explicit mesh axis, whole on each device; others as given."""
    if not (isinstance(value, jax.Array) and any(jax.typeof(value).sharding.spec)):
        return value
    sharding: Any = value.sharding if is_concrete(value) else jax.typeof(value).sharding
    move = jax.device_put if is_concrete(value) else reshard
    return move(value, sharding.update(spec=PartitionSpec()))


def keeps_device(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Runs a function on the device of its first placed array, and leaves the result there."""

    @functools.wraps(function)
    def placed(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        device = next(filter(None, map(device_of, (*arguments, *keywords.values()))), None)
        if device is None:
            return function(*arguments, **keywords)
        with jax.default_device(device):
            result = function(*arguments, **keywords)
        return jax.tree.map(lambda x: jax.device_put(x, device) if is_concrete(x) else x, result)

    return placed
