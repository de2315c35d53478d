"""`method="linearized"`: the paper's dynamic program, whose value is an estimate and no bound.

Its adversary sees only what the controller sees, and the effect of one step's noise on later
estimation errors is linearised about the nominal Kalman filter.
"""

import math
from typing import NamedTuple

import numpy as np

from ...controllers.controller import Controller
from ...linear.kalman import kalman
from ...linear.riccati import cost_to_go, feedback_gain
from ...thresholds import COARSE_SEARCH
from ...utils.linalg import Array, inner, sym
from ...utils.runtime import Limits, progress_bar
from .augmented import Augmented, padded
from .descent import MAX_ITERATIONS, Descent, Slope, level_start, minimise, search, slope_in_sigma
from .observer import certainty_equivalent
from .tilt import Modes, Rule, given, modes, overflow, price, relative, spread, tilt
from .upper import sigma_limit


class Step(NamedTuple):
    """One step of the backward pass.

    Attributes:
        P: The price of the state.
        N: The further price of the prediction error.
        rest: The part of the estimate that this step and the later ones add.
        tau: The multiplier.
        K: The feedback gain.
        mean: The map from the estimate to the worst mean, along `for_mean.directions`.
        for_mean: The modes of `P+`.
        for_spread: The modes of `P+ + N+`.
    """

    P: Array
    N: Array
    rest: float
    tau: float
    K: Array
    mean: Array
    for_mean: Modes
    for_spread: Modes


class Scheme:
    """The recursions of one problem.

    Args:
        plant: The data.
        predictor: Whether `u_t` uses only `y_0 .. y_{t-1}`, as the paper prints it.
        crude: Whether to linearise as if nothing were measured, as in the paper's Remark 1.
    """

    def __init__(self, plant: Augmented, predictor: bool = False, crude: bool = False) -> None:
        self.plant, self.predictor = plant, predictor
        self.L = np.zeros(plant.C.mT.shape) if crude else kalman_gains(plant, plant.H @ plant.H.mT)
        self.passed = np.eye(plant.n + 1) - self.L @ plant.C
        self.leak = self.L @ plant.V @ self.L.mT

    def step(self, t: int, later: Step | None, rule: Rule) -> Step:
        """With weights that include `tau |z|^2`, and `Pt = tilt(P+)`:

            K = (R + B' Pt B)^-1 (B' Pt A + X')      P = Q + A' Pt (A - B K) - X K
            S = Q + A' P+ A - P                      M = S + A' N+ A
            N = (I - L C)' M (I - L C)

        In predictor timing `S` is left out of `M`, and added to `N`.
        """
        plant, A, B = self.plant, self.plant.A[t], self.plant.B[t]
        P, N, rest = later[:3] if later else (plant.terminal, 0 * plant.terminal, 0.0)
        for_mean, for_spread = modes(P, plant.H[t], t), modes(P + N, plant.H[t], t)
        tau = rule(t, max(for_mean.threshold, for_spread.threshold))
        Q, R, X = plant.penalised(t, tau)
        tilted, mean = tilt(P, for_mean, tau)
        K = feedback_gain(A, B, R, X, tilted)
        now = sym(cost_to_go(A, B, Q, R, X, K, tilted))
        S = Q + A.T @ P @ A - now
        rest += np.vdot(P + N, plant.W0[t])
        M = A.T @ N @ A + (0 if self.predictor else S)
        N = sym(self.passed[t].T @ M @ self.passed[t] + (S if self.predictor else 0))
        rest += price(for_spread.values, tau) + np.vdot(M, self.leak[t]) + 2 * tau * plant.rho[t]
        return Step(now, N, rest, tau, K, mean @ (A - B @ K), for_mean, for_spread)


class Estimate:
    """The backward pass, and its value:

        x0' P_0 x0 + <P_0 + N_0, X0>
        + sum [price(P+ + N+) + <P+ + N+, W0> + <L' M L, V> + 2 tau rho]

    Args:
        scheme: The recursions.
        rule: Chooses the multipliers.
        tail: The last steps, if they are known from another pass.
    """

    def __init__(self, scheme: Scheme, rule: Rule, tail: tuple[Step, ...] = ()) -> None:
        plant, steps = scheme.plant, list(reversed(tail))
        for t in reversed(range(plant.T - len(tail))):
            steps.append(scheme.step(t, steps[-1] if steps else None, rule))
        self.scheme, self.steps = scheme, tuple(reversed(steps))
        P, N, rest = self.steps[0][:3]
        self.value = float(plant.x0 @ P @ plant.x0 + inner(P + N, plant.X0) + rest)
        self.tau = np.array([step.tau for step in self.steps])
        if not math.isfinite(self.value):
            raise overflow(0)

    def worst(self) -> tuple[Array, Array]:
        """The map from the estimate to the worst mean of `w`, and the worst covariance.

        mean = (tau W^-1 - P+)^-1 P+ (A - B K) x_hat      W* = (W^-1 - (P+ + N+) / tau)^-1
        """
        shift = np.array([step.for_mean.directions @ step.mean for step in self.steps])
        values, directions = (np.array([s.for_spread[i] for s in self.steps]) for i in (0, 1))
        return shift, (directions * spread(values, self.tau)[0][:, None]) @ directions.mT

    def controller(self) -> Controller:
        """`u = -K x_hat`, with the Kalman filter of the worst mean and covariance."""
        plant, K = self.scheme.plant, np.array([step.K for step in self.steps])
        shift, W = self.worst()
        return certainty_equivalent(plant, K, shift, kalman_gains(plant, W), self.scheme.predictor)

    def slope(self) -> Slope:
        """The derivative in `sigma`, by the adjoint pass.

        `Y` and `Z`, the derivatives in `P` and `N`, act as the second moments of the state and
        of the prediction error.
        """
        scheme, plant, (shift, W) = self.scheme, self.scheme.plant, self.worst()
        x, W = plant.n + 1, W + plant.W0
        Y, Z = np.outer(plant.x0, plant.x0) + plant.X0, plant.X0
        gap, budget, slack = np.empty((3, plant.T))
        for t, step in enumerate(self.steps):
            A, E1, E2 = plant.A[t], plant.E[t, :, :x], plant.E[t, :, x:]
            filtered = scheme.passed[t] @ Z @ scheme.passed[t].T + scheme.leak[t]
            error = Z if scheme.predictor else filtered
            known, z, closed = Y - error, E1 - E2 @ step.K, A - plant.B[t] @ step.K + shift[t]
            budget[t] = 2 * plant.rho[t] + np.vdot(z @ known, z) + np.vdot(E1 @ error, E1)
            spent = np.vdot(step.mean @ known, step.mean)
            slack[t] = budget[t] - spent - spread(step.for_spread.values, step.tau)[1]
            # The larger threshold carries tau with it.
            top = max(step.for_mean, step.for_spread, key=lambda mode: mode.threshold)
            h, gap[t] = top.directions[:, -1], step.tau - top.threshold
            drift = slack[t] * step.tau / top.threshold * np.outer(h, h)
            Y = closed @ known @ closed.T + A @ error @ A.T + W[t] + drift
            Z = A @ filtered @ A.T + W[t] + (drift if top is step.for_spread else 0)
        return slope_in_sigma(gap, budget, slack, self.value)


def kalman_gains(plant: Augmented, W: Array) -> Array:
    """The filter gains where `H omega` has the covariances `W`, both padded for the constant."""
    A, _, C, *_ = plant.problem.stages
    return padded(kalman(A, C, plant.X0[:-1, :-1], (W + plant.W0)[:, :-1, :-1], plant.V)[1], 1, 0)


def gradient_descent(scheme: Scheme, tol: float, limits: Limits) -> Descent[Estimate]:
    """Minimise the estimate over all of `tau` at once."""

    def evaluate(sigma: Array) -> Estimate:
        return Estimate(scheme, relative(sigma))

    most = sigma_limit(scheme.plant)
    return minimise(evaluate, Estimate.slope, level_start(evaluate, most), most, tol, limits)


def coordinate_descent(scheme: Scheme, tol: float, limits: Limits) -> Descent[Estimate]:
    """The paper's Algorithm 1: minimise over one `tau_t` at a time. An iteration is one sweep."""
    sigma = level_start(lambda sigma: Estimate(scheme, relative(sigma)), sigma_limit(scheme.plant))
    estimate, sweeps = Estimate(scheme, relative(sigma)), 0
    with progress_bar(limits.progress, "coordinate descent") as advance:
        while not (status := limits.reached(sweeps, MAX_ITERATIONS)):
            before, sweeps = estimate.value, sweeps + 1
            for t in range(scheme.plant.T):
                if limits.seconds_left <= 0:
                    return Descent(estimate, "time limit", sweeps)
                estimate = _best_along(estimate, t)
            advance(f"{estimate.value:.8g}")
            if before - estimate.value <= tol * abs(before):
                return Descent(estimate, "converged", sweeps)
    return Descent(estimate, status, sweeps)


def _best_along(estimate: Estimate, t: int) -> Estimate:
    def moved(tau_t: float) -> Estimate:
        tau = np.append(estimate.tau[:t], tau_t)
        return Estimate(estimate.scheme, given(tau), estimate.steps[t + 1 :])

    best = search(lambda tau_t: moved(tau_t).value, estimate.tau[t], factor=1.05, tol=COARSE_SEARCH)
    return estimate if best is None else moved(best)
