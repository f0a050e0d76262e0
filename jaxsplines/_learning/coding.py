"""Parameters as free numbers, which an optimiser can move anywhere without making them invalid."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from .._inputs.clock import Clock
from .._inputs.known import is_known, namespace
from .._jax.arrays import Leaf, real_dtype
from .._operators.algebra import Differential, null_harmonics
from .._operators.multiplier import Multiplier
from .._operators.polynomial import divide_polynomials, multiply_polynomials, null_factor

# The logarithms of 0 and inf are stored as ∓_FAR, since weight decay turns an infinity into NaN.
# Whatever is past _EDGE, where exp has left float64's range, is read back as 0 or inf.
_FAR, _EDGE = 1e15, 1e3


class Coded(eqx.Module):
    """A module whose leaves are free numbers already."""


class Coding(NamedTuple):
    encode: Callable[[Leaf], Leaf]
    decode: Callable[[Leaf], Leaf]


def logarithm(value: Leaf) -> Leaf:
    xp = namespace(value)
    is_inside = (value > 0) & (value < np.inf)
    outside = xp.where(value == 0, -_FAR, xp.where(value > 0, _FAR, np.nan))
    return xp.where(is_inside, xp.log(xp.where(is_inside, value, 1)), outside)


def exponential(free: Leaf) -> Leaf:
    xp = namespace(free)
    is_inside = abs(free) < _EDGE
    outside = xp.where(free < 0, 0.0, xp.where(free > 0, np.inf, free))
    return xp.where(is_inside, xp.exp(xp.where(is_inside, free, 0)), outside)


_PLAIN = Coding(lambda value: value, lambda free: free)
_POSITIVE = Coding(logarithm, exponential)
_DECLARED = Coding(
    _PLAIN.encode, lambda free: free if is_known(free) else jax.lax.stop_gradient(free)
)


def _cofactor(operator: Differential) -> Coding:
    """Only the factor without null frequencies is free, so the null space stays where it is."""
    fixed = null_factor(null_harmonics(operator))
    return Coding(
        lambda c: divide_polynomials(c, fixed),
        lambda free: multiply_polynomials(fixed.astype(free.dtype), free),
    )


def codings(tree: PyTree) -> list[Coding]:
    """One for each leaf. They depend on the tree's structure alone."""
    if isinstance(tree, Coded):
        return [_PLAIN] * len(jax.tree.leaves(tree))
    if isinstance(tree, Clock):
        return [_POSITIVE]
    if isinstance(tree, Differential) and tree.null_frequencies:
        return [_cofactor(tree)]
    if isinstance(tree, Multiplier):
        return [*codings(tree.function), _DECLARED]
    if jax.tree_util.all_leaves([tree]):
        return [_PLAIN]
    fields = dataclasses.fields(tree) if dataclasses.is_dataclass(tree) else ()
    positive = {field.name for field in fields if field.metadata.get("positive")}
    found = []
    for path, child in jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree):
        is_positive = getattr(path[0], "name", None) in positive
        found += [_POSITIVE] * len(jax.tree.leaves(child)) if is_positive else codings(child)
    return found


def is_parameter(leaf: object) -> bool:
    return isinstance(leaf, float) or eqx.is_inexact_array(leaf)


def widened(leaf: Leaf | float) -> Leaf:
    """Known numbers in NumPy's double precision, where coding them compiles and loses nothing."""
    if not is_known(leaf):
        return leaf
    return np.asarray(leaf, np.complex128 if np.iscomplexobj(leaf) else np.float64)


def as_stored(free: Leaf) -> jax.Array:
    """A JAX array of the working precision, which is what an optimiser's step returns."""
    dtype = jax.dtypes.canonicalize_dtype(np.complex128) if free.dtype.kind == "c" else real_dtype()
    return jax.device_put(np.asarray(free, dtype)) if is_known(free) else free.astype(dtype)


def encode(tree: PyTree) -> PyTree:
    return _map(lambda coding, leaf: as_stored(coding.encode(widened(leaf))), tree)


def decode(tree: PyTree) -> PyTree:
    return _map(lambda coding, leaf: coding.decode(widened(leaf)), tree)


def _map(function: Callable[[Coding, Leaf], Leaf], tree: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(codings(tree), leaves, strict=True)
    return structure.unflatten([function(c, x) if is_parameter(x) else x for c, x in pairs])
