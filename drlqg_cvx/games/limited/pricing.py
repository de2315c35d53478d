"""The ordinary problems behind a limit: the signal's own, and the cost with a price on it."""

import math
from typing import NamedTuple

import numpy as np

from ...errors import ProblemError
from ...linear.controller import Controller, realisation
from ...linear.gains import implied_feedback
from ...linear.kinds import regulator_of
from ...model.cost import Cost
from ...model.limit import signal_of
from ...model.problem import Problem
from ...thresholds import NEGLIGIBLE_COST
from ...utils.linalg import Array, block, diagonal, matvec, psd_solve, reciprocal, stack


class Priced(NamedTuple):
    """A problem whose cost, plus `offset`, is `cost + price (mean square - at_most^2)`."""

    problem: Problem
    offset: float


def signal_problem(problem: Problem) -> Problem:
    """The problem whose cost is `sum |z_t|^2`."""
    z, n = _signal(problem)
    return problem.replace(cost=_cost(z.T @ z, n, 0.0), limits=())


def priced_problem(problem: Problem, price: float) -> Priced:
    """The Lagrangian at this price of the signal's mean square.

    With a target, the sum of the two squares is one square about another centre, and a rest.
    """
    (z, n), cost, T = _signal(problem), problem._arguments()["cost"], problem.steps
    if not price:
        return Priced(problem.replace(limits=()), 0.0)
    N = np.zeros((n, z.shape[1] - n)) if cost.cross is None else cost.cross
    own, added = block([[cost.Q, N], [N.mT, cost.R]]), price / T * z.T @ z
    offset = -price * problem.limits[0].at_most ** 2
    if cost.target is None or not matvec(z[:, :n], cost.target).any():
        plain = _cost(own + added, n, cost.terminal, cost.target)
        return Priced(problem.replace(cost=plain, limits=()), offset)

    r = problem.targets.x
    centre = np.pad(r[:-1], ((0, 0), (0, z.shape[1] - n)))
    move = psd_solve(stack(own + added, T), added @ centre[..., None])[..., 0]
    centre = centre - move
    offset += np.vdot(move, matvec(own, move)) + price / T * np.square(matvec(z, centre)).sum()
    target = centre[0, :n] if problem.stationary else np.vstack([centre[:, :n], r[-1]])
    priced = problem.replace(cost=_cost(own + added, n, cost.terminal, target), limits=())
    vars(priced.cost)["_input_target"] = centre[:, n:]
    return Priced(priced, float(offset))


def feedback_error(problem: Problem, controller: Controller, price: float) -> float:
    """How far a controller's state feedback is from the best one for the cost at this multiplier.

    That feedback does not depend on the noise, so one Riccati equation gives it. Each column of the
    error is weighted by what it costs, `R + B' P B`, which frees it of the inputs' units.
    """
    policy = realisation(problem, controller)
    if not 0 <= price < math.inf or policy.A.shape[-1] < problem.system.n:
        return math.inf
    priced = priced_problem(problem, price).problem.marginal
    try:
        best = regulator_of(priced)
    except ProblemError:  # no design has this multiplier
        return math.inf
    _, B, C, _, R, _ = priced.stages
    weight = R + B.mT @ best.P[1:] @ B
    miss = implied_feedback(policy, C) - best.K
    wasted = diagonal(miss.mT @ weight @ miss)
    # A state that needs no feedback is measured by its cost-to-go instead.
    size = diagonal(best.K.mT @ weight @ best.K) + NEGLIGIBLE_COST * diagonal(best.P[1:])
    return float(np.sqrt(abs(wasted.sum(axis=0)) * reciprocal(size.sum(axis=0))).max())


def _signal(problem: Problem) -> tuple[Array, int]:
    """The map from `(x, u)` to `z`, and the number of states, as the user stated them."""
    system = problem._arguments()["system"]
    return signal_of(problem.limits[0], system), system.n


def _cost(weight: Array, n: int, terminal: Array | float, target: Array | None = None) -> Cost:
    Q, R, N = weight[..., :n, :n], weight[..., n:, n:], weight[..., :n, n:]
    return Cost(Q, R, terminal, N if N.any() else None, target=target)
