"""`representer`, `mmse` and `smooth`: from the user's data to the compiled program, and back.

1. `_job.py` reads the arguments. `_measurements.py` puts the measurements on the unit torus, as a
   forward operator of `_forward/`. `_sizes.py` chooses the band, and a wider one if that fails.
2. `_program.py` chooses λ by `_search.py`, solves by `_system.py` or `_cost.py`, and has
   `_truncation.py` estimate what the band leaves out.
3. `_results.py` evaluates the fit, and its error bands by `_uncertainty.py`.
"""

from collections.abc import Sequence

import numpy as np

from .._api.costs import require_terms
from .._api.user_classes import wrap_separable
from .._costs.base import Separable, family_of
from .._data.reader import (
    BY_NOISE_VARIANCE,
    BY_WEIGHT,
    BY_WEIGHT_OR_NAN,
    Data,
    per_row,
)
from .._data.suspect_rows import without_copies
from .._data.weights import split_noise_variance
from .._diagnostics.residuals import warn_of_unequal_channels
from .._diagnostics.warning import warn
from .._inputs.callables import Wrapped
from .._inputs.clock import Clock
from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_nonnegative, as_positive, require
from .._inputs.placement import keeps_device
from .._jax.module import assemble
from .._jax.types import Count, Numbers, Scalar
from ._job import Job
from ._measurements import Measurements, UnitMeasurements
from ._operators import Laplacian, Operator
from ._prior import GaussianBridge
from ._results import Posterior, Spline
from ._search import Caveats


@keeps_device
def representer(
    operator: Operator,
    measurements: Measurements | Numbers,
    y: Numbers,
    *,
    lam: Scalar,
    gamma2: Scalar = 0.0,
    cost: Separable | None = None,
    weights: Numbers | None = None,
    period: Numbers = 1.0,
    shape: Sequence[Count] | None = None,
    real: bool | None = None,
) -> Spline:
    """The f on the torus that minimises F(y, ν(f)) + λ (Σ |L̂_k|² |c_k|² + γ² Σ_null |c_k|²).

    Args:
        operator: L, which acts on the phase `x / period`.
        measurements: ν, or the positions of samples, of shape `(M, d)` with d up to 3.
        y: The data: `(M,)`, or `(M, C)` for independent channels or for coils. For a `Linear` they
            have the shape of its result.
        lam: λ > 0.
        gamma2: γ², the penalty on the null modes.
        cost: F: one of `js.costs`, or a subclass. The default is Σ w |y - ν(f)|². The real and the
            imaginary part of a complex datum each have a term.
        weights: w, one for each measurement. Zero removes a measurement, whatever it holds.
        period: One number, or one for each axis.
        shape: That of the image. The problem is posed in its band: k_i from -(n_i // 2) to
            (n_i - 1) // 2, and for a real f |k_i| ≤ (n_i - 1) // 2. For samples, filtered or not,
            it may be left out; a band is then chosen that is off by under 0.5 % of the fit's range.
        real: Whether f is real. By default it is if y is.

    Raises:
        ValueError: For bad input that is known, or a fit that cannot be made accurate. Traced input
            gives `ok == False` instead.

    Example:
        >>> is_kept = np.random.default_rng(0).random((32, 32)) < 0.3
        >>> mask = js.torus.Linear(lambda image: image[is_kept])
        >>> y = np.ones(is_kept.sum())
        >>> f = js.torus.representer(js.torus.Laplacian(1), mask, y, lam=0.01, shape=(32, 32))
        >>> round(float(f.image().min()), 2)
        1.0
    """
    lam, gamma2 = as_positive(lam, "lam"), as_nonnegative(gamma2, "gamma2", allow_inf=True)
    job = Job.of(operator, measurements, y, period, shape, real)
    data = job.read(weights, BY_WEIGHT)
    return job.solve(data, lam, gamma2, _as_cost(cost, data)).spline()


@keeps_device
def mmse(
    prior: GaussianBridge,
    measurements: Measurements | Numbers,
    y: Numbers,
    *,
    noise_variance: Numbers,
    shape: Sequence[Count] | None = None,
    real: bool | None = None,
) -> Posterior:
    """The posterior of a Gaussian field on the torus, given measurements in Gaussian noise.

    Args:
        prior: A `js.torus.GaussianBridge`.
        measurements: As for `js.torus.representer`, and so are `y`, `shape` and `real`.
        noise_variance: E|ε|² > 0, for all measurements or for each. `inf` removes one. Complex
            noise is circular.

    Example:
        >>> prior = js.torus.GaussianBridge(js.torus.Matern(2, 5.0), scale=300.0)
        >>> post = js.torus.mmse(prior, [[0.2, 0.2]], [1.0], noise_variance=0.01, shape=(15, 15))
        >>> round(float(post([0.2, 0.2])), 1), round(float(post.std([0.2, 0.2])), 1)
        (1.0, 0.1)
    """
    if not isinstance(prior, GaussianBridge):
        raise ValueError(f"prior must be a js.torus.GaussianBridge, but is {prior!r}")
    job = Job.of(prior.operator, measurements, y, prior.period, shape, real)
    noise = per_row(
        job.measurements.flattened(noise_variance, "noise_variance"), len(job.y), "noise_variance"
    )
    require(noise > 0, noise, "noise_variance", "it must be positive, or inf to leave its row out")
    typical, weights, is_valid = split_noise_variance(noise)
    variance = namespace(noise).where(is_valid, typical, np.nan) / job.n_parts
    lam = variance * job.band.n_parts / prior.scale
    solved = job.solve(job.read(weights, BY_NOISE_VARIANCE), lam, prior.gamma2)
    # The traced form of the operator holds any values that its response closed over.
    prior = assemble(GaussianBridge, **vars(prior) | {"operator": job.operator})
    return solved.posterior(prior, lam, variance, noise)


@keeps_device
def smooth(
    measurements: Measurements | Numbers,
    y: Numbers,
    period: Numbers,
    *,
    weights: Numbers | None = None,
    operator: Operator | None = None,
    lam: Scalar | None = None,
    shape: Sequence[Count] | None = None,
    real: bool | None = None,
) -> Posterior:
    """A fit on the torus with error bands, whose λ and noise are found by REML.

    The same call always gives the same result.

    Args:
        measurements: As for `js.torus.representer`, and so are `period`, `shape` and `real`.
        y: The data. NaN means missing. Channels share λ and the noise.
        weights: Relative precisions. Zero removes a measurement.
        operator: L. By default it is a `js.torus.Laplacian` whose order and scales are found too,
            and are then in `fit.prior.operator`.
        lam: λ, if only the noise is to be found. The default operator is then Δ.

    Warns:
        DataWarning: For copied rows, channels that differ in their noise, too little noise, or a
            periodic pattern in the residuals.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> x = rng.random((2000, 2)) * [24, 7]  # The hour, and the day of the week.
        >>> y = np.cos(2 * np.pi * x[:, 0] / 24) + 0.1 * rng.normal(size=2000)
        >>> fit = js.torus.smooth(x, y, period=(24, 7))
        >>> round(float(fit([12.0, 3.0])), 1)
        -1.0
    """
    estimated = "noise" if lam is not None else "all" if operator is None else "noise and lam"
    operator = Laplacian() if operator is None else operator
    lam, gamma2 = np.ones(()) if lam is None else as_positive(lam, "lam"), np.zeros(())
    job = Job.of(operator, measurements, y, period, shape, real)
    data = job.read(weights, BY_WEIGHT_OR_NAN)
    if estimated != "noise" and job.measurements.forward.is_pointwise:
        data = without_copies(data, "give js.torus.smooth a lam", job.measurements.fingerprints())
    solved = job.solve(data, lam, gamma2, estimated=estimated)

    lam, variance = solved.estimates()
    xp, is_active = namespace(variance, data.weights), data.weights > 0
    noise = xp.where(
        is_active, job.n_parts * variance / xp.where(is_active, data.weights, 1), np.inf
    )
    prior = assemble(
        GaussianBridge,
        operator=solved.problem.operator,
        gamma2=gamma2,
        scale=xp.asarray(job.band.n_parts * variance / lam),
        _clock=Clock(job.clock.period[0]),
    )
    posterior = solved.posterior(prior, lam, variance, noise)
    if (caveats := solved.outputs.caveats) is not None and is_known(caveats):
        _warn_of(caveats)
    if job.has_channels and is_known(posterior):
        _warn_of_unequal_channels(data, posterior)
    return posterior


def _as_cost(cost: object, data: Data[UnitMeasurements]) -> Wrapped | None:
    """The cost as a pytree of arrays, or None for the quadratic one."""
    if cost is not None and not isinstance(cost, Separable):
        raise ValueError(
            "cost must be an instance of one of js.costs, such as js.costs.Huber(1.0), or of a "
            f"subclass of js.costs.Separable, but is {cost!r}"
        )
    if cost is None or family_of(cost).is_quadratic:
        return None
    if not (data.measurements.has_real_data or family_of(cost).is_residual):
        raise ValueError("complex data take only a cost of the residual, such as js.costs.Huber")
    require_terms(cost, data.y, data.weights)
    return wrap_separable(cost, len(data.y))


def _warn_of(caveats: Caveats) -> None:
    if caveats.is_lam_limited:
        warn(
            "the data have next to no noise, and λ is the least that could be solved for. The fit "
            "may be too smooth, and noise_variance too large. If this is float32, enable float64."
        )
    elif caveats.has_peak:
        warn(
            "the residuals hold a fine periodic pattern, which the operator takes for noise. To "
            "keep it, give a smaller lam, or a Multiplier with its k among the null_frequencies."
        )


def _warn_of_unequal_channels(data: Data[UnitMeasurements], posterior: Posterior) -> None:
    weights = np.broadcast_to(data.weights, len(data.y))
    y, fitted = data.y[weights > 0], np.asarray(posterior.fitted).reshape(data.y.shape)[weights > 0]
    warn_of_unequal_channels(
        y.real,
        (y - fitted).real,
        weights[weights > 0],
        lambda: len(y) - float(posterior.dof),
        False,
        "[js.torus.smooth(x, column, period) for column in y.T]",
    )
