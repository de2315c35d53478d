"""Keep what a dependency does to the whole process away from the user's other threads."""

import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import BinaryIO, TypeVar

from .errors import DRLQGError

Result = TypeVar("Result")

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


class NotSent(DRLQGError):
    """Work could not be given to a new process: none starts, or it lacks a class of the user's."""


_START = f"""
import os, sys
replies = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
sys.path[:] = sys.argv[1:]
from {__name__} import _serve
_serve(replies)
"""
"""A new process keeps its standard output for replies, before an import can print on it."""


def only_thread() -> bool:
    """Whether a change to the process, undone before the call returns, can be seen by nobody."""
    return threading.active_count() == 1


def in_new_process(
    function: Callable[..., Result],
    *arguments: object,
    callback: Callable[..., None] | None = None,
    silent: bool = True,
) -> Result:
    """`function(*arguments)` in a new interpreter, which takes about a second to start.

    `multiprocessing` would either fork a process that has threads, or run the user's script again.

    Args:
        function: It, its arguments and its result must be picklable.
        callback: If given, `function` gets one more argument, whose calls are made to this.
        silent: Whether to drop what the process prints, its warnings too.
    """
    command = [sys.executable, "-W", "ignore", "-c", _START, *map(str, sys.path)]
    pipe, errors = subprocess.PIPE, subprocess.DEVNULL if silent else None
    try:
        request = pickle.dumps((function, arguments, callback is not None))
        child = subprocess.Popen(command, stdin=pipe, stdout=pipe, stderr=errors)
    except Exception as error:
        raise NotSent(f"{function.__qualname__} needs a new process: {error}") from error
    with child:
        assert child.stdin and child.stdout
        try:
            with suppress(BrokenPipeError), child.stdin:
                child.stdin.write(request)
            kind, value = pickle.load(child.stdout)
            while callback and kind == "call":
                callback(*value)
                kind, value = pickle.load(child.stdout)
        except (EOFError, pickle.UnpicklingError):
            ending = f"its process ended with status {child.wait()} before it gave a result"
            kind, value = "error", DRLQGError(f"{function.__qualname__} failed: {ending}")
        finally:
            child.kill()
    if kind == "error":
        raise value
    return value


def _serve(replies: BinaryIO) -> None:
    """The other end of `in_new_process`."""

    def reply(kind: str, value: object) -> None:
        sys.stdout.flush()
        replies.write(pickle.dumps((kind, value)))
        replies.flush()

    try:
        function, arguments, calls_back = pickle.loads(sys.stdin.buffer.read())
    except (AttributeError, ImportError) as error:
        return reply("error", NotSent(str(error)))
    callback = [lambda *values: reply("call", values)] if calls_back else []
    try:
        reply("result", function(*arguments, *callback))
    except Exception as error:
        reply("error", error)
