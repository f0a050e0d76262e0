"""The variational reconstruction of Theorem 1."""

from typing import Any

from .._core.clock import Clock
from .._core.inputs import as_nonnegative
from .._costs.base import Separable
from .._measurements.combined import as_measurements
from .._operators.base import Operator, require_operator
from .nonquadratic import (
    as_cost,
    dense_for_function,
    is_quadratic,
    request_for_cost,
    spline_with_cost,
)
from .observations import as_data, as_weights, observe
from .problem import make_request
from .spline import Spline, quadratic_spline


def representer(
    operator: Operator,
    measurements: Any,
    y: Any,
    *,
    lam: Any,
    gamma2: Any = 0.0,
    cost: Any = None,
    weights: Any = None,
    period: Any = 1.0,
    solver: Any = None,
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
    count = len(measurements)
    observations = observe(
        measurements, as_data(y, measurements), as_weights(weights, count), clock
    )
    if is_quadratic(cost):
        request = make_request(
            operator, observations, lam, gamma2, solver=solver, is_valid=clock.is_valid
        )
        return quadratic_spline(request, clock, count)
    cost = as_cost(cost, observations)
    if not isinstance(cost, Separable):
        solver = dense_for_function(solver, observations.y, weights is not None)
    request = request_for_cost(
        operator, observations, lam, gamma2, cost, solver=solver, is_valid=clock.is_valid
    )
    return spline_with_cost(request, cost, clock, count)
