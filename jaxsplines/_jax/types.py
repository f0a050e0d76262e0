"""The types of the public functions' arguments. Their values are checked as they are read."""

import datetime
from collections.abc import Sequence
from typing import Protocol, TypeAlias, runtime_checkable

import numpy as np


@runtime_checkable
class SupportsArray(Protocol):
    """Anything that NumPy reads as an array, such as a pandas Series."""

    def __array__(self) -> np.ndarray: ...


@runtime_checkable
class DateSpan(Protocol):
    """A pandas Period."""

    @property
    def start_time(self) -> datetime.datetime: ...


# One number, known or traced.
Scalar: TypeAlias = float | np.number | SupportsArray
# An integer that fixes a shape, and so cannot be traced.
Count: TypeAlias = int | SupportsArray
# Numbers in any shape. None marks one that is missing.
Numbers: TypeAlias = Scalar | complex | Sequence["Numbers | None"]
# A length of time, or any number of them.
Duration: TypeAlias = Scalar | datetime.timedelta | np.timedelta64
Durations: TypeAlias = Duration | Sequence["Durations"]
# Positions in any shape: numbers, dates or durations.
Times: TypeAlias = (
    Duration | datetime.date | datetime.time | np.datetime64 | DateSpan | Sequence["Times | None"]
)
