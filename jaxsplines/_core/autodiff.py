"""The two derivative rules of the library. Both are JVPs, and hold to any order."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def implicit(solve: Callable[[Any], tuple[Any, Any]], step: Callable[..., Any], given: Any) -> Any:
    """`solve(given)`, which is (x, report), differentiated without its iterations.

    `step(x, report, given)` is one Newton step from x. At a solution its derivative in x
    vanishes, so its derivative in `given` is the solution's. x is any pytree of arrays; the
    report holds no floats.
    """

    @eqx.filter_custom_jvp
    def solution(given: Any) -> tuple[Any, Any]:
        return solve(given)

    @solution.def_jvp
    def solution_jvp(primals: Any, tangents: Any) -> Any:
        x, report = solution(*primals)
        _, tangent = eqx.filter_jvp(lambda given: step(x, report, given), primals, tangents)
        return (x, report), (tangent, jax.tree.map(lambda _: None, report))

    return solution(given)


def through_while_loops(
    function: Callable[[Float[Array, " p"], Float[Array, " n"]], Float[Array, "... n"]],
) -> Callable[[Float[Array, " p"], Float[Array, " n"]], Float[Array, "... n"]]:
    """Gives reverse mode to `function(few_parameters, x)`, which acts on each x by itself.

    Its whole Jacobian is then cheap in forward mode, which passes through `while_loop`.
    """

    def slopes(parameters: Array, x: Array) -> Array:
        def along(direction: Array) -> Array:
            tangents = direction[:-1], jnp.broadcast_to(direction[-1], x.shape)
            return jax.jvp(function, (parameters, x), tangents)[1]

        return jax.vmap(along)(jnp.eye(len(parameters) + 1, dtype=x.dtype))

    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def wrapped_jvp(primals: Any, tangents: Any) -> Any:
        jacobian = through_while_loops(slopes)(*primals)
        by_parameters = jnp.tensordot(tangents[0], jacobian[:-1], 1, precision="highest")
        return wrapped(*primals), by_parameters + jacobian[-1] * jnp.broadcast_to(
            tangents[1], jacobian.shape[1:]
        )

    return wrapped
