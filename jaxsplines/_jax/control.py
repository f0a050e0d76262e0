"""JAX's loops and branches, in a form that `shard_map` accepts. Outside it they are JAX's own.

Inside `shard_map`, a value's type lists its varying axes: the mesh axes along which it may differ
from device to device. The state of a loop must keep one type, and two branches must return the
same. But our loops start from constants, which vary along no axis, and go on to depend on each
device's data. So these functions cast the state to all the axes along which it will vary.
"""

from collections.abc import Callable
from typing import TypeVar

import jax.core
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

_Tree = TypeVar("_Tree")
_Outputs = TypeVar("_Outputs")


def is_in_shard_map() -> bool:
    return bool(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: PyTree) -> frozenset[str]:
    """The mesh axes along which any leaf varies. Leaves may be arrays or their types."""
    avals = (x if hasattr(x, "manual_axis_type") else jax.typeof(x) for x in jax.tree.leaves(tree))
    axis_types = (getattr(aval, "manual_axis_type", None) for aval in avals)
    return frozenset().union(*(axes.varying for axes in axis_types if axes is not None))


def _cast_to_varying(tree: _Tree, axes: frozenset[str]) -> _Tree:
    """The same values, typed as varying along these axes too."""

    def cast(leaf: ArrayLike) -> ArrayLike:
        return jax.lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying")

    return jax.tree.map(cast, tree) if axes else tree


def varying_alike(tree: _Tree) -> _Tree:
    """The same values, each cast to vary along every mesh axis along which any of them does.

    A gradient in a value that devices share is summed over them where that value is cast. Casting
    a program's inputs puts that sum once at the end: never inside a derivative that the program
    takes itself, or in a branch that some devices skip.
    """
    return _cast_to_varying(tree, varying_axes(tree)) if is_in_shard_map() else tree


def scan(
    step: Callable[[_Tree, PyTree], tuple[_Tree, _Outputs]],
    start: _Tree,
    rows: PyTree = None,
    length: int | None = None,
    reverse: bool = False,
) -> tuple[_Tree, _Outputs]:
    if not is_in_shard_map():
        return jax.lax.scan(step, start, rows, length, reverse)
    next_state = jax.eval_shape(lambda: step(start, jax.tree.map(lambda x: x[0], rows))[0])
    axes = varying_axes((start, next_state, rows))

    def typed_step(state: _Tree, row: PyTree) -> tuple[_Tree, _Outputs]:
        state, output = step(state, row)
        return _cast_to_varying(state, axes), output

    return jax.lax.scan(typed_step, _cast_to_varying(start, axes), rows, length, reverse)


def while_loop(
    should_continue: Callable[[_Tree], ArrayLike], step: Callable[[_Tree], _Tree], start: _Tree
) -> _Tree:
    if not is_in_shard_map():
        return jax.lax.while_loop(should_continue, step, start)
    axes = varying_axes((start, jax.eval_shape(lambda: (should_continue(start), step(start)))))
    return jax.lax.while_loop(
        should_continue, lambda x: _cast_to_varying(step(x), axes), _cast_to_varying(start, axes)
    )


def fori_loop(
    low: ArrayLike, high: ArrayLike, step: Callable[[Array, _Tree], _Tree], start: _Tree
) -> _Tree:
    if not is_in_shard_map():
        return jax.lax.fori_loop(low, high, step, start)
    axes = varying_axes((low, high, start, jax.eval_shape(step, low, start)))
    return jax.lax.fori_loop(
        low, high, lambda i, x: _cast_to_varying(step(i, x), axes), _cast_to_varying(start, axes)
    )


def cond(
    condition: ArrayLike,
    then: Callable[..., _Tree],
    otherwise: Callable[..., _Tree],
    *operands: PyTree,
) -> _Tree:
    if not is_in_shard_map():
        return jax.lax.cond(condition, then, otherwise, *operands)
    if varying_axes(condition):
        # Under `vmap`, JAX changes the types of a branch's constants, and then rejects
        # the branch. So run both branches and select, which is what `vmap` would do.
        negation = jnp.logical_not(condition)
        both = (
            _with_gradient_if(condition, then, operands),
            _with_gradient_if(negation, otherwise, operands),
        )
        return select(condition, *both)
    axes = varying_axes(jax.eval_shape(lambda: (then(*operands), otherwise(*operands))))
    return jax.lax.cond(
        condition,
        lambda *inputs: _cast_to_varying(then(*inputs), axes),
        lambda *inputs: _cast_to_varying(otherwise(*inputs), axes),
        *_cast_to_varying(operands, axes),
    )


def repeat_until(
    step: Callable[[_Tree], tuple[_Tree, Array]], start: _Tree, max_steps: int
) -> _Tree:
    """Applies `step`, which returns (state, is_finished), until it finishes.

    It takes at most `max_steps`. Unlike a while loop, it has reverse-mode derivatives. Inside
    `shard_map` it computes every step, and discards those after the finish.
    """

    def step_member(state: _Tree, is_finished: Array) -> tuple[_Tree, Array]:
        stepped = _with_gradient_if(~is_finished, step, (state,))
        return select(is_finished, (state, is_finished), stepped)

    def step_batch(carry: tuple[_Tree, Array], _: None) -> tuple[PyTree, None]:
        all_finished = in_all_members(carry[1])
        return cond(all_finished, lambda *same: same, step_member, *carry), None

    (end, _), _ = scan(step_batch, (start, jnp.asarray(False)), length=max_steps)
    return end


@jax.custom_batching.custom_vmap
def in_all_members(holds: Array) -> Array:
    """`holds`, or under `vmap` whether it holds in every member of the batch.

    Use it for the condition of a `cond` that is differentiated. With a batched condition, `cond`
    runs both branches, and has no reverse-mode derivative inside a custom derivative rule.
    """
    return holds


@in_all_members.def_vmap
def _in_all_members_vmap(_count: object, _has_axes: object, holds: Array) -> PyTree:
    return in_all_members(jnp.all(holds, axis=0)), False  # There may be another `vmap` outside.


def or_else(
    suffices: Array, value: _Tree, compute: Callable[..., _Tree], *operands: PyTree
) -> _Tree:
    """`value` if it suffices, or else `compute(*operands)`. It has no reverse-mode derivative.

    Under `vmap` a `cond` would always compute. This loop does only if some member needs it.
    """

    def step(state: tuple[Array, _Tree]) -> tuple[Array, _Tree]:
        # The barrier stops XLA from hoisting `compute` out of the loop.
        _, tied = jax.lax.optimization_barrier((state[0], operands))
        return jnp.ones_like(suffices), compute(*tied)

    return while_loop(lambda state: ~state[0], step, (suffices, value))[1]


def _with_gradient_if(is_taken: ArrayLike, branch: Callable[..., _Tree], operands: PyTree) -> _Tree:
    """`branch(*operands)`, which adds nothing to a gradient, not even NaN, unless it is taken."""
    traced, shapes = jax.make_jaxpr(lambda: branch(*operands), return_shape=True)()
    inputs = [
        jnp.where(is_taken, x, jax.lax.stop_gradient(x))
        if varying_axes(is_taken) <= varying_axes(x)
        else x
        for x in traced.consts
    ]
    return jax.tree.structure(shapes).unflatten(jax.core.eval_jaxpr(traced.jaxpr, inputs))


def select(condition: ArrayLike, if_true: _Tree, if_false: _Tree) -> _Tree:
    """`jnp.where` for two pytrees of one structure."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def polyval(coefficients: Array, x: Array) -> Array:
    """`jnp.polyval`, with the casts that its inner `scan` needs in `shard_map`."""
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
        rhs = _cast_to_varying(rhs, varying_axes(jax.eval_shape(product, rhs)))
    return jax.lax.custom_linear_solve(product, rhs, solve, transpose_solve, symmetric)
