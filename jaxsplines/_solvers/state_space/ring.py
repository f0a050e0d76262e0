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

from ..._jax.control import scan
from .closure import Closure, close
from .small import Algebra
from .stretch import Ends, Response, Stretch, compose, split

_Tree = TypeVar("_Tree")


class Ring(NamedTuple):
    """The heap of stretches, in stored form, and the solution at its root."""

    nodes: Stretch
    closure: Closure


def close_ring(chunks: Stretch, n_null: int, gamma2: Array | None, most_lanes: int) -> Ring:
    count, size = chunks.A.shape[:2]
    width, starts = _schedule(count, most_lanes)
    algebra = Algebra(size, (width,), is_packed=True)

    def join(state: PyTree, starts: PyTree) -> tuple[PyTree, None]:
        parents = compose(algebra, *algebra.load(_pairs(state[1])), n_null)
        heap = _written(state[0], algebra.store(parents), starts[0])
        # Were the next children read before the parents are written, XLA would copy the heap.
        return (heap, _read(heap, 2 * starts[1], 2 * width)), None

    heap = jax.tree.map(lambda x: jnp.concatenate([jnp.zeros_like(x), x]), chunks)
    first = heap, _read(heap, 2 * int(starts[0]), 2 * width)
    heap = scan(join, first, (starts, np.roll(starts, -1)))[0][0]
    single = Algebra(size, ())
    root = single.load(jax.tree.map(lambda x: x[1], heap))
    return Ring(heap, single.store(close(single, root, n_null, gamma2)))


def open_ring(
    ring: Ring, n_null: int, with_response: bool, most_lanes: int
) -> tuple[Ends, Response | None]:
    """The ends of every chunk."""
    count, size = len(ring.nodes.A) // 2, ring.nodes.A.shape[1]
    width, starts = _schedule(count, most_lanes)
    algebra = Algebra(size, (width,), is_packed=True)

    def descend(state: PyTree, starts: PyTree) -> tuple[PyTree, None]:
        children = algebra.load(_pairs(_read(ring.nodes, 2 * starts[0], 2 * width)))
        halves = algebra.store(split(algebra, *children, n_null, algebra.load(state[1])))
        both = jax.tree.map(lambda *x: jnp.stack(x, 1).reshape(-1, *x[0].shape[1:]), *halves)
        heap = _written(state[0], both, 2 * starts[0])
        return (heap, _read(heap, starts[1], width)), None

    (x, mu), Z, _ = ring.closure
    x += ring.nodes.level[1] * np.eye(size, 1, dtype=x.dtype)
    root = Ends(x, mu), Z if with_response else None
    first = (
        jax.tree.map(lambda x, n=n: jnp.broadcast_to(x, (n, *x.shape)), root)
        for n in (2 * count, width)
    )
    heap = scan(descend, tuple(first), (starts, np.roll(starts, 1)), reverse=True)[0][0]
    return jax.tree.map(lambda x: x[count:], heap)


def _schedule(count: int, most_lanes: int) -> tuple[int, Int[np.ndarray, " trip"]]:
    """How many nodes a trip up the tree makes, and the first of them in each trip.

    All trips have one shape, so that they compile once. The top levels are made again and again,
    and each time one more of them is right.
    """
    levels = min(count // 2, most_lanes).bit_length() - 1
    width = 1 << levels
    starts = [*range(count - width, width, -width), width, *[1] * levels]
    return width, np.array(starts, np.int32)


def _read(heap: _Tree, start: Array | int, count: int) -> _Tree:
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


def _pairs(children: Stretch) -> tuple[Stretch, Stretch]:
    both = jax.tree.map(lambda x: x.reshape(-1, 2, *x.shape[1:]), children)
    return jax.tree.map(lambda x: x[:, 0], both), jax.tree.map(lambda x: x[:, 1], both)
