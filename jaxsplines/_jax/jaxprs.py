"""Comparing jaxprs, and evaluating one inside a `shard_map` that it was not traced in."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import (
    ClosedJaxpr,  # pyright: ignore[reportPrivateImportUsage]
    Jaxpr,
    JaxprEqn,
    Literal,
    Var,
    subjaxprs,
)
from jaxtyping import Array

from .arrays import Leaf
from .control import varying_alike, varying_axes

# Primitives with a custom derivative rule. The rule is a Python function that JAX wraps anew in
# each trace, and calls only to differentiate, so two rules cannot be compared.
_CUSTOM_DERIVATIVES = ("custom_jvp_call", "custom_vjp_call")


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """The equations of a jaxpr, and of all the jaxprs nested in it."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from equations(inner)


def without_constants(closed: ClosedJaxpr) -> Jaxpr:
    """The same jaxpr, taking the arrays that it closed over as its first arguments."""
    jaxpr = closed.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def has_derivative_rules(jaxpr: Jaxpr) -> bool:
    return any(equation.primitive.name in _CUSTOM_DERIVATIVES for equation in equations(jaxpr))


def is_same(first: Any, second: Any) -> bool:
    """Whether two jaxprs, arrays, other values, or sequences of these, are equal.

    Numbers must agree bit for bit. Custom derivative rules are not compared.
    """
    if first is second:
        return True
    if isinstance(first, Jaxpr | ClosedJaxpr) and type(first) is type(second):
        constants = (getattr(program, "consts", ()) for program in (first, second))
        return is_same(*constants) and has_same_steps(first, second)
    if isinstance(first, tuple | list) and isinstance(second, tuple | list):
        return len(first) == len(second) and all(map(is_same, first, second))
    if isinstance(first, Leaf | float) and isinstance(second, Leaf | float):
        return _bits(first) == _bits(second)
    try:
        return type(first) is type(second) and bool(first == second)
    except ValueError:  # A dataclass that holds arrays cannot be compared.
        return False


def has_same_steps(first: Jaxpr | ClosedJaxpr, second: Jaxpr | ClosedJaxpr) -> bool:
    """Whether two jaxprs have the same equations, up to the names of their variables.

    The arrays that they close over must have the same types, but may hold other numbers.
    """
    left_jaxpr, right_jaxpr = (
        x.jaxpr if isinstance(x, ClosedJaxpr) else x for x in (first, second)
    )
    # For each variable defined so far on the left, the one in its place on the right.
    right_of: dict[Var, Var] = {}

    def pair_up(left: Sequence[Var], right: Sequence[Var]) -> bool:
        right_of.update(zip(left, right, strict=False))
        return [x.aval for x in left] == [x.aval for x in right]

    def is_same_operand(left: Var | Literal, right: Var | Literal) -> bool:
        if isinstance(left, Literal):
            return isinstance(right, Literal) and _bits(left.val) == _bits(right.val)
        return right_of[left] is right

    def are_same_operands(left: Sequence[Var | Literal], right: Sequence[Var | Literal]) -> bool:
        return len(left) == len(right) and all(map(is_same_operand, left, right))

    def is_same_equation(left: JaxprEqn, right: JaxprEqn) -> bool:
        return (
            left.primitive is right.primitive
            and are_same_operands(left.invars, right.invars)
            and is_same(_comparable_params(left), _comparable_params(right))
            and pair_up(left.outvars, right.outvars)
        )

    return (
        len(left_jaxpr.eqns) == len(right_jaxpr.eqns)
        and pair_up(left_jaxpr.constvars, right_jaxpr.constvars)
        and pair_up(left_jaxpr.invars, right_jaxpr.invars)
        and all(map(is_same_equation, left_jaxpr.eqns, right_jaxpr.eqns))
        and are_same_operands(left_jaxpr.outvars, right_jaxpr.outvars)
    )


def _comparable_params(equation: JaxprEqn) -> list[tuple[str, object]]:
    """The parameters of an equation, without its custom derivative rules."""
    has_rules = equation.primitive.name in _CUSTOM_DERIVATIVES
    return [item for item in equation.params.items() if not has_rules or item[0] == "call_jaxpr"]


def _bits(value: Leaf | complex) -> tuple[object, ...]:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.shape, array.dtype, array.tobytes()


def replay(jaxpr: Jaxpr, constants: Sequence[Leaf], *arguments: Leaf) -> list[Array]:
    """`jax.core.eval_jaxpr`, for inputs that vary along other mesh axes than when it was traced.

    `control.py` explains varying axes. The casts that were traced are dropped, and the inputs of
    each equation are cast anew.
    """
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(operands: Sequence[Var | Literal]) -> list[Leaf]:
        return [x.val if isinstance(x, Literal) else values[x] for x in operands]

    for equation in jaxpr.eqns:
        outputs = _replay_equation(equation, read(equation.invars))
        values.update(zip(equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars)


def _replay_equation(equation: JaxprEqn, inputs: list[Leaf]) -> list[Array]:
    name = equation.primitive.name
    if name == "pvary":  # A cast to varying axes.
        return inputs
    if name == "jit":
        return _replay_closed(equation.params["jaxpr"], *inputs)
    if list(map(varying_axes, inputs)) == [varying_axes(x.aval) for x in equation.invars]:
        return _bind(equation, inputs)
    if name == "custom_jvp_call":
        return _replay_custom_jvp(equation, varying_alike(inputs))
    return _bind(equation, varying_alike(inputs))


def _replay_closed(closed: ClosedJaxpr, *arguments: Leaf) -> list[Array]:
    return replay(closed.jaxpr, closed.consts, *arguments)


def _bind(equation: JaxprEqn, inputs: Sequence[Leaf]) -> list[Array]:
    primitive = equation.primitive
    outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def _replay_custom_jvp(equation: JaxprEqn, inputs: list[Leaf]) -> list[Array]:
    """Replays a `custom_jvp` call and its rule, which is traced on the call's original types."""
    types = [x.aval for x in equation.invars]
    function = jax.custom_jvp(lambda *xs: _replay_closed(equation.params["call_jaxpr"], *xs))

    @function.defjvp
    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
        traced = jax.make_jaxpr(lambda *both: jax.jvp(lambda *xs: _bind(equation, xs), *both)[1])
        closed = traced(types, [aval.to_tangent_aval() for aval in types])
        return function(*primals), _replay_closed(closed, *primals, *tangents)

    return function(*inputs)
