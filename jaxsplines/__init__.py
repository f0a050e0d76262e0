"""Exact, fast and differentiable periodic splines and Gaussian processes."""

from . import costs, plot, solvers
from ._batching.mapping import map_batches
from ._curves import chord_length
from ._frontend.bridge import GaussianBridge
from ._frontend.decomposition.decompose import decompose
from ._frontend.decomposition.priors import Cycle, RedNoise, Trend
from ._frontend.decomposition.result import Decomposition
from ._frontend.kernel import Kernel
from ._frontend.posterior import Posterior, mmse
from ._frontend.representer import representer
from ._frontend.series import FourierSeries
from ._frontend.smooth import smooth
from ._frontend.spline import Spline
from ._inputs.warning import DataWarning
from ._learning.learn import learn
from ._learning.reconstructor import Reconstructor
from ._measurements.base import Measurements
from ._measurements.combined import Filtered, Stacked
from ._measurements.local import Averages, Grid, Samples
from ._measurements.spectral import FourierSamples, Functionals
from ._operators.algebra import D, Differential, I, Operator
from ._operators.harmonic import Harmonic
from ._operators.matern import Matern
from ._operators.multiplier import Multiplier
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
    "DataWarning",
    # Time series
    "decompose",
    "Cycle",
    "Trend",
    "RedNoise",
    "Decomposition",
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
