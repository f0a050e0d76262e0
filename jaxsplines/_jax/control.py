"""JAX's loops and branches, in a form that `shard_map` accepts. Outside it they are JAX's own.

There a value's type lists the mesh axes along which it varies from device to device. A loop's state
must keep its type, but ours start from constants, and go on to depend on each device's data.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.core
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

_Tree = TypeVar("_Tree")
_Found = TypeVar("_Found")


def is_in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: PyTree) -> frozenset[str]:
    """The mesh axes along which any leaf varies. Leaves may be arrays or their types."""
    types = (x if hasattr(x, "manual_axis_type") else jax.typeof(x) for x in jax.tree.leaves(tree))
    found = (getattr(kind, "manual_axis_type", None) for kind in types)
    return frozenset().union(*(axes.varying for axes in found if axes is not None))


def varying(tree: _Tree, axes: frozenset[str]) -> _Tree:
    """The same values, typed as varying along these axes too."""

    def cast(leaf: ArrayLike) -> ArrayLike:
        return jax.lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying")

    return jax.tree.map(cast, tree) if axes else tree


def varying_alike(tree: _Tree) -> _Tree:
    """The inputs of a program, each typed as varying wherever any of them does.

    The derivative in a value that devices share is summed over them. This makes that happen once,
    at the end: never in a derivative of the program's own, or in a branch that some devices skip.
    """
    return varying(tree, varying_axes(tree)) if is_in_shard_map() else tree


def scan(
    step: Callable[[_Tree, PyTree], tuple[_Tree, _Found]],
    start: _Tree,
    rows: PyTree = None,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[_Tree, _Found]:
    if not is_in_shard_map():
        return jax.lax.scan(step, start, rows, length, reverse)
    following = jax.eval_shape(lambda: step(start, jax.tree.map(lambda x: x[0], rows))[0])
    axes = varying_axes((start, following, rows))

    def typed_step(state: _Tree, row: PyTree) -> tuple[_Tree, _Found]:
        state, found = step(state, row)
        return varying(state, axes), found

    return jax.lax.scan(typed_step, varying(start, axes), rows, length, reverse)


def while_loop(
    goes_on: Callable[[_Tree], ArrayLike], step: Callable[[_Tree], _Tree], start: _Tree
) -> _Tree:
    if not is_in_shard_map():
        return jax.lax.while_loop(goes_on, step, start)
    axes = varying_axes((start, jax.eval_shape(lambda: (goes_on(start), step(start)))))
    return jax.lax.while_loop(goes_on, lambda x: varying(step(x), axes), varying(start, axes))


def fori_loop(
    low: ArrayLike, high: ArrayLike, step: Callable[[Array, _Tree], _Tree], start: _Tree
) -> _Tree:
    if not is_in_shard_map():
        return jax.lax.fori_loop(low, high, step, start)
    axes = varying_axes((low, high, start, jax.eval_shape(step, low, start)))
    return jax.lax.fori_loop(
        low, high, lambda i, x: varying(step(i, x), axes), varying(start, axes)
    )


def cond(
    holds: ArrayLike, then: Callable[..., _Tree], otherwise: Callable[..., _Tree], *operands: PyTree
) -> _Tree:
    if not is_in_shard_map():
        return jax.lax.cond(holds, then, otherwise, *operands)
    if varying_axes(holds):
        # Under `vmap`, JAX retypes a branch's constants, and then refuses the branch. So both are
        # run, as they would be there.
        fails = jnp.logical_not(holds)
        both = _guarded(holds, then, operands), _guarded(fails, otherwise, operands)
        return jax.tree.map(lambda a, b: jnp.where(holds, a, b), *both)
    axes = varying_axes(jax.eval_shape(lambda: (then(*operands), otherwise(*operands))))
    return jax.lax.cond(
        holds,
        lambda *given: varying(then(*given), axes),
        lambda *given: varying(otherwise(*given), axes),
        *varying(operands, axes),
    )


def _guarded(is_taken: ArrayLike, branch: Callable[..., _Tree], operands: PyTree) -> _Tree:
    """A branch that adds nothing to a gradient, not even NaN, unless it is taken."""
    traced, shapes = jax.make_jaxpr(lambda: branch(*operands), return_shape=True)()
    inputs = [
        jnp.where(is_taken, x, jax.lax.stop_gradient(x))
        if varying_axes(is_taken) <= varying_axes(x)
        else x
        for x in traced.consts
    ]
    return jax.tree.structure(shapes).unflatten(jax.core.eval_jaxpr(traced.jaxpr, inputs))


def polyval(coefficients: Array, x: Array) -> Array:
    """`jnp.polyval`, which is a loop too."""
    return jnp.polyval(*varying_alike((coefficients, x)))


def linear_solve(
    product: Callable[[Array], Array],
    rhs: Array,
    solve: Callable[[object, Array], Array],
    transpose_solve: Callable[[object, Array], Array] | None = None,
    symmetric: bool = False,
) -> Array:
    """`jax.lax.custom_linear_solve`, whose solution must have the type of its right-hand side."""
    if is_in_shard_map():
        rhs = varying(rhs, varying_axes(jax.eval_shape(product, rhs)))
    return jax.lax.custom_linear_solve(product, rhs, solve, transpose_solve, symmetric)
