"""Loops over the rows of arrays, in bounded memory or of a length that is a value."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from .control import fori_loop, scan

_Rows = TypeVar("_Rows")
_Carry = TypeVar("_Carry")
_Found = TypeVar("_Found")
ENTRIES_AT_ONCE = 2**21


def in_chunks(function: Callable[[_Rows], _Found], rows: _Rows, width: int) -> _Found:
    """`function(rows)` a few rows at a time, where each row needs `width` numbers of memory."""
    count = len(jax.tree.leaves(rows)[0])
    chunk = max(1, ENTRIES_AT_ONCE // max(width, 1))
    if count <= chunk:
        return function(rows)
    n_chunks = -(-count // chunk)
    chunk = -(-count // n_chunks)

    def split(leaf: Array) -> Array:
        widths = [(0, n_chunks * chunk - count)] + [(0, 0)] * (leaf.ndim - 1)
        return jnp.pad(leaf, widths, mode="edge").reshape(n_chunks, chunk, *leaf.shape[1:])

    result = jax.lax.map(jax.checkpoint(function), jax.tree.map(split, rows))
    return jax.tree.map(lambda x: x.reshape(n_chunks * chunk, *x.shape[2:])[:count], result)


def sum_in_chunks(function: Callable[[_Rows], Array], rows: _Rows, most: int) -> Array:
    """`function(rows)` for a sum over rows, to which rows of zeros add nothing."""
    count = len(jax.tree.leaves(rows)[0])
    n_chunks = -(-count // max(most, 1))
    if n_chunks == 1:
        return function(rows)
    chunk = -(-count // n_chunks)
    chunks = jax.tree.map(
        lambda leaf: jnp.pad(leaf, (0, n_chunks * chunk - count)).reshape(n_chunks, chunk), rows
    )
    return sum_over(function, chunks)


def sum_over(function: Callable[[_Rows], Array], items: _Rows) -> Array:
    """The sum of `function` over the first axis, one term at a time."""
    term = jax.eval_shape(function, jax.tree.map(lambda leaf: leaf[0], items))

    def add(total: Array, item: _Rows) -> tuple[Array, None]:
        return total + jax.checkpoint(function)(item), None

    return scan(add, jnp.zeros(term.shape, term.dtype), items)[0]


def zeros_like_result(function: Callable[..., _Found], *arguments: PyTree) -> _Found:
    """Zeros shaped like what a function returns. If it is jitted, its trace is kept for its use."""
    shapes = jax.eval_shape(function, *arguments)
    return jax.tree.map(lambda leaf: jax.lax.full(leaf.shape, 0, leaf.dtype), shapes)


def scan_first(
    count: Int[Array, ""] | None,
    step: Callable[[_Carry, _Rows], tuple[_Carry, _Found]],
    start: _Carry,
    rows: _Rows,
    reverse: bool = False,
) -> tuple[_Carry, _Found]:
    """`jax.lax.scan` over the first `count` rows, or over all if it is None. The others get zeros.

    With a count, one program serves every length, but it has no reverse-mode derivative.
    """
    if count is None:
        return scan(step, start, rows, reverse=reverse)
    step, length = jax.jit(step, inline=True), len(jax.tree.leaves(rows)[0])

    def advance(done: Array, state: tuple[_Carry, _Found]) -> tuple[_Carry, _Found]:
        index = count - 1 - done if reverse else done
        carry, found = step(state[0], row_of(rows, index))
        return carry, with_row(state[1], found, index)

    shapes = jax.eval_shape(step, start, row_of(rows, count))[1]
    empty = jax.tree.map(lambda leaf: jax.lax.full((length, *leaf.shape), 0, leaf.dtype), shapes)
    return fori_loop(np.int32(0), count, advance, (start, empty))


def row_of(tree: _Rows, index: Array) -> _Rows:
    return jax.tree.map(
        lambda x: jax.lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False),
        tree,
    )


def with_row(tree: _Rows, row: _Rows, index: Array) -> _Rows:
    return jax.tree.map(
        lambda x, new: jax.lax.dynamic_update_index_in_dim(
            x, new, index, 0, allow_negative_indices=False
        ),
        tree,
        row,
    )
