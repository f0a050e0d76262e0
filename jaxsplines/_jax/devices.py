"""Choices that depend on the kind of device on which a program will run.

`sequential_under_vmap` and `grouped_under_vmap` split a batch on a CPU, where its arrays would not
fit the cache. They have no reverse-mode derivative, and so belong inside a custom derivative rule.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .control import is_in_shard_map


def default_platform() -> str:
    """The platform, such as "cpu" or "gpu", of the device that JAX would use now."""
    device = jax.default_device.value
    return jax.default_backend() if device is None else getattr(device, "platform", device)


def runs_long_loops_well() -> bool:
    """Whether a loop of many small iterations is cheap.

    On a CPU, JAX 0.12 compiles the whole loop into one kernel. With an older JAX, or on another
    device, each iteration costs microseconds of overhead.
    """
    return jax.__version_info__ >= (0, 12) and default_platform() == "cpu"


_Inputs = TypeVar("_Inputs")
_Outputs = TypeVar("_Outputs")


def sequential_under_vmap(function: Callable[[_Inputs], _Outputs], inputs: _Inputs) -> _Outputs:
    """`function(inputs)`, which `vmap` on a CPU maps in a loop over the members of the batch.

    Each member's arrays then stay in the cache, and none waits for another's iterations.
    """
    if default_platform() != "cpu" or is_in_shard_map():
        return function(inputs)
    return jax.custom_batching.sequential_vmap(function)(inputs)


def grouped_under_vmap(
    function: Callable[[_Inputs], _Outputs],
    inputs: _Inputs,
    size: int,
    axis: int = 0,
    whole_if_unbatched: PyTree = None,
) -> _Outputs:
    """`function(inputs)`, which `vmap` on a CPU maps in a loop over groups of members.

    Args:
        size: The most members in a group.
        axis: The axis of a group's members. With -1, a loop over rows is vectorised across them.
        whole_if_unbatched: If these arrays are given and none is batched, the batch is not split,
            so that the work on them is done once.
    """
    # With several devices the batch may be sharded, and a loop would gather it onto each of them.
    has_one_device = jax.device_count() == 1 and jax.sharding.get_abstract_mesh().empty
    if default_platform() != "cpu" or not has_one_device:
        return function(inputs)
    function, inputs = _with_closure_as_inputs(function, inputs)
    mapped = jax.custom_batching.custom_vmap(lambda inputs, _: function(inputs))

    # JAX has no public type for a count that may be symbolic.
    @mapped.def_vmap
    def in_groups(count: Any, has_axes: PyTree, inputs: _Inputs, _: PyTree) -> PyTree:
        (leaves, structure), is_batched = jax.tree.flatten(inputs), jax.tree.leaves(has_axes[0])
        stays_whole = whole_if_unbatched is not None and not any(jax.tree.leaves(has_axes[1]))

        def map_members(pick: Callable[[Array], Array]) -> _Outputs:
            pairs = zip(leaves, is_batched, strict=True)
            group = [jnp.moveaxis(pick(x), 0, axis) if has_axis else x for x, has_axis in pairs]
            axes = [axis if has_axis else None for has_axis in is_batched]
            return jax.vmap(lambda *group: function(structure.unflatten(group)), axes)(*group)

        if stays_whole or jax.export.is_symbolic_dim(count) or count <= size:
            outputs = map_members(lambda x: x)
        else:
            n_groups = -(-count // size)
            # The last member is repeated until the groups have equal sizes.
            slots = np.arange(count + -count % n_groups, dtype=np.int32)
            groups = np.minimum(slots, count - 1).reshape(n_groups, -1)
            outputs = jax.lax.map(lambda index: map_members(lambda x: x[index]), groups)
            outputs = jax.tree.map(lambda x: x.reshape(len(slots), *x.shape[2:])[:count], outputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return mapped(inputs, whole_if_unbatched)


def _with_closure_as_inputs(
    function: Callable[[PyTree], _Outputs], inputs: PyTree
) -> tuple[Callable[[PyTree], _Outputs], PyTree]:
    """The function and its inputs, with the arrays that it closes over as further inputs.

    A custom `vmap` rule fails if those are batched, as they are inside a batched `cond`.
    """
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(inputs)

    def evaluate(arrays: tuple[list[Array], list[Array]]) -> _Outputs:
        outputs = jax.core.eval_jaxpr(traced.jaxpr, arrays[0], *arrays[1])
        return jax.tree.structure(shapes).unflatten(outputs)

    return evaluate, (list(traced.consts), jax.tree.leaves(inputs))
