"""The reconstruction for a cost other than the quadratic."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.arrays import Leaf, as_real, is_known, real_dtype
from .._core.callables import Wrapped, wrap
from .._core.clock import Clock
from .._core.inputs import is_zero, require
from .._core.status import Code, first_failure, unless
from .._costs.base import Residual, Separable
from .._costs.coupled import Coupled
from .._costs.newton import Minimum, minimise
from .._costs.objective import Termwise
from .._costs.robust import Quadratic
from .._measurements.modes import has_modes
from .._operators.base import Operator
from .._solvers.dense import Dense, DenseDesign
from .fit import Fit
from .observations import Observations
from .problem import Problem, Request, make_request, set_up
from .spline import Spline, as_spline, run

_WRITE_A_TERM = "if F is a sum of terms, subclass js.costs.Separable, which has no such limit"


def is_quadratic(cost: Any) -> bool:
    return cost is None or type(cost) is Quadratic


def as_cost(cost: Any, observations: Observations) -> Separable | Wrapped:
    """The cost as a pytree, checked against the data as far as they are known."""
    if isinstance(cost, type):
        raise ValueError(f"cost is the class {cost.__name__}; call it, as in {cost.__name__}(...)")
    if not callable(cost):
        raise ValueError(f"cost must be one of js.costs or a function F(y, z), but is {cost!r}")
    if has_modes(observations.blocks) and not isinstance(cost, Residual):
        raise ValueError("FourierSamples take only a cost of the residual, such as js.costs.Huber")
    y = observations.y
    if not isinstance(cost, Separable):
        example = np.zeros(y.shape, real_dtype())
        shape = jax.eval_shape(lambda y, z: jnp.asarray(cost(y, z)), example, example).shape
        if shape != ():
            raise ValueError(f"cost must return a scalar, but returns shape {shape}; sum its terms")
        return wrap(cost, example, example)
    cost._require_complete(observations.count)
    if not cost._is_uniform:
        example = jax.ShapeDtypeStruct((len(y),), real_dtype())
        shape = jax.eval_shape(lambda y, z: cost.term(y, z), example, example).shape
        if shape != example.shape:
            raise ValueError(f"term must return shape {example.shape}, but returns {shape}")
    if cost._domain and is_known(cost, y, observations.weights):
        holds = cost._admits(y.T) | (np.asarray(observations.weights) == 0)
        require(holds.T, y, "y", f"for {type(cost).__name__}, {cost._domain}")
    return cost


def dense_for_function(solver: Any, y: Leaf, has_weights: bool) -> Dense:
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


def request_for_cost(
    operator: Operator,
    observations: Observations,
    lam: Leaf,
    gamma2: Leaf,
    cost: Separable | Wrapped,
    *,
    solver: Any,
    is_valid: Any,
    also_known: Any = (),
) -> Request:
    if is_zero(lam):
        raise ValueError("lam is 0, which only the quadratic cost takes; give a small positive lam")
    return make_request(
        operator,
        observations,
        lam,
        gamma2,
        solver=solver,
        is_valid=is_valid & (lam > 0),
        also_known=(cost, also_known),
        may_pad=isinstance(cost, Separable) and cost._is_uniform,
        may_centre=isinstance(cost, Residual),
        keeps_weights=False,
    )


def in_working_precision(cost: Any) -> Any:
    def convert(leaf: Any) -> Any:
        return as_real(leaf) if eqx.is_inexact_array(leaf) and not jnp.iscomplexobj(leaf) else leaf

    return jax.tree.map(convert, cost)


def channel(problem: Problem, cost: Separable, y: Array) -> Termwise:
    return Termwise.of(problem.design, cost, y, problem.weights, problem.lam, problem.gamma2)


def check_domain(objective: Termwise) -> Array:
    admitted = objective.cost._admits(objective.y) | ~objective.is_active
    return unless(objective.cost._is_valid() & admitted, Code.OUTSIDE_DOMAIN)


def minimise_channel(problem: Problem, cost: Separable, y: Array) -> tuple[Minimum, Array]:
    objective = channel(problem, cost, y)
    return minimise(objective, first_failure(problem.code, check_domain(objective)))


def solve_with_cost(problem: Problem, cost: Separable | Wrapped) -> Fit:
    cost = in_working_precision(cost)
    if isinstance(cost, Separable):
        found, code = problem.each_channel(lambda y: minimise_channel(problem, cost, y), problem.y)
    else:
        assert isinstance(problem.design, DenseDesign)
        objective = Coupled.of(problem.design, cost, problem.y, problem.lam, problem.gamma2)
        found, code = minimise(objective, problem.code)
    return Fit.of(problem, found.solution, jnp.max(code))


@eqx.filter_jit
def fit_with_cost(request: Request, cost: Separable | Wrapped) -> tuple[Fit, Array]:
    fit = solve_with_cost(set_up(request), cost)
    return fit, fit.fitted()


def spline_with_cost(
    request: Request, cost: Separable | Wrapped, clock: Clock, count: int
) -> Spline:
    (fit, fitted), solver = run(
        request, lambda request: fit_with_cost(request, cost), lambda result: result[0].code
    )
    return as_spline(fit, fitted, solver, clock, count)
