"""The plant: typed into a problem file, or picked from the variables of a .mat or .npz file."""

from __future__ import annotations

import dataclasses
import re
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
from .arrays import is_text_vector, read_array, read_number, write_array
from .companions import sure_feedthrough, warn_of_unused
from .files import PathLike, as_path
from .parsing import fields
from .workspace import Workspace

# A mass matrix of a larger condition number leaves too few digits.
SINGULAR_MASS = 1e13


_NAMES = "inputs", "outputs", "states", "disturbances"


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
    """The plant in a MATLAB `.mat` file (up to version 7) or a NumPy `.npz` file.

    Nothing is guessed: where a name is missing, the error lists the file's matrices. A stack
    has time last in a `.mat` file, as MATLAB keeps it, and time first in an `.npz` file.

    Args:
        path: The file.
        A: The name of a variable, such as `"Ag"` or the field `"plant.A"`, or the matrix itself.
        B: Likewise; `None` for a plant without inputs.
        C: Likewise.
        G: Likewise: the channels of the noise, if the plant has any. Sampling holds the noise
            over each step, as it does the input.
        D: Likewise; it must be zero. By default a `D` that stands beside `B` and `C` is checked,
            and one that only seems to go with them gives a warning. `D=0` ignores it.
        E: Likewise: the invertible mass matrix of `E x' = A x + B u`, or of `E x+ = A x + B u`.
            One that seems to be in the file gives a warning. `E=1`, the identity, ignores it.
        continuous: Whether the matrices are those of `x' = A x + B u`. The plant is then
            sampled by zero-order hold.
        dt: The sampling period, or the name of the variable that holds it.
    """
    path = as_path(path)
    with located(path):
        workspace = Workspace(path)
        wanted = {"A": A, "B": B, "C": C, "G": G, "D": D, "E": E, "dt": dt}
        names = {key: x for key, x in wanted.items() if isinstance(x, str)}
        if D is None and (sure := sure_feedthrough(workspace, names)):
            names["D"] = sure
        given: Record = wanted | workspace.pick(names)
        system = _plant(**given, continuous=continuous)
    for role in "DE":
        if given[role] is None:
            warn_of_unused(workspace, names, system, role, path)
    return system


def read_system(table: object, folder: Path) -> System:
    """The plant of a problem file's `system` table."""
    has_file = isinstance(table, dict) and table.get("file") is not None
    required, rest = (["file"], [*"ABC"]) if has_file else ([*"ABC"], ["file"])
    given = fields(table, required, [*rest, "G", "D", "E", "continuous", "dt", *_NAMES])
    data: Record = {"continuous": given.get("continuous", False)}
    for key in (key for key in (*"ABCDEG", "dt") if key in given):
        value = given[key]
        is_name = has_file and isinstance(value, str) and re.match(r"[^\W\d]", value)
        with located(key):
            data[key] = value if is_name else (read_number if key == "dt" else read_array)(value)
    # With one state a row of B, or a column of C, is already the matrix that it looks like.
    if np.shape(data.get("A", 0))[-1:] not in ((), (1,)) or has_file:
        for key, axis in (("B", 0), ("C", 1), ("G", 0)):
            X = data.get(key)
            if isinstance(X, np.ndarray) and is_text_vector(given[key], X) and X.shape[axis] == 1:
                data[key] = X.T
    if has_file:
        require_type("file", given["file"], str, "put the path in quotes")
        system = load_system(folder / as_path(given["file"].replace("\\", "/")), **data)
    else:
        system = _plant(**data)
    names: Record = {key: given.get(key) for key in _NAMES}
    return dataclasses.replace(system, **names)


def write_system(system: System) -> Record:
    """The table that `read_system` turns back into the same plant."""
    names = {key: list(getattr(system, key)) for key in _NAMES if getattr(system, key)}
    period = {} if system.dt is None else {"dt": system.dt}
    matrices = {key: X for key in "ABCG" if (X := getattr(system, key)) is not None}
    return {key: write_array(X) for key, X in matrices.items()} | period | names


def _plant(
    A: Matrix,
    B: Matrix | None,
    C: Matrix,
    continuous: object,
    G: Matrix | None = None,
    D: object = None,
    E: object = None,
    dt: Period | None = None,
) -> System:
    """The discrete plant of matrices that may be continuous."""
    if not isinstance(continuous, bool | np.bool_):
        raise ProblemError(f"continuous must be true or false, got {continuous!r:.60}")
    if D is not None and as_array("D", D).any():
        raise ProblemError(
            "the plant has a non-zero D, but here y = C x + v. Subtract D u from the "
            "measurements, and say so with D=0"
        )
    system = System(A, B, C, G=G, dt=dt)
    if E is not None:
        system = _without_mass(system, as_array("E", E, rank=2))
    if not continuous:
        return system
    if dt is None:
        raise ProblemError("a continuous plant needs dt, the step at which it is sampled")
    sampled: Record = {}
    for name, X in _inputs(system).items():
        if system.A.ndim == X.ndim == 3 and len(system.A) != len(X):
            raise ProblemError(f"A has {len(system.A)} steps, but {name} has {len(X)}")
        A, sampled[name] = zero_order_hold(system.A, X, as_period(dt))
        sampled.setdefault("A", A)
    return dataclasses.replace(system, **sampled)


def _inputs(system: System) -> Record:
    """`B`, and `G` if there is one."""
    return {"B": system.B} | ({} if system.G is None else {"G": system.G})


def _without_mass(system: System, E: Array) -> System:
    """`E^-1` times the plant. As for a weight, `E` may be a number or a diagonal."""
    n = system.n
    if E.size == 0:  # MATLAB's models keep an empty E for the identity
        return system
    if E.ndim < 3 and E.size in (1, n) and E.size == max(E.shape, default=1):
        E = E.ravel() * np.eye(n)
    matrices = {"A": system.A, **_inputs(system)}
    steps = next((len(X) for X in (*matrices.values(), E) if X.ndim == 3), None)
    require_shape("E", E, (n, n), steps)
    for name, X in matrices.items():
        require_shape(name, X, X.shape[-2:], steps)
    rows = np.maximum(np.abs(E).max(axis=-1, keepdims=True), np.finfo(float).tiny)
    E = E / rows
    try:
        # Bauer's condition number: the least that any scaling of rows and columns can give.
        condition = max(map(spectral_radius, stack(np.abs(np.linalg.inv(E)) @ np.abs(E), 1)))
    except np.linalg.LinAlgError:
        condition = np.inf
    if not condition < SINGULAR_MASS:
        raise ProblemError(
            "E is singular, so the model has algebraic equations, which are not supported; "
            "eliminate them first"
        )
    solved: Record = {name: np.linalg.solve(E, X / rows) for name, X in matrices.items()}
    return dataclasses.replace(system, **solved)
