"""How much memory there is, so that work which would not fit is refused before it starts."""

import ctypes
import functools
import itertools
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from .errors import ProblemError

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
