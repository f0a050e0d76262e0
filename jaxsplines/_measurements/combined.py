"""Measurements made from other measurements."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Array, ArrayLike

from .._inputs.clock import Clock
from .._inputs.known import namespace
from .._jax.arrays import Leaf
from .._jax.types import Times
from .._operators.algebra import Operator
from .._operators.multiplier import Filter
from .base import BuiltIn, Measurements, blocks_of, kinds_of_times, lacks_position, require_usable
from .blocks import Block, split_rows
from .local import Samples, samples_at


class Filtered(BuiltIn):
    """Measurements taken after a convolution, such as an instrument's blur.

    Args:
        measurements: What is measured of the filtered signal.
        response: An operator, or k -> the filter's response as for `Multiplier`.

    Example:
        >>> blurred = js.Filtered(js.Samples([0.0]), lambda k: 0.5**k)
        >>> blurred(js.FourierSeries([0, 0.5])).round(3).tolist()
        [0.5]
    """

    measurements: Measurements
    filter: Operator

    def __init__(
        self, measurements: Measurements | Times, response: Operator | Callable[[Array], ArrayLike]
    ):
        self.measurements = _kept(measurements)
        self.filter = response if isinstance(response, Operator) else Filter(response)

    def __len__(self) -> int:
        return len(self.measurements)

    def _blocks(self, clock: Clock) -> tuple[Block, ...]:
        return tuple(block.after((self.filter,)) for block in blocks_of(self.measurements, clock))

    def _require_usable(self, is_active: Leaf | bool, remedy: str) -> None:
        require_usable(self.measurements, is_active, remedy)

    def _is_missing(self) -> Leaf:
        return lacks_position(self.measurements)

    def _kinds(self) -> set[str]:
        return kinds_of_times(self.measurements)


class Stacked(BuiltIn):
    """Several sets of measurements as one. Their data are concatenated in the same order.

    Example:
        >>> len(js.Stacked(js.Samples([0.1, 0.2]), js.Samples([0.3], derivative=1)))
        3
    """

    parts: tuple[Measurements, ...]

    def __init__(self, *parts: Measurements | Times):
        if not parts:
            raise ValueError("Stacked needs at least one set of measurements")
        self.parts = tuple(map(_kept, parts))

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def _blocks(self, clock: Clock) -> tuple[Block, ...]:
        return tuple(block for part in self.parts if len(part) for block in blocks_of(part, clock))

    def _require_usable(self, is_active: Leaf | bool, remedy: str) -> None:
        lengths = [len(part) for part in self.parts]
        actives = (
            split_rows(is_active, lengths) if np.ndim(is_active) else [is_active] * len(lengths)
        )
        for part, active in zip(self.parts, actives, strict=True):
            require_usable(part, active, remedy)

    def _is_missing(self) -> Leaf:
        masks = [lacks_position(part) for part in self.parts]
        xp = namespace(masks)
        return xp.concatenate(list(map(xp.broadcast_to, masks, map(len, self.parts))))

    def _kinds(self) -> set[str]:
        return set().union(*map(kinds_of_times, self.parts))


def as_measurements(value: Measurements | Times) -> Measurements:
    """Measurements as they are, and anything else as the positions of samples, for use at once."""
    return value if isinstance(value, Measurements) else samples_at(value)


def _kept(value: Measurements | Times) -> Measurements:
    return value if isinstance(value, Measurements) else Samples(value)
