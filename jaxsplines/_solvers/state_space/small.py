"""Batches of small matrices, stored with the batch's axes last so that arithmetic vectorises.

A *lane* is one member of the batch, such as one of the chunks of data that are filtered in
parallel, and `lanes` is the batch's shape. There are two representations with the same methods:

- `Unrolled` holds each entry as its own array, and skips the entries known to be 0 or 1. It runs
  fastest, but an n × n product traces n³ operations.
- `Packed` holds one array of shape `(rows, columns, *lanes)`, and a product traces n operations.

`Algebra` chooses between them by the size of the state.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
from jaxtyping import Array, PyTree

from ..._jax.arrays import as_real, real_dtype

# The largest state that uses `Unrolled`. Past it, the n³ operations take too long to compile.
_LARGEST_UNROLLED = 3
# These releases miscompile `A @ B + B` on the CPU if the product is written as a sum over an axis:
# they write the result over B while they still read it. `tests/releases` has the details.
_MISCOMPILES_SUMS = (0, 10, 2) <= jaxlib.version.__version_info__ < (0, 12, 1)

# An array with a number for each lane, or a plain 0 or 1 that is known to be the same in all.
Entry = Any
_Tree = TypeVar("_Tree")


def _is_constant(entry: Entry, value: int) -> bool:
    return isinstance(entry, int) and entry == value


def times(a: Entry, b: Entry) -> Entry:
    """The product of two entries, which traces nothing if either is a known 0 or 1."""
    if _is_constant(a, 0) or _is_constant(b, 0):
        return 0
    return b if _is_constant(a, 1) else a if _is_constant(b, 1) else a * b


def _plus(a: Entry, b: Entry) -> Entry:
    return b if _is_constant(a, 0) else a if _is_constant(b, 0) else a + b


def _minus(a: Entry, b: Entry) -> Entry:
    return a if _is_constant(b, 0) else -b if _is_constant(a, 0) else a - b


@jax.tree_util.register_pytree_node_class
class Unrolled:
    """A matrix as a list of rows of entries. A symmetric one stores only its upper triangle."""

    def __init__(self, rows: Sequence[Sequence[Entry]], is_symmetric: bool = False):
        self.rows = [list(row) for row in rows]
        self.is_symmetric = is_symmetric

    @staticmethod
    def of(rows: Sequence[Sequence[Entry]], rank: int) -> "Unrolled":
        return Unrolled(rows)

    @staticmethod
    def from_array(array: Array) -> "Unrolled":
        return Unrolled([[array[i, j] for j in range(array.shape[1])] for i in range(len(array))])

    def tree_flatten(self) -> tuple[list[Entry], PyTree]:
        """The known 0s and 1s are static, so that they are still known inside a loop."""
        shape = len(self.rows), len(self.rows[0])
        stored = [self[index] for index in _stored_indices(shape, self.is_symmetric)]
        known = tuple(entry if type(entry) is int else None for entry in stored)
        arrays = [entry for entry in stored if type(entry) is not int]
        return arrays, (shape, self.is_symmetric, known)

    @classmethod
    def tree_unflatten(cls, static: PyTree, arrays: Sequence[Entry]) -> "Unrolled":
        (n, m), is_symmetric, known = static
        remaining = iter(arrays)
        entries = [next(remaining) if entry is None else entry for entry in known]
        stored = dict(zip(_stored_indices((n, m), is_symmetric), entries, strict=True))
        rows = [
            [stored[(i, j) if (i, j) in stored else (j, i)] for j in range(m)] for i in range(n)
        ]
        return cls(rows, is_symmetric)

    def __getitem__(self, index: tuple[int, int]) -> Entry:
        return self.rows[index[0]][index[1]]

    def _combine(self, other: "Unrolled", function: Callable[[Entry, Entry], Entry]) -> "Unrolled":
        return Unrolled(
            [list(map(function, a, b)) for a, b in zip(self.rows, other.rows, strict=True)]
        )

    def __add__(self, other: "Unrolled") -> "Unrolled":
        return self._combine(other, _plus)

    def __sub__(self, other: "Unrolled") -> "Unrolled":
        return self._combine(other, _minus)

    def __mul__(self, scalar: Entry | float) -> "Unrolled":
        return Unrolled([[times(entry, scalar) for entry in row] for row in self.rows])

    def __matmul__(self, other: "Unrolled") -> "Unrolled":
        columns = other.T.rows
        return Unrolled(
            [[functools.reduce(_plus, map(times, row, c)) for c in columns] for row in self.rows]
        )

    @property
    def T(self) -> "Unrolled":
        return Unrolled(list(zip(*self.rows, strict=True)))

    def where(self, mask: "Unrolled", value: Entry) -> "Unrolled":
        """The matrix with a value in place of the entries at which the mask is not zero."""

        def choose(entry: Entry, is_replaced: Entry) -> Entry:
            if isinstance(is_replaced, int):
                return value if is_replaced else entry
            return jnp.where(is_replaced, value, entry)

        return self._combine(mask, choose)

    def row(self, index: int) -> "Unrolled":
        return Unrolled([self.rows[index]])

    def symmetric(self) -> "Unrolled":
        """The matrix with its upper triangle mirrored, and stored once."""
        span = range(len(self.rows))
        return Unrolled([[self[min(i, j), max(i, j)] for j in span] for i in span], True)

    def filled(self, lanes: tuple[int, ...], columns: int | None = None) -> "Unrolled":
        """The matrix with its entries broadcast to the lanes, as the carry of a loop needs.

        If `columns` is given, the known 0s and 1s from that column on stay plain integers.
        """

        def fill(j: int, entry: Entry) -> Entry:
            stays_known = columns is not None and j >= columns and type(entry) is int
            return entry if stays_known else jnp.broadcast_to(as_real(entry), lanes)

        rows = [[fill(j, entry) for j, entry in enumerate(row)] for row in self.rows]
        return Unrolled(rows, self.is_symmetric)

    def to_array(self, lanes: tuple[int, ...]) -> jax.Array:
        return jnp.stack([jnp.stack(row) for row in self.filled(lanes).rows])


def _stored_indices(shape: tuple[int, int], is_symmetric: bool) -> list[tuple[int, int]]:
    return [(i, j) for i in range(shape[0]) for j in range(i if is_symmetric else 0, shape[1])]


@jax.tree_util.register_pytree_node_class
class Packed:
    """A matrix as one array of shape `(rows, columns, *lanes)`."""

    def __init__(self, array: PyTree):
        self.array = array

    @staticmethod
    def of(rows: Sequence[Sequence[Entry]], rank: int) -> "Packed":
        """The matrix with these entries, for lanes with `rank` axes.

        The entries are placed by `where`, since stacking them would compile a kernel for each.
        """
        shape = (len(rows), len(rows[0]), *(1,) * rank)
        entries = list(itertools.chain(*rows))
        arrays = {id(entry): entry for entry in entries if not isinstance(entry, int)}
        known = [entry if isinstance(entry, int) else 0 for entry in entries]
        packed = jnp.asarray(np.array(known, real_dtype()).reshape(shape))
        for array in arrays.values():
            is_here = np.array([entry is array for entry in entries]).reshape(shape)
            packed = jnp.where(is_here, _with_rank(as_real(array), len(shape)), packed)
        return Packed(packed)

    @staticmethod
    def from_array(array: Array) -> "Packed":
        return Packed(array)

    def tree_flatten(self) -> tuple[list[PyTree], None]:
        return [self.array], None

    @classmethod
    def tree_unflatten(cls, static: None, entries: Sequence[PyTree]) -> "Packed":
        return cls(entries[0])

    def __getitem__(self, index: tuple[int, int]) -> Entry:
        return self.array[index]

    def __add__(self, other: "Packed") -> "Packed":
        return Packed(self.array + other.array)

    def __sub__(self, other: "Packed") -> "Packed":
        return Packed(self.array - other.array)

    def __mul__(self, scalar: Entry | float) -> "Packed":
        return Packed(self.array * _with_rank(scalar, self.array.ndim))

    def __matmul__(self, other: "Packed") -> "Packed":
        return Packed(_product(self.array, other.array))

    @property
    def T(self) -> "Packed":
        return Packed(jnp.swapaxes(self.array, 0, 1))

    def where(self, mask: "Packed", value: Entry) -> "Packed":
        return Packed(jnp.where(mask.array != 0, _with_rank(value, self.array.ndim), self.array))

    def row(self, index: int) -> "Packed":
        return Packed(self.array[index : index + 1])

    def symmetric(self) -> "Packed":
        return Packed((self.array + self.T.array) * 0.5)

    def filled(self, lanes: tuple[int, ...], columns: int | None = None) -> "Packed":
        return Packed(self.to_array(lanes))

    def to_array(self, lanes: tuple[int, ...]) -> jax.Array:
        return jnp.broadcast_to(self.array, (*self.array.shape[:2], *lanes))


def _with_rank(entry: Entry | float, rank: int) -> Entry | float:
    if isinstance(entry, int | float) or entry.ndim == 0:
        return entry
    return jax.lax.expand_dims(entry, range(rank - entry.ndim))


@jax.jit(inline=True)
def _product(a: Array, b: Array) -> Array:
    """The matrix product in each lane. It is jitted, to be traced once for each pair of shapes."""
    # Three terms compile and run fastest as one sum. XLA's sum of more runs three times slower.
    if len(b) == 3 and not _MISCOMPILES_SUMS:
        return jnp.sum(a[:, :, None] * b[None], axis=1)
    return functools.reduce(operator.add, (a[:, k, None] * b[None, k] for k in range(len(b))))


# An `Unrolled` or a `Packed`. The two are never mixed in one expression.
Matrix = Any


class Algebra:
    """Constructors of the matrices and vectors for a state of size `size`, over `lanes`."""

    def __init__(self, size: int, lanes: tuple[int, ...], is_packed: bool = False):
        self.size, self.lanes = size, lanes
        self.kind = Packed if is_packed or size > _LARGEST_UNROLLED else Unrolled

    def matrix(self, entry: Callable[[int, int], Entry], columns: int | None = None) -> Matrix:
        rows = [[entry(i, j) for j in range(columns or self.size)] for i in range(self.size)]
        return self.kind.of(rows, len(self.lanes))

    def vector(self, entry: Callable[[int], Entry]) -> Matrix:
        return self.matrix(lambda i, _: entry(i), 1)

    def identity(self) -> Matrix:
        return self.matrix(lambda i, j: int(i == j))

    def zeros(self, columns: int | None = None) -> Matrix:
        return self.matrix(lambda i, j: 0, columns)

    def from_array(self, array: Array) -> Matrix:
        return self.kind.from_array(array)

    def store(self, tree: _Tree) -> _Tree:
        """The tree with each matrix as a plain array of shape `(*lanes, rows, columns)`."""

        def stored(leaf: Matrix | Array) -> Array:
            if not isinstance(leaf, Unrolled | Packed):
                return leaf
            if isinstance(leaf, Unrolled) and not self.lanes:
                return Packed.of(leaf.rows, 0).array
            return jnp.moveaxis(leaf.to_array(self.lanes), (0, 1), (-2, -1))

        return jax.tree.map(stored, tree, is_leaf=lambda x: isinstance(x, Unrolled | Packed))

    def load(self, tree: _Tree) -> _Tree:
        """The inverse of `store`."""

        def loaded(leaf: Array) -> Matrix | Array:
            is_matrix = leaf.ndim > len(self.lanes)
            return self.from_array(jnp.moveaxis(leaf, (-2, -1), (0, 1))) if is_matrix else leaf

        return jax.tree.map(loaded, tree)


def dot(a: Matrix, b: Matrix) -> Entry:
    """The inner product of two column vectors, in each lane."""
    return (a.T @ b)[0, 0]
