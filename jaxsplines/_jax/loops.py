"""Loops over the rows of arrays: in chunks, to bound memory, or for a traced number of rows."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PyTree

from .arrays import Leaf
from .control import fori_loop, scan

_Rows = TypeVar("_Rows")
_Carry = TypeVar("_Carry")
_Outputs = TypeVar("_Outputs")

# The most numbers in a chunk's intermediate array: 16 MiB in float64, which bounds memory, and is
# enough work to make the overhead of the loop negligible.
ENTRIES_AT_ONCE = 2**21


def in_chunks(function: Callable[[_Rows], _Outputs], rows: _Rows, width: int) -> _Outputs:
    """`function(rows)` by chunks of rows, where each row needs `width` numbers of memory."""
    count = len(jax.tree.leaves(rows)[0])
    chunk = max(1, ENTRIES_AT_ONCE // max(width, 1))
    if count <= chunk:
        return function(rows)
    result = jax.lax.map(jax.checkpoint(function), in_equal_chunks(rows, chunk, "edge"))
    return jax.tree.map(lambda x: x.reshape(len(x) * x.shape[1], *x.shape[2:])[:count], result)


def in_equal_chunks(rows: _Rows, max_rows: int, mode: str = "constant") -> _Rows:
    """Each leaf cut into chunks of at most `max_rows`, of which the last is padded by `mode`."""
    count = len(jax.tree.leaves(rows)[0])
    n_chunks = -(-count // max(max_rows, 1))
    chunk = -(-count // n_chunks)

    def split(leaf: Array) -> Array:
        widths = [(0, n_chunks * chunk - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, widths, mode).reshape(n_chunks, chunk, *leaf.shape[1:])

    return jax.tree.map(split, rows)


def sum_in_chunks(function: Callable[[_Rows], Array], rows: _Rows, max_rows: int) -> Array:
    """`function(rows)`, which is a sum over rows, by chunks of at most `max_rows`.

    Rows of zeros must add nothing to the sum.
    """
    if len(jax.tree.leaves(rows)[0]) <= max(max_rows, 1):
        return function(rows)
    return sum_over(function, in_equal_chunks(rows, max_rows))


def sum_over(function: Callable[[_Rows], Array], items: _Rows) -> Array:
    """The sum of `function` over the first axis of `items`, with one term in memory at a time."""
    term = jax.eval_shape(function, jax.tree.map(lambda leaf: leaf[0], items))

    def add(total: Array, item: _Rows) -> tuple[Array, None]:
        return total + jax.checkpoint(function)(item), None

    return scan(add, jnp.zeros(term.shape, term.dtype), items)[0]


def zeros_like_result(function: Callable[..., _Outputs], *arguments: PyTree) -> _Outputs:
    """Zeros shaped like `function(*arguments)`. A later call of a jitted one reuses this trace."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda leaf: jax.lax.full(leaf.shape, 0, leaf.dtype), shapes)


def scan_first(
    count: Int[Array, ""] | None,
    step: Callable[[_Carry, _Rows], tuple[_Carry, _Outputs]],
    start: _Carry,
    rows: _Rows,
    reverse: bool = False,
) -> tuple[_Carry, _Outputs]:
    """`jax.lax.scan` over the first `count` rows, or all if it is None. Other outputs are zero.

    A traced count lets one program serve every length, but it has no reverse-mode derivative.
    """
    if count is None:
        return scan(step, start, rows, reverse=reverse)
    step, length = jax.jit(step, inline=True), len(jax.tree.leaves(rows)[0])

    def advance(iteration: Array, state: tuple[_Carry, _Outputs]) -> tuple[_Carry, _Outputs]:
        index = count - 1 - iteration if reverse else iteration
        # The barrier has each array read once. XLA would otherwise fuse the reads into every
        # output, and then, as of JAX 0.12.2, not compile the loop into one kernel.
        row = jax.lax.optimization_barrier(row_of(rows, index))
        carry, output = step(state[0], row)
        return carry, with_row(state[1], output, index)

    shapes = jax.eval_shape(step, start, row_of(rows, count))[1]
    outputs = jax.tree.map(lambda leaf: jax.lax.full((length, *leaf.shape), 0, leaf.dtype), shapes)
    return fori_loop(np.int32(0), count, advance, (start, outputs))


def last_index_where(
    holds: Callable[[Int[Array, "*q"]], Bool[Array, "*q"]], count: int, shape: tuple[int, ...]
) -> Int[Array, "*q"]:
    """For each query, the last index below `count` at which a condition holds, or else 0.

    The condition must hold up to some index and no further. This is a bisection with one array.
    """
    bits = count.bit_length()

    def narrow(n_steps: Array, low: Array) -> Array:
        trial = jnp.minimum(low + (np.int32(1 << (bits - 1)) >> n_steps), count - 1)
        return jnp.where(holds(trial), trial, low)

    return fori_loop(np.int32(0), np.int32(bits), narrow, jnp.zeros(shape, np.int32))


def take(tree: _Rows, index: Leaf) -> _Rows:
    """These rows of each leaf. The indices must be in range, and not negative."""

    def of_leaf(x: Leaf) -> Array:
        return jnp.asarray(x).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)

    return jax.tree.map(of_leaf, tree)


def row_of(tree: _Rows, index: Array) -> _Rows:
    """Row `index` of each leaf. The index must not be negative."""
    return jax.tree.map(
        lambda x: jax.lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False),
        tree,
    )


def with_row(tree: _Rows, row: _Rows, index: Array) -> _Rows:
    """The tree with row `index` of each leaf replaced. The index must not be negative."""
    return jax.tree.map(
        lambda x, new: jax.lax.dynamic_update_index_in_dim(
            x, new, index, 0, allow_negative_indices=False
        ),
        tree,
        row,
    )
