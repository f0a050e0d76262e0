"""Costs F(y, z) for `representer` and `smooth`. Each is twice a negative log-likelihood."""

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
