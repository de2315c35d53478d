"""The scalar at which a ball's response spends its radius, where only monotonicity is known."""

from collections.abc import Callable

import numpy as np

from ..utils.linalg import Array

_HALVINGS = 56  # of a range of some hundred e-folds, which leaves a few units of rounding


def spending(
    spent: Callable[[Array], Array], budget: Array, low: float, high: float
) -> tuple[Array, Array]:
    """Two neighbouring numbers for each budget, between which the rising `spent` passes it.

    Both stay within `[low, high]`, whose logarithm is halved.
    """
    below, ratio = np.full(len(budget), low), high / low
    for _ in range(_HALVINGS):
        ratio = np.sqrt(ratio)
        middle = below * ratio
        below = np.where(spent(middle) <= budget, middle, below)
    return below, below * max(ratio, 1 + 4 * np.finfo(float).eps) ** 4
