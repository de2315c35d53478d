"""The public exceptions of the toolkit, and two helpers for their messages."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class DRLQGError(Exception):
    """The base class of all the toolkit's errors. Catch it to handle any of them."""


class ProblemError(DRLQGError, ValueError):
    """The input is invalid. The message names the argument, what was expected and what was given.

    Examples:
        >>> import drlqg_cvx as dr
        >>> try:
        ...     dr.KLBall(-1.0, 0.1)
        ... except dr.ProblemError as error:
        ...     print(error)
        KLBall covariance must be positive semidefinite, but is -1
    """


class MissingExtraError(DRLQGError, ImportError):
    """A feature needs an optional dependency. The message names the extra that installs it."""


class ConvergenceError(DRLQGError):
    """A method stopped before its bounds were as close as the tolerance asks.

    Attributes:
        solution: The best `Solution` that was reached. Its bounds are valid, only further apart.

    Examples:
        >>> import drlqg_cvx as dr
        >>> try:
        ...     dr.solve(dr.load_problem("example1"), max_iterations=1)
        ... except dr.ConvergenceError as error:
        ...     solution = error.solution
        >>> solution.status
        'iteration limit'
        >>> solution.lower < 2.0488 < solution.upper
        True
    """

    def __init__(self, message: str, solution: object = None) -> None:
        super().__init__(message)
        self.solution: Any = solution  # `Solution` is in a later layer, which this cannot import


class SolverError(DRLQGError):
    """A conic solver gave no usable point.

    Attributes:
        solver: The solver's name.
        status: The status in the solver's own words.
    """

    def __init__(self, message: str, solver: str = "", status: str = "") -> None:
        super().__init__(message)
        self.solver = solver
        self.status = status


@contextmanager
def located(place: object) -> Iterator[None]:
    """Prefix any `ProblemError` in the `with` block by `place`, such as a file or a key in it."""
    try:
        yield
    except ProblemError as error:
        # Changing the error in place keeps its class and its traceback.
        error.args = (printable(f"{place}: {error}"),)
        raise


def printable(message: str) -> str:
    """Escape the characters of a message that are not printable.

    A name that was read from a file could otherwise break the line or send a terminal commands.
    """
    # `ascii` gives the escape sequence between quotes.
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in message)
