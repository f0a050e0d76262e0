"""What `vmap` does with a long search on a CPU, where a whole batch would not fit the cache."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .control import is_in_shard_map
from .devices import default_platform

_Given = TypeVar("_Given")
_Found = TypeVar("_Found")

_LANES = 128


def one_by_one(function: Callable[[_Given], _Found], given: _Given) -> _Found:
    """`function(given)`, with no reverse mode, which `vmap` on a CPU maps in a loop.

    Each member's arrays then stay in the cache, and none waits for another's iterations.
    """
    if default_platform() != "cpu" or is_in_shard_map():
        return function(given)
    return jax.custom_batching.sequential_vmap(function)(given)


def in_lanes(function: Callable[[_Given], _Found], given: _Given) -> _Found:
    """`function(given)`, with no reverse mode, which `vmap` on a CPU maps in groups.

    A group stays in the cache, and has its members on the last axis, as loops over rows need.
    """
    is_alone = jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty
    if default_platform() != "cpu" or not is_alone:
        return function(given)
    mapped = jax.custom_batching.custom_vmap(function)

    # JAX has no public type for a count that may be symbolic.
    @mapped.def_vmap
    def in_groups(count: Any, is_batched: PyTree, given: _Given) -> PyTree:
        (leaves, structure), is_batched = jax.tree.flatten(given), jax.tree.leaves(is_batched)

        def of_members(pick: Callable[[Array], Array]) -> _Found:
            pairs = zip(leaves, is_batched, strict=True)
            own = [jnp.moveaxis(pick(x), 0, -1) if has_axis else x for x, has_axis in pairs]
            axes = [-1 if has_axis else None for has_axis in is_batched]
            return jax.vmap(lambda *own: function(structure.unflatten(own)), axes)(*own)

        if jax.export.is_symbolic_dim(count) or count <= _LANES:
            found = of_members(lambda x: x)
        else:
            n_groups = -(-count // _LANES)
            slots = np.arange(count + -count % n_groups, dtype=np.int32)
            groups = np.minimum(slots, count - 1).reshape(n_groups, -1)
            found = jax.lax.map(lambda index: of_members(lambda x: x[index]), groups)
            found = jax.tree.map(lambda x: x.reshape(len(slots), *x.shape[2:])[:count], found)
        return found, jax.tree.map(lambda _: True, found)

    return mapped(given)
