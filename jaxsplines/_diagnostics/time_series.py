"""Warnings that a time series has parts that the model lacks, or that it cannot tell apart."""

import itertools

import numpy as np
from jaxtyping import Float

from .serial import Finding
from .warning import warn

# A trend can imitate a cycle of which the data hold fewer periods than this.
_FEWEST_BESIDE_TREND = 1.5
# The data cannot resolve two frequencies that are closer than this over their span.
_RESOLUTION = 0.5
# Phases whose mean resultant length exceeds this are within about 0.1 period of their mean.
_SAME_PHASES = 0.9
# A cycle follows its data row by row if its degrees of freedom exceed both this number and this
# share of the rows.
MAX_SMOOTH_DOF, _SHARE_OF_ROWS = 40, 0.15
# Log-odds past this are a probability within 3e-7 of 0 or 1.
_CERTAIN = 15.0
# Residuals within this many rounding errors are those of exact data.
_ROUNDINGS = 8

_USE_DECOMPOSE = "js.decompose(t, y, period) fits a trend and correlated noise beside the cycle"


def is_overfitted(dof: float, n_informative: float) -> bool:
    return dof > max(MAX_SMOOTH_DOF, _SHARE_OF_ROWS * n_informative)


def warn_of_single_cycle(dof: float, count: int) -> None:
    warn(
        f"the dates span about one cycle, which takes {dof:.0f} degrees of freedom for "
        f"{count} rows. What happened only once is then taken to repeat; {_USE_DECOMPOSE}"
    )


def warn_of_serial_dependence(finding: Finding | None) -> None:
    """For `smooth`, whose model has neither a trend nor red noise."""
    if finding is not None:
        warn(
            f"the residuals {finding}, so the cycle may be biased and its band is too narrow; "
            + _USE_DECOMPOSE
        )


def warn_of_missing_part(finding: Finding | None, has_trend: bool) -> None:
    """For `decompose` without red noise."""
    if finding is not None:
        part = "trend" if finding == "show a trend" and not has_trend else "red_noise"
        warn(f"the residuals {finding}, so the bands are too narrow; give {part}=True")


def warn_of_single_phase(t: Float[np.ndarray, " m"], periods: Float[np.ndarray, " cycle"]) -> bool:
    """Warns if sorted times come once in a period, at about one phase, as calendar months do.

    Returns whether it has warned.
    """
    gaps = np.diff(t)
    if np.count_nonzero(gaps) < 3:
        return False
    step = float(np.median(gaps[gaps > 0]))
    for period in periods[periods < step / _SAME_PHASES]:
        if abs(np.mean(np.exp(2j * np.pi * (t - t[0]) / period))) > _SAME_PHASES:
            _warn_of_same_phase(step, period)
            return True
    return False


def _warn_of_same_phase(step: float, period: float) -> None:
    warn(
        f"the times are {step:g} apart, and so meet the period {period:g} at nearly the same "
        "phase. The data cannot tell that cycle from the trend; drop it, or add data at other times"
    )


def warn_of_confounding(
    periods: Float[np.ndarray, " cycle"], span: float, step: float | None, has_trend: bool
) -> None:
    """Warns if the times cannot tell a cycle from the trend, or from another cycle.

    Args:
        span: From the first time to the last.
        step: If all times lie on an even grid, its step. Frequencies are then aliased.
    """
    frequencies = 1 / periods
    if step is not None:
        frequencies = frequencies - np.round(frequencies * step) / step
    n_cycles = np.abs(frequencies) * span
    for period, count in zip(periods, n_cycles, strict=True):
        if count < 0.99 * span / period and count < (
            _FEWEST_BESIDE_TREND if has_trend else _RESOLUTION
        ):
            _warn_of_same_phase(step or 0.0, period)
            return
        if has_trend and count < _FEWEST_BESIDE_TREND:
            warn(
                f"the data span {count:.2g} of the period {period:g}, and cannot tell that cycle "
                "from the trend. Their sum holds within the data, but each alone and the forecast "
                "rest on the priors; add data, or give trend=False"
            )
            return
    for i, j in itertools.combinations(range(len(periods)), 2):
        if abs(n_cycles[i] - n_cycles[j]) < _RESOLUTION < min(n_cycles[i], n_cycles[j]):
            warn(
                f"at these times, the periods {periods[i]:.8g} and {periods[j]:.8g} have "
                "frequencies closer than 0.5 / span, so the data cannot tell their cycles apart; "
                "drop one, or add data"
            )
            return


def warn_of_limited_trend() -> None:
    warn(
        "the data wander more smoothly than red noise does. The most likely trend would follow "
        "them and run away in gaps and forecasts, so it was kept slow, and the red noise holds "
        "the rest. Bands in gaps and forecasts may be far too narrow; give js.Trend(scale) to "
        "choose, or thin out the data"
    )


def warn_of_truncation(max_columns: int, error: float) -> None:
    warn(
        f"a cycle needs more Fourier modes than {max_columns} columns hold, so the fit may be "
        f"off by {error:.2g}; give it a smoother operator or a smaller scale"
    )


def warn_of_noise_below_float32(
    loo_precisions: Float[np.ndarray, " m"],
    loo_residuals: Float[np.ndarray, "m c"],
    unit: float,
    level: float,
) -> None:
    """Warns if the white noise is at float32's floor, and the data are not simply exact.

    Args:
        loo_precisions: One over the variance of each leave-one-out residual.
        unit: What the data were divided by. The first two arguments are in this unit.
        level: The size of what was subtracted from the data, whose rounding they also hold.
    """
    epsilon = float(np.finfo(np.float32).eps)
    is_at_floor = np.median(loo_precisions) > 0.2 / epsilon
    is_exact = np.median(np.abs(loo_residuals)) <= epsilon * (_ROUNDINGS + level / unit / 16)
    if is_at_floor and not is_exact:
        warn(
            f"float32 finds no noise below {epsilon**0.5 * unit:.2g} in these data, and they have "
            "less, so noise_variance is too large and the bands are too wide; enable float64"
        )


def warn_of_unprotected_red_noise(leverages: Float[np.ndarray, " m"], least_share: float) -> None:
    """Warns if the white noise holds less than this share of a leave-one-out residual."""
    if 1 - leverages.mean() < least_share:
        warn(
            "the cost acts on the white noise alone, which is so small that the red noise follows "
            "any outlier; leave out noise_variance, or give a larger one"
        )


def warn_of_separation(log_odds: Float[np.ndarray, "m ..."]) -> None:
    if np.median(np.abs(log_odds)) > _CERTAIN:
        warn(
            "the fit is all but certain of most outcomes, as when they change only a few times. "
            "The data then bound neither the log-odds nor the parts' variances; give "
            "the scales of the trend and the cycles, and the red noise's variance"
        )
