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
from .._inputs.placement import is_concrete
from .._measurements.base import Measurements
from .._solvers.state_space.solver import uses_accelerator_layout

_Arguments = ParamSpec("_Arguments")
_Fit = TypeVar("_Fit")


def stays_on_device(fit: Callable[_Arguments, _Fit]) -> Callable[_Arguments, _Fit]:
    """Treats arguments on an accelerator as traced, so that only the status comes to the host.

    If that status is a failure, the fit is repeated through NumPy, which retries or raises.
    """

    @functools.wraps(fit)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Fit:
        values, solver = [*arguments, *keywords.values()], keywords.get("solver")
        indices = [i for i, x in enumerate(values) if is_concrete(x) and _may_stay(x, solver)]
        # For other measurements than samples, the choice of solver may depend on their values.
        if not indices or any(isinstance(value, Measurements) for value in values):
            return fit(*arguments, **keywords)

        def of_arrays(*arrays: Array) -> PyTree:
            traced = dict(zip(indices, arrays, strict=True))
            mixed = [traced.get(i, value) for i, value in enumerate(values)]
            named = dict(zip(keywords, mixed[len(arguments) :], strict=True))
            return functools.partial(fit, *mixed[: len(arguments)], **named)()

        result = _as_if_traced(of_arrays, [values[i] for i in indices])
        has_failed = is_known(code := result.status.code) and np.asarray(code) != 0
        return fit(*arguments, **keywords) if has_failed else result

    return call


def _may_stay(array: PyTree, solver: object) -> bool:
    device, *others = array.sharding.device_set
    return (
        array.ndim > 0
        and not others
        and (device.platform != "cpu" or uses_accelerator_layout(solver))
    )


def _as_if_traced(function: Callable[..., PyTree], arrays: list[PyTree]) -> PyTree:
    """`function(*arrays)` by way of a trace. Unlike `jit`, it reuses the programs called inside."""
    known = []

    def traced_part(*arrays: Array) -> PyTree:
        rest, traced = eqx.partition(function(*arrays), is_known)
        known.append(rest)
        return traced

    program, shapes = jax.make_jaxpr(traced_part, return_shape=True)(*arrays)
    leaves = jax.core.eval_jaxpr(program.jaxpr, program.consts, *arrays)
    return eqx.combine(jax.tree.structure(shapes).unflatten(leaves), known[0])
