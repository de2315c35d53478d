"""Read a controller's matrices and names from the forms in which a user gives them."""

from collections.abc import Sequence

import numpy as np

from ..errors import ProblemError
from ..model.statespace import Period, read_model
from ..model.system import labelled_matrix
from ..utils.input import as_array, as_matrix, require_shape, shaped
from ..utils.labels import OFFSET, REFERENCE, Labels, Names, portable
from ..utils.linalg import Array, stack
from ..utils.types import Model, Record


def read_matrices(
    A: object, B: object, C: object, D: object
) -> tuple[dict[str, Array], dict[str, Labels]]:
    """The four matrices and their labels. `D` may be flat or 0 where `B` and `C` give its shape."""
    data: dict[str, Array] = {}
    labels: dict[str, Labels] = {}
    # `flat` is what a flat list stands for. It lies along the states, unless there is only one.
    for name, value, flat in (("A", A, None), ("B", B, "column"), ("C", C, "row"), ("D", D, "row")):
        if name in "BC" and data["A"].shape[-1] == 1:
            flat = "row" if name == "B" else "column"
        is_empty = isinstance(value, np.ndarray) and value.ndim > 1 and value.size == 0
        if is_empty and name != "D":  # a static controller has no states
            data[name] = as_array(f"controller {name}", value)
            labels[name] = (), ()
        else:
            data[name], labels[name] = labelled_matrix(f"controller {name}", value, flat)
    data["D"] = shaped(data["D"], (data["C"].shape[-2], data["B"].shape[-1]))
    return data, labels


def read_reference_gains(
    B_r: object, D_r: object, k: int, m: int, steps: int | None
) -> dict[str, Array]:
    """Both gains of a reference, for `k` states and `m` outputs, as stacks if `steps` is given."""
    if B_r is None and D_r is None:
        return {}
    if B_r is None or D_r is None:
        raise ProblemError("a controller with a reference needs both B_r and D_r")
    gains = {"D_r": as_matrix("controller D_r", D_r, "column" if m > 1 else "row")}
    size = gains["D_r"].shape[-1]
    gains["B_r"] = shaped(as_array("controller B_r", B_r), (k, size))
    for name, rows in (("D_r", m), ("B_r", k)):
        require_shape(f"controller {name}", gains[name], (rows, size), steps)
    return gains if steps is None else {name: stack(X, steps) for name, X in gains.items()}


def reference_labels(count: int, names: Names = None) -> list[str]:
    """What an exported servo calls its references: `reference[level]`, or else `reference[0]`."""
    return [f"reference[{key}]" for key in portable(names or range(count))]


def applied_labels(count: int, names: Sequence[str] | None = None) -> list[str]:
    """What an export calls the inputs that were applied: `applied[force]`, or else `applied[0]`."""
    return [f"applied[{key}]" for key in portable(names or range(count))]


def read_controller(model: Model, dt: Period | None, measurements: int | None = None) -> Record:
    """The arguments of `Controller` for a python-control or SciPy model.

    Besides the measurements, the model's inputs may include a servo's references and a constant 1,
    as in `Controller.to_control`. Their columns become `B_r` and `D_r`, and `a` and `c`. The
    columns of the inputs that were applied become `B_u`.

    Once the references are removed, an input named `offset` may still be a measurement. If the
    plant's number of `measurements` is given, it is the constant only if the model has one input
    more than that. Otherwise it is the constant if it comes last.
    """
    A, B, C, D, dt, inputs, outputs, _ = read_model("the controller", model, dt)
    # python-control calls any model's signals u[i] and y[i], which names nothing.
    inputs, outputs = (
        None if names == [f"{letter}[{i}]" for i in range(len(names or ()))] else names
        for names, letter in ((inputs, "u"), (outputs, "y"))
    )
    observer: Record = {}
    applied = applied_labels(len(D), outputs)
    if inputs and set(applied) < set(inputs) and len(inputs) != measurements:
        # Feed the model's own output back to these inputs. That gives the plain controller.
        columns = [inputs.index(label) for label in applied]
        observer = {"B_u": B[:, columns]}
        A = A + B[:, columns] @ C
        B = np.delete(B + B[:, columns] @ D, columns, axis=1)
        D = np.delete(D, columns, axis=1)
        inputs = [name for name in inputs if name not in applied]
    constant: Record = {}
    servo: Record = {}
    if inputs and len(inputs) != measurements:
        columns, references = _references_among(inputs)
        if 0 < len(columns) < len(inputs):
            servo = {"B_r": B[:, columns], "D_r": D[:, columns], "references": references}
            inputs = [name for i, name in enumerate(inputs) if i not in columns]
            B = np.delete(B, columns, axis=1)
            D = np.delete(D, columns, axis=1)
    if inputs and OFFSET in inputs and len(inputs) > 1:
        column = inputs.index(OFFSET)
        is_constant = len(inputs) - 1 == (column if measurements is None else measurements)
        if is_constant:
            constant = {"a": B[:, column], "c": D[:, column]}
            inputs = inputs[:column] + inputs[column + 1 :]
            B = np.delete(B, column, axis=1)
            D = np.delete(D, column, axis=1)
    return dict(
        A=A, B=B, C=C, D=D, **constant, **servo, **observer, dt=dt, inputs=inputs, outputs=outputs
    )


def _references_among(inputs: list[str]) -> tuple[list[int], Names]:
    """Which of a model's inputs are references, and their names unless they are numbered."""
    matches = {i: match for i, name in enumerate(inputs) if (match := REFERENCE.fullmatch(name))}
    numbered = reference_labels(len(matches))
    if set(numbered) <= set(inputs):
        return [inputs.index(label) for label in numbered], None
    return list(matches), tuple(match[1] for match in matches.values())
