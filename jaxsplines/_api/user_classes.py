"""A user's own operators, measurements and costs, as pytrees that `jit` can be trusted with.

Their methods may read more than their fields: a global, or a traced value in a closure. `jit` would
see neither a traced value nor a later change. So each method is traced when it is given, by
`Wrapped`, and the model holds that trace in place of the object.
"""

import functools
from typing import TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._costs.base import Residual, Separable, family_of, lacks_scale
from .._inputs.callables import Wrapped
from .._jax.arrays import Leaf, real_dtype
from .._measurements.base import BuiltIn, Measurements
from .._operators.algebra import Operator
from .._operators.multiplier import Multiplier

_Tree = TypeVar("_Tree")

_PACKAGE = __name__.partition(".")[0]


class _TracedOperator(Multiplier):
    name: str = eqx.field(static=True)

    def __init__(self, operator: Operator):
        response = _with_arrays(operator).response
        super().__init__(response, operator.order, operator.null_frequencies)
        self.name = str(operator)

    def __str__(self) -> str:
        return self.name


class _TracedMeasurements(Measurements):
    function: Wrapped

    def __init__(self, measurements: Measurements):
        k, period = (jax.ShapeDtypeStruct(shape, real_dtype()) for shape in ((1,), ()))
        self.function = Wrapped(_with_arrays(measurements).response, k, period)

    def response(self, k: Array, period: Leaf) -> Array:
        return jax.vmap(lambda k: self.function(k[None], period)[:, 0], out_axes=1)(k)


class _TracedResidual(Residual):
    function: Wrapped

    def rho(self, r: Array) -> Array:
        return self.function(r)


class _TracedSeparable(Separable):
    function: Wrapped

    def term(self, y: Array, z: Array) -> Array:
        return self.function(y, z)


class _KeyedCost(Wrapped):
    """A cost that is kept as it is, but whose programs are cached under the trace of its term."""

    key: object = eqx.field(static=True)

    def __init__(self, cost: Separable, term: Wrapped):
        super().__init__(cost)
        self.key = term.trace


def with_traced_responses(parts: _Tree) -> _Tree:
    """Operators and blocks, with a trace in place of each object of a user's class."""

    def traced(part: PyTree) -> PyTree:
        if isinstance(part, Operator):
            return _TracedOperator(part)
        return _TracedMeasurements(part) if isinstance(part, Measurements) else part

    if not any(map(_has_users_response, jax.tree.leaves(parts, _has_users_response))):
        return parts
    return jax.tree.map(traced, parts, is_leaf=_has_users_response)


def wrap_separable(cost: Separable, count: int) -> Wrapped:
    """The cost for `count` measurements, with its term traced if that is the user's."""
    if _is_built_in(type(cost)) or lacks_scale(cost):
        return Wrapped(cost)
    if family_of(cost).is_residual:
        example = jax.ShapeDtypeStruct((), real_dtype())
        kind, term = _TracedResidual, Wrapped(cast("Residual", cost).rho, example)
    else:
        example = jax.ShapeDtypeStruct((count,), real_dtype())
        kind, term = _TracedSeparable, Wrapped(cost.term, example, example)
    return Wrapped(kind(term)) if term.captured else _KeyedCost(cost, term)


def _has_users_response(part: object) -> bool:
    return _is_users_class(type(part))


@functools.lru_cache(256)
def _is_users_class(kind: type) -> bool:
    if not issubclass(kind, Operator | Measurements) or issubclass(kind, BuiltIn):
        return False
    return not _is_built_in(kind.response)


def _is_built_in(item: object) -> bool:
    return (getattr(item, "__module__", None) or "").partition(".")[0] == _PACKAGE


def _with_arrays(module: _Tree) -> _Tree:
    """A plain number would be a constant of the trace, and each new value would compile."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, int | float) else x, module)
