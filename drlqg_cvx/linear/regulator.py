"""The part of the optimal controller that no covariance changes: `u = -K x_hat - k`.

By the separation principle, the best controller against any Gaussian noise applies the LQR feedback
to the Kalman filter's estimate `x_hat`. The feedback does not depend on the noise, so it is
computed once, before the game starts. What remains is an `Estimation` problem.
"""

from typing import NamedTuple

import numpy as np

from ..thresholds import GAIN_ERROR_WEIGHT
from ..utils.linalg import EPS, Array, matvec, whiten
from .costs import run_cost
from .estimation import Estimation
from .form import StandardForm
from .lyapunov import equilibrium
from .modes import Plant, no_feedback
from .riccati import solve_riccati
from .singular import curvature
from .stationary import NoStabilisingSolution, stationary_riccati


class Regulator(NamedTuple):
    """The optimal state feedback `u = -K x - k`, and its cost.

    Attributes:
        P: The cost-to-go `P_0 .. P_T`. On an infinite horizon `P_1` is the steady `P`, and `P_0` is
            zero, since an average cost does not depend on the initial state.
        K: The feedback gains, as a stack.
        k: The offsets that the known means and the targets call for, as a stack.
        mean_run_cost: The cost of the run in which every noise equals its mean.
        mean_rounding: About how much of `mean_run_cost` may be rounding.
    """

    P: Array
    K: Array
    k: Array
    mean_run_cost: float = 0.0
    mean_rounding: float = 0.0


def optimal_regulator(form: StandardForm) -> Regulator:
    """Solve Riccati's equation for the gains, and then add the offsets if any are needed."""
    P, K = _cost_to_go_and_gains(form)
    has_means = form.means.initial.any() or form.means.process.any()
    if not (has_means or form.cost.has_target):
        return Regulator(P, K, k=np.zeros(K.shape[:2]))

    # In the distances of `x` and `u` from their targets, the problem has no target. Instead, the
    # targets' own motion adds to the known mean of the noise.
    drive = form.drift + form.target_motion
    k = _offsets(form, P[1:], K, drive)
    cost, rounding = _mean_cost(form, P[1:], K, k, drive)
    # Back to `x` and `u` themselves, from `u - u_target = -K (x - x_target) - k`.
    k -= matvec(K, form.cost.x_target[:-1]) + form.cost.u_target
    return Regulator(P, K, k, cost, rounding)


def estimation_of(form: StandardForm, regulator: Regulator) -> Estimation:
    """The estimation problem that a regulator leaves.

    An input that misses the optimal one by `du` costs `du' (R + B' P+ B) du` more. An estimation
    error `e` causes `du = K e`, so its weight is `Theta = K' (R + B' P+ B) K`.
    """
    B, P, K = form.B, regulator.P, regulator.K
    return Estimation(
        form.A,
        form.C,
        form.stationary,
        noise_weight=P,
        error_weight=K.mT @ (form.cost.R + B.mT @ P[1:] @ B) @ K,
        constant=regulator.mean_run_cost,
        channel=form.channel,
        plant=Plant.of(form) if form.stationary else None,
    )


def _cost_to_go_and_gains(form: StandardForm) -> tuple[Array, Array]:
    """`P` and `K`, from the Riccati recursion or from the algebraic Riccati equation."""
    A, B, cost = form.A, form.B, form.cost
    if not form.stationary:
        return solve_riccati(A, B, cost.Q, cost.R, cost.N, cost.terminal)
    try:
        P, K = stationary_riccati(A[0], B[0], cost.Q[0], cost.R[0], cost.N[0])
    except NoStabilisingSolution as failure:
        raise no_feedback(Plant.of(form), failure) from None
    return np.array([np.zeros_like(P), P]), K[None]


def _offsets(form: StandardForm, P_next: Array, K: Array, drive: Array) -> Array:
    """The optimal `k` for `x+ = A x + B u + drive`.

    The cost-to-go gains a linear term, `x'P x + 2 p'x`. Backward from `p_T = 0`:

        h = P+ drive + p+        k = (R + B' P+ B)^-1 B' h
        p = (A - B K)' (h - P+ B k) + (K' R - N) k

    For exact gains the last line is `p = (A - B K)' h`. The longer form is the true cost of the
    computed `K` and `k`, so their errors do not build up.
    """
    B, R, N = form.B, form.cost.R, form.cost.N
    closed = form.A - B @ K
    # `inverse_root' inverse_root` is the inverse of `R + B' P+ B`. Where an input that costs
    # nothing makes that matrix singular, it is a generalised inverse.
    _, inverse_root = whiten(curvature(B, R, P_next))
    h = matvec(P_next, drive)  # the loop adds `p+` to this
    if form.stationary:  # solve `h = P drive + (A - B K)' h`
        h[0] = equilibrium(closed[0].T, h[0])
    k = np.empty(K.shape[:2])
    PB = P_next @ B
    coupling = K.mT @ R - N
    for t in reversed(range(form.steps)):
        k[t] = inverse_root[t] @ (h[t] @ B[t]) @ inverse_root[t]
        if t > 0:  # add `p_t`; a vector on the left, as in `h @ M`, gives `M' h`
            h[t - 1] += (h[t] - PB[t] @ k[t]) @ closed[t] + coupling[t] @ k[t]
    return k


def _mean_cost(
    form: StandardForm, P_next: Array, K: Array, k: Array, drive: Array
) -> tuple[float, float]:
    """The cost of the run without noise under `u = -K x - k`, and its rounding.

    The cost-to-go has a constant term that gives this too, but as a difference of large numbers.
    Adding up the run avoids that cancellation.
    """
    A, B, cost = form.A, form.B, form.cost
    closed = A - B @ K
    closed_drive = drive - matvec(B, k)
    x = np.empty(cost.x_target.shape)  # like `u` below, it is the distance from the target
    if form.stationary:
        x[0] = equilibrium(closed[0], closed_drive[0])
    else:
        x[0] = form.means.initial[0] - cost.x_target[0]
    for t in range(form.steps):
        x[t + 1] = closed[t] @ x[t] + closed_drive[t]
    u = -matvec(K, x[:-1]) - k

    # Rounding is proportional to `terms`: the sum of `x+' P+ x+ + u' R u` in absolute values, so
    # that nothing cancels. An error in the gains adds a small share of `|A| |x| + |B| |u|` to the
    # size of `x+`, even where that state itself has cancelled.
    step_terms = matvec(abs(A), abs(x[:-1])) + matvec(abs(B), abs(u))
    reached = abs(x[1:]) + GAIN_ERROR_WEIGHT * step_terms
    terms = np.vdot(reached, matvec(abs(P_next), reached))
    terms += np.vdot(abs(u), matvec(abs(cost.R), abs(u)))
    return run_cost(cost, x + cost.x_target, u + cost.u_target), EPS * float(terms)
