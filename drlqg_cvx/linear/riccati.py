"""The Riccati recursion of the linear-quadratic regulator (LQR), over a finite horizon.

For `x+ = A x + B u` and the stage cost `x'Q x + u'R u + 2 x'N u`, the minimum cost from the state
`x` at step `t` is `x' P_t x`, and the feedback `u = -K_t x` attains it. The recursion is dynamic
programming; see Bertsekas, "Dynamic Programming and Optimal Control", volume 1, or Anderson and
Moore, "Optimal Control: Linear Quadratic Methods".
"""

import numpy as np

from ..tuned.scan import agrees, riccati_scan
from ..tuned.settling import until_settled
from ..utils.linalg import Array, psd_solve, sym
from . import singular
from .overflow import require_finite


def riccati(
    A: Array, B: Array, Q: Array, R: Array, N: Array, terminal: Array
) -> tuple[Array, Array]:
    """The cost-to-go `P_0 .. P_T` and the gains `K_0 .. K_{T-1}`, backward from `P_T = terminal`:

    K = (R + B' P+ B)^-1 (B' P+ A + N')
    P = (A - B K)' P+ (A - B K) + Q + K' R K - N K - K' N'
    """
    steps, n, m = B.shape
    P = np.empty((steps + 1, n, n))
    K = np.empty((steps, m, n))
    P[-1] = terminal
    for t in reversed(range(steps)):
        K[t] = feedback_gain(A[t], B[t], R[t], N[t], P[t + 1])
        P[t] = cost_to_go(A[t], B[t], Q[t], R[t], N[t], K[t], P[t + 1])
    return sym(P), K  # `sym` removes the asymmetry that rounding has left


def feedback_gain(A: Array, B: Array, R: Array, N: Array, P: Array) -> Array:
    """The best gain `K = (R + B' P B)^-1 (B' P A + N')`, if the next state costs `x' P x`."""
    BP = B.mT @ P
    return psd_solve(R + BP @ B, BP @ A + N.mT)


def cost_to_go(A: Array, B: Array, Q: Array, R: Array, N: Array, K: Array, P: Array) -> Array:
    """The cost of one step of any feedback `u = -K x`, if the next state costs `x' P x`.

    For the best `K`, textbooks shorten this to `Q + A' P A - K' (R + B' P B) K`. That difference
    can come out indefinite. This form is the true cost of the computed `K`, so it cannot.
    """
    closed = A - B @ K
    cross = N @ K
    return closed.mT @ P @ closed + K.mT @ R @ K + Q - cross - cross.mT


def solve_riccati(
    A: Array, B: Array, Q: Array, R: Array, N: Array, terminal: Array
) -> tuple[Array, Array]:
    """The result of `riccati`, by the variant that suits the data. An overflow is refused."""
    if (found := _by_scan(A, B, Q, R, N, terminal)) is not None:
        return found
    if singular.can_cancel(A, B, Q, R, N, terminal):
        # An input that costs nothing can make `R + B' P B` singular, which needs more care.
        fault = "R is singular, and the optimal feedback is an unstable inverse of the plant"
        P, P_for_gains = singular.riccati(A, B, Q, R, N, terminal, fault)
        require_finite("the cost-to-go", P, backward=True)
        return P, singular.feedback_gain(A, B, R, N, P_for_gains[1:])
    P, K = until_settled(riccati, (A, B, Q, R, N), terminal)
    require_finite("the cost-to-go", P, backward=True)
    return P, K


def _by_scan(
    A: Array, B: Array, Q: Array, R: Array, N: Array, terminal: Array
) -> tuple[Array, Array] | None:
    """The result of `riccati` by the prefix scan; `None` if that does not apply or is inexact."""
    if N.any():
        return None
    # Backward in time, and with its matrices transposed, this is the Kalman filter's recursion.
    reversed_P = riccati_scan(A.mT[::-1], B.mT[::-1], Q[::-1], R[::-1], terminal)
    if reversed_P is None:
        return None
    P = reversed_P[::-1]
    K = feedback_gain(A, B, R, N, P[1:])
    return (P, K) if agrees(P[:-1], cost_to_go(A, B, Q, R, N, K, P[1:])) else None
