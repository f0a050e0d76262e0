"""What a search for a period returns, and the doubts that it warns of."""

import dataclasses
import datetime
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from .._api.posterior import Posterior
from .._inputs.warning import warn
from .significance import SIGNIFICANCE

_MOST_NAMED, _FEWEST_CYCLES = 3, 2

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
            f"  rival {_shown(period):<12}  log evidence {value - best:+.1f}"
            for period, value in self.candidates[1:4]
        )
        chance = f"  false-alarm probability {self.false_alarm:.2g}"
        error = f"{self.period_std:.2g}" if isinstance(self.period_std, float) else self.period_std
        title += f" {_shown(self.period)}" + f" ± {error}" * self.is_significant
        return "\n".join([title, chance, *rivals])


def warn_of_doubt(
    found: PeriodSearch,
    rivals: Float[np.ndarray, " r"],
    excluded: Float[np.ndarray, " e"],
    longer: float | None,
    n_cycles: float,
    as_period: Callable[[float], Length],
) -> None:
    """`rivals` are frequencies in the range that do as well, and `excluded` aliases below it.

    `longer` is the frequency of a cycle of which the period may be one peak.
    """
    best = _shown(found.period)
    too_few = (
        f"the data span only {n_cycles:.2g} of the period {best}, less than two cycles, and so "
        "cannot show that it repeats; add data, or lower max_period"
    )
    if not found.is_significant:
        warn(
            "the data show no period in this range: noise alone could do as well as the best "
            "guess (see false_alarm)" + f". Also, {too_few}" * (n_cycles < _FEWEST_CYCLES)
        )
    elif n_cycles < _FEWEST_CYCLES:
        warn(too_few)
    elif len(excluded):
        warn(
            f"at these times, the period {best} looks the same as its alias "
            f"{_shown(as_period(1 / excluded[0]))}, which is out of range; raise max_period, "
            "unless you know that the cycle is shorter"
        )
    elif longer is not None:
        warn(
            f"the period {best} may be one of several unequal peaks in a cycle of "
            f"{_shown(as_period(1 / longer))}, with which the data also repeat; give that period "
            "to js.smooth, unless you know that the cycle is shorter"
        )
    elif len(rivals):
        named = " or ".join(_shown(as_period(1 / rival)) for rival in rivals[:_MOST_NAMED])
        warn(
            f"the data cannot tell the period {best} from {named}"
            + ", among others" * (len(rivals) > _MOST_NAMED)
            + "; add data at other times, or narrow min_period and max_period to one of them"
        )


def _shown(period: Length) -> str:
    return f"{period:.8g}" if isinstance(period, float) else str(period)


def as_duration(days: float, span: float) -> Length:
    """A standard timedelta, unless its microseconds would shift the phase over the span."""
    if 1e-6 / 86400 * span / days**2 < 1e-4:
        return datetime.timedelta(days=days)
    return np.timedelta64(round(days * 86400e9), "ns")


def as_fine_duration(days: float) -> Length:
    """With three digits or more."""
    if days * 86400 > 1e-3:
        return datetime.timedelta(days=days)
    return np.timedelta64(max(round(days * 86400e9), 1), "ns")
