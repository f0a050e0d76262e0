"""Passing long arrays into and out of a compiled program without copying them."""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._inputs.known import as_view, is_known
from .._jax.arrays import Leaf
from .._jax.control import varying_alike
from .._jax.module import Record

_Result = TypeVar("_Result")

# Up to this many entries, copying an input inside the program costs less than placing it first.
LARGEST_COPIED = 2**14


class _Outputs(Record):
    """A pytree whose leaves are given by their indices in the inputs followed by `new`."""

    new: list[Leaf]
    structure: PyTree = eqx.field(static=True)
    indices: tuple[int, ...] = eqx.field(static=True)


def jit_without_copies(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """`jax.jit` for a function whose result holds its inputs, or one array in several places.

    A solved model does both, and XLA would copy each occurrence. Keyword arguments are static.
    """

    def distinct(structure: PyTree, static: tuple, *inputs: Leaf) -> _Outputs:
        indices = {id(x): index for index, x in enumerate(inputs) if x.size > LARGEST_COPIED}
        result = function(*varying_alike(structure.unflatten(inputs)), **dict(static))
        (leaves, structure), new = jax.tree.flatten(result), []
        for leaf in leaves:
            if id(leaf) not in indices:
                indices[id(leaf)] = len(inputs) + len(new)
                new.append(leaf)
        return _Outputs(new, structure, tuple(indices[id(leaf)] for leaf in leaves))

    distinct.__name__ = distinct.__qualname__ = function.__name__
    compiled = jax.jit(distinct, static_argnums=(0, 1))

    @functools.wraps(function)
    def call(*arguments: PyTree, **static: object) -> _Result:
        leaves, structure = jax.tree.flatten(arguments)
        inputs = list(map(as_view, leaves))
        outputs = compiled(structure, tuple(static.items()), *inputs)
        arrays = inputs + outputs.new
        leaves = [arrays[index] for index in outputs.indices]
        # A NumPy array may be the caller's, who is free to change it.
        return outputs.structure.unflatten(
            [jnp.array(x) if type(x) is np.ndarray else x for x in leaves]
        )

    return call


def on_device_if_long(array: Leaf) -> Leaf:
    """Places a long NumPy array of the library's own, so that a result can keep it uncopied."""
    if type(array) is not np.ndarray or array.size <= LARGEST_COPIED:
        return array
    placed = jax.device_put(array)
    # Inside `jit` it is a constant, which XLA would rearrange as it compiles, and very slowly.
    return placed if is_known(placed) else jax.lax.optimization_barrier(placed)
