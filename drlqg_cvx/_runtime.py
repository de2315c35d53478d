"""How a computation runs: its limits, its progress bar, its silence and its extras."""

import ctypes
import functools
import importlib
import itertools
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path, PurePosixPath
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


GB = 10**9
_LIMIT_FILES = "memory.max", "memory.limit_in_bytes"


@functools.cache
def machine_memory() -> float:
    """The bytes that this machine, or its container, has; 8 GB where that cannot be read."""
    total = 8 * GB
    with suppress(AttributeError, ValueError, OSError):
        total = _physical_memory()
    return min([total, *_cgroup_limits(Path("/"))])


def _physical_memory() -> int:
    if sys.platform != "win32":
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    # MEMORYSTATUSEX takes eight words. The first starts with its size, and the second is the total.
    status = (ctypes.c_uint64 * 8)(64)
    if not ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):
        raise OSError("GlobalMemoryStatusEx failed")
    return status[1]


def _cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's control groups, v1 or v2, and of all above them."""

    def lines(path: Path) -> list[str]:
        with suppress(OSError):
            return path.read_text(errors="replace").splitlines()
        return []

    groups = {"/"}
    for line in lines(root / "proc/self/cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups.add(group)
    # A mount shows the groups from its `top` down, which in a container is the container's own.
    mounts = {("/", "/sys/fs/cgroup"), ("/", "/sys/fs/cgroup/memory")}
    for line in lines(root / "proc/self/mountinfo"):
        if " - cgroup" in line:
            top, place = line.split()[3:5]
            mounts.add((top, place))
    for (top, place), path in itertools.product(mounts, map(PurePosixPath, groups)):
        below = path.relative_to(top) if path.is_relative_to(top) else PurePosixPath()
        for level, name in itertools.product([below, *below.parents], _LIMIT_FILES):
            limit = lines(root / place.lstrip("/") / level / name)
            yield from (int(line) for line in limit if line.isdigit())


def require_memory(what: str, needed: float, remedy: str) -> None:
    """Refuse work that needs more than three quarters of the machine's memory."""
    if needed > 0.75 * machine_memory():
        raise ProblemError(
            f"{what} would need about {needed / GB:,.0f} GB of memory, and this machine has "
            f"{machine_memory() / GB:,.0f} GB; {remedy}"
        )
