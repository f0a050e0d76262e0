"""The global search for a period: shortlist, rank, polish, and compare with no period at all."""

import dataclasses
import datetime
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from .._core.types import Duration, Numbers, Times
from .._frontend.posterior import Posterior
from .._frontend.smooth import CUBIC, smooth
from .._inputs.clock import as_durations
from .._inputs.known import is_known
from .._inputs.numbers import as_positive
from .._inputs.placement import keeps_device
from .._inputs.warning import warn
from .._measurements.local import Samples, holds_dates
from .._operators.algebra import Operator
from .aliases import Sampling
from .choice import MARGIN, close_rivals
from .peaks import highest_peaks
from .periodogram import Judge, checked
from .rows import as_rows, as_samples, require_like_times
from .series import as_series
from .shortlist import FrequencyGrid
from .significance import false_alarm
from .warm_up import compiling_fit

_MOST_CANDIDATES, _MOST_NAMED = 10, 3
_SIGNIFICANCE = 0.01


_Period: TypeAlias = float | datetime.timedelta | np.timedelta64


class Candidate(NamedTuple):
    """A local maximum of `periodogram`."""

    period: _Period
    log_evidence: float


@dataclasses.dataclass(frozen=True, repr=False)
class PeriodSearch:
    """What `find_period` returns.

    Attributes:
        period: The best period, or a timedelta for dates.
        fit: What `smooth` returns for it.
        candidates: Up to ten pairs (`period`, `log_evidence`): the best, then its rivals in order.
        false_alarm: A cautious estimate of the chance that white noise does as well in this range.
    """

    period: _Period
    fit: Posterior
    candidates: tuple[Candidate, ...]
    false_alarm: float

    @property
    def is_significant(self) -> bool:
        """Whether the data show a period: `false_alarm` is below 1 %."""
        return self.false_alarm < _SIGNIFICANCE

    def __repr__(self) -> str:
        title = "Period" if self.is_significant else "No period found; the best guess is"
        best = self.candidates[0].log_evidence
        rivals = (
            f"  rival {_shown(period):<12}  log evidence {value - best:+.1f}"
            for period, value in self.candidates[1:4]
        )
        chance = f"  false-alarm probability {self.false_alarm:.2g}"
        return "\n".join([f"{title} {_shown(self.period)}", chance, *rivals])


@keeps_device
def find_period(
    t: Times,
    y: Numbers,
    *,
    min_period: Duration,
    max_period: Duration,
    yerr: Numbers | None = None,
    operator: Operator = CUBIC,
    progress: bool = True,
) -> PeriodSearch:
    """Finds the period in a range for which a spline has the highest marginal likelihood.

    Of aliases that fit equally well, it takes the longest. It cannot be traced; `periodogram` can.

    Args:
        t: Times or dates, in any order. A missing one removes its point.
        y: The data, of shape `(M,)` or `(M, C)`. NaN means missing.
        min_period: In the unit of t, or a timedelta for dates.
        max_period: Likewise.
        yerr: Absolute standard errors. Scatter beyond them is estimated for each period.
        operator: L.
        progress: Whether a stage that takes over three seconds shows a bar.

    Warns:
        DataWarning: If the data show no period, cannot tell the best from another, or hold copies.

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
    if not is_known(t, y, min_period, max_period, yerr, operator):
        raise ValueError("find_period cannot be traced; under jit or vmap, use js.periodogram")
    samples = as_samples(t)
    shortest = _bound(min_period, samples, "min_period")
    longest = _bound(max_period, samples, "max_period")
    if not shortest < longest:
        raise ValueError(f"max_period is {max_period}; it must exceed min_period, {min_period}")
    rows = as_rows(samples, y, yerr)
    series = as_series(rows)
    if np.ptp(series.t) == 0:
        raise ValueError("t holds a single time; a period shows only over a span of time")
    judge, sampling = Judge(checked(operator), series), Sampling(series.t)
    grid = FrequencyGrid.covering(shortest, longest, judge.span)
    with compiling_fit(operator, rows):
        peaks, excluded = highest_peaks(judge, sampling, grid, progress)

    def as_period(length: float) -> _Period:
        return _duration(length, judge.span) if holds_dates(samples) else float(length)

    periods = map(as_period, np.clip(1 / peaks[:_MOST_CANDIDATES, 0], shortest, longest))
    candidates = tuple(map(Candidate, periods, peaks[:, 1].tolist()))
    # The fit must leave out the same rows, and not warn of them again.
    kept = np.where(rows.counts, rows.y.T, np.nan).T
    fit = smooth(samples, kept, candidates[0].period, yerr=rows.yerr, operator=operator)
    chance = false_alarm(judge, grid, peaks[np.argmax(peaks[:, 1]), 0])
    found = PeriodSearch(candidates[0].period, fit, candidates, chance)

    if len(excluded):
        excluded = excluded[judge.rate(excluded).log_evidence > peaks[0, 1] - MARGIN]
    _warn_of_doubt(found, close_rivals(peaks, sampling), excluded, as_period)
    return found


def _bound(period: Duration, samples: Samples, name: str) -> float:
    length, is_duration = as_durations(period, name)
    require_like_times(samples, is_duration, name)
    if length.ndim:
        raise ValueError(f"{name} must be a scalar, but has shape {length.shape}")
    return float(as_positive(length, name))


def _warn_of_doubt(
    found: PeriodSearch,
    rivals: Float[np.ndarray, " r"],
    excluded: Float[np.ndarray, " e"],
    as_period: Callable[[float], _Period],
) -> None:
    """`rivals` are frequencies in the range that do as well, and `excluded` aliases below it."""
    best = _shown(found.period)
    if not found.is_significant:
        warn(
            "the data show no period in this range: noise alone could do as well as the best "
            "guess (see false_alarm)"
        )
    elif len(excluded):
        warn(
            f"at these times, the period {best} looks the same as its alias "
            f"{_shown(as_period(1 / excluded[0]))}, which is out of range; raise max_period, "
            "unless you know that the cycle is shorter"
        )
    elif len(rivals):
        named = " or ".join(_shown(as_period(1 / rival)) for rival in rivals[:_MOST_NAMED])
        warn(
            f"the data cannot tell the period {best} from {named}"
            + ", among others" * (len(rivals) > _MOST_NAMED)
            + "; add data at other times, or narrow min_period and max_period to one of them"
        )


def _shown(period: _Period) -> str:
    return f"{period:.8g}" if isinstance(period, float) else str(period)


def _duration(days: float, span: float) -> _Period:
    """A standard timedelta, unless its microseconds would shift the phase over the span."""
    if 1e-6 / 86400 * span / days**2 < 1e-4:
        return datetime.timedelta(days=days)
    return np.timedelta64(round(days * 86400e9), "ns")
