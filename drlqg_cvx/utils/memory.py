"""How much memory there is, so that work which would not fit is refused before it starts."""

import ctypes
import functools
import itertools
import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from ..errors import ProblemError

try:
    import resource
except ImportError:  # Windows has no ulimit
    resource = None  # type: ignore[assignment]

GB = 10**9
_USABLE_SHARE = 0.75  # the estimates are rough, and the rest of the program needs memory too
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


def _room_under_ulimit() -> float:
    """The bytes that `ulimit -v` and `ulimit -d` leave to this process; infinite without them.

    A program may set these limits at any time, so they are read at every call.
    """
    if resource is None:
        return math.inf
    room = math.inf
    for kind, counter in (resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData"):
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit != resource.RLIM_INFINITY:
            # The limit counts what is mapped already, such as the libraries and their buffers.
            room = min(room, soft_limit - _mapped(counter))
    return max(room, 0)


def _mapped(counter: str) -> int:
    """The bytes that one of Linux's counters shows for this process; zero on other systems."""
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text(errors="replace").splitlines():
            if line.startswith(f"{counter}:"):
                kibibytes = int(line.split()[1])
                return 1024 * kibibytes
    return 0


def require_memory(what: str, needed: float, remedy: str) -> None:
    """Refuse work that needs more than three quarters of the memory that this process can have."""
    installed = machine_memory()
    allowed = _room_under_ulimit()
    if needed <= _USABLE_SHARE * min(installed, allowed):
        return
    if allowed < installed:
        available = f"ulimit leaves this process {_in_gigabytes(allowed)}"
    else:
        available = f"this machine has {_in_gigabytes(installed)}"
    raise ProblemError(
        f"{what} would need about {_in_gigabytes(needed)} of memory, and {available}; {remedy}"
    )


def _in_gigabytes(size: float) -> str:
    """Whole gigabytes, or two digits where the number is very small or very large."""
    gigabytes = size / GB
    return f"{gigabytes:,.0f} GB" if 10 <= gigabytes < 10**12 else f"{gigabytes:.2g} GB"
