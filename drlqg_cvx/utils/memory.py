"""Find out how much memory there is, so that work which would not fit is refused before it starts.

Running out of memory often ends the process without a message. Three things can limit the memory:
the machine itself, the control groups of a container or a batch job, and `ulimit`.
"""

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

# The fraction of the memory that one piece of work may need. The estimates are rough, and the rest
# of the program needs memory too.
_USABLE_SHARE = 0.75

# The file with a control group's memory limit, in version 2 and in version 1 of Linux's cgroups.
_LIMIT_FILES = "memory.max", "memory.limit_in_bytes"


def require_memory(what: str, needed: float, remedy: str) -> None:
    """Refuse the work called `what`, and suggest `remedy`, if its `needed` bytes will not fit."""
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


@functools.cache
def machine_memory() -> float:
    """Return the bytes that this machine or its container has, assuming 8 GB if that is unknown."""
    total = 8 * GB
    with suppress(AttributeError, ValueError, OSError):
        total = _physical_memory()
    return min([total, *_cgroup_limits()])


def _physical_memory() -> int:
    """Ask the operating system for the bytes of physical memory."""
    if sys.platform != "win32":
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    # The structure MEMORYSTATUSEX takes eight words of 64 bits. The first must start with the
    # structure's size in bytes, and the second receives the total memory.
    status = (ctypes.c_uint64 * 8)(64)
    if not ctypes.windll.kernel32.GlobalMemoryStatusEx(ctypes.byref(status)):
        raise OSError("GlobalMemoryStatusEx failed")
    return status[1]


def _cgroup_limits() -> Iterator[int]:
    """Yield the memory limits of this process's control groups, and of all groups above them."""
    groups = {"/"}
    for line in _lines("/proc/self/cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):  # version 2 lists no controllers
            groups.add(group)

    # A mount shows the groups from `top` down, as folders under `mount_point`. In a container,
    # `top` is the container's own group.
    mounts = {("/", "/sys/fs/cgroup"), ("/", "/sys/fs/cgroup/memory")}
    for line in _lines("/proc/self/mountinfo"):
        if " - cgroup" in line:
            top, mount_point = line.split()[3:5]
            mounts.add((top, mount_point))

    for (top, mount_point), path in itertools.product(mounts, map(PurePosixPath, groups)):
        below = path.relative_to(top) if path.is_relative_to(top) else PurePosixPath()
        for folder, name in itertools.product([below, *below.parents], _LIMIT_FILES):
            for line in _lines(f"{mount_point}/{folder}/{name}"):
                if line.isdigit():  # a group without a limit may say "max"
                    yield int(line)


def _room_under_ulimit() -> float:
    """Return the bytes that `ulimit -v` and `ulimit -d` leave to this process, or infinity.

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
    """Return the bytes that one of Linux's counters shows for this process, or zero elsewhere."""
    for line in _lines("/proc/self/status"):
        if line.startswith(f"{counter}:"):
            kibibytes = int(line.split()[1])
            return 1024 * kibibytes
    return 0


def _lines(path: str) -> list[str]:
    """Return the lines of a system file, or no lines if it cannot be read."""
    with suppress(OSError):
        return Path(path).read_text(errors="replace").splitlines()
    return []


def _in_gigabytes(size: float) -> str:
    """Format bytes as whole gigabytes, or to two digits if the number is small or very large."""
    gigabytes = size / GB
    return f"{gigabytes:,.0f} GB" if 10 <= gigabytes < 10**12 else f"{gigabytes:.2g} GB"
