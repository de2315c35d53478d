"""`load_problem` and `load_solution`."""

import os
from pathlib import Path

from .._runtime import quiet
from ..errors import ProblemError
from ..model.problem import Problem
from .bundled import example_names, example_path
from .files import PathLike, as_path, located
from .parsing import read_document
from .problems import read_problem
from .sets import UserSets, known_kinds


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
        return read_problem(read_document(file), file.parent, kinds)


def _problem_file(path: PathLike) -> Path:
    file, names = as_path(path), example_names()
    if str(path) in names and not os.path.isfile(file):
        return example_path(str(path))
    if str(path) == file.stem and not os.path.exists(file):
        raise ProblemError(f"{file}: no such file; the bundled examples are {', '.join(names)}")
    return file
