"""Exact, fast and differentiable periodic splines and Gaussian processes."""

from . import costs, plot, solvers, sparse, torus
from ._api.bridge import GaussianBridge
from ._api.fourier_series import FourierSeries
from ._api.kernel import Kernel
from ._api.mmse import mmse
from ._api.posterior import Posterior
from ._api.representer import representer
from ._api.smooth import smooth
from ._api.spline import Spline
from ._batching.mapping import map_batches
from ._curves import chord_length
from ._decompose.decompose import decompose
from ._decompose.priors import Cycle, RedNoise, Trend
from ._decompose.result import Decomposition
from ._diagnostics.warning import DataWarning
from ._learning.learn import learn
from ._learning.reconstructor import Reconstructor
from ._measurements.base import Measurements
from ._measurements.combined import Filtered, Stacked
from ._measurements.local import Averages, Grid, Samples
from ._measurements.spectral import FourierSamples, Functionals
from ._operators.algebra import D, Differential, Harmonic, I, Operator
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
    "sparse",
    "torus",
]
