"""Drop what a solver prints, without silencing the user's other threads.

`contextlib.redirect_stdout` would not do, since it replaces `sys.stdout` for every thread. Here the
stream stays in place, and its `write` method is shadowed by a filter for as long as any thread is
muted.
"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# For the `id` of each filtered stream, the threads whose output it drops. The lock guards this.
_muted: dict[int, set[int]] = {}
_lock = threading.Lock()


@contextmanager
def muted() -> Iterator[None]:
    """Drop what the current thread writes to `sys.stdout` inside the `with` block."""
    stream = sys.stdout
    thread = threading.get_ident()
    # A stream without attributes of its own cannot be filtered, and is left as it is.
    attributes = getattr(stream, "__dict__", {})
    with _lock:
        threads = _muted.setdefault(id(stream), set())
        if not threads:  # the first thread to arrive installs the filter
            # `sys.stdout` may be `None`, which has no `write`. `len` is then a stand-in that writes
            # nothing, and returns the number of characters as `write` would.
            attributes["write"] = _Filter(getattr(stream, "write", len), attributes, threads)
        threads.add(thread)
    try:
        yield
    finally:
        with _lock:
            threads.discard(thread)
            if not threads:  # the last to leave removes it, unless other code has replaced it
                del _muted[id(stream)]
                if isinstance(attributes.get("write"), _Filter):
                    removed = attributes.pop("write")
                    attributes.update(removed.shadowed)


class _Filter:
    """A replacement for a stream's `write` method, which drops the text of some threads.

    Attributes:
        shadowed: What to put back among the stream's attributes when the filter is removed. It is
            empty in the usual case, where `write` comes from the stream's class.
    """

    def __init__(self, write: Callable[[str], int], attributes: dict, threads: set[int]) -> None:
        self._write = write
        self._threads = threads
        self.shadowed = {"write": write} if "write" in attributes else {}

    def __call__(self, text: str) -> int:
        return len(text) if threading.get_ident() in self._threads else self._write(text)
