"""Tell from the header of a column whether it contains the time, and in what unit.

A header is split into words, so that `Time [ms]`, `time_ms` and `timeMs` are all read alike.
"""

import re
from collections.abc import Hashable

# A header that consists of only these words, with or without a unit, surely names the time.
_TIME_WORDS = {"time", "timestamp", "stamp", "datetime", "date", "epoch", "elapsed", "unix", "utc"}
_TIME_WORDS |= {"zeit", "zeitstempel", "temps", "tiempo", "tempo", "tijd"}

# A header that starts with one of these words often names the time or a row count, but not always.
# "Unnamed: 0" is what pandas calls a column without a header, such as an index that it has saved.
_HINTS = {"t", "ts", "k", "index", "sample", "step", "tick", "ticks", "clock", "uptime", "unnamed"}

# The units of time, in seconds, and the ways in which headers spell them.
_SPELLINGS = {
    1 / 10**9: "ns nsec nanos nanoseconds",
    1 / 10**6: "us \N{GREEK SMALL LETTER MU}s usec micros microseconds",
    1 / 1000: "ms msec millis milliseconds",
    1.0: "s sec secs second seconds",
    60.0: "min mins minute minutes",
    3600.0: "h hr hrs hour hours",
}
_SECONDS_IN = {word: seconds for seconds, words in _SPELLINGS.items() for word in words.split()}


def names_the_time(header: Hashable) -> bool:
    """Tell whether a header surely names the time, as `Time`, `time_ms` and `t [s]` do."""
    # Leave out the unit, and the "in" of "time in seconds".
    names = [word for word in _words(header) if word not in _SECONDS_IN and word != "in"]
    if names == ["t"]:  # without a unit of time, it may be a temperature
        return seconds_per_unit(header) is not None
    return bool(names) and set(names) <= _TIME_WORDS


def hints_at_time(header: Hashable) -> bool:
    """Tell whether a header might name the time, as `t`, `run_time` and `Unnamed: 0` might."""
    words = _words(header)
    if not words:
        return False
    # A column called "seconds" is a hint. One called "s" or "h" could be anything.
    is_only_a_unit = len(words) == 1 and words[0] in _SECONDS_IN and len(words[0]) > 1
    return is_only_a_unit or words[0] in _HINTS or not _TIME_WORDS.isdisjoint(words)


def seconds_per_unit(header: Hashable) -> float | None:
    """Return the unit of time at the end of a header, in seconds; `None` if it has none."""
    words = _words(header)
    return _SECONDS_IN.get(words[-1]) if words else None


def _words(header: Hashable) -> list[str]:
    """Split a header into lower-case words: `time` and `ms` for `Time [ms]` and for `timeMs`."""
    if not isinstance(header, str):
        return []
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)
    return re.findall(r"[^\W\d_]+", spaced.casefold())
