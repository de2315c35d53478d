"""The best response of a KL ball in many dimensions, without eigenvectors.

The plain function is `kl_best_response` in `sets/kl.py`. With the nominal `H H'` and the whitened
sensitivity `Y = H' F H`, the best response is `H X H'`, where

    X = (I - s Y)^-1,    and s = 2 / tau solves    tr X - log det X - d = 2 radius.

That equation depends only on the eigenvalues of `Y`, and one Cholesky factorisation of `I - s Y`
then gives the covariance. For large `d`, even the eigenvalues are too dear. `Y` is then only
reduced to a tridiagonal matrix with the same spectrum, on which a step of Newton's method takes
`O(d)` operations.

Here `tau` is the Lagrange multiplier of the radius, and the right-hand side is called the *budget*.
At the root, the value is `<Y, X> = tau (radius + log det X / 2)`.

The loops pass transposes to LAPACK. These are in Fortran order, so it can work on them in place.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtbsv, dtrmm, dtrsm
from scipy.linalg.lapack import dpotrf, dpttrf, dsytrd

from ..thresholds import EIGENVALUE_ROUNDING, SECULAR_RESIDUAL, SERIES_BUDGET
from ..utils.linalg import Array, pieces, stack

# The growth of a variance is the condition number of `I - s Y`. Up to about this growth, a
# Cholesky factor of that matrix is as accurate as its eigenvectors.
MODERATE_GROWTH = 1e3

# The number of columns in a block of LAPACK's reduction to a tridiagonal matrix.
_PANEL = 8

# Newton's method needs a handful of steps. After this many, the plain function takes over.
_MAX_STEPS = 40


def cholesky_best_response(
    F: Array,
    nominal: Array,
    H: Array,
    radius: float | Array,
    secular: Callable[..., tuple[Array, Array]],
) -> tuple[Array, Array, Array] | None:
    """Maximise `<F, Sigma>` over the KL ball about `nominal = H H'`, for a stack `F`.

    `secular` is the plain function's `solve_secular_equation`.

    Returns:
        The covariances, the values and the multipliers. The result is `None` where this method
        would be slower or less accurate than the plain one, or if `F` is not semidefinite.
    """
    count, d, _ = F.shape
    if not cholesky_pays(count, d):
        return None
    # With a small budget, `tr X - log det X - d` cancels. With a large one, `X` is ill conditioned.
    budget = 2 * np.ravel(radius)
    if not SERIES_BUDGET <= budget.min() <= budget.max() <= MODERATE_GROWTH / 2:
        return None

    if tridiagonal_pays(d):
        # The factor of a definite nominal is lower triangular, which halves the work of whitening.
        triangular = not np.triu(stack(H, 1).any(axis=0), 1).any()
        Y = _whitened(H, F) if triangular else H.mT @ F @ H
        root = _find_multiplier(Y, budget)
        if root is None:
            return None
        tau, log_det = root
    else:
        Y = H.mT @ F @ H
        eigenvalues = np.linalg.eigvalsh(Y)
        if (eigenvalues[:, 0] < -EIGENVALUE_ROUNDING * eigenvalues[:, -1]).any():
            return None
        tau, growth = secular(np.maximum(eigenvalues, 0.0), radius)
        log_det = np.log1p(growth).sum(axis=-1)
    moves = tau > 0
    covariance = _covariances(H, Y, np.where(moves, tau, np.inf))
    if covariance is None:
        return None
    # Against Y = 0 the response is the nominal itself, which `H H'` equals only up to rounding.
    covariance[~moves] = np.broadcast_to(nominal, F.shape)[~moves]
    return covariance, tau * (radius + 0.5 * log_det), tau


def cholesky_pays(count: int, d: int) -> bool:
    """Whether this method is faster for `count` matrices of side `d`. The limits are measured."""
    return d >= 8 and count * d * d >= 8_000


def tridiagonal_pays(d: int) -> bool:
    """Whether the tridiagonal form is faster than the eigenvalues, as measured."""
    return d >= 16


def _whitened(H: Array, F: Array) -> Array:
    """Return `H' F H`, for a lower triangular `H`."""
    Y = np.empty(F.shape)
    for upper, F_t, Y_t in zip(np.broadcast_to(H, F.shape).mT, F.mT, Y.mT, strict=True):
        Y_t[:] = F_t
        dtrmm(1.0, upper, Y_t, overwrite_b=True)  # multiply by H' from the left
        dtrmm(1.0, upper, Y_t, side=1, trans_a=True, overwrite_b=True)  # and by H from the right
    return Y


def _covariances(H: Array, Y: Array, tau: Array) -> Array | None:
    """Overwrite `Y` with `H (I - 2 Y / tau)^-1 H'`. Return `None` if a factorisation fails."""
    for part in pieces(Y):
        shifted = Y[part] * (-2 / tau[part])[:, None, None]
        np.einsum("tii->ti", shifted)[:] += 1  # a writable view of the diagonals
        Y[part] = (H[part] if H.ndim > 2 else H).mT
        for L, G in zip(shifted.mT, Y[part].mT, strict=True):
            # In place, L becomes the Cholesky factor of I - s Y, and G turns from H into H L'^-1.
            _, failed = dpotrf(L, lower=True, clean=False, overwrite_a=True)
            if failed:
                return None
            dtrsm(1.0, L, G, side=1, lower=True, trans_a=True, overwrite_b=True)
    # The products G G' have a loop of their own. NumPy and SciPy each have a pool of BLAS threads,
    # and the two compete for the cores if their calls alternate.
    for part in pieces(Y):
        Y[part] = Y[part].mT @ Y[part]
    return Y


def _find_multiplier(Y: Array, budget: Array) -> tuple[Array, Array] | None:
    """Solve `tr X - log det X - d = budget` for `tau`, where `X = (I - 2 Y / tau)^-1`.

    Returns:
        `tau` and `log det X`, which are both zero where `Y` is. The result is `None` if `Y` is not
        positive semidefinite, or if Newton's method fails.
    """
    # The tridiagonal forms have the diagonals `a`, and the off-diagonals `b`. Each row of `b` ends
    # in a zero, so the flattened arrays describe one long block diagonal matrix.
    count, d, _ = Y.shape
    a = np.empty((count, d))
    b = np.zeros((count, d))
    for t, Y_t in enumerate(Y.mT):
        _, a[t], b[t, :-1], _, failed = dsytrd(Y_t, lower=True, lwork=_PANEL * d)
        if failed:
            return None

    # Scale each matrix to size one. The identity stands in for a zero matrix, which has no root.
    is_zero = ~(a.any(axis=1) | b.any(axis=1))
    a[is_zero] = 1.0
    size = np.abs(a).max(axis=1)
    if not (np.isfinite(size) & (size > 0)).all():
        return None
    a /= size[:, None]
    b /= size[:, None]
    *_, indefinite = dpttrf(a.ravel() + EIGENVALUE_ROUNDING, b.ravel()[:-1])
    if indefinite:
        return None

    s = _first_guess(a, b, budget)
    for _ in range(_MAX_STEPS):
        traces = _traces(s[:, None] * a, s[:, None] * b)
        if traces is None:
            break
        excess, squares, log_det = traces
        spent = excess - log_det
        miss = np.log(budget / spent)
        # No eigenvalue of X - I exceeds `bound`. Take Newton's step for `log spent`, with the
        # logarithm of an eigenvalue `e` of that size as the unknown. The derivatives in `log s` are
        # `tr (X - I)^2` for `spent`, and `1 + e` for `log e`. The step multiplies `e` by `factor`,
        # at most `exp(3)`, and so `s` by `1 + step`, since `s` is proportional to `e / (1 + e)`.
        # As `e` stays finite, `s` cannot pass the pole.
        bound = np.sqrt(squares)
        factor = np.exp(np.minimum(miss * spent / squares * (1 + bound), 3.0))
        step = (factor - 1) / (1 + factor * bound)
        s = s * (1 + step)
        if np.vdot(miss, miss) <= SECULAR_RESIDUAL:  # the step just taken has squared the miss
            log_det += step * (excess + step * squares / 2)  # its Taylor series, to the new `s`
            return np.where(is_zero, 0.0, 2 * size / s), np.where(is_zero, 0.0, log_det)
    return None


def _first_guess(a: Array, b: Array, budget: Array) -> Array:
    """Guess `s` for tridiagonal matrices `Y` with the diagonals `a` and the off-diagonals `b`.

    The guess pretends that the non-zero eigenvalues are all equal, with the true `tr Y^2` and
    `tr Y^3`. It is then capped, so that it stays below the pole at `1 / max eig Y`.
    """
    # The sums of the squares, and of the sizes, of each row's off-diagonal entries.
    row_squares = b * b
    row_squares[:, 1:] += row_squares[:, :-1]
    row_sizes = np.abs(b)
    row_sizes[:, 1:] += row_sizes[:, :-1]
    second_moment = (a * a + row_squares).sum(axis=1)
    third_moment = (a * (a * a + 3 * row_squares)).sum(axis=1)
    level = third_moment / second_moment  # the common value of the pretended eigenvalues
    # The Frobenius norm and Gershgorin's discs both bound the largest eigenvalue.
    largest = np.minimum(np.sqrt(second_moment), (a + row_sizes).max(axis=1))

    def scaled_root(share: Array) -> Array:
        """Return about the `s l` at which one eigenvalue `l` spends this share of the budget."""
        # This about solves `growth - log(1 + growth) = share`, where `1 + growth = 1 / (1 - s l)`.
        growth = np.sqrt(2 * share) + 0.7 * share
        return growth / (1 + growth)

    # The budget is shared among `second_moment / level^2` equal eigenvalues.
    equal_share = budget * level * level / second_moment
    return np.minimum(scaled_root(equal_share) / level, scaled_root(budget) / largest)


class _Traces(NamedTuple):
    """`tr E`, `tr E^2` and `log det X`, for each matrix `X = I + E` of a stack."""

    excess: Array
    squares: Array
    log_det: Array


def _traces(a: Array, b: Array) -> _Traces | None:
    """Return the traces for `X = (I - tridiagonal(a, b))^-1`, or `None` if it is not definite.

    The rows of `a` and `b` are the blocks of one long matrix, and `X^-1` is factored as `L D L'`.
    With the entries `l` below the diagonal of `L`, two recursions give what is needed of `X`:

        X_jj = 1 / D_j + l_j^2 X_(j+1)(j+1)
        sum_(i<j) X_ij^2 = w_j X_jj^2,    where    w_(j+1) = l_j^2 (1 + w_j).
    """
    off_diagonal = b.ravel()[:-1]  # `X^-1` has `-b` there, but the sign changes none of the traces
    D, below, failed = dpttrf(1 - a.ravel(), off_diagonal)
    if failed:
        return None
    drop = a.flatten()  # becomes 1 - D, without the cancellation of that difference
    drop[1:] += below * off_diagonal
    squared = np.zeros(a.size + 1)  # l^2, with a zero at each end
    squared[1:-1] = below * below

    # Each recursion is a solve with a unit bidiagonal matrix, which BLAS does in one call.
    band = np.ones((a.size, 2))
    band[:, 1] = -squared[1:]
    E = dtbsv(1, band.T, drop / D + squared[1:], lower=True, trans=True, diag=True)  # X_jj - 1
    w = dtbsv(1, band.T, squared[:-1], lower=True, diag=True)
    terms = E, E * E + 2 * w * (1 + E) ** 2, -np.log1p(-drop)
    return _Traces(*(term.reshape(a.shape).sum(axis=1) for term in terms))
