"""Export a controller's matrices as the variables of a MATLAB `.mat` or a NumPy `.npz` file.

Each variable has the name of the `Controller` attribute that it contains. The export is for other
programs: the toolkit cannot read a solution back from it.
"""

import io

import numpy as np
import scipy.io

from ..controllers.controller import Controller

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
    "B_u",
)
_VECTORS = "a", "c", "initial_state"


def gains_file(controller: Controller, matlab: bool) -> bytes:
    """Return the bytes of a `.mat` file if `matlab` is true, and otherwise of an `.npz` file.

    An `.npz` file has time as the first axis. A `.mat` file follows MATLAB's conventions: time is
    the last axis, and a vector is a column.
    """
    values = {name: getattr(controller, name) for name in (*_MATRICES, *_VECTORS, "dt")}
    variables = {name: np.asarray(X) for name, X in values.items() if X is not None}
    if controller.references:
        # MATLAB gets a cell array, since a matrix of characters would pad the shorter names.
        variables["references"] = np.array(controller.references, dtype=object if matlab else str)
    file = io.BytesIO()
    if not matlab:
        np.savez_compressed(file, **variables)  # type: ignore[arg-type]
        return file.getvalue()
    for name, X in variables.items():
        has_time_axis = X.ndim == (2 if name in _VECTORS else 3)
        if has_time_axis:
            variables[name] = np.moveaxis(X, 0, -1)
    scipy.io.savemat(file, variables, oned_as="column", do_compression=True)
    return file.getvalue()
