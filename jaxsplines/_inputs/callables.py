"""A user's function as a pytree that plain `jax.jit` accepts."""

from collections.abc import Callable

import equinox as eqx
import jax
from jaxtyping import PyTree

from .._core.arrays import Leaf
from .known import is_known


class Wrapped(eqx.Module):
    """The arrays of a callable as leaves, and the rest of it as static structure."""

    arrays: PyTree
    rest: tuple[object, ...] = eqx.field(static=True)
    structure: PyTree = eqx.field(static=True)

    def __init__(self, function: Callable[..., PyTree]):
        self.arrays, rest = eqx.partition(function, eqx.is_array)
        leaves, self.structure = jax.tree.flatten(rest)
        self.rest = tuple(leaves)

    def unwrap(self) -> PyTree:
        return eqx.combine(self.arrays, jax.tree.unflatten(self.structure, self.rest))

    def __call__(self, *arguments: Leaf) -> Leaf:
        return self.unwrap()(*arguments)


def wrap(function: Callable[..., PyTree], *examples: Leaf | jax.ShapeDtypeStruct) -> Wrapped:
    """Wraps a function that will be called on arguments shaped like `examples`.

    Traced values that it closes over become leaves, where derivative rules can see them.
    """
    if isinstance(function, Wrapped):
        return function
    if not is_known(jax.make_jaxpr(lambda *arguments: function(*arguments))(*examples).consts):
        function = eqx.filter_closure_convert(function, *examples)
    return Wrapped(function)
