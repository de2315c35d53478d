"""Adding up a cost: that of one run, and the mean cost `sum_i <F_i, Sigma_i>` of the noise."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ..utils.linalg import EPS, Array, inner, matvec
from .form import StageCost
from .overflow import require_finite

Stacks: TypeAlias = Sequence[Array]
"""One stack of matrices for each set: the three of `Blocks`, or the single one of a joint set."""


def payoff(F: Stacks, covariances: Stacks) -> float:
    """`sum_i <F_i, Sigma_i>`: what noise of these covariances costs, at the sensitivities `F`."""
    value = float(sum(map(np.vdot, F, covariances)).real)
    if not math.isfinite(value):  # add it up again step by step, to say where it overflows
        return total(list(map(inner, F, covariances)))
    return max(value, 0.0)  # only rounding can make a cost negative


def payoff_rounding(F: Stacks, covariances: Stacks) -> float:
    """About how much rounding there is in `payoff`.

    Its terms may cancel. Both factors are semidefinite, so the diagonal terms bound the others.
    The estimate is a few `EPS` times their sum, which is that of all the `F[j, j] Sigma[j, j]`.
    """
    pairs = zip(F, covariances, strict=True)
    return 4 * EPS * float(sum(abs(np.einsum("tii,tii->", *pair)) for pair in pairs))


def total(costs: Stacks) -> float:
    """The sum of one cost for each noise and step. An overflow is refused, with its step.

    `costs` has a vector over time for each set. The first has one entry, as for `x_0`.
    """
    value = float(sum(part.sum() for part in costs))
    if not math.isfinite(value):
        require_finite("the cost", costs[0] + np.cumsum(sum(costs[1:])))
    return max(value, 0.0)


def run_cost(cost: StageCost, x: Array, u: Array) -> float:
    """The cost of one run `x_0 .. x_T`, `u_0 .. u_{T-1}`; of one step, on an infinite horizon."""
    x = x - cost.x_target
    u = u - cost.u_target
    stages = np.vecdot(x[:-1], matvec(cost.Q, x[:-1]) + 2 * matvec(cost.N, u))
    stages += np.vecdot(u, matvec(cost.R, u))
    running = np.cumsum(np.append(stages, x[-1] @ cost.terminal @ x[-1]))
    require_finite("the cost", running)
    return max(float(running[-1]), 0.0)
