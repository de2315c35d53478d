"""W-DRC (Hakobyan and Yang, 2024): a baseline that penalises a Wasserstein distance.

The adversary pays `lambda` times the squared distance of each `w_t` from its nominal. It picks
each covariance with only the next step's estimation error in view, so the value is no bound.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg
import scipy.optimize

from ..controllers.controller import Controller
from ..errors import ProblemError
from ..games.endogenous.augmented import Augmented, padded
from ..games.endogenous.descent import search
from ..games.endogenous.observer import certainty_equivalent
from ..games.endogenous.tilt import given, modes, tilt
from ..linear.kalman import measurement_update
from ..linear.riccati import cost_to_go, feedback_gain
from ..model.features import FILTER, JOINT, LIMIT, SERVO
from ..model.problem import Problem, refuse
from ..thresholds import COARSE_SEARCH, LARGEST_SQUARED
from ..utils.input import as_array, require_at_most
from ..utils.linalg import Array, inner, stack, sym
from ..utils.runtime import quiet
from .lqg import lqg

# A zero column of W-DRC's root is stationary, so its search starts this far.
OFF_SINGULAR = 1e-3

# That search goes on to rounding, as the one over the penalty compares values.
WDRC_VALUE = 1e-15

# Or to a gradient whose square is rounding.
WDRC_GRADIENT = 1e-9


class Design:
    """The controller and the adversary at one penalty. With `Pt = P+ (I - P+ / lambda)^-1`:

        K = (R + B' Pt B)^-1 (B' Pt A + N')      P = Q + A' Pt (A - B K) - N K
        S = Q + A' P+ A - P
        z = max over Z of <P+, Z Z'> + <S+, E+> - lambda |Z - W^(1/2)|^2

    where `E+` is the error covariance after measuring a state of covariance `A E A' + Z Z'`.

    Attributes:
        value: `x0' P_0 x0 + <P_0, X0> + <S_0, E_0> + sum z + lambda T theta^2`.
        W: The adversary's covariances `G Z Z' G'`.
        shift: The maps from `(x_hat, 1)` to its change of the mean.
    """

    def __init__(self, plant: Augmented, theta: float, penalty: float) -> None:
        A, B, C, V, T, n = plant.A, plant.B, plant.C, plant.V, plant.T, plant.n
        rule, G = given(np.full(T, penalty)), plant.problem.channel.stacked(T, n)
        P, S = np.zeros((2, T + 1, n + 1, n + 1))
        self.plant, self.K, self.shift = plant, np.empty(B.mT.shape), np.empty(A.shape)
        P[T] = plant.terminal
        for t in reversed(range(T)):
            mode, (Q, R, N) = modes(P[t + 1], padded(G[t], 1, 0), t), plant.penalised(t, 0.0)
            tilted, mean = tilt(P[t + 1], mode, rule(t, mode.threshold))
            K = self.K[t] = feedback_gain(A[t], B[t], R, N, tilted)
            P[t] = sym(cost_to_go(A[t], B[t], Q, R, N, K, tilted))
            S[t] = Q + A[t].T @ P[t + 1] @ A[t] - P[t]
            self.shift[t] = mode.directions @ mean @ (A[t] - B[t] @ K)
            # In directions that no output sees, the noise goes into the error undiminished.
            unseen = scipy.linalg.null_space(C[min(t + 1, T - 1), :, :n] @ G[t])
            if unseen.size:
                rule(t, modes(P[t + 1] + S[t + 1], G[t] @ unseen, t).threshold)

        value = plant.x0 @ P[0] @ plant.x0 + inner(P[0], plant.X0) + penalty * T * theta**2
        A, C, P, S = A[:, :n, :n], C[..., :n], P[:, :n, :n], S[:, :n, :n]
        self.L, self.W = np.empty(C.mT.shape), np.empty(A.shape)
        predicted = plant.X0[:n, :n]
        for t, root in enumerate(stack(plant.problem.process.factor, T)):
            self.L[t], E = measurement_update(C[t], V[t], predicted)
            if t == 0:
                value += inner(S[0], E)
            after = min(t + 1, T - 1)  # S_T is zero, so the last measurement does not matter
            prior = A[t] @ E @ A[t].T
            ahead = P[t + 1], S[t + 1], C[after], V[after]
            gain, Z = _worst_root(*ahead, prior, G[t], root, penalty)
            self.W[t] = Z @ Z.T
            value, predicted = value + gain, prior + self.W[t]
        self.value = float(value)

    def controller(self) -> Controller:
        """`u = -K x_hat`, with the Kalman filter of the adversary's mean and covariance."""
        return certainty_equivalent(self.plant, self.K, self.shift, padded(self.L, 1, 0))


def _worst_root(
    P: Array, S: Array, C: Array, V: Array, prior: Array, G: Array, root: Array, penalty: float
) -> tuple[float, Array]:
    """`z` and its `G Z`. Any square `root` of `W` serves, as rotating it rotates `Z` with it.

    The gradient is `2 F Z - 2 lambda (Z - root)`, with `F = G' (P + (I - L C)' S (I - L C)) G`.
    """
    identity, P = np.eye(len(root)), G.T @ P @ G
    unit = float(np.linalg.norm(root) or np.sqrt(np.trace(prior)) or 1.0)
    # In these coordinates the part of the objective that does not involve S is a unit sphere.
    values, U = np.linalg.eigh(identity - P / penalty)
    stretch, scale = unit * U / np.sqrt(values), penalty * unit**2

    def loss(X: Array) -> tuple[float, Array]:
        move = stretch @ X.reshape(P.shape)
        Z = root + move
        L, E = measurement_update(C, V, prior + G @ Z @ Z.T @ G.T)
        passed = G - L @ C @ G
        F = P + passed.T @ S @ passed
        gain = np.vdot(P @ Z, Z) + np.vdot(S, E) - penalty * np.vdot(move, move)
        return -gain / scale, -2 * (stretch.T @ (F @ Z - penalty * move)).ravel() / scale

    start = OFF_SINGULAR * identity.ravel() * np.tile(~root.any(axis=0), len(P))
    options = {"ftol": WDRC_VALUE, "gtol": WDRC_GRADIENT}
    found = scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
    return -found.fun * scale, G @ (root + stretch @ found.x.reshape(P.shape))


def best_penalty(plant: Augmented, theta: float) -> float:
    """The `lambda` of least value."""
    start = float(max(np.abs(plant.weight).max(), np.abs(plant.terminal).max())) or 1.0
    penalty = search(lambda penalty: Design(plant, theta, penalty).value, start, tol=COARSE_SEARCH)
    if penalty is None:
        raise ProblemError("W-DRC's cost-to-go is unbounded at every penalty; shorten the horizon")
    return penalty


@quiet
def wdrc(problem: Problem, theta: float) -> Controller:
    """The W-DRC controller of Hakobyan and Yang (2024), one of the paper's baselines.

    Args:
        problem: A finite-horizon problem. Only the nominal noise of its sets is used.
        theta: The 2-Wasserstein radius of the process noise, the same at every step. At zero
            the controller is LQG.
    """
    refuse(problem, "W-DRC", LIMIT, SERVO, FILTER, JOINT)
    plant, radius = Augmented(problem).finite("W-DRC"), as_array("theta", theta)
    if radius.ndim or radius < 0:
        raise ProblemError(f"theta must be one number from 0 up, got {radius.tolist()}")
    require_at_most("theta", radius, LARGEST_SQUARED)
    if radius == 0:
        return lqg(problem)
    return Design(plant, float(radius), best_penalty(plant, float(radius))).controller()
