"""A user's subclass of a cost, whose term may read more than its fields, as any function may."""

import equinox as eqx
import jax
from jaxtyping import Array

from .._costs.base import Residual, Separable
from .._costs.robust import Huber
from .._inputs.callables import Wrapped
from .._jax.arrays import real_dtype


class _RecordedResidual(Residual):
    function: Wrapped

    def rho(self, r: Array) -> Array:
        return self.function(r)


class _RecordedSeparable(Separable):
    function: Wrapped

    def term(self, y: Array, z: Array) -> Array:
        return self.function(y, z)


class _Keyed(Wrapped):
    """A cost whose programs are cached under what its term computes at present."""

    key: object = eqx.field(static=True)

    def __init__(self, cost: Separable, term: Wrapped):
        super().__init__(cost)
        self.key = term.record


def wrap_separable(cost: Separable, count: int) -> Wrapped:
    is_built_in = type(cost).__module__.partition(".")[0] == __name__.partition(".")[0]
    if is_built_in or (isinstance(cost, Huber) and cost.delta is None):
        return Wrapped(cost)
    if isinstance(cost, Residual):
        kind, term = _RecordedResidual, Wrapped(cost.rho, jax.ShapeDtypeStruct((), real_dtype()))
    else:
        example = jax.ShapeDtypeStruct((count,), real_dtype())
        kind, term = _RecordedSeparable, Wrapped(cost.term, example, example)
    return Wrapped(kind(term)) if term.captured else _Keyed(cost, term)
