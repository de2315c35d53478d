"""How a computation runs: its limits, its progress bar, its silence and its extras."""

import functools
import importlib
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import ParamSpec, TypeVar

import numpy as np

from ._input import as_count, as_positive
from .errors import MissingExtraError, ProblemError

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
        self.max_iterations = (
            None if max_iterations is None else as_count("max_iterations", max_iterations)
        )
        self.progress = progress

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
    from tqdm import tqdm

    with tqdm(desc=title, total=total, leave=False) as bar:

        def advance(note: str) -> None:
            bar.set_postfix_str(note, refresh=total is not None and total < 20)
            bar.update()

        yield advance


class Shared:
    """A change to the whole process, made by the first thread in and undone by the last one out.

    Threads that each saved and restored the state themselves would leave it changed for good.
    """

    def __init__(self, change: Callable[[], AbstractContextManager[object]]) -> None:
        self._change, self._lock, self._users, self._undo = change, threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._undo.enter_context(self._change())
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._undo.close()


def quiet(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """Turn off NumPy's floating-point warnings, in this thread. Results are checked instead."""

    @functools.wraps(function)
    def wrapper(*args: Parameters.args, **kwargs: Parameters.kwargs) -> Result:
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return wrapper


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


@functools.cache
def machine_memory() -> float:
    """The bytes that this machine, or its container, has; 8 GB where that cannot be read."""
    total = 8e9
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with suppress(ValueError, OSError):
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def require_memory(what: str, needed: float, remedy: str) -> None:
    """Refuse work that needs more than three quarters of the machine's memory."""
    if needed > 0.75 * machine_memory():
        raise ProblemError(
            f"{what} would need about {needed / 1e9:,.0f} GB of memory, and this machine has "
            f"{machine_memory() / 1e9:,.0f} GB; {remedy}"
        )
