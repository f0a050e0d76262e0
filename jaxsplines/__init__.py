"""Exact, fast and differentiable periodic splines and Gaussian processes."""

from . import solvers
from ._core.series import FourierSeries
from ._estimators.bridge import GaussianBridge
from ._estimators.posterior import Posterior, mmse
from ._estimators.representer import representer
from ._estimators.smooth import smooth
from ._estimators.spline import Spline
from ._kernels.kernel import Kernel
from ._learning import *
from ._measurements.base import Measurements
from ._measurements.combined import Filtered, Stacked
from ._measurements.local import Averages, Grid, Samples
from ._measurements.spectral import FourierSamples, Functionals
from ._operators.base import Operator
from ._operators.fractional import Matern
from ._operators.multiplier import Multiplier
from ._operators.polynomial import D, Differential, Harmonic, I
from ._periods import *
from ._theory import *


def __getattr__(name):
    import importlib

    if name in ("costs", "plot"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(name)
