"""Choosing hyperparameters under a robust cost Σ w rho(y - z), by way of pseudo-data.

Let ψ = rho' / 2, and let c be the mean of ψ'. The robust fit z at λ is also the least-squares fit
at λ / c to the pseudo-data

    ỹ = z + ψ(y - z) / c.

These have no outliers, and the fit's error depends on their variance as it would on that of
Gaussian noise, so the Gaussian criteria and error bands hold for them (Cox 1983, Annals of
Statistics 11, 530; Oh, Nychka and Lee 2007, Biometrika 94, 893). They depend on the fit, so rounds
of three steps are repeated until nothing changes:

1. Select the hyperparameters of the Gaussian model of the pseudo-data.
2. Estimate the noise's scale and c from the studentised residuals of the data (`calibration.py`).
3. Refit the data under the cost at that scale, which gives new pseudo-data.

`smooth` and `decompose` each supply steps 1 and 3, as a `RobustProblem`.
"""

import abc
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._costs.base import Residual
from .._jax.arrays import as_real
from .._jax.control import repeat_until, select
from .._jax.module import Record
from .._jax.reductions import max_abs
from .._jax.series import scale_rows
from .._jax.status import OK, StatusCode, as_array_code
from .calibration import Calibration, DataSummary, calibrate
from .outliers import OutlierReport


class Selection(NamedTuple):
    """The result of step 1: the best hyperparameters, as `choice`, and the rows' weights at them.

    Attributes:
        left_out: The leave-one-out residuals of the pseudo-data.
        shrinkage: √(1 - leverage), which scales those to the size of the noise.
    """

    choice: PyTree
    weights: Float[Array, " m"]
    left_out: Float[Array, "m ..."]
    shrinkage: Float[Array, " m"]
    code: StatusCode


class Refit(NamedTuple):
    """The result of step 3: the robust fit z, and the hyperparameters that it was made with."""

    choice: PyTree
    z: Float[Array, "m ..."]
    pseudo_data: Float[Array, "m ..."]
    code: Int[Array, ""]


class Round(NamedTuple):
    """The state after a round, or before the first one if `is_start`.

    Attributes:
        change: The larger of the round's relative changes in the noise's scale and in c.
        damping: The share of the step that `_damped` took, negative if the scale fell.
    """

    fit: Refit
    calibration: Calibration
    change: Float[Array, ""]
    damping: Float[Array, ""]
    is_start: Bool[Array, ""]


class RobustProblem(Record):
    """The data and cost of a robust fit, with the steps that depend on the model of the signal.

    Attributes:
        max_rounds: Ends rounds that do not settle. Most settle in three to six.
        is_damped: Whether changes of the scale are damped once it starts to oscillate.
        has_high_leverages: The fit may follow the noise closely, so that its residuals are far
            smaller than the studentised ones. c is then a mean over the residuals of the fit.
    """

    y: Float[Array, "m ..."]
    cost: Residual
    summary: DataSummary
    max_rounds: ClassVar[int] = 12
    is_damped: ClassVar[bool] = False
    has_high_leverages: ClassVar[bool] = False

    @abc.abstractmethod
    def select(self, last: Round) -> Selection:
        """Step 1, for the pseudo-data of the last round."""

    @abc.abstractmethod
    def refit(self, selection: Selection, calibration: Calibration) -> Refit:
        """Step 3."""

    @abc.abstractmethod
    def is_finished(self, last: Round, new: Round) -> Bool[Array, ""]:
        """Whether no further round is needed after `new`."""


def iterate(
    problem: RobustProblem,
    pseudo_data: Float[Array, "m ..."],
    choice: PyTree,
    mean_slope: Float[Array, ""] | float = 1.0,
) -> Round:
    """The last round, from first values of the pseudo-data, of the hyperparameters and of c."""

    def advance(last: Round) -> tuple[Round, Array]:
        new = _next_round(problem, last)
        return new, problem.is_finished(last, new)

    no = jnp.asarray(False)
    unknown = Calibration(as_real(np.inf), as_real(mean_slope), OutlierReport(no, no))
    fit = Refit(choice, pseudo_data, pseudo_data, as_array_code(OK))
    start = Round(fit, unknown, as_real(np.inf), as_real(0), jnp.asarray(True))
    return repeat_until(advance, start, problem.max_rounds)


def _next_round(problem: RobustProblem, last: Round) -> Round:
    selection, old = problem.select(last), last.calibration

    # Plain residuals would shrink with λ, and take the cost's scale down with them.
    left_out = problem.y - last.fit.pseudo_data + selection.left_out
    studentised = scale_rows(selection.shrinkage, left_out)
    shrinkage = selection.shrinkage if problem.has_high_leverages else None
    new = calibrate(problem.cost, studentised, selection.weights, problem.summary, shrinkage)
    new, damping = _damped(new, last) if problem.is_damped else (new, last.damping)

    fit = problem.refit(selection, new)
    fit = fit._replace(pseudo_data=jnp.where(fit.code == OK, fit.pseudo_data, last.fit.pseudo_data))
    change = max_abs(jnp.stack([new.sigma / old.sigma, new.mean_slope / old.mean_slope]) - 1)
    return Round(fit, new, change, damping, jnp.asarray(False))


def _damped(new: Calibration, last: Round) -> tuple[Calibration, Float[Array, ""]]:
    """A step towards `new`, on a log scale, whose share halves whenever the scale turns around.

    The rounds can oscillate, since a run of large residuals raises the scale, and at the raised
    scale it is no longer a run of large residuals.
    """
    old = select(last.is_start, new, last.calibration)
    direction = jnp.sign(jax.lax.stop_gradient(new.sigma - old.sigma))
    share = jnp.where(last.damping == 0, 1, jnp.abs(last.damping))
    share *= jnp.where(direction * last.damping < 0, 0.5, 1)
    sigma = old.sigma * (new.sigma / old.sigma) ** share
    mean_slope = old.mean_slope * (new.mean_slope / old.mean_slope) ** share
    return Calibration(sigma, mean_slope, new.report), direction * share
