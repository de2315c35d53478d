"""The algebraic Riccati equations: SciPy's solver, with its answer polished and checked."""

from itertools import accumulate

import numpy as np
import scipy.linalg

from .. import thresholds
from .._linalg import Array, deviations, outer, reciprocal, spectral_radius, sym
from ..errors import ProblemError
from . import singular
from .lyapunov import stationary_lyapunov
from .recursions import cost_to_go, feedback_gain, filter_gain

_NEWTON_STEPS = 60


def stationary_riccati(A: Array, B: Array, Q: Array, R: Array, N: Array) -> tuple[Array, Array]:
    """The stabilising solution `P` of the control equation, and its gain `K`."""
    solution = _stabilising(A, B, Q, R, N)
    if solution is None:
        raise _refusal(A, B, Q, R, "stabilisable", "no input reaches", "the weight Q does not see")
    return solution


def stationary_kalman(A: Array, C: Array, W: Array, V: Array) -> tuple[Array, Array]:
    """The stabilising solution `S` of the filter equation, and the filter gain `L`."""
    solution = _stabilising(A.T, C.T, W, V, np.zeros(C.T.shape))
    if solution is not None:
        S, exact = solution[0], singular.has_free_input(C.T[None], W[None], V[None], W)
        L = singular.filter_gain(C, V, S) if exact else filter_gain(C, V, S)
        if not exact or spectral_radius(A - A @ L @ C) < 1:
            return S, L
    raise _refusal(
        A.T, C.T, W, V, "detectable", "no output sees", "the process noise does not excite"
    )


def _stabilising(A: Array, B: Array, Q: Array, R: Array, N: Array) -> tuple[Array, Array] | None:
    """Start from SciPy's answer and polish it by Newton's (Hewer's) method.

    Where SciPy fails, as it may for singular weights, any stabilising gain is a start.
    """
    (n, m), (x, u) = B.shape, balancing(A, B, Q, R)
    a, b = A * x / x[:, None], B * u / x[:, None]
    weights = Q * outer(x), R * outer(u), N * np.outer(x, u)
    for q, r, s in (weights, (np.eye(n), np.eye(m), 0 * N)):
        try:
            K = feedback_gain(a, b, r, s, scipy.linalg.solve_discrete_are(a, b, q, r, s=s))
            solution = _newton(a, b, *weights, K)
        except (np.linalg.LinAlgError, ValueError):
            continue
        if solution is not None:
            return solution[0] / outer(x), solution[1] * u[:, None] / x
    return None


def balancing(A: Array, B: Array, Q: Array, R: Array) -> tuple[Array, Array]:
    """Units for the states and the inputs, in which a state is as easy to reach as to see.

    The balanced data are the same whatever units they came in. Powers of two round nothing.
    """
    spread = np.abs(A) / (spectral_radius(np.abs(A)) or 1.0)

    def reached(first: Array, step: Array) -> Array:
        return np.max(list(accumulate(A, lambda x, _: step @ x, initial=first)), axis=0)

    seen = reached(deviations(Q), spread.T)
    u = reciprocal(np.hypot(deviations(R), seen @ np.abs(B)))
    moved = reached(np.abs(B) @ u, spread)
    x = np.where(moved * seen > 0, np.sqrt(moved * reciprocal(seen)), moved + reciprocal(seen))
    return np.ldexp(0.5, np.frexp(x)[1]), np.ldexp(0.5, np.frexp(u)[1])


def _newton(
    A: Array, B: Array, Q: Array, R: Array, N: Array, K: Array
) -> tuple[Array, Array] | None:
    improve = _free_step if singular.has_free_input(B[None], Q[None], R[None], Q) else _step
    margin, least, best = 1 - spectral_radius(A - B @ K), np.inf, None
    for _ in range(_NEWTON_STEPS):
        if not margin > thresholds.STABILITY_MARGIN:
            break
        P, better = improve(A, B, Q, R, N, K)
        last, margin = margin, 1 - spectral_radius(A - B @ better)
        # A step lowers the cost by dK' (R + B' P B) dK, for about 1 / margin steps of the loop.
        change, K = better - K, better
        saving = (change * ((R + B.T @ P @ B) @ change)).sum(axis=0)
        size = np.hypot(deviations(P) @ (abs(A) + abs(B) @ abs(K)), deviations(Q)) ** 2
        error = (saving / np.where(size > 0, size, 1.0)).max() / last
        # On the way to a solution that does not stabilise, the margin halves at each step.
        if margin > 0.9 * last:
            if error <= thresholds.RICCATI_SETTLED:
                return P, K
            if error < least:
                least, best = error, (P, K)
    return best if least <= thresholds.RICCATI_USABLE else None


def _step(A: Array, B: Array, Q: Array, R: Array, N: Array, K: Array) -> tuple[Array, Array]:
    """The cost-to-go of a gain, and the best gain against that."""
    P = stationary_lyapunov(A - B @ K, sym(cost_to_go(A, B, Q, R, N, K, 0 * Q)))
    return P, feedback_gain(A, B, R, N, P)


def _free_step(A: Array, B: Array, Q: Array, R: Array, N: Array, K: Array) -> tuple[Array, Array]:
    """`_step` for a singular `R`. An input that changes no cost keeps its stabilising gain."""
    P = stationary_lyapunov(A - B @ K, singular.cost_to_go(A, B, Q, R, N, K, 0 * Q))
    P = singular.cost_to_go(A, B, Q, R, N, K, P)
    costly = P.diagonal() > thresholds.COSTLESS_STATE * P.diagonal().max()
    P = P * np.outer(costly, costly)
    return P, K + singular.feedback_gain(A - B @ K, B, R, N - K.T @ R, P)


def _refusal(
    A: Array, B: Array, Q: Array, R: Array, condition: str, unreached: str, unseen: str
) -> ProblemError:
    """Why there is no stabilising solution, by the Popov-Belevitch-Hautus test."""
    x, _ = balancing(A, B, Q, R)
    A, B, Q = A * x / x[:, None], B / x[:, None], Q * outer(x)
    modes = sorted(np.linalg.eigvals(A), key=abs, reverse=True)
    for mode in modes:
        if abs(mode) > 1 - thresholds.NOT_DECAYING and _hidden(A, B, mode):
            return ProblemError(
                f"the plant is not {condition}: {unreached} the mode {_show(mode)}, which does not "
                "decay. No controller stabilises it; a finite horizon still works"
            )
    for mode in modes:
        if abs(abs(mode) - 1) < thresholds.ON_UNIT_CIRCLE and _hidden(A.T, Q, mode):
            return ProblemError(
                f"no optimal controller stabilises the plant: {unseen} the mode {_show(mode)} on "
                "the unit circle. Add a small term that does, or use a finite horizon"
            )
    return ProblemError(
        f"the plant is {condition}, but the algebraic Riccati equation has no stabilising solution "
        "that can be computed accurately. Weights or covariances that are singular, or far apart "
        f"in size, can leave a mode within {thresholds.STABILITY_MARGIN:g} of the unit circle, and "
        "modes that nearly coincide need very high gains. Add a small term to the weights or "
        "covariances, or use a finite horizon"
    )


def _hidden(A: Array, B: Array, mode: complex) -> bool:
    """Whether `[A - mode I, B]` loses rank."""
    B = B / np.maximum(np.linalg.norm(B, axis=0), thresholds.TINY)
    pencil = np.hstack([A - mode * np.eye(len(A)), B])
    return bool(np.linalg.svdvals(pencil)[-1] < thresholds.HIDDEN_MODE * max(abs(mode), 1.0))


def _show(mode: complex) -> str:
    return f"{mode.real:.6g}" if mode.imag == 0 else f"{mode:.6g} (modulus {abs(mode):.6g})"
