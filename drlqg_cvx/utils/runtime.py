"""What surrounds a computation: its limits, its progress bar, its warnings and optional imports.

None of this changes a setting of the whole process, so the toolkit can run in several threads.
"""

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
    """The time and the iterations that one call may spend. The clock starts on construction.

    Attributes:
        deadline: The value of `time.monotonic()` at which to stop; infinite without a time limit.
        max_iterations: The user's limit on iterations, or `None` for each method's own default.
        progress: Whether to show a progress bar.
    """

    def __init__(
        self,
        time_limit: float | None = None,
        max_iterations: int | None = None,
        progress: bool = False,
    ) -> None:
        self.deadline = math.inf
        if time_limit is not None and time_limit != math.inf:
            self.deadline = time.monotonic() + as_positive("time_limit", time_limit)
        if max_iterations is not None:
            max_iterations = as_count("max_iterations", max_iterations)
        self.max_iterations = max_iterations
        self.progress = progress

    @classmethod
    def until(cls, other: "Limits") -> "Limits":
        """Make limits with the deadline of `other`, but no iteration limit and no progress bar."""
        limits = cls()
        limits.deadline = other.deadline
        return limits

    def capped(self, most: int) -> "Limits":
        """Make the same limits, but with at most this many iterations."""
        limits = Limits(None, min(self.max_iterations or most, most), self.progress)
        limits.deadline = self.deadline
        return limits

    def after(self, iterations: int) -> "Limits":
        """Make the limits that are left once so many iterations have been spent."""
        if self.max_iterations is None:
            return self
        return self.capped(max(self.max_iterations - iterations, 1))

    @property
    def seconds_left(self) -> float:
        """The seconds until the deadline: negative after it, and infinite without a time limit."""
        return self.deadline - time.monotonic()

    def reached(self, iterations: int, default: int) -> str | None:
        """Return `"iteration limit"` or `"time limit"` if one is reached, and otherwise `None`.

        `default` is the limit on `iterations` if the user has set none.
        """
        if iterations >= (self.max_iterations or default):
            return "iteration limit"
        return "time limit" if self.seconds_left <= 0 else None


@contextmanager
def progress_bar(
    show: bool, title: str, total: int | None = None
) -> Iterator[Callable[[str], None]]:
    """Show a progress bar on standard error during the `with` block, if `show` is true.

    This yields a function `advance(note)`, which moves the bar by one and puts `note` beside it.
    """
    if not show:
        yield lambda note: None
        return
    with _bar_type()(desc=title, total=total, leave=False) as bar:

        def advance(note: str) -> None:
            # With few steps, every note is drawn. Otherwise tqdm limits how often it redraws.
            bar.set_postfix_str(note, refresh=total is not None and total < 20)
            bar.update()

        yield advance


@functools.cache
def _bar_type() -> type:
    """Return a subclass of tqdm's progress bar that has no lasting effect on the process."""
    from tqdm import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # otherwise tqdm starts a thread, and leaves it running

    # tqdm's own lock comes from `multiprocessing`, and making it fixes that module's start method.
    Bar.set_lock(threading.RLock())
    return Bar


# During a `quiet` call, the user's own settings for floating-point errors, from `np.geterr()`.
_USERS_ERRSTATE: ContextVar[Mapping | None] = ContextVar("users_errstate", default=None)


def quiet(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Decorate a function so that NumPy's floating-point warnings are off while it runs.

    An overflow in a trial step is normal, and the toolkit checks its results instead. Only the
    calling thread is affected.
    """

    @functools.wraps(function)
    def wrapper(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        # In a nested call, the settings that the outermost call saved are the user's.
        token = _USERS_ERRSTATE.set(_USERS_ERRSTATE.get() or np.geterr())
        try:
            with np.errstate(all="ignore"):
                return function(*args, **kwargs)
        finally:
            _USERS_ERRSTATE.reset(token)

    return wrapper


def users_errstate() -> np.errstate:
    """Return a context that undoes `quiet`, for a call to the user's own code."""
    return np.errstate(**(_USERS_ERRSTATE.get() or {}))


@contextmanager
def users_code(name: str, hint: str) -> Iterator[None]:
    """Run the user's own code in a `with` block, under the user's floating-point settings.

    An exception becomes a `ProblemError` that blames the function `name`, and ends with `hint`.
    """
    try:
        with users_errstate():
            yield
    except (DRLQGError, Warning):  # a warning is raised only if the user asked for that
        raise
    except Exception as error:
        raise ProblemError(f"{name} raised {type(error).__name__}: {error}. {hint}") from error


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise an error that names the extra that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        # Of the optional packages, only python-flint has another name for pip than for `import`.
        package = module.partition(".")[0].replace("flint", "python-flint")
        raise MissingExtraError(
            f"this needs {package}, which comes with the '{extra}' extra: "
            f'run pip install ".[{extra}]" in a checkout of drlqg-cvx, or pip install {package}'
        ) from error
