from .distance import squared_distance
from .error import expected_error
from .splines import l_spline

__all__ = ["expected_error", "l_spline", "squared_distance"]
