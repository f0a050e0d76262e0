"""A user's function as a pytree that plain `jax.jit` accepts.

A function can read more than its arguments: a closure, defaults, attributes, globals. Those may be
traced, or may change later, and `jit` would see neither. So it is traced when it is given, and that
record stands for it, both in programs and in the key under which they are cached.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr  # pyright: ignore[reportPrivateImportUsage]
from jaxtyping import Array, PyTree

from .._jax.arrays import Leaf, real_dtype
from .._jax.control import is_in_shard_map
from .._jax.jaxprs import has_derivative_rules, has_same_steps, is_same, replay, without_constants
from .known import is_known
from .numbers import owned


class _Skeleton(NamedTuple):
    """A callable without its arrays."""

    rest: tuple[object, ...]
    structure: PyTree

    def __eq__(self, other: object) -> bool:
        return is_same(self, other)

    def __hash__(self) -> int:
        return hash(self.structure)

    def filled(self, arrays: PyTree) -> PyTree:
        return eqx.combine(arrays, jax.tree.unflatten(self.structure, self.rest))


class _Record:
    """What a function computed when it was given. It equals any record of the same computation.

    Attributes:
        constants: Copies of the arrays that it read, with None for those that were traced.
        skeleton: None if any were, since a cache must not keep traced values alive.
    """

    def __init__(self, skeleton: _Skeleton, types: PyTree, closed: ClosedJaxpr):
        self.types, self.precision = types, real_dtype()
        self.mesh = jax.sharding.get_abstract_mesh()
        self.constants = [_copied(x) if is_known(x) else None for x in closed.consts]
        self.skeleton = skeleton if is_known(closed.consts) else None
        self.jaxpr = without_constants(closed)
        self.has_rules = has_derivative_rules(self.jaxpr)

    def __hash__(self) -> int:
        return len(self.jaxpr.eqns)

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, _Record):
            return self is other
        # Rules cannot be compared, so only the function itself vouches for them.
        if self.has_rules and not (self.skeleton and is_same(self.skeleton, other.skeleton)):
            return False
        return is_same(self.constants, other.constants) and has_same_steps(self.jaxpr, other.jaxpr)

    def is_current(self) -> bool:
        """Whether the function is at hand, and still computes this."""
        if self.skeleton is None:
            return False
        with jax.sharding.use_abstract_mesh(self.mesh):
            return self == _recorded(self.skeleton, self.types, self.precision)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[object, ...]:
        if not self.is_current():
            raise ValueError("a function has changed since it was given, so it cannot be pickled")
        return _recorded, (self.skeleton, self.types, self.precision)


class Wrapped(eqx.Module):
    """The arrays of a callable as leaves, and the rest of it as static structure.

    Attributes:
        captured: The traced values that it read from outside, where derivative rules can see them.
    """

    arrays: PyTree
    captured: tuple[Leaf, ...]
    skeleton: _Skeleton | None = eqx.field(static=True)
    record: _Record | None = eqx.field(static=True)

    def __init__(self, function: Callable[..., PyTree], *examples: Leaf | jax.ShapeDtypeStruct):
        """With examples of its arguments, it is recorded."""
        arrays, rest = eqx.partition(function, eqx.is_array)
        self.arrays = jax.tree.map(owned, arrays)
        leaves, structure = jax.tree.flatten(rest)
        skeleton = _Skeleton(tuple(leaves), structure)
        if examples:
            types = _types((self.arrays, examples))
            closed = _trace(skeleton, types)
            self.captured = tuple(x for x in closed.consts if not is_known(x))
            self.skeleton, self.record = None, _Record(skeleton, types, closed)
        else:
            self.captured, self.skeleton, self.record = (), skeleton, None

    def unwrap(self) -> PyTree:
        """The callable itself, unless a record stands for it."""
        return self if self.skeleton is None else self.skeleton.filled(self.arrays)

    def __call__(self, *arguments: Leaf) -> Leaf:
        record = self.record
        if record is None:
            return self.unwrap()(*arguments)
        inputs, types = jax.tree.leaves((self.arrays, arguments)), jax.tree.leaves(record.types)
        captured = iter(self.captured)
        constants = [next(captured) if x is None else x for x in record.constants]
        is_as_precise = record.precision == real_dtype()
        is_alike = _types(inputs) == types and record.mesh == jax.sharding.get_abstract_mesh()
        if is_as_precise and is_alike and not is_in_shard_map():
            return jax.core.eval_jaxpr(record.jaxpr, [], *constants, *map(jnp.asarray, inputs))[0]
        if record.skeleton is not None and record.is_current():
            return record.skeleton.filled(self.arrays)(*arguments)
        if is_as_precise and [x.shape for x in inputs] == [x.shape for x in types]:
            inputs = [jnp.asarray(x, kind.dtype) for x, kind in zip(inputs, types, strict=True)]
            return replay(record.jaxpr, [], *constants, *inputs)[0]
        raise ValueError(
            "a function is used in another precision, or on other shapes, than when it was given, "
            "and has changed since, or read traced values; build its operator or filter again"
        )


def wrap(function: Callable[..., PyTree], *examples: Leaf | jax.ShapeDtypeStruct) -> Wrapped:
    """Wraps a function that will be called on arguments shaped like `examples`."""
    return function if isinstance(function, Wrapped) else Wrapped(function, *examples)


def _types(tree: PyTree) -> PyTree:
    def of(leaf: Leaf | jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(leaf.shape, dtype)

    return jax.tree.map(of, tree)


def _trace(skeleton: _Skeleton, types: PyTree) -> ClosedJaxpr:
    # This function is new each time, so JAX has no older trace to offer for it.
    def call(arrays: PyTree, arguments: Sequence[Array]) -> Array:
        return jnp.asarray(skeleton.filled(arrays)(*arguments))

    return jax.make_jaxpr(call)(*types)


def _recorded(skeleton: _Skeleton, types: PyTree, precision: np.dtype) -> _Record:
    with jax.enable_x64(precision == np.float64):
        return _Record(skeleton, types, _trace(skeleton, types))


def _copied(constant: Leaf) -> Leaf:
    return constant if isinstance(constant, jax.Array) else np.array(constant)
