"""What the program puts out: tables or JSON, messages, pictures and its exit status."""

import io
import json
import math
import sys
from pathlib import Path
from typing import Protocol

import numpy as np

from ..errors import ProblemError, located
from ..io.files import require_writable, write_bytes
from ..study.comparison import Comparison
from ..study.simulation import Simulation
from ..utils.input import one_of
from ..utils.runtime import import_extra
from ..utils.types import Record

DONE, FAILED, BAD_INPUT = 0, 1, 2

_PICTURES = ".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg"


class Result(Protocol):
    """What a command prints."""

    def to_dict(self) -> Record: ...


def show(result: Result, as_json: bool) -> None:
    """Print a result's tables, or its `to_dict` as one strict JSON object."""
    say(json.dumps(_strict(result.to_dict()), indent=2) if as_json else repr(result))


def say(text: str) -> None:
    """Print to standard output, whatever its encoding."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise ProblemError(f"cannot write to standard output: {error.strerror}") from error


def complain(message: object) -> None:
    """Print one message to standard error."""
    print(f"drlqg: {message}", file=sys.stderr)


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning as one line, without the place in the code that Python would add."""
    complain("warning: " + " ".join(str(message).split()))


def on_terminal() -> bool:
    """Whether somebody would see a progress bar."""
    return sys.stderr is not None and sys.stderr.isatty()


def require_picture(path: Path) -> None:
    """Refuse a picture that could not be written, before there is anything to draw."""
    with located(path):
        one_of("kind of picture", path.suffix.lower(), _PICTURES)
        require_writable(path)
    import_extra("matplotlib", "plot")


def save_histograms(result: Simulation | Comparison, path: Path) -> None:
    """Draw the costs of a simulation or a comparison into a file. No window is opened."""
    from ..plot import histograms

    figure = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
    histograms(result, ax=figure.add_subplot())
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix.lower()[1:], dpi=150)
    with located(path):
        write_bytes(path, picture.getvalue())


def _strict(value: object) -> object:
    """JSON has no infinity, which becomes `"inf"` as in files, and no NaN, which becomes null."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
