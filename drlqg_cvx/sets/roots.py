"""Bisection for the Lagrange multiplier of a ball.

The divergence that a best response spends is monotone in the multiplier. Where nothing more is
known about that function, bisection finds the point at which it equals the radius.
"""

from collections.abc import Callable

import numpy as np

from ..utils.linalg import EPS, Array

# The logarithms of the limits differ by a few hundred. This many halvings leave an interval whose
# relative width is near rounding.
_HALVINGS = 56


def bisect_budget(
    spent: Callable[[Array], Array], budget: Array, low: float, high: float
) -> tuple[Array, Array]:
    """Bracket the `y` with `spent(y) = budget`, for each budget. `spent` must be increasing.

    The search runs over `0 < low <= y <= high`, on a logarithmic scale.

    Returns:
        A number just below each root, at which the budget is kept, and a number just above it.
        If the root is outside the limits, both are at the nearer limit.
    """
    # Each interval runs from `below` to `below * ratio`, and all of them share that ratio.
    below = np.full(len(budget), low)
    ratio = high / low
    for _ in range(_HALVINGS):
        ratio = np.sqrt(ratio)
        middle = below * ratio
        below = np.where(spent(middle) <= budget, middle, below)
    # The products above are rounded, so the upper number gets a margin of a few intervals.
    return below, below * max(ratio, 1 + 4 * EPS) ** 4
