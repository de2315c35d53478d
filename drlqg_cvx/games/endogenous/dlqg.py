"""D-LQG (Petersen, James and Dupuis, 2000): one KL budget for the whole horizon.

With one budget there is one multiplier `tau`, and the game is a risk-sensitive LQG problem.
Its adversary may also perturb `x_0` and `v`, so its value is a true bound.
"""

from __future__ import annotations

import math

import numpy as np

from ...controllers.controller import Controller
from ...errors import ProblemError
from ...linear.costs import payoff
from ...linear.kalman import filter_gain
from ...linear.regulator import Regulator
from ...linear.riccati import cost_to_go, feedback_gain
from ...model.features import FILTER, LIMIT, REGRET, SERVO
from ...model.noise import is_white
from ...model.problem import Problem, refuse
from ...sets.endogenous_kl import EndogenousKLBall
from ...sets.forms import inherits
from ...sets.kl import KLBall
from ...thresholds import FINE_SEARCH
from ...utils.linalg import Array, block, psd_factor, sym
from ...utils.runtime import quiet
from .augmented import Augmented, augmented_endogenous, compressed
from .descent import search
from .tilt import Modes, given, modes, overflow, price, tilt


class Design:
    """Both Riccati equations at one `tau`. The weights include `tau |z|^2`.

        K = (R + B' Pt B)^-1 (B' Pt A + N')      P = Q + A' Pt (A - B K) - N K,  Pt = tilt(P+)
        L = S C' (C S C' + V)^-1                 E = (I - L C) S
        u = -K (I - E P / tau)^-1 x_hat          G = (I - E Q / tau)^-1
        s+ = A G (x_hat + E N u / tau) + B u     S+ = A G E A' + W

    Attributes:
        value: `2 tau (sum rho + log E exp((J + tau sum |z|^2) / (2 tau)))`.
        observer_gains: Each `(I - E P / tau)^-1 L`, the gain of the estimate that `K` acts on.
    """

    def __init__(self, plant: Augmented, tau: float) -> None:
        A, B, C, V, T = plant.A, plant.B, plant.C, plant.V, plant.T
        H, V_root = block([[plant.H, plant.H0]]), psd_factor(V)
        rule, identity = given(np.full(T + 1, tau)), np.eye(plant.n + 1)
        weights = [plant.penalised(t, tau) for t in range(T)]

        def admitted(P: Array, root: Array, t: int) -> Modes:
            mode = modes(P, root, t)
            rule(t, mode.threshold)
            return mode

        P, K = np.empty((T + 1, *identity.shape)), np.empty(B.mT.shape)
        P[T] = plant.terminal
        for t in reversed(range(T)):
            Q, R, N = weights[t]
            tilted, _ = tilt(P[t + 1], admitted(P[t + 1], H[t], t), tau)
            K[t] = feedback_gain(A[t], B[t], R, N, tilted)
            P[t] = sym(cost_to_go(A[t], B[t], Q, R, N, K[t], tilted))

        root = psd_factor(plant.X0)
        value = plant.x0 @ tilt(P[0], admitted(P[0], root, 0), tau)[0] @ plant.x0
        self._L, self._u, self._next = np.empty(C.mT.shape), np.empty_like(K), np.empty_like(A)
        self.observer_gains = np.empty_like(self._L)
        for t, (Q, _, N) in enumerate(weights):
            value += price(admitted(P[t], root, t).values, tau)
            L = self._L[t] = filter_gain(C[t], V[t], root @ root.T)
            root = compressed(root - L @ C[t] @ root, L @ V_root[t])  # of E
            ahead, now = admitted(P[t], root, t), admitted(Q, root, t)
            value += price(now.values, tau) - price(ahead.values, tau)
            pushed = identity + ahead.directions @ tilt(P[t], ahead, tau)[1]
            u = self._u[t] = -K[t] @ pushed
            self.observer_gains[t] = pushed @ L
            root = now.directions * np.sqrt(tau / (tau - now.values))  # of G E
            self._next[t] = A[t] @ (identity + root @ (root.T @ (Q + N @ u)) / tau) + B[t] @ u
            root = compressed(A[t] @ root, H[t])
        value += price(admitted(P[T], root, T).values, tau) + 2 * tau * plant.rho.sum()
        if not math.isfinite(value):
            raise overflow(0)
        self.plant, self.tau, self.value = plant, tau, float(value)

    def controller(self) -> Controller:
        """The controller, whose state is `s`."""
        x_hat = self.plant.filtered(self._L)
        return self.plant.estimator(self._u @ x_hat, self._next @ x_hat)


def best_design(plant: Augmented, tol: float = FINE_SEARCH) -> Design:
    """The design of least value, with `tol` on `log tau`."""
    problem = plant.problem
    estimation = Regulator(problem).estimation
    nominal = payoff(estimation.respond(problem.nominal)[1], problem.nominal) + estimation.constant
    tau = search(lambda tau: Design(plant, tau).value, nominal or 1.0, tol=tol)
    if tau is None:
        raise ProblemError(
            "D-LQG does not exist for this problem: at every tau, its adversary earns budget "
            "through E1 and E2 faster than it spends it. solve(problem) has no such limit"
        )
    return Design(plant, tau)


@quiet
def dlqg(problem: Problem) -> Controller:
    """The D-LQG controller of Petersen, James and Dupuis (2000), one of the paper's baselines.

    It pools the budgets of all steps, and lets the adversary spend them on any noise at any time.

    Args:
        problem: A problem whose process noise is an `EndogenousKLBall`. Of the sets of `x_0` and
            `v`, only the nominal is used. Or one with a joint `KLBall` about a white nominal: the
            controller is then that of `solve`, with only as many states as the plant.
    """
    refuse(problem, "dlqg", LIMIT, SERVO, FILTER, REGRET)
    if problem.joint is not None:
        if not (inherits(problem.joint, KLBall) and is_white(problem)):
            raise ProblemError(
                "dlqg takes a joint set only if it is a KLBall about a white nominal"
            )
        white, budget = problem.marginal, problem.joint.radius / problem.steps
        process = EndogenousKLBall(white.process.covariance, budget, mean=white.process.mean)
        problem = white.replace(process=process)
    return best_design(augmented_endogenous(problem).finite("D-LQG")).controller()
