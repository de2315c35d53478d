"""One move of an adversary who pays `2 tau KL` for it.

Facing the cost `(x + H omega)' P (x + H omega)`, with `H' P H = U diag(l) U'` and
`tau > max(l)`, the best law for `omega` is Gaussian:

    mean = U diag(1 / (tau - l)) U' H' P x        covariance = U diag(tau / (tau - l)) U'

It gains `x' tilt(P) x + price(P)`. Nothing here inverts `P` or `H`, so both may be singular.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize
from scipy.linalg.lapack import dsyevd

from ... import thresholds
from ...errors import ProblemError
from ...sets.kl import gap_to_log
from ...utils.linalg import Array

# Ten times that is added, so that the budget is never overspent.
SPENDING_MARGIN = 1e-11


Rule = Callable[[int, float], float]
"""Gives `tau_t` from `t` and the threshold that it must exceed, during a backward pass."""


class Inadmissible(ProblemError):
    """A multiplier at which the adversary's gain is unbounded, or a cost that overflows."""


class Modes(NamedTuple):
    """`H' P H = U diag(values) U'`, for one step or for a stack.

    Attributes:
        values: The eigenvalues, in rising order.
        directions: `H U`.
        threshold: The largest eigenvalue, or zero, plus a margin for rounding.
        rotation: `U`.
    """

    values: Array
    directions: Array
    threshold: float
    rotation: Array


def modes(P: Array, H: Array, t: int) -> Modes:
    """The `Modes` at step `t`. `H` moves only the leading entries of the state."""
    P = P[: len(H), : len(H)]
    size, whitened = np.vdot(np.abs(P.diagonal()) * H.T, H.T), H.T @ P @ H
    if not math.isfinite(size + whitened.sum()):
        raise overflow(t + 1)
    values, U, failed = dsyevd(whitened, lower=1)  # NumPy's wrapper takes longer than the work
    if failed:
        raise Inadmissible(
            f"LAPACK found no eigenvalues of the cost-to-go at step {t + 1}; bring the states and "
            "the noise to similar sizes"
        )
    threshold = max(values[-1], 0.0) + thresholds.EIGENVALUE_ROUNDING * size + thresholds.TINY_ROOT
    return Modes(values, H @ U, threshold, U)


def tilt(P: Array, mode: Modes, tau: float) -> tuple[Array, Array]:
    """`tilt(P) = P (I - H H' P / tau)^-1`, and the map from `x` to the mean of `U' omega`."""
    pull = mode.directions.T @ P[: len(mode.directions)]
    mean = pull / (tau - mode.values)[:, None]
    return P + pull.T @ mean, mean


def price(values: Array, tau: Array | float) -> float:
    """`price(P) = -tau log det(I - H' P H / tau)`, summed over the steps of a stack."""
    tau = np.asarray(tau)[..., None]
    return float(-(tau * np.log1p(-values / tau)).sum())


def spread(values: Array, tau: Array | float) -> tuple[Array, Array]:
    """The variances of `U' omega`, and the `2 KL` that they spend."""
    excess = values / (np.asarray(tau)[..., None] - values)
    return 1 + excess, gap_to_log(excess).sum(axis=-1)


def spend(values: Array, pulls: Array, budget: float) -> Array:
    """Each `tau - l` at which a move costs `2 E KL = budget`, or a hair less.

    They are infinite for no move. `tau` itself would lose a gap below its own rounding.

    Args:
        values: The eigenvalues `l >= 0`.
        pulls: The second moments of the entries of `U' H' P x`.
        budget: What may be spent.
    """
    top, size = values.max(), math.hypot(*np.sqrt(pulls), *values)
    if not (budget > 0 and 0 < size / math.sqrt(budget) < math.inf):
        return np.full_like(values, math.inf)

    def overspent(log_gap: float) -> float:
        gaps = top - values + math.exp(log_gap)
        spent = (pulls / gaps / gaps + gap_to_log(values / gaps)).sum()
        return math.log(spent / budget + thresholds.TINY)

    # At the narrow end one mode overspends alone; the wide end uses e - log(1 + e) <= e^2.
    by_mean = (np.sqrt(pulls) / math.sqrt(4 * budget) - (top - values)).max()
    narrow = max(top / (2 * budget + 3), by_mean)
    ends = math.log(narrow), math.log(2 * size / math.sqrt(budget))
    log_gap = scipy.optimize.brentq(overspent, *ends, xtol=thresholds.SPENDING_ERROR)
    return top - values + math.exp(log_gap + SPENDING_MARGIN)


def relative(sigma: Array) -> Rule:
    """`tau = threshold (1 + e^sigma)`, which is admissible whatever `sigma` is."""
    factor = (1 + np.exp(sigma)).tolist()
    return lambda t, threshold: threshold * factor[t]


def given(tau: Array) -> Rule:
    """These multipliers, or an error at the first that is too small."""

    def rule(t: int, threshold: float) -> float:
        if not tau[t] > threshold:
            raise Inadmissible(
                f"tau at step {t} is not admissible: it must exceed {threshold:.6g} (given the "
                f"later ones), but is {tau[t]:.6g}, where the adversary's gain is unbounded"
            )
        return float(tau[t])

    return rule


def at_least(tau: Array, most: Array) -> Rule:
    """These multipliers, each moved to the nearest with `-SIGMA_RANGE <= sigma <= most`."""
    low, high = 1 + math.exp(-thresholds.SIGMA_RANGE), 1 + np.exp(most)
    return lambda t, threshold: min(max(low * threshold, tau[t]), high[t] * threshold)


def overflow(t: int) -> Inadmissible:
    """The error for a backward pass that leaves the range of float64."""
    return Inadmissible(
        f"the worst-case cost overflows at step {t}: it exceeds 1e308. The set may hold a plant "
        "that this loop does not stabilise; shorten the horizon, or shrink E1 and E2"
    )
