"""A lower bound: an adversary that is admissible against every controller, met by the best one.

Split `x = p + delta + e` into the prediction, what the latest measurement adds to it, and the
error that remains; split `u = u_p + u_delta` likewise. The three parts are orthogonal under any
controller, so `E |z|^2` is a sum of three terms. The adversary plays

    omega = D (z_p, a) + G delta + M e + N(0, Gamma),        z_p = E1 p + E2 u_p,  |D| <= 1.

The first term spends at most `E |z_p|^2 + a^2`. Then `a`, `G`, `M` and `Gamma` share what no
controller can change: `2 rho + E |F delta|^2 + E |E1 e|^2`, where `F` is the part of `E1` that
`E2 u` cannot cancel. A second form lets `D` act on `z_delta` too, in place of `G`; it also
collects the budget that `E2 u_delta` earns.

Either way the controller faces an LQG problem, and its optimal cost is the bound.
"""

from typing import NamedTuple

import numpy as np

from ...errors import ProblemError
from ...linear.kalman import measurement_update
from ...linear.riccati import cost_to_go, feedback_gain, riccati
from ...thresholds import ASCENT_SETTLED
from ...utils.linalg import Array, block, inner, sym
from ...utils.runtime import Limits
from .augmented import Augmented, padded
from .tilt import modes, spend

# A vanishing move of the mean keeps this size, or it could never grow.
LEAST_PULL = 1e-3


_PASSES = 60


class Strategy(NamedTuple):
    """What the adversary's moves follow from. Any values with `|D| <= 1` give a valid bound.

    Attributes:
        D: `(T, q, len(z) + 1)`.
        N: What the adversary takes to be the price of the next prediction error.
        a: `tau a`, `(T,)`.
        G: `tau G`.
        F_x0: What it takes to be the price of `x_0`.
        F_v: And of each `v`.
    """

    D: Array
    N: Array
    a: Array
    G: Array
    F_x0: Array
    F_v: Array


class LowerBound:
    """One `Strategy` against its optimal controller.

    Args:
        plant: The data.
        strategy: The adversary.
        F: As above, or `None` for the second form.

    Attributes:
        value: The cost, which no controller can undercut.
        E: The covariances of `e`, which `Ae = A + H M` and `W = H Gamma H'` drive.
        correction: The covariances of `delta`.
        on_p: The map from `(p, u_p)` to the next prediction; `u_p = -K p`.
        on_delta: The same for `(delta, u_delta)`; `u_delta = -K_delta delta`.
    """

    def __init__(self, plant: Augmented, strategy: Strategy, F: Array | None) -> None:
        self.plant, self.strategy, self.F = plant, strategy, F
        x, weight = plant.n + 1, plant.weight
        self._weights = weight[:, :x, :x], weight[:, x:, x:], weight[:, :x, x:]
        self._estimate()
        self._steer()

    def _estimate(self) -> None:
        """The Kalman filter, with each `tau` chosen so that the shared budget is spent."""
        plant, (_, N, a, G, *prices), x = self.plant, self.strategy, self.plant.n + 1
        A, C, E1, (X0, V, _) = plant.A, plant.C, plant.E[..., :x], plant.worst(*prices)
        S, steps = padded(X0, 1, 1), []
        for t in range(plant.T):
            L, E = measurement_update(C[t], V[t], S)
            E = sym(E)
            correction = L @ (C[t] @ S @ C[t].T + V[t]) @ L.T
            budget = 2 * plant.rho[t] + np.vdot(E1[t] @ E, E1[t])
            if self.F is not None:
                budget += np.vdot(self.F[t] @ correction, self.F[t])
            values, directions, *_ = modes(N[t], plant.H[t], t)
            values, M = np.maximum(values, 0.0), directions.T @ N[t] @ A[t]
            shared = a[t] ** 2 + np.vdot(G[t] @ correction, G[t])
            pulls = np.append(((M @ E) * M).sum(axis=1), shared)
            # `a` and `G` count as one more mode, of eigenvalue zero, whose gap is `tau`.
            gaps = spend(np.append(values, 0.0), np.abs(pulls), budget)
            M, variances, tau = M / gaps[:-1, None], 1 + values / gaps[:-1], gaps[-1]
            Ae, W = A[t] + directions @ M, (directions * variances) @ directions.T
            S = sym(Ae @ E @ Ae.T + W + plant.W0[t])
            steps.append((L, E, correction, tau, M, Ae, W))
        stacks = map(np.array, zip(*steps, strict=True))
        self.L, self.E, self.correction, self.tau, self.M, self.Ae, self.W = stacks
        self._last_error = S

    def _steer(self) -> None:
        """The regulator, and the second moments that give its cost."""
        plant, x, (Q, R, N) = self.plant, self.plant.n + 1, self._weights
        self.G, self.z = self.strategy.G / self.tau[:, None, None], padded(plant.E, 1, 0)
        self.z[:, -1, x - 1] = self.strategy.a / self.tau
        nominal = block([[plant.A, plant.B]])
        self.on_p = self.on_delta = nominal + plant.H @ self.strategy.D @ self.z
        if self.F is not None:
            self.on_delta = nominal + padded(plant.H @ self.G, 0, plant.m)
        A, B = np.split(self.on_p, [x], axis=2)
        self.P, self.K = riccati(A, B, Q, R, N, plant.terminal)
        A, B = np.split(self.on_delta, [x], axis=2)
        self.K_delta = feedback_gain(A, B, R, N, self.P[1:])

        played, fresh = (block([[np.eye(x)], [-K]]) for K in (self.K, self.K_delta))
        self._delta_moments = fresh @ self.correction @ fresh.mT
        closed, added = self.on_p @ played, self.on_delta @ self._delta_moments @ self.on_delta.mT
        Sigma = np.empty((plant.T + 1, x, x))
        Sigma[0] = np.outer(plant.x0, plant.x0)
        for t in range(plant.T):
            Sigma[t + 1] = closed[t] @ Sigma[t] @ closed[t].T + added[t]
        self._p_moments = played @ Sigma[:-1] @ played.mT
        running = inner(plant.weight, self._p_moments + self._delta_moments) + inner(Q, self.E)
        self.value = float(running.sum() + inner(plant.terminal, Sigma[-1] + self._last_error))

    def improved(self) -> Strategy:
        """The strategy that the derivatives of `value` call for.

        With `P_delta` and `P_e` the prices of `delta` and of `e`, budgets included:

            N = P_delta + (I - L C)' (P_e - P_delta) (I - L C)
            D = the polar factor of H' P+ E[p+ (z_p, a)']
        """
        plant, x, (Q, R, X) = self.plant, self.plant.n + 1, self._weights
        E1, tau = plant.E[..., :x], np.where(np.isfinite(self.tau), self.tau, 0.0)[:, None, None]
        (A, B), HP = np.split(self.on_delta, [x], axis=2), plant.H.mT @ self.P[1:]
        if self.F is None:
            P_delta, moments, G = self.P[:-1], self._p_moments + self._delta_moments, self.G
        else:
            P_delta = cost_to_go(A, B, Q, R, X, self.K_delta, self.P[1:])
            P_delta += tau * (self.F.mT @ self.F - self.G.mT @ self.G)
            moments, G = self._p_moments, HP @ (A - B @ self.K_delta)
        stage, passed = Q + tau * (E1.mT @ E1 - self.M.mT @ self.M), np.eye(x) - self.L @ plant.C
        N, F_v = np.array(self.P), np.empty(plant.V.shape)
        for t in reversed(range(plant.T)):
            P_e = stage[t] + self.Ae[t].T @ N[t + 1] @ self.Ae[t]
            N[t] = P_delta[t] + passed[t].T @ (P_e - P_delta[t]) @ passed[t]
            F_v[t] = self.L[t].T @ (P_e - P_delta[t]) @ self.L[t]

        gain, z = HP @ self.on_p @ moments, self.z.copy()
        z[:, -1, x - 1] = np.maximum(z[:, -1, x - 1], LEAST_PULL * np.sqrt(plant.rho))
        U, _, Vt = np.linalg.svd(gain @ z.mT, full_matrices=False)
        D = U @ Vt
        a = np.abs((D[..., -1] * gain[..., x - 1]).sum(axis=1))
        return Strategy(D, sym(N[1:]), a, G, N[0], F_v)


def best_lower_bound(plant: Augmented, limits: Limits) -> LowerBound:
    """The best that a damped sequence of strategies finds, starting from the nominal noise.

    It depends on the problem alone, so that a stored bound can be computed again.
    """
    E1, E2 = np.split(plant.E, [plant.n + 1], axis=2)
    U, singular, _ = np.linalg.svd(E2, full_matrices=False)
    reach = U * (singular > 0)[:, None, :]
    forms = [E1 - reach @ (reach.mT @ E1), *[None] * bool(E2.any())]
    return max((_ascend(plant, F, limits) for F in forms), key=lambda bound: bound.value)


def _ascend(plant: Augmented, F: Array | None, limits: Limits) -> LowerBound:
    T, n, q = plant.T, plant.n, plant.q
    shapes = (T, q, plant.E.shape[1] + 1), plant.A.shape, (T,), (T, q, n + 1)
    still = Strategy(*map(np.zeros, (*shapes, plant.X0.shape, plant.V.shape)))
    best = bound = LowerBound(plant, still, F)
    for _ in range(_PASSES):
        if limits.seconds_left <= 0:
            break
        try:
            pairs = zip(bound.strategy, bound.improved(), strict=True)
            damped = Strategy(*((X + Y) / 2 for X, Y in pairs))
            before, bound = bound.value, LowerBound(plant, damped, F)
        except (ProblemError, np.linalg.LinAlgError):
            break  # the adversary has made the cost overflow
        if not np.isfinite(bound.value):
            break
        best = max(best, bound, key=lambda bound: bound.value)
        if abs(bound.value - before) <= ASCENT_SETTLED * bound.value:
            break
    return best
