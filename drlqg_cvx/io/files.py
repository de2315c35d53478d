"""Read and write the bytes of a file.

Reading is limited in size, so that a wrong file cannot fill the memory. Writing is atomic: the
file either gets all of its new content or keeps its old one. Each failure becomes a `ProblemError`,
to whose message the caller adds the file's name, by `errors.located`.
"""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import ProblemError

# The size of the largest file that `read_bytes` takes. Code that unpacks a file, or that writes one
# to be read again, applies the same limit by calling `require_size`.
MAX_BYTES = 1_000_000_000

_MB = 10**6

PathLike = str | os.PathLike[str]


def as_path(path: object) -> Path:
    """Check that a user's argument is the name of a file, and expand a leading `~`."""
    name = os.fspath(path) if isinstance(path, os.PathLike) else path
    if not isinstance(name, str) or not name or "\0" in name:
        raise ProblemError(f"path must be the name of a file, got {path!r:.60}")
    return Path(os.path.expanduser(name))


def require_size(size: float, what: str = "the file") -> None:
    """Refuse a `size` of more than `MAX_BYTES`. The message calls the content `what`."""
    if size > MAX_BYTES:
        raise ProblemError(
            f"{what} is too large: {size / _MB:,.0f} MB, and the limit is {MAX_BYTES / _MB:,.0f} MB"
        )


def read_bytes(path: Path) -> bytes:
    """Read all of a file or a pipe. Refuse one that is empty, or larger than `MAX_BYTES`."""
    if os.path.isdir(path):
        raise ProblemError("this is a directory, not a file")
    data = bytearray()
    try:
        with path.open("rb") as file:
            require_size(os.fstat(file.fileno()).st_size)
            # A pipe does not tell its size, so check again after each piece of 16 MiB.
            while chunk := file.read(2**24):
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
    """Write a draft beside `path` and then rename it, so that a failure keeps the old file."""
    with _draft_of(path) as (draft, target):
        with draft.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())  # the content must be on the disk before the rename is
        # Keep the permissions of the old file.
        with suppress(OSError):  # there is no old file, or its file system has no modes
            shutil.copymode(target, draft)
        os.replace(draft, target)


@contextmanager
def _draft_of(path: Path) -> Iterator[tuple[Path, Path]]:
    """Yield a new, empty draft file and the file that it is to replace. Remove the draft after.

    The draft is in the same directory, because a rename is atomic only within one file system.
    """
    try:
        # Replace the file that a symbolic link points to, and not the link itself.
        target = Path(os.path.realpath(path))
        if not target.parent.is_dir():
            raise ProblemError(f"cannot write: there is no directory {path.parent}")
        if path.exists() and not path.is_file():
            kind = "a directory" if path.is_dir() else "a device or a pipe"
            raise ProblemError(f"cannot write: this is {kind}, not a file")
        # A rename would replace even a read-only file, so that needs a check of its own.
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
    """Return the operating system's words for an error, without its number and the path."""
    return getattr(error, "strerror", None) or str(error)
