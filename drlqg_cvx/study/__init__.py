"""Studies of a controller: simulation, comparison, tail risk, and noise fitted to a log."""

from .calibration import Calibration, calibrate
from .comparison import Comparison, compare
from .risk import cvar_bound, cvar_radius
from .simulation import Simulation, simulate

__all__ = [
    "Calibration",
    "Comparison",
    "Simulation",
    "calibrate",
    "compare",
    "cvar_bound",
    "cvar_radius",
    "simulate",
]
