"""The library's general derivative rules. They are JVPs, and hold to any order."""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from .mapping import one_by_one

_Given = TypeVar("_Given")
_Root = TypeVar("_Root")
_Report = TypeVar("_Report")


def implicit(
    solve: Callable[[_Given], tuple[_Root, _Report]],
    step: Callable[[_Root, _Report, _Given], _Root],
    given: _Given,
) -> tuple[_Root, _Report]:
    """`solve(given)`, which is (x, report), differentiated without its iterations.

    `step(x, report, given)` is one Newton step from x. At a solution its derivative in x
    vanishes, so its derivative in `given` is the solution's. x is any pytree of arrays; the
    report holds no floats.
    """

    @eqx.filter_custom_jvp
    def solution(given: _Given) -> tuple[_Root, _Report]:
        return solve(given)

    @solution.def_jvp
    def solution_jvp(primals: tuple[_Given], tangents: PyTree) -> PyTree:
        x, report = solution(*primals)
        _, tangent = eqx.filter_jvp(lambda given: step(x, report, given), primals, tangents)
        return (x, report), (tangent, jax.tree.map(lambda _: None, report))

    return solution(given)


def isolated(
    function: Callable[[_Given], _Root], given: _Given, is_sound: Callable[[_Root], Array]
) -> _Root:
    """`function(given)`. If that is not sound, it adds nothing to a gradient, not even NaN."""
    wrapped = eqx.filter_custom_jvp(lambda given: one_by_one(function, given))

    @wrapped.def_jvp
    def wrapped_jvp(primals: tuple[_Given], tangents: PyTree) -> PyTree:
        (leaves, structure), changes = jax.tree.flatten(primals), tangents
        changes = structure.flatten_up_to(changes)
        moving = [i for i, change in enumerate(changes) if change is not None]

        def of_moving(*values: Array) -> _Root:
            moved = dict(zip(moving, values, strict=True))
            return function(*structure.unflatten(moved.get(i, x) for i, x in enumerate(leaves)))

        found, linear = jax.linearize(of_moving, *(leaves[i] for i in moving))
        holds = is_sound(found)
        # `one_by_one` gives every output the batch's axis, and JAX 0.10 needs this rule to agree.
        found = jax.tree.map(lambda x: jax.lax.select(holds, x, x), found)
        return found, linear(*(jnp.where(holds, changes[i], 0) for i in moving))

    return wrapped(given)


def through_while_loops(
    function: Callable[[Float[Array, " p"], Array], Array],
) -> Callable[[Float[Array, " p"], Array], Array]:
    """Gives reverse mode to `function(few_parameters, x)`, which acts on each x by itself.

    Its whole Jacobian is then cheap in forward mode, which passes through `while_loop`. x must
    broadcast to the result.
    """

    def slopes(parameters: Array, x: Array) -> Array:
        def along(direction: Array) -> Array:
            tangents = direction[:-1], jnp.broadcast_to(direction[-1], x.shape)
            return jax.jvp(function, (parameters, x), tangents)[1]

        return jax.vmap(along)(jnp.eye(len(parameters) + 1, dtype=x.dtype))

    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def wrapped_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> PyTree:
        jacobian = through_while_loops(slopes)(*primals)
        by_parameters = jnp.tensordot(tangents[0], jacobian[:-1], 1, precision="highest")
        return wrapped(*primals), by_parameters + jacobian[-1] * jnp.broadcast_to(
            tangents[1], jacobian.shape[1:]
        )

    return wrapped


def forward_in_scalar(
    function: Callable[[Array, _Given], _Root],
) -> Callable[[Array, _Given], _Root]:
    """`function(x, given)`, whose slope is taken in forward mode when only the scalar x moves.

    Reverse mode is then one product, and the loops are neither stored nor compiled backwards.
    """
    wrapped = jax.custom_jvp(function)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def wrapped_jvp(primals: tuple[Array, _Given], tangents: PyTree) -> PyTree:
        (leaves, structure), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
        moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        def of_moving(*values: Array) -> _Root:
            moved = dict(zip(moving, values, strict=True))
            return function(*structure.unflatten(moved.get(i, x) for i, x in enumerate(leaves)))

        if moving != [0]:
            return jax.jvp(of_moving, [leaves[i] for i in moving], [changes[i] for i in moving])
        value, slopes = jax.jvp(of_moving, leaves[:1], [jnp.ones_like(leaves[0])])
        return value, jax.tree.map(
            lambda x: x * changes[0] if eqx.is_inexact_array(x) else x, slopes
        )

    return wrapped
