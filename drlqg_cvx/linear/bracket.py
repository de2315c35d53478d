"""What a method knows of the game so far: the best play of each side."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .._linalg import Array
from ..model.problem import Blocks
from ..sets.base import Response


def relative_gap(lower: float, upper: float) -> float:
    """`(upper - lower) / upper`; zero where the two are equal."""
    if upper == lower:
        return 0.0
    return (
        (upper - lower) / max(abs(upper), abs(lower))
        if math.isfinite(upper - lower)
        else math.copysign(math.inf, upper - lower)
    )


class Lower(NamedTuple):
    """Feasible covariances, and the cost of the best controller against them."""

    value: float
    covariances: Blocks[Array]
    verified: bool = True


class Upper(NamedTuple):
    """Filter gains, their sensitivities, and the adversary's best answer to them."""

    value: float
    gains: Array
    F: Blocks[Array]
    worst: Blocks[Response]
    verified: bool = True


@dataclass
class Bracket:
    """Both ends, without the `mean_cost` that they share."""

    lower: Lower
    upper: Upper
    iterations: int = 0
    status: str = "converged"

    @property
    def gap(self) -> float:
        """The relative gap."""
        return relative_gap(self.lower.value, self.upper.value)

    def doubt(self) -> None:
        """Mark both ends as unchecked."""
        self.lower = self.lower._replace(verified=False)
        self.upper = self.upper._replace(verified=False)

    def improve(self, end: Lower | Upper) -> None:
        """Keep a new end if it is tighter. A checked end never gives way to an unchecked one."""
        if isinstance(end, Lower):
            self.lower = max(self.lower, end, key=lambda x: (x.verified, x.value))
        else:
            self.upper = max(self.upper, end, key=lambda x: (x.verified, -x.value))
