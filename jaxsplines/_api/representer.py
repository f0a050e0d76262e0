"""The variational reconstruction of Theorem 1."""

from jaxtyping import Array

from .._costs.base import Cost, family_of
from .._costs.robust import Quadratic
from .._data.covariates import Table
from .._data.reader import read
from .._data.scaling import divide_by_unit, extent_of, unit_of_data, unit_of_weights
from .._inputs.callables import Wrapped
from .._inputs.clock import Clock, Period
from .._inputs.known import is_known
from .._inputs.numbers import as_nonnegative
from .._inputs.placement import keeps_device
from .._jax.status import WithStatus
from .._jax.types import Numbers, Scalar, Times
from .._measurements.base import Measurements, kinds_of_times
from .._measurements.combined import as_measurements
from .._model.bounds import solve_with_bounds
from .._model.model import Model
from .._model.newton import solve_with_cost
from .._model.prepare import prepare, with_removed_rows
from .._model.solved import SolvedModel, solve
from .._operators.algebra import Operator, require_operator
from .._solvers.interface import Solver, Term
from .bounds import BoundsLike, as_bounds, require_boundable
from .costs import solver_for_function, wrap_cost
from .flux import diagnose_flux
from .modelling import make_model
from .on_device import stays_on_device
from .running import run_model
from .spline import Spline, as_spline
from .status import messages_of
from .transpose import transposable
from .zero_copy import jit_without_copies


@keeps_device
@stays_on_device
@transposable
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
    covariates: Table | None = None,
    bounds: BoundsLike | None = None,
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
        solver: One of `js.solvers`. By default, the fastest that suits the problem.
        covariates: X, for the model y = ν(f) + X β + noise: of shape `(M,)` or `(M, P)`, or a
            DataFrame or a dict, whose names are kept. The effects β are not penalised.
        bounds: `(low, high)`, either of which may be None. They hold f over the whole circle, to
            0.1 % of its range.

    Raises:
        ValueError: For bad input that is known. Traced input gives `ok == False` instead.

    Example:
        >>> t = np.linspace(0, 24, 12, endpoint=False)
        >>> f = js.representer(js.D**2, t, np.cos(2 * np.pi * t / 24), lam=1e-8, period=24)
        >>> round(float(f(48.0)), 3)
        1.0
    """
    require_operator(operator)
    nu, clock = as_measurements(measurements), Clock.of(period)
    lam, gamma2 = as_nonnegative(lam, "lam"), as_nonnegative(gamma2, "gamma2", allow_inf=True)
    data, family = read(nu, y, weights, covariates=covariates), family_of(cost)
    blocks, wrapped, unit = data.blocks(clock), None, None
    if (bounds := as_bounds(bounds)) is not None:
        require_boundable(operator, lam)
    if family.is_quadratic:
        # Bounds need Newton's iteration, and so an explicit cost.
        cost = None if bounds is None else Quadratic()
        unit = unit_of_data(data.extent)
        wrapped = None if cost is None else Wrapped(cost)
    else:
        wrapped = wrap_cost(cost, blocks, data.y)
        if family.is_residual:
            unit = unit_of_data(extent_of(data.y, data.weights, is_robust=True))
        if not family.is_separable:
            solver = solver_for_function(solver, data.y, weights is not None)
    weight_unit = (
        unit_of_weights(data.weights) if weights is not None and is_known(data.weights) else None
    )
    model = make_model(
        operator,
        blocks,
        data.y,
        divide_by_unit(data.weights, weight_unit),
        divide_by_unit(lam, weight_unit),
        gamma2,
        covariates=data.covariates,
        cost=cost,
        bounds=bounds,
        solver=solver,
        unit=unit,
        is_valid=clock.is_valid,
        may_pad=is_known(wrapped),
    )
    (solved, fitted), solver = run_model(
        model, lambda model: _reconstruct(model, wrapped), messages_of("representer")
    )
    clock = clock.for_fit(kinds_of_times(nu), measurements)
    spline = as_spline(solved, fitted, solver, clock, lam, data, "representer", cost)
    diagnose_flux(spline, data.weights, family)
    return spline


@jit_without_copies
def _reconstruct(model: Model[Term], cost: Wrapped | None) -> WithStatus[tuple[SolvedModel, Array]]:
    if cost is not None and model.bounds is not None:
        solved = solve_with_bounds(model, cost)
    else:
        prepared = with_removed_rows(prepare(model), model)
        solved = solve(prepared) if cost is None else solve_with_cost(prepared, cost)
    solved = solved.checked()
    return WithStatus((solved.for_mean_only(), solved.fitted()), solved.code)
