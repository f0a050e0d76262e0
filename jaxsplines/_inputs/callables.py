"""A user's function as a pytree that plain `jax.jit` accepts.

A function can read more than its arguments: a closure, defaults, attributes, globals. Those may be
traced, or may change later, and `jit` would see neither. So the function is traced to a jaxpr when
the user passes it. Compiled programs evaluate that jaxpr, and are cached under it.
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


class _StaticPart(NamedTuple):
    """A callable pytree without its arrays: its other leaves, and its structure."""

    leaves: tuple[object, ...]
    structure: PyTree

    def __eq__(self, other: object) -> bool:
        return is_same(self, other)

    def __hash__(self) -> int:
        return hash(self.structure)

    def with_arrays(self, arrays: PyTree) -> PyTree:
        return eqx.combine(arrays, jax.tree.unflatten(self.structure, self.leaves))


class _Trace:
    """The jaxpr of a function, as it was when the user passed it.

    Two traces are equal if they compute the same thing, even if they are of different functions.

    Attributes:
        types: The shapes and dtypes on which it was traced: of its own arrays, and its arguments.
        constants: Copies of the arrays that it closed over, with None for each traced one.
        static_part: The function itself, or None if it closed over traced arrays, which a cache
            must not keep alive.
    """

    def __init__(self, static_part: _StaticPart, types: PyTree, closed: ClosedJaxpr):
        self.types, self.precision = types, real_dtype()
        self.mesh = jax.sharding.get_abstract_mesh()
        self.constants = [_copy(x) if is_known(x) else None for x in closed.consts]
        self.static_part = static_part if is_known(closed.consts) else None
        self.jaxpr = without_constants(closed)
        self.has_rules = has_derivative_rules(self.jaxpr)

    def __hash__(self) -> int:
        return len(self.jaxpr.eqns)

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, _Trace):
            return self is other
        # Custom derivative rules cannot be compared, so then the functions must be equal too.
        if self.has_rules and (
            self.static_part is None or not is_same(self.static_part, other.static_part)
        ):
            return False
        return is_same(self.constants, other.constants) and has_same_steps(self.jaxpr, other.jaxpr)

    def is_current(self) -> bool:
        """Whether the function was kept, and tracing it now gives the same trace."""
        if self.static_part is None:
            return False
        with jax.sharding.use_abstract_mesh(self.mesh):
            return self == _trace_again(self.static_part, self.types, self.precision)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def __reduce__(self) -> tuple[object, ...]:
        if not self.is_current():
            raise ValueError("a function has changed since it was given, so it cannot be pickled")
        return _trace_again, (self.static_part, self.types, self.precision)


class Wrapped(eqx.Module):
    """A callable whose arrays are leaves, and whose other parts are static.

    Attributes:
        arrays: The callable's pytree, with None for each leaf that is not an array.
        captured: The traced arrays that it closed over. As leaves they get their derivatives.
        static_part: The rest of the callable, or None if it has a trace.
        trace: Its jaxpr, or None if it was wrapped without example arguments.
    """

    arrays: PyTree
    captured: tuple[Leaf, ...]
    static_part: _StaticPart | None = eqx.field(static=True)
    trace: _Trace | None = eqx.field(static=True)

    def __init__(self, function: Callable[..., PyTree], *examples: Leaf | jax.ShapeDtypeStruct):
        """Given examples of its arguments, the function is traced on them now."""
        arrays, others = eqx.partition(function, eqx.is_array)
        self.arrays = jax.tree.map(owned, arrays)
        leaves, structure = jax.tree.flatten(others)
        static_part = _StaticPart(tuple(leaves), structure)
        if examples:
            types = _types((self.arrays, examples))
            closed = _jaxpr_of(static_part, types)
            self.captured = tuple(x for x in closed.consts if not is_known(x))
            self.static_part, self.trace = None, _Trace(static_part, types, closed)
        else:
            self.captured, self.static_part, self.trace = (), static_part, None

    def unwrap(self) -> PyTree:
        """The original callable, or this wrapper if it has a trace."""
        return self if self.static_part is None else self.static_part.with_arrays(self.arrays)

    def __call__(self, *arguments: Leaf) -> Leaf:
        trace = self.trace
        if trace is None:
            return self.unwrap()(*arguments)
        inputs, types = jax.tree.leaves((self.arrays, arguments)), jax.tree.leaves(trace.types)
        captured = iter(self.captured)
        constants = [next(captured) if x is None else x for x in trace.constants]
        has_same_precision = trace.precision == real_dtype()
        has_same_types = _types(inputs) == types and trace.mesh == jax.sharding.get_abstract_mesh()
        if has_same_precision and has_same_types and not is_in_shard_map():
            return jax.core.eval_jaxpr(trace.jaxpr, [], *constants, *map(jnp.asarray, inputs))[0]
        # The jaxpr does not fit these arguments. Call the function itself, if it is unchanged.
        if trace.static_part is not None and trace.is_current():
            return trace.static_part.with_arrays(self.arrays)(*arguments)
        # Otherwise the jaxpr can still be adapted to other dtypes and mesh axes, but not shapes.
        if has_same_precision and [x.shape for x in inputs] == [x.shape for x in types]:
            inputs = [jnp.asarray(x, aval.dtype) for x, aval in zip(inputs, types, strict=True)]
            return replay(trace.jaxpr, [], *constants, *inputs)[0]
        raise ValueError(
            "a function is used in another precision, or on other shapes, than when it was given, "
            "and has changed since, or read traced values; build its operator or filter again"
        )


def wrap(function: Callable[..., PyTree], *examples: Leaf | jax.ShapeDtypeStruct) -> Wrapped:
    """Wraps a function that will be called on arguments shaped like `examples`."""
    return function if isinstance(function, Wrapped) else Wrapped(function, *examples)


def _types(tree: PyTree) -> PyTree:
    def type_of(leaf: Leaf | jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        dtype = jax.dtypes.canonicalize_dtype(leaf.dtype, allow_extended_dtype=True)
        return jax.ShapeDtypeStruct(leaf.shape, dtype)

    return jax.tree.map(type_of, tree)


def _jaxpr_of(static_part: _StaticPart, types: PyTree) -> ClosedJaxpr:
    # JAX caches traces by function. This one is new each time, so the trace is never stale.
    def call(arrays: PyTree, arguments: Sequence[Array]) -> Array:
        return jnp.asarray(static_part.with_arrays(arrays)(*arguments))

    return jax.make_jaxpr(call)(*types)


def _trace_again(static_part: _StaticPart, types: PyTree, precision: np.dtype) -> _Trace:
    with jax.enable_x64(precision == np.float64):
        return _Trace(static_part, types, _jaxpr_of(static_part, types))


def _copy(constant: Leaf) -> Leaf:
    """A copy that the user's later changes cannot reach. A JAX array is immutable already."""
    return constant if isinstance(constant, jax.Array) else np.array(constant)
