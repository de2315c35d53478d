"""The output of `drlqg`: tables or JSON, messages, pictures and the exit status.

Results go to standard output. Messages, warnings and progress bars go to standard error, so that
the output of `--json` can be piped into another program.
"""

import io
import json
import math
import sys
from pathlib import Path
from typing import Protocol

import numpy as np

from ..errors import ProblemError, located
from ..io.files import require_writable, write_bytes
from ..plot import histograms
from ..study.comparison import Comparison
from ..study.simulation import Simulation
from ..utils.input import one_of
from ..utils.runtime import import_extra
from ..utils.types import Record

# The exit statuses.
DONE = 0
FAILED = 1  # a solve did not converge, or a check does not hold
BAD_INPUT = 2

_PICTURES = ".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg"


class Result(Protocol):
    """A result that a command can print. Its `repr` gives its tables."""

    def to_dict(self) -> Record: ...


def show(result: Result, as_json: bool) -> None:
    """Print a result's tables, or its `to_dict` as one strict JSON object."""
    if as_json:
        show_json(result.to_dict())
    else:
        say(repr(result))


def show_json(record: Record) -> None:
    """Print a record as one strict JSON object."""
    say(json.dumps(_for_json(record), indent=2))


def say(text: str) -> None:
    """Print to standard output. A character that its encoding lacks is printed as an escape."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:  # `main` ends quietly on this one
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
    """Tell whether standard error is a terminal, where somebody would see a progress bar."""
    return sys.stderr is not None and sys.stderr.isatty()


def require_picture(path: Path) -> None:
    """Refuse a picture that could not be written, before there is anything to draw."""
    with located(path):
        one_of("kind of picture", path.suffix.lower(), _PICTURES)
        require_writable(path)
    import_extra("matplotlib", "plot")


def save_histograms(result: Simulation | Comparison, path: Path) -> None:
    """Draw the costs of a simulation or a comparison into a file. No window is opened."""
    # A figure that is made without pyplot needs no display.
    figure = import_extra("matplotlib.figure", "plot").Figure(layout="constrained")
    histograms(result, ax=figure.add_subplot())
    picture = io.BytesIO()
    figure.savefig(picture, format=path.suffix.lower()[1:], dpi=150)
    with located(path):
        write_bytes(path, picture.getvalue())


def _for_json(value: object) -> object:
    """Convert a value to the types that strict JSON has.

    Arrays become lists. An infinity becomes the text `"inf"`, as in saved files, and NaN `null`.
    """
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value
