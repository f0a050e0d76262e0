"""`vmap` over more signals than fit in memory, in chunks that are spread over the devices."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.extend.core import Jaxpr
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from ._core.types import Count
from ._inputs.known import is_known
from ._inputs.numbers import as_count

# By default a device takes about this many input numbers at a time, which its caches can hold,
# and fewer if some array on the way to the result would otherwise exceed the second size.
_USUAL_INPUT, _LARGEST_ARRAY = 2**16, 2**22

_MEMBERS = PartitionSpec("members")

# Whatever has a shape and a dtype and can be sliced: an array, a memory map, a dataset on disk.
_Members: TypeAlias = Any


def map_batches(
    fn: Callable[..., PyTree],
    *arrays: PyTree,
    batch_size: Count | None = None,
    devices: Sequence[jax.Device] | None = None,  # pyright: ignore[reportInvalidTypeForm]
    progress: bool = False,
) -> PyTree:
    """`jax.vmap(fn)(*arrays)`, in memory that is bounded by `batch_size`.

    `fn` is compiled once, as by `jax.jit`. After `jax.distributed.initialize`, every process makes
    the same call; each reads only its own devices' share, and all get the whole result. Inside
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
    from tqdm.auto import tqdm

    batch_size = None if batch_size is None else as_count(batch_size, "batch_size", 1)
    arrays = jax.tree.map(_sliceable, arrays)
    count, mesh = _count_members(arrays), _mesh(devices)
    if count == 0:
        shapes = jax.eval_shape(jax.vmap(fn), *_shapes(arrays, 1))
        return jax.tree.map(lambda leaf: np.empty((0, *leaf.shape[1:]), leaf.dtype), shapes)
    if not is_known(arrays):
        return _map_traced(fn, arrays, batch_size or _usual_share(arrays))

    run = _remembered(fn, mesh) if _can_hash(fn) else program(fn, mesh)
    share = max(batch_size // mesh.size, 1) if batch_size else _usual_share(arrays)
    share = min(share, math.ceil(count / mesh.size))
    if batch_size is None:
        share = _affordable(run.trace(*_shapes(arrays, share * mesh.size, mesh)).jaxpr.jaxpr, share)
    size = share * mesh.size

    def launch(start: int) -> PyTree:
        return run(*jax.tree.map(lambda array: _chunk(array, start, size, mesh), arrays))

    pending = launch(0)
    if not is_known(pending):
        return _map_traced(fn, arrays, size)
    whole = jax.tree.map(lambda leaf: _allocate(leaf, count), pending)
    with tqdm(total=count, desc="mapping", disable=not progress) as bar:
        for start in range(0, count, size):
            # The devices work on the next chunk while this one is copied out.
            done, pending = pending, launch(start + size) if start + size < count else None
            for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(done), strict=True):
                target[start : start + size] = _on_host(leaf)[: count - start]
            bar.update(min(size, count - start))
    return _with_keys(whole)


def program(fn: Callable[..., PyTree], mesh: Mesh) -> jax.stages.Wrapped:
    """The compiled function of one chunk."""
    batched = jax.vmap(fn)
    if mesh.size > 1:
        # Left to partition a loop itself, the compiler has all devices agree on when it ends.
        batched = jax.shard_map(
            batched, mesh=mesh, in_specs=_MEMBERS, out_specs=_MEMBERS, check_vma=False
        )
    return jax.jit(batched, out_shardings=NamedSharding(mesh, _MEMBERS))


_remembered = functools.lru_cache(maxsize=8)(program)


def _can_hash(fn: object) -> bool:
    try:
        hash(fn)
    except TypeError:  # A module that holds arrays.
        return False
    return True


def _map_traced(fn: Callable[..., PyTree], arrays: PyTree, size: int) -> PyTree:
    return jax.lax.map(lambda members: fn(*members), _with_keys(arrays), batch_size=size)


class _Keys:
    """Random keys on the host, where they can only be held as their bits."""

    def __init__(self, bits: np.ndarray, like: jax.Array):
        self.bits, self.dtype = bits, like.dtype
        self.shape = (len(bits), *like.shape[1:])
        self.impl = jax.random.key_impl(like)

    def __setitem__(self, index: slice, bits: np.ndarray) -> None:
        self.bits[index] = bits

    def wrapped(self, bits: jax.Array | None = None) -> jax.Array:
        return jax.random.wrap_key_data(
            jax.numpy.asarray(self.bits if bits is None else bits), impl=self.impl
        )


def _with_keys(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf.wrapped() if isinstance(leaf, _Keys) else leaf, tree)


def _holds_keys(array: _Members) -> bool:
    return jax.numpy.issubdtype(array.dtype, jax.dtypes.prng_key)


def _sliceable(array: object) -> _Members:
    """Memory maps and their like are left unread."""
    if not is_known(array):
        return array
    if isinstance(array, jax.Array) and array.ndim:
        return _Keys(_on_host(array), array) if _holds_keys(array) else _on_host(array)
    return array if hasattr(array, "shape") and hasattr(array, "dtype") else np.asarray(array)


def _count_members(arrays: PyTree) -> int:
    shapes = {
        f"arrays{jax.tree_util.keystr(path)}": leaf.shape
        for path, leaf in jax.tree.leaves_with_path(arrays)
    }
    if not shapes:
        raise ValueError("map_batches needs at least one array to map over")
    first = next(iter(shapes))
    count = shapes[first][0] if shapes[first] else 0
    for name, shape in shapes.items():
        if not shape:
            raise ValueError(
                f"{name} is a scalar; turn a list into an array, and let fn close over what all "
                "members share"
            )
        if shape[0] != count:
            raise ValueError(
                f"{name} has {shape[0]} members, but {first} has {count}; they must agree"
            )
    return count


def _mesh(devices: object) -> Mesh:
    found = np.array(jax.devices() if devices is None else devices, object).ravel()
    is_valid = all(isinstance(device, jax.Device) for device in found)
    if not (is_valid and 0 < len(found) == len(set(found))):
        raise ValueError(f"devices must list distinct ones of jax.devices(), but is {devices!r}")
    return Mesh(found, ("members",))


def _shapes(arrays: PyTree, size: int, mesh: Mesh | None = None) -> PyTree:
    sharding = None if mesh is None else NamedSharding(mesh, _MEMBERS)

    def shape(array: _Members) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(array.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct((size, *array.shape[1:]), dtype, sharding=sharding)

    return jax.tree.map(shape, arrays)


def _usual_share(arrays: PyTree) -> int:
    numbers = sum(math.prod(array.shape[1:]) for array in jax.tree.leaves(arrays))
    return max(_USUAL_INPUT // max(numbers, 16), 1)


def _affordable(jaxpr: Jaxpr, share: int) -> int:
    """Fewer members, if these make large arrays, as a dense solve or a fine grid does."""
    sizes = [math.prod(shape) for shape in _shapes_within(jaxpr) if share in shape]
    return max(min(share, share * _LARGEST_ARRAY // max([1, *sizes])), 1)


def _shapes_within(jaxpr: Jaxpr) -> Iterator[tuple[int, ...]]:
    for equation in jaxpr.eqns:
        yield from (getattr(result.aval, "shape", ()) for result in equation.outvars)
        for parameter in jax.tree.leaves(equation.params):
            if hasattr(parameter, "eqns"):
                yield from _shapes_within(getattr(parameter, "jaxpr", parameter))


def _chunk(array: _Members, start: int, size: int, mesh: Mesh) -> jax.Array:
    if isinstance(array, _Keys):
        return array.wrapped(_chunk(array.bits, start, size, mesh))
    count = array.shape[0]

    def read(index: tuple[slice, ...] | None) -> np.ndarray:
        assert index is not None
        first, stop, _ = index[0].indices(size)
        part = array[min(start + first, count - 1) : start + stop]
        if isinstance(part, np.ma.MaskedArray):
            part = np.where(np.ma.getmaskarray(part), np.nan, part.data)
        part = np.asarray(part, jax.dtypes.canonicalize_dtype(part.dtype.newbyteorder("=")))
        # The last member fills the last chunk, since zeros might be input that `fn` cannot take.
        missing = stop - first - len(part)
        return np.concatenate([part, np.repeat(part[-1:], missing, axis=0)]) if missing else part

    sharding = NamedSharding(mesh, _MEMBERS)
    return jax.make_array_from_callback((size, *array.shape[1:]), sharding, read)


def _allocate(like: _Members, count: int) -> _Members:
    if _holds_keys(like):
        bits = jax.eval_shape(jax.random.key_data, like)
        return _Keys(_allocate(bits, count), like)
    return np.empty((count, *like.shape[1:]), like.dtype)


def _on_host(array: _Members) -> np.ndarray:
    array = jax.random.key_data(array) if _holds_keys(array) else array
    if array.is_fully_addressable:
        return np.asarray(array)
    from jax.experimental import multihost_utils

    return np.asarray(multihost_utils.process_allgather(array, tiled=True))
