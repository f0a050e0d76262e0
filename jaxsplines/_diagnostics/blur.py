"""Warnings about a blur: that it leaves nothing to fit, or that a log link was put inside it.

The mean of a blurred count is ν(exp f). The log link takes it to be exp(ν f), which is smaller
wherever f varies within the blur (Jensen's inequality). The fitted rate makes up for that, and so
no longer adds up to the counts.
"""

import numpy as np
from jaxtyping import Float

from .warning import warn

# A smaller error in the total is about the noise of a few thousand counts, and draws no warning.
_HARMFUL_ERROR = 0.02


def warn_that_only_the_mean_passes() -> None:
    warn(
        "the filter removes every harmonic but the mean, so the fit is a constant; its response is "
        "a function of k in cycles per period, so a width in the unit of t must be divided by the "
        "period"
    )


def warn_of_blurred_log_rate(
    blurred_rate: Float[np.ndarray, "m c"],
    blurred_log_rate: Float[np.ndarray, "m c"],
    exposure: Float[np.ndarray, " m"],
) -> None:
    """Compares the total counts that ν(exp f) and exp(ν f) predict, in the worst channel."""
    with np.errstate(all="ignore"):
        error = np.abs((exposure @ blurred_rate) / (exposure @ np.exp(blurred_log_rate)) - 1).max()
    if _HARMFUL_ERROR < error < np.inf:
        warn(
            "with Poisson's log link, Filtered and Averages act on the logarithm of the rate, so "
            f"the total of the fitted rate is off by {error:.0%}; use "
            'js.costs.Poisson(link="identity"), for which f is the rate itself'
        )
