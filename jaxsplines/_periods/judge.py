"""What a search needs of a model: the evidence of any frequencies."""

import abc
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .series import Series


class Rating(NamedTuple):
    log_evidence: Float[np.ndarray, " k"]
    parameters: Float[np.ndarray, "k 2"]


class Judge(abc.ABC):
    """Rates known frequencies.

    Attributes:
        series: Data whose noise is white, in which a shortlist can look for peaks.
        size: The number of rows, with any padding.
        batch_size: How many frequencies cost no more than one.
    """

    series: Series
    span: float
    size: int
    batch_size: int

    @abc.abstractmethod
    def rate(self, frequencies: Float[np.ndarray, " k"], progress: bool = False) -> Rating: ...

    @abc.abstractmethod
    def slopes(
        self, frequencies: Float[np.ndarray, " k"], parameters: Float[np.ndarray, "k 2"]
    ) -> Float[np.ndarray, " k"]:
        """Of the log evidence in the frequency. At their best, the parameters need not follow."""
