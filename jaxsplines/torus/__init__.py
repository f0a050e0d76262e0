"""Real or complex functions of one to three periodic variables: fields, images and MRI."""

from ._measurements import Filtered, FourierSamples, Linear, Samples
from ._operators import Laplacian, Matern, Multiplier
from ._prior import GaussianBridge
from ._results import Posterior, Spline
from ._series import FourierSeries
from ._verbs import mmse, representer, smooth

__all__ = [  # noqa: RUF022
    "smooth",
    "representer",
    "mmse",
    "GaussianBridge",
    "Posterior",
    "Spline",
    "FourierSeries",
    "Laplacian",
    "Matern",
    "Multiplier",
    "Samples",
    "Filtered",
    "FourierSamples",
    "Linear",
]
