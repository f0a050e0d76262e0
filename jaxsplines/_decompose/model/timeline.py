"""Rows sorted by time and cut into blocks, so that only one block's columns exist at a time."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from ..._jax.control import scan
from .interface import Rows

_Tree = TypeVar("_Tree")
_Carry = TypeVar("_Carry")
_Output = TypeVar("_Output")

# This many rows of a few hundred columns fit in a CPU's cache, and make a matrix product efficient.
_LONGEST_BLOCK = 1024


class Timeline(NamedTuple):
    """The rows in the order in which the Kalman filter visits them.

    Attributes:
        rows: Sorted by time, and padded to whole blocks with repeats of the last.
        order: The index of each sorted row among those that were given.
    """

    rows: Rows
    order: Int[Array, " m"]

    @staticmethod
    def of(rows: Rows, order: Array | None = None) -> "Timeline":
        count = len(rows.time)
        if order is None:
            keys = *jax.lax.stop_gradient(rows[:2]), jnp.arange(count, dtype=np.int32)
            order = jax.lax.sort(keys, num_keys=2, is_stable=True)[2]
        padded = jnp.pad(order, (0, -count % _n_blocks(count)), mode="edge")
        return Timeline(jax.tree.map(lambda x: jnp.asarray(x)[padded], rows), jnp.asarray(order))

    def arrange(self, values: Shaped[Array, "m ..."]) -> Array:
        """From the given order to time order, with zeros in the padding."""
        n_padding = len(self.rows.time) - len(self.order)
        return jnp.pad(values[self.order], [(0, n_padding)] + [(0, 0)] * (values.ndim - 1))

    def restore(self, arranged: Array) -> Float[Array, "m ..."]:
        arranged = arranged[: len(self.order)]
        return jnp.zeros_like(arranged).at[self.order].set(arranged, unique_indices=True)


def _n_blocks(count: int) -> int:
    return -(-count // _LONGEST_BLOCK)


def split_blocks(tree: _Tree) -> _Tree:
    """Reshapes each array's rows into blocks of equal length."""
    return jax.tree.map(
        lambda x: x.reshape(_n_blocks(len(x)), len(x) // _n_blocks(len(x)), *x.shape[1:]), tree
    )


def scan_blocks(
    step: Callable[[_Carry, _Tree], tuple[_Carry, _Output]],
    start: _Carry,
    blocks: _Tree,
    reverse: bool = False,
) -> tuple[_Carry, _Output]:
    """A scan whose gradient recomputes each block's columns, and does not store them."""
    return scan(jax.checkpoint(step, prevent_cse=False), start, blocks, reverse=reverse)


def join_blocks(blocks: Array) -> Array:
    return blocks.reshape(-1, *blocks.shape[2:])
