"""Small matrices whose entries are arrays: one matrix for each lane, all handled at once.

`Unrolled` spells every product out and skips the entries known to be 0 or 1, which is fastest for
the smallest states. `Packed` keeps one array, so that compile time does not grow with the state.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from ..._core.arrays import as_real

_LARGEST_UNROLLED = 3


def _is_constant(entry: Any, value: int) -> bool:
    return isinstance(entry, int) and entry == value


def times(a: Any, b: Any) -> Any:
    if _is_constant(a, 0) or _is_constant(b, 0):
        return 0
    return b if _is_constant(a, 1) else a if _is_constant(b, 1) else a * b


def _plus(a: Any, b: Any) -> Any:
    return b if _is_constant(a, 0) else a if _is_constant(b, 0) else a + b


def _minus(a: Any, b: Any) -> Any:
    return a if _is_constant(b, 0) else -b if _is_constant(a, 0) else a - b


@jax.tree_util.register_pytree_node_class
class Unrolled:
    def __init__(self, rows: Sequence[Sequence[Any]], is_symmetric: bool = False):
        self.rows = [list(row) for row in rows]
        self.is_symmetric = is_symmetric

    @staticmethod
    def of(rows: Sequence[Sequence[Any]], rank: int) -> "Unrolled":
        return Unrolled(rows)

    @staticmethod
    def from_array(array: Any) -> "Unrolled":
        return Unrolled([[array[i, j] for j in range(array.shape[1])] for i in range(len(array))])

    def tree_flatten(self) -> tuple[list[Any], Any]:
        """Known entries are structure, so that they stay known inside a loop."""
        shape = len(self.rows), len(self.rows[0])
        stored = [self[index] for index in _stored(shape, self.is_symmetric)]
        known = tuple(entry if type(entry) is int else None for entry in stored)
        arrays = [entry for entry in stored if type(entry) is not int]
        return arrays, (shape, self.is_symmetric, known)

    @classmethod
    def tree_unflatten(cls, static: Any, arrays: Sequence[Any]) -> "Unrolled":
        (n, m), is_symmetric, known = static
        rest = iter(arrays)
        entries = [next(rest) if entry is None else entry for entry in known]
        stored = dict(zip(_stored((n, m), is_symmetric), entries, strict=True))
        rows = [
            [stored[(i, j) if (i, j) in stored else (j, i)] for j in range(m)] for i in range(n)
        ]
        return cls(rows, is_symmetric)

    def __getitem__(self, index: tuple[int, int]) -> Any:
        return self.rows[index[0]][index[1]]

    def _combine(self, other: "Unrolled", function: Callable[[Any, Any], Any]) -> "Unrolled":
        return Unrolled(
            [list(map(function, a, b)) for a, b in zip(self.rows, other.rows, strict=True)]
        )

    def __add__(self, other: "Unrolled") -> "Unrolled":
        return self._combine(other, _plus)

    def __sub__(self, other: "Unrolled") -> "Unrolled":
        return self._combine(other, _minus)

    def __mul__(self, scalar: Any) -> "Unrolled":
        return Unrolled([[times(entry, scalar) for entry in row] for row in self.rows])

    def __matmul__(self, other: "Unrolled") -> "Unrolled":
        columns = other.T.rows
        return Unrolled(
            [[functools.reduce(_plus, map(times, row, c)) for c in columns] for row in self.rows]
        )

    @property
    def T(self) -> "Unrolled":
        return Unrolled(list(zip(*self.rows, strict=True)))

    def symmetric(self) -> "Unrolled":
        """The matrix with its upper triangle mirrored, and stored once."""
        span = range(len(self.rows))
        return Unrolled([[self[min(i, j), max(i, j)] for j in span] for i in span], True)

    def filled(self, lanes: tuple[int, ...], columns: int | None = None) -> "Unrolled":
        """The first columns' entries as full arrays, as the carry of a loop needs."""

        def fill(j: int, entry: Any) -> Any:
            stays = columns is not None and j >= columns and type(entry) is int
            return entry if stays else jnp.broadcast_to(as_real(entry), lanes)

        rows = [[fill(j, entry) for j, entry in enumerate(row)] for row in self.rows]
        return Unrolled(rows, self.is_symmetric)

    def to_array(self, lanes: tuple[int, ...]) -> jax.Array:
        return jnp.stack([jnp.stack(row) for row in self.filled(lanes).rows])


def _stored(shape: tuple[int, int], is_symmetric: bool) -> list[tuple[int, int]]:
    return [(i, j) for i in range(shape[0]) for j in range(i if is_symmetric else 0, shape[1])]


@jax.tree_util.register_pytree_node_class
class Packed:
    def __init__(self, array: Any):
        self.array = array

    @staticmethod
    def of(rows: Sequence[Sequence[Any]], rank: int) -> "Packed":
        lanes = jnp.broadcast_shapes(
            (1,) * rank, *(jnp.shape(entry) for row in rows for entry in row)
        )
        return Packed(Unrolled(rows).to_array(lanes))

    @staticmethod
    def from_array(array: Any) -> "Packed":
        return Packed(array)

    def tree_flatten(self) -> tuple[list[Any], None]:
        return [self.array], None

    @classmethod
    def tree_unflatten(cls, static: None, entries: Sequence[Any]) -> "Packed":
        return cls(entries[0])

    def __getitem__(self, index: tuple[int, int]) -> Any:
        return self.array[index]

    def __add__(self, other: "Packed") -> "Packed":
        return Packed(self.array + other.array)

    def __sub__(self, other: "Packed") -> "Packed":
        return Packed(self.array - other.array)

    def __mul__(self, scalar: Any) -> "Packed":
        return Packed(
            self.array
            * jnp.broadcast_to(
                scalar, (1,) * (self.array.ndim - jnp.ndim(scalar)) + jnp.shape(scalar)
            )
        )

    def __matmul__(self, other: "Packed") -> "Packed":
        terms = (self.array[:, k, None] * other.array[None, k] for k in range(len(other.array)))
        return Packed(functools.reduce(operator.add, terms))

    @property
    def T(self) -> "Packed":
        return Packed(jnp.swapaxes(self.array, 0, 1))

    def symmetric(self) -> "Packed":
        row, column = (jax.lax.broadcasted_iota("int32", self.array.shape, axis) for axis in (0, 1))
        return Packed(jnp.where(row <= column, self.array, self.T.array))

    def filled(self, lanes: tuple[int, ...], columns: int | None = None) -> "Packed":
        return Packed(self.to_array(lanes))

    def to_array(self, lanes: tuple[int, ...]) -> jax.Array:
        return jnp.broadcast_to(self.array, (*self.array.shape[:2], *lanes))


# Either kind; the two are never mixed.
Matrix = Any


class Algebra:
    """Makes the matrices of a state of some size, for lanes of some shape."""

    def __init__(self, size: int, lanes: tuple[int, ...], is_packed: bool = False):
        self.size, self.lanes = size, lanes
        self.kind = Packed if is_packed or size > _LARGEST_UNROLLED else Unrolled

    def matrix(self, entry: Callable[[int, int], Any], columns: int | None = None) -> Matrix:
        rows = [[entry(i, j) for j in range(columns or self.size)] for i in range(self.size)]
        return self.kind.of(rows, len(self.lanes))

    def vector(self, entry: Callable[[int], Any]) -> Matrix:
        return self.matrix(lambda i, _: entry(i), 1)

    def identity(self) -> Matrix:
        return self.matrix(lambda i, j: int(i == j))

    def zeros(self, columns: int | None = None) -> Matrix:
        return self.matrix(lambda i, j: 0, columns)

    def from_array(self, array: Any) -> Matrix:
        return self.kind.from_array(array)


def dot(a: Matrix, b: Matrix) -> Any:
    return (a.T @ b)[0, 0]
