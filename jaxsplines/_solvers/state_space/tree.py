"""The chunks' elements combined in a binary tree, by the two sweeps of Blelloch's parallel scan.

The chunks are the leaves, and the tree is held as a heap: node i has the children 2i and 2i + 1.
The up-sweep composes elements, `periodic.py` solves the root, and the down-sweep splits that
solution, as in `elements.py`. Unless the number of chunks is a power of two, the root's arc starts
in the middle of them, which on a circle makes no difference.
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from ..._jax.control import scan
from .elements import EndpointJacobian, Endpoints, FilterElement, compose, split
from .periodic import PeriodicSolution, solve_periodic
from .small import Algebra

_Tree = TypeVar("_Tree")


class ElementTree(NamedTuple):
    """The heap of elements, in stored form (see `Algebra.store`), and the solution at its root."""

    nodes: FilterElement
    periodic: PeriodicSolution


def up_sweep(
    chunks: FilterElement, n_null: int, gamma2: Array | None, max_lanes: int
) -> ElementTree:
    """Composes the chunks' elements, at most `max_lanes` pairs at a time, and solves the root."""
    count, size = chunks.A.shape[:2]
    width, starts = _schedule(count, max_lanes)
    algebra = Algebra(size, (width,), is_packed=True)

    def compose_level(state: PyTree, starts: PyTree) -> tuple[PyTree, None]:
        parents = compose(algebra, *algebra.load(_pairs(state[1])), n_null)
        heap = _written(state[0], algebra.store(parents), starts[0])
        # Read the next children only after writing the parents, or XLA would copy the heap.
        return (heap, _read(heap, 2 * starts[1], 2 * width)), None

    heap = jax.tree.map(lambda x: jnp.concatenate([jnp.zeros_like(x), x]), chunks)
    first = heap, _read(heap, 2 * int(starts[0]), 2 * width)
    heap = scan(compose_level, first, (starts, np.roll(starts, -1)))[0][0]
    single = Algebra(size, ())
    root = single.load(jax.tree.map(lambda x: x[1], heap))
    return ElementTree(heap, single.store(solve_periodic(single, root, n_null, gamma2)))


def down_sweep(
    tree: ElementTree, n_null: int, with_sensitivity: bool, max_lanes: int
) -> tuple[Endpoints, EndpointJacobian | None]:
    """The endpoints of every chunk, and their sensitivity if it is asked for."""
    count, size = len(tree.nodes.A) // 2, tree.nodes.A.shape[1]
    width, starts = _schedule(count, max_lanes)
    algebra = Algebra(size, (width,), is_packed=True)

    def split_level(state: PyTree, starts: PyTree) -> tuple[PyTree, None]:
        children = algebra.load(_pairs(_read(tree.nodes, 2 * starts[0], 2 * width)))
        halves = algebra.store(split(algebra, *children, n_null, algebra.load(state[1])))
        both = jax.tree.map(lambda *x: jnp.stack(x, 1).reshape(-1, *x[0].shape[1:]), *halves)
        heap = _written(state[0], both, 2 * starts[0])
        return (heap, _read(heap, starts[1], width)), None

    (x, mu), Z, _ = tree.periodic
    x += tree.nodes.level[1] * np.eye(size, 1, dtype=x.dtype)
    root = Endpoints(x, mu), Z if with_sensitivity else None
    first = (
        jax.tree.map(lambda x, n=n: jnp.broadcast_to(x, (n, *x.shape)), root)
        for n in (2 * count, width)
    )
    heap = scan(split_level, tuple(first), (starts, np.roll(starts, 1)), reverse=True)[0][0]
    return jax.tree.map(lambda x: x[count:], heap)


def _schedule(count: int, max_lanes: int) -> tuple[int, Int[np.ndarray, " step"]]:
    """How many nodes one step of the up-sweep computes, and the first node of each step.

    All steps have one shape, so that they compile once. The last steps therefore compute all the
    top levels, and after each of them one more level is correct.
    """
    levels = min(count // 2, max_lanes).bit_length() - 1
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


def _pairs(children: FilterElement) -> tuple[FilterElement, FilterElement]:
    both = jax.tree.map(lambda x: x.reshape(-1, 2, *x.shape[1:]), children)
    return jax.tree.map(lambda x: x[:, 0], both), jax.tree.map(lambda x: x[:, 1], both)
