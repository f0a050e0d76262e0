"""The compiled program that maps a function over one chunk, and a cache of such programs."""

import contextlib
import math
import weakref
from collections.abc import Callable
from typing import NamedTuple

import jax.core
from jax.extend.core import Jaxpr
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, ArrayLike, PyTree

from .._jax.jaxprs import equations, has_same_steps

# Splits the first axis, which has the members of the batch, over the devices.
SPLIT_MEMBERS = PartitionSpec("members")
# The most programs that are cached. It bounds their memory, and the time to compare with each.
_CACHE_SIZE = 8


class _CacheEntry(NamedTuple):
    """A program, which is cached until its owner (the function, or a method's object) is freed."""

    owner: weakref.ref
    jaxpr: Jaxpr
    mesh: Mesh
    compiled: jax.stages.Wrapped


_cache: list[_CacheEntry] = []


def cached_program(fn: Callable[..., PyTree], jaxpr: Jaxpr, mesh: Mesh) -> jax.stages.Wrapped:
    """`program(jaxpr, mesh)`, or a cached one with the same equations. `jaxpr` is a trace of `fn`.

    The key is the trace, since the closure or globals of `fn` may have changed since the last call.
    """
    for entry in tuple(_cache):
        if entry.mesh == mesh and has_same_steps(entry.jaxpr, jaxpr):
            return entry.compiled
    compiled = program(jaxpr, mesh)
    # A bound method is made anew for each call. Some callables take no weak reference.
    with contextlib.suppress(TypeError):
        owner = weakref.ref(getattr(fn, "__self__", fn), _evict)
        _cache[:] = [_CacheEntry(owner, jaxpr, mesh, compiled), *_cache][:_CACHE_SIZE]
    return compiled


def _evict(owner: weakref.ref, cache: list[_CacheEntry] = _cache) -> None:
    """Drops a freed owner's program. `cache` is bound early, since this may run at shutdown."""
    cache[:] = [entry for entry in cache if entry.owner is not owner]


def program(jaxpr: Jaxpr, mesh: Mesh) -> jax.stages.Wrapped:
    """The jaxpr, vmapped and jitted. It takes two lists: the shared arrays, and a chunk's."""

    def of_member(shared: list[Array], member: list[Array]) -> list[ArrayLike]:
        return jax.core.eval_jaxpr(jaxpr, [], *shared, *member)

    batched = jax.vmap(of_member, (None, 0))
    if mesh.size > 1:
        # Without `shard_map`, devices would communicate at each iteration of a `while_loop`, to
        # agree on whether it has ended.
        batched = jax.shard_map(
            batched,
            mesh=mesh,
            in_specs=(PartitionSpec(), SPLIT_MEMBERS),
            out_specs=SPLIT_MEMBERS,
            check_vma=False,
        )
    return jax.jit(batched, out_shardings=NamedSharding(mesh, SPLIT_MEMBERS))


def largest_array(jaxpr: Jaxpr, members_per_device: int) -> int:
    """The size of the largest intermediate array that has an axis of `members_per_device`."""
    shapes = (getattr(x.aval, "shape", ()) for eqn in equations(jaxpr) for x in eqn.outvars)
    return max((math.prod(shape) for shape in shapes if members_per_device in shape), default=1)
