"""The algebraic Riccati equations: SciPy's solver, with its answer polished and checked."""

import numpy as np
import scipy.linalg

from .._linalg import EPS, Array, spectral_radius, sym
from ..errors import ProblemError
from . import singular
from .lyapunov import stationary_lyapunov
from .recursions import cost_to_go, feedback_gain, filter_gain

_RESIDUAL = 1e-10


def stationary_riccati(A: Array, B: Array, Q: Array, R: Array, N: Array) -> tuple[Array, Array]:
    """The stabilising solution `P` of the control equation, and its gain `K`."""
    solution = _stabilising(A, B, Q, R, N)
    if solution is None:
        raise _refusal(A, B, Q, "stabilisable", "no input reaches", "the weight Q does not see")
    return solution


def stationary_kalman(A: Array, C: Array, W: Array, V: Array) -> tuple[Array, Array]:
    """The stabilising solution `S` of the filter equation, and the filter gain `L`."""
    solution = _stabilising(A.T, C.T, W, V, np.zeros(C.T.shape))
    if solution is not None:
        S, exact = solution[0], singular.has_free_input(C.T[None], W[None], V[None], W)
        L = singular.filter_gain(C, V, S) if exact else filter_gain(C, V, S)
        if not exact or spectral_radius(A - A @ L @ C) < 1:
            return S, L
    raise _refusal(A.T, C.T, W, "detectable", "no output sees", "the process noise does not excite")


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
    improve = _free_step if singular.has_free_input(B[None], Q[None], R[None], Q) else _step
    for _ in range(60):
        margin = 1 - spectral_radius(A - B @ K)
        if not margin > 1e-12:
            return None
        # On the way to a solution that does not stabilise, the margin halves at each step.
        if P is not None and margin > 0.9 * last:
            residual = cost_to_go(A, B, Q, R, N, K, P) - P
            if np.abs(residual).max() <= 1e-3 * _RESIDUAL * np.abs(P).max():
                return P, K
        (P, K), last = improve(A, B, Q, R, N, K), margin
    assert P is not None
    residual = cost_to_go(A, B, Q, R, N, K, P) - P
    closed = A - B @ K
    terms = abs(closed).T @ abs(P) @ abs(closed) + abs(K).T @ abs(R) @ abs(K)
    return (P, K) if _settled(residual, P, terms) and spectral_radius(closed) < 1 else None


def _step(A: Array, B: Array, Q: Array, R: Array, N: Array, K: Array) -> tuple[Array, Array]:
    """The cost-to-go of a gain, and the best gain against that."""
    P = stationary_lyapunov(A - B @ K, sym(cost_to_go(A, B, Q, R, N, K, 0 * Q)))
    return P, feedback_gain(A, B, R, N, P)


def _free_step(A: Array, B: Array, Q: Array, R: Array, N: Array, K: Array) -> tuple[Array, Array]:
    """`_step` for a singular `R`. An input that changes no cost keeps its stabilising gain."""
    P = stationary_lyapunov(A - B @ K, singular.cost_to_go(A, B, Q, R, N, K, 0 * Q))
    P = singular.cost_to_go(A, B, Q, R, N, K, P)
    costly = P.diagonal() > 1e-26 * P.diagonal().max()  # less comes from rounding in K
    P = P * np.outer(costly, costly)
    return P, K + singular.feedback_gain(A - B @ K, B, R, N - K.T @ R, P)


def _settled(residual: Array, P: Array, terms: Array) -> bool:
    """Whether a residual is tiny, or small and only the rounding of terms that cancel."""
    size = np.abs(P).max()
    rounding = min(4 * len(P) * EPS * terms.max(), 1e-7 * size)
    return bool(np.abs(residual).max() <= max(_RESIDUAL * size, rounding))


def _refusal(
    A: Array, B: Array, Q: Array, virtue: str, unreached: str, unseen: str
) -> ProblemError:
    """Why there is no stabilising solution, by the Popov-Belevitch-Hautus test."""
    modes = sorted(np.linalg.eigvals(A), key=abs, reverse=True)
    for mode in modes:
        if abs(mode) > 1 - 1e-9 and _hidden(A, B, mode):
            return ProblemError(
                f"the plant is not {virtue}: {unreached} the mode {_show(mode)}, which does not "
                "decay. No controller stabilises it; a finite horizon still works"
            )
    for mode in modes:
        if abs(abs(mode) - 1) < 1e-6 and _hidden(A.T, Q, mode):
            return ProblemError(
                f"no optimal controller stabilises the plant: {unseen} the mode {_show(mode)} on "
                "the unit circle. Add a small term that does, or use a finite horizon"
            )
    return ProblemError(
        "the algebraic Riccati equation has no stabilising solution that can be computed "
        f"accurately: the plant is barely {virtue}, or singular weights or covariances leave a "
        "mode unstabilised. Add a small term to them, rescale the model, or use a finite horizon"
    )


def _hidden(A: Array, B: Array, mode: complex) -> bool:
    """Whether `[A - mode I, B]` loses rank."""
    B = B / np.maximum(np.linalg.norm(B, axis=0), 1e-300)
    pencil = np.hstack([A - mode * np.eye(len(A)), B])
    return bool(np.linalg.svd(pencil, compute_uv=False)[-1] < 1e-7 * max(abs(mode), 1.0))


def _show(mode: complex) -> str:
    return f"{mode.real:.6g}" if mode.imag == 0 else f"{mode:.6g} (modulus {abs(mode):.6g})"
