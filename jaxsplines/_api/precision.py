"""Using a fit after JAX's precision has been switched."""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._jax.arrays import Leaf, complex_dtype, real_dtype

_Tree = TypeVar("_Tree")


def in_precision(dtype: np.dtype, function: Callable[..., _Tree], *arguments: PyTree) -> _Tree:
    """`function(*arguments)`, worked out in this precision, and returned in the present one.

    A fit's modes and checks suit the precision that it was made in, and no other.
    """
    with jax.enable_x64(dtype == np.float64):
        result = function(*converted(arguments))
    return converted(result)


def converted(tree: _Tree) -> _Tree:
    """With all its floating-point arrays in the present precision."""

    def convert(leaf: Leaf) -> Leaf:
        if not eqx.is_inexact_array(leaf):
            return leaf
        return leaf.astype(complex_dtype() if leaf.dtype.kind == "c" else real_dtype())

    return jax.tree.map(convert, tree)
