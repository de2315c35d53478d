"""The algebraic equation for the cost-to-go of a loop whose adversary pays for its moves.

The loop is `x+ = F x + H omega`, with the stage cost `x' M x`. The adversary chooses `omega` and
pays `2 tau KL`, as in `tilt.py`. In the steady state its cost-to-go solves

    P = M + F' tilt(P) F,        tilt(P) = P (I - H H' P / tau)^-1.

This is a Lyapunov equation with a tilt, or equally the Riccati equation of the bounded real lemma.
It has several solutions, of which only the smallest is the cost-to-go.
"""

from contextlib import suppress

import numpy as np

from ....errors import ProblemError
from ....linear.lyapunov import equilibrium, stationary_lyapunov
from ....thresholds import RICCATI_USABLE
from ....utils.linalg import EPS, Array, sym
from ..tilt import Inadmissible, admissible_modes, tilt

# The cap on the doublings of the horizon. More would help only with modes so slow that they cannot
# be told from the unit circle.
DOUBLINGS = 45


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


def polished(P: Array, F: Array, M: Array, H: Array, tau: float) -> Array:
    """Refine a solution of `P = M + F' tilt(P) F` by two steps of Newton's method.

    Doubling loses digits with slow modes or high gains. Each of Newton's steps fixes the
    adversary's best response to `P`, and solves the Lyapunov equation of the loop under it. If a
    step fails, the last `P` is kept.
    """
    with suppress(ProblemError):
        for _ in range(2):
            mode = admissible_modes(P, H, tau)
            _, mean = tilt(P, mode, tau)
            move = mean @ F  # the map from `x` to the adversary's mean, for which it pays
            P = stationary_lyapunov(F + mode.directions @ move, sym(M - tau * move.T @ move))
    return P


def with_constant(
    P: Array, F: Array, M: Array, H: Array, tau: float, index: int
) -> tuple[Array, float]:
    """Extend a solution of `P = M + F' tilt(P) F` to a state with an entry that is always 1.

    That entry never decays, so its own cost-to-go has no steady state. It grows by the same amount
    at every step, which is the average cost of the known means, and is left at zero here.

    Args:
        P: The solution for the other entries of the state.
        F: The transition matrix of the whole state.
        M: The stage weight of the whole state.
        H: The map from `omega` to the whole state.
        tau: The Lagrange multiplier.
        index: The position of the constant in the state.

    Returns:
        The cost-to-go of the whole state, and the average cost of the known means.
    """
    others = np.delete(np.arange(len(F)), index)
    whole = np.insert(np.insert(P, index, 0.0, axis=0), index, 0.0, axis=1)
    mode = admissible_modes(whole, H, tau)
    tilted, mean = tilt(whole, mode, tau)
    # The constant's column is the linear term of the cost-to-go. It solves a linear equation, with
    # the transposed loop under the adversary's best response.
    closed = F + mode.directions @ mean @ F
    drive = (M + F.T @ tilted @ F)[others, index]
    linear = equilibrium(closed[np.ix_(others, others)].T, drive)
    whole[others, index] = whole[index, others] = linear
    # The noise does not move the constant, so the new column leaves the modes as they are.
    tilted, _ = tilt(whole, mode, tau)
    return whole, float((M + F.T @ tilted @ F)[index, index])
