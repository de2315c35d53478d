"""Find a feedthrough `D` or a mass matrix `E` that a file keeps beside the chosen `A`, `B`, `C`."""

from collections.abc import Iterator, Mapping

import numpy as np
import scipy.sparse

from ..errors import printable
from ..model.system import System
from ..utils.input import warn
from .workspace import Variable, Workspace


def sure_feedthrough(workspace: Workspace, names: Mapping[str, str]) -> str | None:
    """The `D` beside a plain `B` and `C`, or among the fields `b`, `c`, `d` of one struct."""
    for b, c, d in ("BCD", "bcd"):
        struct = names.get("B", "").removesuffix(b)
        beside = (names.get("B"), names.get("C")) == (struct + b, struct + c)
        plain = struct.endswith(".") or struct + b == "B"
        if beside and plain and struct + d in workspace.matrices:
            return struct + d
    return None


def warn_of_unused(
    workspace: Workspace, names: Mapping[str, str], system: System, role: str, place: object
) -> None:
    """Warn of a variable that is named like the others, fits as `role`, and would matter."""
    n, m, p = system.n, system.m, system.p
    neutral = np.zeros((p, m)) if role == "D" else np.eye(n)
    for name in _like(names, role, workspace):
        X: Variable = workspace.time_first(workspace.matrices[name])
        shape = X.shape
        vector = role == "D" and 1 in (p, m) and np.prod(shape) == max(shape, default=1) == p * m
        fits = shape[-2:] == neutral.shape or vector or (shape == () and neutral.size == 1)
        if fits and (neutral != (X.toarray() if scipy.sparse.issparse(X) else X)).any():
            warn(printable(f"{place}: the variable {name!r} {_ADVICE[role].format(name=name)}"))
            return


_ADVICE = {
    "D": "may be the plant's feedthrough D, and is left out: here y = C x + v. If it is, subtract "
    "D u from the measurements. Either way, D=0 ends this warning",
    "E": "may be the plant's mass matrix E, as in E x' = A x + B u, and is left out. Use it with "
    'E="{name}", or ignore it with E=1',
}


def _like(names: Mapping[str, str], role: str, workspace: Workspace) -> Iterator[str]:
    """The variables with the letter `role` in place of an `A`, `B` or `C`, or with it alone."""
    guesses, ends = [], {}
    for key in (key for key in "ABC" if key in names):
        struct, dot, field = names[key].rpartition(".")
        old, new = (key, role) if key in field else (key.lower(), role.lower())
        for k in (k for k, letter in enumerate(field) if letter == old):
            guesses.append(struct + dot + field[:k] + new + field[k + 1 :])
            ends[key] = struct + dot + field[:k] + new, field[k + 1 :]
        # The bare letter belongs to a model with bare letters, if the file has one of its own.
        bare = [struct + dot + x for x in ("ABC" if old == key else "abc")]
        if not set(bare) <= workspace.matrices.keys() or names.get("C") in bare:
            guesses.append(struct + dot + new)
    if role == "D" and ends.keys() >= {"B", "C"}:
        guesses.insert(0, "".join(ends["C"]) + ends["B"][1])  # D21 goes with C2 and B1
    unused = workspace.matrices.keys() - names.values()
    return (name for name in dict.fromkeys(guesses) if name in unused)
