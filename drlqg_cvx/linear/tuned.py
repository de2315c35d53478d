"""Quicker ways through the Riccati and Lyapunov recursions than a step at a time in NumPy.

Each is less general or less stable than the plain recursion, so each tests its own result, and
the caller falls back on the plain one.
"""

import numpy as np
from scipy.linalg.blas import dgemm, dsymm, dsyrk, dtrsm
from scipy.linalg.lapack import dpotrf

from ..utils.linalg import Array, diagonal, outer, sym

# The square-root sweep gives way once a pivot has lost five digits.
SWEEP_PIVOT = 1e-5

# The short form of the filter, which subtracts, gives way at four.
SHORT_FILTER_PIVOT = 1e-4


UNTHREADED = 64
"""The largest matrices for which a loop may mix SciPy's LAPACK with NumPy's.

Each library has its own BLAS threads. On larger matrices they wake, and fight for the cores.
"""

FACTOR_ONCE = 8
"""From this size, a call to LAPACK for each matrix beats NumPy's two passes over a stack."""


def scan_pays(steps: int, n: int) -> bool:
    """Whether a prefix scan beats a loop; the limits are measured."""
    return steps >= 100 * n and n <= 4


def sweep_pays(n: int, p: int) -> bool:
    """Whether calls cost more than arithmetic, of which the sweep has more than the plain form."""
    return n + p <= 50


def stepping_pays(n: int) -> bool:
    """Whether whole stacks cost more in memory traffic than they save in calls."""
    return n >= 36


def square_root_sweep(
    A: Array, C: Array, W: Array, V: Array, N: Array | None, first: Array
) -> Array | None:
    """`S_0 .. S_T`, where `S+` is a Schur complement, with three library calls a step.

        [C; A] S [C; A]' + [[V, N'], [N, W]] = [[Hi, 0], [*, H+]] [[Hi, 0], [*, H+]]'

    So one Cholesky factorisation takes `H`, with `S = H H'`, to the next `H+`. The result is
    `None` if a pivot has lost more than five digits, as one does where `S+` is singular.
    """
    steps, p, n = C.shape
    maps = np.concatenate([C, A], axis=1)
    # LAPACK works in place on the transposes, which are in its own order; it reads one triangle.
    joint = np.zeros((steps, p + n, p + n))
    joint[:, :p, :p], joint[:, p:, p:] = V, W
    if N is not None:
        joint[:, :p, p:] = N.mT
    joint[0] += maps[0].dot(first).dot(maps[0].T)
    H, factors = np.zeros((n, n)), joint[:, p:, p:]
    for M, Z, following in zip(maps.mT, joint.mT, factors.mT, strict=True):
        dsyrk(1.0, dgemm(1.0, H, M, 0.0, None, 1), 1.0, Z, 1, 1, 1)  # Z += (H' M')' (H' M')
        if dpotrf(Z, 1, 1, 1)[1]:
            return None
        H = following
    if not (diagonal(joint) ** 2 > SWEEP_PIVOT * np.einsum("tij,tij->tj", joint, joint)).all():
        return None
    S = np.empty((steps + 1, n, n))
    S[0] = first
    np.matmul(factors.mT, factors, out=S[1:])
    return S


def short_filter(
    A: Array, C: Array, W: Array, V: Array, first: Array
) -> tuple[Array, Array] | None:
    """`S_0 .. S_T` and the gains, with half the arithmetic of Joseph's form, in SciPy's BLAS.

        Z Z' = C S C' + V      G = S C' Z'^-1      L = G Z^-1      S+ = A (S - G G') A' + W

    The result is `None` if a pivot of `Z`, or the difference, has lost more than four digits.
    """
    steps, p, n = C.shape
    S, L = np.empty((steps + 1, n, n)), np.empty((steps, n, p))
    pivots, innovations, errors = np.empty((steps, p)), np.empty((steps, p)), np.empty((steps, n))
    S[0] = first
    for t in range(steps):  # the transposes are in BLAS's own order, and so are not copied
        G = dgemm(1.0, S[t].T, C[t].T)
        Z = dgemm(1.0, C[t].T, G, 1.0, V[t].T, trans_a=True)
        innovations[t] = Z.diagonal()
        if dpotrf(Z, lower=True, clean=False, overwrite_a=True)[1]:
            return None
        dtrsm(1.0, Z, G, side=1, lower=True, trans_a=True, overwrite_b=True)
        # With the measurements in reverse, this substitution runs forward too, in half the time.
        L[t, :, ::-1] = dtrsm(1.0, Z[::-1, ::-1], G[:, ::-1], side=1)
        error = dsyrk(-1.0, G, 1.0, S[t].T, lower=True)
        pivots[t], errors[t] = Z.diagonal(), error.diagonal()
        moved = dsymm(1.0, error, A[t].T, lower=True)
        S[t + 1] = sym(dgemm(1.0, A[t].T, moved, 1.0, W[t].T, trans_a=True))
    sound = (np.minimum(pivots**2, diagonal(V)) > SHORT_FILTER_PIVOT * innovations).all()
    sound &= (errors >= SHORT_FILTER_PIVOT * diagonal(S[:-1])).all()
    return (S, L) if sound and np.isfinite(S).all() else None


def riccati_scan(A: Array, W: Array, J: Array, first: Array) -> Array:
    """`S_0 .. S_T` of `S+ = W + A S (I + J S)^-1 A'`, with no loop over time.

    These maps compose associatively (Sarkka and Garcia-Fernandez), so neighbouring steps merge
    in one batch, which halves the horizon. Test the result with `agrees`.
    """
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
    """`S_0 .. S_T` of `S+ = W + A S A'`: the scan with `J = 0`."""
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
    return bool((np.abs(S - stepped) <= outer(unit)).all() and np.isfinite(unit).all())
