"""Exact, fast and differentiable periodic splines and Gaussian processes."""

from . import costs, plot, solvers
from ._batching import map_batches
from ._core.series import FourierSeries
from ._curves import chord_length
from ._estimators.bridge import GaussianBridge
from ._estimators.posterior import Posterior, mmse
from ._estimators.representer import representer
from ._estimators.smooth import smooth
from ._estimators.spline import Spline
from ._kernels.kernel import Kernel
from ._learning.learn import learn
from ._learning.reconstructor import Reconstructor
from ._measurements.base import Measurements
from ._measurements.combined import Filtered, Stacked
from ._measurements.local import Averages, Grid, Samples
from ._measurements.spectral import FourierSamples, Functionals
from ._operators.base import Operator
from ._operators.fractional import Matern
from ._operators.multiplier import Multiplier
from ._operators.polynomial import D, Differential, Harmonic, I
from ._periods.periodogram import periodogram
from ._periods.search import find_period
from ._theory.distance import squared_distance
from ._theory.error import expected_error
from ._theory.splines import l_spline

__all__ = [  # noqa: RUF022
    # Fitting
    "smooth",
    "representer",
    "mmse",
    "GaussianBridge",
    "Posterior",
    "Spline",
    # Operators
    "D",
    "I",
    "Differential",
    "Harmonic",
    "Matern",
    "Multiplier",
    "Operator",
    "Kernel",
    # Measurements
    "Samples",
    "Grid",
    "Averages",
    "FourierSamples",
    "Filtered",
    "Functionals",
    "Stacked",
    "Measurements",
    # Functions and errors
    "FourierSeries",
    "l_spline",
    "squared_distance",
    "expected_error",
    # Learning
    "Reconstructor",
    "learn",
    # Many signals, unknown periods and closed curves
    "map_batches",
    "periodogram",
    "find_period",
    "chord_length",
    # Namespaces
    "costs",
    "plot",
    "solvers",
]
