"""A user's operators and measurements, whose `response` may read more than their fields.

`jit` would see neither a traced value that it reads nor a later change, so a model holds a record.
"""

from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, PyTree

from .._inputs.callables import Wrapped
from .._jax.arrays import Leaf, real_dtype
from .._measurements.base import BuiltIn, Measurements
from .._operators.algebra import Operator
from .._operators.multiplier import Multiplier

_Tree = TypeVar("_Tree")


class _RecordedOperator(Multiplier):
    name: str = eqx.field(static=True)

    def __init__(self, operator: Operator):
        response = _with_arrays(operator).response
        super().__init__(response, operator.order, operator.null_frequencies)
        self.name = str(operator)

    def __str__(self) -> str:
        return self.name


class _RecordedMeasurements(Measurements):
    function: Wrapped

    def __init__(self, measurements: Measurements):
        k, period = (jax.ShapeDtypeStruct(shape, real_dtype()) for shape in ((1,), ()))
        self.function = Wrapped(_with_arrays(measurements).response, k, period)

    def response(self, k: Array, period: Leaf) -> Array:
        return jax.vmap(lambda k: self.function(k[None], period)[:, 0], out_axes=1)(k)


def recorded(parts: _Tree) -> _Tree:
    """Operators and blocks, with a record in place of each of the user's own."""

    def record(part: PyTree) -> PyTree:
        if isinstance(part, Operator):
            return _RecordedOperator(part)
        return _RecordedMeasurements(part) if isinstance(part, Measurements) else part

    if not any(map(_is_own, jax.tree.leaves(parts, _is_own))):
        return parts
    return jax.tree.map(record, parts, is_leaf=_is_own)


def _is_own(part: object) -> bool:
    if not isinstance(part, Operator | Measurements) or isinstance(part, BuiltIn):
        return False
    module = getattr(type(part).response, "__module__", None) or ""
    return module.partition(".")[0] != __name__.partition(".")[0]


def _with_arrays(module: _Tree) -> _Tree:
    """A plain number would be part of the record, and each new one would compile."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, int | float) else x, module)
