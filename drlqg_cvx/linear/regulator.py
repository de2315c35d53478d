"""The controller's side of the game, on either horizon.

The feedback gain does not depend on the noise, so only the filter is in play. For any filter
gains the cost is `mean_cost + sum <F_i, Sigma_i>`, linear in the covariances.
"""

import numpy as np

from .._input import require_type
from .._linalg import EPS, Array, matvec, spectral_radius, whiten
from .._runtime import quiet
from ..errors import ProblemError
from ..model.problem import Blocks, Problem
from .controller import Controller, observer_controller
from .costs import run_cost
from .lyapunov import equilibrium, stationary_lyapunov
from .recursions import kalman, lyapunov, riccati
from .singular import curvature
from .stationary import stationary_kalman, stationary_riccati


class Regulator:
    """The part of the optimal controller that no covariance changes: `u = -K x_hat - k`.

    Attributes:
        P: The cost-to-go `P_0 .. P_T`. On an infinite horizon, `P_1` is `P`, and `P_0` is zero.
        K: The feedback gains.
        G: `K' (R + B' P+ B) K`, the price of an estimation error.
        k: The offsets that the known means call for.
        mean_cost: The optimal cost of the noise-free problem.
        mean_rounding: How much of that may be rounding.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self._identity = problem, np.eye(problem.system.n)
        A, B, _, Q, R, N = problem.stages
        if problem.stationary:
            P, K = stationary_riccati(A[0], B[0], Q[0], R[0], N[0])
            self.P, self.K = np.array([0 * P, P]), K[None]
        else:
            self.P, self.K = riccati(A, B, Q, R, N, problem.cost.terminal)
        self.G = self.K.mT @ (R + B.mT @ self.P[1:] @ B) @ self.K
        self.k: Array = np.zeros(self.K.shape[:2])
        self.mean_cost = self.mean_rounding = 0.0
        if problem.initial.mean.any() or problem.process.mean.any():
            self._follow_means()

    def filter(self, covariances: Blocks[Array]) -> tuple[Array, Array]:
        """The Kalman filter for these covariances: `S_t` before each measurement, and `L_t`."""
        A, C, (X0, W, V) = self.problem.stages.A, self.problem.stages.C, covariances
        if self.problem.stationary:
            S, L = stationary_kalman(A[0], C[0], W[0], V[0])
            return S[None], L[None]
        S, L = kalman(A, C, X0[0], W, V)
        return S[:-1], L

    def sensitivities(self, L: Array) -> Blocks[Array]:
        """The `F_i` of filter gains, from the price `M` of the error after a measurement:

        M = G + A' N+ A                N = (I - L C)' M (I - L C),   N_T = 0
        F[x0] = P_0 + N_0              F[w_t] = P_{t+1} + N_{t+1}
        F[v_t] = L' M L
        """
        A, C = self.problem.stages.A, self.problem.stages.C
        passed, state = self._identity - L @ C, self.P.copy()
        if not self.problem.stationary:
            M = lyapunov(passed[1:] @ A[:-1], self.G[:-1], self.G[-1])
            state[:-1] += passed.mT @ M @ passed
        elif spectral_radius(passed[0] @ A[0]) < 1:
            M = stationary_lyapunov(passed[0] @ A[0], self.G[0])[None]
            state[1:] += passed.mT @ M @ passed
        else:
            raise ProblemError("the filter is unstable, so the average cost is infinite")
        return Blocks(state[:1], state[1:], L.mT @ M @ L)

    def respond(self, covariances: Blocks[Array]) -> tuple[Array, Blocks[Array]]:
        """The best response: the Kalman gains, and their sensitivities."""
        _, L = self.filter(covariances)
        return L, self.sensitivities(L)

    def controller(self, L: Array) -> Controller:
        """The controller with these filter gains."""
        return observer_controller(self.problem, self.K, L, self.k)

    def _follow_means(self) -> None:
        """The offsets, from the cost-to-go `x'P x + 2 p'x`:

        h = P+ w + p+              k = (R + B' P+ B)^-1 B' h
        p = (A - B K)' (h - P+ B k) + (K' R - N) k

        This is `p = (A - B K)' h`, in the form that is the cost of the computed `K` and `k`.
        """
        problem, P, K = self.problem, self.P[1:], self.K
        (A, B, _, _, R, N), w = problem.stages, problem.means.process
        closed, h = A - B @ K, matvec(P, w)
        PB, stage, (_, root) = P @ B, K.mT @ R - N, whiten(curvature(B, R, P))
        if problem.stationary:
            h[0] = equilibrium(closed[0].T, h[0])
        for t in reversed(range(len(A))):
            k = self.k[t] = root[t] @ (h[t] @ B[t]) @ root[t]
            if t:
                h[t - 1] += (h[t] - PB[t] @ k) @ closed[t] + stage[t] @ k

        # Adding up the noise-free run avoids the cancellation in the cost-to-go's constant.
        x, drive = np.empty((len(A) + 1, A.shape[-1])), w - matvec(B, self.k)
        x[0] = problem.initial.mean
        if problem.stationary:
            x[0] = equilibrium(closed[0], drive[0])
        for t in range(len(A)):
            x[t + 1] = closed[t] @ x[t] + drive[t]
        u = -matvec(K, x[:-1]) - self.k
        self.mean_cost = run_cost(problem, x, u)
        reached = np.abs(x[1:]) + 1e-4 * (matvec(abs(A), abs(x[:-1])) + matvec(abs(B), abs(u)))
        terms = np.vdot(reached, matvec(abs(P), reached)) + np.vdot(abs(u), matvec(abs(R), abs(u)))
        self.mean_rounding = EPS * float(terms)


@quiet
def lqg(problem: Problem) -> Controller:
    """The LQG controller for the nominal noise."""
    require_type("problem", problem, Problem)
    regulator = Regulator(problem)
    return regulator.controller(regulator.filter(problem.nominal)[1])
