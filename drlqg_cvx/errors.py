"""Every error that the toolkit raises."""

from typing import Any


class DRLQGError(Exception):
    """The base of all the toolkit's errors."""


class ProblemError(DRLQGError, ValueError):
    """Bad input. The message names the argument, what was expected and what came."""


class MissingExtraError(DRLQGError, ImportError):
    """A feature needs an optional dependency. The message names the extra."""


class ConvergenceError(DRLQGError):
    """A run stopped short of its tolerance.

    Attributes:
        solution: The best `Solution` reached. Its bracket is valid, only wider than was asked.
    """

    def __init__(self, message: str, solution: object = None) -> None:
        super().__init__(message)
        self.solution: Any = solution  # `Solution` is in a later layer, which this cannot import


class SolverError(DRLQGError):
    """A conic solver gave no usable point.

    Attributes:
        solver: The solver's name.
        status: Its native status.
    """

    def __init__(self, message: str, solver: str = "", status: str = "") -> None:
        super().__init__(message)
        self.solver = solver
        self.status = status
