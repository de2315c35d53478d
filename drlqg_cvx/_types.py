"""Short names for what public functions take."""

from collections.abc import Mapping
from typing import TypeAlias

from numpy.typing import ArrayLike

Numbers: TypeAlias = ArrayLike
"""One number, or one for each step."""

Model: TypeAlias = object
"""A linear model of python-control or SciPy, neither of which has types to check against."""

SolverOptions: TypeAlias = Mapping[str, object]
