"""The former home of names that are now in `smoothing.py`."""

from .smoothing import GaussianApproximation, Smoothed

__all__ = ["GaussianApproximation", "Smoothed"]
