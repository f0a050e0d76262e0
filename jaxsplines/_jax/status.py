"""Status codes, which report a failure from compiled code, where nothing can raise."""

import enum
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from .arrays import Leaf
from .reductions import all_true


class Code(enum.IntEnum):
    """Why a result is not valid. `_api/status.py` has the message for each code."""

    OK = 0
    NOT_FINITE = 1
    BAD_PARAMETER = 2
    BAD_OPERATOR = 3
    BAD_WINDOW = 4
    COARSE_POSITIONS = 5
    TOO_ROUGH = 6
    UNDETERMINED = 7
    SINGULAR = 8
    TRUNCATED = 9
    UNSUITED_SOLVER = 10
    OUTSIDE_DOMAIN = 11
    NOT_CONVERGED = 12
    TOO_FEW = 13
    NO_OPTIMUM = 14
    COLLINEAR = 15
    OUT_OF_BOUNDS = 16
    COARSE_BOUNDS = 17
    UNCERTIFIED = 18
    TOO_MANY_KNOTS = 19
    STALLED = 20
    NOT_LINEAR = 21
    BAD_FILTER = 22


# The value of a `Code`: an array, or a Python int if it is known while tracing.
StatusCode: TypeAlias = Int[Leaf, "..."] | int
OK = Code.OK.value

_Tree = TypeVar("_Tree")
_Value = TypeVar("_Value", covariant=True)


class WithStatus(NamedTuple, Generic[_Value]):
    """A value and its status code. The value is valid only if the code is `OK`."""

    value: _Value
    code: StatusCode = OK


def fail_unless(condition: ArrayLike, code: Code) -> StatusCode:
    """`OK` if the condition holds everywhere, and otherwise `code`."""
    if isinstance(condition, bool):
        return OK if condition else code.value
    return jnp.where(all_true(condition), np.int32(OK), np.int32(code))


def first_failure(*codes: StatusCode) -> StatusCode:
    """The first code that is not `OK`, or `OK`. It is a Python int if all the codes are."""
    result = OK
    for code in reversed(codes):
        if isinstance(code, int):
            result = code or result
        elif isinstance(result, int):
            result = jnp.where(code != 0, code, np.int32(result)) if result else code
        else:
            result = jnp.where(code != 0, code, result)
    return result


def as_array_code(code: StatusCode) -> Int[Array, "..."]:
    return jnp.asarray(code, np.int32)


def nan_if_failed(tree: _Tree, code: StatusCode) -> _Tree:
    return jax.tree.map(lambda leaf: jnp.where(code == 0, leaf, np.nan), tree)


def query_result(value: _Tree, of_fit: StatusCode, of_query: StatusCode) -> WithStatus[_Tree]:
    """The value of a query, or NaN if it or its fit has failed.

    A failed fit has reported its own status, so its queries report none.
    """
    reported = of_query if isinstance(of_query, int) else jnp.where(of_fit == OK, of_query, 0)
    return WithStatus(nan_if_failed(value, first_failure(of_fit, of_query)), reported)


def detach_if_failed(tree: _Tree, code: StatusCode) -> _Tree:
    """The same values, with no gradient unless the code is `OK`.

    This keeps the NaN of a failed solve out of the gradient in what the members of a batch share.
    """

    def detach(leaf: Leaf) -> Leaf:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jax.lax.select(is_ok, leaf, jax.lax.stop_gradient(leaf))

    is_ok = code == OK
    return tree if is_ok is True else jax.tree.map(detach, tree)


def zeros_if_failed(tree: _Tree, code: StatusCode) -> _Tree:
    return jax.tree.map(lambda x: jnp.where(code == OK, x, jnp.zeros_like(x)), tree)


def merge_channel_codes(codes: StatusCode) -> StatusCode:
    """One code for several channels: the largest, which is `OK` only if all of them are."""
    return codes if isinstance(codes, int) or codes.ndim == 0 else as_array_code(codes).max()
