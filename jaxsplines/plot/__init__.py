"""Pictures of fits and searches. Each draws on given axes, or on a new figure, and returns them.

They need Matplotlib: `pip install "jaxsplines[plot]"`.
"""

from ._components import components
from ._functions import curve, fit
from ._images import image
from ._searches import learning_curve, periodogram

__all__ = ["components", "curve", "fit", "image", "learning_curve", "periodogram"]
