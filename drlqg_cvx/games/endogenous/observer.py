"""The observer form of the `"guaranteed"` controller, one step at a time, and its true bound.

With weights that include `tau |z|^2`, `J = I - L C`, and `tilt` as in `tilt.py`:

    K = (R + B' tilt(P+) B)^-1 (B' tilt(P+) A + X')      P = Q + A' tilt(P+) (A - B K) - X K
    M = Q + A' tilt(Z+) A - P                            Z = P + J' M J
    x_hat = s + L (y - C s)      u = -K x_hat            s+ = (I - W P+ / tau)^-1 (A - B K) x_hat

`P` prices the state and `Z` the error of its prediction. A step costs at most

    price(Z+) + <Z+, W0> + <L' M L, V> + 2 tau rho.

Where the gradient in `L` vanishes, no controller of any order has a lower bound at these `tau`.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgesv

from ...controllers.controller import Controller
from ...linear.riccati import cost_to_go, feedback_gain
from ...utils.linalg import Array, block, deviations, outer, reciprocal, sym
from .augmented import Augmented
from .descent import Preconditioner
from .tilt import Inadmissible, Modes, tilt

# Of its other factor, which two good sensors leave nearly singular.
INNOVATION_DAMPING = 1e-12


class Feedback(NamedTuple):
    """The controller's step, if it knew the state.

    Attributes:
        A: `(I - W P+ / tau)^-1 A`, the plant as the adversary who faces `P+` leaves it.
        price: `Q + A' tilt(P+) A - P`: what not knowing the state costs at once.
        mean: The map from `x_hat` to the mean of `omega` that the controller expects.
    """

    P: Array
    K: Array
    A: Array
    price: Array
    mean: Array


def feedback(plant: Augmented, t: int, later: Array, tau: float) -> Feedback:
    """From `P+`, at a `tau` that is admissible for it."""
    (Q, R, X), A, B, H = plant.penalised(t, tau), plant.A[t], plant.B[t], plant.H[t]
    pull = H.T @ later
    gaps = -pull @ H
    gaps.flat[:: plant.q + 1] += tau
    _, _, mean, singular = dgesv(gaps, pull)  # NumPy's wrapper takes longer than the work
    if singular:
        raise Inadmissible(
            f"the worst-case cost is unbounded at step {t} for the multiplier {tau:g}, since "
            "tau I - H' P H is singular; shrink E1 and E2, or the radius"
        )
    tilted = later + pull.T @ mean
    K = feedback_gain(A, B, R, X, tilted)
    P, price = sym(cost_to_go(A, B, Q, R, X, K, tilted)), K.T @ (R + B.T @ tilted @ B) @ K
    return Feedback(P, K, A + H @ (mean @ A), price, mean @ (A - B @ K))


def error_weight(step: Feedback, excess: Array, mode: Modes, tau: float) -> Array:
    """`M`, from `Z+ - P+` and the modes of `Z+`, for as many states as those have.

    It is a sum of semidefinite terms. The rounding of a difference would leave directions of
    negative price, which a descent finds.
    """
    A, at_once = (X[: len(excess), : len(excess)] for X in (step.A, step.price))
    return at_once + A.T @ tilt(excess, mode, tau)[0] @ A


def certainty_equivalent(
    plant: Augmented, K: Array, shift: Array, L: Array, predictor: bool = False
) -> Controller:
    """`u = -K r` and `s+ = A x_hat + B u + shift r`, with `r = x_hat`; a predictor has `r = s`."""
    n, x_hat = plant.n, plant.filtered(L)
    acted_on = block([[np.eye(n + 1), np.zeros((n + 1, plant.p))]]) if predictor else x_hat
    return plant.estimator(
        -K @ acted_on,
        plant.A @ x_hat + (shift - plant.B @ K) @ acted_on,
        feedback_gain=K[..., :n],
        filter_gain=None if predictor else L[:, :n],
        predictor_gain=(plant.A @ L)[:, :n],
    )


def gain_scaling(M: Array, Y: Array, damping: float) -> Preconditioner:
    """Nearly the inverse of `2 M (x) Y`, the Hessian in `L`, where `Y = C S C' + V`."""
    left, right = _inverse(M, damping) / 2, _inverse(Y, INNOVATION_DAMPING)
    return lambda g: (left @ g.reshape(*M.shape[:-1], -1) @ right).ravel()


def _inverse(S: Array, damping: float) -> Array:
    """A definite stand-in for the inverse of `S`, in the units of its diagonal."""
    d = reciprocal(deviations(S))
    values, U = np.linalg.eigh(S * outer(d))
    U = d[..., :, None] * U
    return (U / (np.abs(values) + damping)[..., None, :]) @ U.mT
