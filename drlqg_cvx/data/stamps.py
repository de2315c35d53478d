"""Check that the rows of a data frame are successive steps, where it says when they were taken."""

from contextlib import suppress
from datetime import datetime

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._input import warn
from .._linalg import Array
from .._types import Frame
from ..errors import ProblemError
from ..thresholds import COARSE_CLOCK

_CATCH_UP = 5  # an early or late stamp is jitter if the clock is back on time within so many rows


_TIME_UNITS = np.array([1 / 10**6, 1 / 1000, 1, 60, 3600, 86400])  # that `dt` may be in, as seconds

_BY_POSITION = "If the rows are successive steps after all, pass frame.to_numpy()"


def require_even_steps(name: str, value: object, dt: float | None) -> None:
    """Refuse a series or a frame whose time stamps, or row numbers, skip or repeat a step."""
    found = _stamps(value)
    if found is None:
        return
    stamps, times, in_seconds = found
    if np.isnan(times).any():
        raise ProblemError(f"{name}: the time stamp of row {np.isnan(times).argmax()} is missing")
    steps = np.diff(times)
    if (steps < 0).any():
        k = int(np.argmax(steps < 0))
        raise ProblemError(
            f"{name}: time runs backwards after row {k}, from {stamps[k]} to {stamps[k + 1]}; "
            f"sort the rows by time. {_BY_POSITION}"
        )
    coarse = np.mean(steps == 0) > COARSE_CLOCK
    rows = np.flatnonzero(np.append(steps > 0, True)) if coarse else np.arange(len(times))
    if len(rows) < 2:
        return
    period = float(np.median(np.diff(times[rows])))
    if in_seconds and dt and abs(period / dt - 1) < 0.5:  # a median is biased by a clock's ticks
        period = dt
    slips = _slips(times[rows] / period)
    if slips.any():
        k = int(rows[np.flatnonzero(slips)[0]])
        place = f"after row {k}, from {stamps[k]} to {stamps[k + 1]}"
        step = f"{period:.6g}{' s' * in_seconds}"
        if slips[slips != 0][0] < 0:
            raise ProblemError(
                f"{name}: the steps are uneven, with a row too many {place}, where a step is "
                f"{step}; keep one row for each step. {_BY_POSITION}"
            )
        raise ProblemError(
            f"{name}: the log has {(slips > 0).sum()} hole(s) in time, the first {place}, where a "
            f"step is {step}. Put the missing rows back, as frame.resample(step).first() or "
            "frame.reindex(...) does, with NaN for the outputs and the inputs that were applied; "
            f"or take the longest part without a hole. {_BY_POSITION}"
        )
    mean = (times[-1] - times[0]) / len(steps)
    if in_seconds and dt and np.abs(np.log(mean / dt / _TIME_UNITS)).min() > 0.1:
        warn(
            f"{name}: the rows are {mean:.3g} s apart, but the system's dt is {dt:g}, and each row "
            f"is taken as one step. Sample the system at the log's period. {_BY_POSITION}"
        )


def _stamps(value: Frame) -> tuple[Frame, Array, bool] | None:
    """The stamps, the same as numbers, and whether those are seconds; `None` without any."""
    index = getattr(value, "index", None)
    if not hasattr(index, "dtype") or len(value) < 2:
        return None
    index = value.index.to_timestamp() if hasattr(index, "start_time") else value.index
    if index.dtype.kind not in "mM" and hasattr(value, "columns"):
        clocks = [k for k, dtype in enumerate(value.dtypes) if dtype.kind in "mM"]
        index = value.iloc[:, clocks[0]].array if len(clocks) == 1 else index
    if index.dtype.kind in "mM":
        return index, np.asarray((index - index.min()) / np.timedelta64(1, "s"), dtype=float), True
    if index.dtype.kind in "OU":
        with suppress(ValueError, TypeError):  # stamps that were read as text
            dates = [datetime.fromisoformat(str(stamp)) for stamp in index]
            return index, np.array([(date - dates[0]).total_seconds() for date in dates]), True
    # Numbers that start again, as after concat, are not a time.
    if index.dtype.kind in "fiu" and index.is_monotonic_increasing:
        return index, np.asarray(index - index[0], dtype=float), False
    return None


def _slips(times: Array) -> Array:
    """For each step: 1 if the clock gains over half a period there for good, -1 if it loses it."""
    lag = np.pad(times - np.arange(len(times)), _CATCH_UP - 1, mode="edge")
    windows = sliding_window_view(lag, _CATCH_UP)
    low, high = windows.min(axis=1), windows.max(axis=1)
    gains = low[_CATCH_UP:] - high[:-_CATCH_UP] > 0.5
    return gains.astype(int) - (low[:-_CATCH_UP] - high[_CATCH_UP:] > 0.5)
