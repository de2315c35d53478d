"""Read and check the log that `calibrate` is given."""

from collections.abc import Hashable

import numpy as np

from ..errors import ProblemError
from ..model.system import System
from ..utils.linalg import Array, spectral_radius
from ..utils.types import Frame
from .alignment import require_one_clock
from .clocks import Clock, find_clocks
from .columns import is_frame, read_signal, signal_label
from .stamps import require_even_steps

# If a prediction's error grows more over a gap, the next noise is lost.
GAP_GROWTH = 1e9


_FEWEST_MEASUREMENTS = 20  # of one output: as many as the shortest log of the smallest plant has


def read_log(system: System, inputs: Frame, outputs: Frame) -> tuple[Array, Array]:
    """The inputs `(N, m)` and the outputs `(N, p)`, which are NaN where they were not measured."""
    if max(system.A.ndim, system.B.ndim, system.C.ndim) > 2:
        raise ProblemError("calibrate needs a time-invariant system, but this one varies with time")
    one_frame = inputs is outputs and is_frame(outputs)
    has_no_inputs = system.m == 0 and (inputs is None or one_frame)
    if inputs is None and not has_no_inputs:
        raise ProblemError(
            f"inputs is None, but the system has {system.m} input(s); pass what was applied, "
            "which may be zeros"
        )
    if system.m == 0 and not has_no_inputs and np.size(inputs):
        raise ProblemError("the system has no inputs, so inputs must be None; or give it a B")

    u, input_columns = (None, []) if has_no_inputs else read_signal(system, "inputs", inputs)
    y, output_columns = read_signal(system, "outputs", outputs)
    if u is None:
        u = np.zeros((len(y), 0))

    # A column that holds a signal, or has the name of one, is never the time.
    named = system.inputs, system.outputs, system.states, system.disturbances
    signals = {*input_columns, *output_columns, *(x for names in named for x in names or ())}
    output_clock = _checked_clock(system, "outputs", outputs, output_columns, signals)
    if not one_frame:
        input_clock = _checked_clock(system, "inputs", inputs, input_columns, signals)
        if input_clock is not None and output_clock is not None:
            require_one_clock(input_clock, output_clock)

    _require_every_input(system, u, y, inputs)
    _require_enough_outputs(system, y, outputs)
    _require_short_gaps(system, y)
    return u, y


def _checked_clock(
    system: System, role: str, value: Frame, columns: list[Hashable], signals: set[Hashable]
) -> Clock | None:
    """The best clock of the inputs or the outputs, once all their clocks have been checked."""
    clocks = find_clocks(role, value, signals)
    # Refusals come first, so that none follows a warning of the same fault.
    for clock in sorted(clocks, key=lambda clock: not clock.certain):
        require_even_steps(role, clock, system.dt, columns)
    return clocks[0] if clocks else None


def _require_every_input(system: System, u: Array, y: Array, inputs: Frame) -> None:
    """Refuse a log that lacks the input of some step."""
    if np.isnan(u).any():
        row, place = np.argwhere(np.isnan(u))[0]
        if np.isnan(u[:, place]).all():
            remedy = f"so do all the others{_if_shifted(inputs)}"
        elif row == 0:
            remedy = f"start the log at row {np.isnan(u[:, place]).argmin()}, where it is known"
        else:
            remedy = "fill in what was applied, as ffill() does for a held input"
        raise ProblemError(
            f"inputs must be finite, but in input {signal_label(system.inputs, place)}, row {row} "
            f"holds NaN. Only outputs may be missing: {remedy}"
        )
    if len(u) != len(y):
        raise ProblemError(
            f"inputs and outputs must have the same length, one row for each step, but have "
            f"{len(u)} and {len(y)} rows. If they start at the same step, cut the longer one to "
            f"{min(len(u), len(y))} rows"
        )


def _require_enough_outputs(system: System, y: Array, outputs: Frame) -> None:
    """Refuse a log that is too short, or in which an output is nearly always missing."""
    fewest_rows = 10 * (system.n + system.p)
    if len(y) < fewest_rows:
        raise ProblemError(
            f"too few samples: {system.n} state(s) and {system.p} output(s) need at least "
            f"{fewest_rows}, got {len(y)}"
        )
    counts = (~np.isnan(y)).sum(axis=0)
    if counts.min() < _FEWEST_MEASUREMENTS:
        hint = "" if counts.min() else _if_shifted(outputs)
        raise ProblemError(
            f"too few samples: output {signal_label(system.outputs, counts.argmin())} is NaN in "
            f"all but {counts.min()} rows, and needs {_FEWEST_MEASUREMENTS}; record it, or leave "
            f"it out of the system{hint}"
        )


def _if_shifted(value: Frame) -> str:
    """The hint for a frame with an empty column, as `read_csv` makes one of a shifted header."""
    if not is_frame(value):
        return ""
    return ". If the file's rows end in a separator, read it with `read_csv(..., index_col=False)`"


def _require_short_gaps(system: System, y: Array) -> None:
    """Refuse a gap over which an unstable plant's prediction error drowns the next noise."""
    measured_rows = np.flatnonzero(~np.isnan(y).all(axis=1))
    edges = np.concatenate([[-1], measured_rows, [len(y)]])
    longest = np.diff(edges).argmax()
    start = edges[longest] + 1
    length = edges[longest + 1] - start
    if length and spectral_radius(system.A) > GAP_GROWTH ** (1 / length):
        raise ProblemError(
            f"all outputs are missing for {length} rows from row {start}, and no filter can "
            "follow this unstable plant for so long; take the log before or after that gap"
        )
