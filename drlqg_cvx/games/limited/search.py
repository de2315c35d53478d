"""The two prices of a limit: the one that just keeps it, and the one that bounds best from below.

The limit has an adversary of its own, which is not the cost's. So the two differ, and the bracket
need not close.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import scipy.optimize

from ...errors import ProblemError
from ...utils.display import figure, upper_figure

# On the logarithm of the price at which a limit is just kept.
PRICE_SEARCH = 1e-8

# Of that price: the lower bound is flat at its best, and keeps eight digits.
DUAL_SEARCH = 1e-4


_STRIDE, _STRIDES = 10.0, 60
"""The price is multiplied or divided by the first number, at most so many times."""


def keeping_price(
    worst: Callable[[float], float], at_most: float, guess: float, stop: Callable[[], bool]
) -> float:
    """The least price that was found at which the design's `worst` RMS is within the limit.

    `stop` ends the search once it has any such price.
    """
    tried: dict[float, float] = {}

    def excess(log_price: float) -> float:
        price = math.exp(log_price)
        if stop() and min(tried.values(), default=math.inf) <= at_most:
            raise StopIteration
        tried[price] = tried[price] if price in tried else worst(price)
        return min(tried[price] / at_most - 1, 1.0)

    with suppress(StopIteration):
        at, stride = math.log(guess), math.log(_STRIDE)
        broken = excess(at) > 0
        for _ in range(_STRIDES):
            before, at = at, at + stride if broken else at - stride
            try:
                crossed = (excess(at) > 0) != broken
            except ProblemError:  # so extreme a price has no design
                break
            if crossed:
                scipy.optimize.brentq(excess, before, at, xtol=PRICE_SEARCH, disp=False)
                break
    kept = [price for price, value in tried.items() if value <= at_most]
    if not kept:
        raise too_tight(at_most, min(tried.values()), "that a search over its price found")
    return min(kept)


def bounding_price(lower: Callable[[float], float], most: float, stop: Callable[[], bool]) -> float:
    """The price from 0 to `most` with the greatest `lower` bound, which is concave in it."""
    tried = {most: lower(most)}
    with suppress(ProblemError):
        tried[0.0] = lower(0.0)

    def loss(price: float) -> float:
        if stop():
            raise StopIteration
        tried[float(price)] = lower(float(price))
        return -tried[float(price)]

    with suppress(StopIteration, ProblemError):
        scipy.optimize.minimize_scalar(
            loss, bounds=(0, most), options={"xatol": DUAL_SEARCH * most}
        )
    return max(tried, key=tried.__getitem__)


def too_tight(at_most: float, least: float, which: str) -> ProblemError:
    """The refusal of a limit, with the least value that would do."""
    return ProblemError(
        f"the RMSLimit of {figure(at_most)} cannot be met: the least root mean square {which} is "
        f"{upper_figure(least, 7)}. Raise the limit above that. Smaller sets help only if the "
        "limit can be met under the nominal noise"
    )
