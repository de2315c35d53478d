"""The best response, in one step, of an adversary that pays `2 tau KL` for its move.

The next state is `x + H omega`, and its cost-to-go has the matrix `P`. The adversary chooses the
distribution of `omega`, whose Kullback-Leibler divergence from the standard normal is `KL`:

    maximise    E (x + H omega)' P (x + H omega) - 2 tau KL.

Write `H' P H = U diag(l) U'`. The maximum is finite if the Lagrange multiplier `tau` is above the
*threshold* `max(l)`; such a `tau` is *admissible*. The maximiser is then Gaussian, with

    mean = U diag(1 / (tau - l)) U' H' P x,        covariance = U diag(tau / (tau - l)) U',

and the maximum is `x' tilt(P) x + logdet(P)`, where

    tilt(P) = P (I - H H' P / tau)^-1,        logdet(P) = -tau log det(I - H' P H / tau).

This is the step of risk-sensitive control. Nothing here inverts `P` or `H`, so both may be
singular.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
from scipy.linalg.lapack import dsyevd

from ...linear.tilted import Inadmissible
from ...sets.kl import variance_divergence
from ...thresholds import EIGENVALUE_ROUNDING, SPENDING_ERROR, TINY, TINY_ROOT
from ...utils.linalg import Array

# `gaps_that_spend` finds the logarithm of a gap to within `SPENDING_ERROR`. It then adds ten times
# that error, so that its result is on the side where the budget is kept.
SPENDING_MARGIN = 1e-11


def tilt(P: Array, mode: Modes, tau: float) -> tuple[Array, Array]:
    """Apply the adversary's best response to the cost-to-go `P`, whose `Modes` are `mode`.

    By the matrix inversion lemma, `tilt(P) = P + pull' diag(1 / (tau - l)) pull`, where the *pull*
    is `U' H' P`. That is the form in which it is computed.

    Returns:
        `tilt(P)`, and the matrix that maps `x` to the worst mean of `U' omega`.
    """
    pull = mode.directions.T @ P[: len(mode.directions)]  # U' H' P
    mean = pull / (tau - mode.values)[:, None]
    return P + pull.T @ mean, mean


def log_det_term(values: Array, tau: Array | float) -> float:
    """Compute `-tau log det(I - H' P H / tau)` from the eigenvalues of `H' P H`.

    For a stack of eigenvalues and a `tau` for each step, the result is the sum over the steps.
    """
    tau = np.asarray(tau)[..., None]
    return float(-(tau * np.log1p(-values / tau)).sum())


def worst_variances(values: Array, tau: Array | float) -> tuple[Array, Array]:
    """Compute the worst variances of `U' omega` from the eigenvalues of `H' P H`.

    A variance is `1 + growth`, and adds `variance_divergence(growth) = growth - log(1 + growth)` to
    `2 KL`.

    Returns:
        The variances, and the part of `2 KL` that they cause. The mean adds its squared length.
    """
    growth = values / (np.asarray(tau)[..., None] - values)
    return 1 + growth, variance_divergence(growth).sum(axis=-1)


def gaps_that_spend(values: Array, pulls: Array, budget: float) -> Array:
    """Find the `tau` at which the best response has `2 E KL = budget`, or very slightly less.

    In terms of the *gaps* `tau - l`, and with `variance_divergence(e) = e - log(1 + e)`, the
    equation is

        sum [pulls / gaps^2 + variance_divergence(l / gaps)] = budget.

    The first term is what the mean spends, and the second what the variance spends.

    Args:
        values: The eigenvalues `l >= 0` of `H' P H`.
        pulls: The second moments of the entries of `U' H' P x`.
        budget: What the adversary may spend.

    Returns:
        The gaps `tau - l`, since `tau` itself could not represent a gap below its own rounding
        error. They are infinite if there is no budget or nothing to gain, which means no move.
    """
    top = values.max()
    size = math.hypot(*np.sqrt(pulls), *values)
    worth_moving = budget > 0 and 0 < size / math.sqrt(budget) < math.inf
    if not worth_moving:
        return np.full_like(values, math.inf)

    def log_overspending(log_gap: float) -> float:
        gaps = top - values + math.exp(log_gap)
        spent = (pulls / gaps / gaps + variance_divergence(values / gaps)).sum()
        return math.log(spent / budget + TINY)

    # Bracket the smallest gap, `tau - max(l)`. At `narrow`, the mean or the variance of one mode
    # exceeds the budget by itself. At `wide`, all modes together spend at most a quarter of it,
    # because `e - log(1 + e) <= e^2`.
    narrow_by_mean = (np.sqrt(pulls) / math.sqrt(4 * budget) - (top - values)).max()
    narrow = max(top / (2 * budget + 3), narrow_by_mean)
    wide = 2 * size / math.sqrt(budget)
    log_gap = scipy.optimize.brentq(
        log_overspending, math.log(narrow), math.log(wide), xtol=SPENDING_ERROR
    )
    return top - values + math.exp(log_gap + SPENDING_MARGIN)


class Modes(NamedTuple):
    """The eigendecomposition `H' P H = U diag(values) U'`, for one step or as stacks over time.

    Attributes:
        values: The eigenvalues, in rising order.
        directions: `H U`, whose columns are the directions in which the modes move the state.
        threshold: The number that `tau` must exceed: the largest eigenvalue, or zero if that is
            negative, plus a margin for rounding.
        rotation: `U`.
    """

    values: Array
    directions: Array
    threshold: Any
    rotation: Array


def modes(P: Array, H: Array, t: int = 0) -> Modes:
    """Decompose `H' P H`, where `P` is the cost-to-go after step `t`.

    `H` may have fewer rows than `P`, and then moves only the leading entries of the state. The
    step is needed only for error messages.
    """
    P = P[: len(H), : len(H)]
    whitened = H.T @ P @ H
    # The rounding error of `H' P H` is in proportion to its terms before they cancel.
    size = np.vdot(np.abs(P.diagonal()) * H.T, H.T)
    if not math.isfinite(size + whitened.sum()):
        raise overflow(t + 1)
    # For matrices this small, NumPy's wrapper of LAPACK would take longer than the work itself.
    values, U, failed = dsyevd(whitened, lower=1)
    if failed:
        raise Inadmissible(
            f"LAPACK found no eigenvalues of the cost-to-go at step {t + 1}; bring the states and "
            "the noise to similar sizes"
        )
    # The last term keeps the threshold positive, so that `tau` can be a multiple of it.
    threshold = max(values[-1], 0.0) + EIGENVALUE_ROUNDING * size + TINY_ROOT
    return Modes(values, H @ U, threshold, U)


def admissible_modes(P: Array, H: Array, tau: float) -> Modes:
    """Decompose `H' P H`, and raise `Inadmissible` unless `tau` is above its threshold."""
    mode = modes(P, H)
    if not tau > mode.threshold:
        raise Inadmissible(
            f"tau = {tau:.6g} is not admissible: it must exceed {mode.threshold:.6g}"
        )
    return mode


def overflow(t: int) -> Inadmissible:
    """Make the error for a backward pass that leaves the range of float64 at step `t`."""
    return Inadmissible(
        f"the worst-case cost overflows at step {t}: it exceeds 1e308. The set may contain a "
        "plant that this loop does not stabilise; shorten the horizon, or shrink E1 and E2"
    )
