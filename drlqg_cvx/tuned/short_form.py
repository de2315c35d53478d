"""The Kalman filter for many states, in the short form that most textbooks print.

On large matrices the time goes into arithmetic, and this form needs half that of Joseph's:

    Z Z' = C S C' + V        G = S C' Z'^-1        L = G Z^-1        S+ = A (S - G G') A' + W

Here `Z` is lower triangular, and `G` is not the plant's noise matrix.

This form subtracts, and so loses digits where a measurement is very accurate.
"""

import numpy as np
from scipy.linalg.blas import dgemm, dsymm, dsyrk, dtrsm
from scipy.linalg.lapack import dpotrf

from ..utils.linalg import Array, diagonal, sym
from .sweep import sweep_pays

# A difference below this share of its first term has lost four digits, and is not trusted.
SHORT_FILTER_PIVOT = 1e-4


def short_filter(
    A: Array, C: Array, W: Array, V: Array, first: Array
) -> tuple[Array, Array] | None:
    """The result of `linear.kalman.kalman`; `None` for few states, or if digits were lost."""
    steps, p, n = C.shape
    if sweep_pays(n, p):
        return None
    S = np.empty((steps + 1, n, n))
    L = np.empty((steps, n, p))
    S[0] = first
    for t in range(steps):
        # BLAS stores matrices by columns, so it takes the transposes without copying them. All
        # calls go to SciPy's BLAS, because its threads and NumPy's would compete for the cores.
        G = dgemm(1.0, S[t].T, C[t].T)  # `S C'`, until `dtrsm` turns it into `G`
        Z = dgemm(1.0, C[t].T, G, beta=1.0, c=V[t].T, trans_a=True)  # `C S C' + V`, until factored
        floor = SHORT_FILTER_PIVOT * Z.diagonal()
        _, failed = dpotrf(Z, lower=True, clean=False, overwrite_a=True)
        # Digits are lost in a small pivot, and in `S - G G'` if `V` is small beside `C S C'`.
        if failed or not (np.minimum(Z.diagonal() ** 2, diagonal(V[t])) > floor).all():
            return None
        dtrsm(1.0, Z, G, side=1, lower=True, trans_a=True, overwrite_b=True)
        # Solve `L Z = G`. With the measurements in reverse order, the substitution runs forward,
        # which is faster.
        L[t, :, ::-1] = dtrsm(1.0, Z[::-1, ::-1], G[:, ::-1], side=1)
        corrected = dsyrk(-1.0, G, beta=1.0, c=S[t].T, lower=True)  # the lower half of S - G G'
        if not (corrected.diagonal() >= SHORT_FILTER_PIVOT * S[t].diagonal()).all():
            return None
        moved = dsymm(1.0, corrected, A[t].T, lower=True)  # (S - G G') A'
        S[t + 1] = sym(dgemm(1.0, A[t].T, moved, beta=1.0, c=W[t].T, trans_a=True))
    return (S, L) if np.isfinite(S).all() else None
