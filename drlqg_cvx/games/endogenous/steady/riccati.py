"""Refine and extend a solution of the tilted Lyapunov equation of `linear/tilted.py`,

    P = M + F' tilt(P) F,        tilt(P) = P (I - H H' P / tau)^-1.

The loop is `x+ = F x + H omega`, with the stage cost `x' M x`. The adversary chooses `omega` and
pays `2 tau KL`, as in `tilt.py`.
"""

from contextlib import suppress

import numpy as np

from ....errors import ProblemError
from ....linear.lyapunov import equilibrium, stationary_lyapunov
from ....utils.linalg import Array, sym
from ..tilt import admissible_modes, tilt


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
