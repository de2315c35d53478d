"""The algebraic Riccati and Lyapunov equations: SciPy's solvers, with their answers checked."""

from typing import NoReturn

import numpy as np
import scipy.linalg

from .._linalg import Array, spectral_radius, sym
from ..errors import ProblemError
from .recursions import cost_to_go, feedback_gain, filter_gain

_RESIDUAL = 1e-10


def stationary_riccati(A: Array, B: Array, Q: Array, R: Array, N: Array) -> tuple[Array, Array]:
    """The stabilising solution `P` of the control equation, and its gain `K`."""
    solution = _stabilising(A, B, Q, R, N)
    if solution is None:
        _explain(A, B, Q, "stabilisable", "no input reaches", "the weight Q does not see")
    return solution


def stationary_kalman(A: Array, C: Array, W: Array, V: Array) -> tuple[Array, Array]:
    """The stabilising solution `S` of the filter equation, and the filter gain `L`."""
    solution = _stabilising(A.T, C.T, W, V, np.zeros(C.T.shape))
    if solution is None:
        _explain(A.T, C.T, W, "detectable", "no output sees", "the process noise does not excite")
    return solution[0], filter_gain(C, V, solution[0])


def stationary_lyapunov(A: Array, Q: Array) -> Array:
    """The solution of `P = Q + A' P A`, for a stable `A`."""
    _, (unit, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    A, Q = A * unit / unit[:, None], Q * unit * unit[:, None]
    P, residual = np.zeros(A.shape), Q
    for _ in range(4):  # iterative refinement
        try:
            P = P + sym(scipy.linalg.solve_discrete_lyapunov(A.T, residual))
        except (np.linalg.LinAlgError, ValueError):
            break
        residual = Q + A.T @ P @ A - P
        if np.abs(residual).max() <= 1e-15 * np.abs(P).max():
            break
    if not np.abs(residual).max() <= _RESIDUAL * np.abs(P).max():
        raise ProblemError(
            "the closed loop's Lyapunov equation cannot be solved accurately: its slowest mode "
            f"has modulus {spectral_radius(A):.12g}. Rescale the model or use a finite horizon"
        )
    return P / unit / unit[:, None]


def _stabilising(A: Array, B: Array, Q: Array, R: Array, N: Array) -> tuple[Array, Array] | None:
    """Start from SciPy's answer and polish it by Newton's (Hewer's) method.

    Where SciPy fails, as it may for singular weights, any stabilising gain is a start.
    """
    n, m = B.shape
    size = max(np.abs(Q).max(), np.abs(R).max()) or 1.0
    for q, r, s in ((Q / size, R / size, N / size), (np.eye(n), np.eye(m), 0 * N)):
        try:
            K = feedback_gain(A, B, r, s, scipy.linalg.solve_discrete_are(A, B, q, r, s=s))
            solution = _newton(A, B, Q, R, N, K)
        except (np.linalg.LinAlgError, ValueError):
            continue
        if solution is not None:
            return solution
    return None


def _newton(
    A: Array, B: Array, Q: Array, R: Array, N: Array, K: Array
) -> tuple[Array, Array] | None:
    P, last = None, np.inf
    for _ in range(60):
        margin = 1 - spectral_radius(A - B @ K)
        if not margin > 1e-12:
            return None
        # On the way to a solution that does not stabilise, the margin halves at each step.
        if P is not None and margin > 0.9 * last:
            residual = cost_to_go(A, B, Q, R, N, K, P) - P
            if np.abs(residual).max() <= 1e-3 * _RESIDUAL * np.abs(P).max():
                return P, K
        P = stationary_lyapunov(A - B @ K, sym(cost_to_go(A, B, Q, R, N, K, 0 * Q)))
        K, last = feedback_gain(A, B, R, N, P), margin
    assert P is not None
    residual = cost_to_go(A, B, Q, R, N, K, P) - P
    settled = np.abs(residual).max() <= _RESIDUAL * np.abs(P).max()
    return (P, K) if settled and spectral_radius(A - B @ K) < 1 else None


def _explain(A: Array, B: Array, Q: Array, virtue: str, unreached: str, unseen: str) -> NoReturn:
    """Say why there is no stabilising solution, by the Popov-Belevitch-Hautus test."""
    modes = sorted(np.linalg.eigvals(A), key=abs, reverse=True)
    for mode in modes:
        if abs(mode) > 1 - 1e-9 and _hidden(A, B, mode):
            raise ProblemError(
                f"the plant is not {virtue}: {unreached} the mode {_show(mode)}, which does not "
                "decay. No controller stabilises it; a finite horizon still works"
            )
    for mode in modes:
        if abs(abs(mode) - 1) < 1e-6 and _hidden(A.T, Q, mode):
            raise ProblemError(
                f"no optimal controller stabilises the plant: {unseen} the mode {_show(mode)} on "
                "the unit circle. Add a small term that does, or use a finite horizon"
            )
    raise ProblemError(
        "the algebraic Riccati equation has no stabilising solution that can be computed "
        f"accurately: the plant is barely {virtue}, or singular weights or covariances leave a "
        "zero on the unit circle. Rescale the model or use a finite horizon"
    )


def _hidden(A: Array, B: Array, mode: complex) -> bool:
    """Whether `[A - mode I, B]` loses rank."""
    B = B / np.maximum(np.linalg.norm(B, axis=0), 1e-300)
    pencil = np.hstack([A - mode * np.eye(len(A)), B])
    return bool(np.linalg.svd(pencil, compute_uv=False)[-1] < 1e-7 * max(abs(mode), 1.0))


def _show(mode: complex) -> str:
    return f"{mode.real:.6g}" if mode.imag == 0 else f"{mode:.6g} (modulus {abs(mode):.6g})"
