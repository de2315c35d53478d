"""Type aliases for the arguments and results of the toolkit's functions."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from numpy.random import Generator
from numpy.typing import ArrayLike

# A matrix or a vector. Where a docstring says so, it may be a stack of them, with time first.
Matrix: TypeAlias = ArrayLike
Vector: TypeAlias = ArrayLike

# One number or several, such as one for each step.
Numbers: TypeAlias = ArrayLike

Seed: TypeAlias = int | Generator | None
SolverOptions: TypeAlias = Mapping[str, object]

# A linear model of python-control or SciPy. The two share no type to check against.
Model: TypeAlias = Any

# A value that may be a pandas series or data frame. The toolkit never imports pandas.
Frame: TypeAlias = Any

# Values of mixed types by name, such as a JSON object, a table's row or keyword arguments.
Record: TypeAlias = dict[str, Any]
