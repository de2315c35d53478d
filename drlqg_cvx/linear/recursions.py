"""The Riccati, Kalman and Lyapunov recursions over a finite horizon."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dposv

from ..errors import ProblemError
from ..utils.linalg import EPS, Array, cholesky, has_safe_pivots, psd_solve, stack, sym
from . import singular, tuned

# A quick cost-to-go must match one plain step this closely.
RECURSION_ERROR = 1e-13

# Looser for a filter, whose gain moves the cost only to second order.
FILTER_ERROR = 1e-11


_FIRST_RUN = 16


def riccati(
    A: Array, B: Array, Q: Array, R: Array, N: Array, terminal: Array
) -> tuple[Array, Array]:
    """The cost-to-go `P_0 .. P_T` and the gains `K_t` of `u = -K x`.

        K = (R + B' P+ B)^-1 (B' P+ A + N')
        P = (A - B K)' P+ (A - B K) + Q - N K - K' N' + K' R K

    This form of `P` is the cost of the computed `K`, so rounding cannot make it indefinite.
    """
    constant = not any(X.strides[0] for X in (A, B, Q, R, N))  # views of one matrix each
    if found := _quick_riccati((A, B, Q, R, N), terminal, _FIRST_RUN if constant else len(A)):
        return found
    if singular.can_cancel(A, B, Q, R, N, terminal):
        fault = "R is singular, and the optimal feedback is an unstable inverse of the plant"
        P, raised = singular.riccati(A, B, Q, R, N, terminal, fault)
        require_finite("the cost-to-go", P, backward=True)
        return P, singular.feedback_gain(A, B, R, N, raised[1:])
    P, K = np.empty((len(A) + 1, *terminal.shape)), np.empty(B.mT.shape)
    P[-1] = terminal
    for t in reversed(range(len(A))):
        K[t] = feedback_gain(A[t], B[t], R[t], N[t], P[t + 1])
        P[t] = sym(cost_to_go(A[t], B[t], Q[t], R[t], N[t], K[t], P[t + 1]))
        if constant and tuned.agrees(P[t], P[t + 1], EPS):  # earlier steps would repeat this one
            P[:t], K[:t] = P[t], K[t]
            break
    require_finite("the cost-to-go", P, backward=True)
    return P, K


def feedback_gain(A: Array, B: Array, R: Array, N: Array, P: Array) -> Array:
    """`K = (R + B' P B)^-1 (B' P A + N')`."""
    BP = B.mT @ P
    return _solve(R + BP @ B, BP @ A + N.mT)


def cost_to_go(A: Array, B: Array, Q: Array, R: Array, N: Array, K: Array, P: Array) -> Array:
    """The cost of one step of `u = -K x`, followed by `x' P x`."""
    closed, cross = A - B @ K, N @ K
    return closed.mT @ P @ closed + K.mT @ R @ K + Q - cross - cross.mT


def kalman(A: Array, C: Array, X0: Array, W: Array, V: Array) -> tuple[Array, Array]:
    """The prediction error's covariances `S_0 .. S_T` and the filter gains `L_t`.

    L = S C' (C S C' + V)^-1
    S+ = A [(I - L C) S (I - L C)' + L V L'] A' + W
    """
    S = _quick(A, C, W, V, None, X0)
    if S is not None:
        return S, filter_gain(C, V, S[:-1])
    if not tuned.sweep_pays(len(X0), V.shape[-1]) and (found := tuned.short_filter(A, C, W, V, X0)):
        return found
    dual = A.mT[::-1], C.mT[::-1], W[::-1], V[::-1], np.zeros(C.mT.shape)
    if singular.can_cancel(*dual, X0):
        fault = (
            "the measurement covariance is singular, and the optimal filter is an unstable inverse "
            "of the plant"
        )
        S, raised = (X[::-1] for X in singular.riccati(*dual, X0, fault))
        _require_finite_errors(S)
        return S, singular.filter_gain(C, V, raised[:-1])
    S, L = np.empty((len(A) + 1, *X0.shape)), np.empty(C.mT.shape)
    S[0] = X0
    for t in range(len(A)):
        L[t] = filter_gain(C[t], V[t], S[t])
        S[t + 1] = sym(next_covariance(A[t], C[t], W[t], V[t], L[t], S[t]))
    _require_finite_errors(S)
    return S, L


def _require_finite_errors(S: Array) -> None:
    """Refuse covariances `S_0 .. S_T` that overflow. No step uses the last of them."""
    require_finite("the estimation error's covariance", S[:-1], suspect="that no output sees")


def filter_gain(C: Array, V: Array, S: Array) -> Array:
    """`L = S C' (C S C' + V)^-1`."""
    CS = C @ S
    return _solve(CS @ C.mT + V, CS).mT


def measurement_update(C: Array, V: Array, S: Array) -> tuple[Array, Array]:
    """The Kalman gain, and the error covariance after the measurement."""
    L = filter_gain(C, V, S)
    passed = np.eye(len(S)) - L @ C
    return L, passed @ S @ passed.T + L @ V @ L.T


def next_covariance(A: Array, C: Array, W: Array, V: Array, L: Array, S: Array) -> Array:
    """The next prediction error's covariance under any gain `L`, in Joseph's form."""
    AL = A @ L
    closed = A - AL @ C
    return closed @ S @ closed.mT + AL @ V @ AL.mT + W


def lyapunov(A: Array, Q: Array, terminal: Array) -> Array:
    """`P_0 .. P_T` of the backward recursion `P = Q + A' P+ A`."""
    if tuned.scan_pays(len(A), A.shape[-1]):
        P = tuned.lyapunov_scan(A.mT[::-1], Q[::-1], terminal)[::-1]
        if tuned.agrees(P[:-1], Q + A.mT @ P[1:] @ A, RECURSION_ERROR):
            return P
    P = np.empty((len(A) + 1, *terminal.shape))
    P[:-1], P[-1] = Q, terminal
    later = P[-1].T  # the transposes are in BLAS's own order, so `P_t += A' later A` is in place
    for A_t, P_t in zip(A[::-1].mT, P[-2::-1].mT, strict=True):
        later = dgemm(1.0, dgemm(1.0, A_t, later), A_t, 1.0, P_t, 0, 1, 1)
    require_finite("the cost", P, backward=True)
    return P


def require_finite(
    what: str, X: Array, backward: bool = False, suspect: str = "that is not controlled or not seen"
) -> None:
    """Name the step at which a recursion, stacked in `X`, left the range of float64.

    `suspect` describes the kind of unstable mode that would cause this.
    """
    if not np.isfinite(X).all():
        steps = np.flatnonzero(~np.isfinite(X.reshape(len(X), -1)).all(axis=1))
        raise ProblemError(
            f"{what} overflows at step {steps[-1 if backward else 0]}: it exceeds 1e308. Look "
            f"for an unstable mode {suspect}, shorten the horizon, or rescale the data"
        )


def _quick_riccati(data: Sequence[Array], terminal: Array, run: int) -> tuple[Array, Array] | None:
    """`riccati` by a tuned path. Constant data go in growing runs of steps, until `P` settles."""
    early = len(data[0]) - run if len(data[0]) > 3 * run else 0
    A, B, Q, R, N = (X[early:] for X in data)
    # Backward in time, this is the filter's recursion for the transposed data.
    P = _quick(A.mT[::-1], B.mT[::-1], Q[::-1], R[::-1], N[::-1], terminal)
    if P is not None:
        P = P[::-1]
        K = feedback_gain(A, B, R, N, P[1:])
    if P is None or not tuned.agrees(P[:-1], cost_to_go(A, B, Q, R, N, K, P[1:]), RECURSION_ERROR):
        # The scan takes only long runs, and may succeed where the sweep has not.
        return _quick_riccati(data, terminal, early + run) if early else None
    if not early:
        return P, K
    if tuned.agrees(P[0], P[1], EPS):
        rest = stack(P[0], early + 1), stack(K[0], early)
    elif found := _quick_riccati([X[:early] for X in data], P[0], 8 * run):
        rest = found
    else:
        return None
    return np.concatenate([rest[0], P[1:]]), np.concatenate([rest[1], K])


def _quick(A: Array, C: Array, W: Array, V: Array, N: Array | None, first: Array) -> Array | None:
    """The filter's covariances by a tuned path, or `None` where neither is accurate."""
    independent = N is None or not N.any()
    if tuned.scan_pays(len(A), A.shape[-1]) and independent and cholesky(V) is not None:
        with suppress(np.linalg.LinAlgError):
            S = sym(tuned.riccati_scan(A, W, C.mT @ np.linalg.solve(V, C), first))
            stepped = next_covariance(A, C, W, V, filter_gain(C, V, S[:-1]), S[:-1])
            if tuned.agrees(S[1:], stepped, FILTER_ERROR):
                return S
    if tuned.sweep_pays(A.shape[-1], C.shape[-2]):
        return tuned.square_root_sweep(A, C, W, V, N, first)
    return None


def _solve(S: Array, B: Array) -> Array:
    """`psd_solve`, with short cuts for numbers and for definite matrices."""
    if S.shape[-1] == 1 and S.min() > 0:
        return B / S
    if S.ndim == 2 and len(S) <= tuned.UNTHREADED:
        factor, X, failed = dposv(S, B)
        if not failed and has_safe_pivots(factor, S):
            return X
    if S.ndim == 3 and tuned.FACTOR_ONCE <= S.shape[-1] <= tuned.UNTHREADED:
        factors, X = S.copy(), B.mT.copy().mT  # in LAPACK's own order, to work in place
        pairs = zip(factors.mT, X, strict=True)
        if not any(dposv(Z, X_t, 1, 1, 1)[2] for Z, X_t in pairs) and has_safe_pivots(factors, S):
            return X
    return psd_solve(S, B)
