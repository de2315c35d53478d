"""Read and check what `calibrate` is given: the log, and the channels of the process noise."""

import numpy as np

from .._input import as_array, require_shape, shaped
from .._labels import Names, arranged, picked
from .._linalg import Array, spectral_radius
from .._types import Matrix
from ..errors import ProblemError
from ..model.system import System, labelled_matrix
from ..thresholds import GAP_GROWTH, TINY
from .stamps import require_even_steps

_FEWEST_MEASUREMENTS = 20  # of one output: as many as the shortest log of the smallest plant has


def read_log(system: System, inputs: object, outputs: object) -> tuple[Array, Array]:
    """The inputs `(N, m)` and the outputs `(N, p)`, which are NaN where they were not measured."""
    if max(system.A.ndim, system.B.ndim, system.C.ndim) > 2:
        raise ProblemError("calibrate needs a time-invariant system, but this one varies with time")
    u = _read_signal("inputs", inputs, system.m, system.inputs)
    y = _read_signal("outputs", outputs, system.p, system.outputs)
    for name, value in (("outputs", outputs), ("inputs", inputs)):
        require_even_steps(name, value, system.dt)
    if np.isnan(u).any():
        raise ProblemError(
            f"inputs must be finite, but row {np.isnan(u).any(axis=1).argmax()} holds NaN. Only "
            "outputs may be missing: fill in what was applied, as ffill() does for a held input"
        )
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
    counts = (~np.isnan(y)).sum(axis=0)
    if counts.min() < _FEWEST_MEASUREMENTS:
        raise ProblemError(
            f"too few samples: output {counts.argmin()} is NaN in all but {counts.min()} rows, and "
            f"needs {_FEWEST_MEASUREMENTS}; record it, or leave it out of the system"
        )
    ends = np.concatenate([[-1], np.flatnonzero(~np.isnan(y).all(axis=1)), [len(y)]])
    k = np.diff(ends).argmax()
    gap = ends[k + 1] - ends[k] - 1
    if gap and spectral_radius(system.A) > GAP_GROWTH ** (1 / gap):
        raise ProblemError(
            f"all outputs are missing for {gap} rows from row {ends[k] + 1}, and no filter can "
            "follow this unstable plant for so long; take the log before or after that gap"
        )
    return u, y


def read_channels(value: Matrix, system: System) -> Array:
    """The `G` of `w = G d`, with independent columns."""
    G, labels = labelled_matrix("G", value, flat="column")
    G = shaped(G, (system.n, 1))
    require_shape("G", G, (system.n, G.shape[-1]), None, "a row for each state")
    G, _ = arranged("G", G, labels, system.states, None)
    scaled = G
    for axis in (1, 0) * 10:  # neither a state's unit nor a channel's may decide the rank
        scaled = scaled / np.maximum(np.linalg.norm(scaled, axis=axis, keepdims=True), TINY)
    if np.linalg.matrix_rank(scaled) < G.shape[1]:
        raise ProblemError("the columns of G must be linearly independent")
    return G


def _read_signal(name: str, value: object, size: int, names: Names) -> Array:
    signal = as_array(name, picked(name, value, names), missing=True)
    if size == 1 and signal.ndim == 1:
        signal = signal[:, None]
    if signal.ndim != 2 or signal.shape[1] != size:
        raise ProblemError(
            f"{name} must have shape (N, {size}), one row for each step, but has shape "
            f"{signal.shape}"
        )
    return signal
