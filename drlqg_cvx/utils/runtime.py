"""How a computation runs: its limits, its progress bar, its silence and its extras."""

import functools
import importlib
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import ModuleType
from typing import ParamSpec, TypeVar

import numpy as np

from ..errors import DRLQGError, MissingExtraError, ProblemError
from .input import as_count, as_positive

Parameters = ParamSpec("Parameters")
Result = TypeVar("Result")


class Limits:
    """What one call may spend. The clock starts when this is made."""

    def __init__(
        self,
        time_limit: float | None = None,
        max_iterations: int | None = None,
        progress: bool = False,
    ) -> None:
        unlimited = time_limit is None or time_limit == math.inf
        seconds = math.inf if unlimited else as_positive("time_limit", time_limit)
        self._deadline = time.monotonic() + seconds
        capped = max_iterations is not None
        self.max_iterations = as_count("max_iterations", max_iterations) if capped else None
        self.progress = progress

    @classmethod
    def until(cls, other: "Limits") -> "Limits":
        """Limits with another's deadline, and nothing else of it."""
        limits = cls()
        limits._deadline = other._deadline
        return limits

    @property
    def seconds_left(self) -> float:
        """The time that remains; infinite without a limit."""
        return self._deadline - time.monotonic()

    def reached(self, iterations: int, default: int) -> str | None:
        """The status to stop with, if a limit is reached. `default` caps the iterations."""
        if iterations >= (self.max_iterations or default):
            return "iteration limit"
        return "time limit" if self.seconds_left <= 0 else None


@contextmanager
def progress_bar(
    show: bool, title: str, total: int | None = None
) -> Iterator[Callable[[str], None]]:
    """Yield `advance(note)`, which moves a bar on standard error by one, if it is shown."""
    if not show:
        yield lambda note: None
        return
    with _bar_type()(desc=title, total=total, leave=False) as bar:

        def advance(note: str) -> None:
            bar.set_postfix_str(note, refresh=total is not None and total < 20)
            bar.update()

        yield advance


@functools.cache
def _bar_type() -> type:
    """tqdm's bar, less the thread that it leaves running and the lock that fixes a start method."""
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0

    Bar.set_lock(threading.RLock())
    return Bar


_USERS_ERRSTATE: ContextVar[Mapping | None] = ContextVar("users_errstate", default=None)
"""Inside a `quiet` call, what `np.geterr()` gave outside it."""


def quiet(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Turn off NumPy's floating-point warnings, in this thread. Results are checked instead."""

    @functools.wraps(function)
    def wrapper(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        token = _USERS_ERRSTATE.set(_USERS_ERRSTATE.get() or np.geterr())
        try:
            with np.errstate(all="ignore"):
                return function(*args, **kwargs)
        finally:
            _USERS_ERRSTATE.reset(token)

    return wrapper


def users_errstate() -> np.errstate:
    """Undo `quiet`, around a call to the user's own code."""
    return np.errstate(**(_USERS_ERRSTATE.get() or {}))


@contextmanager
def users_code(name: str, hint: str) -> Iterator[None]:
    """Around a call to the user's own code: undo `quiet`, and say whose fault an error is."""
    try:
        with users_errstate():
            yield
    except (DRLQGError, Warning):
        raise
    except Exception as error:
        raise ProblemError(f"{name} raised {type(error).__name__}: {error}. {hint}") from error


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("flint", "python-flint")
        raise MissingExtraError(
            f"this needs {package}, which comes with the '{extra}' extra: "
            f'run pip install ".[{extra}]" in a checkout of drlqg-cvx, or pip install {package}'
        ) from error
