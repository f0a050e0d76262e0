"""`decompose`: a time series as a trend, cycles, covariates and red noise, fitted by REML.

1. `_data/reader.py` checks the data, and `priors.py` the parts that were asked for.
2. `problem.py` standardises them, in the coordinates of `frame.py`, and picks the Fourier modes.
3. `search/` is the one compiled program. It maximises the likelihood that `model/` computes.
4. `result.py` and `components.py` hold the fit, which `solution.py` evaluates.
5. `diagnose.py` compares it with the data.
"""

from .._api.costs import require_searchable, require_terms, wrap_cost
from .._api.running import run_with_retries
from .._api.status import messages_of
from .._api.zero_copy import jit_without_copies
from .._costs.base import Cost, family_of, with_scale
from .._data.covariates import Table
from .._data.reader import BY_WEIGHT_OR_NAN, read
from .._data.suspect_rows import without_copies, without_fill_values
from .._inputs.known import is_known, namespace
from .._inputs.numbers import as_nonnegative, as_numbers
from .._inputs.placement import keeps_device
from .._inputs.units import in_unit_of
from .._jax.arrays import Leaf
from .._jax.status import OK, Code, WithStatus
from .._jax.types import Numbers, Scalar, Times
from .._measurements.base import Measurements, kinds_of_times
from .._measurements.local import Samples, holds_dates
from .diagnose import diagnose
from .priors import Periods, RedNoise, Trend, as_cycles, as_part, clock_of_cycle, require_like_times
from .problem import Problem, Specification, make_problem, refined_problem
from .result import Decomposition, as_decomposition
from .search.decomposing import Decomposed, SeriesModel, decompose_model
from .separation import with_half_events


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
        DataWarning: If the data cannot tell a cycle from the trend or from another cycle; for
            copied rows, fill values, unequal channels and outliers that may be signal; for a spread
            that grows with the level, a surprise at the end, or a run of zeros, which would spoil a
            forecast; and, without red noise, for residuals that are correlated or overdispersed.

    Example:
        >>> rng, day = np.random.default_rng(0), np.arange(200.0)
        >>> y = day / 50 + np.cos(2 * np.pi * day / 7) + 0.1 * rng.normal(size=200)
        >>> fit = js.decompose(day, y, periods=7)
        >>> round(float(fit.cycles[0](0.0)), 1), round(float(fit(210.0)), 1)
        (1.0, 5.2)
    """
    samples, cycles = _as_samples(t), as_cycles(periods)
    trend_prior = as_part(trend, Trend, "trend")
    red_prior = as_part(red_noise, RedNoise, "red_noise")
    clocks = tuple(
        clock_of_cycle(cycle).for_fit(kinds_of_times(samples), t, samples.t) for cycle in cycles
    )
    for clock in clocks:
        clock.require_kind(holds_dates(samples), "t")
    require_like_times(red_prior, holds_dates(samples))

    family, white_variance = family_of(cost), _as_white_variance(noise_variance, y)
    if family.has_identity_link:
        raise ValueError(
            'decompose does not take link="identity", under which a trend could forecast negative '
            "counts; use the log link, or js.smooth for one cycle"
        )
    data = read(
        samples,
        y,
        weights,
        yerr,
        covariates,
        missing=BY_WEIGHT_OR_NAN,
        takes_channels=not family.is_likelihood,
    )
    if data.y.dtype.kind == "c":
        raise ValueError("y is complex; give its parts as two channels")
    if family.is_residual:
        data = without_fill_values(data)
    if family.has_noisy_repeats and noise_variance is None:
        data = without_copies(data, "give the noise_variance")
    data = data._replace(weights=namespace(data.weights).broadcast_to(data.weights, len(samples)))

    separable = wrapped = None
    if not family.is_quadratic:
        wrapped = wrap_cost(cost, (), data.y)
        separable = require_searchable(
            cost, data.y, {"yerr": yerr, "noise_variance": noise_variance}
        )
        require_terms(with_scale(separable, 1.0), data.y, data.weights)
        data = with_half_events(data, family)
    specification = Specification(cycles, clocks, trend_prior, red_prior, white_variance, separable)

    solved, problem = run_with_retries(
        make_problem(specification, samples.t, data, wrapped),
        _attempt,
        {Code.TRUNCATED: refined_problem},
        messages_of("decompose"),
        is_usable=lambda solved: int(solved.code) == OK,
    )
    has_one_noise = all(
        x is None or as_numbers(x, "weights").ndim == 0 for x in (weights, data.yerr)
    )
    fit = as_decomposition(solved, problem, specification, data.y.shape, has_one_noise)
    if is_known(solved, data, problem.frame):
        diagnose(fit, solved, problem, specification, samples.t, data, y)
    return fit


def _attempt(problem: Problem) -> WithStatus[Decomposed]:
    solved = _decompose(problem.model, searches=problem.has_free_parameters)
    # With noiseless data the curve may converge before the likelihood, which needs more modes.
    is_ok = is_known(solved.code) and int(solved.code) == OK
    return WithStatus(solved, solved.deviance.code if is_ok else solved.code)


@jit_without_copies
def _decompose(model: SeriesModel, *, searches: bool) -> Decomposed:
    return decompose_model(model, searches)


def _as_samples(t: Samples | Times) -> Samples:
    if isinstance(t, Samples) and t.derivative == 0:
        return t
    if isinstance(t, Measurements):
        raise ValueError("t must hold times; only js.smooth takes other measurements than samples")
    return Samples(t)


def _as_white_variance(noise_variance: Numbers | None, y: Numbers) -> Leaf | None:
    if noise_variance is None:
        return None
    value = as_numbers(in_unit_of(y, noise_variance, "noise_variance", power=2), "noise_variance")
    if value.ndim:
        raise ValueError(
            f"noise_variance has shape {value.shape}, but must be a scalar; for a variance in each "
            "row, give their roots as yerr, and noise_variance=0"
        )
    return as_nonnegative(value, "noise_variance")
