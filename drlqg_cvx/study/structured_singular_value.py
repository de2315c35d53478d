"""An upper bound on the peak, over frequency, of the structured singular value `mu`.

For a square matrix `M`, `1 / mu(M)` is the norm of the smallest complex diagonal `Delta` that makes
`I - M Delta` singular. A positive diagonal `D` commutes with `Delta`, and so

    mu(M) = mu(D M D^-1) <= |D M D^-1|

where `|.|` is the largest singular value. The infimum over `D` equals `mu(M)` for up to three rows
(J. Doyle, "Analysis of feedback systems with structured uncertainties", 1982). Every `D` gives a
valid bound, so an inexact minimisation errs on the safe side.

python-control computes this bound only with Slycot, and only on a grid that its caller supplies.
"""

from collections.abc import Callable

import numpy as np
import scipy.optimize

from ..utils.linalg import Array
from .frequency_search import highest_peak

# The search ends once the best scaling at the peak lowers it by less than this share. It also ends
# after this many scalings, with a bound that is valid but may be less tight.
TOLERANCE = 1e-5
MAX_SCALINGS = 60

# The number of sweeps of Osborne's balancing. Where `M` is triangular, the best `D` is infinite, so
# the sweeps ignore entries below `NEGLIGIBLE`. That size is absolute: `M` is a sensitivity
# function, whose balanced entries have no units.
BALANCING_SWEEPS = 12
NEGLIGIBLE = 1e-8

# The largest singular value has a kink where it is repeated, as it often is at the best `D`. The
# Schatten norm `(sum of s^p)^(1 / p)` of the singular values `s` is smooth, and tends to the
# largest one as `p` grows. It is minimised for each of these `p` in turn.
SCHATTEN_EXPONENTS = 1e1, 1e2, 1e3, 1e4, 1e5, 1e6

# That minimisation keeps each entry of `log D` within this of zero, so that no trial step causes
# an overflow. The matrix is already balanced, so the best `D` is of moderate size.
LARGEST_LOG_SCALE = 30.0


def peak_mu_bound(response: Callable[[Array], Array], grid: Array) -> float:
    """Bound the maximum of `mu(M)` over frequency from above.

    To minimise over `D` at every frequency would be slow, and only the peak matters. So keep a list
    of scalings, and at each frequency use the best of them. Then repeat two steps: find the peak of
    that bound, and add the scaling that is optimal there.

    Args:
        response: Maps a vector of angles to the stack of the matrices `M`.
        grid: Angles that resolve the poles of `M`.
    """
    # Each is a `log D` that is applied after `_balanced`, whose own scaling varies with frequency.
    scalings: list[Array] = []

    def bound(angles: Array) -> Array:
        M = _balanced(response(angles))
        return np.min([_scaled_norm(M, log_scales) for log_scales in scalings], axis=0)

    on_grid = _balanced(response(grid))
    scalings.append(np.zeros(on_grid.shape[-1]))
    values = _scaled_norm(on_grid, scalings[0])
    for _ in range(MAX_SCALINGS):
        angle, peak = highest_peak(bound, grid, values)
        (at_peak,) = _balanced(response(np.array([angle])))
        best = _best_scaling(at_peak)
        is_tight = _scaled_norm(at_peak, best) >= (1 - TOLERANCE) * peak
        if is_tight:
            break
        scalings.append(best)
        values = np.minimum(values, _scaled_norm(on_grid, best))
    return peak


def _balanced(M: Array) -> Array:
    """Scale each matrix of a stack to `D M D^-1`, with nearly the smallest Frobenius norm.

    This is Osborne's balancing, which gives each row the same norm as its column. It removes the
    units of the signals, and its `D` is close to the best one for the largest singular value.
    """
    size = M.shape[-1]
    squares = np.abs(M) ** 2 * (1 - np.eye(size))  # no `D` changes the diagonal
    squared_scales = np.ones(M.shape[:-1])
    for _ in range(BALANCING_SWEEPS):
        for i in range(size):
            row = squares[:, i].sum(axis=-1) + NEGLIGIBLE**2
            column = squares[:, :, i].sum(axis=-1) + NEGLIGIBLE**2
            factor = np.sqrt(column / row)
            squares[:, i] *= factor[:, None]
            squares[:, :, i] /= factor[:, None]
            squared_scales[:, i] *= factor
    return _scaled(M, np.log(squared_scales) / 2)


def _best_scaling(M: Array) -> Array:
    """Find the `log D` that minimises `|D M D^-1|`. That norm is convex in `log D`."""

    def log_schatten_norm(log_scales: Array, p: float) -> tuple[float, Array]:
        U, s, Vh = np.linalg.svd(_scaled(M, log_scales))
        powers = (s / s[0]) ** p  # relative to the largest, so that they cannot overflow
        # The derivative of `log s[k]` with respect to `log D[i]` is `|U[i, k]|^2 - |V[i, k]|^2`.
        derivatives = np.abs(U) ** 2 - np.abs(Vh.T) ** 2
        return np.log(s[0]) + np.log(powers.sum()) / p, derivatives @ powers / powers.sum()

    log_scales = np.zeros(len(M))
    for p in SCHATTEN_EXPONENTS:
        log_scales = scipy.optimize.minimize(
            log_schatten_norm,
            log_scales,
            args=(p,),
            method="SLSQP",
            jac=True,
            bounds=[(-LARGEST_LOG_SCALE, LARGEST_LOG_SCALE)] * len(M),
            tol=TOLERANCE**2,
        ).x
    return log_scales


def _scaled(M: Array, log_scales: Array) -> Array:
    """Return `D M D^-1` for `D = diag(exp(log_scales))`. Either argument may be a stack."""
    return M * np.exp(log_scales[..., :, None] - log_scales[..., None, :])


def _scaled_norm(M: Array, log_scales: Array) -> Array:
    """Return the largest singular value of `D M D^-1`."""
    return np.linalg.svdvals(_scaled(M, log_scales))[..., 0]
