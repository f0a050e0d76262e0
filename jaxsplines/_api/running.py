"""Running compiled programs: the one retry loop, and the error for a failure that is known."""

import functools
from collections.abc import Callable, Mapping
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._inputs.known import as_view, is_known
from .._jax.arrays import Leaf
from .._jax.control import varying_alike
from .._jax.module import Record
from .._jax.status import OK, Code, WithStatus
from .._model.model import Model
from .._solvers.interface import Solver, Term, with_fallback, with_more_modes
from .bounds import with_more_points
from .status import messages_of

_Attempt = TypeVar("_Attempt")
_Result = TypeVar("_Result")

# Up to this many entries, copying an input inside the program costs less than placing it first.
LARGEST_COPIED = 2**14


def run_with_retries(
    attempt: _Attempt,
    program: Callable[[_Attempt], WithStatus[_Result]],
    retries: Mapping[Code, Callable[[_Attempt, _Result], _Attempt | None]],
    messages: Mapping[Code, str] | None = None,
    is_usable: Callable[[_Result], bool] = lambda _: False,
) -> tuple[_Result, _Attempt]:
    """What `program(attempt)` returns, and the attempt that succeeded.

    For a failure that a larger attempt may mend, such as a truncated series, `retries` has a
    function that gives that attempt, or None if there is none. If no attempt succeeds, the last
    result that `is_usable` is returned, or else the failure is raised.
    With a traced status there is one attempt, whose values are NaN if it fails.
    """
    fallback = None
    while True:
        # A truncated attempt is NaN by design, and is not the user's to debug.
        with jax.debug_nans(False):
            value, code = program(attempt)
        if not is_known(code) or (code := int(np.asarray(code))) == OK:
            return value, attempt
        if is_usable(value):
            fallback = value, attempt
        if code not in retries or (finer := retries[Code(code)](attempt, value)) is None:
            break
        attempt = finer
    if fallback is None:
        raise ValueError((messages or {}).get(Code(code), messages_of(None)[Code(code)]))
    return fallback


def run_model(
    model: Model[Term],
    program: Callable[[Model[Term]], WithStatus[_Result]],
    messages: Mapping[Code, str] | None = None,
) -> tuple[_Result, Solver]:
    """What `program(model)` returns, and the solver that had enough modes for it."""
    retries = {
        Code.TRUNCATED: functools.partial(_with_term, with_more_modes),
        Code.SINGULAR: functools.partial(_with_term, with_fallback),
        Code.OUT_OF_BOUNDS: with_more_points,
    }
    result, model = run_with_retries(model, program, retries, messages)
    return result, model.term.solver


def _with_term(
    change: Callable[[Term], Term | None], model: Model[Term], _: object
) -> Model[Term] | None:
    term = change(model.term)
    return None if term is None else model.replace(term=term)


class _Outputs(Record):
    """A pytree whose leaves are given by their indices in the inputs followed by `new`."""

    new: list[Leaf]
    structure: PyTree = eqx.field(static=True)
    indices: tuple[int, ...] = eqx.field(static=True)


def jit_without_copies(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """`jax.jit` for a function whose result holds its inputs, or one array in several places.

    A solved model does both, and XLA would copy each occurrence. Keyword arguments are static.
    """

    def distinct(structure: PyTree, static: tuple, *inputs: Leaf) -> _Outputs:
        indices = {id(x): index for index, x in enumerate(inputs) if x.size > LARGEST_COPIED}
        result = function(*varying_alike(structure.unflatten(inputs)), **dict(static))
        (leaves, structure), new = jax.tree.flatten(result), []
        for leaf in leaves:
            if id(leaf) not in indices:
                indices[id(leaf)] = len(inputs) + len(new)
                new.append(leaf)
        return _Outputs(new, structure, tuple(indices[id(leaf)] for leaf in leaves))

    distinct.__name__ = distinct.__qualname__ = function.__name__
    compiled = jax.jit(distinct, static_argnums=(0, 1))

    @functools.wraps(function)
    def call(*arguments: PyTree, **static: object) -> _Result:
        leaves, structure = jax.tree.flatten(arguments)
        inputs = list(map(as_view, leaves))
        outputs = compiled(structure, tuple(static.items()), *inputs)
        arrays = inputs + outputs.new
        leaves = [arrays[index] for index in outputs.indices]
        # A NumPy array may be the caller's, who is free to change it.
        return outputs.structure.unflatten(
            [jnp.array(x) if type(x) is np.ndarray else x for x in leaves]
        )

    return call


def on_device_if_long(array: Leaf) -> Leaf:
    """Places a long NumPy array of the library's own, so that a result can keep it uncopied."""
    if type(array) is not np.ndarray or array.size <= LARGEST_COPIED:
        return array
    placed = jax.device_put(array)
    # Inside `jit` it is a constant, which XLA would rearrange as it compiles, and very slowly.
    return placed if is_known(placed) else jax.lax.optimization_barrier(placed)
