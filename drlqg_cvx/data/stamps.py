"""Check that the rows of a log are successive steps.

A fault of a clock that is certain to be the time refuses the log. Any other gives a warning.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..errors import ProblemError
from ..utils.input import warn
from ..utils.linalg import Array
from .clocks import Clock
from .dates import CALENDAR, DAY, HOUR

CATCH_UP = 5  # an early or late stamp is jitter if the clock is back on time within so many rows

SAME_PERIOD = 0.1  # two periods are the same if their logarithms differ by less

_TIME_UNITS = np.array([1 / 10**6, 1 / 1000, 1, 60, HOUR, DAY])  # that `dt` may be in, as seconds


class _Fault(NamedTuple):
    """What is wrong with the stamps and what to do about it, and pandas statements that do it."""

    text: str
    code: list[str]


def with_code(message: str, code: list[str]) -> str:
    """The message, followed by indented statements that can be run as they stand."""
    if not code:
        return message
    return message + ". In pandas:" + "".join(f"\n    {statement}" for statement in code)


def require_even_steps(
    role: str, clock: Clock, dt: float | None, columns: Sequence[Hashable]
) -> None:
    """Refuse stamps that skip or repeat a step. The signal is in these `columns` of its frame."""
    selection = f"frame[{list(columns)!r}]" if columns else "frame"
    by_position = f"If the rows are successive steps after all, pass {selection}.to_numpy()"
    if not clock.certain:
        subject = f"{role}, if {clock.place} is the time"
    else:
        subject = f"{role}, by the time in {clock.place}"

    if fault := _fault(clock, dt):
        message = with_code(f"{subject}: {fault.text}", fault.code)
        message += f"\n{by_position}" if fault.code else f". {by_position}"
        if clock.certain:
            raise ProblemError(message)
        warn(message)
    elif clock.unit and dt and clock.period:
        mismatch = np.abs(np.log(clock.period / dt / _TIME_UNITS)).min()
        if mismatch > SAME_PERIOD:
            warn(
                f"{subject}: the rows are {clock.period:.3g} s apart, but the system's dt is "
                f"{dt:g}, and each row is taken as one step. Sample the system at the log's "
                f"period. {by_position}"
            )


def _fault(clock: Clock, dt: float | None) -> _Fault | None:
    """The first fault of the stamps; `None` if they are successive steps."""
    times = clock.elapsed
    if not clock.complete:
        stamps = f"frame[{clock.columns[-1]!r}]" if clock.columns else "frame.index"
        return _Fault(
            f"the stamp of row {np.isnan(times).argmax()} is missing. Fill it in, or drop the rows "
            "without a stamp",
            [f"frame = frame[{stamps}.notna()]"],
        )
    steps = np.diff(times)
    if (steps < 0).any():
        return _Fault(
            f"time runs backwards {_after(clock, int(np.argmax(steps < 0)))}. If these are two "
            "recordings, take one of them. Otherwise sort the rows by time",
            [*clock.as_index("frame"), "frame = frame.sort_index()"],
        )
    return _uneven_steps(clock, dt)


def _uneven_steps(clock: Clock, dt: float | None) -> _Fault | None:
    """The first hole, or row too many, among stamps that never fall."""
    times = clock.elapsed
    rows = np.arange(len(times))
    if clock.coarse:  # then only the last row with each stamp is checked
        rows = np.flatnonzero(np.append(np.diff(times) > 0, True))
    if len(rows) < 2:
        return None
    steps = np.diff(times[rows])
    period = float(np.median(steps))
    if clock.unit and dt and abs(period / dt - 1) < 0.5:  # a median is biased by a clock's ticks
        period = dt
    slips = _slips(times[rows] / period)
    if not slips.any():
        return None

    first = np.flatnonzero(slips)[0]
    step = f"{period:.6g} s" if clock.unit else f"{period:.6g}"
    where = f"{_after(clock, int(rows[first]))}, where a step is {step}"
    # New rows need the period to many digits. In the mean of successive steps, jitter cancels.
    regular = steps[slips == 0]
    code = _onto_even_steps(clock, float(regular.mean()) if len(regular) else period)
    if slips[first] < 0:
        return _Fault(f"there is a row too many {where}. Keep one row for each step", code)
    return _Fault(
        f"the log has {(slips > 0).sum()} hole(s) in time, the first {where}. Take the longest "
        "part without a hole. Or put the missing rows back, with NaN for the outputs, and then "
        "fill in the inputs that were applied",
        code,
    )


def _slips(times: Array) -> Array:
    """For each step: 1 if the clock gains over half a period there for good, -1 if it loses it."""
    lag = np.pad(times - np.arange(len(times)), CATCH_UP - 1, mode="edge")
    windows = sliding_window_view(lag, CATCH_UP)
    low, high = windows.min(axis=1), windows.max(axis=1)
    gains = low[CATCH_UP:] - high[:-CATCH_UP] > 0.5
    losses = low[:-CATCH_UP] - high[CATCH_UP:] > 0.5
    return gains.astype(int) - losses


def _after(clock: Clock, row: int) -> str:
    """The place of a step, and a hint if it looks like the start or the end of summer time."""
    place = f"after row {row}, from {clock.stamps[row]} to {clock.stamps[row + 1]}"
    steps = np.diff(clock.elapsed)
    usual = np.median(steps)
    is_local_time = clock.origin == CALENDAR and clock.utc_offset is None
    jumps_an_hour = abs(abs(steps[row] - usual) - HOUR) < usual / 2
    if is_local_time and jumps_an_hour:
        return (
            f"{place} (if summer time began or ended there, just give the stamps their zone, with "
            'tz_localize(zone, ambiguous="infer"))'
        )
    return place


def _onto_even_steps(clock: Clock, period: float) -> list[str]:
    """Statements that give each step the row nearest in time, or an empty row if there is none.

    `resample` would not do: with jitter, it puts two rows into one step and none into the next.
    """
    if clock.coarse:  # the stamps do not say which steps their rows belong to
        return []
    if clock.numeric:
        step = f"{period / (clock.unit or 1):.10g}"
    else:
        step = f"pd.Timedelta(microseconds={round(10**6 * period, 3):.15g})"
    return [
        *clock.as_index("frame"),
        f"step = {step}",
        "count = round((frame.index[-1] - frame.index[0]) / step) + 1",
        "steps = frame.index[0] + step * pd.RangeIndex(count, name=frame.index.name)",
        "frame = frame[~frame.index.duplicated()]",
        'frame = frame.reindex(steps, method="nearest", tolerance=step / 2)',
    ]
