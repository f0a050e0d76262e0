"""The former home of a name that is now in `gaussian.py`."""

from .gaussian import largest_inflation

__all__ = ["largest_inflation"]
