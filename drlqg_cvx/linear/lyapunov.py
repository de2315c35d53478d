"""The algebraic Lyapunov equation: SciPy's solver, with its answer refined and checked."""

import numpy as np
import scipy.linalg

from .._linalg import Array, spectral_radius, sym
from ..errors import ProblemError

_EXTENDED = 60
"""Up to this size, residuals are in extended precision, which gains digits but has no BLAS."""


def stationary_lyapunov(A: Array, Q: Array) -> Array:
    """The solution of `P = Q + A' P A`, for a stable `A`.

    A small residual is no evidence where `A` is far from normal, as a loop with high gains is.
    So the test is whether iterative refinement still moves `P`.
    """
    size = _entry_sizes(A, Q)
    unit = np.divide(1.0, size, out=np.zeros_like(size), where=size > 0)
    A, Q = A * unit * size[:, None], Q * unit * unit[:, None]
    wide = A.astype(np.longdouble if len(A) <= _EXTENDED else float)
    P, least, best = 0 * wide, np.inf, Q
    try:
        T, U = scipy.linalg.schur(A)  # SciPy loses far fewer digits on a triangular matrix
        for _ in range(6):
            residual = (Q + wide.T @ P @ wide - P).astype(float)
            change = sym(U @ scipy.linalg.solve_discrete_lyapunov(T.T, U.T @ residual @ U) @ U.T)
            P = P + change
            error = np.abs(change).max() / (np.abs(P).max() or 1.0)
            if not error < least:
                break
            least, best = error, P.astype(float)
            if error <= 1e-12:
                break
    except (np.linalg.LinAlgError, ValueError):
        pass
    if least > 1e-6:
        raise ProblemError(
            "the closed loop's Lyapunov equation cannot be solved accurately: its gains are too "
            f"large, or its slowest mode (of modulus {spectral_radius(A):.12g}) too slow. Rescale "
            "the model or use a finite horizon"
        )
    return best * size * size[:, None]


def _entry_sizes(A: Array, Q: Array) -> Array:
    """Powers of two near `sqrt(diag P)`. In these units, a norm overlooks no entry's error."""
    P, power = Q, A
    for step in range(50):  # each step doubles the number of terms of the series
        more = power.T @ P @ power
        if not np.isfinite(more).all():
            break
        P, power = P + more, power @ power
        if 2**step > len(A) and (more.diagonal() <= 0.1 * abs(P.diagonal())).all():
            break
    size = np.sqrt(abs(Q.diagonal()) + (np.sqrt(abs(P.diagonal())) @ abs(A)) ** 2)
    return np.where(size > 0, np.ldexp(1.0, np.frexp(size)[1]), 0.0)
