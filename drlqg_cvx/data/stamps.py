"""Check by their time stamps that the rows of a log are successive steps.

`require_even_steps` looks for missing stamps, time that runs backwards, holes and repeated rows.
It accepts *jitter*: stamps that are early or late, by a clock that then catches up again. Where it
can, its message includes pandas statements that repair the log.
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

# An early or late stamp is only jitter if the clock is back on time within this many rows.
CATCH_UP = 5

# Two periods count as the same sampling rate if their logarithms differ by less than this, which is
# about 10%. A period that is measured from time stamps is never exact.
SAME_RATE = 0.1

# A system does not state the unit of its `dt`, so any of these is accepted. They are in seconds.
_TIME_UNITS = np.array([1 / 10**6, 1 / 1000, 1, 60, HOUR, DAY])


def require_even_steps(
    role: str, clock: Clock, dt: float | None, columns: Sequence[Hashable]
) -> None:
    """Refuse time stamps that skip or repeat a step, and warn if their period is not `dt`.

    If the clock is only likely to be the time, a fault gives a warning in place of the refusal.

    Args:
        role: `"inputs"` or `"outputs"`.
        clock: The time stamps.
        dt: The system's sampling period, if it has one.
        columns: The headers of the signal's columns, for the advice in a message.
    """
    selection = f"frame[{list(columns)!r}]" if columns else "frame"
    by_position = f"If the rows are successive steps after all, pass {selection}.to_numpy()"
    if not clock.certain:
        subject = f"{role}, if {clock.place} is the time"
    else:
        subject = f"{role}, by the time in {clock.place}"

    fault = _fault(clock, dt)
    if fault:
        message = with_code(f"{subject}: {fault.text}", fault.code)
        message += f"\n{by_position}" if fault.code else f". {by_position}"
        if clock.certain:
            raise ProblemError(message)
        warn(message)
    elif clock.unit and dt and clock.period:
        mismatch = np.abs(np.log(clock.period / dt / _TIME_UNITS)).min()
        if mismatch > SAME_RATE:
            warn(
                f"{subject}: the rows are {clock.period:.3g} s apart, but the system's dt is "
                f"{dt:g}, and each row is taken as one step. Sample the system at the log's "
                f"period. {by_position}"
            )


def with_code(message: str, code: list[str]) -> str:
    """Append indented pandas statements to a message. They can be run as they stand."""
    if not code:
        return message
    return message + ". In pandas:" + "".join(f"\n    {statement}" for statement in code)


class _Fault(NamedTuple):
    """What is wrong with the stamps and what to do about it, and pandas statements that do it."""

    text: str
    code: list[str]


def _fault(clock: Clock, dt: float | None) -> _Fault | None:
    """Return the first fault of the stamps; `None` if they are successive steps."""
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
    """Return the first hole or extra row among stamps that never fall; `None` if there is none."""
    times = clock.elapsed
    rows = np.arange(len(times))
    # Of a coarse clock, only the last row with each stamp is checked. The steps and the period
    # below are then those of its ticks.
    if clock.coarse:
        rows = np.flatnonzero(np.append(np.diff(times) > 0, True))
    if len(rows) < 2:
        return None
    steps = np.diff(times[rows])
    period = float(np.median(steps))
    # Stamps of limited resolution bias the median step. So prefer `dt`, if it is roughly the same.
    if clock.unit and dt and abs(period / dt - 1) < 0.5:
        period = dt
    slips = _slips(times[rows] / period)
    if not slips.any():
        return None

    first = np.flatnonzero(slips)[0]
    period_text = f"{period:.6g} s" if clock.unit else f"{period:.6g}"
    where = f"{_after(clock, int(rows[first]))}, where a step is {period_text}"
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
    """Mark each step between rows with 1 for a hole, -1 for an extra row, and otherwise 0.

    `times` is in periods, so the lag `times[k] - k` of a perfect clock is constant. Jitter changes
    the lag briefly, and a hole or an extra row changes it for good. So a step is marked only if all
    the `CATCH_UP` lags after it differ by over half a period from all the `CATCH_UP` before it.
    """
    lag = np.pad(times - np.arange(len(times)), CATCH_UP - 1, mode="edge")
    windows = sliding_window_view(lag, CATCH_UP)
    # Window `k` ends at row `k`, and window `k + CATCH_UP` starts at row `k + 1`.
    low = windows.min(axis=1)
    high = windows.max(axis=1)
    holes = low[CATCH_UP:] - high[:-CATCH_UP] > 0.5
    extra_rows = low[:-CATCH_UP] - high[CATCH_UP:] > 0.5
    return holes.astype(int) - extra_rows


def _after(clock: Clock, row: int) -> str:
    """Describe the step after a row, with a hint if summer time may have begun or ended there."""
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
    """Return pandas statements that give each step its nearest row, or else an empty row.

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
