"""The Riccati recursion where inputs are free; transposed, the filter's where outputs are exact.

A free input can cancel a cost exactly, which leaves rounding in place of a zero in `P`. With no
`R` beside it, the next gain would divide by that rounding. So each product here is cleared of
what rounding alone could have put there. Many gains are then optimal, and some of them are
unstable; a slightly raised `P` picks a stable one.
"""

import numpy as np

from ..errors import ProblemError
from ..thresholds import GAIN_ERROR_WEIGHT
from ..utils.linalg import (
    EPS,
    Array,
    cholesky,
    deviations,
    diagonal,
    matvec,
    psd_solve,
    reciprocal,
    sym,
)

# Raising `P` by this picks a stable gain among the optimal ones of a free input.
TIE_BREAK = 1e-12

# If the raised `P` drifts further from `P`, its gains are not optimal.
TIE_BREAK_DRIFT = 1e-8

# A loop that multiplies a squared error by more leaves five digits.
UNSTABLE_INVERSE = 1e22


def has_free_input(B: Array, Q: Array, R: Array, terminal: Array) -> bool:
    """Whether some `R` is singular, or lost in the rounding of `R + B' P B`."""
    if not (B.strides[0] or R.strides[0]):  # views of one matrix each
        B, R = B[:1], R[:1]
    weights = np.maximum(diagonal(Q).max(axis=0), diagonal(terminal))
    rounding = EPS * (np.sqrt(np.abs(weights)) @ np.abs(B)) ** 2
    return cholesky(R - rounding[..., None] * np.eye(R.shape[-1])) is None


def can_cancel(A: Array, B: Array, Q: Array, R: Array, N: Array, terminal: Array) -> bool:
    """Whether `P` may be singular beside a singular `R`. If not, the plain recursion is safe."""
    return has_free_input(B, Q, R, terminal) and bool(N.any() or has_free_input(A, Q, Q, terminal))


def riccati(
    A: Array, B: Array, Q: Array, R: Array, N: Array, terminal: Array, fault: str
) -> tuple[Array, Array]:
    """`P_0 .. P_T`, and the version of it to take the gains from. `fault` opens a refusal."""
    P, raised = np.empty((2, len(A) + 1, *terminal.shape))
    P[-1], raised[-1] = terminal, terminal + TIE_BREAK * np.diag(terminal.diagonal())
    K, agree = np.empty(B.mT.shape), True
    for t in reversed(range(len(A))):
        K[t] = feedback_gain(A[t], B[t], R[t], N[t], P[t + 1])
        P[t] = cost_to_go(A[t], B[t], Q[t], R[t], N[t], K[t], P[t + 1])
        if agree:
            stable = feedback_gain(A[t], B[t], R[t], N[t], raised[t + 1])
            moves, weight, size = _stage(A[t], B[t], Q[t], R[t], N[t], stable, raised[t + 1])
            terms = _unit(weight, size) ** 2
            raised[t] = sym(moves.T @ weight @ moves) + TIE_BREAK * np.diag(terms)
            agree = (diagonal(raised[t] - P[t]) <= TIE_BREAK_DRIFT * terms).all()
    if agree:
        return P, raised
    if np.isfinite(P).all() and _growth(A - B @ K, P) > UNSTABLE_INVERSE:
        raise ProblemError(
            f"{fault}, which multiplies rounding errors by more than 1e11 over this horizon. Add a "
            "small term to it, such as 1e-6 of the others, or shorten the horizon"
        )
    return P, P


def curvature(B: Array, R: Array, P: Array) -> Array:
    """`R + B' P B`."""
    return R + _congruence(B, P, np.abs(B))


def feedback_gain(A: Array, B: Array, R: Array, N: Array, P: Array) -> Array:
    """`K = (R + B' P B)^+ (B' P A + N')`."""
    return psd_solve(curvature(B, R, P), B.mT @ P @ A + N.mT)


def cost_to_go(A: Array, B: Array, Q: Array, R: Array, N: Array, K: Array, P: Array) -> Array:
    """The cost of one step of `u = -K x`, followed by `x' P x`."""
    return _congruence(*_stage(A, B, Q, R, N, K, P))


def filter_gain(C: Array, V: Array, S: Array) -> Array:
    """`L = S C' (C S C' + V)^+`."""
    return psd_solve(curvature(C.mT, V, S), C @ S).mT


def _stage(
    A: Array, B: Array, Q: Array, R: Array, N: Array, K: Array, P: Array
) -> tuple[Array, Array, Array]:
    """The map from `x` to `(x, u, x+)`, the weight on those, and the size of the map's entries."""
    n, m = B.shape
    moves, weight = np.vstack([np.eye(n), -K, A - B @ K]), np.zeros((2 * n + m, 2 * n + m))
    x, u, later = slice(n), slice(n, -n), slice(-n, None)
    weight[x, x], weight[x, u], weight[u, x], weight[u, u], weight[later, later] = Q, N, N.T, R, P
    size = np.abs(moves)
    size[later] += GAIN_ERROR_WEIGHT * (np.abs(A) + np.abs(B) @ np.abs(K))
    return moves, weight, size


def _unit(S: Array, size: Array) -> Array:
    """The root of the diagonal of `M' S M` if nothing cancelled, for an `M` of this `size`."""
    return matvec(size.mT, deviations(S))


def _growth(closed: Array, P: Array) -> float:
    """The most that the loop multiplies a squared error by, in the states that have a cost."""
    weights = diagonal(P).max(axis=0)
    D, most, costly = np.diag(weights), 1.0, weights > 0
    for M in closed[::-1]:
        D = M.T @ D @ M + np.diag(weights)
        most = max(most, (D.diagonal()[costly] / weights[costly]).max(initial=0.0))
    return most


def _congruence(M: Array, S: Array, size: Array) -> Array:
    """`M' S M` for `S >= 0`, less what is rounding for an `M` of this entrywise `size`."""
    X, floor = sym(M.mT @ S @ M), 8 * max(M.shape[-2:]) * EPS
    if not np.isfinite(X).all():
        return X
    unit = _unit(S, size)
    unit = np.where(diagonal(X) > floor * unit**2, unit, 0.0)
    inverse = reciprocal(unit)
    values, U = np.linalg.eigh(X * inverse[..., :, None] * inverse[..., None, :])
    H = unit[..., :, None] * U * np.sqrt(np.where(values > floor, values, 0.0))[..., None, :]
    return H @ H.mT
