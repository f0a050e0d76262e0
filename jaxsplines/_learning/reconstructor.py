"""The reconstruction of Theorem 1 as a module with trainable parameters."""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._api.bounds import BoundsLike, as_bounds
from .._api.representer import representer
from .._api.solver_choice import require_solver
from .._api.spline import Spline
from .._costs.base import Cost
from .._data.covariates import Table
from .._inputs.callables import Wrapped
from .._inputs.clock import Clock, Period
from .._inputs.known import is_known
from .._inputs.numbers import as_nonnegative, is_zero
from .._jax.arrays import Leaf
from .._jax.types import Numbers, Scalar, Times
from .._measurements.base import Measurements
from .._operators.algebra import Operator, require_operator
from .._solvers.interface import Solver
from .transforms import (
    Unconstrained,
    constrain,
    extended_exp,
    extended_log,
    in_float64,
    in_working_precision,
    unconstrain,
)


class Reconstructor(Unconstrained):
    """`representer` with its settings held as an Equinox module, ready to be trained and saved.

    Its leaves are unconstrained: a positive parameter is held as its logarithm, so any optimiser
    keeps it positive. The attributes give the parameters themselves. One that starts at 0 or `inf`
    stays there. The period, the bounds and the solver are static: they are not trained, and a saved
    file does not hold them.

    Args:
        operator: L.
        lam: λ.
        gamma2: γ².
        cost: F: one of `js.costs`, or any function F(y, z) that is convex in z.
        period: In the unit of the positions.
        bounds: `(low, high)` on f, either of which may be None.
        solver: One of `js.solvers`. By default, the fastest that suits the problem.

    Example:
        >>> model = js.Reconstructor(js.D**2, lam=1e-8, period=24)
        >>> f = model([0, 6, 12, 18], [1.0, 0.0, -1.0, 0.0])
        >>> round(float(f(24)), 3), f"{model.lam:.1e}"
        (1.0, '1.0e-08')
    """

    # A saved file is the leaves as a sequence of .npy arrays. Later releases must read it, so their
    # order and form must never change: log λ and log γ² (see `_to_log`; inf is stored as 1e15),
    # and then the operator's and the cost's parameters, in the forms of `transforms.py`.
    _lam: Float[Leaf, "..."]
    _gamma2: Float[Leaf, "..."]
    _operator: Operator
    _cost: PyTree
    _traced_period: Float[Leaf, "..."] | None
    # Static, since weight decay would shrink it if it were a leaf.
    _known_period: float | None = eqx.field(static=True)
    _is_dated: bool = eqx.field(static=True)
    bounds: tuple[float, float] | None = eqx.field(static=True)
    solver: Solver | None = eqx.field(static=True)

    def __init__(
        self,
        operator: Operator,
        *,
        lam: Scalar,
        gamma2: Scalar = 0.0,
        cost: Cost | None = None,
        period: Period = 1.0,
        bounds: BoundsLike | None = None,
        solver: Solver | None = None,
    ):
        require_operator(operator)
        require_solver(solver)
        if cost is not None and (isinstance(cost, type) or not callable(cost)):
            raise ValueError(
                f"cost must be a cost such as js.costs.Huber(1.0), or a function F(y, z), "
                f"but is {cost!r}"
            )
        if not is_known(pair := as_bounds(bounds)):
            raise ValueError("a Reconstructor's bounds must not be traced; use js.representer")
        self.bounds = None if pair is None else (float(pair[0]), float(pair[1]))
        self._lam = _to_log(as_nonnegative(lam, "lam"))
        self._gamma2 = _to_log(as_nonnegative(gamma2, "gamma2", allow_inf=True))
        self._operator = unconstrain(operator)
        is_all_arrays = all(eqx.is_array(leaf) for leaf in jax.tree.leaves(cost))
        self._cost = unconstrain(cost) if is_all_arrays else Wrapped(unconstrain(cost))
        clock = Clock.of(period)
        self._known_period = float(clock.period) if is_known(clock) else None
        self._traced_period = None if is_known(clock) else clock.period
        self._is_dated, self.solver = clock.is_dated, solver

    def __call__(
        self,
        measurements: Measurements | Times,
        y: Numbers,
        weights: Numbers | None = None,
        covariates: Table | None = None,
    ) -> Spline:
        """The reconstruction from these data, which are as for `representer`."""
        return representer(
            self.operator,
            measurements,
            y,
            lam=self.lam,
            gamma2=self.gamma2,
            cost=self.cost,
            weights=weights,
            period=Clock(self.period, self._is_dated),
            solver=self.solver,
            covariates=covariates,
            bounds=self.bounds,
        )

    @property
    def operator(self) -> Operator:
        """L."""
        return constrain(self._operator)

    @property
    def lam(self) -> Float[Leaf, "..."]:
        """λ."""
        return _from_log(self._lam)

    @property
    def gamma2(self) -> Float[Leaf, "..."]:
        """γ²."""
        return _from_log(self._gamma2)

    @property
    def cost(self) -> Cost | None:
        """F, or None for the quadratic cost."""
        return constrain(unconstrained_attribute(self, "cost"))

    @property
    def period(self) -> Float[Leaf, "..."]:
        """The period, in days if it was given as a timedelta."""
        if self._traced_period is None:
            return np.asarray(self._known_period)
        return self._traced_period


def unconstrained_attribute(model: Reconstructor, name: str) -> PyTree:
    """The unconstrained leaves from which the attribute of this name is computed."""
    part = getattr(model, f"_{name}")
    return part.unwrap() if isinstance(part, Wrapped) else part


def _to_log(value: Leaf) -> Leaf:
    """λ or γ² as it is stored: its logarithm, or an empty array if it is known to be zero.

    A shape stays known under `jit`, so solvers can still take their faster paths for zero. It also
    makes Equinox refuse to load a saved value that is not zero into this model.
    """
    return in_working_precision(np.zeros(0) if is_zero(value) else extended_log(value))


def _from_log(stored: Leaf) -> Leaf:
    return extended_exp(in_float64(stored)) if stored.size else np.zeros(stored.shape[:-1])
