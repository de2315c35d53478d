"""What the header of a column says about time: whether the column is the time, and in what unit."""

import re
from collections.abc import Hashable

# A header of just these words, with or without a unit, is that of the time.
_TIME_WORDS = {"time", "timestamp", "stamp", "datetime", "date", "epoch", "elapsed", "unix", "utc"}
_TIME_WORDS |= {"zeit", "zeitstempel", "temps", "tiempo", "tempo", "tijd"}

# These often head the time or a count of the rows, and sometimes head another thing. pandas calls
# a column without a header "Unnamed: 0", and that is what it makes of a saved index.
_HINTS = {"t", "ts", "k", "index", "sample", "step", "tick", "ticks", "clock", "uptime", "unnamed"}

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
    """Whether a header leaves no doubt, as `Time`, `time_ms`, `Timestamp` and `t [s]` do."""
    words = _words(header)
    names = [word for word in words if word not in _SECONDS_IN and word != "in"]
    if names == ["t"]:  # alone, it may be a temperature
        return seconds_per_unit(header) is not None
    return bool(names) and set(names) <= _TIME_WORDS


def hints_at_time(header: Hashable) -> bool:
    """Whether a header may be that of the time, as `t`, `run_time` and `Unnamed: 0` may."""
    words = _words(header)
    if not words:
        return False
    is_only_a_unit = len(words) == 1 and words[0] in _SECONDS_IN and len(words[0]) > 1
    return is_only_a_unit or words[0] in _HINTS or not _TIME_WORDS.isdisjoint(words)


def seconds_per_unit(header: Hashable) -> float | None:
    """The unit of time at the end of a header, in seconds; `None` if it has none."""
    words = _words(header)
    return _SECONDS_IN.get(words[-1]) if words else None


def _words(header: Hashable) -> list[str]:
    """The words of a header in lower case: `time` and `ms` for `Time [ms]` and for `timeMs`."""
    if not isinstance(header, str):
        return []
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header)
    return re.findall(r"[^\W\d_]+", spaced.casefold())
