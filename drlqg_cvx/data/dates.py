"""Read time stamps that are text: dates in the usual orders, times of day, and durations."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from ..utils.linalg import Array

HOUR, DAY = 3600, 86400  # in seconds

# What the zero of a clock is. Only clocks with the same origin can be compared.
CALENDAR, MIDNIGHT, START = "calendar", "midnight", "start"

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)

_TIME_OF_DAY = re.compile(
    r"(?<![\d.])(?P<hours>\d+):(?P<minutes>\d\d)(:(?P<seconds>\d\d))?([.,:](?P<fraction>\d+))?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>Z|UTC|GMT)?(?P<offset>[-+]\d\d:?\d\d)?",
    re.IGNORECASE,
)
_DURATION_DAYS = re.compile(r"(\d+) days?")

# The orders of a date's parts, after its separators have become spaces. %b and %B are the short
# and the long name of a month, and %a that of a weekday.
_DATE_FORMATS = (
    *("%Y %m %d", "%m %d %Y", "%d %m %Y", "%m %d %y", "%d %m %y"),
    *("%d %b %Y", "%b %d %Y", "%d %b %y", "%Y %b %d", "%d %B %Y", "%B %d %Y"),
    *("%a %b %d %Y", "%a %d %b %Y"),
)


class Reading(NamedTuple):
    """Stamps as numbers.

    Attributes:
        seconds: From the origin; from 1970 for dates, and in UTC if they have a time zone.
        origin: `CALENDAR`, `MIDNIGHT` or `START`.
        utc_offset: The seconds by which the first stamp's zone is ahead; `None` without a zone.
        conversion: The pandas call that reads these stamps, with `{}` for them.
    """

    seconds: Array
    origin: str
    utc_offset: float | None
    conversion: str


def read_stamps(texts: Sequence[str]) -> Reading | None:
    """The stamps as numbers; `None` unless all are written in one way that is known here."""
    with suppress(ValueError):
        return _iso_dates(texts)
    with suppress(ValueError):
        return _other_stamps(texts)
    return None


def _iso_dates(texts: Sequence[str]) -> Reading:
    """Stamps such as `2026-01-31T12:00:01.5+01:00`."""
    dates = [datetime.fromisoformat(text) for text in texts]
    zoned = (date if date.tzinfo else date.replace(tzinfo=UTC) for date in dates)
    seconds = np.array([(date - _EPOCH).total_seconds() for date in zoned])
    offset = dates[0].utcoffset()
    if offset is None:
        return Reading(seconds, CALENDAR, None, 'pd.to_datetime({}, format="ISO8601")')
    conversion = 'pd.to_datetime({}, format="ISO8601", utc=True)'
    return Reading(seconds, CALENDAR, offset.total_seconds(), conversion)


def _other_stamps(texts: Sequence[str]) -> Reading:
    """Stamps such as `31.01.2026 12:00:01`, `1/31/26 1:05 PM`, `12:00:01` and `0 days 00:00:01`."""
    clocks, dates = [], []
    for text in texts:
        clock = _TIME_OF_DAY.search(text)
        if clock is None and not _is_date(text):
            raise ValueError(text)  # most other text ends here, at its first row
        clocks.append(clock)
        dates.append(_spaced(text.replace(clock[0], " ") if clock else text))
    time_of_day = np.array([_seconds(clock) if clock else 0.0 for clock in clocks])

    if not any(dates):
        return _bare_times(time_of_day, [clock for clock in clocks if clock])
    durations = [_DURATION_DAYS.fullmatch(date) for date in dates]
    if all(durations):
        days = np.array([int(found[1]) for found in durations if found])
        return Reading(DAY * days + time_of_day, START, None, "pd.to_timedelta({})")

    # 01/02/2026 has two readings. They differ only where the date changes, and there the wrong one
    # jumps by a month or more. So the right one is that with the shortest path through time.
    readings = {form: midnights + time_of_day for form, midnights in _read_dates(dates)}
    if not readings:
        raise ValueError(dates[0])
    form = min(readings, key=lambda form: np.abs(np.diff(readings[form])).sum())
    offset = _utc_offset(clocks[0]) if clocks[0] else None
    options = 'format="mixed"'
    if form.startswith("%d"):
        options += ", dayfirst=True"
    if offset is not None:
        options += ", utc=True"
    return Reading(readings[form], CALENDAR, offset, f"pd.to_datetime({{}}, {options})")


def _bare_times(seconds: Array, clocks: list[re.Match[str]]) -> Reading:
    """Times without a date. They start again from zero each day, or each hour."""
    # Two fields are hours and minutes, unless they have a fraction or pass 23, as in 59:58.5.
    has_two_fields = all(clock["seconds"] is None for clock in clocks)
    if has_two_fields and any(clock["fraction"] or int(clock["hours"]) > 23 for clock in clocks):
        whole = np.array([60 * int(clock["hours"]) + int(clock["minutes"]) for clock in clocks])
        seconds = whole + np.array([_fraction(clock) for clock in clocks])
        cycle, conversion = HOUR, 'pd.to_timedelta("00:" + {})'
    else:
        cycle, conversion = DAY, 'pd.to_datetime({}, format="mixed")'
    restarts = np.diff(seconds, prepend=seconds[0]) < -cycle / 2
    if restarts.any():  # pandas would put the rows after a restart before the others
        steps = f"pd.Series({conversion}).diff().fillna(pd.Timedelta(0))"
        conversion = f'({steps} % pd.Timedelta("{cycle}s")).cumsum()'
    return Reading(seconds + cycle * np.cumsum(restarts), MIDNIGHT, None, conversion)


def _read_dates(dates: Sequence[str]) -> Iterator[tuple[str, Array]]:
    """Each format that fits all the dates, and the seconds from 1970 to their midnights."""
    distinct = set(dates)
    for form in _DATE_FORMATS:
        with suppress(ValueError):
            days = {date: datetime.strptime(date, form).replace(tzinfo=UTC) for date in distinct}
            seconds = {date: (day - _EPOCH).total_seconds() for date, day in days.items()}
            yield form, np.array([seconds[date] for date in dates])


def _is_date(text: str) -> bool:
    return next(_read_dates([_spaced(text)]), None) is not None


def _spaced(date: str) -> str:
    """The parts of a date, with one space for each separator."""
    return " ".join(re.findall(r"[^\W_]+", date))


def _seconds(clock: re.Match[str]) -> float:
    """A time of day as seconds from midnight; in UTC, if it has a zone."""
    hours = int(clock["hours"])
    if clock["half"]:
        hours = hours % 12 + (12 if clock["half"].upper() == "PM" else 0)
    whole = HOUR * hours + 60 * int(clock["minutes"]) + int(clock["seconds"] or 0)
    return whole + _fraction(clock) - (_utc_offset(clock) or 0)


def _fraction(clock: re.Match[str]) -> float:
    return float(f"0.{clock['fraction'] or 0}")


def _utc_offset(clock: re.Match[str]) -> float | None:
    if offset := clock["offset"]:
        sign = -1 if offset[0] == "-" else 1
        return sign * (HOUR * int(offset[1:3]) + 60 * int(offset[-2:]))
    return 0.0 if clock["zone"] else None
