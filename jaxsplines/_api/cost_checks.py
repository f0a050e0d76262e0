"""Checking a cost other than the quadratic, and the model that goes with it."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from .._costs.base import Cost, Residual, Separable, is_uniform, require_domain
from .._costs.robust import Quadratic
from .._inputs.callables import Wrapped, wrap
from .._inputs.known import is_known
from .._inputs.numbers import is_zero
from .._jax.arrays import Leaf, real_dtype
from .._measurements.blocks import Block
from .._measurements.modes import has_modes
from .._model.model import Model
from .._operators.algebra import Operator
from .._solvers.dense.solver import Dense
from .._solvers.interface import Term
from .modelling import make_model
from .own_costs import wrap_separable

_WRITE_A_TERM = "if F is a sum of terms, subclass js.costs.Separable, which has no such limit"


def is_quadratic(cost: object) -> bool:
    return cost is None or type(cost) is Quadratic


def as_cost(cost: object, blocks: tuple[Block, ...], y: Leaf) -> Wrapped:
    """The cost as a pytree of arrays, if it is one that suits data of this kind and shape."""
    if isinstance(cost, type):
        raise ValueError(f"cost is the class {cost.__name__}; call it, as in {cost.__name__}(...)")
    if not callable(cost):
        raise ValueError(f"cost must be one of js.costs or a function F(y, z), but is {cost!r}")
    if has_modes(blocks) and not isinstance(cost, Residual):
        raise ValueError("FourierSamples take only a cost of the residual, such as js.costs.Huber")
    if isinstance(cost, Separable):
        return wrap_separable(cost, len(y))
    example = np.zeros(y.shape, real_dtype())
    shape = jax.eval_shape(lambda y, z: jnp.asarray(cost(y, z)), example, example).shape
    if shape != ():
        raise ValueError(f"cost must return a scalar, but returns shape {shape}; sum its terms")
    return wrap(cost, example, example)


def as_separable(
    cost: object, blocks: tuple[Block, ...], y: Leaf, noise: Mapping[str, object]
) -> Separable:
    """For a function that finds the smoothing. `noise` holds its arguments that state the noise."""
    as_cost(cost, blocks, y)
    if not isinstance(cost, Separable):
        raise ValueError(
            "cost is a plain function, which only representer takes; subclass js.costs.Separable "
            "or js.costs.Residual"
        )
    if isinstance(cost, Residual):
        return cost
    name = type(cost).__name__
    for argument, value in noise.items():
        if value is not None:
            raise ValueError(
                f"{argument} cannot be given with {name}, which fixes the noise itself"
            )
    if y.ndim > 1:
        raise ValueError(
            f"y has channels, but with {name} each would have its own band; use jax.vmap"
        )
    return cost


def require_suited(cost: Separable, y: Leaf, weights: Leaf) -> None:
    """Raises unless the cost has a term for each of these data, as far as they are known."""
    require_domain(cost, y, weights)
    if not is_uniform(cost):
        example = jax.ShapeDtypeStruct((len(y),), real_dtype())
        shape = jax.eval_shape(lambda y, z: cost.term(y, z), example, example).shape
        if shape != example.shape:
            raise ValueError(f"term must return shape {example.shape}, but returns {shape}")


def model_for_cost(
    cost: Cost,
    operator: Operator,
    blocks: tuple[Block, ...],
    y: Leaf,
    weights: Leaf,
    lam: Leaf,
    gamma2: Leaf,
    *,
    solver: object,
    unit: Leaf | None,
    is_valid: Leaf | bool,
    may_pad: bool = True,
) -> Model[Term]:
    """`make_model`, after which the data are checked against the cost as far as they are known."""
    if is_zero(lam):
        raise ValueError("lam is 0, which only the quadratic cost takes; give a small positive lam")
    model = make_model(
        operator,
        blocks,
        y,
        weights,
        lam,
        gamma2,
        solver=solver,
        unit=unit,
        is_valid=is_valid & (lam > 0),
        may_pad=may_pad and isinstance(cost, Separable) and is_uniform(cost) and is_known(cost),
        may_centre=isinstance(cost, Residual),
        keeps_weights=False,
    )
    if isinstance(cost, Separable):
        require_suited(cost, y, weights)
    return model


def dense_for_function(solver: object, y: Leaf, has_weights: bool) -> Dense:
    """A plain function may couple all of y, which only a full matrix can hold."""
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
