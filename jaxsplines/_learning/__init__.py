from .._batching import map_batches
from .learn import learn
from .reconstructor import Reconstructor

__all__ = ["Reconstructor", "learn", "map_batches"]
