"""A controller's matrices as the variables of a `.mat` or `.npz` file."""

import io

import numpy as np
import scipy.io

from ..linear.controller import Controller

_MATRICES = (
    "A",
    "B",
    "C",
    "D",
    "feedback_gain",
    "filter_gain",
    "predictor_gain",
    "B_r",
    "D_r",
    "sensor",
)
_VECTORS = "a", "c", "initial_state"


def gains_file(controller: Controller, matlab: bool) -> bytes:
    """The content of the file. For MATLAB, time is the last axis and a vector a column."""
    values = {name: getattr(controller, name) for name in (*_MATRICES, *_VECTORS, "dt")}
    variables = {name: np.asarray(X) for name, X in values.items() if X is not None}
    if controller.references:
        # MATLAB gets a cell array, since a matrix of characters would pad the shorter names.
        variables["references"] = np.array(controller.references, dtype=object if matlab else str)
    file = io.BytesIO()
    if not matlab:
        np.savez(file, **variables)  # type: ignore[arg-type]
        return file.getvalue()
    for name, X in variables.items():
        if X.ndim == (2 if name in _VECTORS else 3):
            variables[name] = np.moveaxis(X, 0, -1)
    scipy.io.savemat(file, variables, oned_as="column")
    return file.getvalue()
