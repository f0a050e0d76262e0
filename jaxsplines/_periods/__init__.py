from .._curves import chord_length
from .periodogram import periodogram
from .search import find_period

__all__ = ["chord_length", "find_period", "periodogram"]
