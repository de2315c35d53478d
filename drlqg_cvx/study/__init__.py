"""Studies of a controller: simulation, comparison, tail risk, and noise fitted to a log."""

from .comparison import Comparison, compare
from .simulation import Simulation, simulate

__all__ = ["Comparison", "Simulation", "compare", "simulate"]
