"""The Riccati recursion where inputs are free; transposed, the filter's where outputs are exact.

A free input can cancel a cost exactly, which leaves rounding in place of a zero in `P`. With no
`R` beside it, the next gain would divide by that rounding. So each product here is cleared of
what rounding alone could have put there.
"""

import numpy as np
from scipy.linalg import block_diag

from .._linalg import EPS, Array, cholesky, diagonal, matvec, psd_solve, sym


def has_free_input(B: Array, Q: Array, R: Array, terminal: Array) -> bool:
    """Whether some `R` is singular, or lost in the rounding of `R + B' P B`."""
    if not (B.strides[0] or R.strides[0]):  # views of one matrix each
        B, R = B[:1], R[:1]
    weights = np.maximum(diagonal(Q).max(axis=0), diagonal(terminal))
    rounding = EPS * (np.sqrt(np.abs(weights)) @ np.abs(B)) ** 2
    return cholesky(R - rounding[..., None] * np.eye(R.shape[-1])) is None


def curvature(B: Array, R: Array, P: Array) -> Array:
    """`R + B' P B`."""
    return R + _congruence(B, P, np.abs(B))


def feedback_gain(A: Array, B: Array, R: Array, N: Array, P: Array) -> Array:
    """`K = (R + B' P B)^+ (B' P A + N')`."""
    return psd_solve(curvature(B, R, P), B.mT @ P @ A + N.mT)


def cost_to_go(A: Array, B: Array, Q: Array, R: Array, N: Array, K: Array, P: Array) -> Array:
    """The cost of one step of `u = -K x`, followed by `x' P x`."""
    moves = np.vstack([np.eye(len(A)), -K, A - B @ K])  # x to (x, u, x+)
    size = np.abs(moves)
    # An error in K or in A - B K enters the cost squared, so it counts for less.
    size[-len(A) :] += 1e-4 * (np.abs(A) + np.abs(B) @ np.abs(K))
    return _congruence(moves, block_diag(np.block([[Q, N], [N.T, R]]), P), size)


def filter_gain(C: Array, V: Array, S: Array) -> Array:
    """`L = S C' (C S C' + V)^+`."""
    return psd_solve(curvature(C.mT, V, S), C @ S).mT


def next_covariance(A: Array, C: Array, W: Array, V: Array, L: Array, S: Array) -> Array:
    """The next prediction error's covariance under the gain `L`."""
    return cost_to_go(A.T, C.T, W, V, np.zeros(L.shape), (A @ L).T, S)


def _congruence(M: Array, S: Array, size: Array) -> Array:
    """`M' S M` for `S >= 0`, less what is rounding for an `M` of this entrywise `size`."""
    X, floor = sym(M.mT @ S @ M), 8 * max(M.shape[-2:]) * EPS
    if not np.isfinite(X).all():
        return X
    unit = matvec(size.mT, np.sqrt(np.abs(diagonal(S))))
    unit = np.where(diagonal(X) > floor * unit**2, unit, 0.0)
    inverse = np.divide(1.0, unit, out=np.zeros_like(unit), where=unit > 0)
    values, U = np.linalg.eigh(X * inverse[..., :, None] * inverse[..., None, :])
    H = unit[..., :, None] * U * np.sqrt(np.where(values > floor, values, 0.0))[..., None, :]
    return H @ H.mT
