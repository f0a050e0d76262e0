"""What a choice of the smoothing leads to."""

from typing import NamedTuple

from jaxtyping import Array, Float

from .._model.solved import SolvedModel
from .gaussian import Hyperparameters
from .outliers import OutlierReport


class GaussianApproximation(NamedTuple):
    """Where the Gaussian model that stands in for another cost differs from that cost.

    Attributes:
        log_likelihood: The cost's own, if it is a likelihood.
        noise_variance: Then also what the model gives each measurement.
        excess: For a robust cost, the data less the pseudo-data.
        sigma: Then also the noise's robust standard deviation at the mean weight.
    """

    log_likelihood: Float[Array, "..."] | None = None
    noise_variance: Float[Array, "..."] | None = None
    excess: Float[Array, "..."] | None = None
    sigma: Float[Array, "..."] | None = None


class Smoothed(NamedTuple):
    """A posterior at the chosen hyperparameters.

    For a robust cost those are the pseudo-data's, and the cost's own λ is the solved model's.
    """

    solved: SolvedModel
    hyperparameters: Hyperparameters
    approximation: GaussianApproximation = GaussianApproximation()
    outliers: OutlierReport | None = None
