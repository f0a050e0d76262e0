"""Warnings that a forecast will be confidently wrong. All rows are in time order.

Under the model, a Kalman filter's standardised innovations are independent and standard normal
(Durbin and Koopman, Time Series Analysis by State Space Methods, section 2.12). The two tests on
them each reject a series that follows the model at most once in 1,000 fits.
"""

from statistics import NormalDist

import numpy as np
from jaxtyping import Float, Int

from .warning import warn

_FALSE_ALARM_RATE = 1e-3
# Fewer innovations than this are too few for the tests' normal approximations.
_FEWEST_ROWS = 20
# The end of a series is its last tenth, but at most this many rows.
_LONGEST_END = 30
# A surprise must also exceed this multiple of the 99th percentile of the earlier innovations, so
# that noise with heavy tails seldom gives one.
_BEYOND_USUAL = 1.5
# A spread this many times the average makes a 95 % interval hold 90 %. Less is not worth a warning.
_HARMFUL_SPREAD = 1.2
# A run of zeros in place of this many expected counts is no accident of a steady rate.
_EXPECTED_IN_RUN = 20
# With this standard deviation of the log-rate, a 95 % band spans a factor of 350.
_USELESS_LOG_STD = 1.5


def warn_of_poor_forecast(
    errors: Float[np.ndarray, "m c"],
    level: Float[np.ndarray, "m c"] | None,
    seasonal: Float[np.ndarray, "m c"],
    rows: Int[np.ndarray, " m"],
    expects_outliers: bool,
) -> None:
    """Warns of a spread that grows with the level, or else of a surprise at the end.

    Args:
        errors: The standardised innovations.
        level: The trend, if the data are positive and so have a logarithm.
        seasonal: The cycles.
        rows: The index of each row among the user's.
        expects_outliers: Whether the cost is robust. An outlier at the end then does no harm.
    """
    if len(errors) < _FEWEST_ROWS:
        return
    rate, n_earlier = (
        _FALSE_ALARM_RATE / errors.shape[1],
        len(errors) - min(len(errors) // 10, _LONGEST_END),
    )
    for c in range(errors.shape[1]):
        surprise = None if expects_outliers else _first_surprise(errors[:, c], n_earlier, rate)
        # A surprise raises both the spread and the level, so growth must show before it.
        before = slice(surprise)
        if level is not None and _grows(
            errors[before, c], level[before, c], seasonal[before, c], rate
        ):
            warn(
                "the cycles or the noise grow with the level of y, but the model adds parts of "
                "fixed size, so forecasts are biased and their intervals too narrow; fit the "
                "logarithm of y, and take the exponential of the forecast and its interval"
            )
            return
        if surprise is not None:
            warn(
                f"y[{rows[surprise]}], near the end, is far from what the earlier data predict. "
                "The trend may read it as a slope, and carry that into forecasts. For a step, add "
                "a covariate that is 1 from there on; for an outlier, give cost=js.costs.Huber()"
            )
            return


def _first_surprise(errors: Float[np.ndarray, " m"], n_earlier: int, rate: float) -> int | None:
    """The first later innovation that Student's t test rejects, with Bonferroni's correction."""
    earlier, later = np.abs(errors[:n_earlier]), np.abs(errors[n_earlier:])
    z = -NormalDist().inv_cdf(rate / (2 * len(later)))
    # The quantile of t, from that of the normal law, by Wallace's approximation.
    t = np.sqrt(
        n_earlier * np.expm1((z * (8 * n_earlier + 3) / (8 * n_earlier + 1)) ** 2 / n_earlier)
    )
    spread = max(np.sqrt(np.mean(earlier**2)), 0.1 / t)  # Exact data have only rounding errors.
    is_surprise = later > max(t * spread, _BEYOND_USUAL * np.quantile(earlier, 0.99))
    return n_earlier + int(is_surprise.argmax()) if is_surprise.any() else None


def _grows(
    errors: Float[np.ndarray, " m"],
    level: Float[np.ndarray, " m"],
    seasonal: Float[np.ndarray, " m"],
    rate: float,
) -> bool:
    """Whether the logarithm would fit better, by the sum of two scores that are standard normal.

    One is Koenker's form of the Breusch–Pagan test, for a variance that rises with the level. The
    other is Tukey's test of additivity, for cycles that do.
    """
    # Over a narrower range, the logarithm is a straight line, and changes nothing.
    if not level.max() > _HARMFUL_SPREAD * level.min():
        return False
    at_top = errors[level >= np.quantile(level, 0.8)]
    if not np.mean(at_top**2) > _HARMFUL_SPREAD**2 * np.mean(errors**2):
        return False
    level = level - level.mean()
    of_variance = np.corrcoef(level, errors**2)[0, 1] * len(errors) ** 0.5
    products = errors * level * (seasonal - seasonal.mean())
    of_cycles = products.sum() / (np.linalg.norm(products) or 1)
    return bool((of_variance + of_cycles) / 2**0.5 > -NormalDist().inv_cdf(rate))


def warn_of_run_of_zeros(
    counts: Float[np.ndarray, " m"], rows: Int[np.ndarray, " m"], log_std: float
) -> None:
    """Warns if a run of zeros has left a forecast's log-rate with a standard deviation so large."""
    edges = np.flatnonzero(np.diff(np.pad(counts == 0, 1)))
    starts, lengths = edges[::2], edges[1::2] - edges[::2]
    if log_std > _USELESS_LOG_STD and lengths.max(initial=0) * counts.mean() > _EXPECTED_IN_RUN:
        warn(
            f"y is 0 in {lengths.max()} rows running, from index {rows[starts[lengths.argmax()]]}. "
            "The log-rate must plunge to follow that, so the intervals of forecasts are huge. If "
            "nothing could be counted there, make those rows NaN, or flag them with a covariate"
        )
