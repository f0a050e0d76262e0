"""Running the model's programs: compiled once, retried if truncated, and raising if they fail."""

import functools
from collections.abc import Callable, Mapping
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._inputs.known import jit_on_views
from .._inputs.placement import on_device_of
from .._jax.arrays import real_dtype
from .._jax.control import varying_alike
from .._jax.module import LightModule
from .._jax.padding import LONG, padded_size
from .._jax.status import Code, WithStatus
from .._model.model import Model
from .._model.solved import SolvedModel
from .._solvers.interface import Solver, Term, with_more_modes
from .precision import in_precision
from .status import run_with_retries

_Result = TypeVar("_Result")

# An input past this size that comes out unchanged is handed on, not copied.
LARGEST_COPIED = 4096


class _Outputs(LightModule):
    """A pytree whose leaves are given by their places among the inputs and the new arrays."""

    new: list[PyTree]
    structure: PyTree = eqx.field(static=True)
    places: tuple[int, ...] = eqx.field(static=True)


def jit_without_copies(
    function: Callable[..., _Result], static_argnames: tuple[str, ...] = ()
) -> Callable[..., _Result]:
    """`jax.jit`, for a function whose result repeats arrays, or holds those that it was given.

    A solved model does both, and XLA would copy each occurrence.
    """

    def distinct(*arguments: PyTree, **static: object) -> _Outputs:
        inputs = jax.tree.leaves(arguments)
        places = {id(x): place for place, x in enumerate(inputs) if x.size > LARGEST_COPIED}
        result = function(*varying_alike(arguments), **static)
        (leaves, structure), new = jax.tree.flatten(result), []
        for leaf in leaves:
            if id(leaf) not in places:
                places[id(leaf)] = len(inputs) + len(new)
                new.append(leaf)
        return _Outputs(new, structure, tuple(places[id(leaf)] for leaf in leaves))

    distinct.__name__ = distinct.__qualname__ = function.__name__
    compiled = jit_on_views(distinct, static_argnames=static_argnames)

    def call(*arguments: PyTree, **static: object) -> _Result:
        outputs = compiled(*arguments, **static)
        arrays = jax.tree.leaves(arguments) + outputs.new
        # A NumPy array may be the caller's, who is free to change it.
        leaves = (arrays[place] for place in outputs.places)
        return outputs.structure.unflatten(
            jnp.array(x) if type(x) is np.ndarray else x for x in leaves
        )

    return call


def run(
    model: Model[Term],
    program: Callable[[Model[Term]], WithStatus[_Result]],
    messages: Mapping[Code, str] | None = None,
) -> tuple[_Result, Solver]:
    """What a program answers for a model, and the solver that had modes enough."""

    def refined(model: Model[Term], _: _Result) -> Model[Term] | None:
        term = with_more_modes(model.term)
        return None if term is None else model.replace(term=term)

    result, model = run_with_retries(model, program, refined, messages)
    return result, model.term.solver


def ask(
    question: Callable[..., WithStatus[Array]],
    solved: SolvedModel,
    *arguments: PyTree,
    **static: object,
) -> Array:
    """The answer to a question about a solved model."""
    if (dtype := solved.model.weights.dtype) != real_dtype():
        return in_precision(dtype, functools.partial(ask, question, solved, **static), *arguments)
    solved, arguments = varying_alike((solved, arguments))
    found = run_with_retries(
        solved, lambda s: question(s, *arguments, **static), lambda s, _: s.widened()
    )[0]
    # An answer that is a constant uses no input, and so would land on the default device.
    return on_device_of(found, solved.code)


def query_size(solved: SolvedModel, count: int) -> int:
    """The size to which queries are padded."""
    return padded_size(count, first_sizes=(1024, 8192, LONG) if solved.design.is_local else ())
