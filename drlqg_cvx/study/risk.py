"""Upper bounds on the conditional value at risk (CVaR) of the cost, from a KL ball.

The CVaR at the level `beta` is the mean cost of the worst share `beta` of the runs. Keeping only
those runs gives a distribution whose density is at most `1 / beta` times the nominal density. Its
KL divergence from the nominal is therefore at most `log(1 / beta)`, and so

    CVaR  <=  the worst-case mean cost over the KL ball of radius log(1 / beta)

Fochesato et al. (2025) draw this link in their example on the CVaR. `cvar_radius` returns the
radius, and `cvar_bound` computes the right side for a given controller.
"""

from __future__ import annotations

import math

import numpy as np

from ..controllers.controller import ControllerLike
from ..controllers.loops import closed_loop
from ..design.expected_cost import expected_cost
from ..errors import ProblemError
from ..games.endogenous.descent import search
from ..model.features import DELAY, ENDOGENOUS, FILTER, LIMIT, SERVO, TARGET
from ..model.problem import Problem, require_supported
from ..utils.input import as_positive
from ..utils.linalg import stack, sym
from ..utils.runtime import quiet

# The tolerance on `log tau` in the search for the best multiplier. The bound is flat at its
# minimum, so this gives about twelve digits of it. Every `tau` gives a valid bound.
CVAR_SEARCH = 1e-6


def cvar_radius(beta: float) -> float:
    """Return `log(1 / beta)`, the KL radius that covers the worst share `beta` of the runs.

    `solve(problem).upper` bounds the CVaR of the returned controller under the nominal noise if
    the horizon is finite, all three sets are `KLBall`s of this radius, every mean is zero, and the
    cost has no target. A mean or a target adds a term to the cost that is linear in the noise. That
    term widens the tail, but it averages to zero over the balls, so `upper` does not see it.

    `cvar_bound` is tighter, and holds with any sets, means and target.

    Examples:
        >>> import drlqg_cvx as dr
        >>> round(dr.cvar_radius(0.1), 4)
        2.3026
        >>> problem = dr.load_problem("example1").with_radius(dr.cvar_radius(0.1))
        >>> round(dr.solve(problem).upper, 2)
        3.3
    """
    return -math.log(as_positive("beta", beta, below=1))


@quiet
def cvar_bound(problem: Problem, controller: ControllerLike, beta: float = 0.1) -> float:
    """Bound from above the CVaR: the mean cost of the worst share `beta` of the runs.

    The bound is the worst-case mean of the cost `J` over one KL ball on all the noise of a run.
    By Lagrange duality, with the expectation `E` under the nominal noise, that is

        the minimum over tau > 0 of  2 tau (log(1 / beta) + log E exp(J / (2 tau)))

    Args:
        problem: Gives the plant, the cost `J` and the nominal Gaussian noise, with any target and
            means. The radii of its sets play no part. The horizon must be finite.
        controller: A `Controller`, a `Solution`, or a discrete python-control model.
        beta: The share of the runs, such as 0.1 for the worst tenth.

    Examples:
        >>> import drlqg_cvx as dr
        >>> problem = dr.load_problem("example1")
        >>> round(dr.cvar_bound(problem, dr.solve(problem), beta=0.1), 2)
        2.13
    """
    require_supported(problem, "cvar_bound", {TARGET, LIMIT, SERVO, FILTER, ENDOGENOUS, DELAY})
    radius = cvar_radius(beta)
    mean = expected_cost(problem, controller)
    if problem.stationary:
        raise ProblemError(
            "CVaR is not supported on an infinite horizon, where every run has the same average "
            "cost; choose a window with problem.replace(horizon=steps)"
        )
    if mean == 0:  # the cost is never negative, so every run costs nothing
        return 0.0
    risk_sensitive_cost = _RiskSensitiveCost(problem, controller, unit=mean)

    # The docstring's formula, with both `J` and `tau` in units of the mean cost.
    def dual(tau: float) -> float:
        return 2 * tau * radius + risk_sensitive_cost(tau)

    # In units of its mean, `J` is a quadratic in standard normals whose eigenvalues add up to at
    # most 1. So the dual is finite for every `tau > 1`, and in particular at this start. Like the
    # minimiser, the start grows as `1 / sqrt(radius)` when the radius is small.
    start = 4 + 4 / math.sqrt(radius)
    tau = search(dual, start, tol=CVAR_SEARCH)  # the minimiser, or `None` if no value is finite
    bound = math.inf if tau is None else mean * dual(tau)
    if not math.isfinite(bound):
        raise ProblemError("the bound on the CVaR overflows: it exceeds 1e308; rescale the cost")
    return bound


class _RiskSensitiveCost:
    """The function `tau -> 2 tau log E exp(J / (2 tau))`, for the cost `J` measured in `unit`.

    Let `z` be the closed loop's state with a constant 1 appended, and `e` the standard normals that
    drive one step. Backward in time, the function's value from a step on is `z' P z + constant`.
    Write the stage cost plus the next step's `z' P z` as a quadratic form `M` in `(z, e)`. The
    expectation over `e` is a Gaussian integral. It is finite if `tau I - M_ee` is positive
    definite, and then gives

        P = M_zz + M_ze (tau I - M_ee)^-1 M_ez        constant += -tau log det(I - M_ee / tau)

    Attributes:
        transitions: For each step, the matrix that maps `(z, e)` to the next `z`.
        stage_costs: For each step, its cost as a quadratic form in `(z, e)`.
        terminal_cost: The terminal cost, as a quadratic form in `z`.
    """

    def __init__(self, problem: Problem, controller: ControllerLike, unit: float) -> None:
        # The loop's state is the plant's `x`, and then the controller's. It follows
        #     state+ = A state + B v + (G w, 0) + a,        u = C state + D v + c.
        loop = closed_loop(problem, controller)
        weights, means = loop.form.cost, problem.means
        n, q = problem.system.n, problem.system.q  # the sizes of `x` and of `w`
        k, p = loop.B.shape[1:]  # the sizes of the loop's state and of the measurement
        # Each noise is its mean plus `H e`.
        H_x0, H_w, H_v = (stack(noise_set.factor, problem.steps) for noise_set in problem.sets)

        # Each signal below is a stack of matrices, which map `(z, e)` to its value at each step.
        # The normals `e_w` also serve to draw the initial state, so there are enough for either.
        sizes = [k, 1, max(n, q), p]
        state, one, e_w, e_v = np.split(np.eye(sum(sizes)), np.cumsum(sizes[:-1]))
        w = means.process[..., None] @ one + H_w @ e_w[:q]
        v = means.measurement[..., None] @ one + H_v @ e_v
        u = loop.C @ state + loop.D @ v + loop.c[..., None] @ one
        next_state = loop.A @ state + loop.B @ v + loop.a[..., None] @ one
        next_state[:, :n] += problem.channel.factor(w)  # `G w`

        # In the cost, `x` is measured from its target. The last target is for the terminal cost.
        off_target = state[:n] - weights.x_target[..., None] @ one
        x = off_target[:-1]
        stage_costs = sym(x.mT @ weights.Q @ x + u.mT @ weights.R @ u + 2 * x.mT @ weights.N @ u)
        last_x = off_target[-1, :, : k + 1]  # only the columns for `z`
        self.terminal_cost = last_x.T @ weights.terminal @ last_x / unit

        # Drawing the initial state is one more step, which comes first and costs nothing.
        first_state = np.append(means.initial, loop.initial_state)[:, None] @ one
        first_state[:n] += H_x0[0] @ e_w[:n]
        states = np.insert(next_state, 0, first_state, axis=0)
        self.transitions = np.insert(states, k, one, axis=1)  # the constant stays 1
        self.stage_costs = np.insert(stage_costs / unit, 0, 0.0, axis=0)

    def __call__(self, tau: float) -> float:
        """Run the backward recursion. The result is infinite if `tau` is too small."""
        P = self.terminal_cost
        z = slice(len(P))  # the rows of `M` for `z`, and then those for `e`
        e = slice(len(P), None)
        constant = 0.0
        for transition, cost in zip(self.transitions[::-1], self.stage_costs[::-1], strict=True):
            M = cost + transition.T @ P @ transition
            if not np.isfinite(M).all():
                return math.inf
            # In the eigenvectors of `M_ee`, the inverse and the determinant are those of numbers.
            eigenvalues, U = np.linalg.eigh(M[e, e])
            if eigenvalues[-1] >= tau:
                return math.inf
            coupling = M[z, e] @ U
            P = sym(M[z, z] + coupling / (tau - eigenvalues) @ coupling.T)
            constant -= tau * np.log1p(-eigenvalues / tau).sum()
        # Before the initial state is drawn, only the constant 1 in `z` matters.
        return float(constant + P[-1, -1])
