"""Find the time stamps of a pandas series or data frame, in its index or in one of its columns.

The fit takes each row of a log as one step of the plant, so a lost row would silently spoil it.
Time stamps can reveal such a row, but a log does not say where its stamps are. `find_clocks` looks
for them by the headers, and by how the values run. It returns each candidate as a `Clock`, which
is either *certain* to be the time, or only likely. `stamps.py` then checks the clocks.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass, replace

import numpy as np

from ..utils.input import warn
from ..utils.linalg import Array
from ..utils.types import Frame
from .columns import is_frame
from .dates import CALENDAR, DAY, MIDNIGHT, START, read_stamps
from .headers import hints_at_time, names_the_time, seconds_per_unit

# A clock is *coarse* if more than this share of its stamps repeat the one before. It then ticks
# more slowly than the log is sampled, and a repeated stamp is not a repeated row.
COARSE_CLOCK = 0.1

# The origin of a clock that merely counts the rows. The other origins are in `dates.py`.
ROW_NUMBERS = "row numbers"

# A column looks like a clock if this share of its steps are regular. The others may be the very
# faults that we are looking for.
_MOSTLY = 0.9

# Steps of a clock that differ by less than this share are equal, apart from their rounding.
_SAME_STEP = 0.01

# The seconds from 1970 to 2001 and to 2096. Numbers between them, or 1000, 1000^2 or 1000^3 times
# such numbers, are taken for Unix time.
_UNIX_TIME = 10**9, 4 * 10**9


def find_clocks(role: str, value: Frame, signals: Collection[Hashable]) -> list[Clock]:
    """Return the clocks of the inputs or the outputs that should be checked, the best first.

    An index that contains dates, or has a name such as `Time`, is the only clock. The next choice
    is a column that is certain to be the time. A column that is only likely to be the time is
    checked as well as the index. The columns named in `signals` are never taken for the time.

    There are two exceptions. A coarse index does not end the search. And a column that is coarse
    or lacks stamps gives way to the index, unless that merely counts the rows.
    """
    # A list has an `index` too, but only that of pandas has a `dtype`.
    if not hasattr(getattr(value, "index", None), "dtype") or len(value) < 2:
        return []
    index = _index_clock(value.index)
    if index is not None:
        is_the_time = not index.numeric or names_the_time(value.index.name)
        if is_the_time and not index.coarse:
            return [index]
    column = _column_clock(role, value, signals) if is_frame(value) else None
    if index is None or column is None:
        return [clock for clock in (index, column) if clock is not None]

    if index.origin == ROW_NUMBERS:
        return [column] if column.certain else [column, index]
    # Rows that `reindex` has put back have a stamp in the index, and none in any column.
    column_is_no_better = column.coarse or not column.complete
    if column_is_no_better:
        return [index]
    return [column] if column.certain else [index, column]


@dataclass(frozen=True, kw_only=True)
class Clock:
    """The time stamps of a log's rows, and what is known about them.

    Attributes:
        stamps: The index or the column as the user gave it, for quoting in messages.
        elapsed: The time from the first row, as numbers; NaN where a stamp is missing.
        first: The time of the first row, from the origin.
        origin: What time zero is: `CALENDAR` for dates, `MIDNIGHT` for times of day, `START` for
            the time since some start, or `ROW_NUMBERS`.
        unit: The seconds in one unit of the stamps: 0.001 under the header `Time [ms]`, and 1 for
            dates. `elapsed` and `first` are then in seconds. Under a bare `Time` the unit is
            `None`, and they are in the stamps' own unit.
        utc_offset: The seconds by which the stamps' zone is ahead of UTC; `None` without a zone.
        columns: The headers of the columns that contain the stamps; empty for the index.
        certain: False if the column is only likely to be the time. A fault in it then gives a
            warning, and not a refusal.
        conversion: The pandas call that makes times or numbers of the stamps, with `{}` for them.
        numeric: Whether the stamps are plain numbers.
    """

    stamps: Frame
    elapsed: Array
    first: float
    origin: str
    unit: float | None = 1.0
    utc_offset: float | None = None
    columns: tuple[Hashable, ...] = ()
    certain: bool = True
    conversion: str = "{}"
    numeric: bool = False

    @property
    def present(self) -> Array:
        """The elapsed times of the rows that have a stamp."""
        return self.elapsed[~np.isnan(self.elapsed)]

    @property
    def ticks(self) -> int:
        """The number of rows at which the time changes."""
        return int(np.count_nonzero(np.diff(self.present)))

    @property
    def complete(self) -> bool:
        """Whether every row has a stamp."""
        return not np.isnan(self.elapsed).any()

    @property
    def typed(self) -> bool:
        """Whether the stamps are pandas's own times, and neither text nor numbers."""
        return self.stamps.dtype.kind in "mM"

    @property
    def coarse(self) -> bool:
        """Whether many rows share a stamp, as where a fast log is stamped in whole seconds."""
        return bool(np.mean(np.diff(self.elapsed) == 0) > COARSE_CLOCK)

    @property
    def period(self) -> float | None:
        """The mean time from one row to the next; `None` if the stamps do not show one."""
        times = self.elapsed
        # A coarse clock gives the time of a row exactly only where it has just ticked.
        rows = np.flatnonzero(np.diff(times)) + 1 if self.coarse else np.arange(len(times))
        if len(rows) < 2 or not times[rows[-1]] > times[rows[0]]:
            return None
        return float((times[rows[-1]] - times[rows[0]]) / (rows[-1] - rows[0]))

    @property
    def place(self) -> str:
        """Where the stamps are, for a message."""
        return " and ".join(f"column {header!r}" for header in self.columns) or "the index"

    def as_index(self, frame: str) -> list[str]:
        """Return the pandas statement, if one is needed, that makes the stamps `frame`'s index."""
        index = f"{frame}.index"
        columns = ' + " " + '.join(f"{frame}.pop({header!r})" for header in self.columns)
        converted = self.conversion.format(columns or index)
        return [] if converted == index else [f"{index} = {converted}"]


def _index_clock(index: Frame) -> Clock | None:
    """Return the clock of an index; `None` if it is neither a time nor a rising count."""
    if hasattr(index, "start_time"):  # a `PeriodIndex`
        return replace(_typed_clock(index.to_timestamp()), conversion="{}.to_timestamp()")
    clock = _clock_of(index, index.name)
    if clock is None or not clock.numeric:
        return clock
    # Plain numbers are a time if the name says so. Otherwise they must never fall, and integers
    # count the rows, unless their name hints at a time or they have the size of Unix time.
    if names_the_time(index.name):
        return replace(clock, certain=_is_monotonic(clock))
    if not index.is_monotonic_increasing:  # numbers that start again, as after concat
        return None
    may_be_a_time = hints_at_time(index.name) or clock.origin == CALENDAR
    counts_rows = index.dtype.kind in "iu" and not may_be_a_time
    return replace(clock, origin=ROW_NUMBERS) if counts_rows else clock


def _column_clock(role: str, frame: Frame, signals: Collection[Hashable]) -> Clock | None:
    """Return the clock of the column that is most likely to be the time; `None` if none is."""
    clocks = []
    unreadable = []
    for place, header in enumerate(frame.columns):
        if header in signals:
            continue
        column = frame.iloc[:, place]
        clock = _clock_of(column.array, header)
        if clock is None:
            if names_the_time(header) and column.notna().any():
                unreadable.append(column)
        elif _may_be_the_time(clock, header, is_first=place == 0):
            certain = _is_surely_the_time(clock, header)
            clocks.append(replace(clock, columns=(header,), certain=certain))

    # A column of dates alone may never change, and then it can reveal no fault.
    running = [clock for clock in clocks if clock.ticks]
    if not running:
        if unreadable:
            _warn_of_unreadable_time(role, unreadable[0])
        return None
    best = max(running, key=_merit)
    dates = [clock for clock in clocks if _has_only_dates(clock)]
    if best.origin == MIDNIGHT and dates:
        return _with_dates(frame, best, dates[0].columns[0])
    return best


def _warn_of_unreadable_time(role: str, column: Frame) -> None:
    """Warn that a column which is called the time cannot be checked, and show a cell of it."""
    # A cell without a digit, such as the "Total" of a last row, is more telling than the first.
    has_digit = np.array([any(map(str.isdigit, str(cell))) for cell in column])
    row = int(np.argmin(has_digit | column.isna().to_numpy()))
    warn(
        f"{role}: the column {column.name!r} cannot be read as the time, so the log is not checked "
        f"for holes. It has {column.iloc[row]!r:.60} in row {row}. Drop any rows that are no "
        "samples, and convert it with pd.to_numeric or pd.to_datetime(..., format=...)"
    )


def _merit(clock: Clock) -> tuple[bool, bool, bool, bool, int]:
    """Return a sort key for the columns that may be the time. Its earlier entries count more."""
    header = clock.columns[0]
    is_more_than_a_date = not (_has_only_dates(clock) and clock.coarse)
    reliable = clock.certain and not clock.coarse
    return is_more_than_a_date, reliable, names_the_time(header), hints_at_time(header), clock.ticks


def _has_only_dates(clock: Clock) -> bool:
    """Tell whether all the stamps are dates without a time of day."""
    times = clock.first + clock.present
    return clock.origin == CALENDAR and not clock.numeric and not (times % DAY).any()


def _with_dates(frame: Frame, times: Clock, date_header: Hashable) -> Clock:
    """Combine a clock of times of day with a column of dates, if the two can be read together."""
    (time_header,) = times.columns
    joined = frame[date_header].astype(str) + " " + frame[time_header].astype(str)
    joined = joined.where(frame[date_header].notna() & frame[time_header].notna())
    clock = _text_clock(joined.array)
    if clock is None:
        return times
    return replace(clock, columns=(date_header, time_header), certain=times.certain)


def _may_be_the_time(clock: Clock, header: Hashable, is_first: bool) -> bool:
    """Tell whether a column is worth checking, by its header or by how its values run."""
    if names_the_time(header) or clock.typed:
        return True
    if len(clock.present) < len(clock.elapsed) / 2:  # such as the times of a few events
        return False
    steps = np.diff(clock.present)
    steps = steps[steps != 0]
    if not len(steps):
        return not clock.numeric  # one date, which may go with a column of times of day
    if not clock.numeric or clock.origin == CALENDAR or hints_at_time(header):
        # A clock runs one way, and a temperature that is called "t" does not.
        return bool(max(np.mean(steps > 0), np.mean(steps < 0)) >= _MOSTLY)
    # For any other numbers, it takes a first column that counts up as a clock does.
    usual = np.median(steps)
    is_even = np.mean(np.abs(steps - usual) < _SAME_STEP * usual) >= _MOSTLY
    return is_first and not clock.coarse and bool(is_even)


def _is_surely_the_time(clock: Clock, header: Hashable) -> bool:
    """Tell whether a fault in this column should refuse the log, and not just give a warning."""
    if clock.numeric:
        # Numbers that rise and fall may be a duration, or a counter that overflows. Dates and
        # times of day that are written as numbers have jumps of their own.
        return names_the_time(header) and _is_monotonic(clock) and not _looks_packed(clock)
    if names_the_time(header):
        return True
    # Dates that stay the same for many rows may be those of a batch, and dates that some rows
    # lack may be those of one slow sensor.
    return not clock.coarse and (clock.typed or clock.complete)


def _looks_packed(clock: Clock) -> bool:
    """Tell whether numbers may be packed digits, such as 120059 for 12:00:59, or 20260131.

    The sign is that their last two digits never reach 60, although their steps are too small to
    jump over 60 to 99.
    """
    if clock.unit is not None:
        return False
    numbers = clock.first + clock.present
    steps = np.abs(np.diff(numbers))
    has_small_steps = ((steps > 0) & (steps < 40)).any()  # from 59 to 100 is a step of 41
    passes_a_hundred = len(np.unique(numbers // 100)) > 1
    return bool(has_small_steps and passes_a_hundred and (numbers % 100 < 60).all())


def _is_monotonic(clock: Clock) -> bool:
    """Tell whether the stamps never rise, or never fall."""
    steps = np.diff(clock.present)
    return not ((steps > 0).any() and (steps < 0).any())


def _clock_of(stamps: Frame, header: Hashable) -> Clock | None:
    """Read an index or a column as a clock; `None` if its values cannot be time stamps."""
    if getattr(stamps, "nlevels", 1) > 1 or stamps.isna().all():
        return None
    kind = stamps.dtype.kind
    if kind in "mM":  # timedeltas and datetimes
        return _typed_clock(stamps)
    if kind in "fiu":  # floats and integers
        return _numeric_clock(stamps, header)
    return _text_clock(stamps) if kind in "OU" else None  # objects and strings


def _typed_clock(stamps: Frame) -> Clock:
    """Return the clock of pandas datetimes or timedeltas."""
    first = stamps[~stamps.isna()][0]
    elapsed = np.asarray((stamps - first) / np.timedelta64(1, "s"), dtype=float)
    if stamps.dtype.kind == "m":
        return Clock(stamps=stamps, elapsed=elapsed, first=first.total_seconds(), origin=START)
    offset = None if first.tzinfo is None else first.utcoffset().total_seconds()
    return Clock(
        stamps=stamps, elapsed=elapsed, first=first.timestamp(), origin=CALENDAR, utc_offset=offset
    )


def _numeric_clock(stamps: Frame, header: Hashable) -> Clock | None:
    """Return the clock of plain numbers; `None` if one is infinite.

    Their unit comes from the header, or from their size if that is the size of Unix time.
    """
    numbers = stamps.to_numpy(dtype=float, na_value=np.nan)
    present = numbers[~np.isnan(numbers)]
    if np.isinf(present).any():
        return None
    unit = seconds_per_unit(header)
    origin, offset = START, None
    for per_second in 1, 10**3, 10**6, 10**9:  # Unix time in s, ms, us or ns
        low, high = (per_second * bound for bound in _UNIX_TIME)
        is_in_range = low < present.min() and present.max() < high
        if is_in_range and unit in (None, 1 / per_second):
            unit = 1 / per_second
            origin, offset = CALENDAR, 0.0  # Unix time is in UTC
    return Clock(
        stamps=stamps,
        elapsed=(numbers - present[0]) * (unit or 1),
        first=present[0] * (unit or 1),
        origin=origin,
        unit=unit,
        utc_offset=offset,
        numeric=True,
    )


def _text_clock(stamps: Frame) -> Clock | None:
    """Return the clock of text, or of objects that print as times; `None` if it is unreadable."""
    present = ~np.asarray(stamps.isna())
    reading = read_stamps([str(stamp).strip() for stamp in np.asarray(stamps)[present]])
    if reading is None:
        return None
    elapsed = np.full(len(stamps), np.nan)
    elapsed[present] = reading.seconds - reading.seconds[0]
    return Clock(
        stamps=stamps,
        elapsed=elapsed,
        first=reading.seconds[0],
        origin=reading.origin,
        utc_offset=reading.utc_offset,
        conversion=reading.conversion,
    )
