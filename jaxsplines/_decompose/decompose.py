"""A time series as a trend, cycles, covariates and red noise, with all their variances found."""

import functools

from .._api.compiled import jit_without_copies
from .._api.cost_checks import as_separable, is_quadratic, require_suited
from .._api.status import messages_of, run_with_retries
from .._costs.base import Cost
from .._data.covariates import Table
from .._inputs.known import is_known
from .._inputs.placement import keeps_device
from .._jax.status import WithStatus
from .._jax.types import Numbers, Scalar, Times
from .._measurements.base import kinds_of_times
from .._measurements.local import holds_dates
from .._selection.calibration import with_scale
from .diagnose import warn_of_doubts
from .frame import Frame
from .modelling import Assumed, Posed, pose, with_more_columns
from .priors import Periods, RedNoise, Trend, as_cycles, as_part, clock_of_cycle, require_like_times
from .readings import as_samples, read
from .result import Decomposition, as_decomposition
from .search.decomposing import Decomposed, SeriesModel, decompose_model


@keeps_device
def decompose(
    t: Times,
    y: Numbers,
    periods: Periods,
    *,
    trend: bool | Trend = True,
    red_noise: bool | RedNoise = True,
    covariates: Table | None = None,
    noise_variance: Scalar | None = None,
    yerr: Numbers | None = None,
    weights: Numbers | None = None,
    cost: Cost | None = None,
) -> Decomposition:
    """Splits a time series into parts, each with an error band, and forecasts it.

        y = trend(t) + Σ cycles[j](t) + covariates @ effects + red_noise(t) + white noise

    All parameters that are left as None are found together, by REML.

    Args:
        t: Times or dates, at any spacing and in any order. NaN means missing.
        y: The data, of shape `(M,)` or `(M, C)`; channels share the parameters. NaN means missing.
        periods: One or several of: a number in the unit of t, a timedelta for dates, a `Cycle`.
        trend: True, a `Trend`, or False for a constant.
        red_noise: True, a `RedNoise`, or False.
        covariates: Of shape `(M,)` or `(M, P)`, or a DataFrame or a dict, whose names are kept.
            NaN removes its row.
        noise_variance: Of the white noise at a weight of 1, beyond any that `yerr` states.
        yerr: Absolute standard errors.
        weights: Relative precisions, which divide the white noise's variance. Zero removes a point.
        cost: One of `js.costs`, as for `smooth`. With `Poisson` or `Logistic`, the parts sum to the
            log-rate or the log-odds, and there is no white noise.

    Warns:
        DataWarning: If the data cannot tell a cycle from the trend or from another cycle, and for
            the faults of which `smooth` warns.

    Example:
        >>> rng, day = np.random.default_rng(0), np.arange(200.0)
        >>> y = day / 50 + np.cos(2 * np.pi * day / 7) + 0.1 * rng.normal(size=200)
        >>> fit = js.decompose(day, y, periods=7)
        >>> round(float(fit.cycles[0](0.0)), 1), round(float(fit(210.0)), 1)
        (1.0, 5.2)
    """
    samples, cycles = as_samples(t), as_cycles(periods)
    trend_, red = as_part(trend, Trend, "trend"), as_part(red_noise, RedNoise, "red_noise")
    clocks = tuple(clock_of_cycle(cycle).of_fit(kinds_of_times(samples), t) for cycle in cycles)
    for clock in clocks:
        clock.require_kind(holds_dates(samples), "t")
    require_like_times(red, holds_dates(samples))
    data = read(
        samples, y, covariates, noise_variance, yerr, weights, None if is_quadratic(cost) else cost
    )
    separable = None
    if not is_quadratic(cost):
        separable = as_separable(cost, (), data.y, {"yerr": yerr, "noise_variance": noise_variance})
        require_suited(with_scale(separable, 1.0), data.y, data.weights)
    assumed = Assumed(cycles, trend_, red, separable)
    frame = Frame.of(
        clocks, data.t, *data.covariates, data.weights > 0, not assumed.is_single_cycle
    )

    def attempt(posed: Posed) -> WithStatus[Decomposed]:
        found = solve(posed.model, searches=posed.searches)
        return WithStatus(found, found.code)

    found, posed = run_with_retries(
        pose(assumed, data, frame), attempt, with_more_columns, messages_of("decompose")
    )
    fit = as_decomposition(found, posed, assumed, data)
    if is_known(found, data, frame):
        warn_of_doubts(fit, found, posed, assumed, data, y)
    return fit


@functools.partial(jit_without_copies, static_argnames=("searches",))
def solve(model: SeriesModel, *, searches: bool) -> Decomposed:
    return decompose_model(model, searches)
