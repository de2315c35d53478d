"""The algebraic equation `P = M + F' tilt(P) F` of an adversary who pays for its moves."""

from contextlib import suppress

import numpy as np

from ....errors import ProblemError
from ....linear.lyapunov import equilibrium, stationary_lyapunov
from ....thresholds import RICCATI_USABLE
from ....utils.linalg import EPS, Array, sym
from ..tilt import Inadmissible, Modes, modes, tilt

_DOUBLINGS = 45  # more would reach only modes that cannot be told from the unit circle


def tilted_lyapunov(F: Array, M: Array, H: Array, tau: float) -> Array:
    """The least solution, as the limit of ever longer horizons; each round doubles the horizon.

    So there is no wrong solution to be found: if the adversary's gain is unbounded over some
    horizon, or the loop under its moves does not settle, that is an error.
    """
    P, reach, identity = M, H @ H.T / tau, np.eye(len(F))
    for step in range(_DOUBLINGS):
        pull = reach @ P
        if not np.isfinite(pull).all():
            break
        # The trace bounds the largest eigenvalue, and mostly makes it needless to find that.
        if np.trace(pull) >= 1 and np.linalg.eigvals(pull).real.max() >= 1:
            break
        ahead, spread = np.hsplit(np.linalg.solve(identity - pull, np.hstack([F, reach])), 2)
        more = F.T @ P @ ahead
        P, reach, F = sym(P + more), sym(reach + F @ spread @ F.T), F @ ahead
        settled = 2**step > len(F) and (abs(more.diagonal()) <= EPS * abs(P.diagonal())).all()
        if settled and np.abs(F * F.T).sum() < RICCATI_USABLE:
            return P
    raise Inadmissible(f"tau = {tau:.6g} is not admissible: the adversary's gain is unbounded")


def polished(P: Array, F: Array, M: Array, H: Array, tau: float) -> Array:
    """Two of Newton's steps, since doubling loses digits with slow modes or high gains."""
    with suppress(ProblemError):
        for _ in range(2):
            mode = admitted(P, H, tau)
            move = tilt(P, mode, tau)[1] @ F
            P = stationary_lyapunov(F + mode.directions @ move, sym(M - tau * move.T @ move))
    return P


def admitted(P: Array, H: Array, tau: float) -> Modes:
    """The modes of `P`, if `tau` is above their threshold."""
    mode = modes(P, H, 0)
    if not tau > mode.threshold:
        raise Inadmissible(
            f"tau = {tau:.6g} is not admissible: it must exceed {mode.threshold:.6g}"
        )
    return mode


def with_constant(
    P: Array, F: Array, M: Array, H: Array, tau: float, one: int
) -> tuple[Array, float]:
    """The solution for a state whose entry `one` is always 1, from that for the other entries.

    The constant's own price grows by the same amount at each step, which comes beside it.
    """
    rest = np.delete(np.arange(len(F)), one)
    whole = np.insert(np.insert(P, one, 0.0, axis=0), one, 0.0, axis=1)
    mode = admitted(whole, H, tau)
    tilted, mean = tilt(whole, mode, tau)
    closed, first = F + mode.directions @ mean @ F, (M + F.T @ tilted @ F)[rest, one]
    whole[rest, one] = whole[one, rest] = equilibrium(closed[np.ix_(rest, rest)].T, first)
    return whole, float((M + F.T @ tilt(whole, mode, tau)[0] @ F)[one, one])
