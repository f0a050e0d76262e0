"""The variational reconstruction of Theorem 1."""

from jaxtyping import Array

from .._core.status import Answer
from .._core.types import Numbers, Scalar, Times
from .._costs.base import Cost, Separable
from .._inputs.callables import Wrapped
from .._inputs.clock import Clock, Period
from .._inputs.numbers import as_nonnegative
from .._measurements.base import Measurements
from .._measurements.combined import as_measurements
from .._model.model import Model
from .._model.newton import solve_with_cost
from .._model.prepare import prepare
from .._model.solved import SolvedModel, solve
from .._operators.algebra import Operator, require_operator
from .._solvers.interface import Solver, Term
from .compiled import jit_without_copies, run
from .cost_checks import as_cost, dense_for_function, is_quadratic, model_for_cost
from .data import as_data, as_weights, observe
from .modelling import make_model
from .padding import trim
from .spline import Spline, as_spline


def representer(
    operator: Operator,
    measurements: Measurements | Times,
    y: Numbers,
    *,
    lam: Scalar,
    gamma2: Scalar = 0.0,
    cost: Cost | None = None,
    weights: Numbers | None = None,
    period: Period = 1.0,
    solver: Solver | None = None,
) -> Spline:
    """The periodic f that minimises F(y, ν(f)) + λ (‖Lf‖² + γ² ‖Proj f‖²).

    Args:
        operator: L, which acts on the phase `t / period`.
        measurements: ν, or the positions of samples.
        y: The data, of shape `(M,)`, or `(M, C)` for channels that share the measurements.
        lam: λ ≥ 0. Zero is the limit of small λ, which interpolates; only the quadratic cost
            takes it.
        gamma2: γ², from 0, which leaves L's null space free, to `inf`, which removes it.
        cost: F: one of `js.costs`, or any function F(y, z) that is convex in z. By default it is
            Σ w |y - z|². A plain function costs O(M³) and takes no weights; see
            `js.costs.Separable`.
        weights: w, one for each measurement. Zero removes a measurement, whatever it holds.
        period: In the unit of the positions.
        solver: One of `js.solvers`. By default, the fastest that is right.

    Raises:
        ValueError: For bad input that is known. Traced input gives `ok == False` instead.

    Example:
        >>> t = np.linspace(0, 24, 12, endpoint=False)
        >>> f = js.representer(js.D**2, t, np.cos(2 * np.pi * t / 24), lam=1e-8, period=24)
        >>> round(float(f(48.0)), 3)
        1.0
    """
    require_operator(operator)
    measurements, clock = as_measurements(measurements), Clock.of(period)
    lam, gamma2 = as_nonnegative(lam, "lam"), as_nonnegative(gamma2, "gamma2", allow_inf=True)
    y, row_weights = as_data(y, measurements), as_weights(weights, len(measurements))
    given = operator, observe(measurements, y, row_weights, clock), y, row_weights, lam, gamma2
    if cost is None or is_quadratic(cost):
        wrapped, model = None, make_model(*given, solver=solver, is_valid=clock.is_valid)
    else:
        wrapped = as_cost(cost, given[1], y)
        if not isinstance(cost, Separable):
            solver = dense_for_function(solver, y, weights is not None)
        model = model_for_cost(cost, *given, solver=solver, is_valid=clock.is_valid)
    (solved, fitted), solver = run(model, lambda model: _reconstruct(model, wrapped))
    return as_spline(solved, trim(fitted, len(measurements)), solver, clock)


@jit_without_copies
def _reconstruct(model: Model[Term], cost: Wrapped | None) -> Answer[tuple[SolvedModel, Array]]:
    solved = solve(prepare(model)) if cost is None else solve_with_cost(prepare(model), cost)
    return Answer((solved.for_mean_only(), solved.fitted()), solved.code)
