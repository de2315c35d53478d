"""Look up the matrices of a MATLAB `.mat` file or a NumPy `.npz` file by name.

`Workspace` hides the differences between the two formats. The kind of a file is told from its
content, and not from its extension.
"""

import io
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from ..errors import ProblemError
from ..utils.input import as_array
from ..utils.linalg import Array
from ..utils.types import Record
from .files import read_bytes, require_size
from .matlab import mat_variables

Variable: TypeAlias = Any  # an array, or a sparse matrix, for which SciPy ships no types


class Workspace:
    """The variables of one file. The field `A` of a struct `plant` is named `plant.A`.

    Attributes:
        matrices: The numeric variables, as they are stored.
        others: The names of the rest: text, cells and objects.
    """

    def __init__(self, path: Path) -> None:
        data = read_bytes(path)
        self._is_matlab = not data.startswith(b"PK")  # an .npz file is a ZIP archive
        try:
            variables = dict(mat_variables(data) if self._is_matlab else _npz_variables(data))
            for X in variables.values():
                _check_indices(X)
        except ProblemError:
            raise
        except Exception as error:  # a damaged file can raise almost any kind of error
            raise ProblemError(
                "the file is cut short or damaged, or is neither a MATLAB .mat file nor a "
                f"NumPy .npz file ({type(error).__name__}: {error!s:.80})"
            ) from error
        self.matrices: Record = {name: X for name, X in variables.items() if _is_numeric(X)}
        self.others = [name for name in variables if name not in self.matrices]

    def pick(self, names: Mapping[str, str]) -> dict[str, Array]:
        """Return a dense float64 matrix for each role, given its name as in `{"B": "B2"}`."""
        missing = {role: name for role, name in names.items() if name not in self.matrices}
        if missing:
            raise ProblemError(self._not_found(missing))
        return {role: self._matrix(name) for role, name in names.items()}

    def time_first(self, X: Array) -> Array:
        """Put the time axis of a stored stack of matrices first. MATLAB keeps it last."""
        return np.moveaxis(X, -1, 0) if self._is_matlab and X.ndim == 3 else X

    def _matrix(self, name: str) -> Array:
        """Return one variable as a dense float64 array, with time first."""
        X = self.matrices[name]
        if scipy.sparse.issparse(X):
            require_size(8.0 * X.shape[0] * X.shape[1], f"the sparse matrix {name}, made dense,")
        return as_array(f"the variable {name}", self.time_first(X), rank=2)

    def _not_found(self, missing: Mapping[str, str]) -> str:
        """Write the message for names that are missing, which lists what the file does have."""
        shapes = []
        for name, X in self.matrices.items():
            size = " x ".join(map(str, X.shape)) or "a number"
            shapes.append(f"{name} ({size})")
        names = " or ".join(map(repr, missing.values()))
        arguments = ", ".join(f'{role}="..."' for role in missing)
        message = (
            f"there is no matrix named {names}. Say which variable is which, with {arguments}. "
            f"The file's matrices are: {_listed(shapes) or 'none'}"
        )
        if self.others:
            message += (
                f". Not matrices: {_listed(self.others)}. An object such as a MATLAB ss model "
                "cannot be read; save its matrices, from [A, B, C, D] = ssdata(model)"
            )
        return message


def _listed(items: list[str]) -> str:
    """Join items with commas, but no more than 200 of them."""
    return ", ".join(items[:200]) + (", ..." if len(items) > 200 else "")


def _is_numeric(value: Variable) -> bool:
    """Tell whether a variable is a dense or sparse array of numbers or truth values."""
    is_array = isinstance(value, np.ndarray) or scipy.sparse.issparse(value)
    return is_array and value.dtype.kind in "fiubc"


def _check_indices(X: Variable) -> None:
    """Refuse a sparse matrix whose indices are damaged.

    SciPy does not check them when it makes the matrix dense, so a wrong one could crash Python.
    """
    if scipy.sparse.issparse(X) and X.format == "csc":
        X.check_format(full_check=True)
        # That check skips the order of the columns if the matrix has no entries.
        if (np.diff(X.indptr) < 0).any():
            raise ValueError("the columns of a sparse matrix are out of order")


def _npz_variables(data: bytes) -> Iterator[tuple[str, object]]:
    """Yield each name in an `.npz` file with its array, or with `None` if it is no plain array."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        require_size(sum(entry.file_size for entry in archive.infolist()), "the unpacked file")
        for entry in archive.namelist():
            with archive.open(entry) as file:
                try:
                    value = np.lib.format.read_array(file, allow_pickle=False)
                except ValueError:  # Python objects, which are never unpickled, or no array
                    value = None
            yield entry.removesuffix(".npy"), value
