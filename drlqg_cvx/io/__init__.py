"""Problems, plants and solutions in files."""

from .load import load_problem
from .systems import load_system

__all__ = ["load_problem", "load_system"]
