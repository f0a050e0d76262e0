"""Fitting arrays where they lie on an accelerator, as `jit` would, and not by way of NumPy."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.core
import numpy as np
from jaxtyping import Array, PyTree

from .._inputs.known import is_known
from .._measurements.base import Measurements
from .._solvers.state_space.solver import is_wide

_Arguments = ParamSpec("_Arguments")
_Fit = TypeVar("_Fit")


def stays_on_device(fit: Callable[_Arguments, _Fit]) -> Callable[_Arguments, _Fit]:
    """Only the status comes to the host. If it is not ok, the usual way retries, or says why."""

    @functools.wraps(fit)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Fit:
        given, solver = [*arguments, *keywords.values()], keywords.get("solver")
        places = [i for i, value in enumerate(given) if _is_resident(value, solver)]
        # Which solver takes other measurements than samples may depend on their values.
        if not places or any(isinstance(value, Measurements) for value in given):
            return fit(*arguments, **keywords)

        def of_arrays(*arrays: Array) -> PyTree:
            traced = dict(zip(places, arrays, strict=True))
            values = [traced.get(i, value) for i, value in enumerate(given)]
            named = dict(zip(keywords, values[len(arguments) :], strict=True))
            return functools.partial(fit, *values[: len(arguments)], **named)()

        found = _as_if_traced(of_arrays, [given[i] for i in places])
        has_failed = is_known(code := found.status.code) and np.asarray(code) != 0
        return fit(*arguments, **keywords) if has_failed else found

    return call


def _is_resident(value: object, solver: object) -> bool:
    if not (isinstance(value, jax.Array) and is_known(value) and value.ndim):
        return False
    device, *others = value.sharding.device_set
    return not others and (device.platform != "cpu" or is_wide(solver))


def _as_if_traced(function: Callable[..., PyTree], arrays: list[PyTree]) -> PyTree:
    """Unlike `jit`, this reuses the compiled programs within, whatever the function closes over."""
    known = []

    def traced_part(*arrays: Array) -> PyTree:
        rest, traced = eqx.partition(function(*arrays), is_known)
        known.append(rest)
        return traced

    program, shapes = jax.make_jaxpr(traced_part, return_shape=True)(*arrays)
    leaves = jax.core.eval_jaxpr(program.jaxpr, program.consts, *arrays)
    return eqx.combine(jax.tree.structure(shapes).unflatten(leaves), known[0])
