"""Check that the time stamps of the inputs and the outputs agree, row by row.

Inputs and outputs are paired by position. If they come from two recordings that start at different
times, or have different rates, the fit would see a delay that the plant does not have.
`require_one_clock` refuses such a pair, with pandas statements that align it.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..errors import ProblemError
from ..utils.input import warn
from .clocks import ROW_NUMBERS, Clock
from .dates import CALENDAR, DAY, MIDNIGHT
from .stamps import CATCH_UP, SAME_RATE, with_code

_ON_PURPOSE = "If you shifted them on purpose, as for a dead time, pass arrays, from .to_numpy()"


def require_one_clock(inputs: Clock, outputs: Clock) -> None:
    """Refuse inputs and outputs whose time stamps differ, and say how to align them."""
    if inputs.period is None or outputs.period is None:
        return
    same_rate = abs(math.log(inputs.period / outputs.period)) < SAME_RATE
    if not _are_comparable(inputs, outputs, same_rate):
        return
    row = _first_row_apart(inputs, outputs, half_step=min(inputs.period, outputs.period) / 2)
    if row is None:
        return
    evidence = (
        f"row {row} has {inputs.stamps[row]} in the inputs, and {outputs.stamps[row]} in the "
        f"outputs. {_ON_PURPOSE}"
    )

    # Row numbers are no time. They differ where a log was cut to align two recordings, or to take
    # out a dead time, and that is often right. So they only give a warning.
    if inputs.origin == ROW_NUMBERS:
        message = (
            f"inputs and outputs are paired by position, but their row numbers differ: {evidence}. "
            "Otherwise pair the rows of equal number"
        )
        warn(with_code(message, ['inputs, outputs = inputs.align(outputs, join="inner", axis=0)']))
        return

    message = f"inputs and outputs have different time stamps: {evidence}. Otherwise align them"
    if _are_of_one_kind(inputs, outputs):
        message = with_code(message, _aligning(inputs, outputs, same_rate))
    else:
        message += ": first make both indexes the same kind of time, in the same unit"
    if inputs.certain and outputs.certain:
        raise ProblemError(message)
    doubtful = outputs if inputs.certain else inputs
    warn(f"if {doubtful.place} is the time, {message}")


def _first_row_apart(inputs: Clock, outputs: Clock, half_step: float) -> int | None:
    """Return the first row whose two stamps are different steps; `None` if there is none."""
    rows = min(len(inputs.elapsed), len(outputs.elapsed))
    lag = _lag_at_start(inputs, outputs) + inputs.elapsed[:rows] - outputs.elapsed[:rows]

    # Two loggers never stamp a step at the very same time, and either may have jitter. So stamps
    # differ if they are half a step apart for several rows on end, or on average.
    apart = np.abs(lag) >= half_step
    lasting = sliding_window_view(apart, min(CATCH_UP, rows)).all(axis=1)
    if lasting.any():
        return int(lasting.argmax())
    return int(apart.argmax()) if abs(lag.mean()) >= half_step else None


def _are_comparable(inputs: Clock, outputs: Clock, same_rate: bool) -> bool:
    """Tell whether the two clocks can be taken to count in the same unit."""
    if ROW_NUMBERS in (inputs.origin, outputs.origin):
        # Every second row of one frame may well go with every row of another.
        return inputs.origin == outputs.origin and same_rate
    # If only one clock states its unit, then equal periods are the evidence for a common unit.
    only_one_unit_is_known = (inputs.unit is None) != (outputs.unit is None)
    return same_rate or not only_one_unit_is_known


def _lag_at_start(inputs: Clock, outputs: Clock) -> float:
    """Return how much later the first input is than the first output; zero if that is unknown.

    Where the stamps allow several readings, take the one in which the two agree best.
    """
    lag = inputs.first - outputs.first
    lag_in_local_time = lag + (inputs.utc_offset or 0) - (outputs.utc_offset or 0)
    origins = {inputs.origin, outputs.origin}
    if MIDNIGHT in origins and origins <= {MIDNIGHT, CALENDAR}:  # only the time of day counts
        within_half_a_day = ((x + DAY / 2) % DAY - DAY / 2 for x in (lag, lag_in_local_time))
        return min(within_half_a_day, key=abs)
    if len(origins) > 1:  # such as a date, and the seconds since some start
        return 0.0
    if _only_one_has_a_zone(inputs, outputs):  # stamps without one may be in UTC, or in that zone
        return min(lag, lag_in_local_time, key=abs)
    return lag


def _only_one_has_a_zone(inputs: Clock, outputs: Clock) -> bool:
    """Tell whether exactly one of the two clocks has a time zone."""
    return (inputs.utc_offset is None) != (outputs.utc_offset is None)


def _are_of_one_kind(inputs: Clock, outputs: Clock) -> bool:
    """Tell whether pandas can compare the stamps of the two clocks, once they are indexes."""
    units = {inputs.unit, outputs.unit} - {None}
    return inputs.origin == outputs.origin and inputs.numeric == outputs.numeric and len(units) < 2


def _aligning(inputs: Clock, outputs: Clock, same_rate: bool) -> list[str]:
    """Return pandas statements that keep the outputs that have an input, and pair the two."""
    code = [*inputs.as_index("inputs"), *outputs.as_index("outputs")]
    if _only_one_has_a_zone(inputs, outputs):
        local = "inputs" if inputs.utc_offset is None else "outputs"
        code.append(f"{local} = {local}.tz_localize(zone)  # the zone that they were recorded in")
    # A repeated stamp does not identify a row, so coarse clocks can only be cut to a common span.
    if inputs.coarse or outputs.coarse:
        return [
            *code,
            "first = max(inputs.index[0], outputs.index[0])",
            "last = min(inputs.index[-1], outputs.index[-1])",
            "inputs = inputs[(first < inputs.index) & (inputs.index < last)]",
            "outputs = outputs[(first < outputs.index) & (outputs.index < last)]",
        ]
    # At the same rate, the nearest input is that of the same step. At another, an input is held.
    method = "nearest" if same_rate else "ffill"
    return [
        *code,
        "outputs = outputs.loc[inputs.index[0] : inputs.index[-1]]",
        f'inputs = inputs.reindex(outputs.index, method="{method}")',
    ]
