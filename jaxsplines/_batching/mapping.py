"""`vmap` over more signals than fit in memory, in chunks that are spread over the devices."""

import contextlib
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._inputs.known import is_known
from .._inputs.numbers import as_count
from .._inputs.placement import replicate_if_sharded
from .._inputs.progress import progress_bar
from .._jax.arrays import Leaf
from .._jax.jaxprs import without_constants
from .._jax.types import Count
from .members import ChunkedInput, StackedOutput, as_chunked_inputs, replicated
from .programs import SPLIT_MEMBERS, cached_program, largest_array

# By default a CPU device takes about this many input numbers at a time: 512 KiB in float64, which
# fits a core's cache.
_DEFAULT_INPUT_SIZE = 2**16
# It takes fewer if an intermediate array would exceed this size, 32 MiB in float64.
_MAX_INTERMEDIATE_SIZE = 2**22
# Both sizes are this many times larger on an accelerator, which needs that much work to be busy.
_ACCELERATOR_FACTOR = 32


def map_batches(
    fn: Callable[..., PyTree],
    *arrays: PyTree,
    batch_size: Count | None = None,
    devices: Sequence[jax.Device] | None = None,  # pyright: ignore[reportInvalidTypeForm]
    progress: bool = False,
) -> PyTree:
    """`jax.vmap(fn)(*arrays)`, in memory that is bounded by `batch_size`.

    `fn` is compiled once, as by `jax.jit`. After `jax.distributed.initialize`, every process makes
    the same call; each reads only its own devices' members, and all get the whole result. Inside
    `jit` or `grad`, this is `jax.lax.map`.

    Args:
        fn: Takes one member of each array, and returns any pytree of arrays.
        *arrays: Arrays, memory maps, or pytrees of them, with the members on the first axis.
        batch_size: The most members at a time, on all devices together; each takes at least one.
            By default it is chosen from the sizes of the arrays that `fn` takes and makes.
        devices: By default, all of `jax.devices()`.
        progress: Whether to show a progress bar.

    Returns:
        What `fn` returns, stacked, in NumPy arrays.

    Example:
        >>> js.map_batches(jnp.dot, np.eye(3), np.ones((3, 3)), batch_size=2).tolist()
        [1.0, 1.0, 1.0]
    """
    batch_size = None if batch_size is None else as_count(batch_size, "batch_size", 1)
    mesh = _mesh(devices)
    with contextlib.ExitStack() as stack:
        # Inside `jit`, even `device_put(0)` is traced.
        is_traced = not (is_known(arrays, jax.device_put(0)) and _unset_mesh(stack))
        arrays, count = as_chunked_inputs(arrays)
        if count == 0 or not is_traced:
            types = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), arrays)
            traced, shapes = jax.make_jaxpr(fn, return_shape=True)(*types)
            if count == 0:
                return jax.tree.map(lambda x: np.empty((0, *x.shape), x.dtype), shapes)
            if is_known(traced.consts):
                run = cached_program(fn, without_constants(traced), mesh)
                leaves = jax.tree.leaves(arrays)
                results = _map_in_chunks(run, traced.consts, leaves, mesh, batch_size, progress)
                return jax.tree.unflatten(jax.tree.structure(shapes), results)
    # The call, an argument, or an array that `fn` closes over is traced.
    size = batch_size or _default_members_per_device(arrays, mesh)
    arrays = jax.tree.map(
        lambda x: x.read_all() if isinstance(x, ChunkedInput) else replicate_if_sharded(x), arrays
    )
    return jax.lax.map(lambda members: fn(*members), arrays, batch_size=size)


def _unset_mesh(stack: contextlib.ExitStack) -> bool:
    """Unsets the caller's mesh, which would clash with the chunks'. Returns whether it could."""
    if not jax.sharding.get_abstract_mesh().empty:
        try:
            stack.enter_context(jax.set_mesh(None))
        except ValueError:  # Inside a transformation.
            return False
    return True


def _map_in_chunks(
    run: jax.stages.Wrapped,
    constants: Sequence[Leaf],
    arrays: list[ChunkedInput],
    mesh: Mesh,
    batch_size: int | None,
    progress: bool,
) -> list[Leaf]:
    """Runs the compiled program on each chunk of known arrays, and returns its stacked results."""
    count, sharding = arrays[0].shape[0], NamedSharding(mesh, SPLIT_MEMBERS)
    shared = [replicated(x, NamedSharding(mesh, PartitionSpec())) for x in constants]
    per_device = (
        max(batch_size // mesh.size, 1) if batch_size else _default_members_per_device(arrays, mesh)
    )
    per_device = min(per_device, math.ceil(count / mesh.size))
    if batch_size is None:
        types = [
            jax.ShapeDtypeStruct((per_device * mesh.size, *x.shape[1:]), x.dtype, sharding=sharding)
            for x in arrays
        ]
        # Take fewer members if `fn` makes large arrays, as a dense solve or a fine grid does.
        largest = largest_array(run.trace(shared, types).jaxpr.jaxpr, per_device)
        limit = per_device * _size_factor(mesh) * _MAX_INTERMEDIATE_SIZE // max(largest, 1)
        per_device = max(min(per_device, limit), 1)
    size = per_device * mesh.size

    def launch(start: int) -> list[Array]:
        return run(shared, [x.chunk(start, size, sharding) for x in arrays])

    pending = launch(0)
    results = [StackedOutput(leaf, count) for leaf in pending]
    with progress_bar(total=count, desc="mapping", disable=not progress) as bar:
        for start in range(0, count, size):
            # The devices work on the next chunk while this one is copied out.
            done, pending = pending, launch(start + size) if start + size < count else []
            for result, leaf in zip(results, done, strict=True):
                result.write(start, leaf)
            bar.update(min(size, count - start))
    return [result.value() for result in results]


def _mesh(devices: object) -> Mesh:
    listed = np.array(jax.devices() if devices is None else devices, object).ravel()
    is_valid = all(isinstance(device, jax.Device) for device in listed)
    if not (is_valid and 0 < len(listed) == len(set(listed))):
        raise ValueError(f"devices must list distinct ones of jax.devices(), but is {devices!r}")
    return Mesh(listed, ("members",))


def _size_factor(mesh: Mesh) -> int:
    return 1 if mesh.devices.flat[0].platform == "cpu" else _ACCELERATOR_FACTOR


def _default_members_per_device(arrays: PyTree, mesh: Mesh) -> int:
    numbers = sum(math.prod(array.shape[1:]) for array in jax.tree.leaves(arrays))
    # A tiny member counts as 16 numbers, since its intermediate arrays outweigh its input.
    return max(_size_factor(mesh) * _DEFAULT_INPUT_SIZE // max(numbers, 16), 1)
