"""The best controller at one `tau`: the equations of `observer.py` in their steady state."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy.linalg

from ....controllers.controller import Controller
from ....errors import ProblemError
from ....linear.kalman import filter_gain
from ....linear.stationary import balancing
from ....thresholds import GAIN_DAMPING, RICCATI_SETTLED, START_SEARCH
from ....utils.linalg import Array, psd_factor, spectral_radius, sym
from ....utils.runtime import Limits
from ..augmented import Augmented, padded
from ..descent import Descent, Slope, minimise
from ..observer import certainty_equivalent, error_weight, feedback, gain_scaling
from ..tilt import Inadmissible, price, spread, tilt
from .riccati import admitted, tilted_lyapunov, with_constant

# A filter gain at one `tau` is good enough once it gains less.
GAIN_PROGRESS = 1e-9


_SENSORS = 10.0 ** -np.arange(0, 25, 3)
"""The shares of the sensor's noise for which an H-infinity filter is tried as a start."""

_FAILURES = ProblemError, np.linalg.LinAlgError, ValueError


class Control:
    """`P` and `K` at one `tau`, by Newton's method from a gain that keeps the adversary bounded.

    Attributes:
        step: What `observer.feedback` gives.
        constant: What the known means cost at each step.
        A: `(I - W P / tau)^-1 A`, the plant as the adversary who faces `P` leaves it.
        F: The closed loop under that adversary, from `(x, 1)`.
        root: A factor of `(W^-1 - P / tau)^-1`, that adversary's covariance.
    """

    def __init__(self, plant: Augmented, tau: float, K: Array) -> None:
        self.plant, self.tau, n, H = plant, tau, plant.n, plant.H[0]
        weight, last = plant.weight[0] + tau * plant.E[0].T @ plant.E[0], np.array(np.inf)
        for _ in range(30):
            played, F = np.vstack([np.eye(n + 1), -K]), plant.A[0] - plant.B[0] @ K
            M = played.T @ weight @ played
            if not spectral_radius(F[:n, :n]) < 1:
                raise Inadmissible("the feedback does not stabilise the plant")
            P = tilted_lyapunov(F[:n, :n], M[:n, :n], H[:n], tau)
            self.P, self.constant = with_constant(P, F, M, H, tau, n)
            self.step = feedback(plant, 0, self.P, tau)
            sizes, settled = np.append(P.diagonal(), self.constant), RICCATI_SETTLED**0.5
            if (sizes >= last * (1 - settled)).all():  # the next step would square that
                break
            K, last = self.step.K, sizes
        mode = admitted(self.P, H, tau)
        self.A = self.step.A[:n, :n]
        self.F = (plant.A[0] - plant.B[0] @ self.step.K + H @ self.step.mean)[:n]
        self.root = (mode.directions * np.sqrt(spread(mode.values, tau)[0]))[:n]


class SteadyObserver:
    """The filter gain `L` beside a `Control`, and their bound if `v` had a `share` of its variance.

    Attributes:
        push: The map from the estimation error to the mean of `omega`.
        A: The plant as the adversary leaves it for the estimation error.
        variances: Those of the adversary's own noise, along `directions`.
        entropy: Their `2 KL`.
    """

    def __init__(self, control: Control, L: Array, share: float = 1.0) -> None:
        plant, tau, n = control.plant, control.tau, control.plant.n
        self.control, self.L, self.tau = control, L, tau
        self.passed = J = np.eye(n) - L @ plant.C[0, :, :n]
        A, H, at_once = plant.A[0, :n, :n], plant.H[0, :n], control.step.price[:n, :n]
        if not (np.isfinite(L).all() and spectral_radius(control.A @ J) < 1):
            raise Inadmissible("the filter is unstable")
        excess = tilted_lyapunov(control.A @ J, J.T @ at_once @ J, control.root, tau)
        Z = control.P[:n, :n] + excess
        mode = admitted(Z, H, tau)
        mean, self.directions = tilt(Z, mode, tau)[1], mode.directions
        self.variances, self.entropy = spread(mode.values, tau)
        self.M = sym(error_weight(control.step, excess, mode, tau))
        self.push, self.A = mode.rotation @ mean @ A, A + mode.directions @ mean @ A
        F_v = (L.T @ self.M @ L)[None]
        _, (V,), slack = plant.worst(0 * Z, F_v)
        self.V = share * V
        noise = np.vdot(F_v, self.V) + share * slack + np.vdot(Z, plant.W0[0, :n, :n])
        self.value = float(
            noise + price(mode.values, tau) + control.constant + 2 * tau * plant.rho[0]
        )

    def covariance(self, variances: Array) -> Array:
        """Of the noise that the known channels and an adversary with these variances add."""
        known = self.control.plant.W0[0, :-1, :-1]
        return (self.directions * variances) @ self.directions.T + known

    def controller(self) -> Controller:
        """The observer and its state feedback."""
        plant, step = self.control.plant, self.control.step
        L = padded(self.L, 1, 0)[None]
        return certainty_equivalent(plant, step.K[None], plant.H @ step.mean, L)

    def slope(self) -> Slope:
        """`2 M (L Y - S C')`, where `S` is the covariance of the prediction's error."""
        C, leak = self.control.plant.C[0, :, :-1], self.A @ self.L
        S = _series(
            (self.A @ self.passed).T, leak @ self.V @ leak.T + self.covariance(self.variances)
        )
        Y = C @ S @ C.T + self.V
        gradient = 2 * self.M @ (self.L @ Y - S @ C.T)
        return Slope(gradient.ravel(), lambda: gain_scaling(self.M, Y, GAIN_DAMPING))


def _series(F: Array, M: Array) -> Array:
    """`M + F' M F + ...`, which is the equation of an adversary who has no move."""
    return tilted_lyapunov(F, M, np.zeros((len(F), 1)), 1.0)


def design_at(
    plant: Augmented, tau: float, near: SteadyObserver | None, limits: Limits | None
) -> SteadyObserver | None:
    """The best observer at `tau`, or `None` if none was found. Without `limits`, just any."""
    for K in _feedback_starts(plant, tau, near):
        try:
            control = Control(plant, tau, K)
            break
        except _FAILURES:
            continue
    else:
        return None

    found: list[SteadyObserver] = []
    for L, share in _filter_starts(control, near):
        with suppress(*_FAILURES):
            start = SteadyObserver(control, L)
            if limits is None:
                return start
            point, status, _ = _descend(start, share, limits)
            found.append(point)
            if status != "stalled" or len(found) > 1:  # a stall earns one more start
                break
    return min(found, key=lambda design: design.value, default=None)


def _descend(point: SteadyObserver, share: float, limits: Limits) -> Descent[SteadyObserver]:
    """Minimise over `L`, while the sensor's noise grows from the share that the start was made for.

    With all of it at once, the descent would run into the edge of the admissible gains, and creep.
    """
    control, shape = point.control, point.L.shape
    for stage in _SENSORS[share <= _SENSORS][::-1]:

        def evaluate(x: Array, stage: float = stage) -> SteadyObserver:
            return SteadyObserver(control, x.reshape(shape), stage)

        tol = GAIN_PROGRESS if stage == 1 else START_SEARCH
        x, no_sigma = point.L.ravel(), np.zeros(0)
        descent = minimise(evaluate, SteadyObserver.slope, x, no_sigma, tol, limits)
        point = descent.point
    return descent


def _feedback_starts(plant: Augmented, tau: float, near: SteadyObserver | None) -> Iterator[Array]:
    """A neighbour's gain, then that of SciPy's Riccati solver, whose answer may be a wrong one."""
    if near is not None:
        yield near.control.step.K
    n, (Q, R, X) = plant.n, plant.penalised(0, tau)
    A, B, H = plant.A[0, :n, :n], plant.B[0, :n], plant.H[0, :n]
    if (P := _game_riccati(A, B, H / math.sqrt(tau), Q[:n, :n], R, X[:n])) is not None:
        try:
            yield feedback(plant, 0, padded(P, 1, 1), tau).K
        except _FAILURES:
            return


def _filter_starts(control: Control, near: SteadyObserver | None) -> Iterator[tuple[Array, float]]:
    """A neighbour's gain, then H-infinity filters that trust the sensor more and more."""
    if near is not None:
        yield near.L, 1.0
    plant, n = control.plant, control.plant.n
    C, V, W0 = plant.C[0, :, :n], plant.sources[1].typical[0], plant.W0[0, :n, :n]
    costly = psd_factor(control.step.price[:n, :n] / control.tau)
    for share in _SENSORS:
        W = control.root @ control.root.T + share * W0
        if (S := _game_riccati(control.A.T, C.T, costly, W, share * V, 0 * C.T)) is not None:
            yield filter_gain(C, share * V, S), share


def _game_riccati(A: Array, B: Array, H: Array, Q: Array, R: Array, X: Array) -> Array | None:
    """SciPy's solution for a player with `B` and `R`, against one with `H` and the weight -1."""
    x, u = balancing(A, B, Q, R)
    inputs, weight = (
        np.hstack([B * u, H]) / x[:, None],
        scipy.linalg.block_diag(R * np.outer(u, u), -np.eye(H.shape[1])),
    )
    cross, both = padded(X * np.outer(x, u), 0, H.shape[1]), np.outer(x, x)
    try:
        return (
            scipy.linalg.solve_discrete_are(
                A * x / x[:, None], inputs, sym(Q * both), sym(weight), s=cross
            )
            / both
        )
    except _FAILURES:
        return None
