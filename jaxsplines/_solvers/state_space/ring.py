"""Joining the chunks into a ring, and closing it.

The chunks are the leaves of a binary tree, held as a heap: node i joins nodes 2i and 2i + 1. Going
up composes their stretches, and going down splits the solution, both as in `stretch.py`. Unless the
chunks number a power of two, the root starts in the middle of them, which on a ring is as good.
`closure.py` solves the root.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .closure import Closure, close
from .layout import MOST_LANES
from .small import Algebra
from .stretch import Ends, Response, Stretch, compose, split

_Tree = TypeVar("_Tree")


class Ring(NamedTuple):
    """The heap of stretches, in stored form, and the solution at its root."""

    nodes: Stretch
    closure: Closure


def close_ring(chunks: Stretch, n_null: int, gamma2: Array | None) -> Ring:
    count, size = chunks.A.shape[:2]
    width, starts = _schedule(count)
    algebra = Algebra(size, (width,), is_packed=True)

    def join(heap: Stretch, start: Array) -> tuple[Stretch, None]:
        parents = compose(algebra, *algebra.load(_children(heap, start, width)), n_null)
        return _written(heap, algebra.store(parents), start), None

    heap = jax.tree.map(lambda x: jnp.concatenate([jnp.zeros_like(x), x]), chunks)
    heap = jax.lax.scan(join, heap, starts)[0]
    single = Algebra(size, ())
    root = single.load(jax.tree.map(lambda x: x[1], heap))
    return Ring(heap, single.store(close(single, root, n_null, gamma2)))


def open_ring(ring: Ring, n_null: int, with_response: bool) -> tuple[Ends, Response | None]:
    """The ends of every chunk."""
    count, size = len(ring.nodes.A) // 2, ring.nodes.A.shape[1]
    width, starts = _schedule(count)
    algebra = Algebra(size, (width,), is_packed=True)

    def descend(heap: PyTree, start: Array) -> tuple[PyTree, None]:
        children = algebra.load(_children(ring.nodes, start, width))
        halves = algebra.store(
            split(algebra, *children, n_null, algebra.load(_read(heap, start, width)))
        )
        pairs = jax.tree.map(lambda *x: jnp.stack(x, 1).reshape(-1, *x[0].shape[1:]), *halves)
        return _written(heap, pairs, 2 * start), None

    (x, mu), Z, _ = ring.closure
    x += ring.nodes.level[1] * np.eye(size, 1, dtype=x.dtype)
    root = Ends(x, mu), Z if with_response else None
    heap = jax.tree.map(lambda x: jnp.broadcast_to(x, (2 * count, *x.shape)), root)
    return jax.tree.map(lambda x: x[count:], jax.lax.scan(descend, heap, starts, reverse=True)[0])


def _schedule(count: int) -> tuple[int, Int[Array, " trip"]]:
    """How many nodes a trip up the tree makes, and the first of them in each trip.

    All trips have one shape, so that they compile once. The top levels are made again and again,
    and each time one more of them is right.
    """
    levels = min(count // 2, MOST_LANES).bit_length() - 1
    width = 1 << levels
    starts = [*range(count - width, width, -width), width, *[1] * levels]
    return width, jnp.asarray(np.array(starts, np.int32))


def _read(heap: _Tree, start: Array, count: int) -> _Tree:
    return jax.tree.map(
        lambda x: jax.lax.dynamic_slice_in_dim(x, start, count, allow_negative_indices=False), heap
    )


def _written(heap: _Tree, nodes: _Tree, start: Array) -> _Tree:
    return jax.tree.map(
        lambda x, new: jax.lax.dynamic_update_slice_in_dim(
            x, new, start, 0, allow_negative_indices=False
        ),
        heap,
        nodes,
    )


def _children(heap: Stretch, start: Array, count: int) -> tuple[Stretch, Stretch]:
    both = jax.tree.map(
        lambda x: x.reshape(count, 2, *x.shape[1:]), _read(heap, 2 * start, 2 * count)
    )
    return jax.tree.map(lambda x: x[:, 0], both), jax.tree.map(lambda x: x[:, 1], both)
