"""Checking the `cost` argument against the data and the other arguments."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from .._costs.base import Separable, family_of, is_uniform, require_domain
from .._inputs.callables import Wrapped, wrap
from .._jax.arrays import Leaf, real_dtype
from .._measurements.blocks import Block
from .._measurements.modes import has_modes
from .._solvers.dense.solver import Dense
from .user_classes import wrap_separable

_WRITE_A_TERM = "if F is a sum of terms, subclass js.costs.Separable, which has no such limit"


def wrap_cost(cost: object, blocks: tuple[Block, ...], y: Leaf) -> Wrapped:
    """A cost other than the quadratic as a pytree of arrays, if it suits these measurements."""
    if isinstance(cost, type):
        raise ValueError(f"cost is the class {cost.__name__}; call it, as in {cost.__name__}(...)")
    if not callable(cost):
        raise ValueError(f"cost must be one of js.costs or a function F(y, z), but is {cost!r}")
    if has_modes(blocks) and not family_of(cost).is_residual:
        raise ValueError("FourierSamples take only a cost of the residual, such as js.costs.Huber")
    if isinstance(cost, Separable):
        return wrap_separable(cost, len(y))
    example = np.zeros(y.shape, real_dtype())
    shape = jax.eval_shape(lambda y, z: jnp.asarray(cost(y, z)), example, example).shape
    if shape != ():
        raise ValueError(f"cost must return a scalar, but returns shape {shape}; sum its terms")
    return wrap(cost, example, example)


def require_searchable(cost: object, y: Leaf, noise_arguments: Mapping[str, object]) -> Separable:
    """The cost, if the amount of smoothing can be estimated under it.

    Args:
        noise_arguments: The caller's arguments that state the noise, by name.
    """
    if not isinstance(cost, Separable):
        raise ValueError(
            "cost is a plain function, which only representer takes; subclass js.costs.Separable "
            "or js.costs.Residual"
        )
    if not family_of(cost).is_likelihood:
        return cost
    name = type(cost).__name__
    for argument, value in noise_arguments.items():
        if value is not None:
            raise ValueError(
                f"{argument} cannot be given with {name}, which fixes the noise itself"
            )
    if y.ndim > 1:
        raise ValueError(
            f"y has channels, but with {name} each would have its own band; use jax.vmap"
        )
    return cost


def require_terms(cost: Separable, y: Leaf, weights: Leaf) -> None:
    """Raises unless the cost has a term for each of these data, as far as they are known."""
    require_domain(cost, y, weights)
    if not is_uniform(cost):
        example = jax.ShapeDtypeStruct((len(y),), real_dtype())
        shape = jax.eval_shape(lambda y, z: cost.term(y, z), example, example).shape
        if shape != example.shape:
            raise ValueError(f"term must return shape {example.shape}, but returns {shape}")


def solver_for_function(solver: object, y: Leaf, has_weights: bool) -> Dense:
    """The solver for a plain function as cost, whose Hessian may be a full matrix."""
    if has_weights:
        raise ValueError(f"weights cannot be given with a plain function as cost; {_WRITE_A_TERM}")
    solver = Dense() if solver is None else solver
    if not isinstance(solver, Dense):
        raise ValueError(f"a plain function as cost needs the Dense solver; {_WRITE_A_TERM}")
    if y.size > solver.max_size:
        raise ValueError(
            f"a plain function as cost needs a full matrix, and y's {y.size} entries are past "
            f"Dense's max_size of {solver.max_size}; {_WRITE_A_TERM}"
        )
    return solver
