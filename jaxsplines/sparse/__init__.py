"""Sparse splines, which choose their own knots: regularisation by total variation."""

from ._result import SparseSpline
from ._verbs import representer, smooth

__all__ = ["smooth", "representer", "SparseSpline"]  # noqa: RUF022
