"""The KL ball's best response in many dimensions, where a spectrum costs most of the time.

The member is `X = (I - s Y)^-1` for the whitened sensitivity `Y`, with `s = 2 / tau`. The loops
work in place on transposes, which are in LAPACK's own order, and pass their options by position,
which is quicker.
"""

import numpy as np
from scipy.linalg.blas import dtbsv, dtrmm, dtrsm
from scipy.linalg.lapack import dpotrf, dpttrf, dsytrd

from ..thresholds import EIGENVALUE_ROUNDING, MODERATE_GROWTH, SECULAR_RESIDUAL, SERIES_BUDGET
from ..utils.linalg import Array, pieces

_PANEL = 8  # columns in a block of the reduction to a tridiagonal
_MOST_STEPS = 40


def tridiagonal_pays(count: int, d: int) -> bool:
    """Whether `multiplier` beats the eigenvalues; the limits are measured."""
    return d >= 16 and count * d * d >= 30_000


def whitened(H: Array, F: Array) -> Array:
    """`Y = H' F H` for a lower triangular `H`."""
    H, F = np.broadcast_arrays(H, F)
    Y = np.empty(F.shape)
    for H_t, F_t, Y_t in zip(H.mT, F.mT, Y.mT, strict=True):
        Y_t[:] = F_t
        dtrmm(1.0, H_t, Y_t, 0, 0, 0, 0, 1)
        dtrmm(1.0, H_t, Y_t, 1, 0, 1, 0, 1)
    return Y


def tilted(H: Array, Y: Array, tau: Array) -> Array | None:
    """`H X H'` in the place of `Y`. It is accurate while `X` is moderate.

    The result is `None`, and `Y` is lost, if `I - s Y` has no Cholesky factor.
    """
    for part in pieces(Y):
        shifted = Y[part] * (-2 / tau[part])[:, None, None]
        np.einsum("tii->ti", shifted)[:] += 1
        Y[part] = (H[part] if H.ndim > 2 else H).mT
        for Z, G in zip(shifted.mT, Y[part].mT, strict=True):
            _, failed = dpotrf(Z, 1, 0, 1)
            if failed:
                return None
            dtrsm(1.0, Z, G, 1, 1, 1, 0, 1)  # G = H Z'^-1
    for part in pieces(Y):  # apart, since NumPy's and SciPy's threads fight if they take turns
        Y[part] = Y[part].mT @ Y[part]
    return Y


def multiplier(Y: Array, budget: Array) -> tuple[Array, Array] | None:
    """The `tau` at which `tr X - log det X - d` is the budget, and `log det X`; zeros if `Y` is.

    Both depend only on the spectrum, so a tridiagonal form of `Y` will do, on which a step of
    Newton's method takes `O(d)`. The result is `None` unless `Y` is semidefinite and `X` is neither
    large nor so near `I` that the divergence cancels.
    """
    if not SERIES_BUDGET <= budget.min() <= budget.max() <= MODERATE_GROWTH / 2:
        return None
    count, d, _ = Y.shape
    a, b = np.empty((count, d)), np.zeros((count, d))  # each row of `b` ends in a zero
    for t, Y_t in enumerate(Y.mT):
        _, a[t], b[t, :-1], _, failed = dsytrd(Y_t, 1, _PANEL * d)
        if failed:
            return None
    zero, size = ~(a.any(axis=1) | b.any(axis=1)), np.abs(a).max(axis=1)
    a[zero], size[zero] = 1.0, 1.0
    if not (np.isfinite(size) & (size > 0)).all():
        return None
    a, b = a / size[:, None], b / size[:, None]
    if dpttrf(a.ravel() + EIGENVALUE_ROUNDING, b.ravel()[:-1])[2]:
        return None

    s = _start(a, b, budget)
    for _ in range(_MOST_STEPS):
        if (traces := _traces(s[:, None] * a, s[:, None] * b)) is None:
            break
        # No eigenvalue of `X - I` exceeds `most`. Newton's method on logarithmic axes, in the
        # growth of one that large, cannot pass the pole.
        excess, squares, log_det = traces
        spent, most = excess - log_det, np.sqrt(squares)
        miss = np.log(budget / spent)
        factor = np.exp(np.minimum(miss * spent / squares * (1 + most), 3.0))
        step = (factor - 1) / (1 + factor * most)
        s = s * (1 + step)
        if np.vdot(miss, miss) <= SECULAR_RESIDUAL:  # the last step has squared that
            log_det += step * (excess + step * squares / 2)
            return np.where(zero, 0.0, 2 * size / s), np.where(zero, 0.0, log_det)
    return None


def _start(a: Array, b: Array, budget: Array) -> Array:
    """The `s` of equal eigenvalues with the same second and third moments, held below the pole."""
    beside, reach = b * b, np.abs(b)
    beside[:, 1:] += beside[:, :-1]
    reach[:, 1:] += reach[:, :-1]
    second, third = (a * a + beside).sum(axis=1), (a * (a * a + 3 * beside)).sum(axis=1)
    level, top = third / second, np.minimum(np.sqrt(second), (a + reach).max(axis=1))
    share = budget * level * level / second
    each, alone = np.sqrt(2 * share) + 0.7 * share, np.sqrt(2 * budget) + 0.7 * budget
    return np.minimum(each / (1 + each) / level, alone / (1 + alone) / top)


def _traces(a: Array, b: Array) -> tuple[Array, Array, Array] | None:
    """`tr E`, `tr E^2` and `log det X` for `X = I + E = (I - tridiagonal(a, b))^-1`, row by row.

    The rows are the blocks of one long matrix `L D L'`. With `l` below the diagonal of `L`:

        X_jj = 1 / D_j + l_j^2 X_(j+1)(j+1)
        sum_(i<j) X_ij^2 = w_j X_jj^2      w_(j+1) = l_j^2 (1 + w_j)
    """
    shape, a, b = a.shape, a.ravel(), b.ravel()[:-1]
    D, below, failed = dpttrf(1 - a, b)
    if failed:
        return None
    drop, squared = a.copy(), np.zeros(len(a) + 1)  # `1 - D` without its cancellation, and `l^2`
    drop[1:] += below * b
    squared[1:-1] = below * below
    band = np.empty((len(a), 2))
    band[:, 0], band[:, 1] = 1.0, -squared[1:]
    E = dtbsv(1, band.T, drop / D + squared[1:], lower=1, trans=1, diag=1)
    w = dtbsv(1, band.T, squared[:-1], lower=1, diag=1)
    terms = E, E * E + 2 * w * (1 + E) ** 2, -np.log1p(-drop)
    excess, squares, log_det = (x.reshape(shape).sum(axis=1) for x in terms)
    return excess, squares, log_det
