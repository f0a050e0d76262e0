"""A user's function as a pytree that plain `jax.jit` accepts."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax

from .arrays import is_known


class Wrapped(eqx.Module):
    """The arrays of a callable as leaves, and the rest of it as static structure."""

    arrays: Any
    rest: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any]):
        self.arrays, rest = eqx.partition(function, eqx.is_array)
        leaves, self.structure = jax.tree.flatten(rest)
        self.rest = tuple(leaves)

    def unwrap(self) -> Callable[..., Any]:
        return eqx.combine(self.arrays, jax.tree.unflatten(self.structure, self.rest))

    def __call__(self, *arguments: Any) -> Any:
        return self.unwrap()(*arguments)


def wrap(function: Callable[..., Any], *examples: Any) -> Wrapped:
    """Wraps a function that will be called on arguments shaped like `examples`.

    Traced values that it closes over become leaves, where derivative rules can see them.
    """
    if isinstance(function, Wrapped):
        return function
    if not is_known(jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples).consts):
        function = eqx.filter_closure_convert(function, *examples)
    return Wrapped(function)
