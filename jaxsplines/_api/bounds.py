"""Checking the `bounds` argument, and choosing how many points impose the bounds."""

from collections.abc import Iterable
from typing import TypeAlias

import numpy as np

from .._inputs.known import is_known
from .._inputs.numbers import as_scalar, is_zero
from .._jax.arrays import Leaf
from .._jax.padding import padded_size
from .._jax.types import Scalar
from .._model.model import Model
from .._operators.algebra import Operator
from .._solvers.interface import Term, is_cubic

BoundsLike: TypeAlias = tuple[Scalar | None, Scalar | None]

# The most constraint points at first and in retries, for a solver whose time is cubic in their
# number. A fit solves a system with these rows a few dozen times.
_FIRST_CUBIC, _MAX_CUBIC = 512, 2048
# The most at first for any other solver. They add little to the time of a long signal.
_FIRST_LINEAR = 8192


def as_bounds(bounds: BoundsLike | None) -> tuple[Leaf, Leaf] | None:
    """(low, high), with ∓inf for a side that has no bound, or None if neither has one."""
    if bounds is None:
        return None
    is_sequence = isinstance(bounds, Iterable) and getattr(bounds, "ndim", 1) > 0
    if not is_sequence or len(pair := tuple(bounds)) != 2:
        raise ValueError(f"bounds must be a pair (low, high), such as (0, None), but is {bounds!r}")
    low, high = (
        as_scalar(default if bound is None else bound, f"bounds[{i}]")
        for i, (bound, default) in enumerate(zip(pair, (-np.inf, np.inf), strict=True))
    )
    if not is_known(low, high):
        return low, high
    if not low < high:
        raise ValueError(
            f"bounds is ({low:g}, {high:g}); low must be below high, or None for no bound"
        )
    return None if low == -np.inf and high == np.inf else (low, high)


def require_boundable(operator: Operator, lam: Leaf) -> None:
    if is_zero(lam):
        raise ValueError(
            "lam is 0, which cannot be combined with bounds; give a small positive lam"
        )
    if is_known(operator.order) and not operator.order > 0.5:
        raise ValueError(
            f"operator has order {float(operator.order):g}, but bounds need an order above 0.5, "
            "for f to have values at points; use a smoother operator"
        )


def first_point_count(term: Term) -> int:
    """A fit has at most about one peak for every two measurements, and each needs a few points."""
    most = _FIRST_CUBIC if is_cubic(term.solver) else _FIRST_LINEAR
    return min(4 * padded_size(term.count), most)


def with_more_points(model: Model[Term], _: object) -> Model[Term] | None:
    """The model with more constraint points, or None if it has as many as are allowed."""
    assert model.bounds is not None
    count, term = model.bounds.n_points, model.term
    most = max(16 * padded_size(term.count), _FIRST_LINEAR)
    more = min(4 * count, _MAX_CUBIC if is_cubic(term.solver) else most)
    return model.replace(bounds=model.bounds.replace(n_points=more)) if more > count else None
