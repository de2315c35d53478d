"""Adding up a cost, and judging how much of it is rounding."""

import math
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from ..model.problem import Problem
from ..utils.linalg import EPS, Array, inner, matvec
from .recursions import require_finite

Stacks: TypeAlias = Sequence[Array]
"""A stack of blocks for each set: the three of `Blocks`, or the one of a joint set."""


def run_cost(problem: Problem, x: Array, u: Array) -> float:
    """The cost of one run `x_0 .. x_T`, `u_0 .. u_{T-1}`; of one step, on an infinite horizon."""
    _, _, _, Q, R, N = problem.stages
    x, u = x - problem.targets.x, u - problem.targets.u
    costs = (x[:-1] * (matvec(Q, x[:-1]) + 2 * matvec(N, u))).sum(axis=1)
    costs += (u * matvec(R, u)).sum(axis=1)
    last = 0.0 if problem.stationary else x[-1] @ problem.cost.terminal @ x[-1]
    running = np.cumsum(np.append(costs, last))
    require_finite("the cost", running)
    return max(float(running[-1]), 0.0)


def drive_of(problem: Problem) -> Array:
    """The mean of `G w`, for a state and an input that are measured from their targets."""
    (A, B, *_), (r, held) = problem.stages, problem.targets
    return problem.drift + (matvec(A, r[:-1]) - r[1:]) + matvec(B, held)


def payoff(F: Stacks, covariances: Stacks) -> float:
    """`sum <F_i, Sigma_i>` over all blocks."""
    value = float(sum(map(np.vdot, F, covariances)))
    return max(value, 0.0) if math.isfinite(value) else total(list(map(inner, F, covariances)))


def payoff_rounding(F: Stacks, covariances: Stacks) -> float:
    """About how much rounding there is in `payoff`, whose terms may cancel."""
    pairs = zip(F, covariances, strict=True)
    return 4 * EPS * float(sum(abs(np.einsum("tii,tii->", *pair)) for pair in pairs))


def total(costs: Stacks) -> float:
    """The sum of a cost for each block, or an error that says where it overflows."""
    value = float(sum(part.sum() for part in costs))
    if not math.isfinite(value):
        require_finite("the cost", costs[0] + np.cumsum(sum(costs[1:])))
    return max(value, 0.0)
