"""Warnings that a forecast will be confidently wrong. All rows are in time order.

Under the model, a Kalman filter's standardised innovations are independent and standard normal
(Durbin and Koopman, Time Series Analysis by State Space Methods, section 2.12). Here they are those
of y less the fitted regression, so this is only approximate. The two tests on them are each set to
reject a series that follows the model at most once in 1,000 fits.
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
# An outlier must also exceed this multiple of the 99th percentile of the earlier innovations, so
# that noise with heavy tails seldom gives one.
_HEAVY_TAIL_FACTOR = 2
# After an outlier, a next innovation of the same sign and above this size marks a step. A standard
# normal one does that with a probability of 1/160.
_LARGE_INNOVATION = 2.5
# A spread this many times the average makes a 95 % interval hold 90 %. Less is not worth a warning.
_HARMFUL_SPREAD = 1.2
# Over levels within this ratio, the logarithm is nearly a straight line, and changes nothing.
_LEAST_LEVEL_RATIO = 1.2
# With this standard deviation of the log-rate, a 95 % band spans a factor of 7.
_LARGEST_LOG_STD = 0.5


def warn_of_poor_forecast(
    innovations: Float[np.ndarray, "m c"],
    level: Float[np.ndarray, "m c"] | None,
    regression: Float[np.ndarray, "m c"],
    rows: Int[np.ndarray, " m"],
    expects_outliers: bool,
) -> None:
    """Warns of a spread that grows with the level, or else of an outlying innovation at the end.

    Args:
        innovations: The standardised innovations.
        level: The trend, if no datum is negative, so that a logarithm is a remedy.
        regression: The fitted cycles and covariates.
        rows: The index of each row among the user's.
        expects_outliers: Whether the cost is a function of the residual other than its square,
            such as Huber's. It then absorbs a single outlier, but not a step.
    """
    if len(innovations) < _FEWEST_ROWS:
        return
    rate, n_earlier = (
        _FALSE_ALARM_RATE / innovations.shape[1],
        len(innovations) - min(len(innovations) // 10, _LONGEST_END),
    )
    for c in range(innovations.shape[1]):
        outliers = _late_outliers(innovations[:, c], n_earlier, rate)
        # A step raises both the spread and the level, so growth must show before it.
        before = slice(outliers[0] if outliers else None)
        if level is not None and _grows(
            innovations[before, c], level[before, c], regression[before, c], rate
        ):
            warn(
                "the cycles or the noise grow with the level of y, but the model adds parts of "
                "fixed size, so forecasts are biased and their intervals too narrow; fit the "
                "logarithm of y, or of y + 1 if it has zeros, and transform the forecast and its "
                "interval back"
            )
            return
        if expects_outliers:
            outliers = [i for i in outliers if _persists(innovations[i:, c])]
        if outliers:
            warn(
                f"y[{rows[outliers[0]]}], near the end, is far from what the earlier data predict. "
                "The trend may read it as a slope, and carry that into forecasts. For a step, add "
                "a covariate that is 1 from there on"
                + ("" if expects_outliers else "; for an outlier, give cost=js.costs.Huber()")
            )
            return


def _persists(innovations: Float[np.ndarray, " m"]) -> bool:
    """Whether the first is followed by another that is large and of its sign, as after a step."""
    return bool(np.any(innovations[1:2] * np.sign(innovations[0]) > _LARGE_INNOVATION))


def _late_outliers(innovations: Float[np.ndarray, " m"], n_earlier: int, rate: float) -> list[int]:
    """The later innovations that Student's t test rejects, with Bonferroni's correction."""
    earlier, later = np.abs(innovations[:n_earlier]), np.abs(innovations[n_earlier:])
    z = -NormalDist().inv_cdf(rate / (2 * len(later)))
    # The quantile of t, from that of the normal law, by Wallace's approximation.
    t = np.sqrt(
        n_earlier * np.expm1((z * (8 * n_earlier + 3) / (8 * n_earlier + 1)) ** 2 / n_earlier)
    )
    spread = max(np.sqrt(np.mean(earlier**2)), 0.1 / t)  # Exact data have only rounding errors.
    is_outlier = later > max(t * spread, _HEAVY_TAIL_FACTOR * np.quantile(earlier, 0.99))
    return (n_earlier + np.flatnonzero(is_outlier)).tolist()


def _grows(
    innovations: Float[np.ndarray, " m"],
    level: Float[np.ndarray, " m"],
    regression: Float[np.ndarray, " m"],
    rate: float,
) -> bool:
    """Whether the logarithm would fit better, by the sum of two scores that are standard normal.

    One is Koenker's form of the Breusch–Pagan test, for a variance that rises with the level. The
    other is Tukey's test of additivity, for cycles that do.
    """
    if not level.max() > _LEAST_LEVEL_RATIO * level.min():
        return False
    at_top = innovations[level >= np.quantile(level, 0.8)]
    if not np.mean(at_top**2) > _HARMFUL_SPREAD**2 * np.mean(innovations**2):
        return False
    level = level - level.mean()
    of_variance = np.corrcoef(level, innovations**2)[0, 1] * len(innovations) ** 0.5
    products = innovations * level * (regression - regression.mean())
    of_cycles = products.sum() / (np.linalg.norm(products) or 1)
    return bool((of_variance + of_cycles) / 2**0.5 > -NormalDist().inv_cdf(rate))


def warn_of_run_of_zeros(
    counts: Float[np.ndarray, " m"], rows: Int[np.ndarray, " m"], log_std: float
) -> None:
    """Warns if a run of zeros, too long for chance, has made a forecast's log-rate uncertain.

    If each of m counts is zero with the probability p, which is estimated outside the run, then
    a run of length n occurs with a probability of at most m pⁿ.
    """
    edges = np.flatnonzero(np.diff(np.pad(counts == 0, 1)))
    starts, lengths = edges[::2], edges[1::2] - edges[::2]
    longest = lengths.max(initial=0)
    p = (lengths.sum() - longest + 1) / (len(counts) - longest + 2)
    if log_std > _LARGEST_LOG_STD and len(counts) * p**longest < _FALSE_ALARM_RATE:
        first = rows[starts[lengths.argmax()]]
        warn(
            f"y is 0 in {longest} consecutive rows, from index {first}. The log-rate must "
            "fall steeply to follow that, so the intervals of forecasts are huge. If nothing could "
            "be counted there, make those rows NaN, or flag them with a covariate"
        )
