"""The linear solvers. `solver=None` picks the fastest that suits the problem."""

from ._solvers.dense.solver import Dense
from ._solvers.diagonal.solver import Diagonal
from ._solvers.spectral.solver import Spectral
from ._solvers.state_space.solver import StateSpace

__all__ = ["Dense", "Diagonal", "Spectral", "StateSpace"]
