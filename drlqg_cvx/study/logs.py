"""Read and check what `calibrate` is given: the log, and the channels of the process noise."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._input import as_array, as_matrix, require_shape
from .._linalg import Array
from ..errors import ProblemError
from ..model.system import System


def read_log(system: System, inputs: Any, outputs: Any) -> tuple[Array, Array]:
    """The inputs `(N, m)` and the outputs `(N, p)`."""
    if max(system.A.ndim, system.B.ndim, system.C.ndim) > 2:
        raise ProblemError("calibrate needs a time-invariant system, but this one varies with time")
    u = _read_signal("inputs", inputs, system.m, system.inputs)
    y = _read_signal("outputs", outputs, system.p, system.outputs)
    if len(u) != len(y):
        raise ProblemError(
            f"inputs and outputs must have the same length, one row for each step, but have "
            f"{len(u)} and {len(y)} rows"
        )
    if len(y) < (least := 10 * (system.n + system.p)):
        raise ProblemError(
            f"too few samples: {system.n} state(s) and {system.p} output(s) need at least "
            f"{least}, got {len(y)}"
        )
    return u, y


def read_channels(value: ArrayLike, n: int) -> Array:
    """The `G` of `w = G d`, with independent columns."""
    G = as_matrix("G", value, flat="column")
    require_shape("G", G, (n, G.shape[-1]), None, "a row for each state")
    if np.linalg.matrix_rank(G / np.maximum(np.abs(G).max(axis=0), 1e-300)) < G.shape[1]:
        raise ProblemError("the columns of G must be linearly independent")
    return G


def _read_signal(name: str, value: Any, size: int, labels: tuple[str, ...] | None) -> Array:
    if labels and set(labels) <= set(getattr(value, "columns", ())):
        value = value[list(labels)]
    signal = as_array(name, value)
    if size == 1 and signal.ndim == 1:
        signal = signal[:, None]
    if signal.ndim != 2 or signal.shape[1] != size:
        raise ProblemError(
            f"{name} must have shape (N, {size}), one row for each step, but has shape "
            f"{signal.shape}"
        )
    return signal
