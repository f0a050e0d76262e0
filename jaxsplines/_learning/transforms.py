"""Maps between a model's parameters and unconstrained numbers, which an optimiser can move.

A positive parameter becomes its logarithm. A polynomial in D is divided by its `null_factor`, so
that its null frequencies stay fixed. In this folder, `free` is a pytree of unconstrained numbers.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._inputs.known import detached, is_known, namespace
from .._jax.arrays import Leaf, complex_dtype, real_dtype
from .._operators.algebra import Differential
from .._operators.base import null_harmonics
from .._operators.multiplier import Multiplier
from .._operators.polynomial import divide_polynomials, multiply_polynomials, null_factor

# Stands for log inf, and its negative for log 0, since weight decay turns a true infinity into NaN.
# It can decay by twelve orders of magnitude, and still be read back as infinite.
_LOG_OF_INF = 1e15
# A logarithm beyond ± this is read back as inf or 0. In float64, exp overflows at 710.
_LARGEST_LOG = 1e3


class Unconstrained(eqx.Module):
    """A module whose leaves are unconstrained already, and so are not transformed again."""


class Transform(NamedTuple):
    unconstrain: Callable[[Leaf], Leaf]
    constrain: Callable[[Leaf], Leaf]


def extended_log(value: Leaf) -> Leaf:
    """The logarithm, with ∓`_LOG_OF_INF` and a zero derivative at 0 and inf."""
    xp = namespace(value)
    is_inside = (value > 0) & (value < np.inf)
    outside = xp.where(value == 0, -_LOG_OF_INF, xp.where(value > 0, _LOG_OF_INF, np.nan))
    return xp.where(is_inside, xp.log(xp.where(is_inside, value, 1)), outside)


def extended_exp(free: Leaf) -> Leaf:
    """The inverse of `extended_log`."""
    xp = namespace(free)
    is_inside = abs(free) < _LARGEST_LOG
    outside = xp.where(free < 0, 0.0, xp.where(free > 0, np.inf, free))
    return xp.where(is_inside, xp.exp(xp.where(is_inside, free, 0)), outside)


_IDENTITY = Transform(lambda value: value, lambda free: free)
_LOG = Transform(extended_log, extended_exp)
# For a number that gets no gradient, such as the declared order of a `Multiplier`.
_FIXED = Transform(_IDENTITY.unconstrain, detached)


def _cofactor_transform(operator: Differential) -> Transform:
    fixed = null_factor(null_harmonics(operator))
    return Transform(
        lambda c: divide_polynomials(c, fixed),
        lambda free: multiply_polynomials(fixed.astype(free.dtype), free),
    )


def leaf_transforms(tree: PyTree) -> list[Transform]:
    """The transform of each leaf, in order. They depend only on the tree's structure."""
    if isinstance(tree, Unconstrained):
        return [_IDENTITY] * len(jax.tree.leaves(tree))
    if jax.tree_util.all_leaves([tree]):
        return [_IDENTITY]
    fields = dataclasses.fields(tree) if dataclasses.is_dataclass(tree) else ()
    of_fields = {field.name: _LOG for field in fields if field.metadata.get("positive")}
    if isinstance(tree, Differential) and tree.null_frequencies:
        of_fields["coefficients"] = _cofactor_transform(tree)
    if isinstance(tree, Multiplier):
        of_fields["order"] = _FIXED
    transforms = []
    for path, child in jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree):
        transform = of_fields.get(getattr(path[0], "name", ""))
        count = len(jax.tree.leaves(child))
        transforms += leaf_transforms(child) if transform is None else [transform] * count
    return transforms


def is_parameter(leaf: object) -> bool:
    """Whether a leaf is a floating-point number or array, and so can be learned."""
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def in_float64(leaf: Leaf | float) -> Leaf:
    """A known leaf in NumPy's double precision, where a transform compiles nothing."""
    if not is_known(leaf):
        return leaf
    return np.asarray(leaf, np.complex128 if np.iscomplexobj(leaf) else np.float64)


def in_working_precision(free: Leaf) -> jax.Array:
    """A JAX array of the working precision, so that an optimiser's step keeps its type."""
    dtype = complex_dtype() if free.dtype.kind == "c" else real_dtype()
    return jax.device_put(np.asarray(free, dtype)) if is_known(free) else free.astype(dtype)


def unconstrain(tree: PyTree) -> PyTree:
    return _map_parameters(
        lambda transform, leaf: in_working_precision(transform.unconstrain(in_float64(leaf))), tree
    )


def constrain(tree: PyTree) -> PyTree:
    return _map_parameters(lambda transform, leaf: transform.constrain(in_float64(leaf)), tree)


def _map_parameters(function: Callable[[Transform, Leaf], Leaf], tree: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(leaf_transforms(tree), leaves, strict=True)
    return structure.unflatten(
        function(transform, leaf) if is_parameter(leaf) else leaf for transform, leaf in pairs
    )
