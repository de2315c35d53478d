"""The Riccati and Lyapunov recursions as prefix scans, with no loop over time.

One step of either recursion is a map from one matrix to the next, and two such maps compose to a
third of the same kind (Sarkka and Garcia-Fernandez, "Temporal Parallelization of Bayesian
Smoothers", 2021). So all pairs of neighbouring steps can be merged in one NumPy call, which halves
the horizon. A horizon of `T` takes `log2 T` such rounds, in place of `T` turns of a Python loop.

Merged steps lose digits where the plant is badly scaled. So a result counts only if it `agrees`
with one plain step, taken from all its entries at once.
"""

import numpy as np

from ..utils.linalg import Array, cholesky, diagonal, outer, sym

# A scanned cost-to-go must match one plain step to this relative error, which is about as close
# as the plain recursion itself comes to the exact result.
RECURSION_ERROR = 1e-13


def scan_pays(steps: int, n: int) -> bool:
    """Whether a scan is faster than a loop: for few states and many steps, as measured."""
    return steps >= 100 * n and n <= 4


def riccati_scan(A: Array, C: Array, W: Array, V: Array, first: Array) -> Array | None:
    """The covariances `S_0 .. S_T` of `linear.kalman.kalman`, from `S_0 = first`.

    The result is `None` if the scan does not pay, or if it fails, as it does for a singular `V`.
    The caller must test any other result with `agrees`.
    """
    if not scan_pays(len(A), len(first)) or cholesky(V) is None:
        return None
    try:
        return sym(_riccati(A, W, C.mT @ np.linalg.solve(V, C), first))
    except np.linalg.LinAlgError:
        return None


def lyapunov_scan(A: Array, Q: Array, terminal: Array) -> Array | None:
    """The result of `linear.lyapunov.lyapunov`; `None` if the scan does not pay or is inexact."""
    if not scan_pays(len(A), len(terminal)):
        return None
    P = _lyapunov(A.mT[::-1], Q[::-1], terminal)[::-1]  # the scan runs forward in time
    return P if agrees(P[:-1], Q + A.mT @ P[1:] @ A) else None


def agrees(S: Array, stepped: Array, tolerance: float = RECURSION_ERROR) -> bool:
    """Whether `|S - stepped|_ij <= tolerance sqrt(S_ii S_jj)`, whatever the units are."""
    unit = np.sqrt(tolerance * np.abs(diagonal(stepped)))
    return bool((np.abs(S - stepped) <= outer(unit)).all() and np.isfinite(unit).all())


def _riccati(A: Array, W: Array, J: Array, first: Array) -> Array:
    """`S_0 .. S_T` of `S+ = W + A (I + S J)^-1 S A'`, where `J = C' V^-1 C` is the information."""
    identity = np.eye(len(first))
    S = np.empty((len(A) + 1, *first.shape))
    S[0] = first
    if len(A) > 1:
        # Merge each even step (1) with the odd step after it (2). That gives every second `S`.
        # With `X = (I + W1 J2)^-1`, the merged step has
        #     A = A2 X A1        W = A2 X W1 A2' + W2        J = A1' X' J2 A1 + J1
        A1, W1, J1 = (M[:-1:2] for M in (A, W, J))
        A2, W2, J2 = (M[1::2] for M in (A, W, J))
        X = np.linalg.inv(identity + W1 @ J2)
        XA = X @ A1
        S[::2] = _riccati(A2 @ XA, A2 @ X @ W1 @ A2.mT + W2, XA.mT @ J2 @ A1 + J1, first)
    # One plain step from each of those fills in the others.
    even = S[:-1:2]
    S[1::2] = W[::2] + A[::2] @ np.linalg.solve(identity + even @ J[::2], even) @ A[::2].mT
    return S


def _lyapunov(A: Array, W: Array, first: Array) -> Array:
    """`S_0 .. S_T` of `S+ = W + A S A'`. This is `_riccati` with `J = 0`."""
    S = np.empty((len(A) + 1, *first.shape))
    S[0] = first
    if len(A) > 1:
        A1, W1 = (X[:-1:2] for X in (A, W))
        A2, W2 = (X[1::2] for X in (A, W))
        S[::2] = _lyapunov(A2 @ A1, A2 @ W1 @ A2.mT + W2, first)
    S[1::2] = W[::2] + A[::2] @ S[:-1:2] @ A[::2].mT
    return S
