"""Read a plant from a `.mat` or `.npz` file, or from the table `system` of a problem file.

A file may describe a more general plant than the toolkit's `x+ = A x + B u + G w`, `y = C x + v`.
It is brought to that form in three steps: a feedthrough `D` is checked to be zero, a mass matrix
`E` is divided out, and a plant in continuous time is sampled.
"""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..errors import ProblemError, located
from ..model.sampling import zero_order_hold
from ..model.statespace import Period
from ..model.system import System
from ..utils.input import as_array, as_period, require_shape, require_type
from ..utils.linalg import Array, spectral_radius, stack
from ..utils.runtime import quiet
from ..utils.types import Matrix, Record
from .arrays import is_text_vector, read_array, read_number, write_attributes
from .companions import sure_feedthrough, warn_of_unused
from .files import PathLike, as_path
from .parsing import fields
from .workspace import Workspace

# A mass matrix counts as singular from this condition number on. Solving with it would leave only
# about three of the sixteen digits of a float.
SINGULAR_MASS = 1e13

# The keys of a plant that are lists of names.
_SIGNAL_NAMES = "inputs", "outputs", "states", "disturbances"


@quiet
def load_system(
    path: PathLike,
    *,
    A: str | Matrix = "A",
    B: str | Matrix | None = "B",
    C: str | Matrix = "C",
    G: str | Matrix | None = None,
    D: str | Matrix | None = None,
    E: str | Matrix | None = None,
    continuous: bool = False,
    dt: Period | str | None = None,
) -> System:
    """Load a plant from a MATLAB `.mat` file (up to version 7) or a NumPy `.npz` file.

    Nothing is guessed: where a name is missing, the error lists the file's matrices. A stack
    has time last in a `.mat` file, as MATLAB keeps it, and time first in an `.npz` file.

    Each matrix is given by the name of a variable, such as `"Ag"` or the field `"plant.A"`, or as
    the matrix itself.

    Args:
        path: The file.
        A: The state matrix.
        B: The input matrix, or `None` for a plant without inputs.
        C: The output matrix.
        G: The matrix through which the process noise enters, if the plant has one. Sampling holds
            the noise constant over each step, as it does the input.
        D: The feedthrough, which must be zero. By default a `D` that stands beside `B` and `C` is
            checked, and one that only seems to go with them gives a warning. `D=0` ignores it.
            `Problem.delayed` takes a `D` that is not zero.
        E: The invertible mass matrix of `E dx/dt = A x + B u`, or of `E x+ = A x + B u`. One that
            seems to be in the file gives a warning. `E=1`, the identity, ignores it.
        continuous: Whether the matrices are those of `dx/dt = A x + B u`. The plant is then
            sampled by zero-order hold.
        dt: The sampling period, or the name of the variable that contains it.

    Examples:
        >>> import drlqg_cvx as dr
        >>> import numpy as np
        >>> np.savez("plant.npz", A=[[0, 1], [0, 0]], B=[[0], [1]], C=[[1, 0]])
        >>> dr.load_system("plant.npz", continuous=True, dt=0.1)
        System(n=2, m=1, p=1, dt=0.1)
    """
    path = as_path(path)
    with located(path):
        workspace = Workspace(path)
        wanted = {"A": A, "B": B, "C": C, "G": G, "D": D, "E": E, "dt": dt}
        names = {key: x for key, x in wanted.items() if isinstance(x, str)}
        feedthrough = sure_feedthrough(workspace, names)
        if D is None and feedthrough:
            names["D"] = feedthrough
        given: Record = wanted | workspace.pick(names)
        system = _discrete_plant(**given, continuous=continuous)
    for role in "DE":
        if given[role] is None:
            warn_of_unused(workspace, names, system, role, path)
    return system


def read_system(table: object, folder: Path) -> System:
    """Convert the table `system` of a problem file to a plant.

    The table either contains the matrices, or names a `file`, which is looked for in `folder`.
    """
    has_file = isinstance(table, dict) and table.get("file") is not None
    optional = "G", "D", "E", "continuous", "dt", *_SIGNAL_NAMES
    if has_file:
        given = fields(table, ["file"], [*"ABC", *optional])
    else:
        given = fields(table, [*"ABC"], ["file", *optional])

    data: Record = {"continuous": given.get("continuous", False)}
    for key in (*"ABCDEG", "dt"):
        if key not in given:
            continue
        value = given[key]
        is_name = has_file and is_variable(value)
        read = read_number if key == "dt" else read_array
        with located(key):
            data[key] = value if is_name else read(value)

    # A vector in MATLAB text may be typed either way round, so turn it to run along the states.
    # But with a single state, a row of `B` or a column of `C` is the matrix that it looks like.
    single_state = not has_file and data["A"].shape[-1:] in ((), (1,))
    if not single_state:
        for key, state_axis in (("B", 0), ("C", 1), ("G", 0)):
            X = data.get(key)
            is_vector = isinstance(X, np.ndarray) and is_text_vector(given[key], X)
            if is_vector and data[key].shape[state_axis] == 1:
                data[key] = data[key].T

    if has_file:
        require_type("file", given["file"], str, "put the path in quotes")
        # A path that was typed on Windows should work everywhere.
        system = load_system(folder / as_path(given["file"].replace("\\", "/")), **data)
    else:
        system = _discrete_plant(**data)
    names: Record = {key: given.get(key) for key in _SIGNAL_NAMES}
    return dataclasses.replace(system, **names)


def is_variable(value: object) -> bool:
    """Whether an entry names a variable. Unlike MATLAB text, it starts with a letter or `_`."""
    return isinstance(value, str) and re.match(r"[^\W\d]", value) is not None


def write_system(system: System) -> Record:
    """Convert a plant to a table, which `read_system` turns back into the same plant."""
    return write_attributes(system, [*"ABCG", "dt"]) | write_names(system, _SIGNAL_NAMES)


def write_names(thing: object, keys: Iterable[str]) -> Record:
    """Make a table of these lists of signal names of `thing`. An empty one is left out."""
    return {key: list(getattr(thing, key)) for key in keys if getattr(thing, key)}


def _discrete_plant(
    A: Matrix,
    B: Matrix | None,
    C: Matrix,
    continuous: object,
    G: Matrix | None = None,
    D: object = None,
    E: object = None,
    dt: Period | None = None,
) -> System:
    """Check that `D` is zero, divide out `E`, and sample the plant if it is continuous."""
    if not isinstance(continuous, bool | np.bool_):
        raise ProblemError(f"continuous must be true or false, got {continuous!r:.60}")
    if D is not None and as_array("D", D).any():
        raise ProblemError(
            "the plant has a non-zero D, but here y = C x + v. Read the plant with D=0, and give "
            "D to problem.delayed(steps, D), with a delay of at least 1 step. In a problem file, "
            "steps and D go in the table delay"
        )
    system = System(A, B, C, G=G, dt=dt)
    if E is not None:
        system = _without_mass(system, as_array("E", E, rank=2))
    if not continuous:
        return system
    if dt is None:
        raise ProblemError("a continuous plant needs dt, the step at which it is sampled")
    # `B` and `G` are sampled in the same way. Each call also gives `A`, and the first is kept.
    sampled: Record = {}
    for name, X in _input_matrices(system).items():
        if system.A.ndim == X.ndim == 3 and len(system.A) != len(X):
            raise ProblemError(f"A has {len(system.A)} steps, but {name} has {len(X)}")
        A, sampled[name] = zero_order_hold(system.A, X, as_period(dt))
        sampled.setdefault("A", A)
    return dataclasses.replace(system, **sampled)


def _input_matrices(system: System) -> Record:
    """Return `B`, and `G` if the plant has one, by name."""
    return {"B": system.B} | ({} if system.G is None else {"G": system.G})


def _without_mass(system: System, E: Array) -> System:
    """Multiply `A`, `B` and `G` by the inverse of `E`, which may be a number or a diagonal."""
    n = system.n
    if E.size == 0:  # MATLAB's models keep an empty E for the identity
        return system
    is_number_or_vector = E.ndim < 3 and E.size == max(E.shape, default=1)
    if is_number_or_vector and E.size in (1, n):
        E = E.ravel() * np.eye(n)
    matrices = {"A": system.A, **_input_matrices(system)}
    # All the matrices that vary with time must have the same number of steps.
    steps = next((len(X) for X in (*matrices.values(), E) if X.ndim == 3), None)
    require_shape("E", E, (n, n), steps)
    for name, X in matrices.items():
        require_shape(name, X, X.shape[-2:], steps)

    # Scale each equation so that its largest coefficient in `E` is 1, whatever its units.
    row_scales = np.maximum(np.abs(E).max(axis=-1, keepdims=True), np.finfo(float).tiny)
    E = E / row_scales
    try:
        # The spectral radius of |E^-1| |E| is Bauer's condition number: the smallest that any
        # scaling of the rows and columns can give. So the test does not depend on the units.
        condition = max(map(spectral_radius, stack(np.abs(np.linalg.inv(E)) @ np.abs(E), 1)))
    except np.linalg.LinAlgError:
        condition = np.inf
    if not condition < SINGULAR_MASS:
        raise ProblemError(
            "E is singular, so the model has algebraic equations, which are not supported; "
            "eliminate them first"
        )
    solved: Record = {name: np.linalg.solve(E, X / row_scales) for name, X in matrices.items()}
    return dataclasses.replace(system, **solved)
