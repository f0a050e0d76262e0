"""`find_period`: its arguments, its result and its warnings. `comparison.py` does the search."""

import dataclasses
import datetime
from typing import NamedTuple, TypeAlias

import numpy as np

from .._api.posterior import Posterior
from .._api.smooth import CUBIC, smooth
from .._costs.base import Cost, family_of
from .._diagnostics.periods import format_period, warn_of_doubtful_period
from .._inputs.known import is_known
from .._inputs.numbers import as_positive
from .._inputs.placement import keeps_device
from .._jax.types import Duration, Numbers, Times
from .._measurements.local import Samples, holds_dates
from .._operators.algebra import Operator
from .comparison import SIGNIFICANCE, compare_periods, compare_periods_among_outliers
from .evidence import WhiteEvidence, checked_operator
from .peaks import alias_below_range, close_rivals, frequency_std
from .scan import FrequencyGrid
from .series import read_periods, read_rows, read_times

_MAX_CANDIDATES = 10
_SECONDS_A_DAY = 86400

Length: TypeAlias = float | datetime.timedelta | np.timedelta64


class Candidate(NamedTuple):
    """A local maximum of `periodogram`."""

    period: Length
    log_evidence: float


@dataclasses.dataclass(frozen=True, repr=False)
class PeriodSearch:
    """What `find_period` returns.

    Attributes:
        period: The best period, or a timedelta for dates.
        fit: What `smooth` returns for it.
        candidates: Up to ten pairs (`period`, `log_evidence`): the best, then its rivals in order.
        false_alarm: A cautious estimate of the chance that noise does as well in this range.
        period_std: The standard error of `period`, if its peak is the right one.
    """

    period: Length
    fit: Posterior
    candidates: tuple[Candidate, ...]
    false_alarm: float
    period_std: Length

    @property
    def is_significant(self) -> bool:
        """Whether the data show a period: `false_alarm` is below 1 %."""
        return self.false_alarm < SIGNIFICANCE

    def __repr__(self) -> str:
        title = "Period" if self.is_significant else "No period found; the best guess is"
        best = self.candidates[0].log_evidence
        rivals = (
            f"  rival {format_period(period):<12}  log evidence {value - best:+.1f}"
            for period, value in self.candidates[1:4]
        )
        chance = f"  false-alarm probability {self.false_alarm:.2g}"
        error = f"{self.period_std:.2g}" if isinstance(self.period_std, float) else self.period_std
        title += f" {format_period(self.period)}" + f" ± {error}" * self.is_significant
        return "\n".join([title, chance, *rivals])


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
    samples = read_times(t)
    shortest = _read_bound(min_period, samples, "min_period")
    longest = _read_bound(max_period, samples, "max_period")
    if not shortest < longest:
        raise ValueError(f"max_period is {max_period}; it must exceed min_period, {min_period}")
    cost = None if family_of(cost).is_quadratic else cost
    if cost is not None and not family_of(cost).is_residual:
        raise ValueError(
            f"cost is {cost!r}, but find_period takes only a cost for outliers, such as "
            "js.costs.Huber(); for counts, search their square roots"
        )
    rows = read_rows(samples, y, yerr)
    active = rows.select(np.asarray(rows.is_active))
    if (span := float(np.ptp(active.t))) == 0:
        raise ValueError("t holds a single time; a period shows only over a span of time")
    grid = FrequencyGrid.covering(shortest, longest, span)

    compare = compare_periods if cost is None else compare_periods_among_outliers
    white = WhiteEvidence(checked_operator(operator), active, progress)
    peaks, evidence, sampling, false_alarm = compare(white, grid)
    frequency, error = float(peaks.frequency[0]), frequency_std(evidence, peaks, span)

    def as_period(length: float) -> Length:
        return _as_duration(length, span) if holds_dates(samples) else float(length)

    periods = map(as_period, np.clip(1 / peaks.frequency[:_MAX_CANDIDATES], shortest, longest))
    candidates = tuple(map(Candidate, periods, peaks.log_evidence.tolist()))
    period, std = candidates[0].period, error / frequency**2
    # The fit must leave out the same rows as the search, and not warn of them again.
    y_or_nan = np.where(rows.is_active, rows.y.T, np.nan).T
    result = PeriodSearch(
        period,
        smooth(samples, y_or_nan, period, yerr=rows.yerr, operator=operator, cost=cost),
        candidates,
        false_alarm,
        _as_fine_duration(std) if holds_dates(samples) else std,
    )
    alias = alias_below_range(evidence, peaks, sampling)
    # The frequency may be a few standard errors from the harmonic of a longer cycle.
    longer = sampling.longer_cycle(frequency, 3.5 * error)
    warn_of_doubtful_period(
        period,
        result.is_significant,
        n_cycles=span * frequency,
        alias=None if alias is None else as_period(1 / alias),
        longer=None if longer is None else as_period(1 / longer),
        rivals=[as_period(1 / rival) for rival in close_rivals(peaks, sampling)],
    )
    return result


def _read_bound(period: Duration, samples: Samples, name: str) -> float:
    length = read_periods(period, samples, name)
    if length.ndim:
        raise ValueError(f"{name} must be a scalar, but has shape {length.shape}")
    return float(as_positive(length, name))


def _as_duration(days: float, span: float) -> Length:
    """A standard timedelta, unless rounding to microseconds would shift the phase by 1e-4."""
    if 1e-6 / _SECONDS_A_DAY * span / days**2 < 1e-4:
        return datetime.timedelta(days=days)
    return np.timedelta64(round(days * _SECONDS_A_DAY * 1e9), "ns")


def _as_fine_duration(days: float) -> Length:
    """A standard timedelta, unless microseconds would leave it fewer than three digits."""
    if days * _SECONDS_A_DAY > 1e-3:
        return datetime.timedelta(days=days)
    return np.timedelta64(max(round(days * _SECONDS_A_DAY * 1e9), 1), "ns")
