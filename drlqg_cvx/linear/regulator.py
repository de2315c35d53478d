"""The feedback gain, which does not depend on the noise, and the prices that it leaves."""

from __future__ import annotations

import numpy as np

from ..model.problem import Problem, require_inputs
from ..thresholds import GAIN_ERROR_WEIGHT
from ..utils.linalg import EPS, Array, matvec, whiten
from .controller import Controller
from .costs import drive_of, run_cost
from .estimation import Estimation
from .lyapunov import equilibrium
from .modes import Plant, no_feedback
from .observer import observer_controller
from .recursions import riccati
from .singular import curvature
from .stationary import NoStabilisingSolution, stationary_riccati


class Regulator:
    """The part of the optimal controller that no covariance changes: `u = -K x_hat - k`.

    Attributes:
        P: The cost-to-go `P_0 .. P_T`. On an infinite horizon, `P_1` is `P`, and `P_0` is zero.
        K: The feedback gains.
        k: The offsets that the known means call for.
        estimation: What is left to choose: the noise has the price `P`, an estimation error the
            price `K' (R + B' P+ B) K`, and the constant is the optimal cost without noise.
        mean_rounding: How much of that constant may be rounding.
    """

    def __init__(self, problem: Problem) -> None:
        require_inputs(problem)
        self.problem = problem
        A, B, C, _, R, _ = problem.stages
        self.P, self.K = self._feedback()
        self.k: Array = np.zeros(self.K.shape[:2])
        has_means = problem.initial.mean.any() or problem.process.mean.any()
        has_means |= problem.cost.target is not None
        constant, self.mean_rounding = self._follow_means() if has_means else (0.0, 0.0)
        error_weight = _error_weight(B, R, self.K, self.P[1:])
        plant = Plant.of(problem) if problem.stationary else None
        self.estimation = Estimation(
            A, C, problem.stationary, self.P, error_weight, constant, problem.channel, plant
        )

    def controller(self, L: Array) -> Controller:
        """The controller with these filter gains."""
        return observer_controller(self.problem, self.K, L, self.k)

    def _feedback(self) -> tuple[Array, Array]:
        """`P` and `K`, from Riccati's equation."""
        problem, (A, B, _, Q, R, N) = self.problem, self.problem.stages
        if not problem.stationary:
            return riccati(A, B, Q, R, N, problem.cost.terminal)
        try:
            P, K = stationary_riccati(A[0], B[0], Q[0], R[0], N[0])
        except NoStabilisingSolution as failure:
            raise no_feedback(Plant.of(problem), failure) from None
        return np.array([0 * P, P]), K[None]

    def _follow_means(self) -> tuple[float, float]:
        """Set the offsets, and give their cost and its rounding. They come from `x'P x + 2 p'x`:

        h = P+ w + p+              k = (R + B' P+ B)^-1 B' h
        p = (A - B K)' (h - P+ B k) + (K' R - N) k

        This is `p = (A - B K)' h`, in the form that is the cost of the computed `K` and `k`.
        Here `x` and `u` are measured from their targets, whose own motion is part of `w`.
        """
        problem, P, K = self.problem, self.P[1:], self.K
        (A, B, _, _, R, N), (r, held) = problem.stages, problem.targets
        w = drive_of(problem)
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
        x[0] = problem.initial.mean - r[0]
        if problem.stationary:
            x[0] = equilibrium(closed[0], drive[0])
        for t in range(len(A)):
            x[t + 1] = closed[t] @ x[t] + drive[t]
        u = -matvec(K, x[:-1]) - self.k
        moves = matvec(abs(A), abs(x[:-1])) + matvec(abs(B), abs(u))
        reached = np.abs(x[1:]) + GAIN_ERROR_WEIGHT * moves
        terms = np.vdot(reached, matvec(abs(P), reached)) + np.vdot(abs(u), matvec(abs(R), abs(u)))
        self.k -= matvec(K, r[:-1]) + held
        return run_cost(problem, x + r, u + held), EPS * float(terms)


def _error_weight(B: Array, R: Array, K: Array, P: Array) -> Array:
    """`K' (R + B' P B) K`, once for all the early steps at which the recursion has settled."""
    first, price = 0, np.empty(P.shape)
    if not (B.strides[0] or R.strides[0]):  # views of one matrix each
        differs = (P[0] != P).any(axis=(1, 2)) | (K[0] != K).any(axis=(1, 2))
        first = (int(differs.argmax()) or len(K)) - 1
    B, R, K, P = B[first:], R[first:], K[first:], P[first:]
    np.matmul(K.mT @ (R + B.mT @ P @ B), K, out=price[first:])
    price[:first] = price[first]
    return price
