"""Rows in time order, cut into blocks whose columns fit in a cache, and are never all stored."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._jax.control import scan
from .interface import Rows

_Tree = TypeVar("_Tree")
_Carry = TypeVar("_Carry")
_Found = TypeVar("_Found")

_LONGEST_BLOCK = 1024


class Timeline(NamedTuple):
    """`rows` are sorted, and lengthened to whole blocks by repeats of the last.

    Attributes:
        order: The given row at each place.
    """

    rows: Rows
    order: Int[Array, " m"]

    @staticmethod
    def of(rows: Rows, order: Array | None = None) -> "Timeline":
        count = len(rows.time)
        if order is None:
            keys = *jax.lax.stop_gradient(rows[:2]), jnp.arange(count, dtype=np.int32)
            order = jax.lax.sort(keys, num_keys=2, is_stable=True)[2]
        longer = jnp.pad(order, (0, -count % _n_blocks(count)), mode="edge")
        return Timeline(jax.tree.map(lambda x: jnp.asarray(x)[longer], rows), jnp.asarray(order))

    def arrange(self, values: Float[Array, "m ..."]) -> Array:
        spare = len(self.rows.time) - len(self.order)
        return jnp.pad(values[self.order], [(0, spare)] + [(0, 0)] * (values.ndim - 1))

    def restore(self, arranged: Array) -> Float[Array, "m ..."]:
        arranged = arranged[: len(self.order)]
        return jnp.zeros_like(arranged).at[self.order].set(arranged, unique_indices=True)


def _n_blocks(count: int) -> int:
    return -(-count // _LONGEST_BLOCK)


def in_blocks(tree: _Tree) -> _Tree:
    return jax.tree.map(
        lambda x: x.reshape(_n_blocks(len(x)), len(x) // _n_blocks(len(x)), *x.shape[1:]), tree
    )


def over_blocks(
    step: Callable[[_Carry, _Tree], tuple[_Carry, _Found]],
    start: _Carry,
    blocks: _Tree,
    reverse: bool = False,
) -> tuple[_Carry, _Found]:
    """A scan that keeps no block's columns for a gradient."""
    return scan(jax.checkpoint(step, prevent_cse=False), start, blocks, reverse=reverse)


def joined_blocks(blocks: Array) -> Array:
    return blocks.reshape(-1, *blocks.shape[2:])
