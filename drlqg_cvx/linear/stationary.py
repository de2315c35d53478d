"""The algebraic Riccati equations: SciPy's solver, with its answer polished and checked."""

from itertools import accumulate

import numpy as np
import scipy.linalg

from .. import thresholds
from ..errors import ProblemError
from ..utils.linalg import Array, deviations, outer, reciprocal, spectral_radius, sym
from . import singular
from .lyapunov import stationary_lyapunov
from .recursions import cost_to_go, feedback_gain, filter_gain

# A mode closer to the unit circle cannot be told from one on it.
STABILITY_MARGIN = 1e-12

# A smaller share of the diagonal of `P` is the squared rounding of `K`.
COSTLESS_STATE = 1e-26


_NEWTON_STEPS = 60

_NO_SOLUTION = (
    "the algebraic Riccati equation has no stabilising solution that can be computed accurately. "
    "Weights or covariances that are singular, or far apart in size, can leave a mode within "
    f"{STABILITY_MARGIN:g} of the unit circle. Add a small term to the weights or "
    "covariances, or use a finite horizon. Unstable modes that nearly coincide need very high "
    "gains instead: for those, use a short horizon, or add sensors or inputs that tell them "
    "apart"
)


class NoStabilisingSolution(ProblemError):
    """An algebraic Riccati equation has failed. `modes.py` finds the mode that is to blame."""


def stationary_riccati(A: Array, B: Array, Q: Array, R: Array, N: Array) -> tuple[Array, Array]:
    """The stabilising solution `P` of the control equation, and its gain `K`."""
    solution = _stabilising(A, B, Q, R, N)
    if solution is None:
        raise NoStabilisingSolution(_NO_SOLUTION)
    return solution


def stationary_kalman(A: Array, C: Array, W: Array, V: Array) -> tuple[Array, Array]:
    """The stabilising solution `S` of the filter equation, and the filter gain `L`."""
    solution = _stabilising(A.T, C.T, W, V, np.zeros(C.T.shape))
    if solution is not None:
        S, exact = solution[0], singular.has_free_input(C.T[None], W[None], V[None], W)
        L = singular.filter_gain(C, V, S) if exact else filter_gain(C, V, S)
        if not exact or spectral_radius(A - A @ L @ C) < 1:
            return S, L
    raise NoStabilisingSolution(_NO_SOLUTION)


def _stabilising(A: Array, B: Array, Q: Array, R: Array, N: Array) -> tuple[Array, Array] | None:
    """Polish the first start that leads to a solution, by Newton's (Hewer's) method."""
    x, u = balancing(A, B, Q, R)
    balanced = A * x / x[:, None], B * u / x[:, None]
    weights = Q * outer(x), R * outer(u), N * np.outer(x, u)
    starts = (
        lambda: _scipy_gain(*balanced, *weights),
        # SciPy may fail for singular weights, and any stabilising gain will do as a start.
        lambda: _scipy_gain(*balanced, np.eye(len(Q)), np.eye(len(R)), 0 * N),
        # A quickly sampled plant may suit SciPy better in the units that it came in.
        lambda: _scipy_gain(A, B, Q, R, N) * x / u[:, None],
    )
    for start in starts:
        try:
            solution = _newton(*balanced, *weights, start())
        except (np.linalg.LinAlgError, ValueError):
            continue
        if solution is not None:
            P, K = solution
            return P / outer(x), K * u[:, None] / x
    return None


def _scipy_gain(A: Array, B: Array, Q: Array, R: Array, N: Array) -> Array:
    return feedback_gain(A, B, R, N, scipy.linalg.solve_discrete_are(A, B, Q, R, s=N))


def balancing(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    """Units for the states and the inputs, in which a state is as easy to reach as to see.

    The balanced data are the same whatever units they came in. Powers of two round nothing.
    """
    spread = np.abs(A) / (spectral_radius(np.abs(A)) or 1.0)

    def reached(first: Array, step: Array) -> Array:
        return np.max(list(accumulate(A, lambda x, _: step @ x, initial=first)), axis=0)

    seen = reached(deviations(Q), spread.T)
    u = reciprocal(np.hypot(deviations(R), seen @ np.abs(B)))
    moved = reached(np.abs(B) @ u, spread)
    x = np.where(moved * seen > 0, np.sqrt(moved * reciprocal(seen)), moved + reciprocal(seen))
    return np.ldexp(0.5, np.frexp(x)[1]), np.ldexp(0.5, np.frexp(u)[1])


def _newton(
    A: Array, B: Array, Q: Array, R: Array, N: Array, K: Array
) -> tuple[Array, Array] | None:
    improve = _free_step if singular.has_free_input(B[None], Q[None], R[None], Q) else _step
    margin, least, best = 1 - spectral_radius(A - B @ K), np.inf, None
    for _ in range(_NEWTON_STEPS):
        if not margin > STABILITY_MARGIN:
            break
        P, better = improve(A, B, Q, R, N, K)
        last, margin = margin, 1 - spectral_radius(A - B @ better)
        # A step lowers the cost by dK' (R + B' P B) dK, for about 1 / margin steps of the loop.
        change, K = better - K, better
        saving = (change * ((R + B.T @ P @ B) @ change)).sum(axis=0)
        size = np.hypot(deviations(P) @ (abs(A) + abs(B) @ abs(K)), deviations(Q)) ** 2
        error = (saving / np.where(size > 0, size, 1.0)).max() / last
        # On the way to a solution that does not stabilise, the margin halves at each step.
        if margin > 0.9 * last:
            if error <= thresholds.RICCATI_SETTLED:
                return P, K
            if error < least:
                least, best = error, (P, K)
    return best if least <= thresholds.RICCATI_USABLE else None


def _step(A: Array, B: Array, Q: Array, R: Array, N: Array, K: Array) -> tuple[Array, Array]:
    """The cost-to-go of a gain, and the best gain against that."""
    P = stationary_lyapunov(A - B @ K, sym(cost_to_go(A, B, Q, R, N, K, 0 * Q)))
    return P, feedback_gain(A, B, R, N, P)


def _free_step(A: Array, B: Array, Q: Array, R: Array, N: Array, K: Array) -> tuple[Array, Array]:
    """`_step` for a singular `R`. An input that changes no cost keeps its stabilising gain."""
    P = stationary_lyapunov(A - B @ K, singular.cost_to_go(A, B, Q, R, N, K, 0 * Q))
    P = singular.cost_to_go(A, B, Q, R, N, K, P)
    costly = P.diagonal() > COSTLESS_STATE * P.diagonal().max()
    P = P * np.outer(costly, costly)
    return P, K + singular.feedback_gain(A - B @ K, B, R, N - K.T @ R, P)
