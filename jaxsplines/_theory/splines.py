"""The periodic L-splines of Definition 1."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.arrays import Leaf, as_real, epsilon, is_known, matmul, real_dtype
from .._core.clock import Clock
from .._core.function import PeriodicFunction
from .._core.inputs import as_numbers, require
from .._core.status import Code, unless
from .._estimators.fit import Fit
from .._estimators.observations import observe
from .._estimators.problem import Request, make_request, set_up
from .._estimators.spline import as_spline, run
from .._kernels.gram import features
from .._measurements.local import Samples
from .._operators.base import Operator, null_harmonics, require_operator


def l_spline(
    operator: Operator, knots: Any, weights: Any, *, period: Any = 1.0
) -> PeriodicFunction:
    """The periodic L-spline f, for which L f = Σ a_m δ(t / period − t_m / period), wrapped.

    Adding anything from L's null space gives another; this one has no part in it.

    Args:
        operator: L, of order above 1/2. Up to order 1, f jumps or is unbounded at its knots.
        knots: The t_m.
        weights: The a_m, of shape `(M,)` or `(M, C)`. As L f holds no null frequency k,
            Σ a_m exp(j 2π k t_m / period) must vanish at each: for Dⁿ, they sum to zero.
        period: In the unit of the knots.

    Raises:
        ValueError: For bad input that is known. Traced input gives NaN values instead.

    Example:
        >>> square_wave = js.l_spline(js.D, [0.0, 0.5], [2.0, -2.0])
        >>> square_wave([0.25, 0.75]).round(3).tolist()
        [1.0, -1.0]
    """
    require_operator(operator)
    samples, clock, a = Samples(knots), Clock.of(period), as_numbers(weights, "weights")
    if a.ndim not in (1, 2) or len(a) != len(samples) or a.size == 0:
        raise ValueError(
            f"weights has shape {a.shape}, but there are {len(samples)} knots; give one weight, or "
            "one row of them, for each of at least one knot"
        )
    for values, name in ((samples.t, "knots"), (a, "weights")):
        if is_known(values):
            require(np.isfinite(values), values, name, "they must be finite")
    if is_known(operator.order) and not operator.order > 0.5:
        raise ValueError(
            f"operator has order {float(operator.order):g}, but an L-spline needs one above 0.5"
        )
    request = make_request(
        operator,
        observe(samples, a, np.ones(()), clock),
        np.ones(()),
        np.full((), np.inf),
        solver=None,
        is_valid=clock.is_valid,
        keeps_weights=False,
    )

    def read_code(result: tuple[Fit, Array, Array]) -> Any:
        if is_known(result[2]) and not result[2]:
            raise ValueError(
                f"weights must cancel at the null frequencies {operator.null_frequencies}: "
                "Σ weights · exp(j 2π k knots / period) must be zero at each"
            )
        return result[0].code

    (fit, fitted, _), solver = run(request, _sum_of_kernels, read_code)
    # L L* h₀ is a Dirac comb less its null modes, and the weights cancel those.
    return operator.adjoint()(as_spline(fit, fitted, solver, clock, len(samples)))


@jax.jit
def _sum_of_kernels(request: Request) -> tuple[Fit, Array, Array]:
    """Σ a_m h₀(t - t_m), which is the solution for no data and a force of a."""
    problem = set_up(request)
    unloaded = problem.replace(weights=jnp.zeros_like(problem.weights))
    factor = unloaded.factor()
    solution = problem.each_channel(lambda a: factor.solve(jnp.zeros_like(a), a), problem.y)
    cancels = _cancels(request.operator, request.observations.blocks[0], request.observations.y)
    fit = Fit.of(unloaded, solution, unless(cancels, Code.BAD_PARAMETER))
    return fit, fit.fitted(), cancels


def _cancels(operator: Operator, knots: Any, a: Leaf) -> Array:
    k = np.array(null_harmonics(operator), real_dtype())
    sums = matmul(features(knots, k).T, as_real(a))
    allowed = 64 * epsilon() * (1 + k.max(initial=0)) * jnp.sum(jnp.abs(a), axis=0, keepdims=True)
    return jnp.all(jnp.abs(sums) <= allowed)
