"""Bytes to and from the disk: a limit on what is read, and writes that are all or nothing."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import ProblemError

MAX_BYTES = 1_000_000_000
"""The largest file that is read or written, and the most that a compressed one may expand to."""

_MB = 10**6
PathLike = str | os.PathLike[str]


def as_path(path: object) -> Path:
    """A path, with `~` expanded."""
    name = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(name, str) or not name or "\0" in name:
        raise ProblemError(f"path must be the name of a file, got {path!r:.60}")
    return Path(os.path.expanduser(name))


def require_size(size: float, what: str = "the file") -> None:
    """Refuse more than `MAX_BYTES`."""
    if size > MAX_BYTES:
        raise ProblemError(
            f"{what} is too large: {size / _MB:,.0f} MB, and the limit is {MAX_BYTES / _MB:,.0f} MB"
        )


def read_bytes(path: Path) -> bytes:
    """The content of a file or a pipe, which is neither empty nor beyond the limit."""
    if os.path.isdir(path):
        raise ProblemError("this is a directory, not a file")
    data = bytearray()
    try:
        with path.open("rb") as file:
            require_size(os.fstat(file.fileno()).st_size)
            while chunk := file.read(1 << 24):  # a pipe does not tell its size
                data += chunk
                require_size(len(data))
    except FileNotFoundError:
        raise ProblemError("no such file") from None
    except (OSError, UnicodeError) as error:
        raise ProblemError(f"cannot read the file: {_reason(error)}") from error
    if not data:
        raise ProblemError("the file is empty")
    return bytes(data)


def require_writable(path: Path) -> None:
    """Refuse a path that `write_bytes` would fail on, and leave no trace of the trial."""
    with _draft_of(path):
        pass


def write_bytes(path: Path, data: bytes) -> None:
    """Write beside `path` and then rename, so that a failure leaves an old file whole."""
    with _draft_of(path) as (draft, target):
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        with suppress(OSError):  # there is no old file, or its file system has no modes
            shutil.copymode(target, draft)
        os.replace(draft, target)


@contextmanager
def _draft_of(path: Path) -> Iterator[tuple[Path, Path]]:
    """A new, empty file that is gone afterwards, and the file that it is to replace."""
    try:
        target = Path(os.path.realpath(path))  # a link stays a link
        if not target.parent.is_dir():
            raise ProblemError(f"cannot write: there is no directory {path.parent}")
        if path.exists() and not path.is_file():
            kind = "a directory" if path.is_dir() else "a device or a pipe"
            raise ProblemError(f"cannot write: this is {kind}, not a file")
        if path.exists() and not os.access(path, os.W_OK):
            raise ProblemError("cannot write: the file is read-only")
        draft = target.with_name(f".drlqg-{secrets.token_hex(8)}.tmp")
        draft.touch(exist_ok=False)
        try:
            yield draft, target
        finally:
            draft.unlink(missing_ok=True)
    except (OSError, UnicodeError) as error:
        raise ProblemError(f"cannot write: {_reason(error)}") from error


def _reason(error: Exception) -> str:
    return getattr(error, "strerror", None) or str(error)
