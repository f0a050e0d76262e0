from .learn import learn
from .reconstructor import Reconstructor

__all__ = ["Reconstructor", "learn"]
