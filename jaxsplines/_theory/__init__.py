from .distance import squared_distance

__all__ = ["squared_distance"]
