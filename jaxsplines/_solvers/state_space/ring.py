"""Joining the chunks into a ring, and closing it.

The chunks are the leaves of a binary tree, held as a heap: node i joins nodes 2i and 2i + 1. Going
up composes their stretches, and going down splits the solution, both as in `stretch.py`. Unless the
chunks number a power of two, the root starts in the middle of them, which on a ring is as good.

At the root, periodicity asks that the last state and costate be the first ones:

    [   J     (I - A)ᵀ ] [x̃]   [       η       ]
    [ I - A     -C     ] [μ] = [b - level · e₀].

The inverse of this matrix is the root's response Z. The data's least cost is misfit less the
right-hand side times the solution, and the determinant joins log_det.

With γ² > 0, the last entries of the state integrate f against the null modes. They are not
periodic: they start at zero and end as the null coefficients, on which the prior pulls with
μ = -γ² · state. So their x is dropped, and their row of the second equation gains -μ / γ².
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.arrays import joined, side_by_side
from ..._core.linalg import invert_small
from ..interface import LikelihoodTerms, shares
from .layout import MOST_LANES
from .small import Algebra
from .stretch import Ends, Response, Stretch, compose, split

_Tree = TypeVar("_Tree")


class Ring(NamedTuple):
    """A closed ring, in stored form.

    Attributes:
        nodes: The heap of stretches, or the only one.
        likelihood: Its determinant still holds that of the prior alone.
    """

    nodes: Stretch
    ends: Ends
    response: Response
    likelihood: LikelihoodTerms


def close_ring(chunks: Stretch, n_null: int, gamma2: Array | None) -> Ring:
    if chunks.level.ndim == 0:
        return close(chunks, n_null, gamma2)
    count, size = chunks.A.shape[:2]
    width, starts = _schedule(count)
    algebra = Algebra(size, (width,), is_packed=True)

    def join(heap: Stretch, start: Array) -> tuple[Stretch, None]:
        parents = compose(algebra, *algebra.load(_children(heap, start, width)), n_null)
        return _written(heap, algebra.store(parents), start), None

    heap = jax.tree.map(lambda x: jnp.concatenate([jnp.zeros_like(x), x]), chunks)
    heap = jax.lax.scan(join, heap, starts)[0]
    return close(jax.tree.map(lambda x: x[1], heap), n_null, gamma2)._replace(nodes=heap)


def open_ring(ring: Ring, n_null: int, with_response: bool) -> tuple[Ends, Response | None]:
    """The ends of every chunk."""
    root = ring.ends, ring.response if with_response else None
    if ring.nodes.level.ndim == 0:
        return root
    count, size = len(ring.nodes.A) // 2, ring.nodes.A.shape[1]
    width, starts = _schedule(count)
    algebra = Algebra(size, (width,), is_packed=True)

    def descend(heap: _Tree, start: Array) -> tuple[_Tree, None]:
        children = algebra.load(_children(ring.nodes, start, width))
        halves = algebra.store(
            split(algebra, *children, n_null, algebra.load(_read(heap, start, width)))
        )
        pairs = jax.tree.map(lambda *x: jnp.stack(x, 1).reshape(-1, *x[0].shape[1:]), *halves)
        return _written(heap, pairs, 2 * start), None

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


@jax.jit(static_argnums=1, inline=True)
def close(whole: Stretch, n_null: int, gamma2: Array | None) -> Ring:
    """Solves the root's system."""
    size, dtype = len(whole.A), whole.A.dtype
    live = size - n_null
    link = np.eye(size, live, dtype=dtype) - whole.A[:, :live]
    matrix = joined(joined(whole.J[:live, :live], link.T, 1), joined(link, -whole.C, 1))
    origin = whole.level * np.eye(size, 1, dtype=dtype)
    rhs = joined(whole.eta[:live], whole.b - origin)

    row_weight = np.ones(live + size, dtype)
    if n_null:
        # Those rows are multiplied by γ² / (1 + γ²), which keeps them finite from 0 to infinity.
        is_null, (prior, data) = np.arange(live + size) >= 2 * live, shares(gamma2)
        row_weight = jnp.where(is_null, prior, 1)
        matrix = row_weight[:, None] * matrix - data * np.diag(is_null).astype(dtype)

    natural = jax.lax.stop_gradient(_natural_scales(whole))
    columns = joined(natural[:live], 1 / natural)
    sizes = jax.lax.stop_gradient(jnp.max(jnp.abs(matrix * columns[None]), axis=1))
    rows = 1 / jnp.where(sizes > 0, sizes, 1)
    inverse, log_det = invert_small(rows[:, None] * matrix * columns[None])
    Z = columns[:, None] * inverse * (rows * row_weight)[None]
    solution = jnp.sum(Z * rhs.T, axis=1, keepdims=True)

    def padded(block: Array, columns: int = 0) -> Array:
        return jnp.pad(block, ((0, n_null), (0, columns))) if n_null else block

    likelihood = LikelihoodTerms(
        whole.log_det + log_det - jnp.sum(jnp.log(rows * columns)),
        whole.misfit - jnp.sum(rhs * solution),
    )
    response = Response(padded(Z[:live, :live], n_null), padded(Z[:live, live:]), Z[live:, live:])
    return Ring(
        whole, Ends(padded(solution[:live]) + origin, solution[live:]), response, likelihood
    )


def _natural_scales(whole: Stretch) -> Float[Array, " n"]:
    """The sizes of the states, and so of the costates, at which J and C weigh the same."""
    information, spread = (
        side_by_side([m[i, i] for i in range(len(m))]) for m in (whole.J, whole.C)
    )
    tiny = np.finfo(spread.dtype).tiny
    spread = jnp.where(spread > tiny, spread, 1)
    return jnp.sqrt(
        jnp.sqrt(spread) / jnp.sqrt(jnp.where(information > tiny, information, 1 / spread))
    )
