"""Convert time stamps that are text into seconds: dates, times of day, and durations.

A CSV file does not say how its stamps are written, so `read_stamps` tries the usual ways. It does
not use pandas, which is optional. But it also returns the pandas call that reads the same stamps,
so that an error message can offer code that repairs the log.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from ..utils.linalg import Array

HOUR, DAY = 3600, 86400  # in seconds

# The origins of a clock, which say what time zero is: 1970 for dates, midnight for times of day,
# and an unknown start for durations.
CALENDAR, MIDNIGHT, START = "calendar", "midnight", "start"

# Matches `12:00`, `12:00:01.5`, `1:05 PM` and `12:00:01+01:00`, also within a longer text. The
# group `half` is the half of the day, AM or PM.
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


def read_stamps(texts: Sequence[str]) -> Reading | None:
    """Convert stamps to seconds; `None` unless they are all written in one known format."""
    with suppress(ValueError):
        return _iso_dates(texts)
    with suppress(ValueError):
        return _other_stamps(texts)
    return None


class Reading(NamedTuple):
    """Time stamps that have been converted from text to seconds.

    Attributes:
        seconds: The time since the origin. Dates count from 1970, in UTC if they have a zone.
        origin: `CALENDAR`, `MIDNIGHT` or `START`.
        utc_offset: The seconds by which the first stamp's zone is ahead; `None` without a zone.
        conversion: The pandas call that reads these stamps, with `{}` for them.
    """

    seconds: Array
    origin: str
    utc_offset: float | None
    conversion: str


def _iso_dates(texts: Sequence[str]) -> Reading:
    """Read ISO 8601 stamps, such as `2026-01-31T12:00:01.5+01:00`, or raise `ValueError`."""
    dates = [datetime.fromisoformat(text) for text in texts]
    seconds = np.array([_since_1970(date) for date in dates])
    offset = dates[0].utcoffset()
    if offset is None:
        return Reading(seconds, CALENDAR, None, 'pd.to_datetime({}, format="ISO8601")')
    conversion = 'pd.to_datetime({}, format="ISO8601", utc=True)'
    return Reading(seconds, CALENDAR, offset.total_seconds(), conversion)


def _other_stamps(texts: Sequence[str]) -> Reading:
    """Read stamps that are not in ISO 8601, or raise `ValueError`.

    Examples are `31.01.2026 12:00:01`, `1/31/26 1:05 PM`, `12:00:01` and `0 days 00:00:01`.
    """
    # Split each stamp into its time of day and the rest, which is its date.
    matches = []
    dates = []
    for text in texts:
        match = _TIME_OF_DAY.search(text)
        if match is None and not _is_date(text):
            raise ValueError(text)  # so ordinary text is rejected at its first row
        matches.append(match)
        dates.append(_spaced(text.replace(match[0], " ") if match else text))
    time_of_day = np.array([_seconds(match) if match else 0.0 for match in matches])

    if not any(dates):
        return _bare_times(time_of_day, [match for match in matches if match])
    durations = [_DURATION_DAYS.fullmatch(date) for date in dates]
    if all(durations):
        days = np.array([int(found[1]) for found in durations if found])
        return Reading(DAY * days + time_of_day, START, None, "pd.to_timedelta({})")

    # 01/02/2026 has two readings. They differ only where the date changes, and there the wrong one
    # jumps by a month or more. So take the reading with the smallest sum of time differences.
    readings = {form: midnights + time_of_day for form, midnights in _read_dates(dates)}
    if not readings:
        raise ValueError(dates[0])
    form = min(readings, key=lambda form: np.abs(np.diff(readings[form])).sum())
    offset = _utc_offset(matches[0]) if matches[0] else None
    options = 'format="mixed"'
    if form.startswith("%d"):
        options += ", dayfirst=True"
    if offset is not None:
        options += ", utc=True"
    return Reading(readings[form], CALENDAR, offset, f"pd.to_datetime({{}}, {options})")


def _bare_times(seconds: Array, matches: list[re.Match[str]]) -> Reading:
    """Read times that have no date, and so start again from zero each day or each hour.

    `matches` come from `_TIME_OF_DAY`. `seconds` has their values if the first field is the hour.
    """
    # Two fields are hours and minutes, unless they have a fraction or pass 23, as in 59:58.5.
    has_two_fields = all(match["seconds"] is None for match in matches)
    if has_two_fields and any(match["fraction"] or int(match["hours"]) > 23 for match in matches):
        # The groups called "hours" and "minutes" then contain the minutes and the seconds.
        whole = np.array([60 * int(match["hours"]) + int(match["minutes"]) for match in matches])
        seconds = whole + np.array([_fraction(match) for match in matches])
        cycle = HOUR
        conversion = 'pd.to_timedelta("00:" + {})'
    else:
        cycle = DAY
        conversion = 'pd.to_datetime({}, format="mixed")'
    # A fall by more than half a cycle is a restart. A smaller one is a fault, for `stamps.py`.
    restarts = np.diff(seconds, prepend=seconds[0]) < -cycle / 2
    if restarts.any():  # pandas would put the rows after a restart before the others
        steps = f"pd.Series({conversion}).diff().fillna(pd.Timedelta(0))"
        conversion = f'({steps} % pd.Timedelta("{cycle}s")).cumsum()'
    return Reading(seconds + cycle * np.cumsum(restarts), MIDNIGHT, None, conversion)


def _read_dates(dates: Sequence[str]) -> Iterator[tuple[str, Array]]:
    """Yield each format that fits all the dates, with their midnights in seconds from 1970."""
    distinct = set(dates)  # `strptime` is slow, and a log has few different dates
    for form in _DATE_FORMATS:
        with suppress(ValueError):
            seconds = {date: _since_1970(datetime.strptime(date, form)) for date in distinct}
            yield form, np.array([seconds[date] for date in dates])


def _since_1970(date: datetime) -> float:
    """Return the seconds since 1970. A date without a zone is taken as UTC, not as local time."""
    return date.replace(tzinfo=date.tzinfo or UTC).timestamp()


def _is_date(text: str) -> bool:
    """Tell whether the text is a date in one of the known formats."""
    return next(_read_dates([_spaced(text)]), None) is not None


def _spaced(date: str) -> str:
    """Replace each separator between the parts of a date with one space."""
    return " ".join(re.findall(r"[^\W_]+", date))


def _seconds(match: re.Match[str]) -> float:
    """Return a time of day in seconds from midnight, converted to UTC if it has a zone."""
    hours = int(match["hours"])
    if match["half"]:
        hours = hours % 12 + (12 if match["half"].upper() == "PM" else 0)
    whole = HOUR * hours + 60 * int(match["minutes"]) + int(match["seconds"] or 0)
    return whole + _fraction(match) - (_utc_offset(match) or 0)


def _fraction(match: re.Match[str]) -> float:
    """Return the fraction of a second that follows a time of day, or zero if there is none."""
    return float(f"0.{match['fraction'] or 0}")


def _utc_offset(match: re.Match[str]) -> float | None:
    """Return the seconds by which a time's zone is ahead of UTC; `None` if it has no zone."""
    if offset := match["offset"]:
        sign = -1 if offset[0] == "-" else 1
        return sign * (HOUR * int(offset[1:3]) + 60 * int(offset[-2:]))
    return 0.0 if match["zone"] else None
