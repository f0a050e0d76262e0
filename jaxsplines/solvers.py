"""The linear solvers. `solver=None` picks the fastest that is right."""

from ._solvers.dense import Dense
from ._solvers.state_space.solver import StateSpace

__all__ = ["Dense", "StateSpace"]
