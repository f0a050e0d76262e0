"""Results that `vmap` has stacked, whose leaves all start with the batch's axes."""

import abc
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree

from .._jax.arrays import Leaf
from .._jax.module import PublicModule
from .known import is_known
from .placement import replicate_if_sharded

_Result = TypeVar("_Result")

_COLLECTION_METHODS = frozenset({"__len__", "__iter__", "__getitem__"})


class Batchable(PublicModule):
    """One result, or a batch of them, which has a length and can be indexed."""

    @abc.abstractmethod
    def _batch_shape(self) -> tuple[int, ...]: ...

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> object:
            # pandas and others ask an object for these methods to tell a collection from a scalar.
            if name in _COLLECTION_METHODS and not self._batch_shape():
                raise AttributeError(f"a single {type(self).__name__} has no {name}")
            return super().__getattribute__(name)

    def __len__(self) -> int:
        if not (shape := self._batch_shape()):
            raise TypeError(f"this {type(self).__name__} is a single one, not a batch from vmap")
        return shape[0]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[Self]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, index: Any) -> Self:
        shape = len(self), *self._batch_shape()[1:]
        indices = np.arange(np.prod(shape), dtype=np.int32).reshape(shape)
        indices = indices[index] if is_known(index) else jnp.asarray(indices)[index]
        return _take(jax.tree.map(replicate_if_sharded, self), indices, shape)


def batch_shape(result: Batchable) -> tuple[int, ...]:
    return result._batch_shape()


def each_member(function: Callable[..., _Result], result: Batchable, *arguments: PyTree) -> _Result:
    """`function(member, *arguments)`, where the arguments have the batch's axes too."""
    if batch_shape(result):
        result, arguments = jax.tree.map(replicate_if_sharded, (result, arguments))
    for _ in batch_shape(result):
        function = jax.vmap(function)
    return function(result, *arguments)


@functools.partial(jax.jit, static_argnums=2)
def _take(batch: PyTree, indices: Int[Leaf, "..."], shape: tuple[int, ...]) -> PyTree:
    count = int(np.prod(shape))
    return jax.tree.map(lambda x: x.reshape(count, *x.shape[len(shape) :])[indices], batch)
