"""Riccati and Lyapunov recursions without a Python loop over time.

The maps `S -> W + A S (I + J S)^-1 A'` compose associatively (Sarkka and Garcia-Fernandez), so
neighbouring steps can be merged in batches, halving the horizon each time. That pays while the
matrices are small. A scan is less stable than the plain recursion, so callers test its result
against one step of that recursion (`agrees`), and fall back on the loop.
"""

import numpy as np

from .._linalg import Array, diagonal


def worthwhile(steps: int, n: int) -> bool:
    """Whether a scan beats a loop; the limits are measured."""
    return steps >= 16 and n <= 12


def riccati_scan(A: Array, W: Array, J: Array, first: Array) -> Array:
    """`S_0 .. S_T` of `S+ = W + A S (I + J S)^-1 A'`."""
    steps, identity = len(A), np.eye(A.shape[-1])
    S = np.empty((steps + 1, *first.shape))
    S[0] = first
    if steps > 1:
        A1, W1, J1 = A[:-1:2], W[:-1:2], J[:-1:2]
        A2, W2, J2 = A[1::2], W[1::2], J[1::2]
        X = np.linalg.inv(identity + W1 @ J2)
        XA = X @ A1
        S[::2] = riccati_scan(A2 @ XA, A2 @ X @ W1 @ A2.mT + W2, XA.mT @ J2 @ A1 + J1, first)
    A, W, J, even = A[::2], W[::2], J[::2], S[:-1:2]
    S[1::2] = W + A @ np.linalg.solve(identity + even @ J, even) @ A.mT
    return S


def lyapunov_scan(A: Array, W: Array, first: Array) -> Array:
    """`S_0 .. S_T` of `S+ = W + A S A'`."""
    S = np.empty((len(A) + 1, *first.shape))
    S[0] = first
    if len(A) > 1:
        A1, W1, A2, W2 = A[:-1:2], W[:-1:2], A[1::2], W[1::2]
        S[::2] = lyapunov_scan(A2 @ A1, A2 @ W1 @ A2.mT + W2, first)
    S[1::2] = W[::2] + A[::2] @ S[:-1:2] @ A[::2].mT
    return S


def agrees(S: Array, stepped: Array, tolerance: float) -> bool:
    """Whether `|S - stepped|_ij <= tolerance sqrt(S_ii S_jj)`, whatever each state's units."""
    unit = np.sqrt(tolerance * np.abs(diagonal(stepped)))
    within = np.abs(S - stepped) <= unit[..., :, None] * unit[..., None, :]
    return bool(within.all() and np.isfinite(unit).all())
