"""`method="guaranteed"` on a finite horizon: minimise the observer's bound over `tau` and `L`.

The problem is not convex in `tau`, so the minimum is a local one; but every iterate is a bound.
"""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from ...controllers.controller import Controller
from ...errors import ProblemError
from ...thresholds import GAIN_DAMPING, START_SEARCH
from ...utils.linalg import Array, sym
from ...utils.runtime import Limits
from .augmented import Augmented, padded
from .descent import (
    Descent,
    Preconditioner,
    Slope,
    attempt,
    level_start,
    minimise,
    slope_in_sigma,
)
from .dlqg import best_design
from .linearized import kalman_gains
from .observer import certainty_equivalent, error_weight, feedback, gain_scaling
from .tilt import Rule, at_least, modes, overflow, price, relative, spread
from .upper import sigma_limit

# Longer strides lose a large set's minimum.
GAIN_RIDGES = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6

# Outweighs the rounding that a huge gain could draw from a singular price.
LEAST_RIDGE = 1e-14


_MOST, _STAGE = 3000, 300  # iterations: in all, and at each ridge but the last


class Observer:
    """The backward pass of `observer.py` from `P = Z = Q_T`, with `x0' P x0 + <Z, X0>` added.

    `M` may be singular, and where it is, a descent lets `L` grow until the least change of `tau`
    ruins the bound. A `ridge` adds that share to the diagonal of `M`, and so holds `L` near a
    Kalman gain. The value is then still a bound, only a larger one.

    Attributes:
        push: The maps from the estimation error to the adversary's mean, along `directions`.
    """

    def __init__(self, plant: Augmented, L: Array, rule: Rule, ridge: float = 0.0) -> None:
        self.ridge, self.raised = ridge, 1 + max(ridge, LEAST_RIDGE) * np.eye(plant.n + 1)
        self.plant, self.L, self.passed = plant, L, np.eye(plant.n + 1) - L @ plant.C
        P = Z = plant.terminal
        excess, steps = 0 * P, []
        for t in reversed(range(plant.T)):
            mode, J = modes(Z, plant.H[t], t), self.passed[t]
            tau = rule(t, mode.threshold)
            step = feedback(plant, t, P, tau)
            M = error_weight(step, excess, mode, tau) * self.raised
            steps.append((*mode[:3], tau, step.K, step.mean, Z, M))
            P, excess = step.P, sym(J.T @ M @ J)
            Z = P + excess
        stacks = list(map(np.array, zip(*reversed(steps), strict=True)))
        self.values, self.directions, self.threshold, self.tau = stacks[:4]
        self.K, self.mean, later, self.M = stacks[4:]
        gaps = self.tau[:, None] - self.values
        self.push = self.directions.mT @ later @ plant.A / gaps[..., None]
        F_v, n = L.mT @ self.M @ L, plant.n
        self.X0, self.V, slack = plant.worst(Z, F_v)
        value = plant.x0 @ P @ plant.x0 + np.vdot(Z[:n, :n], self.X0)
        value += np.vdot(F_v, self.V) + np.vdot(later, plant.W0)
        self.value = float(value + slack + price(self.values, self.tau) + 2 * self.tau @ plant.rho)
        if not math.isfinite(self.value):
            raise overflow(0)

    def controller(self) -> Controller:
        """The observer and its state feedback."""
        return certainty_equivalent(self.plant, self.K, self.plant.H @ self.mean, self.L)

    def slope(self) -> Slope:
        """The derivative in `(sigma, L)`, by the adjoint pass. In `L` it is `2 M (L Y - S C')`.

        `S` and `known`, the derivatives in `Z` and `P`, act as the second moments of the
        prediction's error and of the estimate. The threshold carries `tau` with it, as in `Bound`.
        """
        plant, L, J, x = self.plant, self.L, self.passed, self.plant.n + 1
        variances, spent = spread(self.values, self.tau)
        noise = (self.directions * variances[:, None]) @ self.directions.mT + plant.W0
        h = self.directions[..., -1:]
        drift = (self.tau / self.threshold)[:, None, None] * h @ h.mT
        A_error = plant.A + self.directions @ self.push
        A_known = plant.A - plant.B @ self.K + plant.H @ self.mean
        z_error, z_known = plant.E[..., :x], plant.E[..., :x] - plant.E[..., x:] @ self.K
        earned = z_error.mT @ z_error, z_known.mT @ z_known
        paid, leak = (self.push.mT @ self.push, self.mean.mT @ self.mean), L @ self.V @ L.mT

        budget, S = 2 * np.array(plant.rho), np.empty((plant.T + 1, x, x))
        S[0], predicted = padded(self.X0, 1, 1), np.outer(plant.x0, plant.x0)
        for t in range(plant.T):
            error = (J[t] @ S[t] @ J[t].T + leak[t]) * self.raised
            known = predicted + S[t] - error
            budget[t] += np.vdot(earned[0][t], error) + np.vdot(earned[1][t], known)
            spent[t] += np.vdot(paid[0][t], error) + np.vdot(paid[1][t], known)
            S[t + 1] = (
                A_error[t] @ error @ A_error[t].T + noise[t] + (budget[t] - spent[t]) * drift[t]
            )
            predicted = A_known[t] @ known @ A_known[t].T
        sigma = slope_in_sigma(self.tau - self.threshold, budget, budget - spent, self.value)
        seen, M, T = (S[:-1] @ plant.C.mT)[:, :-1], self.M[:, :-1, :-1], plant.T
        Y = plant.C[..., :-1] @ seen + self.V

        def preconditioner() -> Preconditioner:
            damping = max(10 * self.ridge, GAIN_DAMPING)
            in_sigma, in_L = sigma.preconditioner(), gain_scaling(M, Y, damping)
            return lambda g: np.concatenate([in_sigma(g[:T]), in_L(g[T:])])

        return Slope(np.append(sigma.gradient, 2 * M @ (L[:, :-1] @ Y - seen)), preconditioner)


def synthesise(plant: Augmented, tol: float, limits: Limits) -> Descent[Observer]:
    """Descend from the better of D-LQG and LQG, with less and less of a ridge."""
    start, most, T, done = _start(plant, limits), sigma_limit(plant), plant.T, 0

    def position(point: Observer) -> Array:
        return np.append(np.log(point.tau / point.threshold - 1), point.L[:, :-1])

    def evaluate(ridge: float, x: Array) -> Observer:
        L = padded(x[T:].reshape(T, plant.n, -1), 1, 0)
        return Observer(plant, L, relative(x[:T]), ridge)

    # A ridge raises the value by the share `effect * ridge`. One that adds a tenth misleads.
    least = GAIN_RIDGES[-1]
    raised = attempt(partial(evaluate, least), position(start))
    effect = (raised.value / start.value - 1) / least if raised and start.value else math.inf
    point, ridges = start, [ridge for ridge in GAIN_RIDGES if effect * ridge < 0.1] + [0.0]
    while ridges:
        ridge, stage = ridges.pop(0), Limits.until(limits)
        left = (limits.max_iterations or _MOST) - done
        stage.max_iterations, stage.progress = min(left, _STAGE) if ridge else left, limits.progress
        enough = max(tol, effect * ridge / 30) if ridge else tol
        x, ridged = position(point), partial(evaluate, ridge)
        point, stop, steps = minimise(ridged, Observer.slope, x, most, enough, stage)
        done += steps
        if ridges and (limit := limits.reached(done, _MOST)):
            stop, ridges = limit, []
        elif steps < _STAGE // 4 and len(ridges) > 1:
            del ridges[0]  # an easy problem can take a longer stride
        # The same tau stays admissible for a smaller ridge, and its bound falls.
        point = Observer(plant, point.L, at_least(point.tau, most), next(iter(ridges), 0.0))
    return Descent(min(point, start, key=lambda x: x.value), stop, done)


def _start(plant: Augmented, limits: Limits) -> Observer:
    starts, most, L = [], sigma_limit(plant), kalman_gains(plant, plant.H @ plant.H.mT)
    if limits.seconds_left > 0:
        # One multiplier for all steps may not exist, where one for each step always does.
        with suppress(ProblemError):
            design = best_design(plant, tol=START_SEARCH)
            rule = at_least(np.full(plant.T, design.tau), most)
            starts.append(Observer(plant, design.observer_gains, rule))
    try:
        sigma = level_start(lambda sigma: Observer(plant, L, relative(sigma)), most)
        starts.append(Observer(plant, L, relative(sigma)))
    except ProblemError:
        if not starts:
            raise
    return min(starts, key=lambda start: start.value)
