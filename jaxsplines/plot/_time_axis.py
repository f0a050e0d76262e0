"""The axis of one period or of a series: its unit, and ticks that follow clock or calendar."""

import calendar
import math
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from .._inputs.clock import Clock
from .._inputs.dates import DATES, DURATIONS, YEAR, ZONED, Positions
from ._names import as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Ticks name hours, weekdays or months only if the period is so near a day, week or year that at the
# ends of the data, they are wrong by at most this share of it: an hour, or half a month.
_MAX_DRIFT = 1 / 24
# Without data, the ticks must be right from 1920 to 2070, here in days since 1970.
_DEFAULT_SPAN = np.array([-50, 100]) * YEAR


def time_unit(days: float) -> tuple[float, str]:
    """The longest unit, in days, of which a duration holds more than two."""
    for unit, name in ((1.0, " days"), (1 / 24, " hours"), (1 / 1440, " minutes")):
        if days > 2 * unit:
            return unit, name
    return 1 / 86400, " seconds"


def axis_unit(clock: Clock) -> tuple[float, str]:
    return time_unit(float(clock.period)) if clock.is_dated else (1.0, "")


def mark_span(panels: "list[Axes]", times: Positions, name: str | None) -> tuple[float, float]:
    """Gives the panels one axis of time, and returns the time at its origin, and its unit."""
    from matplotlib import dates

    origin, unit, label = 0.0, 1.0, name or "time"
    if times.kind == DURATIONS:
        unit, unit_name = time_unit(float(np.nanmax(np.abs(times.values))))
        label = "time in" + unit_name
    for ax in panels:
        if ax is not panels[0]:
            ax.sharex(panels[0])
        if times.kind in (DATES, ZONED):
            origin = -float(dates.date2num(np.datetime64("1970-01-01")))
            ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        else:
            ax.set_xlabel(label, **as_text(label))
    return origin, unit


def mark_period(ax: "Axes", clock: Clock, times: Positions | None, name: str | None) -> None:
    """Labels an axis of one period, with calendar ticks if that is a day, a week or a year."""
    period, (unit, unit_name) = float(clock.period), axis_unit(clock)
    name = "time" if clock.is_dated or not name else name
    label = f"{name} modulo {period / unit:.7g}{unit_name}"
    kinds, ends = {clock.time_kind, times and times.kind}, _DEFAULT_SPAN
    if times is not None and np.isfinite(times.values).any():
        days = np.asarray(times.values)[np.isfinite(times.values)]
        ends = np.array([days.min(), days.max()])
    # Durations, such as times of day, have hours but no weekdays.
    cycles = (1.0, 7.0, YEAR) if kinds & {DATES, ZONED} else (1.0,) * clock.is_dated
    for cycle in cycles:
        if abs(1 / cycle - 1 / period) * max(np.ptp(ends) / 2, cycle) <= _MAX_DRIFT:
            starts, names = _calendar(cycle, float(ends.mean()))
            places = np.round(starts / period % 1, 9) % 1 * period / unit
            order = np.argsort(places)
            # An hour is an instant, but the name of a day or a month stands over its span.
            alignment = "center" if cycle == 1 else "left"
            ax.set_xticks(places[order], [names[i] for i in order], ha=alignment)
            label += " (UTC)" * (ZONED in kinds and cycle != YEAR)
    ax.set_xlim(0, period / unit)
    ax.set_xlabel(label, **as_text(label))


def _calendar(cycle: float, day: float) -> tuple[Float[np.ndarray, " n"], list[str]]:
    """The starts of the parts of one cycle near a day, in days since 1970, and their names."""
    first = math.floor(day)
    if cycle == 1:
        return first + np.arange(8) / 8, [f"{hour:02}:00" for hour in range(0, 24, 3)]
    if cycle == 7:
        days = range(first, first + 7)
        return np.array(days, float), [calendar.day_abbr[(n + calendar.THURSDAY) % 7] for n in days]
    # The months of an average year, so that leap days do not move the ticks.
    lengths = np.array([0, 31, 28 + YEAR % 1, 31, 30, 31, 30, 31, 31, 30, 31, 30])
    return math.floor(day / YEAR) * YEAR + np.cumsum(lengths), list(calendar.month_abbr[1:])
