"""How a backward pass chooses the Lagrange multipliers `tau_t` of the budgets.

A multiplier is admissible if it is above its *threshold*, the largest eigenvalue of `H' P+ H`,
where `P+` is the next cost-to-go and `H` the input matrix of the whitened noise. Since `P+` depends
on the later multipliers, the threshold is known only once the pass has reached step `t`. So a pass
takes a `Rule`, which it asks for each `tau_t` in turn.

The minimisers use the rule `from_sigma`,

    tau_t = threshold_t (1 + exp(sigma_t)),

which replaces the admissible set, whose boundary is not known in advance, by a box in `sigma`.
"""

import math
from collections.abc import Callable

import numpy as np

from ...linear.tilted import Inadmissible
from ...thresholds import SIGMA_RANGE
from ...utils.linalg import Array
from .augmented import Augmented
from .descent import Slope, Valued, attempt

# This share of the value is added to the estimated curvature in each `sigma_t`. The estimate is
# zero at a step without any budget, and the preconditioner divides by it.
LEAST_CURVATURE = 1e-9

# The values of `sigma` that `constant_start` tries. The last stands for the upper limit.
START_LEVELS = 0.0, -2.0, 1.0, 2.0, 4.0, 7.0, 11.0, math.inf

Rule = Callable[[int, float], float]
"""A function that gives `tau_t` from the step `t` and the threshold that `tau_t` must exceed."""


def from_sigma(sigma: Array) -> Rule:
    """Make the rule `tau = threshold (1 + exp(sigma))`, which is admissible for every `sigma`."""
    factor = (1 + np.exp(sigma)).tolist()
    return lambda t, threshold: threshold * factor[t]


def sigma_of(tau: Array, threshold: Array) -> Array:
    """Solve `tau = threshold (1 + exp(sigma))` for `sigma`."""
    return np.log(tau / threshold - 1)


def given(tau: Array) -> Rule:
    """Make the rule that uses exactly these multipliers, and raises if one is not admissible."""

    def rule(t: int, threshold: float) -> float:
        if not tau[t] > threshold:
            raise Inadmissible(
                f"tau at step {t} is not admissible: it must exceed {threshold:.6g} (given the "
                f"later ones), but is {tau[t]:.6g}, where the adversary's gain is unbounded"
            )
        return float(tau[t])

    return rule


def clipped(tau: Array, plant: Augmented) -> Rule:
    """Make the rule that uses the nearest multipliers to `tau` whose `sigma` is within limits."""
    lowest = 1 + math.exp(-SIGMA_RANGE)
    highest = 1 + np.exp(sigma_limit(plant))
    return lambda t, threshold: min(max(lowest * threshold, tau[t]), highest[t] * threshold)


def sigma_limit(plant: Augmented) -> Array:
    """Give the upper limit of `sigma` at each step. The lower limit is `-SIGMA_RANGE`."""
    # A large `tau` loses digits because `tau |z|^2` swamps the stage cost. At a step where `z` is
    # zero that cannot happen, so `tau` may go further.
    return np.where(plant.E.any(axis=(1, 2)), SIGMA_RANGE, 2 * SIGMA_RANGE)


def constant_start(evaluate: Callable[[Array], Valued], plant: Augmented) -> Array:
    """Choose a start for a descent: the best of a few `sigma` that are the same at every step."""
    starts = [np.minimum(level, sigma_limit(plant)) for level in START_LEVELS]
    points = [attempt(evaluate, sigma) for sigma in starts]
    return starts[np.argmin([point.value if point else math.inf for point in points])]


def slope_in_sigma(gap: Array, budget: Array, slack: Array, value: float) -> Slope:
    """Turn the derivative of a value in `tau` into its derivative in `sigma`.

    Args:
        gap: `tau - threshold`, which is the derivative of `tau` in `sigma`.
        budget: `2 rho + E |z|^2` at each step.
        slack: The budget minus `2 E KL`, which is the derivative of the value in `tau`.
        value: The value itself.
    """
    # The terms of the value go like `exp(sigma)` or `exp(-sigma)`, so the second derivative is
    # about as large as the terms of the first one before they cancel.
    curvature = gap * (np.abs(budget) + np.abs(slack)) + LEAST_CURVATURE * value
    scaling = 1 / curvature
    # The outer function builds the preconditioner on request, and the inner one applies it.
    return Slope(gap * slack, lambda: lambda gradient: scaling * gradient)


def tau_sensitivity(directions: Array, tau: Array, threshold: Array) -> Array:
    """Differentiate each `tau_t` in the next cost-to-go `P+`, with `sigma_t` held fixed.

    The threshold is `h' P+ h`, where `h` is the last column of the `directions` of `tilt.Modes`,
    and `tau` is a fixed multiple of it. So the derivative is `(tau / threshold) h h'`.
    """
    h = directions[..., -1:]
    return (tau / threshold)[:, None, None] * h @ h.mT
