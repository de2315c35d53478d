"""The KL ball that holds a Gaussian law, given samples of it.

With `N` samples of `N(0, Sigma)` and `S = X'X / N`, the matrix `Sigma^(-1/2) N S Sigma^(-1/2)` is
a standard Wishart matrix, whatever `Sigma` is. So `KL(N(0, Sigma) || N(0, S))` has a law that
depends only on `N` and the dimension, and a quantile of that law is a radius for every `N`.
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

# The chance that a simulated quantile is short, or a zero mean is refused.
SAMPLING_LEVEL = 1e-9


MAX_CONFIDENCE = 0.9999

_MIN_CONFIDENCE = 1e-6
"""The simulation in `radius_for` has too few draws to resolve a smaller quantile."""


@quiet
def fit(samples: Matrix, confidence: float) -> tuple[Array, float]:
    """The nominal `X'X / N`, and a radius that holds the samples' law with this confidence.

    Args:
        samples: `(N, d)`, independent and zero-mean Gaussian; a flat list is `N` scalars.
        confidence: The probability, over the samples, that the ball holds their law.
    """
    X, confidence = as_array("samples", samples), as_positive("confidence", confidence, below=1)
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

    # More samples than dimensions span the law's range, so a singular law is a smaller problem.
    H, inverse = whiten(covariance)
    rank = int(H.any(axis=0).sum())
    if rank == 0:
        return covariance, 0.0
    _require_zero_mean(inverse @ X.mean(axis=0), N, rank)
    return covariance, radius_for(N, rank, confidence)


@functools.lru_cache(maxsize=256)
def radius_for(N: int, d: int, confidence: float) -> float:
    """A quantile of the divergence, from a fixed simulation, rounded up by its sampling error."""
    count = max(400_000, math.ceil(400 / (1 - confidence)))
    # Of `count` draws, a binomial number fall below the true quantile.
    below = math.ceil(scipy.special.bdtrik(1 - SAMPLING_LEVEL, count, confidence))
    divergences = _divergences(N, d, count, np.random.default_rng(0))
    return float(np.partition(divergences, below)[below])


def _divergences(N: int, d: int, count: int, rng: np.random.Generator) -> Array:
    """Draws of `(tr S^-1 + log det S - d) / 2`, where `N S` is a standard Wishart matrix.

    `S` has the spectrum of `B B'` for a bidiagonal `B` with independent chi entries (Dumitriu and
    Edelman, 2002), so the squared rows of `B^-1` follow a recursion, and a draw costs `O(d)`.
    """
    total, row = np.zeros(count), np.zeros(count)
    for i in range(d):
        pivot = rng.chisquare(N - i, count) / N
        coupling = rng.chisquare(d - i, count) / N if i else 0.0
        row = (1 + coupling * row) / pivot
        total += row - 1 + np.log(pivot)
    return total / 2


def _require_zero_mean(whitened_mean: Array, N: int, d: int) -> None:
    """Hotelling's test: the squared length of this mean is `Beta(d / 2, (N - d) / 2)`."""
    share = min(float(whitened_mean @ whitened_mean), 1.0)
    if scipy.special.betaincc(d / 2, (N - d) / 2, share) < SAMPLING_LEVEL:
        raise ProblemError(
            "the samples plainly do not have zero mean, so no zero-mean ball holds their law. "
            "Subtract the known mean, and give it back with ball.replace(mean=...)"
        )
