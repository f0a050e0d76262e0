"""The periodic L-splines of Definition 1 in the paper."""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._api.modelling import make_model
from .._api.running import run_model
from .._api.spline import as_spline
from .._api.zero_copy import jit_without_copies
from .._data.reader import read
from .._inputs.clock import Clock, Period
from .._inputs.function import PeriodicFunction
from .._inputs.known import is_known
from .._inputs.numbers import as_numbers, require
from .._inputs.placement import keeps_device
from .._jax.arrays import Leaf, as_real, epsilon, matmul, real_dtype
from .._jax.status import Code, WithStatus, fail_unless
from .._jax.types import Numbers, Times
from .._kernels.gram import features
from .._measurements.local import Samples
from .._model.model import Model, factorise
from .._model.prepare import prepare
from .._model.solved import SolvedModel
from .._operators.algebra import Operator, require_operator
from .._operators.base import null_harmonics
from .._solvers.interface import Term

# The weights must cancel to this many roundings of their size, times 1 + k for the phases' errors.
_ROUNDINGS = 64


@keeps_device
def l_spline(
    operator: Operator, knots: Times, weights: Numbers, *, period: Period = 1.0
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
    return sum_of_green_functions(operator, samples, a, clock, must_cancel=True)


def sum_of_green_functions(
    operator: Operator, knots: Samples, a: Leaf, clock: Clock, *, must_cancel: bool
) -> PeriodicFunction:
    """Σ a_m g(· - t_m), where L g is a Dirac comb less its null modes."""
    # γ² = ∞ removes the null modes. The rows' weights and λ have no effect.
    data, one, gamma2 = read(knots, a), np.ones(()), np.full((), np.inf)
    blocks = data.blocks(clock)
    model = make_model(
        operator, blocks, a, one, one, gamma2, is_valid=clock.is_valid, keeps_weights=False
    )
    unbalanced = (
        f"weights must cancel at the null frequencies {operator.null_frequencies}: "
        "Σ weights · exp(j 2π k knots / period) must be zero at each"
    )
    program = functools.partial(_sum_of_kernels, must_cancel=must_cancel)
    (solved, fitted), solver = run_model(model, program, {Code.BAD_PARAMETER: unbalanced})
    # The Green's function g is the adjoint of L applied to the kernel h₀.
    return operator.adjoint()(as_spline(solved, fitted, solver, clock, one, data, None))


@jit_without_copies
def _sum_of_kernels(
    unprepared: Model[Term], *, must_cancel: bool
) -> WithStatus[tuple[SolvedModel, Array]]:
    """Σ a_m h₀(t - t_m), which is the solution for no data and a force of a."""
    model = prepare(unprepared)
    model = model.replace(weights=jnp.zeros_like(model.weights))
    factor = factorise(model)
    solution = model.each_channel(lambda a: factor.solve(jnp.zeros_like(a), a), model.y)

    k, a = np.array(null_harmonics(unprepared.term.operator), real_dtype()), unprepared.y
    sums = matmul(features(unprepared.term.blocks[0], k).T, as_real(a))
    rounding = _ROUNDINGS * epsilon() * (1 + k.max(initial=0))
    allowed = rounding * jnp.sum(jnp.abs(a), axis=0, keepdims=True)
    code = fail_unless(not must_cancel or jnp.all(jnp.abs(sums) <= allowed), Code.BAD_PARAMETER)
    solved = SolvedModel.of(model, solution, code)
    return WithStatus((solved, solved.fitted()), solved.code)
