"""Traced programs as values: telling whether two are the same, and running one on other types."""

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

# Their rules are Python functions that JAX wraps anew in each trace, and runs only when asked to.
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """All of them, at any depth."""
    yield from jaxpr.eqns
    for inner in subjaxprs(jaxpr):
        yield from equations(inner)


def without_constants(closed: ClosedJaxpr) -> Jaxpr:
    """The program with the arrays that it closes over as its first arguments."""
    jaxpr = closed.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def has_derivative_rules(jaxpr: Jaxpr) -> bool:
    return any(equation.primitive.name in _WITH_RULES for equation in equations(jaxpr))


def is_same(first: Any, second: Any) -> bool:
    """Whether two programs, or parts of them, give the same values. Derivatives may differ."""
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
    """As `is_same`, but the arrays that they close over may hold other numbers."""
    ours, theirs = (x.jaxpr if isinstance(x, ClosedJaxpr) else x for x in (first, second))
    partners: dict[Var, Var] = {}

    def define(left: Sequence[Var], right: Sequence[Var]) -> bool:
        partners.update(zip(left, right, strict=False))
        return [x.aval for x in left] == [x.aval for x in right]

    def is_partner(left: Var | Literal, right: Var | Literal) -> bool:
        if isinstance(left, Literal):
            return isinstance(right, Literal) and _bits(left.val) == _bits(right.val)
        return partners[left] is right

    def agree(left: Sequence[Var | Literal], right: Sequence[Var | Literal]) -> bool:
        return len(left) == len(right) and all(map(is_partner, left, right))

    def is_same_step(left: JaxprEqn, right: JaxprEqn) -> bool:
        return (
            left.primitive is right.primitive
            and agree(left.invars, right.invars)
            and is_same(_settings(left), _settings(right))
            and define(left.outvars, right.outvars)
        )

    return (
        len(ours.eqns) == len(theirs.eqns)
        and define(ours.constvars, theirs.constvars)
        and define(ours.invars, theirs.invars)
        and all(map(is_same_step, ours.eqns, theirs.eqns))
        and agree(ours.outvars, theirs.outvars)
    )


def _settings(equation: JaxprEqn) -> list[tuple[str, object]]:
    has_rules = equation.primitive.name in _WITH_RULES
    return [item for item in equation.params.items() if not has_rules or item[0] == "call_jaxpr"]


def _bits(value: Leaf | complex) -> tuple[object, ...]:
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    array = np.asarray(value)
    return array.shape, array.dtype, array.tobytes()


def replay(jaxpr: Jaxpr, constants: Sequence[Leaf], *arguments: Leaf) -> list[Array]:
    """`eval_jaxpr`, on values that may vary along other mesh axes than when it was traced."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def read(names: Sequence[Var | Literal]) -> list[Leaf]:
        return [name.val if isinstance(name, Literal) else values[name] for name in names]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _step(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)


def _step(equation: JaxprEqn, inputs: list[Leaf]) -> list[Array]:
    name = equation.primitive.name
    if name == "pvary":
        return inputs
    if name == "jit":
        return _replay_closed(equation.params["jaxpr"], *inputs)
    if list(map(varying_axes, inputs)) == [varying_axes(x.aval) for x in equation.invars]:
        return _bind(equation, inputs)
    if name == "custom_jvp_call":
        return _with_its_rule(equation, varying_alike(inputs))
    return _bind(equation, varying_alike(inputs))


def _replay_closed(closed: ClosedJaxpr, *arguments: Leaf) -> list[Array]:
    return replay(closed.jaxpr, closed.consts, *arguments)


def _bind(equation: JaxprEqn, inputs: Sequence[Leaf]) -> list[Array]:
    primitive = equation.primitive
    found = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return list(found) if primitive.multiple_results else [found]


def _with_its_rule(equation: JaxprEqn, inputs: list[Leaf]) -> list[Array]:
    """The rule is traced on the equation's own types, and replayed as the function is."""
    types = [name.aval for name in equation.invars]
    function = jax.custom_jvp(lambda *xs: _replay_closed(equation.params["call_jaxpr"], *xs))

    @function.defjvp
    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
        traced = jax.make_jaxpr(lambda *both: jax.jvp(lambda *xs: _bind(equation, xs), *both)[1])
        closed = traced(types, [kind.to_tangent_aval() for kind in types])
        return function(*primals), _replay_closed(closed, *primals, *tangents)

    return function(*inputs)
