"""The Kalman filter over a finite horizon.

For `x+ = A x + w` and `y = C x + v`, the filter corrects its prediction `s` of the state by the
measurement, and then predicts the next state:

    x_hat = s + L (y - C s)        s+ = A x_hat

`S` is the covariance of the prediction's error `x - s`. The gains `L` minimise it, given the
covariances `X0`, `W` and `V` of `x_0`, `w` and `v`. See Anderson and Moore, "Optimal Filtering".
"""

import numpy as np

from ..tuned.scan import agrees, riccati_scan
from ..tuned.short_form import short_filter
from ..tuned.sweep import square_root_sweep
from ..utils.linalg import Array, psd_solve, sym
from . import singular
from .overflow import require_finite

# The scan's covariances must match one plain step to this relative error. It is looser than for a
# cost-to-go, because an error in a filter gain changes the cost only to second order.
FILTER_ERROR = 1e-11


def kalman(A: Array, C: Array, X0: Array, W: Array, V: Array) -> tuple[Array, Array]:
    """The covariances `S_0 .. S_T` and the gains `L_0 .. L_{T-1}`, forward from `S_0 = X0`:

    L = S C' (C S C' + V)^-1
    S+ = A [(I - L C) S (I - L C)' + L V L'] A' + W
    """
    steps, p, n = C.shape
    S = np.empty((steps + 1, n, n))
    L = np.empty((steps, n, p))
    S[0] = X0
    for t in range(steps):
        L[t] = filter_gain(C[t], V[t], S[t])
        S[t + 1] = sym(next_covariance(A[t], C[t], W[t], V[t], L[t], S[t]))
    return S, L


def filter_gain(C: Array, V: Array, S: Array) -> Array:
    """The Kalman gain `L = S C' (C S C' + V)^-1`."""
    CS = C @ S
    return psd_solve(CS @ C.mT + V, CS).mT


def next_covariance(A: Array, C: Array, W: Array, V: Array, L: Array, S: Array) -> Array:
    """The covariance of the next prediction's error, under any gain `L`.

    This is Joseph's form. It is a sum of semidefinite terms, so rounding cannot make it indefinite.
    """
    AL = A @ L
    closed = A - AL @ C
    return closed @ S @ closed.mT + AL @ V @ AL.mT + W


def corrected_covariance(C: Array, V: Array, L: Array, S: Array) -> Array:
    """The covariance `E` of the error `x - x_hat` after the measurement, under any gain `L`."""
    passed = np.eye(S.shape[-1]) - L @ C
    return passed @ S @ passed.mT + L @ V @ L.mT


def measurement_update(C: Array, V: Array, S: Array) -> tuple[Array, Array]:
    """The Kalman gain, and the covariance of the error after the measurement."""
    L = filter_gain(C, V, S)
    return L, corrected_covariance(C, V, L, S)


def solve_kalman(A: Array, C: Array, X0: Array, W: Array, V: Array) -> tuple[Array, Array]:
    """The result of `kalman`, by the variant that suits the data. An overflow is refused."""
    # Each tuned variant gives `None` where it is not the faster one, or not accurate.
    S = riccati_scan(A, C, W, V, X0)
    if S is not None:
        L = filter_gain(C, V, S[:-1])
        if agrees(S[1:], next_covariance(A, C, W, V, L, S[:-1]), FILTER_ERROR):
            return S, L
    S = square_root_sweep(A, C, W, V, X0)
    if S is not None:
        return S, filter_gain(C, V, S[:-1])
    found = short_filter(A, C, W, V, X0)
    if found is not None:
        return found

    # Backward in time, and with its matrices transposed, this is the regulator's recursion. A
    # measurement without noise is then an input that costs nothing, and needs the same care.
    # `dual` is that regulator's `A, B, Q, R, N`, and `X0` is its terminal weight.
    dual = A.mT[::-1], C.mT[::-1], W[::-1], V[::-1], np.zeros(C.mT.shape)
    if singular.can_cancel(*dual, X0):
        fault = (
            "the measurement covariance is singular, and the optimal filter is an unstable inverse "
            "of the plant"
        )
        S, S_for_gains = (X[::-1] for X in singular.riccati(*dual, X0, fault))
        _require_finite_errors(S)
        return S, singular.filter_gain(C, V, S_for_gains[:-1])
    S, L = kalman(A, C, X0, W, V)
    _require_finite_errors(S)
    return S, L


def _require_finite_errors(S: Array) -> None:
    """Refuse covariances `S_0 .. S_T` that overflow. No step uses the last of them."""
    require_finite("the estimation error's covariance", S[:-1], suspect="that no output sees")
