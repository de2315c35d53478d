"""Find the Lagrange multiplier `g` at which the adversary's best move spends the whole budget.

Every admissible `g` gives an upper bound. That bound is convex in `g`, and its derivative is the
budget minus what is spent. What is spent falls as `g` rises, about as `1 / g^2` for a large `g`,
and it mostly grows without bound as `g` falls toward the smallest admissible value.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import scipy.optimize

from ...errors import ProblemError
from ...linear.tilted import Inadmissible

Result = TypeVar("Result")

# The search ends once the square root of what is spent is within this share of the budget's. The
# error in the bound is about the square of that.
SPENT_ERROR = 1e-6

# It also ends once `log g` is known this well, as where no admissible `g` spends the budget.
_NARROWEST = 1e-13

# The first step on `log g` from the guess. Each further step is three times as long, so that this
# many steps change `g` by a factor of up to about 1e142.
_FIRST_STEP = 0.1
_MOST_STEPS = 8


def spending_multiplier(
    trial: Callable[[float], tuple[float, Result]], budget: float, guess: float
) -> Result:
    """Return the result of the trial that comes nearest to spending the budget.

    `trial(g)` returns what is spent at `g`, and a result. It raises `Inadmissible` if `g` is too
    small.
    """
    surpluses: dict[float, float] = {}  # by `log(g / guess)`
    results: dict[float, Result] = {}

    def surplus(position: float) -> float:
        """`sqrt(budget / spent) - 1`, which is nearly linear in `g`; -1 if `g` is inadmissible."""
        if position not in surpluses:
            try:
                spent, results[position] = trial(guess * math.exp(position))
                surpluses[position] = math.sqrt(budget / spent) - 1 if spent > 0 else 1.0
            except Inadmissible:
                surpluses[position] = -1.0
        return surpluses[position] if abs(surpluses[position]) > SPENT_ERROR else 0.0

    # Step away from the guess until the surplus changes its sign, and then close in.
    near = 0.0
    step = -_FIRST_STEP if surplus(near) > 0 else _FIRST_STEP
    for _ in range(_MOST_STEPS):
        if not surplus(near):
            break
        far = near + step
        if surplus(near) * surplus(far) <= 0:
            scipy.optimize.brentq(surplus, near, far, xtol=_NARROWEST, disp=False)
            break
        near = far
        step *= 3
    if not results:
        raise no_multiplier()
    return results[min(results, key=lambda position: abs(surpluses[position]))]


def no_multiplier() -> ProblemError:
    """Make the error for a loop whose Riccati equation fails at every multiplier that is tried."""
    return ProblemError(
        "the adversary's Riccati equation cannot be solved accurately at any multiplier: the "
        "closed loop's gains are too large, or its slowest mode is too slow"
    )
