"""Find a feedthrough `D` or a mass matrix `E` that a file keeps beside the chosen `A`, `B`, `C`.

The toolkit's plant has neither. If such a matrix were passed over in silence, the controller would
be designed for another plant than the one in the file. So a `D` that certainly belongs to the plant
is checked to be zero, and a variable that only seems to be its `D` or `E` gives a warning.

In this file, `names` maps a role to the name of the variable that has it, as in `{"B": "sys.b"}`.
"""

from collections.abc import Mapping

import numpy as np
import scipy.sparse

from ..errors import printable
from ..model.system import System
from ..utils.input import warn
from .workspace import Variable, Workspace

_ADVICE = {
    "D": "may be the plant's feedthrough D, and is left out: here y = C x + v. If it is, give it "
    "to problem.delayed(steps, D). Either way, D=0 ends this warning",
    "E": "may be the plant's mass matrix E of E dx/dt = A x + B u, and is left out. Use it with "
    'E="{name}", or ignore it with E=1',
}


def sure_feedthrough(workspace: Workspace, names: Mapping[str, str]) -> str | None:
    """Return the name of the variable that is certainly the plant's `D`, if there is one.

    That is a `D` beside variables that are named just `B` and `C`, or the field `D` (or `d`) of
    the struct whose fields `B` and `C` (or `b` and `c`) were chosen.
    """
    struct, dot, field = names.get("B", "").rpartition(".")
    prefix = struct + dot
    if field == "B":
        c, d = "C", "D"
    elif field == "b" and prefix:  # outside a struct, a lower-case `d` could be anything
        c, d = "c", "d"
    else:
        return None
    if names.get("C") == prefix + c and prefix + d in workspace.matrices:
        return prefix + d
    return None


def warn_of_unused(
    workspace: Workspace, names: Mapping[str, str], system: System, role: str, place: object
) -> None:
    """Warn of the first unused variable that may be the plant's `D` or `E`, as `role` says.

    Such a variable has a name like those of the chosen ones, has the right size, and would change
    the plant. The warning starts with `place`.
    """
    # This value of the matrix would change nothing.
    neutral = np.zeros((system.p, system.m)) if role == "D" else np.eye(system.n)
    for name in _candidate_names(workspace, names, role):
        X: Variable = workspace.time_first(workspace.matrices[name])
        # With one input or one output, `D` may be stored as a vector in either orientation.
        is_vector = np.prod(X.shape) == max(X.shape, default=1) == neutral.size
        fits_as_vector = role == "D" and 1 in neutral.shape and is_vector
        fits_as_number = X.ndim == 0 and neutral.size == 1
        if not (X.shape[-2:] == neutral.shape or fits_as_vector or fits_as_number):
            continue
        dense = X.toarray() if scipy.sparse.issparse(X) else X
        if (dense != neutral).any():
            warn(printable(f"{place}: the variable {name!r} {_ADVICE[role].format(name=name)}"))
            return


def _candidate_names(workspace: Workspace, names: Mapping[str, str], role: str) -> list[str]:
    """List the unused variables whose names suggest the matrix `role`, the likeliest first.

    Such a name is that of the chosen `A`, `B` or `C` with its letter replaced, as `Dg` is for `Ag`,
    or it is the bare letter.
    """
    guesses = []
    # For each role, the guessed name up to and including its letter, and the rest after that.
    heads = {}
    tails = {}
    for key in "ABC":
        if key not in names:
            continue
        struct, dot, field = names[key].rpartition(".")
        prefix = struct + dot
        # The guess has the case of the chosen name.
        case = str.upper if key in field else str.lower
        for k, letter in enumerate(field):
            if letter == case(key):
                heads[key] = prefix + field[:k] + case(role)
                tails[key] = field[k + 1 :]
                guesses.append(heads[key] + tails[key])
        # If the file has a whole model with bare letters, the bare `D` or `E` belongs to that
        # model. It is then a candidate only if the chosen `C` is that model's too.
        bare_model = {prefix + letter for letter in case("ABC")}
        if not bare_model <= workspace.matrices.keys() or names.get("C") in bare_model:
            guesses.append(prefix + case(role))
    if role == "D" and heads.keys() >= {"B", "C"}:
        guesses.insert(0, heads["C"] + tails["C"] + tails["B"])  # D21 goes with C2 and B1
    unused = workspace.matrices.keys() - names.values()
    return [name for name in guesses if name in unused]
