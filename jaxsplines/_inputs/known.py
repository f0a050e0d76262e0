"""Telling *known* values, which Python can read now, from those that JAX is tracing."""

import functools
from collections.abc import Callable
from types import ModuleType
from typing import TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np

_Leaf = TypeVar("_Leaf")
_Result = TypeVar("_Result")

# What most arguments are, and what cannot hold a traced value.
_PLAIN = frozenset({np.ndarray, np.float64, np.float32, np.bool_, float, int, bool, type(None)})


def is_known(*trees: object) -> bool:
    """Whether no leaf of these pytrees is traced."""
    for tree in trees:
        if type(tree) not in _PLAIN:
            for leaf in jax.tree_util.tree_leaves(tree):
                if type(leaf) not in _PLAIN and isinstance(leaf, jax.core.Tracer):
                    return False
    return True


def namespace(*trees: object) -> ModuleType:
    """NumPy for known values, which compiles nothing, and `jax.numpy` for traced ones."""
    return np if is_known(*trees) else jnp


def as_view(leaf: _Leaf) -> _Leaf:
    """A new view of a NumPy array; any other leaf as it is.

    JAX remembers, by its identity, the precision in which a NumPy array was first traced, and fails
    on it after a switch of precision. A view is a new array to JAX.
    """
    return leaf.view() if type(leaf) is np.ndarray else leaf


def jit_on_views(
    function: Callable[..., _Result], static_argnums: tuple[int, ...] = ()
) -> Callable[..., _Result]:
    """`jax.jit`, for a function that takes a user's long-lived objects, such as operators.

    Any functions among their leaves, such as a network's activation, are static.
    """

    def combined(functions: tuple, *others: object) -> _Result:
        structure, leaves = functions
        return function(*eqx.combine(others, jax.tree.unflatten(structure, leaves)))

    combined.__name__ = combined.__qualname__ = function.__name__
    compiled = jax.jit(combined, static_argnums=(0, *(i + 1 for i in static_argnums)))

    @functools.wraps(function)
    def call(*inputs: object) -> _Result:
        functions, others = eqx.partition(jax.tree.map(as_view, inputs), callable)
        leaves, structure = jax.tree.flatten(functions)
        return compiled((structure, tuple(leaves)), *others)

    return call


def detached(value: _Leaf) -> _Leaf:
    """The value without a gradient. A known one stays as it is, in its own precision."""
    return value if is_known(value) else jax.lax.stop_gradient(value)
