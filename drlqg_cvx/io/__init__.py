"""Problems, plants and solutions in files."""

from .store import load_problem, load_solution, save
from .systems import load_system

__all__ = ["load_problem", "load_solution", "load_system", "save"]
