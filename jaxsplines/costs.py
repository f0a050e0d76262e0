"""Costs F(y, z) for `representer` and `smooth`. Each is scaled like a sum of squares."""

from ._costs.base import Residual, Separable
from ._costs.learned import Learned
from ._costs.likelihoods import Logistic, Poisson
from ._costs.robust import Huber, LogCosh, Quadratic, Quantile

__all__ = [
    "Huber",
    "Learned",
    "LogCosh",
    "Logistic",
    "Poisson",
    "Quadratic",
    "Quantile",
    "Residual",
    "Separable",
]
