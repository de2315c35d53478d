"""The Kalman filter's covariances by a square-root sweep, with three library calls a step.

On small matrices the time goes into calling NumPy, and the plain recursion makes about twenty calls
a step. The sweep uses that `S+` is a Schur complement of the joint covariance of the innovation and
the next state, and that a Cholesky factorisation computes Schur complements:

    [C; A] S [C; A]' + diag(V, W)  =  [[Z, 0], [*, H+]] [[Z, 0], [*, H+]]'        S+ = H+ H+'

Here `Z` is the factor of the innovation's covariance, and `*` is not needed. So one factorisation
takes a factor `H` of `S` to a factor `H+` of `S+`.
"""

import numpy as np
from scipy.linalg.blas import dgemm, dsyrk
from scipy.linalg.lapack import dpotrf

from ..utils.linalg import Array, diagonal

# A squared pivot below this share of its diagonal entry has lost five digits to cancellation. The
# plain recursion subtracts nothing, so it is then the more accurate one.
SWEEP_PIVOT = 1e-5


def sweep_pays(n: int, p: int) -> bool:
    """Whether the calls that the sweep saves outweigh its extra arithmetic, as measured."""
    return n + p <= 50


def square_root_sweep(A: Array, C: Array, W: Array, V: Array, first: Array) -> Array | None:
    """The covariances `S_0 .. S_T` of `linear.kalman.kalman`, from `S_0 = first`.

    The result is `None` if the sweep does not pay, or if a pivot has lost too many digits, as one
    does where `S+` is singular.
    """
    steps, p, n = C.shape
    if not sweep_pays(n, p):
        return None
    maps = np.concatenate([C, A], axis=1)
    joint = np.zeros((steps, p + n, p + n))
    joint[:, :p, :p] = V
    joint[:, p:, p:] = W
    joint[0] += maps[0].dot(first).dot(maps[0].T)  # `first` may be singular, so it is not factored

    # LAPACK stores matrices by columns, so it can work in place on the transposes. Each `joint[t]`
    # thus becomes the transpose of its factor, and `factors[t]` that of `H+`.
    factors = joint[:, p:, p:]
    H = np.zeros((n, n))  # `joint[0]` contains the term of `S_0` already
    # The flags are named here and passed by position, as keywords would double the loop's time.
    transposed = lower = clean = in_place = 1
    for map_transposed, covariance, next_H in zip(maps.mT, joint.mT, factors.mT, strict=True):
        moved = dgemm(1.0, H, map_transposed, 0.0, None, transposed)  # ([C; A] H)'
        dsyrk(1.0, moved, 1.0, covariance, transposed, lower, in_place)  # adds moved' moved
        _, failed = dpotrf(covariance, lower, clean, in_place)
        if failed:
            return None
        H = next_H

    variances = np.einsum("tij,tij->tj", joint, joint)  # the diagonals before the factorisation
    if not (diagonal(joint) ** 2 > SWEEP_PIVOT * variances).all():
        return None
    return np.concatenate([first[None], factors.mT @ factors])
