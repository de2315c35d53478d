"""`save`, `load_problem` and `load_solution`: which kind of file, and which version."""

from __future__ import annotations

import os
from pathlib import Path

from ..design.estimator import RobustFilter
from ..design.results import Solution
from ..errors import ProblemError, located
from ..evidence.certify import Certificate
from ..linear.controller import Controller, as_controller
from ..model.problem import Problem
from ..utils.input import as_count, one_of
from ..utils.runtime import quiet
from ..utils.types import Record
from .bundled import example_names, example_path
from .files import PathLike, as_path, require_size, write_bytes
from .gains import gains_file
from .parsing import read_document, require_shallow
from .printing import json_text, toml_text
from .problems import read_problem, write_problem
from .sets import UserSets, known_kinds
from .solutions import read_solution, write_solution

VERSION = 1  # of the saved format; it rises when an older reader would misread a newer file

_PROBLEM, _SOLUTION = "drlqg-problem", "drlqg-solution"
_GAINS = ".mat", ".npz"


@quiet
def save(thing: Problem | Solution | Certificate | Controller, path: PathLike) -> None:
    """Write a file, exact to the bit. A failure leaves an older file of that name whole.

    Args:
        thing: A `Problem`, for `load_problem`, or a `Solution`, for `load_solution`. Of a
            `Certificate`, its solution is saved. A bare `Controller` can only be exported.
        path: Its extension gives the format: `.mat` and `.npz` export the controller's
            matrices and gains alone, `.toml` is TOML, and any other is JSON.
    """
    path = as_path(path)
    thing = thing.solution if isinstance(thing, Certificate) else thing
    suffix = path.suffix.lower()
    with located(path):
        if suffix in _GAINS and isinstance(thing, Solution | Controller):
            data = gains_file(_exported(thing), matlab=suffix == ".mat")
        elif suffix not in _GAINS and isinstance(thing, Problem | Solution):
            document = _document(thing)
            require_shallow(document)
            data = (toml_text if suffix == ".toml" else json_text)(document).encode()
            require_size(len(data), "the text, unlike the gains alone in an .npz file,")
        else:
            raise ProblemError(
                f"cannot save a {type(thing).__name__} in this file: .json and .toml take a "
                "Problem or a Solution, and .mat and .npz the gains of a Solution or a Controller"
            )
        write_bytes(path, data)


@quiet
def load_problem(path: PathLike, sets: UserSets | None = None) -> Problem:
    """The problem in a JSON or TOML file, or in a saved solution.

    Args:
        path: The file, or the name of a bundled example, such as `"example1"`. A file of that
            name in the working directory comes first.
        sets: Your own subclasses of `AmbiguitySet` that the file names: a list, or a mapping
            from the file's names. Nothing in a file is ever imported or executed.
    """
    file, kinds = _problem_file(path), known_kinds(sets)
    with located(file):
        kind, document = _contents(file)
        if kind == _PROBLEM:
            return read_problem(document, file.parent, kinds)
        with located("problem"):
            return read_problem(document.get("problem"), file.parent, kinds)


@quiet
def load_solution(path: PathLike, sets: UserSets | None = None) -> Solution:
    """A solution that `save` wrote, as it stands in the file. `verify` checks its claims.

    Args:
        path: The file.
        sets: As in `load_problem`.
    """
    file, kinds = as_path(path), known_kinds(sets)
    with located(file):
        if file.suffix.lower() in _GAINS:
            raise ProblemError("this kind of file holds only gains; save a solution as .json")
        kind, document = _contents(file)
        if kind != _SOLUTION:
            raise ProblemError(
                f'this is not a saved solution: it does not say "format": "{_SOLUTION}". '
                "To make one from a problem file, run drlqg solve PROBLEM --output FILE"
            )
        return read_solution(document, file.parent, kinds)


def load_either(path: PathLike) -> Problem | Solution:
    """What a file or a bundled example holds, read once, so that the file may be a pipe."""
    file = _problem_file(path)
    with located(file):
        kind, document = _contents(file)
        read = read_problem if kind == _PROBLEM else read_solution
        return read(document, file.parent, known_kinds(None))


def _exported(thing: Solution | Controller) -> Controller:
    return thing.estimator if isinstance(thing, RobustFilter) else as_controller(thing)


def _document(thing: Problem | Solution) -> Record:
    if isinstance(thing, Problem):
        return {"format": _PROBLEM, "version": VERSION, **write_problem(thing)}
    return {"format": _SOLUTION, "version": VERSION, **write_solution(thing)}


def _contents(file: Path) -> tuple[str, Record]:
    """The kind of a file, and its other keys. A typed problem file need not state its kind."""
    document = read_document(file)
    kind = one_of("format", document.pop("format", _PROBLEM), (_PROBLEM, _SOLUTION))
    version = as_count("version", document.pop("version", VERSION if kind == _PROBLEM else None))
    if version != VERSION:
        raise ProblemError(
            f"the file has format version {version!r:.60}, and this release reads version "
            f"{VERSION}; a later version needs a later release of drlqg-cvx"
        )
    return kind, document


def _problem_file(path: PathLike) -> Path:
    file, names = as_path(path), example_names()
    if str(path) in names and not os.path.isfile(file):
        return example_path(str(path))
    if str(path) == file.stem and not os.path.exists(file):
        raise ProblemError(f"{file}: no such file; the bundled examples are {', '.join(names)}")
    return file
