"""The radius of a KL ball that contains a Gaussian distribution, given samples of it.

Let the rows of `X` be `N` samples of `N(0, Sigma)`, and take `S = X'X / N` as the nominal. The
matrix `Sigma^(-1/2) N S Sigma^(-1/2)` is a standard Wishart matrix, whatever `Sigma` is. So the
divergence `KL(N(0, Sigma) || N(0, S))` has a distribution that depends only on `N` and the
dimension. A quantile of that distribution is a valid radius, however small `N` is.
"""

import functools
import math

import numpy as np
import scipy.special

from ..errors import ProblemError
from ..utils.input import as_array, as_positive
from ..utils.linalg import Array, sym, whiten
from ..utils.runtime import quiet
from ..utils.types import Matrix

# The probability that is accepted for each of two mishaps: that a simulated quantile is too small,
# and that samples with a zero mean are refused.
SAMPLING_LEVEL = 1e-9

# The simulation in `radius_for` needs ever more draws as the confidence nears 1: 4 million here.
MAX_CONFIDENCE = 0.9999

# The simulation in `radius_for` has too few draws to resolve a smaller quantile.
_MIN_CONFIDENCE = 1e-6


@quiet
def fit(samples: Matrix, confidence: float) -> tuple[Array, float]:
    """Return the nominal `X'X / N`, and a radius that reaches the samples' true distribution.

    Args:
        samples: `(N, d)`, independent and zero-mean Gaussian; a flat list is `N` scalars.
        confidence: The probability, over the samples, that the ball contains that distribution.
    """
    X = as_array("samples", samples)
    confidence = as_positive("confidence", confidence, below=1)
    if confidence > MAX_CONFIDENCE:
        raise ProblemError(f"confidence must be at most {MAX_CONFIDENCE}, got {confidence}")
    if confidence < _MIN_CONFIDENCE:
        raise ProblemError(f"confidence must be at least {_MIN_CONFIDENCE:g}, got {confidence:g}")
    X = X[:, None] if X.ndim == 1 else X
    if X.ndim != 2 or not X.shape[1]:
        raise ProblemError(f"samples must be (N, d), one sample a row, but has shape {X.shape}")
    N, d = X.shape
    if d >= N:
        raise ProblemError(
            f"too few samples: {d} dimension(s) need at least {d + 1}, got {N} (one sample a row)"
        )
    covariance = sym(X.T @ X / N)
    if not np.isfinite(covariance).all():
        raise ProblemError("the samples' covariance overflows; rescale them")

    # With more samples than dimensions, they span the range of the true covariance. If that is
    # singular, the same reasoning holds within its range, so the rank takes the place of `d`.
    H, inverse = whiten(covariance)
    rank = int(H.any(axis=0).sum())
    if rank == 0:
        return covariance, 0.0
    _require_zero_mean(inverse @ X.mean(axis=0), N, rank)
    return covariance, radius_for(N, rank, confidence)


@functools.lru_cache(maxsize=256)
def radius_for(N: int, d: int, confidence: float) -> float:
    """Return a quantile of the divergence for `N` samples in `d` dimensions.

    It comes from a simulation with a fixed seed, and is raised by its sampling error.
    """
    # On average, at least 400 of the draws lie beyond the quantile.
    count = max(400_000, math.ceil(400 / (1 - confidence)))
    # The number of draws below the true quantile is binomial. Take an order statistic that this
    # number almost never passes; `bdtrik` is the quantile function of the binomial distribution.
    below = math.ceil(scipy.special.bdtrik(1 - SAMPLING_LEVEL, count, confidence))
    divergences = _divergences(N, d, count, np.random.default_rng(0))
    return float(np.partition(divergences, below)[below])


def _divergences(N: int, d: int, count: int, rng: np.random.Generator) -> Array:
    """Draw values of `(tr S^-1 + log det S - d) / 2`, where `N S` is a standard Wishart matrix.

    `S` has the spectrum of `B B'` for a bidiagonal `B` with independent chi entries (Dumitriu and
    Edelman, 2002), so the squared rows of `B^-1` follow a recursion, and a draw costs `O(d)`.
    """
    total = np.zeros(count)
    row = np.zeros(count)  # the squared length of a row of B^-1
    for i in range(d):
        # These are the squares of B[i, i] and B[i, i - 1].
        pivot = rng.chisquare(N - i, count) / N
        coupling = rng.chisquare(d - i, count) / N if i else 0.0
        row = (1 + coupling * row) / pivot
        total += row - 1 + np.log(pivot)  # the rows add up to tr S^-1, and the logs to log det S
    return total / 2


def _require_zero_mean(whitened_mean: Array, N: int, d: int) -> None:
    """Refuse samples whose mean is plainly not zero, by Hotelling's test.

    If the true mean is zero, the squared length of the whitened sample mean has the distribution
    `Beta(d / 2, (N - d) / 2)`.
    """
    share = min(float(whitened_mean @ whitened_mean), 1.0)
    if scipy.special.betaincc(d / 2, (N - d) / 2, share) < SAMPLING_LEVEL:
        raise ProblemError(
            "the samples plainly do not have zero mean, so no zero-mean ball contains their "
            "distribution. Subtract the known mean, and give it back with ball.replace(mean=...)"
        )
