"""The MMSE estimate of a Gaussian bridge from noisy measurements (Theorem 2)."""

from jaxtyping import Array

from .._data.covariates import Table
from .._data.reader import BY_NOISE_VARIANCE, per_row, read
from .._data.scaling import unit_of_data
from .._inputs.placement import keeps_device
from .._inputs.units import in_unit_of
from .._jax.status import WithStatus
from .._jax.types import Numbers, Times
from .._measurements.base import Measurements, kinds_of_times
from .._measurements.combined import as_measurements
from .._model.model import Model
from .._model.prepare import prepare
from .._model.solved import SolvedModel, condition
from .._solvers.interface import Solver, Term
from .bridge import GaussianBridge, clock_of_prior, lam_and_weights, require_prior, scale_of
from .modelling import make_model
from .on_device import stays_on_device
from .posterior import Posterior
from .running import run_model
from .spline import as_spline
from .status import messages_of
from .zero_copy import jit_without_copies


@keeps_device
@stays_on_device
def mmse(
    prior: GaussianBridge,
    measurements: Measurements | Times,
    y: Numbers,
    *,
    noise_variance: Numbers,
    solver: Solver | None = None,
    covariates: Table | None = None,
) -> Posterior:
    """The posterior of a Gaussian bridge given measurements with Gaussian noise (Theorem 2).

    Args:
        prior: The signal's law.
        measurements: ν, or the positions of samples.
        y: The data, of shape `(M,)`, or `(M, C)` for independent channels.
        noise_variance: A scalar, which may be zero, or a positive value for each measurement.
            `inf` removes a measurement, whatever it holds.
        solver: One of `js.solvers`. By default, the fastest that suits the problem.
        covariates: X, as for `representer`. The effects have flat priors.

    Example:
        >>> post = js.mmse(js.GaussianBridge(js.D**2), [0.1, 0.5], [2.0, 4.0], noise_variance=0.0)
        >>> round(float(post(0.5)), 3)
        4.0
    """
    require_prior(prior)
    nu, clock = as_measurements(measurements), clock_of_prior(prior)
    noise_variance = in_unit_of(y, noise_variance, "noise_variance", power=2)
    noise = per_row(noise_variance, len(nu), "noise_variance")
    lam, weights, is_valid = lam_and_weights(prior, noise)
    data = read(nu, y, weights, covariates=covariates, missing=BY_NOISE_VARIANCE)
    model = make_model(
        prior.operator,
        data.blocks(clock, noise),
        data.y,
        weights,
        lam,
        prior.gamma2,
        covariates=data.covariates,
        solver=solver,
        unit=unit_of_data(data.extent),
        is_valid=is_valid,
    )
    (solved, fitted), solver = run_model(model, _condition, messages_of("mmse"))
    clock = clock.for_fit(kinds_of_times(nu), measurements)
    mean = as_spline(solved, fitted, solver, clock, lam, data, "mmse")
    return Posterior(mean, prior, lam, noise, None, weights, scale_of(prior))


@jit_without_copies
def _condition(model: Model[Term]) -> WithStatus[tuple[SolvedModel, Array]]:
    solved = condition(prepare(model)).checked()
    return WithStatus((solved, solved.fitted()), solved.code)
