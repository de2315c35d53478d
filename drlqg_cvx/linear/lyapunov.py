"""The algebraic Lyapunov equation, solved by doubling, and then refined and checked."""

import numpy as np
import scipy.linalg

from ..errors import ProblemError
from ..utils.linalg import EPS, Array, deviations, outer, reciprocal, spectral_radius, sym

# Iterative refinement stops at this change of `P`.
LYAPUNOV_SETTLED = 1e-12

# And has failed if no change was smaller than this.
LYAPUNOV_USABLE = 1e-6


_DOUBLINGS = 60  # `2^60` terms reach every mode that float64 can tell from the unit circle
_REFINEMENTS = 12


def stationary_lyapunov(A: Array, Q: Array) -> Array:
    """The solution of `P = Q + A' P A`, for a stable `A`.

    A small residual is no evidence where `A` is far from normal, as a loop with high gains is.
    So the test is whether iterative refinement still moves `P`.
    """
    size = _entry_sizes(A, Q)
    unit = reciprocal(size)
    A, Q = A * unit * size[:, None], Q * unit * unit[:, None]
    least, best = np.inf, Q
    if np.isfinite(A).all():
        T, U = scipy.linalg.schur(A)  # powers of a triangular matrix keep its eigenvalues
        powers, P = _powers(T), np.zeros(A.shape)
        for _ in range(_REFINEMENTS):
            change = U.T @ _residual(A, Q, P) @ U
            for power in powers:
                change = change + power.T @ change @ power
            change = sym(U @ change @ U.T)
            P = P + change
            error = np.abs(change).max() / (np.abs(P).max() or 1.0)
            if error < least:
                least, best = error, P
            if not error > LYAPUNOV_SETTLED:
                break
    if least > LYAPUNOV_USABLE:
        raise _refusal(A)
    return best * outer(size)


def rough_lyapunov(A: Array, Q: Array) -> Array:
    """The series `Q + A' Q A + ...` to about one digit, for a stable `A` and `Q >= 0`."""
    P, power = Q, A
    for step in range(_DOUBLINGS):  # each step doubles the number of terms
        more = power.T @ P @ power
        if not np.isfinite(more).all():
            break
        P, power = P + more, power @ power
        if 2**step > len(A) and (more.diagonal() <= 0.1 * abs(P.diagonal())).all():
            break
    return P


def equilibrium(A: Array, drive: Array) -> Array:
    """The solution of `x = A x + drive`, for a stable `A`."""
    try:
        return np.linalg.solve(np.eye(len(A)) - A, drive) if drive.any() else drive
    except np.linalg.LinAlgError:
        raise _refusal(A) from None


def _refusal(A: Array) -> ProblemError:
    return ProblemError(
        "the closed loop's steady state cannot be computed accurately: its gains are too large, "
        f"or its slowest mode (of modulus {spectral_radius(A):.12g}) too slow. Use a longer "
        "sampling period or a finite horizon"
    )


def _powers(T: Array) -> list[Array]:
    """`T, T^2, T^4, ...` until they vanish."""
    powers = [T]
    while len(powers) < _DOUBLINGS and np.abs(powers[-1]).max() > EPS:
        powers.append(powers[-1] @ powers[-1])
    return powers


def _residual(A: Array, Q: Array, P: Array) -> Array:
    """`Q + A' P A - P`, which cancels, with about seven more digits than float64 has."""
    if not P.any():
        return Q
    right, small = _product(P, A)
    whole, rest = _product(A.T, right)
    return (whole - P) + Q + (rest + A.T @ small)


def _product(X: Array, Y: Array) -> tuple[Array, Array]:
    """`X Y` as a part that is exact and a far smaller rest (Ozaki, Ogita, Oishi and Rump, 2012).

    The leading bits of `X`'s rows and `Y`'s columns multiply and add up without rounding.
    """
    bits = (53 - len(Y).bit_length()) // 2

    def leading(M: Array, axis: int) -> Array:
        exponent = np.frexp(np.abs(M).max(axis=axis, keepdims=True))[1] - bits
        return np.ldexp(np.rint(np.ldexp(M, -exponent)), exponent)

    left, right = leading(X, 1), leading(Y, 0)
    return left @ right, (X - left) @ Y + left @ (Y - right)


def _entry_sizes(A: Array, Q: Array) -> Array:
    """Powers of two near `sqrt(diag P)`. In these units, a norm overlooks no entry's error."""
    size = np.hypot(deviations(Q), deviations(rough_lyapunov(A, Q)) @ abs(A))
    return np.where(size > 0, np.ldexp(1.0, np.frexp(size)[1]), 0.0)
