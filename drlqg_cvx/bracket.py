"""The one judge. Everything else supplies evidence, and only this module says `verified`."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from .thresholds import AGREEMENT

# Of a verified number: six digits must be left.
MOST_ROUNDING = 1e-6


NO_INTERIOR = (
    "a set has no interior that a solver can find, so its points hold only to the solver's "
    "tolerance"
)
SAMPLED = "a set's closed form was held against its constraints at only some of the steps"
TOO_LARGE = "the set is too large for a solver to hold its closed form against its constraints"
NO_CONSTRAINTS = "a set has no constraints against which its closed form could be tested"
CONTRADICTED = "a closed form disagrees with its constraints, and those gave no bound"
LOST = "the cost is a small difference of huge terms, and is lost in rounding"
CROSSED = "the lower end came out above the upper end, so one of them is wrong"
BELOW_NOMINAL = "the worst case came out below the nominal cost, so it is wrong"


class End(NamedTuple):
    """One end of a bracket.

    Attributes:
        value: The number.
        rounding: An estimate, on the safe side, of how much of it is rounding.
        doubt: What it rests on that the toolkit could not check; empty if there is nothing.
    """

    value: float
    rounding: float = 0.0
    doubt: str = ""


class Bracket(NamedTuple):
    """The evidence on a value.

    Attributes:
        lower: A cost that the adversary can force.
        upper: A cost that the controller never exceeds.
        nominal: The controller's cost under the nominal noise, where the sets hold that.
        tol: The relative gap that was to be reached; infinite where it need not close.
        stop: Why the method stopped. Its word for having converged is not taken.
    """

    lower: End
    upper: End
    nominal: float = 0.0
    tol: float = math.inf
    stop: str = "converged"


class Verdict(NamedTuple):
    """A bracket as a user may see it. `reason` says why it is not verified, if it is not."""

    lower: float
    upper: float
    status: str
    verified: bool
    reason: str


def judge(bracket: Bracket) -> Verdict:
    """Decide what two ends show."""
    lower, upper, nominal, tol, stop = bracket
    rounding = max(lower.rounding, upper.rounding)
    reach = upper.value * (1 + AGREEMENT) + lower.rounding + upper.rounding
    faults = [
        (bool(lower.doubt or upper.doubt), lower.doubt or upper.doubt),
        (not all(survives(upper.value, end.rounding) for end in (lower, upper)), LOST),
        (not lower.value <= reach, CROSSED),
        (not nominal <= reach, BELOW_NOMINAL),
    ]
    reason = next((reason for applies, reason in faults if applies), "")

    # Where the ends meet, rounding may cross them. Beyond that, only zero is surely below.
    least = min(lower.value, upper.value) if lower.value <= reach else 0.0
    if tol < math.inf:
        # Between two ends that are zero to rounding, a relative gap means nothing.
        closed = relative_gap(least, upper.value) <= tol or upper.value <= rounding
        stop = "converged" if closed else "stalled" if stop == "converged" else stop
    return Verdict(float(least), float(upper.value), stop, not reason, reason)


def first_doubt(doubts: Iterable[str]) -> str:
    """The first of these that is not empty, if there is one."""
    return next(filter(None, doubts), "")


def survives(value: float, rounding: float) -> bool:
    """Whether enough digits of a cost are left to verify it."""
    return bool(rounding <= MOST_ROUNDING * value)


def allowance(end: End) -> float:
    """The share by which a second, sound computation of an end may differ from it."""
    share = end.rounding / end.value if survives(*end[:2]) and end.value else 0.0
    return max(AGREEMENT, share)


def relative_gap(lower: float, upper: float) -> float:
    """`(upper - lower) / upper`; zero where the two are equal."""
    if upper == lower:
        return 0.0
    if not math.isfinite(upper - lower):
        return math.copysign(math.inf, upper - lower)
    return (upper - lower) / max(abs(upper), abs(lower))
