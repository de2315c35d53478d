"""What a method knows of the game so far: the best play of each side."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..bracket import relative_gap, survives
from ..sets.base import Response
from ..utils.linalg import Array
from .costs import Stacks, payoff, payoff_rounding

# Gains that divide by rounding cost up to so many times their payoff's rounding.
ROUNDED_GAINS = 10


class Lower(NamedTuple):
    """Feasible covariances, and the cost of the best controller against them."""

    value: float
    covariances: Stacks
    rounding: float = 0.0
    doubt: str = ""

    @classmethod
    def of(cls, F: Stacks, covariances: Stacks, doubt: str = "") -> "Lower":
        """From the sensitivities of the Kalman gains. Gains that rounding decides bound nothing."""
        value, lost = payoff(F, covariances), payoff_rounding(F, covariances)
        if not survives(value, lost):
            return cls(0.0, covariances, doubt=doubt)
        return cls(value, covariances, ROUNDED_GAINS * lost, doubt)


class Upper(NamedTuple):
    """Filter gains, their sensitivities, and the adversary's best answer to them."""

    value: float
    gains: Array
    F: Stacks
    worst: Sequence[Response]
    doubt: str = ""


@dataclass
class Incumbent:
    """Both ends, without the constant that they share, and why their method stopped."""

    lower: Lower
    upper: Upper
    iterations: int = 0
    stop: str = "stalled"

    @property
    def gap(self) -> float:
        """The relative gap."""
        return relative_gap(self.lower.value, self.upper.value)

    def doubted(self, reason: str) -> "Incumbent":
        """The same ends, marked as resting on something unchecked."""
        lower, upper = self.lower._replace(doubt=reason), self.upper._replace(doubt=reason)
        return replace(self, lower=lower, upper=upper)

    def improve(self, lower: Lower, upper: Upper) -> None:
        """Keep each new end that is tighter. A checked end never gives way to an unchecked one."""
        self.lower = max(self.lower, lower, key=lambda x: (not x.doubt, x.value))
        self.upper = max(self.upper, upper, key=lambda x: (not x.doubt, -x.value))
