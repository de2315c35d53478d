"""Short names for what functions take and give."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from numpy.random import Generator
from numpy.typing import ArrayLike

Matrix: TypeAlias = ArrayLike  # or, where a docstring says so, a stack of them with time first
Vector: TypeAlias = ArrayLike
Numbers: TypeAlias = ArrayLike  # one number, or several, such as one for each step
Seed: TypeAlias = int | Generator | None
SolverOptions: TypeAlias = Mapping[str, object]

# What has no type to check against.
Model: TypeAlias = Any  # a linear model of python-control or SciPy
Frame: TypeAlias = Any  # what may be a series or a data frame; pandas is never imported
Record: TypeAlias = dict[str, Any]  # values of mixed types by name: JSON, a row, keyword arguments
