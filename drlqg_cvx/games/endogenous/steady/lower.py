"""A lower bound on an infinite horizon, from the worst noise of a design.

Take the adversary that is the best response to a design, and *freeze* it: it keeps its own copy `r`
of the estimate of the state, which no input changes, and chooses the whitened noise as

    omega = push e + mean r + (an independent Gaussian noise),

where `e = x - x_hat` is the estimation error, `push` is the gain `SteadyObserver.push`, and `mean`
is the gain `Feedback.mean`. No input affects `e` either, so the adversary's divergence `KL` does
not depend on the controller.

Let `t` be any Lagrange multiplier, which may differ from the design's own. The best controller for
the cost plus `t (|z|^2 + 2 rho - 2 KL)` is an LQG controller. Without known means, its average
cost is

    h(t) = <Q(t), E> + <P2(t), [[D, D], [D, D]]> + t (2 rho - spent).

`Q(t)` is the weight of the state with `t |z|^2` included, and `P2(t)` is the LQR cost-to-go of the
pair `(x_hat, r)`. `spent` is the mean of `2 KL`. `E` is the covariance of `e`, and `D` that of the
correction that a measurement makes to both `x_hat` and `r`:

    x_hat+ = A x_hat + B u + H mean r + correction,        r+ = F r + correction.

An upper bound at the multiplier `t` is a maximum over all adversaries, so no controller has one
below `h(t)`. As a minimum of functions that are affine in `t`, `h` is concave. At the design's own
multiplier it equals the design's bound, if the design is optimal there.

For a servo, the filter and `e` include the bias. The input cancels the estimate of the bias, so
`x_hat`, `r`, `D` and `P2` are those of the plant without it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ....errors import ProblemError
from ....linear.lyapunov import equilibrium, stationary_lyapunov, stein
from ....linear.stationary import stationary_kalman, stationary_riccati
from ....utils.linalg import EPS, Array, eigenvalues, psd_solve, sym
from ..augmented import Augmented
from .design import SteadyObserver

# A lower bound gives away this share of the size of its terms, for rounding. It is a hundred times
# the rounding error of their sum, because each term comes from the solution of an equation.
ROUNDING_ALLOWANCE = 100 * EPS


class FrozenAdversary:
    """The worst noise of a design, as a distribution that no controller can influence.

    Args:
        design: The design.
        scale: A factor on the adversary's variances. Every factor gives a valid bound. The factor 0
            stands for the nominal process noise, with the design's worst measurement noise.

    Attributes:
        E: The covariance of the error of the Kalman filter for this noise.
        D: The covariance of that filter's correction.
        F: The transition matrix of the adversary's estimate `r`.
        r_covariance: The covariance of `r`.
        r_to_state: The map from `r`, minus its mean, to the next state.
        drive: The mean of the whole process noise, as it enters the state.
        spent: The mean of `2 KL`.
    """

    def __init__(self, design: SteadyObserver, scale: float) -> None:
        self.plant = plant = design.plant
        own = plant.without_bias
        n, C, H = own.n, plant.plain.C, own.plain.H
        if scale > 0:
            A, mean = design.A_error, design.control.without_bias.mean
            variances = scale * design.variances
        else:
            A = plant.plain.A
            mean = np.zeros((plant.q, n + 1))
            variances = np.ones(plant.q)

        S, L = stationary_kalman(A, C, design.process_covariance(variances), design.V)
        J = np.eye(plant.n) - L @ C
        self.E = J @ S @ J.T + L @ design.V @ L.T
        self.D = sym(L @ (C @ S @ C.T + design.V) @ L.T)[:n, :n]

        # `r` follows the design's own closed loop, driven by the corrections.
        closed = design.control.closed
        self.F = closed[:, :n]
        self.r_covariance = stationary_lyapunov(self.F.T, self.D)
        r_to_omega = mean[:, :n]
        self.r_to_state = H @ r_to_omega
        omega_mean = mean @ np.append(equilibrium(self.F, closed[:, n]), 1.0)
        self.drive = own.A[0, :n, n] + H @ omega_mean

        # `2 KL` is the squared length of the adversary's mean, plus what its variances spend. That
        # mean has three uncorrelated parts: one from `r`, a constant, and one from `e`.
        self.spent = np.vdot(r_to_omega @ self.r_covariance, r_to_omega) + omega_mean @ omega_mean
        if scale > 0:
            # A variance `v` spends `v - 1 - log v`, and this is how the scale changes that.
            from_scale = ((scale - 1) * design.variances - math.log(scale)).sum()
            divergence = design.divergence + from_scale
            self.spent += np.vdot(design.push @ self.E, design.push) + divergence

    def lower_bound(self, lqr: PenalisedLQR) -> float:
        """Compute `h(t)` at the multiplier of `lqr`, minus an allowance for rounding."""
        P, closed, B = lqr.P, lqr.closed, self.plant.without_bias.plain.B

        # No input affects `r`, so `P2` follows from the LQR solution block by block. Its first
        # block is `P`, and `cross` is its block between `x_hat` and `r`. With `G = r_to_state`,
        #     cross = closed' ahead,        ahead = P G + cross F.
        # `stein(A, B, Q)` solves `X = Q + A X B`.
        cross = stein(closed.T, self.F, closed.T @ P @ self.r_to_state)
        # Its block on `r` solves a Lyapunov equation, whose weight is what `r` would cost, minus
        # what the input saves by a feedforward from `r`:
        #     P_r = F' P_r F + sym(r_weight) - saved.
        # It is never solved, since `<P_r, D>` equals `<r_weight - saved, r_covariance>`.
        ahead = P @ self.r_to_state + cross @ self.F
        r_weight = self.r_to_state.T @ (ahead + cross @ self.F)
        saved = ahead.T @ B @ psd_solve(lqr.curvature, B.T @ ahead)

        # The known means add a linear term to the cost-to-go, and a constant feedforward. `costate`
        # is half the gradient of the cost-to-go at the state `drive`.
        costate = equilibrium(closed.T, P @ self.drive + lqr.linear_in_x)
        input_slope = costate @ B + lqr.linear_in_u

        terms = np.array(
            [
                # The estimation error, and the corrections.
                np.vdot(lqr.Q, self.E),
                np.vdot(P, self.D),
                2 * np.vdot(cross, self.D),
                np.vdot(r_weight, self.r_covariance),
                -np.vdot(saved, self.r_covariance),
                # The known means.
                self.drive @ (2 * costate - P @ self.drive),
                -input_slope @ psd_solve(lqr.curvature, input_slope[:, None])[:, 0],
                lqr.constant,
                # The budget.
                2 * lqr.t * self.plant.rho[0],
                -lqr.t * self.spent,
            ]
        )
        return float(terms.sum() - ROUNDING_ALLOWANCE * np.abs(terms).sum())


class PenalisedLQR(NamedTuple):
    """The LQR solution, with the gain `K`, for the stage cost plus `t |z|^2`.

    A target adds `2 linear_in_x' x + 2 linear_in_u' (u + K x) + constant` to the stage cost.

    Attributes:
        t: The Lagrange multiplier.
        Q: The weight of the state, with any bias. The other attributes are without it.
        P: The cost-to-go.
        closed: `A - B K`.
        curvature: `R + B' P B`, the weight of a deviation from the feedback.
    """

    t: float
    Q: Array
    P: Array
    closed: Array
    curvature: Array
    linear_in_x: Array
    linear_in_u: Array
    constant: float


def penalised_lqr(plant: Augmented, t: float) -> PenalisedLQR | None:
    """Solve the LQR problem at the multiplier `t`; `None` if it has no stabilising solution."""
    own = plant.without_bias
    n, A, B = own.n, own.plain.A, own.plain.B
    Q, R, N = own.penalised(0, t)
    try:
        P, K = stationary_riccati(A, B, Q[:n, :n], R, N[:n])
    except ProblemError:
        return None
    return PenalisedLQR(
        t,
        plant.penalised(0, t).Q[: plant.n, : plant.n],
        P,
        closed=A - B @ K,
        curvature=R + B.T @ P @ B,
        linear_in_x=Q[n, :n] - N[n] @ K,
        linear_in_u=N[n],
        constant=float(Q[n, n]),
    )


def resonates(design: SteadyObserver, lqr: PenalisedLQR | None) -> bool:
    """Tell whether a sinusoidal noise gains more than it pays at the multiplier of `lqr`.

    The controller is allowed to know the sinusoid in advance. The amplitude is free, so if it still
    gains, no controller has a finite bound at this multiplier or at a smaller one. The frequencies
    that are tried are those of the design's loop under its worst noise. Without an LQR solution,
    nothing is shown.
    """
    if lqr is None:
        return False
    own = design.plant.without_bias
    n, B, H = own.n, own.plain.B, own.plain.H
    frequencies = np.angle(eigenvalues(design.control.closed[:, :n]))
    phasors = np.exp(1j * frequencies)[:, None, None]

    # The costate for each frequency solves `p = P H + phasor closed' p`, here in balanced units.
    balanced, (unit, _) = scipy.linalg.matrix_balance(lqr.closed.T, permute=False, separate=True)
    unit = unit[:, None]
    p = unit * np.linalg.solve(np.eye(n) - phasors * balanced, lqr.P @ H / unit)

    # These are the terms that `lower_bound` has for a constant mean, as a Hermitian form in the
    # amplitude. The adversary pays `t` times the squared amplitude. `terms` has the shape
    # `(4, frequencies, q, q)`.
    saved = p.conj().mT @ B @ psd_solve(lqr.curvature, B.T) @ p
    terms = np.array(np.broadcast_arrays(H.T @ p, p.conj().mT @ H, -H.T @ lqr.P @ H, -saved))
    largest_gain = np.linalg.eigvalsh(terms.sum(axis=0))[:, -1]
    rounding = ROUNDING_ALLOWANCE * np.abs(terms).sum(axis=(0, 2, 3))
    return bool((largest_gain - rounding > lqr.t).any())
