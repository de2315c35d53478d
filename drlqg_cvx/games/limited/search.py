"""Two searches over the Lagrange multiplier of a limit: one for the controller, one for the bound.

A larger multiplier puts more weight on the limited signal, and so gives a controller with a smaller
signal and a larger cost. `feasible_multiplier` finds the one at which the signal's worst-case root
mean square (RMS) just meets the limit. `bounding_multiplier` finds the one with the greatest lower
bound. `game.py` explains why the two differ.

Every trial solves a game. Both searches record their trials and return the best of those, so the
result is valid however the search has ended.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import scipy.optimize

from ...errors import ProblemError
from ...utils.display import figure, upper_figure

# The accuracy to which the logarithm of the feasible multiplier is found. This is the relative
# accuracy of the multiplier itself.
FEASIBLE_TOLERANCE = 1e-8

# The accuracy of the bounding multiplier, as a share of the feasible one. The lower bound is flat
# at its maximum, so four digits of the multiplier give about eight digits of the bound.
BOUNDING_TOLERANCE = 1e-4

# To get to the other side of the limit, the multiplier is multiplied or divided by this factor, at
# most this many times.
_STRIDE = 10.0
_MOST_STRIDES = 60


class _OutOfTime(Exception):
    """Ends one of SciPy's searches from inside the function that it calls."""


def feasible_multiplier(
    worst_rms: Callable[[float], float],
    at_most: float,
    guess: float,
    out_of_time: Callable[[], bool],
) -> float:
    """Find the smallest multiplier whose design keeps the limit.

    Args:
        worst_rms: Gives the signal's worst-case RMS under the design for a multiplier.
        at_most: The limit on that RMS.
        guess: The positive multiplier to start from.
        out_of_time: Ends the search early, but only once some multiplier keeps the limit.

    Raises:
        ProblemError: If no multiplier that was tried keeps the limit.
    """
    tried: dict[float, float] = {}  # the worst-case RMS at each multiplier

    def excess(log_multiplier: float) -> float:
        """Return the share by which the limit is exceeded. It is negative if the limit is kept."""
        if out_of_time() and min(tried.values(), default=math.inf) <= at_most:
            raise _OutOfTime
        multiplier = math.exp(log_multiplier)
        if multiplier not in tried:
            tried[multiplier] = worst_rms(multiplier)
        # The cap keeps an infinite or huge RMS from spoiling the root finder's interpolation.
        return min(tried[multiplier] / at_most - 1, 1.0)

    # The multiplier may be of any order of magnitude, so the search is on its logarithm. It strides
    # until the excess changes its sign, and Brent's method then finds the root in the last stride.
    with suppress(_OutOfTime):
        current = math.log(guess)
        starts_broken = excess(current) > 0
        stride = math.log(_STRIDE) if starts_broken else -math.log(_STRIDE)
        for _ in range(_MOST_STRIDES):
            previous = current
            current += stride
            try:
                broken = excess(current) > 0
            except ProblemError:  # so extreme a multiplier has no design
                break
            if broken != starts_broken:
                scipy.optimize.brentq(
                    excess, previous, current, xtol=FEASIBLE_TOLERANCE, disp=False
                )
                break
    # Brent's root may be on either side of the limit, so the result is taken from the trials.
    feasible = [multiplier for multiplier, rms in tried.items() if rms <= at_most]
    if not feasible:
        raise too_tight(at_most, min(tried.values()), "that a search over its price found")
    return min(feasible)


def bounding_multiplier(
    lower_bound: Callable[[float], float], feasible: float, out_of_time: Callable[[], bool]
) -> float:
    """Find the multiplier from 0 to the `feasible` one that gives the greatest `lower_bound`.

    A larger one is of no use. The slope of the Lagrangian game's value is the signal's mean square,
    at that game's saddle point, minus the limit's square. This is not positive where the design
    keeps the limit. The search is local, but every multiplier gives a valid bound.
    """
    # SciPy's bounded search never tries the two ends of its interval.
    tried = {feasible: lower_bound(feasible)}
    with suppress(ProblemError):  # the cost alone may have no design
        tried[0.0] = lower_bound(0.0)

    def negated_bound(multiplier: float) -> float:
        if out_of_time():
            raise _OutOfTime
        multiplier = float(multiplier)
        tried[multiplier] = lower_bound(multiplier)
        return -tried[multiplier]

    with suppress(_OutOfTime, ProblemError):
        scipy.optimize.minimize_scalar(
            negated_bound, bounds=(0, feasible), options={"xatol": BOUNDING_TOLERANCE * feasible}
        )
    return max(tried, key=tried.__getitem__)


def too_tight(at_most: float, smallest: float, which: str) -> ProblemError:
    """Make the error for a limit that cannot be met. `which` says how `smallest` was found."""
    return ProblemError(
        f"the RMSLimit of {figure(at_most)} cannot be met: the least root mean square {which} is "
        f"{upper_figure(smallest, 7)}. Raise the limit above that. Smaller sets help only if the "
        "limit can be met under the nominal noise"
    )
