"""The global search for a period: shortlist, rank, polish, and compare with no period at all."""

import contextlib
import dataclasses
import datetime
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from .._core.arrays import real_dtype
from .._core.types import Duration, Numbers, Times
from .._frontend.posterior import Posterior
from .._frontend.smooth import CUBIC, smooth
from .._inputs.clock import Clock
from .._inputs.known import is_known
from .._measurements.local import Samples, holds_dates
from .._operators.algebra import Operator
from .periodogram import Judge, checked
from .polish import polish
from .series import as_series
from .shortlist import FrequencyGrid, shortlist

# Few points are cheap to rank, and they are what misleads the shortlist most.
_POINTS_RANKED = 2**14
_FEWEST_RANKED, _MOST_RANKED = 32, 512
_MOST_CANDIDATES = 10
# Two eclipses or a narrow pulse can put all the tall peaks on harmonics of the frequency.
_RELATIVES = np.array([2, 3, 4, 5, 6, 1 / 2, 1 / 3, 1 / 4, 1 / 5, 1 / 6, 2 / 3, 3 / 2])
# In log evidence: by how much a multiple must beat its fundamental, and what counts as a tie.
_MARGIN, _TIE = 2.0, 0.05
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
        def shown(period: _Period) -> str:
            return f"{period:.8g}" if isinstance(period, float) else str(period)

        title = "Period" if self.is_significant else "No period found; the best guess is"
        best = self.candidates[0].log_evidence
        rivals = (
            f"  rival {shown(period):<12}  log evidence {value - best:+.1f}"
            for period, value in self.candidates[1:4]
        )
        chance = f"  false-alarm probability {self.false_alarm:.2g}"
        return "\n".join([f"{title} {shown(self.period)}", chance, *rivals])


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

    It warns if the data show no period. It cannot be traced; `periodogram` can.

    Args:
        t: Times or dates, in any order.
        y: The data, of shape `(M,)` or `(M, C)`. NaN means missing.
        min_period: In the unit of t, or a timedelta for dates.
        max_period: Likewise.
        yerr: Absolute standard errors. Scatter beyond them is estimated for each period.
        operator: L.
        progress: Whether a stage that takes over three seconds shows a bar.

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
    samples = Samples(t)
    clocks = Clock.of(min_period, "min_period"), Clock.of(max_period, "max_period")
    for clock in clocks:
        clock.require_kind(holds_dates(samples), "t")
    shortest, longest = (float(clock.period) for clock in clocks)
    if not shortest < longest:
        raise ValueError(f"max_period is {longest:g}; it must exceed min_period, {shortest:g}")
    series = as_series(samples, y, yerr)
    if np.ptp(series.t) == 0:
        raise ValueError("t holds a single time; a period shows only over a span of time")
    judge = Judge(checked(operator), series)
    grid = FrequencyGrid.covering(shortest, longest, judge.span)

    count = int(np.clip(_POINTS_RANKED // len(judge.t), _FEWEST_RANKED, _MOST_RANKED))
    fit_at = functools.partial(smooth, samples, y, yerr=yerr, operator=operator)
    # The last fit's program is the same for any period, so it compiles while the search's does.
    with _meanwhile(functools.partial(fit_at, max_period)):
        peaks = polish(judge, grid, shortlist(series, grid, count, progress), progress)
    relatives = peaks[0, 0] * _RELATIVES
    relatives = relatives[(relatives >= grid.low) & (relatives <= grid.high)]
    if len(relatives):
        peaks = np.concatenate([peaks, polish(judge, grid, relatives, progress)])
    peaks = _in_order(peaks, judge.span)

    false_alarm = _false_alarm(judge, grid, peaks[0, 1], len(series.t))

    periods = np.clip(1 / peaks[:, 0], shortest, longest).tolist()
    periods = [_duration(p, judge.span) for p in periods] if holds_dates(samples) else periods
    fit = fit_at(periods[0])
    candidates = tuple(map(Candidate, periods, peaks[:, 1].tolist()))
    found = PeriodSearch(periods[0], fit, candidates, false_alarm)
    if not found.is_significant:
        warnings.warn(
            "the data show no period in this range: noise alone could do as well as the best "
            "guess (see false_alarm)",
            stacklevel=2,
        )
    return found


@contextlib.contextmanager
def _meanwhile(job: Callable[[], object]) -> Iterator[None]:
    """Runs a job in another thread, in this one's precision. Its result or error is dropped."""
    is_double = real_dtype() == np.float64

    def run() -> None:
        with jax.enable_x64(is_double):
            job()

    with ThreadPoolExecutor(1) as pool:
        pool.submit(run)
        yield


def _in_order(peaks: np.ndarray, span: float) -> np.ndarray:
    """The distinct rows (frequency, log evidence): the one to prefer, and then the highest."""
    distinct: list[np.ndarray] = []
    for peak in peaks[np.argsort(-peaks[:, 1], stable=True)]:
        if all(abs(peak[0] - other[0]) * span > 0.25 for other in distinct):
            distinct.append(peak)
    frequency, value = np.array(distinct).T
    # Even sampling gives a period exact aliases, of which the longest is the one to believe.
    best = np.argmin(np.where(value >= value[0] - _TIE, frequency, np.inf))
    divisor = np.maximum(np.round(frequency / frequency[best]), 1)
    divides = np.abs(frequency - divisor * frequency[best]) * span < 0.25
    best = np.argmax(np.where(divides & (value >= value[0] - _MARGIN), divisor, 0))
    distinct.insert(0, distinct.pop(best))
    return np.array(distinct[:_MOST_CANDIDATES])


def _false_alarm(judge: Judge, grid: FrequencyGrid, log_evidence: float, size: int) -> float:
    """Noise gives a Bayes factor of B or more in at most 1 / B of trials."""
    # At a frequency of zero all points share one phase, and the spline is a constant.
    gain = log_evidence - judge.rate(np.zeros(1))[0][0]
    # Maximising over λ and the noise flatters few points; the allowance is from simulations.
    trials = (1 + judge.span * (grid.high - grid.low)) * (1 + (24 / size) ** 2)
    return -math.expm1(-trials * math.exp(-max(gain, 0)))


def _duration(days: float, span: float) -> _Period:
    """A standard timedelta, unless its microseconds would shift the phase over the span."""
    if 1e-6 / 86400 * span / days**2 < 1e-4:
        return datetime.timedelta(days=days)
    return np.timedelta64(round(days * 86400e9), "ns")
