"""Evaluating a fit of any kind: padding the queries, running a program, and trimming its result."""

import functools
from collections.abc import Callable, Mapping
from typing import Protocol, runtime_checkable

import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._inputs.known import is_known
from .._inputs.placement import on_device_of, placed_like
from .._jax.arrays import Leaf, in_working_precision, real_dtype
from .._jax.control import varying_alike
from .._jax.padding import LONG, pad, padded_size
from .._jax.status import Code, WithStatus
from .running import run_with_retries

# Where a query takes a few operations, a few generous sizes serve all numbers of queries.
_SIZES_OF_CHEAP_QUERIES = (1024, 8192, LONG)


@runtime_checkable
class Solved(Protocol):
    """A solved model of one cycle, or of a time series."""

    @property
    def code(self) -> Leaf: ...

    @property
    def dtype(self) -> np.dtype:
        """The precision in which it was solved."""
        ...

    def widened(self) -> "Solved | None":
        """The same with more modes for evaluating it, if it can have more."""
        ...


def evaluate(
    program: Callable[..., WithStatus[Array]],
    solved: Solved,
    *arguments: PyTree,
    messages: Mapping[Code, str] | None = None,
    if_singular: Callable[..., Solved | None] = lambda _: None,
    **static: object,
) -> Array:
    """`program(solved, *arguments)`, retried with more modes if need be, on the fit's device.

    Args:
        if_singular: Gives the same fit in another form to retry with, or None.
    """
    if solved.dtype != real_dtype():
        # A fit's number of modes and its checks suit only the precision that it was made in.
        with jax.enable_x64(solved.dtype == np.float64):
            arguments = in_working_precision(arguments)
            result = evaluate(
                program, solved, *arguments, messages=messages, if_singular=if_singular, **static
            )
        return in_working_precision(result)
    solved, arguments = varying_alike((solved, arguments))
    retries = {
        Code.TRUNCATED: lambda one, _: one.widened(),
        Code.SINGULAR: lambda one, _: if_singular(one),
    }
    result, _ = run_with_retries(
        solved, lambda one: program(one, *arguments, **static), retries, messages
    )
    # A result that is a constant uses no input, and so would land on the default device.
    return on_device_of(result, solved.code)


def query_padding(is_cheap: bool) -> Callable[[int], int]:
    """The size to which each number of queries is padded."""
    return functools.partial(padded_size, first_sizes=_SIZES_OF_CHEAP_QUERIES if is_cheap else ())


def pointwise(
    function: Callable[..., Array],
    context: PyTree,
    *queries: Leaf,
    size_for: Callable[[int], int] = padded_size,
) -> Array:
    """`function(*vectors)` for queries of any shape, padded if they and `context` are known.

    The first query gives that shape. The others may have further axes.
    """
    shape, count = queries[0].shape, queries[0].size
    vectors = [query.reshape(count, *query.shape[len(shape) :]) for query in queries]
    if count == 0:
        vectors = [np.zeros((1, *vector.shape[1:]), vector.dtype) for vector in vectors]
    if is_known(*vectors, context):
        size = size_for(count)
        vectors = [pad(vector, size) for vector in vectors]
    return trim(function(*vectors), count, shape)


def trim(array: Leaf, count: int, shape: tuple[int, ...] | None = None) -> Array:
    """The first `count` rows, as `shape`. Slicing on the device would compile for each count."""
    shape = (*((count,) if shape is None else shape), *array.shape[1:])
    if array.shape == shape and isinstance(array, jax.Array):
        return array
    if is_known(array):
        return placed_like(np.asarray(array)[:count].reshape(shape), array)
    return array[:count].reshape(shape)
