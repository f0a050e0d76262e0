"""Pictures of fits and searches. Each draws on `ax`, or on a new figure, and returns the axes.

They need Matplotlib: `pip install "jaxsplines[plot]"`.
"""

from ._functions import curve, fit
from ._searches import learning_curve, periodogram

__all__ = ["curve", "fit", "learning_curve", "periodogram"]
