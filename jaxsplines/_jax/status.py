"""Status codes, which carry a failure through compiled code."""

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


# One of `Code`: an array, or a plain number where the structure of a problem settles it.
StatusCode: TypeAlias = Int[Leaf, "..."] | int
OK = Code.OK.value

_Tree = TypeVar("_Tree")
_Value = TypeVar("_Value", covariant=True)


class WithStatus(NamedTuple, Generic[_Value]):
    """A value, and whether it can be trusted."""

    value: _Value
    code: StatusCode = OK


def fail_unless(holds: ArrayLike, code: Code) -> StatusCode:
    """`code` if the condition fails anywhere."""
    if isinstance(holds, bool):
        return OK if holds else code.value
    return jnp.where(all_true(holds), np.int32(OK), np.int32(code))


def first_failure(*codes: StatusCode) -> StatusCode:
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


def detach_if_failed(tree: _Tree, code: StatusCode) -> _Tree:
    """Stops a failed solve's NaN from reaching the gradient of what its batch shares."""

    def detach(leaf: Leaf) -> Leaf:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return jax.lax.select(is_ok, leaf, jax.lax.stop_gradient(leaf))

    is_ok = code == OK
    return tree if is_ok is True else jax.tree.map(detach, tree)


def merge_channel_codes(codes: StatusCode) -> StatusCode:
    """One code for several channels."""
    return codes if isinstance(codes, int) or codes.ndim == 0 else as_array_code(codes).max()
