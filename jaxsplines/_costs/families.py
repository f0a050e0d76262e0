"""What a cost says about the distribution of y, as the family of a generalised linear model does.

Code outside this folder asks a cost's family, rather than testing its class. The methods here
work on NumPy arrays, for warnings and plots.
"""

import abc
import dataclasses
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from .._jax.arrays import Leaf


class Family:
    """The base, which describes a plain function F(y, z): nothing is known of it.

    Attributes:
        is_separable: F is a sum of one term for each measurement.
        is_quadratic: F is the sum of squares, so one linear solve finds the fit.
        is_residual: F is another function of y - z. The fit then shifts with y, and the noise has
            a scale that is estimated from the data.
        is_likelihood: F is twice a negative log-likelihood with no scale to estimate: like
            Poisson's, and unlike Huber's, it fixes the noise by itself.
        resists_outliers: F is symmetric, and bounds the influence of a large residual.
        has_noisy_repeats: Two measurements at one position are unlikely to be equal, so rows that
            are equal may be taken for copies.
        is_count: y is a Poisson count.
        has_identity_link: Its mean is `exposure` · ν(f) + `background`, and not
            `exposure` · exp(ν(f)).
        is_binary: y is an outcome of 0 or 1, or a share of trials, and f is the log-odds.
        exposure: What multiplies the mean and the variance of each y.
    """

    is_separable: ClassVar[bool] = False
    is_quadratic: ClassVar[bool] = False
    is_residual: ClassVar[bool] = False
    is_likelihood: ClassVar[bool] = False
    resists_outliers: ClassVar[bool] = False
    has_noisy_repeats: ClassVar[bool] = False
    is_count: ClassVar[bool] = False
    has_identity_link: ClassVar[bool] = False
    is_binary: ClassVar[bool] = False
    exposure: Leaf | float = 1.0
    background: Leaf | float = 0.0

    @property
    def glm(self) -> "ExponentialFamily | None":
        """The family itself, if its mean and variance are known functions of f."""
        return None


class Gaussian(Family):
    is_separable = is_quadratic = has_noisy_repeats = True


class OfResiduals(Family):
    is_separable = is_residual = has_noisy_repeats = True


class Robust(OfResiduals):
    resists_outliers = True


class Likelihood(Family):
    is_separable = is_likelihood = True


class ExponentialFamily(Likelihood, abc.ABC):
    """A likelihood whose mean and variance, for one trial or unit of exposure, follow from f."""

    @property
    def glm(self) -> "ExponentialFamily":
        return self

    @abc.abstractmethod
    def mean(self, f: Float[np.ndarray, "*m"]) -> Float[np.ndarray, "*m"]:
        """The inverse link."""

    @abc.abstractmethod
    def variance(self, f: Float[np.ndarray, "*m"]) -> Float[np.ndarray, "*m"]: ...

    def quantity(self, name: str | None) -> str | None:
        """What `mean` gives, for an axis label. `name` is that of the data."""
        return name


@dataclasses.dataclass(frozen=True)
class Counts(ExponentialFamily):
    """Poisson counts, for which f is the logarithm of the rate."""

    exposure: Leaf | float
    is_count = has_noisy_repeats = True

    def mean(self, f: Float[np.ndarray, "*m"]) -> Float[np.ndarray, "*m"]:
        with np.errstate(over="ignore"):
            return np.exp(f)

    def variance(self, f: Float[np.ndarray, "*m"]) -> Float[np.ndarray, "*m"]:
        return self.mean(f)

    def quantity(self, name: str | None) -> str:
        return (name or "count") + " per unit of exposure" * bool(np.any(self.exposure != 1))


@dataclasses.dataclass(frozen=True)
class LinearCounts(Counts):
    """Poisson counts, for which f is the rate itself. `mean` leaves out the background."""

    background: Leaf | float = 0.0
    has_identity_link = True

    def mean(self, f: Float[np.ndarray, "*m"]) -> Float[np.ndarray, "*m"]:
        return f


class Outcomes(ExponentialFamily):
    """Bernoulli outcomes, or shares of trials, for which f is the log-odds."""

    is_binary = True

    def mean(self, f: Float[np.ndarray, "*m"]) -> Float[np.ndarray, "*m"]:
        return np.exp(-np.logaddexp(0, -f))

    def variance(self, f: Float[np.ndarray, "*m"]) -> Float[np.ndarray, "*m"]:
        return self.mean(f) * self.mean(-f)

    def quantity(self, name: str | None) -> str:
        return name or "probability"
