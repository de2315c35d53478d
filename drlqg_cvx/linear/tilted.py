"""The algebraic equation for the cost-to-go of a loop whose adversary pays for its moves.

The loop is `x+ = F x + H omega`, with the stage cost `x' M x`. The adversary chooses `omega` and
pays `tau |omega|^2`. In the steady state its cost-to-go solves

    P = M + F' tilt(P) F,        tilt(P) = P (I - H H' P / tau)^-1.

This is a Lyapunov equation with a tilt, or equally the Riccati equation of the bounded real lemma.
It has several solutions, of which only the smallest is the cost-to-go.
"""

import numpy as np

from ..errors import ProblemError
from ..thresholds import RICCATI_USABLE
from ..utils.linalg import EPS, Array, sym

# The cap on the doublings of the horizon. More would help only with modes so slow that they cannot
# be told from the unit circle.
DOUBLINGS = 45


class Inadmissible(ProblemError):
    """The adversary's gain is unbounded at a multiplier, or the cost overflows."""


def tilted_lyapunov(F: Array, M: Array, H: Array, tau: float) -> Array:
    """Solve `P = M + F' tilt(P) F` by the doubling algorithm.

    Each round joins two equal horizons into one of twice the length, so the result is the limit of
    the finite-horizon cost-to-go. Unlike a general Riccati solver, this cannot return one of the
    other solutions. It starts from `P = M` and `G = H H' / tau`, and a round replaces `P, G, F` by

        P + F' P (I - G P)^-1 F,        G + F (I - G P)^-1 G F',        F (I - G P)^-1 F.

    Raises:
        Inadmissible: If the adversary's gain is unbounded over some horizon, or the loop does not
            settle under its moves.
    """
    # For the horizon so far, `P` is the cost-to-go, `F` the transition under the adversary's moves,
    # and `reach`, or `G`, the Gramian of the states that it can reach, divided by `tau`.
    P = M
    reach = H @ H.T / tau
    identity = np.eye(len(F))
    for doubling in range(DOUBLINGS):
        coupling = reach @ P
        if not np.isfinite(coupling).all():
            break
        # The gain is unbounded if an eigenvalue reaches 1. None is negative, so the trace bounds
        # the largest, and mostly saves the work of finding it.
        if np.trace(coupling) >= 1 and np.linalg.eigvals(coupling).real.max() >= 1:
            break
        solved = np.linalg.solve(identity - coupling, np.hstack([F, reach]))
        tilted_F, tilted_reach = np.hsplit(solved, 2)
        increase = F.T @ P @ tilted_F
        P = sym(P + increase)
        reach = sym(reach + F @ tilted_reach @ F.T)
        F = F @ tilted_F

        # A state may need as many steps as there are states before it shows in the cost.
        long_enough = 2**doubling > len(F)
        settled = long_enough and (abs(increase.diagonal()) <= EPS * abs(P.diagonal())).all()
        # The transition must have died out too. The products `F_ij F_ji` measure that in a way
        # that does not depend on the units of the states.
        if settled and np.abs(F * F.T).sum() < RICCATI_USABLE:
            return P
    raise Inadmissible(f"tau = {tau:.6g} is not admissible: the adversary's gain is unbounded")
