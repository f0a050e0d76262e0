"""The compiled program of one chunk, which is kept while its function lives and is unchanged."""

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

MEMBERS = PartitionSpec("members")
_MOST_KEPT = 8


class _Kept(NamedTuple):
    owner: weakref.ref
    jaxpr: Jaxpr
    mesh: Mesh
    compiled: jax.stages.Wrapped


_kept: list[_Kept] = []


def program_for(fn: Callable[..., PyTree], jaxpr: Jaxpr, mesh: Mesh) -> jax.stages.Wrapped:
    """`program` of what `fn` has just been traced to, or an earlier one that does the same."""
    for kept in tuple(_kept):
        if kept.mesh == mesh and has_same_steps(kept.jaxpr, jaxpr):
            return kept.compiled
    compiled = program(jaxpr, mesh)
    # A bound method is made anew for each call. Some callables take no weak reference.
    with contextlib.suppress(TypeError):
        owner = weakref.ref(getattr(fn, "__self__", fn), _forget)
        _kept[:] = [_Kept(owner, jaxpr, mesh, compiled), *_kept][:_MOST_KEPT]
    return compiled


def _forget(owner: weakref.ref, kept: list[_Kept] = _kept) -> None:
    kept[:] = [entry for entry in kept if entry.owner is not owner]


def program(jaxpr: Jaxpr, mesh: Mesh) -> jax.stages.Wrapped:
    """A function of two lists: the arrays that all members share, and a chunk of the others."""

    def one(shared: list[Array], member: list[Array]) -> list[ArrayLike]:
        return jax.core.eval_jaxpr(jaxpr, [], *shared, *member)

    batched = jax.vmap(one, (None, 0))
    if mesh.size > 1:
        # Left to partition a loop itself, the compiler has all devices agree on when it ends.
        batched = jax.shard_map(
            batched,
            mesh=mesh,
            in_specs=(PartitionSpec(), MEMBERS),
            out_specs=MEMBERS,
            check_vma=False,
        )
    return jax.jit(batched, out_shardings=NamedSharding(mesh, MEMBERS))


def largest_array(jaxpr: Jaxpr, share: int) -> int:
    """The size of the largest array that has an axis of this many members."""
    shapes = (getattr(x.aval, "shape", ()) for step in equations(jaxpr) for x in step.outvars)
    return max((math.prod(shape) for shape in shapes if share in shape), default=1)
