"""From a KL ball to the tail of the cost: bounds on the conditional value at risk (CVaR).

The worst share `beta` of the runs is a law whose density is at most `1 / beta` times the
nominal's. Its divergence is at most `log(1 / beta)`, so a worst case over that ball bounds CVaR.
"""

from __future__ import annotations

import math

import numpy as np

from ..design.expected_cost import expected_cost
from ..errors import ProblemError
from ..games.endogenous.descent import search
from ..linear.closed_loop import ClosedLoop
from ..linear.controller import ControllerLike
from ..model.problem import JOINT, REGRET, Problem, refuse
from ..utils.input import as_positive
from ..utils.linalg import Array, stack, sym
from ..utils.runtime import quiet

# Likewise, for twelve digits of a bound that holds at every `tau`.
CVAR_SEARCH = 1e-6


def cvar_radius(beta: float) -> float:
    """`log(1 / beta)`: the KL radius that covers the worst share `beta` of the runs.

    `solve(problem).upper` bounds the CVaR of the returned controller under the nominal noise if
    the horizon is finite, all three sets are `KLBall`s of this radius, every mean is zero, and the
    cost has no target. A mean or a target adds a term to the cost that is linear in the noise. That
    term widens the tail, but it averages to zero over the balls, so `upper` does not see it.

    `cvar_bound` is tighter, and holds with any sets, means and target.
    """
    return -math.log(as_positive("beta", beta, below=1))


@quiet
def cvar_bound(problem: Problem, controller: ControllerLike, beta: float = 0.1) -> float:
    """An upper bound on the mean cost of the worst share `beta` of the runs.

    It is the worst mean cost over one KL ball on all the noise of a run:

        the least 2 tau (log(1 / beta) + log E exp(J / 2 tau)) over tau > 0

    Args:
        problem: Gives the plant, the cost `J` and the nominal Gaussian noise, with any target and
            means. The radii of its sets play no part. The horizon must be finite.
        controller: A `Controller`, a `Solution`, or a discrete python-control model.
        beta: The share of the runs, such as 0.1 for the worst tenth.
    """
    refuse(problem, "cvar_bound", JOINT, REGRET)
    radius, mean = cvar_radius(beta), expected_cost(problem, controller)
    if problem.stationary:
        raise ProblemError(
            "CVaR is not supported on an infinite horizon, where every run has the same average "
            "cost; choose a window with problem.replace(horizon=steps)"
        )
    if mean == 0:
        return 0.0
    risk = _Risk(problem, controller, unit=mean)
    # From this tau on, the tilted law is inside the ball, so the search starts where all is finite.
    start = 4 + 4 / math.sqrt(radius)
    tau = search(lambda tau: 2 * tau * radius + risk(tau), start, tol=CVAR_SEARCH)
    bound = math.inf if tau is None else mean * (2 * tau * radius + risk(tau))
    if not math.isfinite(bound):
        raise ProblemError("the bound on the CVaR overflows: it exceeds 1e308; rescale the cost")
    return bound


class _Risk:
    """`tau -> 2 tau log E exp(J / 2 tau)`, by a backward pass, with `J` measured in `unit`.

    Each step is written over `(z, 1, e)`: the loop's state, a constant, and standard normals.
    """

    def __init__(self, problem: Problem, controller: ControllerLike, unit: float) -> None:
        loop, (x0, w, v), T = ClosedLoop(problem, controller), problem.means, problem.steps
        H0, Hw, Hv = (stack(noise_set.factor, T) for noise_set in problem.sets)
        n, q, (k, p) = problem.system.n, problem.system.q, loop.B.shape[1:]
        identity = np.eye(k + 1 + max(n, q) + p)
        z, one, e_w, e_v = np.split(identity, np.cumsum([k, 1, max(n, q)]))
        x, noise = z[:n] - problem.targets.x[..., None] @ one, v[..., None] @ one + Hv @ e_v
        u = loop.C @ z + loop.D @ noise + loop.c[..., None] @ one
        following = loop.A @ z + loop.B @ noise + loop.a[..., None] @ one
        following[:, :n] += problem.channel.factor(w[..., None] @ one + Hw @ e_w[:q])
        first = np.append(x0, loop.initial_state)[:, None] @ one
        first[:n] += H0[0] @ e_w[:n]
        _, _, _, Q, R, N = problem.stages
        # Drawing the initial state is one more step, which costs nothing.
        self.moves = np.insert(np.insert(following, 0, first, axis=0), k, one, axis=1)
        x, last = x[:-1], x[-1, :, : k + 1]
        stages = sym(x.mT @ Q @ x + u.mT @ R @ u + 2 * x.mT @ N @ u) / unit
        self.stages = np.insert(stages, 0, 0.0, axis=0)
        self.terminal = last.T @ problem.cost.terminal @ last / unit

    def __call__(self, tau: float) -> float:
        P: Array = self.terminal
        price, k = 0.0, len(P)
        for move, stage in zip(self.moves[::-1], self.stages[::-1], strict=True):
            M = stage + move.T @ P @ move
            if not np.isfinite(M).all():
                return math.inf
            values, U = np.linalg.eigh(M[k:, k:])
            if values[-1] >= tau:
                return math.inf
            coupling = M[:k, k:] @ U
            P = sym(M[:k, :k] + coupling / (tau - values) @ coupling.T)
            price -= tau * np.log1p(-values / tau).sum()
        return float(price + P[-1, -1])
