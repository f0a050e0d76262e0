"""The global search for a period: shortlist, rank, polish, and compare with no period at all."""

import warnings
from typing import NamedTuple

import numpy as np

from .._api.contradictions import is_noise
from .._api.cost_checks import is_quadratic
from .._api.posterior import Posterior
from .._api.smooth import CUBIC, smooth
from .._costs.base import Cost, Residual
from .._inputs.clock import as_durations
from .._inputs.known import is_known
from .._inputs.numbers import as_positive
from .._inputs.placement import keeps_device
from .._inputs.warning import DataWarning, warn
from .._jax.types import Duration, Numbers, Times
from .._measurements.local import Samples, holds_dates
from .._operators.algebra import Operator
from .aliases import Sampling
from .choice import MARGIN, close_rivals
from .longer_cycles import longer_cycle
from .noise import Peaks, in_any_noise
from .outliers import best_inliers, clipped
from .peaks import highest_peaks
from .periodogram import WhiteJudge, checked
from .result import Candidate, Length, PeriodSearch, as_duration, as_fine_duration, warn_of_doubt
from .rows import Rows, as_rows, as_samples, require_like_times
from .series import as_series
from .shortlist import FrequencyGrid
from .significance import SIGNIFICANCE, false_alarm
from .visits import has_many_repeats, visit_means, visit_numbers
from .warm_up import compiling_fit
from .width import frequency_std

_MOST_CANDIDATES, _ROBUSTLY_FITTED = 10, 6
# In standard errors: how far a frequency may be from a harmonic of a longer cycle.
_NEAR_HARMONIC = 3.5


@keeps_device
def find_period(
    t: Times,
    y: Numbers,
    *,
    min_period: Duration,
    max_period: Duration,
    yerr: Numbers | None = None,
    operator: Operator = CUBIC,
    cost: Cost | None = None,
    progress: bool = True,
) -> PeriodSearch:
    """Finds the period in a range for which a spline has the highest marginal likelihood.

    Where the data may hold a trend or red noise, those are fitted too. Of aliases that fit equally
    well, it takes the longest. It cannot be traced; `periodogram` can.

    Args:
        t: Times or dates, in any order. A missing one removes its point.
        y: The data, of shape `(M,)` or `(M, C)`. NaN means missing.
        min_period: In the unit of t, or a timedelta for dates.
        max_period: Likewise.
        yerr: Absolute standard errors. Scatter beyond them is estimated for each period.
        operator: L.
        cost: For data with outliers, a cost such as `js.costs.Huber()`.
        progress: Whether a stage that takes over three seconds shows a bar.

    Warns:
        DataWarning: If the data show no period, span less than two, cannot tell the best from
            another, repeat better over several, or hold copies or repeats that share noise; and for
            what `smooth` warns of in `fit`.

    Raises:
        ValueError: If the range needs over 1e8 trial periods, at ten for each cycle gained.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> t = rng.uniform(0, 100, 50)
        >>> y = np.sin(2 * np.pi * t / 3.7) + 0.1 * rng.normal(size=50)
        >>> found = js.find_period(t, y, min_period=1, max_period=10)
        >>> round(found.period, 2), found.is_significant
        (3.7, True)
    """
    if not is_known(t, y, min_period, max_period, yerr, operator, cost):
        raise ValueError("find_period cannot be traced; under jit or vmap, use js.periodogram")
    samples = as_samples(t)
    shortest = _bound(min_period, samples, "min_period")
    longest = _bound(max_period, samples, "max_period")
    if not shortest < longest:
        raise ValueError(f"max_period is {max_period}; it must exceed min_period, {min_period}")
    cost = None if is_quadratic(cost) else cost
    if cost is not None and not isinstance(cost, Residual):
        raise ValueError(
            f"cost is {cost!r}, but find_period takes only a cost for outliers, such as "
            "js.costs.Huber(); for counts, search their square roots"
        )
    rows = as_rows(samples, y, yerr)
    if (span := float(np.ptp(rows.t[rows.counts]))) == 0:
        raise ValueError("t holds a single time; a period shows only over a span of time")
    grid = FrequencyGrid.covering(shortest, longest, span)
    search = _Search(checked(operator), operator, grid, Sampling(as_series(rows).t), progress)
    peaks = search.plain(rows) if cost is None else search.robust(rows, cost)

    def as_period(length: float) -> Length:
        return as_duration(length, span) if holds_dates(samples) else float(length)

    (frequency, value), excluded, judge = peaks.rows[0], peaks.excluded, peaks.judge
    periods = map(as_period, np.clip(1 / peaks.rows[:_MOST_CANDIDATES, 0], shortest, longest))
    candidates = tuple(map(Candidate, periods, (peaks.rows[:, 1] + peaks.offset).tolist()))
    error = frequency_std(judge, frequency, value)
    std = error / float(frequency) ** 2
    found = PeriodSearch(
        candidates[0].period,
        _fit(samples, rows, candidates[0].period, operator, cost),
        candidates,
        peaks.false_alarm,
        as_fine_duration(std) if holds_dates(samples) else std,
    )
    if len(excluded):
        excluded = excluded[judge.rate(excluded).log_evidence > value - MARGIN]
    rivals = close_rivals(peaks.rows, search.sampling)
    longer = longer_cycle(judge.series, frequency, _NEAR_HARMONIC * error, grid)
    warn_of_doubt(found, rivals, excluded, longer, float(span * frequency), as_period)
    return found


def _fit(
    t: Samples | np.ndarray, rows: Rows, period: Length, operator: Operator, cost: Cost | None
) -> Posterior:
    """It must leave out the same rows as the search, and not warn of them again."""
    kept = np.where(rows.counts, rows.y.T, np.nan).T
    return smooth(t, kept, period, yerr=rows.yerr, operator=operator, cost=cost)


class _Search(NamedTuple):
    """`judged` is the operator in the form that the judges take."""

    judged: Operator
    operator: Operator
    grid: FrequencyGrid
    sampling: Sampling
    progress: bool

    def plain(self, rows: Rows, size: int | None = None) -> Peaks:
        """The means of the visits decide, if they rule out what the rows themselves give."""
        peaks = self._of_rows(rows, size)
        if not has_many_repeats(t := peaks.judge.series.t, self.grid):
            return peaks
        means = self._of_rows(visit_means(rows, visit_numbers(t, self.grid)), size)
        lag = means.rows[0, 1] - means.judge.rate(peaks.rows[:1, 0]).log_evidence[0]
        if means.false_alarm >= SIGNIFICANCE or lag <= MARGIN:
            return peaks
        warn(
            "rows at one time seem to share their noise, so the period is that of their means. "
            "The fit takes them as independent, and may follow that noise; average them first"
        )
        return means

    def _of_rows(self, rows: Rows, size: int | None) -> Peaks:
        judge = WhiteJudge(self.judged, as_series(rows), size)
        with compiling_fit(self.operator, rows):
            white = Peaks(*highest_peaks(judge, self.sampling, self.grid, self.progress), judge)

        def residuals_at(frequency: float) -> np.ndarray:
            return self._residuals(rows, frequency, None)[rows.counts]

        peaks = in_any_noise(white, residuals_at, self.sampling, self.grid, self.progress)
        if peaks.judge is not judge:
            return peaks
        chance = false_alarm(judge, self.grid, peaks.rows[np.argmax(peaks.rows[:, 1]), 0])
        return peaks._replace(false_alarm=max(chance, peaks.false_alarm))

    def robust(self, rows: Rows, cost: Cost) -> Peaks:
        tamed, inliers = clipped(rows)
        if inliers is not None:
            return self.plain(inliers)
        judge = WhiteJudge(self.judged, as_series(tamed))
        first = highest_peaks(judge, self.sampling, self.grid, self.progress)[0]
        given = rows, self.judged, self.grid, first[:_ROBUSTLY_FITTED, 0]
        inliers = best_inliers(*given, lambda f: self._residuals(rows, f, cost), judge.size)
        peaks = self.plain(inliers, judge.size)
        # The inliers were chosen to suit a period.
        chance = false_alarm(judge, self.grid, peaks.rows[0, 0])
        return peaks._replace(false_alarm=max(chance, peaks.false_alarm))

    def _residuals(self, rows: Rows, frequency: float, cost: Cost | None) -> np.ndarray:
        """Each over its noise. They are zero where the fit has none to speak of, or fails."""
        try:
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                fit = _fit(rows.t, rows, 1 / float(frequency), self.operator, cost)
        except ValueError:
            return np.zeros(rows.y.shape)
        residuals, y = rows.y - np.asarray(fit.mean.fitted), rows.y[rows.counts]
        if cost is None and not is_noise(residuals[rows.counts], y):
            return np.zeros(rows.y.shape)
        with np.errstate(invalid="ignore"):
            return (residuals.T * np.sqrt(fit.weights / np.max(fit.weights))).T


def _bound(period: Duration, samples: Samples, name: str) -> float:
    length, is_duration = as_durations(period, name)
    require_like_times(samples, is_duration, name)
    if length.ndim:
        raise ValueError(f"{name} must be a scalar, but has shape {length.shape}")
    return float(as_positive(length, name))
