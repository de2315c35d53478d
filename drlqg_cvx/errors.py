"""Every error that the toolkit raises."""

from collections.abc import Iterator
from contextlib import contextmanager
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


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place`, a file, a key or a name, ahead of the message of any `ProblemError`."""
    try:
        yield
    except ProblemError as error:
        error.args = (printable(f"{place}: {error}"),)
        raise


def printable(message: str) -> str:
    """The message, escaped: names from a file must not break the line or steer a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in message)
