"""The two parts of a damped Newton step on a convex function: its direction, and its length."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..thresholds import ARMIJO, TIE
from ..utils.linalg import EPS, Array, outer, reciprocal

# The line search tries this many lengths, each half the last. The shortest is 2e-9 of a full step.
_STEP_LENGTHS = 30


def newton_step(hessian: Array, gradient: Array) -> Array:
    """Return `-hessian^-1 gradient`, for a positive semidefinite Hessian.

    A singular or rounded Hessian may have no Cholesky factor. Then a growing ridge is added to its
    diagonal. If even the largest ridge fails, the result is zero, and no step is taken.
    """
    # With a unit diagonal, the ridge does not depend on the units.
    scale = reciprocal(np.sqrt(abs(hessian.diagonal())))
    A = hessian * outer(scale)
    for ridge in 0.0, *(EPS * 100.0 ** np.arange(8)):
        A.flat[:: len(A) + 1] += ridge
        factor, failed = scipy.linalg.lapack.dpotrf(A)
        if failed:
            continue
        solution, failed = scipy.linalg.lapack.dpotrs(factor, scale * gradient)
        if not failed:
            return -scale * solution
    return np.zeros(gradient.shape)


def step_length(value_at: Callable[[float], float], value: float, decrement: float) -> float:
    """Halve a step until Armijo's rule accepts it. Return zero if it accepts no length.

    Args:
        value_at: The function's value after a step of this length.
        value: Its value before the step.
        decrement: `-<gradient, step>`, which is positive for a direction of descent.
    """
    if decrement > 0:
        for length in 0.5 ** np.arange(_STEP_LENGTHS):
            # Near the minimiser the decrease is below the rounding of `value`, hence `TIE`.
            if value_at(length) <= value * (1 + TIE) - ARMIJO * length * decrement:
                return float(length)
    return 0.0
