"""Drop what a solver prints, without silencing the user's other threads."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_lock = threading.Lock()
_muted: dict[int, set[int]] = {}
"""For the `id` of a stream, the threads whose output it drops."""


@contextmanager
def muted() -> Iterator[None]:
    """Drop what this thread prints. `sys.stdout` stays the same object, and serves the others."""
    stream, thread = sys.stdout, threading.get_ident()
    # A stream without attributes of its own cannot be filtered, and is left as it is.
    attributes = getattr(stream, "__dict__", {})
    with _lock:
        threads = _muted.setdefault(id(stream), set())
        if not threads:
            attributes["write"] = _Filter(getattr(stream, "write", len), attributes, threads)
        threads.add(thread)
    try:
        yield
    finally:
        with _lock:
            threads.discard(thread)
            if not threads:
                del _muted[id(stream)]
                if isinstance(attributes.get("write"), _Filter):
                    attributes.update(attributes.pop("write").replaced)


class _Filter:
    """A stream's `write`, for all but some threads."""

    def __init__(self, write: Callable[[str], int], attributes: dict, threads: set[int]) -> None:
        self._write, self._threads = write, threads
        self.replaced = {"write": write} if "write" in attributes else {}

    def __call__(self, text: str) -> int:
        return len(text) if threading.get_ident() in self._threads else self._write(text)
