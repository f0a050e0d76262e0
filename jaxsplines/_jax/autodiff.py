"""Custom derivative rules. All are JVPs, so forward mode and higher derivatives work too."""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Float, PyTree

from .devices import sequential_under_vmap

_Inputs = TypeVar("_Inputs")
_Outputs = TypeVar("_Outputs")
_Info = TypeVar("_Info")


def implicit(
    solve: Callable[[_Inputs], tuple[_Outputs, _Info]],
    step: Callable[[_Outputs, _Info, _Inputs], _Outputs],
    inputs: _Inputs,
) -> tuple[_Outputs, _Info]:
    """`solve(inputs)`, which returns (x, info), differentiated by the implicit function theorem.

    `step(x, info, inputs)` is one Newton step from x. At a solution its derivative in x vanishes,
    so its derivative in `inputs` is that of the solution, and the iterations of `solve` are never
    differentiated (Bolte, Pauwels and Vaiter, "One-step differentiation of iterative algorithms",
    2023). x is any pytree of arrays. `info`, such as a status code, holds no floats.
    """

    @eqx.filter_custom_jvp
    def solution(inputs: _Inputs) -> tuple[_Outputs, _Info]:
        return solve(inputs)

    @solution.def_jvp
    def solution_jvp(primals: tuple[_Inputs], tangents: PyTree) -> PyTree:
        x, info = solution(*primals)
        _, tangent = eqx.filter_jvp(lambda inputs: step(x, info, inputs), primals, tangents)
        return (x, info), (tangent, jax.tree.map(lambda _: None, info))

    return solution(inputs)


def with_gradient_if_valid(
    function: Callable[[_Inputs], _Outputs], inputs: _Inputs, is_valid: Callable[[_Outputs], Array]
) -> _Outputs:
    """`function(inputs)`, which adds nothing to a gradient, not even NaN, unless it is valid.

    So a member of a batch that fails does not spoil the gradient in what the members share.
    """
    wrapped = eqx.filter_custom_jvp(lambda inputs: sequential_under_vmap(function, inputs))

    @wrapped.def_jvp
    def wrapped_jvp(primals: tuple[_Inputs], tangents: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(primals)
        tangents = structure.flatten_up_to(tangents)
        perturbed = [i for i, tangent in enumerate(tangents) if tangent is not None]
        restricted = function_of_leaves(function, primals, perturbed)
        outputs, linear = jax.linearize(restricted, *(leaves[i] for i in perturbed))
        is_ok = is_valid(outputs)
        # `sequential_under_vmap` batches every output. JAX 0.10 needs this rule to do so too.
        outputs = jax.tree.map(lambda x: jax.lax.select(is_ok, x, x), outputs)
        return outputs, linear(*(jnp.where(is_ok, tangents[i], 0) for i in perturbed))

    return wrapped(inputs)


@jax.custom_jvp
def nan_derivative_unless(is_differentiable: Bool[Array, ""], x: Array) -> Array:
    """x, whose derivatives are NaN unless the condition holds."""
    return x


nan_derivative_unless.defjvps(
    None, lambda tangent, _, holds, x: tangent * jnp.where(holds, 1, jnp.nan)
)


def through_while_loops(
    function: Callable[[Float[Array, " p"], Array], Array],
) -> Callable[[Float[Array, " p"], Array], Array]:
    """Gives a reverse-mode derivative to `function(parameters, x)`, which uses `while_loop`.

    The function must act on each entry of x by itself, and x must broadcast to the result. With p
    parameters its whole Jacobian then takes p + 1 passes in forward mode, which works in the loop.
    """

    def partials(parameters: Array, x: Array) -> Array:
        def along(direction: Array) -> Array:
            tangents = direction[:-1], jnp.broadcast_to(direction[-1], x.shape)
            return jax.jvp(function, (parameters, x), tangents)[1]

        return jax.vmap(along)(jnp.eye(len(parameters) + 1, dtype=x.dtype))

    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def wrapped_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> PyTree:
        jacobian = through_while_loops(partials)(*primals)
        by_parameters = jnp.tensordot(tangents[0], jacobian[:-1], 1, precision="highest")
        value = wrapped(*primals)
        by_x = jacobian[-1] * jnp.broadcast_to(tangents[1], jacobian.shape[1:])
        return value, by_parameters + by_x

    return wrapped


def forward_in_scalar(
    function: Callable[[Array, _Inputs], _Outputs],
) -> Callable[[Array, _Inputs], _Outputs]:
    """Makes `function(x, inputs)` use forward mode for a derivative in the scalar x alone.

    Reverse mode is then one multiplication: the function's loops store no intermediate values, and
    no backward loop is compiled. Other derivatives are taken as usual.
    """
    wrapped = jax.custom_jvp(function)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def wrapped_jvp(primals: tuple[Array, _Inputs], tangents: PyTree) -> PyTree:
        leaves, tangents = jax.tree.leaves(primals), jax.tree.leaves(tangents)
        perturbed = [i for i, x in enumerate(tangents) if not isinstance(x, SymbolicZero)]
        restricted = function_of_leaves(function, primals, perturbed)
        if perturbed != [0]:
            return jax.jvp(
                restricted, [leaves[i] for i in perturbed], [tangents[i] for i in perturbed]
            )
        outputs, slopes = jax.jvp(restricted, leaves[:1], [jnp.ones_like(leaves[0])])
        return outputs, jax.tree.map(
            lambda x: x * tangents[0] if eqx.is_inexact_array(x) else x, slopes
        )

    return wrapped


def with_derivatives_of(
    select_equivalent: Callable[[_Inputs], Callable[[_Inputs], _Outputs]],
    function: Callable[[_Inputs], _Outputs],
    inputs: _Inputs,
) -> _Outputs:
    """`function(inputs)`, differentiated as another function that has the same values.

    `select_equivalent` returns that function. It is given a tree of the inputs' structure, with
    True at each leaf that is being differentiated. An output that depends on none of those leaves
    gets a symbolic zero as its tangent.
    """
    wrapped = jax.custom_jvp(_with_batch_axes_first(function))

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def wrapped_jvp(primals: tuple[_Inputs], tangents: PyTree) -> PyTree:
        (leaves, structure), tangents = jax.tree.flatten(primals), jax.tree.leaves(tangents)
        is_perturbed = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
        perturbed = [i for i in range(len(leaves)) if is_perturbed[i]]
        other = _with_batch_axes_first(select_equivalent(*structure.unflatten(is_perturbed)))
        other = function_of_leaves(other, primals, perturbed)
        return _jvp_with_symbolic_zeros(
            other, [leaves[i] for i in perturbed], [tangents[i] for i in perturbed]
        )

    return wrapped(inputs)


def _with_batch_axes_first(
    function: Callable[[_Inputs], _Outputs],
) -> Callable[[_Inputs], _Outputs]:
    """The same function, whose outputs `vmap` lays out with the batch first.

    JAX assumes, without a check, that a function and its derivative rule agree on that layout.
    `expand_dims` and `squeeze` undo each other, but their batching rules move the batch to axis 0.
    """
    return lambda inputs: jax.tree.map(
        lambda x: jax.lax.squeeze(jax.lax.expand_dims(x, [0]), [0]), function(inputs)
    )


def _jvp_with_symbolic_zeros(
    function: Callable[..., _Outputs], primals: list[Array], tangents: list[Array]
) -> tuple[_Outputs, PyTree]:
    """`jax.jvp`, with a `SymbolicZero` in place of each array of zeros that it would make.

    Later steps would differentiate through such zeros. Only a derivative rule sees which they are.
    """
    seen = []
    observed = jax.custom_jvp(lambda outputs, _: outputs)

    @functools.partial(observed.defjvp, symbolic_zeros=True)
    def observe(primals: PyTree, tangents: PyTree) -> PyTree:
        seen.append((primals[0], tangents[0]))
        return seen[0]

    jax.jvp(lambda *inputs: observed(function(*inputs), inputs), primals, tangents)
    return seen[0]


def function_of_leaves(
    function: Callable[..., _Outputs], arguments: tuple[PyTree, ...], indices: list[int]
) -> Callable[..., _Outputs]:
    """`function(*arguments)` as a function of the leaves at these indices; the rest stay fixed."""
    leaves, structure = jax.tree.flatten(arguments)

    def restricted(*values: Array) -> _Outputs:
        replaced = dict(zip(indices, values, strict=True))
        return function(*structure.unflatten(replaced.get(i, x) for i, x in enumerate(leaves)))

    return restricted
