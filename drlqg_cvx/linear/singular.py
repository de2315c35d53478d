"""The Riccati recursion for a singular input weight `R`.

For the plant `x+ = A x + B u` and the stage cost `x' Q x + 2 x' N u + u' R u`, the cost-to-go `P`
and the gain of `u = -K x` follow backward in time from the next cost-to-go `P+`:

    K = (R + B' P+ B)^+ (B' P+ A + N')
    P = (A - B K)' P+ (A - B K) + Q - N K - K' N' + K' R K

This is the usual recursion, with a generalised inverse `^+` in place of the inverse. An input in
the null space of `R` is called *free*, since it costs nothing. With transposed data, the recursion
is the Kalman filter's, and a free input becomes an *exact output*: one without measurement noise.

Free inputs cause two difficulties, which the usual recursion does not handle:

- A free input can cancel a cost exactly. In floating point, that leaves rounding error in `P` in
  place of a zero, and the next gain would divide by it. So every product here is *cleaned*: an
  eigenvalue that rounding alone could have produced is set to zero (`_clean_congruence`).
- Many gains may be optimal, and some of them make the loop unstable. So a second recursion adds a
  tiny weight on the states, which breaks the tie in favour of a stable gain (`riccati`).

The *terms* of a computed entry are its formula in absolute values, so that nothing cancels. Its
rounding error is about `EPS` times that.
"""

import numpy as np

from ..errors import ProblemError
from ..thresholds import GAIN_ERROR_WEIGHT
from ..utils.linalg import (
    EPS,
    Array,
    cholesky,
    deviations,
    diagonal,
    matvec,
    psd_solve,
    reciprocal,
    sym,
)

# The regularised recursion adds this share of each diagonal entry's terms to the cost-to-go. That
# is well above their rounding, so it decides between gains that are equally good.
TIE_BREAK = 1e-12

# If the regularised cost-to-go exceeds the true one by more than this share of its terms, then the
# regularisation has done more than break a tie, and its gains are not optimal.
TIE_BREAK_DRIFT = 1e-8

# A closed loop is refused if it multiplies a squared error by more than this. It multiplies the
# error itself by 1e11, which leaves five of float64's sixteen digits.
UNSTABLE_INVERSE = 1e22


def riccati(
    A: Array, B: Array, Q: Array, R: Array, N: Array, terminal: Array, fault: str
) -> tuple[Array, Array]:
    """Run the Riccati recursion backward from the `terminal` weight, for a singular `R`.

    The data are stacks, with time first. `fault` is the start of the error message, in the words
    of the caller, which may be designing a feedback or a filter.

    Returns:
        The cost-to-go `P_0 .. P_T`, and the cost-to-go from which to compute the gains. That is
        the regularised one if its gains are optimal too, and otherwise `P` again.

    Raises:
        ProblemError: If the optimal loop is so unstable that rounding errors would dominate it.
    """
    P, regularised = np.empty((2, len(A) + 1, *terminal.shape))
    K = np.empty(B.mT.shape)
    P[-1] = terminal
    regularised[-1] = terminal + TIE_BREAK * np.diag(terminal.diagonal())
    only_breaks_ties = True
    for t in reversed(range(len(A))):
        stage = A[t], B[t], Q[t], R[t], N[t]
        K[t] = feedback_gain(A[t], B[t], R[t], N[t], P[t + 1])
        P[t] = cost_to_go(*stage, K[t], P[t + 1])
        if only_breaks_ties:
            stable_gain = feedback_gain(A[t], B[t], R[t], N[t], regularised[t + 1])
            M, weight, M_size = _step_as_congruence(*stage, stable_gain, regularised[t + 1])
            terms = _size_of_terms(weight, M_size) ** 2
            regularised[t] = sym(M.T @ weight @ M) + TIE_BREAK * np.diag(terms)
            only_breaks_ties = (diagonal(regularised[t] - P[t]) <= TIE_BREAK_DRIFT * terms).all()
    if only_breaks_ties:
        return P, regularised

    # The optimal loop may really be unstable, as when it cancels a zero outside the unit circle.
    # Over a short horizon that does no harm. An overflow is left for the caller to report.
    if np.isfinite(P).all() and _error_growth(A - B @ K, P) > UNSTABLE_INVERSE:
        raise ProblemError(
            f"{fault}, which multiplies rounding errors by more than 1e11 over this horizon. Add a "
            "small term to it, such as 1e-6 of the others, or shorten the horizon"
        )
    return P, P


def has_free_input(B: Array, Q: Array, R: Array, terminal: Array) -> bool:
    """Tell whether `R` is singular at some step, or is lost in the rounding of `R + B' P B`.

    `B`, `Q` and `R` are stacks, with time first.
    """
    # A stack with a zero stride repeats one matrix, so it is enough to test its first step.
    if not (B.strides[0] or R.strides[0]):
        B = B[:1]
        R = R[:1]
    # `P` is not known yet, so the largest weight of each state stands in for its diagonal.
    weights = np.maximum(diagonal(Q).max(axis=0), diagonal(terminal))
    # For each step and input, `EPS` times the terms of its diagonal entry of `B' P B`.
    rounding = EPS * (np.sqrt(np.abs(weights)) @ np.abs(B)) ** 2
    return cholesky(R - rounding[..., None] * np.eye(R.shape[-1])) is None


def can_cancel(A: Array, B: Array, Q: Array, R: Array, N: Array, terminal: Array) -> bool:
    """Tell whether a free input may cancel a cost exactly. If not, the usual recursion is safe."""
    if not has_free_input(B, Q, R, terminal):
        return False
    # Without a cross term, `P >= Q`. So `P` can become singular only if `Q` is singular, or is lost
    # in the rounding of `Q + A' P A`. That is the test for a free input, with `A, Q` for `B, R`.
    return bool(N.any() or has_free_input(A, Q, Q, terminal))


def curvature(B: Array, R: Array, P: Array) -> Array:
    """Return `R + B' P B`, the weight of the input in the cost-to-go, cleaned of rounding error."""
    return R + _clean_congruence(B, P, np.abs(B))


def feedback_gain(A: Array, B: Array, R: Array, N: Array, P: Array) -> Array:
    """Return an optimal gain `K = (R + B' P B)^+ (B' P A + N')`, for the next cost-to-go `P`."""
    return psd_solve(curvature(B, R, P), B.mT @ P @ A + N.mT)


def cost_to_go(A: Array, B: Array, Q: Array, R: Array, N: Array, K: Array, P: Array) -> Array:
    """Return the cost-to-go of one step of `u = -K x`, for the next cost-to-go `P`.

    The result is positive semidefinite, and cleaned of rounding error.
    """
    return _clean_congruence(*_step_as_congruence(A, B, Q, R, N, K, P))


def filter_gain(C: Array, V: Array, S: Array) -> Array:
    """Return a Kalman gain `L = S C' (C S C' + V)^+`, where some outputs may be exact.

    `S` is the covariance of the prediction error, and `V` that of the measurement noise.
    """
    return psd_solve(curvature(C.mT, V, S), C @ S).mT


def _step_as_congruence(
    A: Array, B: Array, Q: Array, R: Array, N: Array, K: Array, P: Array
) -> tuple[Array, Array, Array]:
    """Write the cost-to-go of one step of `u = -K x` as a single product `M' weight M`.

    Returns:
        The map `M` from `x` to `(x, u, x+)`, the weight on those three, and the size of each entry
        of `M`, against which rounding errors are measured.
    """
    n, m = B.shape
    M = np.vstack([np.eye(n), -K, A - B @ K])
    weight = np.zeros((2 * n + m, 2 * n + m))
    weight[:n, :n] = Q
    weight[:n, n:-n] = N
    weight[n:-n, :n] = N.T
    weight[n:-n, n:-n] = R
    weight[-n:, -n:] = P

    # An entry of `A - B K` may have cancelled to rounding error, so its terms count too. That
    # error enters the cost squared, which is why a small share of them is enough.
    M_size = np.abs(M)
    M_size[-n:] += GAIN_ERROR_WEIGHT * (np.abs(A) + np.abs(B) @ np.abs(K))
    return M, weight, M_size


def _clean_congruence(M: Array, S: Array, M_size: Array) -> Array:
    """Return `M' S M` for a semidefinite `S`, with its eigenvalues at rounding level set to zero.

    `M_size` is at least `|M|` in each entry.
    """
    X = sym(M.mT @ S @ M)
    if not np.isfinite(X).all():
        return X

    # Measure each row and column by its terms before they cancel. Every entry then has a rounding
    # error of a few `EPS` for each term, whatever the units are.
    rounding = 8 * max(M.shape[-2:]) * EPS
    unit = _size_of_terms(S, M_size)
    # A zero unit makes a whole row and column exactly zero, if its diagonal entry is only rounding.
    unit = np.where(diagonal(X) > rounding * unit**2, unit, 0.0)
    inverse = reciprocal(unit)
    values, U = np.linalg.eigh(X * inverse[..., :, None] * inverse[..., None, :])

    values = np.where(values > rounding, values, 0.0)
    factor = unit[..., :, None] * U * np.sqrt(values)[..., None, :]
    return factor @ factor.mT


def _size_of_terms(S: Array, M_size: Array) -> Array:
    """Bound the square root of each diagonal entry of `M' S M`, as if no terms cancelled.

    This uses `|S_ij| <= sqrt(S_ii S_jj)`, which holds for a semidefinite `S`.
    """
    return matvec(M_size.mT, deviations(S))


def _error_growth(closed_loop: Array, P: Array) -> float:
    """Return the largest factor by which the loop multiplies a squared error in one state.

    The squared errors of all later steps are added up. Each state is weighted by its largest
    cost-to-go, so that the factor has no units, and states without a cost do not count.
    """
    weights = diagonal(P).max(axis=0)
    has_cost = weights > 0
    total = np.diag(weights)
    growth = 1.0
    for closed in closed_loop[::-1]:
        total = closed.T @ total @ closed + np.diag(weights)
        growth = max(growth, (total.diagonal()[has_cost] / weights[has_cost]).max(initial=0.0))
    return growth
