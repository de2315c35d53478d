"""A lower bound that closes: a design's worst noise, frozen as a law, against every controller.

The frozen adversary keeps its own estimate `r` of the state, which no input changes, and plays
`omega = push e + mean r`. The best controller for the cost plus `t (|z|^2 + 2 rho - 2 KL)` is then
an LQG one, and its cost is

    h(t) = <Q(t), S - D> + <P2(t), [[D, D], [D, D]]> + t (2 rho - 2 E KL),

where `D` is the covariance of an estimate's correction, and `P2` the cost-to-go of `(x_hat, r)`.
No bound at the multiplier `t` is below `h(t)`. It is concave, and touches the design's own bound.
"""

from __future__ import annotations

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ....errors import ProblemError
from ....linear.lyapunov import equilibrium, stationary_lyapunov
from ....linear.stationary import stationary_kalman, stationary_riccati
from ....utils.linalg import EPS, Array, eigenvalues, psd_solve, sym
from ..augmented import Augmented
from .design import SteadyObserver

_ALLOWANCE = 100  # times the rounding of a sum of terms, each of which solves an equation


class Regulated(NamedTuple):
    """The LQR solution for the stage cost plus `t |z|^2`, whose weights are `Q` and `R`.

    Attributes:
        closed: `A - B K`.
        curvature: `R + B' P B`.
        aim: What a target adds to the stage cost: half the slopes in `x` under the feedback and in
            `u`, and a constant.
    """

    t: float
    Q: Array
    P: Array
    closed: Array
    curvature: Array
    aim: tuple[Array, Array, Array]


def regulated(plant: Augmented, t: float) -> Regulated | None:
    """`None` where there is no stabilising solution."""
    n, (Q, R, X) = plant.n, plant.penalised(0, t)
    A, B, Q, last = plant.A[0, :n, :n], plant.B[0, :n], Q[:n, :n], Q[n]
    with suppress(ProblemError):
        P, K = stationary_riccati(A, B, Q, R, X[:n])
        return Regulated(t, Q, P, A - B @ K, R + B.T @ P @ B, (last[:n] - X[n] @ K, X[n], last[n]))
    return None


class Law:
    """A design's worst noise, with the variances of `omega` times `scale`.

    The scale 0 stands for the nominal `w`, beside the design's worst `v`.
    """

    def __init__(self, design: SteadyObserver, scale: float) -> None:
        self.plant = plant = design.control.plant
        n, step, H, C = plant.n, design.control.step, plant.H[0, :-1], plant.C[0, :, :-1]
        moves, variances = scale > 0, design.variances
        A = design.A if moves else plant.A[0, :n, :n]
        W = design.covariance(scale * variances if moves else np.ones(plant.q))
        S, L = stationary_kalman(A, C, W, design.V)
        passed = np.eye(n) - L @ C
        self.E = passed @ S @ passed.T + L @ design.V @ L.T
        self.D = sym(L @ (C @ S @ C.T + design.V) @ L.T)
        closed, mean = design.control.F, step.mean * moves
        self.F, self.pull = closed[:, :n], H @ mean[:, :n]
        self.moment = stationary_lyapunov(self.F.T, self.D)
        level = mean @ np.append(equilibrium(self.F, closed[:, n]), 1.0)  # the mean of omega
        self.drive = plant.A[0, :n, n] + H @ level
        self.spent = np.vdot(mean[:, :n] @ self.moment, mean[:, :n]) + level @ level
        if moves:
            entropy = design.entropy + ((scale - 1) * variances - math.log(scale)).sum()
            self.spent += np.vdot(design.push @ self.E, design.push) + entropy

    def __call__(self, lqr: Regulated | None) -> float:
        """`h(t)`, less its rounding. Without a regulator, it is only known not to be negative."""
        if lqr is None:
            return -np.inf
        (t, Q, P, closed, curvature, (in_x, in_u, constant)), plant = lqr, self.plant
        B = plant.B[0, :-1]
        # `cross` prices `x_hat` against `r`, and the input answers `r` as it would a known mean.
        cross = _sylvester(closed.T, self.F, closed.T @ P @ self.pull)
        ahead = P @ self.pull + cross @ self.F
        saved = ahead.T @ B @ psd_solve(curvature, B.T @ ahead)
        coupled = self.pull.T @ (ahead + cross @ self.F)
        p = equilibrium(closed.T, P @ self.drive + in_x)
        slope = p @ B + in_u
        terms = np.array(
            [
                np.vdot(Q, self.E),
                np.vdot(P, self.D),
                2 * np.vdot(cross, self.D),
                np.vdot(coupled, self.moment),
                -np.vdot(saved, self.moment),
                self.drive @ (2 * p - P @ self.drive),
                -slope @ psd_solve(curvature, slope[:, None])[:, 0],
                constant,
                2 * t * plant.rho[0],
                -t * self.spent,
            ]
        )
        return float(terms.sum() - _ALLOWANCE * EPS * np.abs(terms).sum())


def resonates(design: SteadyObserver, lqr: Regulated | None) -> bool:
    """Whether a sinusoid gains more than it pays at `t`, even from a controller that foresees it.

    Its amplitude is free, so then no bound is finite at this `t`, or at a smaller one. The
    frequencies that are tried are those of the design's loop under its worst noise.
    """
    if lqr is None:
        return False
    (t, _, P, closed, curvature, _), plant = lqr, design.control.plant
    n, B, H = plant.n, plant.B[0, :-1], plant.H[0, :-1]
    z = np.exp(1j * np.angle(eigenvalues(design.control.F[:, :n])))[:, None, None]
    balanced, (unit, _) = scipy.linalg.matrix_balance(closed.T, permute=False, separate=True)
    p = unit[:, None] * np.linalg.solve(np.eye(n) - z * balanced, P @ H / unit[:, None])
    saved = p.conj().mT @ B @ psd_solve(curvature, B.T) @ p
    terms = np.array(np.broadcast_arrays(H.T @ p, p.conj().mT @ H, -H.T @ P @ H, -saved))
    rounding = _ALLOWANCE * EPS * np.abs(terms).sum(axis=(0, 2, 3))
    return bool((np.linalg.eigvalsh(terms.sum(axis=0))[:, -1] - rounding > t).any())


def _sylvester(left: Array, right: Array, M: Array) -> Array:
    """The solution of `X = M + left X right`, for two stable matrices, by doubling."""
    for step in range(60):
        more = left @ M @ right
        M, left, right = M + more, left @ left, right @ right
        if 2**step > len(M) and (np.abs(more) <= EPS * np.abs(M)).all():
            break
    return M
